"""The selected features as communities: its connected pieces, or its cohesive ones.

To find cohesive pieces, every bridge is cut, and Louvain's method proposes more cuts. It also cuts
chains, grids and even random graphs, which have no weak place, so parts with a broad border are
then joined again. One edge is never a broad border. A part with no cycle joins the neighbour that
it is most tied to.
"""

from collections.abc import Callable
from functools import lru_cache

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._flow.flows import Flows, graph_behind, graph_positions, visit_shards
from ..._graph.dictionary import to_numpy
from ..._graph.graph import Graph, graph_folder, oracle_of
from ..._runtime.cluster.scratch import Parcel
from ..inputs.matching import Match
from ..inputs.sharded import over_shards

_BATCH = 2**16
NOTABLE = 0.5  # an effect on a class counts if it is this share of the strongest or more
# A patch of a grid with n cells has sides of about sqrt(n) cells. A border is broad if it has the
# edges of this share of a side's cells. It was tuned on grids and on planted partitions.
_SIDE_SHARE = 0.5


def find_links(match: Match | None, chosen: np.ndarray) -> np.ndarray:
    """The edges among the `chosen` columns, as two rows of column indices.

    If the flows' graph cannot be found, two features are joined when a walk from one ends at the
    other.
    """
    if match is None or (ranks := match.ranks.take(chosen)).max(initial=-1) < 0:
        return np.empty((2, 0), np.int32)
    order = np.argsort(ranks)[np.count_nonzero(ranks < 0) :]
    source, graph = match.source, graph_behind(match.source)
    positions = graph_positions(source, ranks[order].astype(np.int64))
    stored = match.ranks.folder is not None and len(order) > _BATCH
    batches_of_links = over_shards(
        "find links",
        _links_from,
        [(slice(start, start + _BATCH),) for start in range(0, len(order), _BATCH)],
        source if graph is None else graph,
        Parcel({"position": positions, "column": chosen[order]}, sent=stored),
        stored=stored,
        reads=[match.table().folder if graph is None else graph_folder(graph)],
    )
    keys = np.concatenate(batches_of_links)
    keys.sort()
    if graph is None:  # a walk may have gone each way
        keys = np.unique(keys)
    return np.array([(keys >> 32).astype(np.int32), keys.astype(np.int32)])


def _links_from(batch: slice, source: Graph | Flows, selected: Parcel) -> np.ndarray:
    """The links from a batch of the selected features, each as ``first << 32 | second``."""
    positions, columns = (column.to_numpy() for column in selected.open().columns)
    some = positions[batch]
    if isinstance(source, Graph):
        lists = oracle_of(source).neighborhoods(some)
        one, other = np.repeat(np.arange(len(some)), np.diff(lists.offsets)), lists.targets
        wanted = some[one] < other  # each edge is listed from both of its ends
    else:
        one, other = _walked(source, some)
        wanted = some[one] != other
    one, other = one[wanted], other[wanted]
    at = np.minimum(np.searchsorted(positions, other), len(positions) - 1)
    inside = positions[at] == other
    pairs = np.sort([columns[batch][one[inside]], columns[at[inside]]], axis=0)
    return np.asarray(pairs[0] << 32 | pairs[1])


def _walked(flows: Flows, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    one, other = [], []
    for where, endpoints, shares in visit_shards(flows, positions):
        rows, walks = np.nonzero(np.ones(endpoints.shape) if shares is None else shares > 0.01)
        one.append(where[rows])
        other.append(endpoints[rows, walks])
    return np.concatenate(one), np.concatenate(other)


def label_communities(coef: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each selected feature's connected piece, numbered from the strongest.

    `coef` has a column for each selected feature, and `edges` has two rows of indices of those.
    """
    return _label(connected_pieces, coef, edges)


def label_cohesive(coef: np.ndarray, edges: np.ndarray, of_classes: bool) -> np.ndarray:
    """Like `label_communities`, but also cut at thin joins and between opposite effects."""
    one, other = edges
    if of_classes and len(coef) > 1:
        # A feature goes with the class that it favours, unless it mainly speaks against one.
        against = coef.max(axis=0) < -NOTABLE * coef.min(axis=0)
        way = np.where(against, -1 - coef.argmin(axis=0), coef.argmax(axis=0))
        agree = way[one] == way[other]
    else:
        agree = sum(row[one] * row[other] for row in on_one_scale(coef)) >= 0
    return _label(cohesive_groups, coef, edges[:, agree])


def on_one_scale(coef: np.ndarray) -> np.ndarray:
    """Scale each row to a norm of 1, so that no response's units swamp the others."""
    norms = np.linalg.norm(coef, axis=1, keepdims=True)
    return np.asarray(coef / np.where(norms > 0, norms, 1))


def _label(
    split: Callable[[np.ndarray, int], np.ndarray], coef: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    if not coef.shape[1]:
        return np.empty(0, np.int32)
    pieces = split(edges, coef.shape[1])
    strength = np.bincount(pieces, (coef**2).sum(axis=0))
    return np.argsort(np.argsort(-strength, kind="stable")).astype(np.int32)[pieces]


def community_table(ids: pa.Array, coef: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """A row for each community. The arguments are of the selected features alone."""
    size = np.linalg.norm(coef, axis=0)
    chosen = np.lexsort((-size, labels))
    size, label = size[chosen], labels[chosen]
    counts = np.bincount(label)
    names = np.split(to_numpy(ids.take(chosen)), np.cumsum(counts))[:-1]
    largest = coef[np.abs(coef[:, chosen]).argmax(axis=0), chosen]
    table = {
        "size": counts,
        "strength": np.sqrt(np.bincount(label, size**2)),
        "mean_coef": np.bincount(label, largest) / counts,
        "features": [members.tolist() for members in names],
    }
    return pd.DataFrame(table).rename_axis("community")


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
