"""The selected features as communities: the connected pieces of the selection."""

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._flow.flows import Flows
from .._graph.dictionary import to_numpy
from .matching import Match

_BATCH = 2**16


def find_links(match: Match | None, support: np.ndarray) -> np.ndarray:
    """The edges among the selected features, as two rows of column indices.

    Where the flows' graph is out of reach, a walk from one feature to another is their edge.
    """
    if match is None or not len(columns := np.flatnonzero(support & (match.ranks >= 0))):
        return np.empty((2, 0), np.int32)
    columns = columns[np.argsort(match.ranks[columns])]
    source, positions = match.source, match.ranks[columns].astype(np.int64)
    graph = source._graph() if isinstance(source, Flows) else source
    if isinstance(source, Flows) and source.n_sources < source.n_vertices:
        positions = source.source_positions()[positions]
    found = []
    for start in range(0, len(columns), _BATCH):
        some = positions[start : start + _BATCH]
        if graph is not None:
            lists = graph._oracle.neighborhoods(some)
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
    for where, endpoints, shares in flows._visit(flows._rows(positions)):
        rows, walks = np.nonzero(np.ones(endpoints.shape) if shares is None else shares > 0.01)
        own.append(where[rows])
        other.append(endpoints[rows, walks])
    return np.concatenate(own), np.concatenate(other)


def label_communities(coef: np.ndarray, support: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Each feature's community, numbered from the strongest; -1 if it is not selected."""
    chosen, labels = np.flatnonzero(support), np.full(len(support), -1, np.int32)
    if len(chosen):
        ends = tuple(np.searchsorted(chosen, links))
        joined = sp.coo_array((np.ones(links.shape[1]), ends), (len(chosen), len(chosen)))
        pieces = connected_components(joined, directed=False)[1]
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
