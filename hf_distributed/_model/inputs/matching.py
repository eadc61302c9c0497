"""An estimator's `graph` argument, and which vertex each column of X is."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp

from ..._flow.flows import Flows, are_unwalked, feature_vertices, graph_behind, open_stored
from ..._graph.dictionary import convert
from ..._graph.graph import Graph, vertex_table
from ..._graph.ingest import graph_in_memory
from ..._graph.oracle import Oracle
from ..._graph.vertex_table import VertexTable
from ..._runtime.errors import InputError, some, warn
from ..._runtime.store.folder import Folder
from ..._runtime.store.urls import is_path
from ..._tables.graphs.edges import graph_library
from ..._tables.rows.frames import is_frame
from ..._tables.rows.ids import as_ids
from ..._tables.user_types import GraphLike
from .containers import as_pandas
from .dask_input import is_dask
from .features import Features
from .ids import MOST_COMPARED, other_origin, other_spelling
from .ordering import ColumnRoles
from .sharded import Sharded, VectorShard, over_shards, put_shard


@dataclass
class Match:
    """Which vertex each column of X is. `ranks` has its row in `table()`, or -1 if it has none."""

    source: Graph | Flows
    ranks: Sharded

    def table(self) -> VertexTable:
        return feature_vertices(self.source)


def match_columns(graph: GraphLike, features: Features, free: np.ndarray) -> Match:
    """Match the columns, apart from the unpenalised ones `free`, to vertices.

    A frame's default names, 0, 1, 2 ..., are taken as ids if all of them are vertices. If not, and
    there is a column for each vertex, the columns are matched in order.
    """
    names, n_features, bare = features.name_shards, features.n_features, features.bare
    source, nodes = _open(graph, names is None or bare)
    if names is None:
        return _unconfirmed(match_in_order(source, n_features, free, nodes), nodes)
    match, n_strangers = match_by_name(source, features, free)
    if n_strangers:
        if bare and n_features - len(free) == len(match.table()):
            return _unconfirmed(match_in_order(source, n_features, free, nodes), nodes)
        _check_strangers(match, names, free, n_strangers)
    return match


def match_by_name(source: Graph | Flows, features: Features, free: np.ndarray) -> tuple[Match, int]:
    """Match named columns, with no warning. Also count the penalised ones that are no vertex."""
    names = features.name_shards
    assert names is not None
    table, folder = feature_vertices(source), names.folder
    jobs = list(zip(names.shards, _cut(free, names), strict=True))
    by_shard = over_shards(
        "match columns", _find, jobs, table, folder, stored=folder is not None, reads=[table.folder]
    )
    match = Match(source, Sharded([ranks for ranks, _ in by_shard], folder))
    return match, sum(count for _, count in by_shard)


def _cut(columns: np.ndarray, names: Sharded) -> list[np.ndarray]:
    """Some ascending columns, as their places in each shard."""
    runs = np.split(columns, np.searchsorted(columns, names.starts[1:-1]))
    return [run - low for run, low in zip(runs, names.starts, strict=False)]


def _find(
    shard: VectorShard, free: np.ndarray, table: VertexTable, folder: Folder | None
) -> tuple[VectorShard, int]:
    """The ranks of one shard's names, and how many of its penalised columns have none."""
    names = shard.load()
    ranks, penalised = np.full(len(names), -1, np.int32), ColumnRoles(free).penalised(len(names))
    if penalised.any():
        ranks[penalised] = table.find(names.filter(penalised) if len(free) else names)
    return put_shard(folder, ranks), int(np.count_nonzero(ranks < 0)) - len(free)


def match_in_order(
    source: Graph | Flows, n_features: int, free: np.ndarray, nodes: pa.Array | None = None
) -> Match:
    """Match unnamed columns to the vertices in position order, or to `nodes`."""
    table, count = feature_vertices(source), n_features - len(free)
    if count != len(table):
        what = "sources" if isinstance(source, Flows) else "vertices"
        raise InputError(
            f"X has {count:,} unnamed features, but the graph has {len(table):,} {what}. Give one "
            "column for each, in the order of vertex_ids(), or a data frame with named columns."
        )
    ranks = np.full(n_features, -1, np.int32)
    ranks[ColumnRoles(free).penalised(n_features)] = (
        np.arange(count) if nodes is None else table.find(nodes)
    )
    return Match(source, Sharded.of(ranks))


def _unconfirmed(match: Match, nodes: pa.Array | None) -> Match:
    """Warn of a match in order, unless the vertices' ids are themselves 0, 1, 2 ... or 1, 2 ..."""
    table = match.table()
    ids = table.ids() if nodes is None else nodes
    numbers = convert(ids, "integer").fill_null(-1).to_numpy()
    if numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
        return match
    order = "of vertex_ids()" if nodes is None else "in which the graph lists its vertices"
    warn(
        f"The columns of X have no names, so they were given to the vertices in the order {order}: "
        f"{some(ids[:6].to_pylist())}. To be sure of the match, pass a data frame whose columns "
        "are named by vertex. In a Pipeline, set_output(transform='pandas') keeps the names."
    )
    return match


def open_source(graph: GraphLike) -> Graph | Flows:
    """The `graph` argument, for columns that have names."""
    return _open(graph, False)[0]


def _open(graph: GraphLike, unnamed: bool) -> tuple[Graph | Flows, pa.Array | None]:
    """Open the `graph` argument. Also return its vertices, if it lists them in some order."""
    if is_path(graph):
        graph = open_stored(graph, _refuse_model)
    if isinstance(graph, Flows):
        graph_behind(graph)  # refuses stale flows
    if isinstance(graph, Graph | Flows):
        return graph, None
    if (library := graph_library(graph)) == "networkx":
        if unnamed and not all(isinstance(node, str | int | np.integer) for node in graph):
            graph = sys.modules["networkx"].convert_node_labels_to_integers(graph)
        return graph_in_memory(graph), as_ids(list(graph))
    if library == "igraph":
        named = "name" in graph.vs.attributes()
        return graph_in_memory(graph), as_ids(graph.vs["name"]) if named else None
    if sp.issparse(graph) or isinstance(graph, np.ndarray):
        return graph_in_memory(graph), None
    if is_frame(graph) and not is_dask(graph):
        source = graph_in_memory(graph)
        return source, _column_vertices(source, as_pandas(graph).columns)
    first = "simulate(oracle, path, sources=...)" if isinstance(graph, Oracle) else "ingest()"
    raise InputError(
        "graph must be Flows, a Graph, the path of either, a SciPy matrix, a NetworkX or igraph "
        f"graph, a data frame in memory or None, not a {type(graph).__name__}. "
        f"Call {first} first."
    )


def _refuse_model(folder: Folder, _: object) -> NoReturn:
    raise InputError(f"{folder} holds a model. Give a stored graph or flows.")


def _column_vertices(source: Graph, columns: pd.Index) -> pa.Array | None:
    """The vertices in the order of an adjacency frame's columns. An edge list gives None."""
    names = pa.array(columns.map(str), pa.large_string())
    names = names.filter(vertex_table(source).find(names) >= 0)
    return names if len(names) == source.n_vertices else None


def _check_strangers(match: Match, names: Sharded, free: np.ndarray, count: int) -> None:
    """Warn of the columns that are no vertex. Refuse if all are, or if one only lacks walks."""
    source, table, total = match.source, match.table(), len(names) - len(free)

    def wanted() -> Iterator[tuple[pa.Array, np.ndarray]]:
        for ids, ranks, free_here in zip(names, match.ranks, _cut(free, names), strict=True):
            penalised = ColumnRoles(free_here).penalised(len(ids))
            yield ids.filter(penalised), ranks[penalised]

    strangers, n_unwalked = names.head(0), 0
    unwalked: list[object] = []
    for ids, ranks in wanted():
        ids = ids.filter(ranks < 0)
        if room := MOST_COMPARED - len(strangers):
            strangers = pa.concat_arrays([strangers, ids[:room]])
        if isinstance(source, Flows) and count < total:
            ids = ids.filter(are_unwalked(source, ids))
            unwalked, n_unwalked = unwalked + ids[:6].to_pylist(), n_unwalked + len(ids)
    hint = other_origin((ids for ids, _ in wanted()), lambda ids: table.find(ids) >= 0, "vertices")
    hint += other_spelling(strangers, table.take(np.arange(min(len(table), MOST_COMPARED))))
    if count == total:
        theirs = table.take(np.arange(min(len(table), 6))).to_pylist()
        if strangers.type != pa.int64() and all(isinstance(id, int) for id in theirs):
            hint += " If a table names the vertices, ingest the graph with it as names= (--names)."
        raise InputError(
            f"No column of X is a vertex of the graph. The columns are "
            f"{some(strangers[:6].to_pylist())}; the vertices are {some(theirs)}. Rename the "
            f"columns, or pass a plain array with its columns in the order of vertex_ids().{hint}"
        )
    if n_unwalked:
        raise InputError(
            f"The flows have no walks from {n_unwalked:,} columns of X, such as "
            f"{some(unwalked[:6])}. Simulate again with every feature among the sources."
        )
    warn(
        f"{count:,} of {total:,} columns of X are not in the graph, and are treated as isolated "
        f"vertices (the features {some(strangers[:6].to_pylist())}).{hint}",
    )
