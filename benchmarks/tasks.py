"""Real responses on real graphs of the features, split into training and test rows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from common import real_data
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

_GAP = 12  # rows left out between training and test rows that are in time order


@dataclass(frozen=True)
class Source:
    """A task's folder and training rows. `classes` lists the positive and the negative ones."""

    folder: str
    n: int
    standardize: bool = True
    classes: tuple[list[int], list[int] | None] | None = None
    in_time_order: bool = False
    collection: str = "tasks"
    most_tested: int | None = None


NINE = {
    "digits 4 and 9": Source("mnist5k", 150, False, ([4], [9])),
    "digits 3 and 8": Source("mnist5k", 150, False, ([3], [8])),
    "brain": Source("haxby_8class", 270, True, ([0, 5, 7], [1, 2])),
    "soil": Source("nir_soil", 300),
    "traffic": Source("la_traffic", 800, in_time_order=True),
    "gut": Source("crohn_taxonomy", 80, True, ([1], [0])),
    "pages": Source("facebook_pages", 2000, False, ([0], None)),
    "tumours": Source("tcga_tumour_type", 1000, False, ([0], None)),
    "cells": Source("pbmc_humannet", 150, True, ([4], [2, 3, 5])),
}


def _web(folder, collection="web", classes=([0], None)):
    return Source(folder, 4000, False, classes, collection=collection, most_tested=15_000)


WEB = {
    "hosts": _web("uk_hosts_1996"),
    "venues": _web("dblp_venues"),
    "blogs": _web("blogcatalog"),
    "articles": _web("wiki_crocodile", classes=None),
    "workers": _web("tolokers"),
    "shop": _web("shop_sessions"),
    "newsgroups": _web("newsgroups_wordnet"),
    "pages": _web("facebook_pages", "tasks"),
}
SEVERAL_CLASSES = {
    "ten digits": Source("mnist5k", 300, False),
    "eight pictures": Source("haxby_8class", 432),
    "four kinds of page": Source("facebook_pages", 2000, False),
    "six tumour types": Source("tcga_tumour_type", 1000, False),
}
SURVIVAL = {
    "breast cancer": Source("nki_survival", 100),
    "ovarian cancer": Source("tcga_ov_survival", 250, False),
}


@dataclass(frozen=True)
class Task:
    graph: sp.csr_array
    X: np.ndarray | sp.csr_array
    y: np.ndarray
    groups: np.ndarray | None
    X_test: np.ndarray | sp.csr_array
    y_test: np.ndarray
    source: Source


def _features(folder, preferred):
    """Where a task has no X of its own, a sample is a vertex and its row is its neighbours."""
    names = preferred, "X.npy", "X.npz", "graph.npz"
    file = next(folder / name for name in names if name and (folder / name).exists())
    return np.load(file) if file.suffix == ".npy" else sp.csr_array(sp.load_npz(file))


def load(source, seed=0, features=None):
    """One split of a task. A group's rows stay on one side. `features` may name another X."""
    folder, rng = real_data() / source.collection / source.folder, np.random.default_rng(seed)
    X, y = _features(folder, features).astype(float), np.load(folder / "y.npy")
    groups = np.load(folder / "groups.npy") if (folder / "groups.npy").exists() else None
    rows = np.arange(len(y))
    if source.classes:
        positive, negative = source.classes
        rows = rows if negative is None else rows[np.isin(y, positive + negative)]
        y = np.isin(y, positive).astype(int)
    if source.in_time_order:  # each split starts a day's third later
        rows = rows[96 * seed :]
        train, test = rows[: source.n], rows[source.n + _GAP :]
    else:
        rows = rng.permutation(rows)
        if groups is not None:
            rows = rows[np.argsort(rng.permutation(groups.max() + 1)[groups[rows]], kind="stable")]
        train, test = rows[: source.n], rows[source.n :][: source.most_tested]
        if groups is not None:
            test = test[~np.isin(groups[test], groups[train])]
    graph = sp.csr_array(sp.load_npz(folder / "graph.npz"))
    kept = None if groups is None else groups[train]
    return Task(graph, X[train], y[train], kept, X[test], y[test], source)


def folds(task, by_class):
    """Five folds as a number for each row. Groups stay whole, and rows in time order in runs."""
    strata = None
    if by_class:
        strata = task.y if task.y.ndim == 1 else task.y[:, 1]
    kinds = (KFold, StratifiedKFold) if task.groups is None else (GroupKFold, StratifiedGroupKFold)
    found = np.empty(len(task.y), int)
    for k, (_, held) in enumerate(kinds[by_class](5).split(task.y, strata, task.groups)):
        found[held] = k
    return found


def scaled(task):
    """X and the test rows as a peer takes them: standardised by the training rows, if at all."""
    if not task.source.standardize:
        return task.X, task.X_test
    mean, spread = task.X.mean(axis=0), task.X.std(axis=0)
    spread[spread == 0] = 1
    return (task.X - mean) / spread, (task.X_test - mean) / spread
