"""What the other packages may ask of stored flows, beyond their public members.

A `source` is whatever a model is fitted on: a graph, or the flows that were simulated on one.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import pyarrow as pa

from .._graph.graph import Graph
from .._graph.lookups import content_hash, vertex_table
from .._graph.vertex_table import VertexTable
from .._runtime.store.folder import Folder, open_folder
from .._runtime.store.manifest import Manifest, read_manifest
from .._runtime.store.urls import PathLike
from .flows import Flows, ShardVisit
from .shards import Shard

T = TypeVar("T")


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
