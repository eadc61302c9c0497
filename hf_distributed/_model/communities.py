"""The selected features as communities: its connected pieces, or its cohesive ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from .._flow.flows import Flows
from .._flow.lookups import graph_behind, graph_positions, visit_shards
from .._graph.dictionary import to_numpy
from .._graph.lookups import oracle_of
from .cohesion import cohesive_groups, connected_pieces
from .matching import Match

_BATCH = 2**16
NOTABLE = 0.5  # an effect on a class counts if it is this share of the strongest or more


def find_links(match: Match | None, support: np.ndarray) -> np.ndarray:
    """The edges among the selected features, as two rows of column indices.

    If the flows' graph cannot be found, two features are joined when a walk from one ends at the
    other.
    """
    if match is None or not len(columns := np.flatnonzero(support & (match.ranks >= 0))):
        return np.empty((2, 0), np.int32)
    columns = columns[np.argsort(match.ranks[columns])]
    source, graph = match.source, graph_behind(match.source)
    positions = graph_positions(source, match.ranks[columns].astype(np.int64))
    found = []
    for start in range(0, len(columns), _BATCH):
        some = positions[start : start + _BATCH]
        if graph is not None:
            lists = oracle_of(graph).neighborhoods(some)
            own, other = np.repeat(np.arange(len(some)), np.diff(lists.offsets)), lists.targets
        else:
            assert isinstance(source, Flows)
            own, other = _walked(source, some)
        at = np.minimum(np.searchsorted(positions, other), len(positions) - 1)
        pairs = np.sort([columns[own + start], columns[at]], axis=0)
        found.append((pairs[0] << 32 | pairs[1])[(positions[at] == other) & (pairs[0] != pairs[1])])
    keys = np.unique(np.concatenate(found))
    return np.array([keys >> 32, keys & (2**32 - 1)], np.int32)


def _walked(flows: Flows, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    own, other = [], []
    for where, endpoints, shares in visit_shards(flows, positions):
        rows, walks = np.nonzero(np.ones(endpoints.shape) if shares is None else shares > 0.01)
        own.append(where[rows])
        other.append(endpoints[rows, walks])
    return np.concatenate(own), np.concatenate(other)


def label_communities(coef: np.ndarray, support: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Each feature's connected piece, numbered from the strongest; -1 if it is not selected."""
    return _label(connected_pieces, coef, support, links)


def label_cohesive(
    coef: np.ndarray, support: np.ndarray, links: np.ndarray, of_classes: bool
) -> np.ndarray:
    """Like `label_communities`, but also cut at thin joins and between opposite effects."""
    chosen = np.flatnonzero(support)
    own, (one, other) = coef[:, chosen], np.searchsorted(chosen, links)
    if of_classes and len(coef) > 1:
        # A feature goes with the class that it favours, unless it mainly speaks against one.
        against = own.max(axis=0) < -NOTABLE * own.min(axis=0)
        way = np.where(against, -1 - own.argmin(axis=0), own.argmax(axis=0))
        agree = way[one] == way[other]
    else:
        agree = sum(row[one] * row[other] for row in on_one_scale(own)) >= 0
    return _label(cohesive_groups, coef, support, links[:, agree])


def on_one_scale(coef: np.ndarray) -> np.ndarray:
    """Scale each row to a norm of 1, so that no response's units swamp the others."""
    norms = np.linalg.norm(coef, axis=1, keepdims=True)
    return np.asarray(coef / np.where(norms > 0, norms, 1))


def _label(
    split: Callable[[np.ndarray, int], np.ndarray],
    coef: np.ndarray,
    support: np.ndarray,
    links: np.ndarray,
) -> np.ndarray:
    chosen, labels = np.flatnonzero(support), np.full(len(support), -1, np.int32)
    if len(chosen):
        pieces = split(np.searchsorted(chosen, links), len(chosen))
        strength = np.bincount(pieces, (coef[:, chosen] ** 2).sum(axis=0))
        labels[chosen] = np.argsort(np.argsort(-strength, kind="stable"))[pieces]
    return labels


def community_table(ids: pa.Array, coef: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """A row for each community. `coef` has a row for each class."""
    chosen = np.flatnonzero(labels >= 0)
    size = np.linalg.norm(coef[:, chosen], axis=0)
    order = np.lexsort((-size, labels[chosen]))
    chosen, size, label = chosen[order], size[order], labels[chosen[order]]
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
