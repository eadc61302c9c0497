"""The selected features as communities: its connected pieces, or its cohesive ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._flow.flows import Flows
from ..._flow.lookups import graph_behind, graph_positions, visit_shards
from ..._graph.dictionary import to_numpy
from ..._graph.graph import Graph
from ..._graph.lookups import graph_folder, oracle_of
from ..._runtime.cluster.scratch import Parcel
from ..inputs.matching import Match
from ..inputs.sharded import over_shards
from .cohesion import cohesive_groups, connected_pieces

_BATCH = 2**16
NOTABLE = 0.5  # an effect on a class counts if it is this share of the strongest or more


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
