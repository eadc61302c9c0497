"""Stored heat flows, and what the other packages may ask of them beyond their public members.

A `source` is whatever a model is fitted on: a graph, or the flows that were simulated on one.
"""

import posixpath
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from .._graph.dictionary import to_numpy
from .._graph.graph import Graph, Handle, content_hash, graph_folder, read_graph, vertex_table
from .._graph.vertex_table import VertexTable
from .._runtime.errors import InputError, some
from .._runtime.store.folder import Folder, folder_from_state, folder_state, open_folder
from .._runtime.store.manifest import NAME, Manifest, read_manifest
from .._runtime.store.urls import PathLike, is_local, relocate, resolve
from .shards import Shard, describes_flows

# What one shard holds of some wanted sources: their indices among those wanted, their endpoints,
# and the endpoints' shares, which are None if they are all equal.
ShardVisit = tuple[np.ndarray, np.ndarray, np.ndarray | None]
T = TypeVar("T")


class Flows(Handle):
    """Where the walks from each source ended, in shards.

    Get one from `simulate` or `load`. The object is a light handle: it reads a shard only when
    asked. Write ``P[j, i]`` for the share of the walks from source j that end at vertex i.

    Attributes
    ----------
    t : float
        How long the heat flowed.
    n_walks : int or None
        Walks from each source. None means the exact kernel.
    laplacian : {"random-walk", "combinatorial"}
        The kind of walk.
    n_vertices, n_sources : int
        The number of vertices, and of those from which walks started.
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it

    def __init__(self, folder: Folder, manifest: Manifest, graph: Graph | None = None) -> None:
        if not describes_flows(manifest):
            raise folder.damaged(NAME, "does not describe flows")
        self._open(folder, manifest, graph)

    def _open(self, folder: Folder, manifest: Manifest, graph: Graph | None) -> None:
        self._folder, self._manifest, self._known_graph = folder, manifest, graph
        self.t = float(manifest.parameters["t"])
        self.n_walks: int | None = manifest.parameters["n_walks"]
        self.laplacian = str(manifest.parameters["laplacian"])
        self.n_vertices = int(manifest.info["n_vertices"])
        files = [part["files"] for part in manifest.parts]
        self._shards = [Shard(folder, f, self.n_vertices) for f in files if "endpoints" in f]
        kind = manifest.info["id_type"]
        self._sources = VertexTable(folder, [s.files["sources"] for s in self._shards], kind)
        self._reached = VertexTable(folder, [f["vertices"] for f in files if "vertices" in f], kind)
        self.n_sources = len(self._sources)

    def vertex_ids(self) -> np.ndarray:
        """Read every vertex id, in position order.

        Returns
        -------
        ndarray of shape (n_vertices,)
            The graph's ids. With a user's oracle, the sources and the vertices where walks ended.
        """
        return to_numpy(self._vertices().ids())

    def source_positions(self) -> np.ndarray:
        """The positions of the sources, ascending: the order of the rows of `endpoints`.

        Returns
        -------
        ndarray of shape (n_sources,)
        """
        everyone = self.n_sources == self.n_vertices
        return np.arange(self.n_sources) if everyone else self._sources.positions()

    def endpoints(self, positions: ArrayLike | None = None) -> np.ndarray:
        """Read where the walks ended. Only the shards of `positions` are read.

        Parameters
        ----------
        positions : array-like of int, optional
            Positions of sources. All sources by default.

        Returns
        -------
        ndarray of shape (len(positions), n_walks)
            Positions of vertices.
        """
        if self.n_walks is None:
            raise InputError("The exact kernel has no walks. Use apply(), or give n_walks.")
        rows = self._rows(positions)
        ends = np.empty((len(rows), self.n_walks), np.int32)
        for where, endpoints, _ in self._visit(rows):
            ends[where] = endpoints
        return ends

    def apply(self, f: ArrayLike, positions: ArrayLike | None = None) -> np.ndarray:
        """Average a function over each source's endpoints: ``P @ f`` (Algorithm 2).

        Parameters
        ----------
        f : array-like of shape (n_vertices,)
            A value for each vertex, in position order.
        positions : array-like of int, optional
            Positions of sources. All sources by default.

        Returns
        -------
        ndarray of shape (len(positions),)
        """
        values = _vector("f", f, {self.n_vertices})
        rows = self._rows(positions)
        means = np.empty(len(rows))
        for where, endpoints, shares in self._visit(rows):
            means[where] = np.average(values[endpoints], axis=1, weights=shares)
        return means

    def penalty(self, beta: ArrayLike) -> float:
        """The heat-flow penalty, ``sum(sqrt(P.T @ beta**2))``.

        Parameters
        ----------
        beta : array-like of shape (n_vertices,) or (n_sources,)
            Coefficients in position order. They must be 0 at vertices that are not sources.

        Returns
        -------
        float
        """
        values = _vector("beta", beta, {self.n_vertices, self.n_sources})
        support = np.flatnonzero(values)
        rows = support if len(values) == self.n_sources else self._rows(support)
        unit = np.abs(values).max() or 1.0  # so that squares neither overflow nor vanish
        return float(unit * np.sqrt(self._push(rows, (values[support] / unit) ** 2)).sum())

    def _push(self, rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The heat at each vertex when these sources send out these amounts."""
        heat = np.zeros(self.n_vertices)
        for where, endpoints, shares in self._visit(rows):
            share = np.full(endpoints.shape, 1 / endpoints.shape[1]) if shares is None else shares
            np.add.at(heat, endpoints.ravel(), (amounts[where, None] * share).ravel())
        return heat

    def _rows(self, positions: ArrayLike | None) -> np.ndarray:
        """The rank among the sources of each position."""
        if positions is None:
            return np.arange(self.n_sources)
        wanted = np.atleast_1d(positions)
        if wanted.ndim != 1 or (wanted.size and wanted.dtype.kind not in "iu"):
            raise InputError("positions must be a list of integers: indices into vertex_ids().")
        rows = wanted = wanted.astype(np.int64)
        unknown = (wanted < 0) | (wanted >= self.n_vertices)
        if self.n_sources < self.n_vertices:
            sources = self.source_positions()
            rows = np.minimum(np.searchsorted(sources, wanted), len(sources) - 1)
            unknown = sources[rows] != wanted
        if unknown.any():
            raise InputError(
                f"No walks start at the positions {some(wanted[unknown])}. Give indices into "
                "vertex_ids() that are among source_positions()."
            )
        return rows

    def _visit(self, rows: np.ndarray) -> Iterator[ShardVisit]:
        """Read the sources whose ranks are `rows`, one shard at a time."""
        order = np.argsort(rows, kind="stable")
        bounds = np.searchsorted(rows[order], self._sources.starts)
        for k in np.flatnonzero(np.diff(bounds)):
            where = order[bounds[k] : bounds[k + 1]]
            local = rows[where] - self._sources.starts[k]
            endpoints, shares = self._shards[k].read()
            yield where, endpoints[local], None if shares is None else shares[local]

    def _vertices(self) -> VertexTable:
        if self.n_sources == self.n_vertices:
            return self._sources
        if len(self._reached):
            return self._reached
        return vertex_table(self._require_graph("the ids of vertices that are not sources"))

    def _in_graph(self, ids: pa.Array) -> np.ndarray:
        """Given ids from which no walks start, mark those that are vertices of the graph."""
        if self.n_sources == self.n_vertices or not len(ids):
            return np.zeros(len(ids), bool)
        if "oracle" in self._manifest.inputs:
            return np.ones(len(ids), bool)  # an oracle cannot list its vertices, so assume so
        return self._vertices().find(ids) >= 0

    def _graph(self) -> Graph | None:
        """The graph that was walked, if it can be found. Refuses if it has since changed."""
        graph, relative = self._known_graph, self._manifest.info.get("graph")
        if graph is not None and not graph_folder(graph).shared:
            return graph
        if graph is None and not isinstance(relative, str):
            return None
        folder = graph_folder(graph) if graph else _beside(self._folder, str(relative))
        try:
            graph = read_graph(folder)
        except (InputError, FileNotFoundError, PermissionError):
            return None
        if content_hash(graph) != self._manifest.inputs.get("graph"):
            raise InputError(
                f"The flows at {self._folder} are stale: the graph at {folder} has changed since "
                "they were simulated. Simulate again with overwrite=True (--overwrite)."
            )
        return graph

    def _require_graph(self, need: str) -> Graph:
        if (graph := self._graph()) is None:
            raise InputError(
                f"The graph behind {self._folder} is needed for {need}, and cannot be found. "
                "Keep a graph and its flows on one file system, and move them together."
            )
        return graph

    def _facts(self) -> dict[str, object]:
        return {
            "path": str(self._folder),
            "t": self.t,
            "n_walks": self.n_walks,
            "laplacian": self.laplacian,
            "random_state": self._manifest.parameters["random_state"],
            "n_vertices": self.n_vertices,
            "n_sources": self.n_sources,
            "n_shards": len(self._shards),
            "bytes": sum(entry["bytes"] for entry in self._manifest.entries()),
        }

    def __getstate__(self) -> dict[str, Any]:
        folder, manifest = folder_state(self._folder), vars(self._manifest)
        return {"folder": folder, "manifest": manifest, "graph": self._known_graph}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_folder" in state:  # the first two releases pickled the attributes
            self._open(state["_folder"], state["_manifest"], state["_known_graph"])
        else:
            folder, manifest = folder_from_state(state["folder"]), Manifest(**state["manifest"])
            self._open(folder, manifest, state["graph"])

    def __repr__(self) -> str:
        walks = "exact" if self.n_walks is None else f"{self.n_walks} walks"
        return f"Flows({self.n_sources:,} sources, {walks}, t={self.t:.4g}, at {self._folder})"


def relative_location(flows: Folder, graph: Folder) -> str | None:
    """The way from flows to their graph, if both are on one file system."""
    if not (flows.shared and graph.shared):
        return None
    (here, start), (there, end) = resolve(flows.url), resolve(graph.url)
    same = type(here) is type(there) and here.storage_options == there.storage_options
    return posixpath.relpath(f"/{end}", f"/{start}") if same else None


def _beside(folder: Folder, relative: str) -> Folder:
    # Joined onto our own path, so a manifest cannot name another protocol or host.
    fs, path = resolve(folder.url)
    relative = relative.replace("://", "_") if is_local(fs) else relative.replace("::", "_")
    other = posixpath.normpath(f"/{path.lstrip('/')}/{relative}")
    return open_folder(relocate(folder.url, other[0 if path[0] == "/" else 1 :]))


def _vector(name: str, values: ArrayLike, lengths: set[int]) -> np.ndarray:
    vector = np.asarray(values, float)
    if vector.ndim != 1 or len(vector) not in lengths:
        raise InputError(f"{name} must have shape ({max(lengths)},), not {vector.shape}.")
    return vector


def flows_facts(flows: Flows) -> dict[str, object]:
    return flows._facts()


def shards_of(flows: Flows) -> list[Shard]:
    return flows._shards


def visit_shards(flows: Flows, positions: np.ndarray) -> Iterator[ShardVisit]:
    """Read the walks that start at `positions`, one shard at a time."""
    return flows._visit(flows._rows(positions))


def are_unwalked(flows: Flows, ids: pa.Array) -> np.ndarray:
    """Given ids from which no walks start, mark those that are vertices of the graph."""
    return flows._in_graph(ids)


def graph_behind(source: Graph | Flows) -> Graph | None:
    """A graph itself, or the one that flows walked, if it can be found. Refuses stale flows."""
    return source._graph() if isinstance(source, Flows) else source


def feature_vertices(source: Graph | Flows) -> VertexTable:
    """The vertices that can be features: all those of a graph, or those where walks start."""
    return source._sources if isinstance(source, Flows) else vertex_table(source)


def graph_positions(source: Graph | Flows, ranks: np.ndarray) -> np.ndarray:
    """Turn ascending rows of `feature_vertices` into positions in the graph."""
    if isinstance(source, Flows) and source.n_sources < source.n_vertices:
        return source._sources.positions_at(ranks)
    return ranks


def input_hash(source: Graph | Flows) -> str:
    """The hash by which a stored model can tell that its graph or flows have changed."""
    return source._manifest.key if isinstance(source, Flows) else content_hash(source)


def open_stored(path: PathLike, open_model: Callable[[Folder, Manifest], T]) -> Graph | Flows | T:
    """Open the graph or the flows at a path. A model is left to `open_model`."""
    folder = open_folder(path)
    manifest = read_manifest(folder)
    if manifest.kind == "model":
        return open_model(folder, manifest)
    return (Graph if manifest.kind == "graph" else Flows)(folder, manifest)
