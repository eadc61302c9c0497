"""A graph of the features from their correlations (Algorithm 6)."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from .._graph.graph import Graph
from .._graph.hashing import hash_ids
from .._graph.ingest import graph_in_memory, write_graph
from .._runtime.cluster.memory import worker_memory
from .._runtime.cluster.tasks import current_client, run_tasks, worker_threads
from .._runtime.errors import InputError, check_choice, check_integer, check_number, some
from .._runtime.stage.output import open_output
from .._runtime.store.folder import checksum, open_folder
from .._runtime.store.urls import PathLike
from .._tables.graphs.edges import open_edges
from .._tables.rows.ids import as_ids
from .._tables.user_types import FeaturesLike, SideLike
from .correlation import (
    COVARIANCES,
    HELD_COLUMNS,
    MAX_DENSE_COLUMNS,
    UNIT,
    Strengths,
    estimate_strengths,
)
from .standardized import Standardized, as_matrix, standardize

_EDGE_BYTES = 100  # the peak while an edge is ingested in memory
_BINS = math.isqrt(UNIT)  # so two histograms pin down a strength exactly
_COLUMN_BITS = 24  # a column's position fits below a strength in 64 bits


class _Rule(NamedTuple):
    """Which pairs of features become edges."""

    quantile: float | None
    n_neighbors: int | None
    covariance: str


def estimate_graph(
    X: FeaturesLike,
    quantile: float = 0.75,
    n_neighbors: int | None = None,
    covariance: str = "empirical",
    *,
    path: PathLike | None = None,
    overwrite: bool = False,
) -> Graph:
    """Join the features that are most strongly correlated, in either sign (Algorithm 6).

    Correlations that agree to about 11 decimals are ties. Uncorrelated features are never
    joined. A constant column is an isolated vertex, and has no effect on the other edges.

    Parameters
    ----------
    X : array, sparse matrix, data frame or Dask collection of shape (n_samples, n_features)
        The features. Sparse input stays sparse.
    quantile : float, default 0.75
        Join the pairs whose absolute correlation is above this exact quantile of all pairs.
        The edges must fit in this process's memory; if they cannot, use `n_neighbors`.
    n_neighbors : int, optional
        Instead, join each feature to this many of those most correlated with it, taking the
        earlier column in a tie. A feature that others choose ends up with more.
    covariance : str, default "empirical"
        The estimate that is rescaled to correlations, for n samples and p features:

        - "empirical": computed in blocks, as tasks, for any p.
        - "thresholded": the same, less the correlations under ``sqrt(2 log(p) / n)``.
        - "oas", "ledoit-wolf": shrunk toward equal variances, for p up to 5,000. They differ
          from "empirical" by discounting the columns of small variance.
        - "graphical-lasso": fitted to the correlations with the penalty ``sqrt(log(p) / n)``,
          for p up to 1,000.
    path : path or URL, optional
        The folder to store the graph in; repeating a call reuses it. By default the graph
        is held in memory.
    overwrite : bool, default False
        Replace a graph made from other input or parameters.

    Returns
    -------
    Graph
        Unweighted. Its vertex ids are X's column names, or else ``0 .. n_features - 1``.
    """
    X, names = as_matrix(X)
    rule = _check_rule(len(names), quantile, n_neighbors, covariance)
    ids = _vertex_ids(names)
    data = _standardize(X, names, rule, None)
    if path is None:
        return graph_in_memory(_edge_table(data, rule, ids), vertices=ids)
    folder = open_folder(path)
    inputs = {"X": data.digest, "columns": checksum(hash_ids(ids))}
    with open_output(folder, "graph", rule._asdict(), inputs, overwrite) as output:
        if output.finished:
            return Graph(folder, output.finished)
        opened = open_edges(_edge_table(data, rule, ids), vertices=ids)
        return Graph(folder, write_graph(output, opened, None))


def estimate_adjacency(
    X: FeaturesLike,
    quantile: float = 0.75,
    n_neighbors: int | None = None,
    covariance: str = "empirical",
    sample_weight: SideLike = None,
) -> sp.csr_array:
    """The adjacency of `estimate_graph` in column order. A weight counts as that many rows."""
    X, names = as_matrix(X)
    rule = _check_rule(len(names), quantile, n_neighbors, covariance)
    edges = _edges(_standardize(X, names, rule, sample_weight), rule)
    chosen = sp.csr_array((np.ones(edges.shape[1]), tuple(edges)), (len(names), len(names)))
    return chosen.maximum(chosen.T)


def _check_rule(p: int, quantile: float, n_neighbors: int | None, covariance: str) -> _Rule:
    check_choice("covariance", covariance, COVARIANCES)
    if p > MAX_DENSE_COLUMNS.get(covariance, p):
        raise InputError(
            f"covariance={covariance!r} is for up to {MAX_DENSE_COLUMNS[covariance]:,} columns, "
            f"and X has {p:,}. Use 'empirical' or 'thresholded', which run in blocks."
        )
    if check_number("quantile", quantile) > 1:
        raise InputError(f"quantile must be from 0 to 1, not {quantile!r}.")
    if n_neighbors is None:
        rule = _Rule(float(quantile), None, covariance)
        edges = int((1 - quantile) * (p * (p - 1) // 2))
        cause, cure = f"quantile={quantile}", "Pass n_neighbors, such as 10, or raise quantile."
    else:
        rule = _Rule(None, check_integer("n_neighbors", n_neighbors, 1), covariance)
        edges = p * min(int(n_neighbors), p - 1)
        cause, cure = f"n_neighbors={n_neighbors}", "Lower n_neighbors."
    if edges > (most := worker_memory(local=True)[0] // _EDGE_BYTES):
        raise InputError(
            f"{cause} on {p:,} columns gives up to {edges:,} edges, and {most:,} fit in memory. "
            f"{cure}"
        )
    return rule


def _vertex_ids(names: Sequence[Hashable]) -> pa.Array:
    try:
        ids = as_ids(names)
    except InputError as error:
        raise InputError(f"The column names of X cannot serve as vertex ids. {error}") from None
    if len(ids.unique()) < len(ids):
        repeated = [item["values"] for item in ids.value_counts().to_pylist() if item["counts"] > 1]
        raise InputError(f"X has column names that are one id: {some(repeated)}. Rename them.")
    return ids


def _standardize(
    X: FeaturesLike, names: Sequence[Hashable], rule: _Rule, sample_weight: SideLike
) -> Standardized:
    # A small problem is done here sooner than it is sent to a cluster.
    large = len(names) > HELD_COLUMNS and rule.covariance not in MAX_DENSE_COLUMNS
    spill = large and current_client() is not None
    return standardize(X, names, sample_weight, spill)


def _edge_table(data: Standardized, rule: _Rule, ids: pa.Array) -> pa.Table:
    sources, targets = _edges(data, rule)
    return pa.table({"source": ids.take(sources), "target": ids.take(targets)})


def _edges(data: Standardized, rule: _Rule) -> np.ndarray:
    """Two rows of column positions. An edge may appear in both directions."""
    if (p := int(np.count_nonzero(data.scale))) < 2:
        return np.empty((2, 0), np.int32)
    strengths = estimate_strengths(data, rule.covariance)
    if rule.quantile is None:
        blocks = range(data.n_blocks)
        return np.hstack(_sweep("find neighbours", _nearest, strengths, blocks, rule.n_neighbors))
    # No strength lies between two that are next in order, so interpolating would change nothing.
    least = _select(strengths, math.floor(rule.quantile * (p * (p - 1) // 2 - 1)))
    return np.hstack(_sweep("find edges", _above, strengths, strengths.pairs(), least))


def _sweep(
    label: str,
    task: Callable[..., np.ndarray],
    strengths: Strengths,
    items: Sequence[object],
    *arguments: object,
) -> list[np.ndarray]:
    """Deal `items` out to a few tasks for each thread."""
    if strengths.held:
        return [task(strengths, items, *arguments)]
    count = min(len(items), 4 * len(worker_threads()))
    jobs = [(strengths, items[k::count], *arguments) for k in range(count)]
    return run_tasks(label, task, jobs, local=strengths.data.folder is None)


def _select(strengths: Strengths, rank: int) -> int:
    """The strength that has `rank` others before it in ascending order."""
    pairs = strengths.pairs()
    if strengths.held:
        values = np.concatenate([strengths.values(*pair) for pair in pairs])
        values.partition(rank)
        return int(values[rank])
    low, high = 0, UNIT + 1
    for width in (_BINS, 1):
        counts = np.sum(_sweep("rank pairs", _histogram, strengths, pairs, low, high, width), 0)
        chosen = int(np.searchsorted(counts.cumsum(), rank, side="right"))
        rank -= counts[:chosen].sum()
        low, high = low + chosen * width, low + (chosen + 1) * width
    return low


def _histogram(
    strengths: Strengths, pairs: Sequence[tuple[int, int]], low: int, high: int, width: int
) -> np.ndarray:
    counts = np.zeros(_BINS + 1, np.int64)
    for pair in pairs:
        values = strengths.values(*pair)
        inside = values[(values >= low) & (values < high)]
        counts += np.bincount((inside - low) // width, minlength=len(counts))
    return counts


def _above(strengths: Strengths, pairs: Sequence[tuple[int, int]], least: int) -> np.ndarray:
    edges = []
    for i, j in pairs:
        strong = strengths.tile(i, j) > least
        rows, columns = np.nonzero(np.triu(strong, 1) if i == j else strong)
        ends = [strengths.data.varying(i)[rows], strengths.data.varying(j)[columns]]
        edges.append(np.array(ends, np.int32))
    return np.hstack(edges)


def _nearest(strengths: Strengths, blocks: Sequence[int], count: int) -> np.ndarray:
    nearest, last = [], 2**_COLUMN_BITS - 1
    for i in blocks:
        sources = strengths.data.varying(i)
        best = np.empty((len(sources), 0), np.int64)
        for j in range(strengths.data.n_blocks):
            # Below each strength goes its column, reversed so that the earlier wins a tie.
            keys = strengths.tile(i, j) << _COLUMN_BITS | (last - strengths.data.varying(j))
            if i == j:
                np.fill_diagonal(keys, 0)
            best = np.hstack([best, keys])
            if best.shape[1] > count:
                best.partition(-count)
                best = best[:, -count:]
        rows, columns = np.nonzero(best > last)
        nearest.append(np.array([sources[rows], last - (best[rows, columns] & last)], np.int32))
    return np.hstack(nearest)
