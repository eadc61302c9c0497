"""Making every vertex a feature, by giving X a column of zeros for each vertex that it lacks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp

from ..._graph.dictionary import build_dictionary, code_chunk, convert, id_type
from ..._graph.vertex_table import VertexTable
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.stage.output import Output, Site
from ..._runtime.store.folder import Folder
from ..._runtime.store.manifest import Manifest, Part
from ..._solve.blocks.columns import Columns
from ..._solve.blocks.executor import Source
from .features import Features, Matrix, RowChunks, is_small, read_part
from .long_table import sorted_ids
from .matching import Match
from .ordering import Column, ColumnRoles, Factors, Ordering, column_roles
from .sharded import Sharded, VectorShard, over_shards, put_shard

_RANGE_IDS = 2**20  # that one task merges
_PIECE_ENTRIES = 2**21


class Padded(Features):
    """`inner` among columns of zeros. `columns` says where each of its columns is."""

    def __init__(self, inner: Features, names: Sharded, columns: Sharded) -> None:
        self.inner, self.ids, self.columns = inner, names, columns
        self.n_samples, self.n_entries = inner.n_samples, inner.n_entries
        self.n_features, self.long = len(names), inner.long

    @property
    def name_shards(self) -> Sharded:
        return self.ids

    @property
    def names(self) -> pa.Array:  # type: ignore[override]
        return self.ids.whole()

    def on_rows(self, kept: np.ndarray) -> "Padded":
        return Padded(self.inner.on_rows(kept), self.ids, self.columns)

    def column_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        (starts, sizes), count = self.inner.column_sizes(), self.inner.n_features
        entries = sizes * np.diff(starts, append=count)
        ends = np.sort(self.columns.take(np.r_[starts[1:], count].clip(1) - 1)) + 1
        return np.r_[0, ends], np.r_[entries / np.diff(ends, prepend=0).clip(1), 0]

    def blocks(self, ordering: Ordering, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        # A shuffle of the entries needs only their places, and leaves the other places empty.
        inner = _in_pieces(self.inner) if isinstance(self.inner, Matrix) else self.inner
        folder = scratch_folder()
        places = [put_shard(folder, ordering.place.take(columns)) for columns in self.columns]
        return inner.blocks(replace(ordering, place=Sharded(places, folder)), bounds)

    def in_memory(self) -> Matrix:
        X = (self.inner if isinstance(self.inner, Matrix) else self.inner.in_memory()).matrix
        columns, shape = self.columns.whole(), (self.n_samples, self.n_features)
        if sp.issparse(X) or 2 * len(columns) < self.n_features:
            cells = sp.coo_array(X)
            spread = sp.csc_array((cells.data, (cells.row, columns[cells.col])), shape)
        else:
            spread = np.zeros(shape, order="F")
            spread[:, columns] = X
        return Matrix(spread, self.names)


def _in_pieces(X: Matrix) -> RowChunks:
    rows = sp.csr_array(X.matrix) if sp.issparse(X.matrix) else X.matrix
    step = max(_PIECE_ENTRIES * X.n_samples // max(X.n_entries, 1), 1)
    pieces = [rows[low : low + step] for low in range(0, X.n_samples, step)]
    sizes = [(piece.shape[0], piece.size) for piece in pieces]
    return RowChunks(read_part, pieces, sizes, X.n_features, X.names)


def with_vertices(features: Features, match: Match) -> tuple[Features, Sharded | None]:
    """Named features and the vertices that they lack; and each one's rank, if that is known.

    A long table's features stay sorted. Any other X keeps its columns first, in their order.
    """
    table, names = match.table(), features.name_shards
    assert names is not None
    n_matched = sum(np.count_nonzero(ranks >= 0) for ranks in match.ranks)
    if n_matched == len(table):
        return features, match.ranks
    if features.long and n_matched == len(names) and id_type(names.head(1)) == table.kind:
        # The features are then the vertices themselves, which spares merging and matching again.
        folder, jobs = scratch_folder(), _runs_of_files(table)
        copied = over_shards("add vertices", _copy, jobs, folder, stored=True, reads=[table.folder])
        ids, ranks = (Sharded(shards, folder) for shards in zip(*copied, strict=True))
        return Padded(features, ids, match.ranks), ranks
    return features.extended(partial(_merged if features.long else _appended, table=table)), None


def _files(table: VertexTable) -> list[VertexTable]:
    return [VertexTable(table.folder, [entry], table.kind) for entry in table.entries]


def _runs_of_files(table: VertexTable) -> list[tuple[VertexTable, int]]:
    """Parts of about a range's ids, each with its first rank. Fewer spare the driver requests."""
    firsts = np.unique(table.starts[:-1] // _RANGE_IDS, return_index=True)[1].tolist()
    return [
        (VertexTable(table.folder, table.entries[low:high], table.kind), int(table.starts[low]))
        for low, high in pairwise([*firsts, len(table.entries)])
    ]


def _copy(part: VertexTable, first: int, folder: Folder) -> tuple[VectorShard, VectorShard]:
    ranks = np.arange(first, first + len(part), dtype=np.int32)
    return put_shard(folder, part.ids()), put_shard(folder, ranks)


def _merged(features: Features, table: VertexTable) -> Padded:
    names = features.name_shards
    assert names is not None
    output = Output(scratch_folder(), Manifest("model", {}, {}, {}, []), False, new=True)
    jobs = list(enumerate([*names.shards, *_files(table)]))
    chunks = over_shards(
        "add vertices", _code, jobs, output.site, stored=True, reads=[table.folder]
    )
    dictionary = build_dictionary(output, chunks, -(-(len(names) + len(table)) // _RANGE_IDS))
    # A shard's ids are sorted and distinct, so they are in the order of their codes.
    columns = [
        put_shard(output.folder, dictionary.ranks(c, chunks[c])) for c in range(len(names.shards))
    ]
    return Padded(features, sorted_ids(dictionary), Sharded(columns, output.folder))


def _code(k: int, source: VectorShard | VertexTable, site: Site) -> Part:
    ids = source.ids() if isinstance(source, VertexTable) else source.load()
    return code_chunk(site, str(k), ids)[1]


def _appended(features: Features, table: VertexTable) -> Padded:
    names = features.names
    assert names is not None
    kind = table.kind if id_type(names) == table.kind else "string"
    folder = None if is_small(features, len(table)) else scratch_folder()
    ranks = np.sort(table.find(names))
    runs = np.split(ranks, np.searchsorted(ranks, table.starts))[1:-1]
    files = zip(_files(table), runs, table.starts, strict=False)
    jobs = [(file, run - start) for file, run, start in files if len(run) < len(file)]
    stored = folder is not None
    added = over_shards(
        "add vertices", _lacked, jobs, kind, folder, stored=stored, reads=[table.folder]
    )
    ids = Sharded([put_shard(folder, convert(names, kind)), *added], folder)
    return Padded(features, ids, Sharded.of(np.arange(len(names))))


def _lacked(file: VertexTable, had: np.ndarray, kind: str, folder: Folder | None) -> VectorShard:
    lacked = np.ones(len(file), bool)
    lacked[had] = False
    return put_shard(folder, convert(file.ids().filter(lacked), kind))


def roles_after(
    before: Features, after: Features, covariates: np.ndarray, factors: Factors | None
) -> ColumnRoles:
    """The roles of the columns `after` vertices were added. An index still counts X's own columns.

    Only a vector with a factor for each of the new columns is taken in their order.
    """
    given, names = before.name_shards, after.name_shards
    assert given is not None and names is not None
    kind, numbered = id_type(names.head(1)), id_type(given.head(1)) == "integer"

    def names_at(columns: np.ndarray) -> list[Column]:
        return list(convert(given.take(columns), kind).to_pylist())

    def renamed(column: Any) -> Any:
        if kind == "integer" or not pd.api.types.is_integer(column):
            return column
        if numbered or not 0 <= column < len(given):
            return str(column)
        return names_at(np.array([column]))[0]

    if isinstance(factors, pd.Series) and isinstance(factors.index, pd.RangeIndex):
        by_name = len(factors) == len(given) or (numbered and len(factors) == len(names))
    else:
        by_name = isinstance(factors, Mapping | pd.Series)
    repeats = isinstance(factors, pd.Series) and factors.index.has_duplicates  # refused below
    if by_name and not repeats:
        factors = {renamed(column): value for column, value in dict(factors).items()}  # type: ignore[arg-type]
    elif not repeats and np.shape(factors) == (len(given),):  # type: ignore[arg-type]
        values = column_roles(None, factors, given, len(given)).factor
        factors = dict(zip(names_at(np.arange(len(given))), np.asarray(values), strict=True))
    return column_roles(names_at(covariates), factors, names, len(names))
