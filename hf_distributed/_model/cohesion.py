"""Splitting a graph where it is only thinly joined.

Louvain's method proposes the cuts. It also cuts chains, grids and even random graphs, which have
no weak place, so neighbouring parts are then joined again if more edges run between them than
the sparser one has edges for each vertex. A part with a cycle has at least one edge for each
vertex, so one edge never joins two such parts. A chain or a tree has fewer, and stays whole.
"""

import heapq
from collections import Counter

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def connected_pieces(edges: np.ndarray, count: int) -> np.ndarray:
    """Each vertex's connected piece. `edges` has two rows, and gives each edge once."""
    joined = sp.coo_array((np.ones(edges.shape[1]), tuple(edges)), (count, count))
    return np.asarray(connected_components(joined, directed=False)[1])


def cohesive_groups(edges: np.ndarray, count: int) -> np.ndarray:
    """Each vertex's group, numbered from 0. Every group is connected."""
    parts = connected_pieces(edges, count)
    # In a large graph Louvain's method lumps small groups together, so its parts are cut again.
    for _ in range(2):
        parts = _cut(edges, parts)
    return np.unique(_rejoin(edges, parts), return_inverse=True)[1]


def _cut(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Apply Louvain's method within each part that has at least two cycles."""
    inner = edges[:, parts[edges[0]] == parts[edges[1]]]
    inner = inner[:, np.argsort(parts[inner[0]], kind="stable")]
    sizes = np.bincount(parts)
    counts = np.bincount(parts[inner[0]], minlength=len(sizes))
    ends, within = np.cumsum(counts), np.zeros(len(parts), int)
    for part in np.flatnonzero(counts > sizes):
        graph = nx.Graph()
        graph.add_edges_from(inner[:, ends[part] - counts[part] : ends[part]].T.tolist())
        for number, members in enumerate(nx.community.louvain_communities(graph, seed=0)):
            within[list(members)] = number
    return connected_pieces(inner[:, within[inner[0]] == within[inner[1]]], len(parts))


def _rejoin(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Join parts by the module's rule, those with the most edges between them first."""
    ends, sizes = np.sort(parts[edges], axis=0), np.bincount(parts)
    inside = ends[0] == ends[1]
    n_inner, owners = np.bincount(ends[0, inside], minlength=len(sizes)), np.arange(len(sizes))
    between: dict[int, Counter[int]] = {}
    for a, b in ends[:, ~inside].T.tolist():
        between.setdefault(a, Counter())[b] += 1
        between.setdefault(b, Counter())[a] += 1
    queue = sorted((-n, a, b) for a in between for b, n in between[a].items() if a < b)
    while queue:
        negated, a, b = heapq.heappop(queue)
        if a not in between or between[a][b] != -negated:
            continue  # one of the two has been joined to another since
        if -negated <= min(n_inner[a] / sizes[a], n_inner[b] / sizes[b]):
            continue
        owners[b] = a
        sizes[a] += sizes[b]
        n_inner[a] += n_inner[b] + between[a].pop(b)
        for other, count in between.pop(b).items():
            if other != a:
                between[a][other] += count
                between[other][a] += between[other].pop(b)
        for other, count in between[a].items():
            heapq.heappush(queue, (-count, a, other))
    while (owners[owners] != owners).any():
        owners = owners[owners]
    return np.asarray(owners[parts])
