"""A second night's fit and search, from the first night's model and from nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import tasks
from common import WORK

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
