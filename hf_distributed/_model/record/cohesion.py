"""Splitting a graph where it is only thinly joined.

Every bridge is cut, and Louvain's method proposes more cuts. It also cuts chains, grids and even
random graphs, which have no weak place, so parts with a broad border are then joined again. One
edge is never a broad border. A part with no cycle joins the neighbour that it is most tied to.
"""

from functools import lru_cache

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

# A patch of a grid with n cells has sides of about sqrt(n) cells. A border is broad if it has the
# edges of this share of a side's cells. It was tuned on grids and on planted partitions.
_SIDE_SHARE = 0.5


def connected_pieces(edges: np.ndarray, count: int) -> np.ndarray:
    """Each vertex's connected piece. `edges` has two rows, and gives each edge once."""
    joined = sp.coo_array((np.ones(edges.shape[1]), tuple(edges)), (count, count))
    return np.asarray(connected_components(joined, directed=False)[1])


def cohesive_groups(edges: np.ndarray, count: int) -> np.ndarray:
    """Each vertex's group, numbered from 0. Every group is connected."""
    return _groups(edges.astype(np.int64).tobytes(), count).copy()


@lru_cache(maxsize=1)  # a report asks once for its summary, and again for two of its plots
def _groups(packed: bytes, count: int) -> np.ndarray:
    edges = np.frombuffer(packed, np.int64).reshape(2, -1)
    sturdy = _without_bridges(edges)
    coarse = _cut(sturdy, connected_pieces(sturdy, count))
    # In a large graph Louvain's method lumps small groups together, so its parts are cut again.
    parts = _rejoin(_inside(sturdy, coarse), _cut(sturdy, coarse))
    return _absorb_trees(edges, _rejoin(sturdy, parts))


def _without_bridges(edges: np.ndarray) -> np.ndarray:
    graph = nx.from_edgelist(edges.T.tolist())
    graph.remove_edges_from(list(nx.bridges(graph)))
    return np.array(graph.edges, int).reshape(-1, 2).T


def _inside(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    return edges[:, parts[edges[0]] == parts[edges[1]]]


def _sizes(edges: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many vertices, and how many edges, each part has."""
    n_vertices = np.bincount(parts)
    return n_vertices, np.bincount(parts[_inside(edges, parts)[0]], minlength=len(n_vertices))


def _borders(edges: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of neighbouring parts, as two rows; and how many edges join each pair."""
    ends = np.sort(parts[edges], axis=0)
    return np.unique(ends[:, ends[0] != ends[1]], axis=1, return_counts=True)


def _cut(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Apply Louvain's method within each part that has at least two cycles."""
    inner, (n_vertices, n_edges) = _inside(edges, parts), _sizes(edges, parts)
    inner = inner[:, np.argsort(parts[inner[0]], kind="stable")]
    ends, within = np.cumsum(n_edges), np.zeros(len(parts), int)
    for part in np.flatnonzero(n_edges > n_vertices):
        graph = nx.from_edgelist(inner[:, ends[part] - n_edges[part] : ends[part]].T.tolist())
        for number, members in enumerate(nx.community.louvain_communities(graph, seed=0)):
            within[list(members)] = number
    return connected_pieces(_inside(inner, within), len(parts))


def _rejoin(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Join the parts with a broad border, judging each pair as it was before any joining.

    Otherwise one joining would add up the stray edges of two parts, and so cause the next.
    """
    (n_vertices, n_edges), (pairs, widths) = _sizes(edges, parts), _borders(edges, parts)
    needed = n_edges / n_vertices * np.maximum(_SIDE_SHARE * np.sqrt(n_vertices), 1)
    broad = widths > np.maximum(needed[pairs].min(axis=0), 1)
    return _absorb_trees(edges, connected_pieces(pairs[:, broad], len(n_vertices))[parts])


def _absorb_trees(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Join neighbouring parts that have no cycle, and give each result to one neighbour."""
    (n_vertices, n_edges), (pairs, _) = _sizes(edges, parts), _borders(edges, parts)
    is_tree = n_edges < n_vertices
    joined = connected_pieces(pairs[:, is_tree[pairs].all(axis=0)], len(is_tree))
    parts, is_tree = joined[parts], np.bincount(joined, is_tree) > 0
    pairs, widths = _borders(edges, parts)
    pairs, widths = np.hstack([pairs, pairs[::-1]]), np.r_[widths, widths]
    pairs = pairs[:, np.argsort(-widths, kind="stable")]
    best = pairs[:, np.unique(pairs[0], return_index=True)[1]]
    return np.asarray(connected_pieces(best[:, is_tree[best[0]]], len(is_tree))[parts])
