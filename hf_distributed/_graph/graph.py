"""A stored graph, and what the other packages may ask of it beyond its public members.

The functions that take positions or ids read only the parts of the graph that they need.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._runtime.limits import MAX_VERTICES
from .._runtime.store.folder import Folder, folder_from_state, folder_state
from .._runtime.store.manifest import (
    COUNT,
    NAME,
    Manifest,
    amount,
    fits,
    raw_columns,
    read_manifest,
)
from .._runtime.text import html_summary
from .dictionary import ID_TYPES, to_numpy
from .partitions import StoredOracle
from .vertex_table import VertexTable, describes_vertices

_BATCH = 2**20


class Handle:
    """A stored result never changes, so it is its own copy. That also keeps its scratch folder."""

    _facts: Callable[..., dict[str, object]]

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def _repr_html_(self) -> str:
        return html_summary(type(self).__name__, self._facts())


class Graph(Handle):
    """An undirected graph in partitioned Parquet.

    Get one from `ingest`, `estimate_graph` or `load`. The object is a light handle: it reads
    its files only when asked.

    Attributes
    ----------
    n_vertices : int
        The number of vertices, isolated ones included.
    n_edges : int
        The number of undirected edges.
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        if not _describes_graph(manifest):
            raise folder.damaged(NAME, "does not describe a graph")
        self._open(folder, manifest)

    def _open(self, folder: Folder, manifest: Manifest) -> None:
        self._folder, self._manifest = folder, manifest
        self.n_vertices = int(manifest.info["n_vertices"])
        self.n_edges = int(manifest.info["n_edges"])
        self._content = str(manifest.info["content"])
        self._mean_degree = 2 * float(manifest.info["total_weight"]) / self.n_vertices
        self._oracle = StoredOracle(folder, manifest.parts)
        entries = [part["files"]["vertices"] for part in manifest.parts]
        self._vertices = VertexTable(folder, entries, manifest.info["id_type"])

    def vertex_ids(self) -> np.ndarray:
        """Read every vertex id.

        Returns
        -------
        ndarray of shape (n_vertices,)
            Sorted: integers by value, strings by their UTF-8 bytes. An id's index here is
            the *position* of its vertex.
        """
        return to_numpy(self._vertices.ids())

    def to_scipy(self) -> sp.csr_array:
        """Read the whole adjacency matrix, for a graph that fits in memory.

        Returns
        -------
        scipy.sparse.csr_array of shape (n_vertices, n_vertices)
            Symmetric, in position order. Unweighted edges are 1.
        """
        offsets, targets, weights = self._oracle.read(0, len(self._oracle.files))
        values = weights if self._oracle.weighted else np.ones(len(targets))
        index = np.int32 if len(targets) < 2**31 else np.int64
        shape = (self.n_vertices, self.n_vertices)
        return sp.csr_array((values, targets, offsets.astype(index)), shape)

    def _facts(self) -> dict[str, object]:
        info = self._manifest.info
        return {
            "path": str(self._folder),
            "n_vertices": self.n_vertices,
            "n_edges": self.n_edges,
            "weighted": self._oracle.weighted,
            "id_type": info["id_type"],
            "mean_degree": 2 * self.n_edges / self.n_vertices,
            "max_degree": info["max_degree"],
            "n_partitions": len(self._manifest.parts),
            "bytes": sum(entry["bytes"] for entry in self._manifest.entries()),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": folder_state(self._folder), "manifest": vars(self._manifest)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_folder" in state:  # the first two releases pickled the attributes
            self._open(state["_folder"], state["_manifest"])
        else:
            self._open(folder_from_state(state["folder"]), Manifest(**state["manifest"]))

    def __repr__(self) -> str:
        return f"Graph({self.n_vertices:,} vertices, {self.n_edges:,} edges, at {self._folder})"


def read_graph(folder: Folder) -> Graph:
    return Graph(folder, read_manifest(folder, "graph"))


def _describes_graph(manifest: Manifest) -> bool:
    info, files = manifest.info, [part["files"] for part in manifest.parts]
    facts = {
        "n_vertices": range(1, MAX_VERTICES + 1),
        "n_edges": COUNT,
        "max_degree": COUNT,
        "total_weight": amount,
        "content": str,
        "id_type": tuple(ID_TYPES),
    }
    roles = {"index": raw_columns(entry="int64"), "vertices": dict}
    kinds = raw_columns(target="int32"), raw_columns(target="int32", weight="float64")
    return (
        fits(info, facts)
        and any(all(fits(f, roles | {"edges": edges}) for f in files) for edges in kinds)
        and describes_vertices([f["vertices"] for f in files], info["id_type"])
        and all(f["index"]["rows"] == f["vertices"]["rows"] + 1 for f in files)
        and sum(f["vertices"]["rows"] for f in files) == info["n_vertices"]
        and sum(f["edges"]["rows"] for f in files) == 2 * info["n_edges"]
    )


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
