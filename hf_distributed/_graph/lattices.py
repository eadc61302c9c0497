"""The graphs of features that lie along a line or on a grid."""

import itertools
import numbers
from collections.abc import Hashable, Iterable, Sequence

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._runtime.errors import InputError, check_integer, some
from .._runtime.limits import MAX_VERTICES

_MOST_AXES = 3


def chain_graph(features: int | Iterable[Hashable]) -> sp.csr_array | nx.Graph:
    """The graph that joins each feature to the next, as along a spectrum or a chromosome.

    Parameters
    ----------
    features : int or iterable
        How many features there are, or their names in order, such as ``X.columns``.

    Returns
    -------
    scipy.sparse.csr_array or networkx.Graph
        The adjacency matrix for a count, and a graph of the names otherwise. An estimator and
        `ingest` take either.
    """
    if isinstance(features, str) or not isinstance(features, Iterable):
        return grid_graph([check_integer("features, unless it lists names,", features, 1)])
    if not (names := list(features)):
        raise InputError("features is empty. Give the features' names in order, or their number.")
    return grid_graph([len(names)], names=names)


def grid_graph(
    grid: Sequence[int] | ArrayLike,
    *,
    diagonals: bool = False,
    names: Iterable[Hashable] | None = None,
) -> sp.csr_array | nx.Graph:
    """The graph that joins neighbouring pixels or voxels.

    The vertices are in the order of ``image[mask]``, or of ``image.ravel()`` if there is no mask.

    Parameters
    ----------
    grid : tuple of int, or boolean array
        The shape of a 2-D or 3-D image, or a mask that is true at the cells that are features.
    diagonals : bool, default False
        Also join the cells that only share a corner or an edge. A cell then has 8 neighbours in
        2-D and 26 in 3-D, in place of 4 and 6.
    names : iterable, optional
        The features' names in that order, for an X with named columns.

    Returns
    -------
    scipy.sparse.csr_array or networkx.Graph
        The adjacency matrix, or a graph of the `names` if they are given. An estimator and
        `ingest` take either.
    """
    mask = as_mask(grid)
    count = int(mask.sum())
    vertex = np.full(mask.shape, -1, np.int32)
    vertex[mask] = np.arange(count)
    padded, pairs = np.pad(vertex, 1, constant_values=-1), []
    for step in itertools.product((-1, 0, 1), repeat=mask.ndim):
        if step > (0,) * mask.ndim and (diagonals or np.count_nonzero(step) == 1):
            window = (slice(1 + d, 1 + d + size) for d, size in zip(step, mask.shape, strict=True))
            other = padded[tuple(window)]
            joined = mask & (other >= 0)
            pairs.append(np.array([vertex[joined], other[joined]]))
    edges = np.hstack(pairs)
    if names is not None:
        return _named(edges, _checked_names(names, count))
    one_way = sp.csr_array((np.ones(edges.shape[1]), tuple(edges)), (count, count))
    return one_way + one_way.T


def as_mask(grid: Sequence[int] | ArrayLike) -> np.ndarray:
    """A checked boolean mask, from a mask or a shape."""
    given = np.atleast_1d(grid)
    if given.ndim == 1 and given.dtype.kind != "b" and 0 < len(given) <= _MOST_AXES:
        shape = [check_integer("Each side of the grid", side, 1) for side in given.tolist()]
        if np.prod(shape, dtype=float) > MAX_VERTICES:
            raise InputError(f"A grid of {shape} has more than {MAX_VERTICES:,} cells.")
        return np.ones(shape, bool)
    if given.ndim > _MOST_AXES or not np.isin(given, (0, 1)).all():
        raise InputError(
            "grid must be a shape such as (28, 28), or a mask of True and False, with at most "
            f"{_MOST_AXES} axes. Make a mask from an image by a comparison, such as image > 0."
        )
    if not given.any():
        raise InputError("The mask is false everywhere. Make it true at the cells to keep.")
    return given.astype(bool)


def _checked_names(names: Iterable[Hashable], count: int) -> list[Hashable]:
    """As the estimators read a frame's columns: integers if all are, and otherwise strings."""
    labels = pd.Index(list(names), tupleize_cols=False)
    if not all(isinstance(name, numbers.Integral) for name in labels):
        labels = labels.map(str)
    if len(labels) != count:
        raise InputError(f"There are {len(labels):,} names for {count:,} cells. Give one for each.")
    if labels.has_duplicates:
        raise InputError(f"The names repeat {some(labels[labels.duplicated()])}. Give each once.")
    return list(labels.tolist())


def _named(edges: np.ndarray, names: list[Hashable]) -> nx.Graph:
    # NetworkX keeps its nodes in order, so the graph also suits an X whose columns are unnamed.
    graph = nx.empty_graph(names)
    graph.add_edges_from((names[a], names[b]) for a, b in edges.T.tolist())
    return graph
