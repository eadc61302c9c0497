"""A graph of the features from their correlations (Algorithm 6).

A tile holds *strengths*: correlations rounded to whole multiples of ``1 / UNIT``. Correlations
that are equal but for rounding error, as those of duplicate columns are, thus tie exactly.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from .._graph.graph import Graph
from .._graph.hashing import hash_ids
from .._graph.ingest import graph_in_memory
from .._graph.write import write_graph
from .._runtime.cluster.memory import worker_memory
from .._runtime.cluster.scratch import scratch_near
from .._runtime.cluster.tasks import current_client, run_tasks, worker_threads
from .._runtime.errors import InputError, check_choice, check_integer, check_number, some
from .._runtime.stage.output import open_output
from .._runtime.store.folder import checksum, open_folder
from .._runtime.store.urls import PathLike
from .._tables.graphs.edges import open_edges
from .._tables.rows.ids import as_ids
from .._tables.user_types import FeaturesLike, SideLike
from .standardized import Standardized, as_matrix, standardize

UNIT = 2**36
COVARIANCES = ("empirical", "oas", "ledoit-wolf", "thresholded", "graphical-lasso")
MAX_DENSE_COLUMNS = {"oas": 5_000, "ledoit-wolf": 5_000, "graphical-lasso": 1_000}
HELD_COLUMNS = 3_072  # up to here the tiles take 50 MB, and are computed once and held

Tiles = dict[tuple[int, int], np.ndarray]
_EDGE_BYTES = 100  # the peak while an edge is ingested in memory
_BINS = math.isqrt(UNIT)  # so two histograms pin down a strength exactly
_COLUMN_BITS = 24  # a column's position fits below a strength in 64 bits


@dataclass(frozen=True)
class Strengths:
    """Tiles that are `held`, or else computed from `data` each time that they are asked for."""

    data: Standardized
    floor: float  # weaker correlations count as none
    held: Tiles

    def pairs(self) -> list[tuple[int, int]]:
        """The tiles on and above the diagonal."""
        count = self.data.n_blocks
        return [(i, j) for i in range(count) for j in range(i, count)]

    def tile(self, i: int, j: int) -> np.ndarray:
        """Strengths between the varying columns of two blocks. Callers must not write to it."""
        if i > j:
            return self.tile(j, i).T
        return self.held[i, j] if self.held else _rounded(self.data.correlations(i, j), self.floor)

    def values(self, i: int, j: int) -> np.ndarray:
        """A tile's strengths, with each pair of distinct columns once."""
        tile = self.tile(i, j)
        return tile[~np.tri(len(tile), dtype=bool)] if i == j else tile.ravel()


def estimate_strengths(data: Standardized, covariance: str) -> Strengths:
    """The strengths under one of `COVARIANCES`. At least two columns must vary."""
    rate = np.sqrt(np.log(np.count_nonzero(data.scale)) / data.n_samples)
    strengths = Strengths(data, np.sqrt(2) * rate if covariance == "thresholded" else 0.0, {})
    pairs, local = strengths.pairs(), data.folder is None
    if covariance in MAX_DENSE_COLUMNS:
        ends = np.cumsum([len(data.varying(block)) for block in range(data.n_blocks)])
        spans = [slice(low, high) for low, high in zip([0, *ends[:-1]], ends, strict=True)]
        matrix = np.empty((ends[-1], ends[-1]))
        correlations = run_tasks("correlate", data.correlations, pairs, local=local)
        for i, j in reversed(pairs):
            matrix[spans[i], spans[j]] = correlations.pop()
            matrix[spans[j], spans[i]] = matrix[spans[i], spans[j]].T
        if covariance == "graphical-lasso":
            matrix = _graphical_lasso(matrix, rate)
        else:
            _shrink(matrix, data, covariance)
        tiles = [_rounded(matrix[spans[i], spans[j]], 0.0) for i, j in pairs]
    elif len(data.scale) <= HELD_COLUMNS:
        tiles = run_tasks("correlate", strengths.tile, pairs, local=local)
    else:
        return strengths
    return Strengths(data, strengths.floor, dict(zip(pairs, tiles, strict=True)))


def _rounded(correlations: np.ndarray, floor: float) -> np.ndarray:
    sizes = np.abs(correlations)
    if floor:
        sizes[sizes < floor] = 0
    sizes *= UNIT
    return np.rint(sizes, out=sizes).clip(max=UNIT, out=sizes).astype(np.int64)


def _shrink(matrix: np.ndarray, data: Standardized, covariance: str) -> None:
    """Shrink the covariance toward a multiple of the identity, and rescale it, in place.

    The amounts are scikit-learn's, but from moments, so that X may be sparse or distributed.
    """
    n, p = data.n_samples, len(matrix)
    scale = data.scale / data.scale.max()  # fourth powers must not overflow
    variance = scale[scale > 0] ** 2
    mean, squares = variance.mean(), np.einsum("ij,ij,j->i", matrix, matrix, variance) @ variance
    spread = squares - p * mean**2
    if covariance == "oas":
        error = (squares + (p * mean) ** 2) / (n + 1)
    else:
        jobs = [(chunk, scale) for chunk in range(len(data.pieces))]
        fourth = run_tasks("shrink", data.fourth_moment, jobs, local=data.folder is None)
        error = max(sum(fourth) - squares, 0) / n
    amount = error / spread if error < spread else 1.0
    factor = np.sqrt((1 - amount) * variance / ((1 - amount) * variance + amount * mean))
    matrix *= factor
    matrix *= factor[:, None]


def _graphical_lasso(matrix: np.ndarray, penalty: float) -> np.ndarray:
    from sklearn.covariance import graphical_lasso  # slow to import, and seldom needed

    try:
        # With a looser inner tolerance, the outer loop often never converges.
        return graphical_lasso(matrix, penalty, tol=1e-3, enet_tol=1e-8, max_iter=1000)[0]
    except FloatingPointError:
        raise InputError(
            "The columns of X are too collinear for the graphical lasso. Use covariance='oas'."
        ) from None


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
    given = X
    X, names = as_matrix(given)
    rule = _check_rule(len(names), quantile, n_neighbors, covariance)
    ids = _vertex_ids(names)
    with scratch_near(path, given):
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
