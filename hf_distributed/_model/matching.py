"""An estimator's `graph` argument, and which vertex each column of X is."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from .._flow.flows import Flows
from .._graph.custom import Oracle
from .._graph.graph import Graph
from .._graph.ingest import graph_in_memory
from .._runtime.errors import InputError, some, warn
from .._runtime.folder import open_folder
from .._runtime.manifest import read_manifest
from .._tables.ids import as_ids
from .features import Features


@dataclass
class Match:
    """`ranks` has each column's row in the graph's vertices or the flows' sources, or -1."""

    source: Graph | Flows
    ranks: np.ndarray

    def table(self) -> Any:
        return self.source._sources if isinstance(self.source, Flows) else self.source._vertices


def match_columns(graph: Any, features: Features, free: np.ndarray, bare: bool) -> Match:
    """Match the columns, apart from the unpenalised ones `free`, to vertices.

    The names of a `bare` frame, 0, 1, 2 ..., give way to position order unless they all match.
    """
    names, n_features = features.names, features.n_features
    source, nodes = _open(graph, names is None or bare)
    if names is None:
        return match_in_order(source, n_features, free, nodes)
    match, penalised = _unmatched(source, n_features, free)
    table, wanted = match.table(), names.filter(penalised) if len(free) else names
    found = table.find(wanted)
    if bare and (found < 0).any() and len(wanted) == len(table):
        return match_in_order(source, n_features, free, nodes)
    _check_strangers(source, wanted, found, table)
    match.ranks[penalised] = found
    return match


def match_in_order(
    source: Graph | Flows, n_features: int, free: np.ndarray, nodes: pa.Array | None = None
) -> Match:
    """Match unnamed columns to the vertices in position order, or to `nodes`."""
    match, penalised = _unmatched(source, n_features, free)
    table, count = match.table(), n_features - len(free)
    if count != len(table):
        what = "sources" if isinstance(source, Flows) else "vertices"
        raise InputError(
            f"X has {count:,} unnamed features, but the graph has {len(table):,} {what}. Give one "
            "column for each, in the order of vertex_ids(), or a data frame with named columns."
        )
    match.ranks[penalised] = np.arange(count) if nodes is None else table.find(nodes)
    return match


def _unmatched(
    source: Graph | Flows, n_features: int, free: np.ndarray
) -> tuple[Match, np.ndarray]:
    penalised = np.ones(n_features, bool)
    penalised[free] = False
    return Match(source, np.full(n_features, -1, np.int32)), penalised


def _open(graph: Any, unnamed: bool) -> tuple[Graph | Flows, pa.Array | None]:
    """The graph or flows, and for NetworkX its nodes in their own order."""
    if isinstance(graph, str) or hasattr(graph, "__fspath__"):
        folder = open_folder(graph)
        manifest = read_manifest(folder)
        if manifest.kind == "model":
            raise InputError(f"{folder} holds a model. Give a stored graph or flows.")
        graph = (Graph if manifest.kind == "graph" else Flows)(folder, manifest)
    if isinstance(graph, Flows):
        graph._graph()  # refuses stale flows
    if isinstance(graph, Graph | Flows):
        return graph, None
    if "networkx" in sys.modules and isinstance(graph, sys.modules["networkx"].Graph):
        if unnamed and not all(isinstance(node, str | int | np.integer) for node in graph):
            graph = sys.modules["networkx"].convert_node_labels_to_integers(graph)
        return graph_in_memory(graph), as_ids(list(graph))
    if sp.issparse(graph) or isinstance(graph, np.ndarray):
        return graph_in_memory(graph), None
    first = "simulate(oracle, path, sources=...)" if isinstance(graph, Oracle) else "ingest()"
    raise InputError(
        "graph must be Flows, a Graph, the path of either, a SciPy matrix, a NetworkX graph or "
        f"None, not a {type(graph).__name__}. Call {first} first."
    )


def _check_strangers(source: Graph | Flows, names: pa.Array, found: np.ndarray, table: Any) -> None:
    strangers = names.filter(found < 0)
    if len(strangers) == len(names):
        theirs = table.take(np.arange(min(len(table), 6))).to_pylist()
        raise InputError(
            f"No column of X is a vertex of the graph. The columns are "
            f"{some(names[:6].to_pylist())}; the vertices are {some(theirs)}. Rename the columns, "
            "or pass a plain array with its columns in the order of vertex_ids()."
        )
    if isinstance(source, Flows) and (unwalked := source._in_graph(strangers)).any():
        raise InputError(
            f"The flows have no walks from {unwalked.sum():,} columns of X, such as "
            f"{some(strangers.filter(unwalked)[:6].to_pylist())}. Simulate again with every "
            "feature among the sources."
        )
    if len(strangers):
        warn(
            f"{len(strangers):,} of {len(names):,} columns of X are not in the graph, and are "
            f"treated as isolated vertices: {some(strangers[:6].to_pylist())}.",
        )
