"""A second night's fit and search, from the first night's model and from nothing."""

import sys
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import planted
import scipy.sparse as sp
import tasks
from common import WORK, table, timed

import hf_distributed as hf

NEW = 0.01  # the share of the edges and of the samples that the first night lacks
TESTED = 0.2  # further samples, as a share of those that are fitted


class Night(NamedTuple):
    graph: object
    X: object
    y: np.ndarray


def planted_nights(n_vertices):
    """Two nights, and samples that neither has seen. A sample has 100 entries."""
    n_samples = n_vertices // 10
    folder = WORK / f"nights-{n_vertices}"
    files = hf.datasets.make_planted(
        folder / "planted", n_vertices, n_samples=int(n_samples * (1 + TESTED))
    )
    edges, cells = pd.read_parquet(files.edges), pd.read_parquet(files.features)
    y = pd.read_parquet(files.responses).sort_values("sample")["y"].to_numpy()
    X = sp.csr_array(
        (cells["value"], (cells["sample"], cells["feature"])), (len(y), n_vertices), float
    )
    old, n_old = np.random.default_rng(0).random(len(edges)) >= NEW, int(n_samples * (1 - NEW))
    first = Night(hf.ingest(edges[old], folder / "first"), X[:n_old], y[:n_old])
    second = Night(hf.ingest(edges, folder / "second"), X[:n_samples], y[:n_samples])
    return first, second, Night(None, X[n_samples:], y[n_samples:])


def web_nights(name):
    """The same for a real task."""
    task = tasks.load(tasks.WEB[name])
    upper, n_old = sp.triu(task.graph, 1).tocsr(), int(len(task.y) * (1 - NEW))
    upper.data[np.random.default_rng(0).random(upper.nnz) < NEW] = 0
    upper.eliminate_zeros()
    first = Night(upper + upper.T, task.X[:n_old], task.y[:n_old])
    return first, Night(task.graph, task.X, task.y), Night(None, task.X_test, task.y_test)


def _fitted(model, night):
    """The model, and the processor seconds and the seconds that its fit took."""
    start = time.process_time()
    seconds = timed(lambda: model.fit(night.X, night.y))[1]
    return model, time.process_time() - start, seconds


def _objective(model, night):
    """For the default penalty, from its definition."""
    f, coef = _scores(model, night.X), model.coef_.ravel()
    spread = np.sqrt(night.X.power(2).mean(axis=0) - night.X.mean(axis=0) ** 2)
    beta = coef * np.where(spread > 0, spread, 1)
    return _loss(model, f, night.y) + model.alpha_ * model.flows_.penalty(beta)


def _scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


def _loss(model, f, y):
    return np.mean(np.logaddexp(0, f) - y * f if hasattr(model, "classes_") else (y - f) ** 2 / 2)


def _compare(name, kind, first, second, test):
    """A row for the default fit, one for the penalty that the search chose, and one for it."""
    plain, searching = getattr(hf, kind), partial(getattr(hf, f"{kind}CV"), search="fast")
    default, searched = (make(first.graph).fit(first.X, first.y) for make in (plain, searching))
    pairs = {
        "default fit": (plain, default, {"alpha": default.alpha_}),
        "chosen fit": (plain, searched, searched.best_params_),
        "search": (searching, searched, {}),
    }
    for what, (make, earlier, penalty) in pairs.items():
        cold, *cold_seconds = _fitted(make(second.graph, **penalty), second)
        warm, *warm_seconds = _fitted(make(second.graph, start_from=earlier), second)
        if earlier is default:
            excess = _objective(warm, second) - _objective(cold, second)
            assert -cold.dual_gap_ <= excess <= warm.dual_gap_
        ours, theirs = (_loss(model, _scores(model, test.X), test.y) for model in (warm, cold))
        times = cold_seconds[1], warm_seconds[1], warm_seconds[0] / cold_seconds[0]
        row = [name, what, cold.n_iter_, warm.n_iter_, *times, f"{ours / theirs:.4f}"]
        print(row, getattr(warm, "best_params_", ""), file=sys.stderr)
        yield row


def _show(title, rows):
    head = ["Task", "What", "Cold rounds", "Warm rounds", "Cold, s", "Warm, s"]
    table(title, [*head, "Processor time, warm / cold", "Test loss, warm / cold"], list(rows))


def on_planted(_, n_vertices=planted.MILLION):
    """A cold fit is given its alpha, so it is not charged for `alpha_max`."""
    list(_compare("to load the kernels", "HeatFlowRegressor", *planted_nights(5000)))
    rows = _compare(f"{n_vertices:,}", "HeatFlowRegressor", *planted_nights(n_vertices))
    _show("Planted vertices, with 1% new edges and samples", rows)


def on_web(_):
    rows = []
    for name, source in tasks.WEB.items():
        kind = "HeatFlowClassifier" if source.classes else "HeatFlowRegressor"
        rows += _compare(name, kind, *web_nights(name))
    _show("Web tasks, with 1% new edges and samples", rows)
