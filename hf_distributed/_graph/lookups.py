"""What the other packages may ask of a stored graph, beyond its public members.

The functions that take positions or ids read only the parts of the graph that they need.
"""

import numpy as np
import pyarrow as pa

from .._runtime.store.folder import Folder
from .graph import Graph
from .partitions import StoredOracle
from .vertex_table import VertexTable

_BATCH = 2**20


def graph_facts(graph: Graph) -> dict[str, object]:
    return graph._facts()


def graph_folder(graph: Graph) -> Folder:
    return graph._folder


def content_hash(graph: Graph) -> str:
    """A hash of the ids, edges and weights. It does not depend on the partitions."""
    return graph._content


def oracle_of(graph: Graph) -> StoredOracle:
    """The reader of the graph's neighbour lists."""
    return graph._oracle


def vertex_table(graph: Graph) -> VertexTable:
    """The graph's sorted ids. An id's row in this table is the position of its vertex."""
    return graph._vertices


def mean_degree(graph: Graph) -> float:
    """The mean weighted degree."""
    return graph._mean_degree


def positions_of(graph: Graph, ids: pa.Array) -> np.ndarray:
    """The position of each id, or -1 if it is no vertex."""
    return graph._vertices.find(ids)


def ids_at(graph: Graph, positions: np.ndarray) -> pa.Array:
    return graph._vertices.take(positions)


def count_isolated(graph: Graph, positions: np.ndarray) -> int:
    """How many of these distinct vertices have no edge."""
    ordered = np.sort(positions)
    batches = (ordered[at : at + _BATCH].astype(np.int64) for at in range(0, len(ordered), _BATCH))
    return sum(int((graph._oracle.edge_counts(batch) == 0).sum()) for batch in batches)


def neighbours(graph: Graph, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The other vertices next to `positions`, ascending, and how many of them each touches."""
    if not len(positions):
        return positions, positions
    near, ties = np.unique(
        graph._oracle.neighborhoods(np.sort(positions)).targets, return_counts=True
    )
    outside = ~np.isin(near, positions)
    return near[outside].astype(np.int64), ties[outside]


def edges_among(graph: Graph, positions: np.ndarray) -> np.ndarray:
    """Each edge once, as two rows of indices into `positions`, where -1 is no vertex."""
    order = np.argsort(positions)[np.count_nonzero(positions < 0) :]
    if not len(order):
        return np.empty((2, 0), int)
    ordered = positions[order]
    lists = graph._oracle.neighborhoods(ordered)
    inside = np.flatnonzero(np.isin(lists.targets, ordered))
    one = np.searchsorted(lists.offsets, inside, "right") - 1
    other = np.searchsorted(ordered, lists.targets[inside])
    return order[np.array([one, other])[:, one < other]]
