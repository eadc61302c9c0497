"""Splitting the samples: into folds for a search, and into halves for stability."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from .._runtime.errors import InputError, some
from .data import Response, TrainingData
from .features import is_dask
from .folds import Fold

_DEFAULT_FOLDS = 5


def make_folds(cv: Any, data: TrainingData, X: Any, groups: np.ndarray | None) -> list[Fold]:
    """The folds that the estimator's `cv` asks for, checked."""
    response, count = data.response, len(data.weights)
    if not hasattr(X, "shape") or is_dask(X):
        X = np.empty((count, 0))  # most splitters only count the rows
    try:
        splits = _split(_DEFAULT_FOLDS if cv is None else cv, response, X, groups)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Cannot split {count} samples (rows) into folds with cv={cv!r:.80}: {error}"
        ) from None
    rows = np.arange(count)
    folds = [Fold(rows[train], rows[held]) for train, held in splits if data.weights[held].any()]
    if not folds:
        raise InputError("cv gave no fold with rows to hold out.")
    for fold in folds:
        check_trainable(response, fold.train[data.weights[fold.train] > 0], "A training fold")
    return folds


def _split(cv: Any, response: Response, X: Any, groups: np.ndarray | None) -> list[Any]:
    strata, live = response.strata, np.flatnonzero(response.weights)
    if isinstance(cv, numbers.Integral):
        # Rows of no weight are left out, so that they cannot move the folds' boundaries.
        kinds = (KFold, StratifiedKFold) if groups is None else (GroupKFold, StratifiedGroupKFold)
        own = [None if values is None else values[live] for values in (strata, groups)]
        splitter = kinds[strata is not None](int(cv))
        return [(live[train], live[held]) for train, held in splitter.split(live, *own)]
    if _are_fold_numbers(cv):
        labels = np.asarray(cv)
        if len(labels) != len(response.weights) or pd.isna(labels).any():
            raise ValueError("Fold numbers need one number for each sample.")
        # As in scikit-learn's PredefinedSplit, a sample numbered -1 is never held out.
        return [(labels != k, labels == k) for k in np.unique(labels) if k != -1]
    y = response.losses[0].y[0] if strata is None else strata
    return list(check_cv(cv).split(X, y, groups))


def _are_fold_numbers(cv: Any) -> bool:
    listed = isinstance(cv, np.ndarray | pd.Series | pd.Index | list | tuple | range)
    return listed and len(cv) > 0 and np.isscalar(next(iter(cv)))


def check_trainable(response: Response, rows: np.ndarray, what: str) -> None:
    """Refuse training rows that lack a class, or any event."""
    if not len(rows):
        raise InputError(f"{what} is empty. Use fewer folds, or more samples.")
    if response.classes is not None:
        if len(absent := np.setdiff1d(response.classes, response.labels[rows])):
            raise InputError(
                f"{what} lacks one of the classes: {some(absent)}. Drop that class or merge it "
                "with another, or split so that every class is always among the training rows."
            )
    elif response.strata is not None and not response.strata[rows].any():
        raise InputError(f"{what} has no event. There are too few events to hold any out.")


def make_halves(
    data: TrainingData, groups: np.ndarray | None, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """The rows of `count` half-samples, which come in complementary pairs.

    Whole groups are dealt out, and each stratum is split as evenly as its groups allow. A stratum
    that lies in a single group goes to both halves, as neither could be fitted without it.
    """
    live, strata = np.flatnonzero(data.weights), data.response.strata
    units = np.arange(len(live)) if groups is None else pd.factorize(groups[live])[0]
    kinds = np.zeros(len(live), int) if strata is None else pd.factorize(strata[live])[0]
    if units.max() < 1:
        raise InputError("Halves need two or more samples, in two or more groups.")
    # A group counts as being of the rarest stratum that it has.
    rarity = np.argsort(np.argsort(np.bincount(kinds), kind="stable"))
    unit_kind = np.full(units.max() + 1, len(rarity))
    np.minimum.at(unit_kind, units, rarity[kinds])
    halves: list[np.ndarray] = []
    while len(halves) < count:
        order = rng.permutation(len(unit_kind))
        order = order[np.argsort(unit_kind[order], kind="stable")]
        side = np.empty(len(order), int)
        side[order] = np.arange(len(order)) % 2
        for own in (side[units] == 0, side[units] == 1):
            lacking = ~np.isin(kinds, kinds[own])
            halves.append(live[own | np.isin(units, units[lacking])])
    return halves[:count]
