"""X in long form: a row for each sample, feature and value."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import Dictionary, build_dictionary, code_chunk, factorize, flat
from ..._runtime.cluster.scratch import Parcel, scratch_folder
from ..._runtime.errors import InputError
from ..._runtime.stage.output import Output, Site
from ..._runtime.stage.overlap import run_overlapped
from ..._runtime.store.manifest import Manifest, Part
from ..._runtime.store.spill import get_slot, put_slots
from ..._tables.features.long import LongInput, Reading, open_long, read_long
from ..._tables.features.nested import NestedInput
from ..._tables.features.nested_rows import read_nested
from ..._tables.features.repeats import RepeatedEntry, check_repeats, combine_cells, repeated_cell
from ..._tables.rows.ids import as_ids, same_type, spelt_ids
from ..._tables.rows.pieces import Piece
from ..._tables.user_types import TableLike
from .column_blocks import Entries, StoredColumns, store_blocks
from .features import Features
from .ids import look_up
from .ordering import Ordering
from .sharded import Sharded, StoredShard

_RANGE_ENTRIES = 2_000_000
_KEPT_STRAYS = 100_000


class LongTable:
    """A feature matrix in long form, such as an event log, which need not fit in memory.

    Pass it as X. Cells with no row are 0. The model's features are the distinct feature ids, and
    under `all_vertices` the graph's vertices too, in sorted order. Give `y` as a pandas Series
    indexed by sample id; with a plain array, the sample ids must be its row numbers. Predictions
    come back indexed by sample id. A fit sorts the rows once into blocks of columns, which it can
    then read one at a time.

    A sample whose y is NaN is left out with a warning. So is one that y does not list, unless y's
    index only counts its rows.

    Parameters
    ----------
    data : path, glob or data frame
        Parquet, ORC, JSON Lines or delimited text, or a pandas or Dask frame. A row may have many
        features, in a list, a map or a vector of Spark's. With no column of samples, the rows'
        numbers are then their ids.
    sample, feature, value : str or int, optional
        The three columns. By default, those so named, or else the table's columns in order. A
        column of times is passed over. With no column of values, or with ``value="none"``, each
        row counts 1. A list is taken for ids if it is named as `feature`, and for the values of
        features 0, 1, 2 ... if it is named as `value`.
    repeats : {"sum", "max", "once"}, optional
        How to combine the rows of one sample and feature, which by default are refused. "once"
        keeps one of them, and needs their values to be equal. A prediction takes the columns and
        the rule of the fit, unless others are given.
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it
    _repeats: str | None = None  # for older pickles

    def __init__(
        self,
        data: TableLike,
        sample: str | int | None = None,
        feature: str | int | None = None,
        value: str | int | None = None,
        repeats: str | None = None,
    ) -> None:
        self._data, self._columns = data, {"sample": sample, "feature": feature, "value": value}
        self._repeats = check_repeats(repeats)

    def _open(self, like: Reading | None = None, key: str | None = None) -> LongInput:
        sample, feature, value = self._columns.values()
        return open_long(
            self._data,
            sample=sample,
            feature=feature,
            value=value,
            repeats=self._repeats,
            like=like,
            key=key,
        )


@dataclass(frozen=True)
class Coded:
    """A long table's entries in scratch, with each sample's row in place of its id.

    `used` marks the known samples that have entries. The others that the table names are *strays*,
    of which only the first are here.
    """

    output: Output
    chunks: list[Part]
    reading: Reading
    used: np.ndarray
    strays: pa.Array
    n_strays: int


def code_entries(opened: LongInput, known: pa.Array, wanted: np.ndarray | None = None) -> Coded:
    """Read a long table once, and keep the entries of the `known` samples that are `wanted`."""
    output, aside = _scratch_output(), _scratch_output()
    parcel = Parcel(
        {"id": known, "wanted": np.ones(len(known), bool) if wanted is None else wanted}
    )
    jobs = [
        (output.site, aside.site, k, piece, parcel, opened.repeats)
        for k, piece in enumerate(opened.pieces)
    ]
    chunks, stray_chunks, bits = [], [], np.packbits(np.zeros(len(known), bool))
    for kept, left_out, seen in run_overlapped("read features", _scan, jobs, output.folder):
        chunks += kept
        stray_chunks += left_out
        bits |= seen
    if not (bits.any() or stray_chunks):
        raise InputError("The long table has no rows.")
    strays, n_strays = known[:0], 0
    if stray_chunks:  # most of a log's samples may have no response, so no process counts them all
        ids = sorted_ids(_merge(aside, stray_chunks))
        strays, n_strays = ids.head(_KEPT_STRAYS), len(ids)
    used = np.unpackbits(bits, count=len(known)).astype(bool)
    return Coded(output, chunks, opened.reading, used, strays, n_strays)


class ScannedRows(NamedTuple):
    """The ids and sides of a nested table's rows, and how many lack a response or any item."""

    sides: list[pa.Table]  # whose last column is "id", if there is one
    n_rows: int
    n_blank: int
    n_empty: int


def code_rows(opened: NestedInput, known: pa.Array | None = None) -> tuple[Coded, ScannedRows]:
    """Read a nested table once. Each row is a sample, unless its id is not among the `known`."""
    output, parcel = _scratch_output(), None if known is None else Parcel({"id": known})
    jobs = [(output.site, k, piece, parcel) for k, piece in enumerate(opened.pieces)]
    chunks, sides, n_rows, n_blank, n_empty = [], [], 0, 0, 0
    for coded, scan in run_overlapped("read features", _scan_rows, jobs, output.folder):
        chunks += [chunk | {"first_row": n_rows} for chunk in coded]
        sides += scan.sides
        n_rows, n_blank = n_rows + scan.n_rows, n_blank + scan.n_blank
        n_empty += scan.n_empty
    used, strays = np.ones(n_rows, bool), pa.array([], pa.int64())
    rows = ScannedRows(sides, n_rows, n_blank, n_empty)
    return Coded(output, chunks, opened.reading, used, strays, 0), rows


def _scan_rows(
    site: Site, k: int, piece: Piece, known: Parcel | None
) -> tuple[list[Part], ScannedRows]:
    wanted = None if known is None else flat(known.open()["id"])
    chunks, sides, n_rows, n_blank, n_empty = [], [], 0, 0, 0
    for b, batch in enumerate(read_nested(piece)):
        n_blank, n_empty, X = n_blank + batch.n_blank, n_empty + batch.n_empty, batch.X
        if not X.shape[0]:
            continue
        named = {str(i): column for i, column in enumerate(batch.sides)}
        if batch.ids is not None:
            named["id"] = spelt_ids(batch.ids)
        if wanted is not None:
            named["id"] = as_ids(batch.ids).cast(pa.large_string())
            X = X[np.flatnonzero(look_up(as_ids(batch.ids), wanted) >= 0)]
        sides.append(pa.table(named))
        if (X := X.tocoo()).nnz:
            features = batch.features.take(X.col)
            chunks.append(_put_chunk(site, f"{k}-{b}", X.row + n_rows, features, X.data))
        n_rows += X.shape[0]
    return chunks, ScannedRows(sides, n_rows, n_blank, n_empty)


def _put_chunk(
    site: Site, name: str, rows: np.ndarray, features: pa.Array, values: np.ndarray
) -> Part:
    codes, chunk = code_chunk(site, name, features)
    entries = {"row": rows, "code": codes, "value": values}
    put_slots(site.folder, f"{site.spill}/coded/{name}", entries)
    return chunk


def _scratch_output() -> Output:
    return Output(scratch_folder(), Manifest("model", {}, {}, {}, []), False, new=True)


def _merge(output: Output, chunks: list[Part]) -> Dictionary:
    return build_dictionary(output, chunks, -(-sum(c["ids"] for c in chunks) // _RANGE_ENTRIES))


class LongFeatures(Features):
    """A long table whose entries wait in a scratch folder, coded and ready to be laid out."""

    long = True

    def __init__(self, table: LongTable | Coded, samples: pa.Array) -> None:
        self.samples, self.n_samples = samples, len(samples)
        self.rows: Parcel | None = None  # each sample's row, or -1, if some are left out
        coded = table if isinstance(table, Coded) else code_entries(table._open(), samples)
        if not coded.chunks:
            raise InputError("No sample has both a response and a feature.")
        self.chunks, self.reading, self.used = coded.chunks, coded.reading, coded.used
        self.repeats = coded.reading["repeats"]
        self.n_entries = sum(chunk["ids"] for chunk in self.chunks)
        self.dictionary = _merge(coded.output, self.chunks)
        self.n_features = int(self.dictionary.starts[-1])

    @property
    def name_shards(self) -> Sharded:
        return sorted_ids(self.dictionary)

    @property
    def names(self) -> pa.Array:  # type: ignore[override]
        return self.name_shards.whole()

    def on_rows(self, kept: np.ndarray) -> "LongFeatures":
        fewer = copy(self)
        fewer.samples, fewer.n_samples = self.samples.filter(kept), int(kept.sum())
        fewer.rows = Parcel({"row": np.where(kept, np.cumsum(kept) - 1, -1)})
        return fewer

    def column_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        starts = self.dictionary.starts  # the ranges have about equally many entries
        return starts[:-1], self.n_entries / (len(starts) - 1) / np.maximum(np.diff(starts), 1)

    def blocks(self, ordering: Ordering, bounds: Sequence[int]) -> list[StoredColumns]:
        jobs = [(self.dictionary, c, chunk, self.rows) for c, chunk in enumerate(self.chunks)]
        site, place = Site(scratch_folder(), "X"), ordering.place
        try:
            return store_blocks(site, _entries, jobs, self.n_samples, place, bounds, self.repeats)
        except RepeatedEntry as repeat:
            shards = zip(ordering.place, ordering.place.starts, strict=False)
            column = np.concatenate([np.flatnonzero(at == repeat.args[1]) + k for at, k in shards])
            sample, feature = self.samples[repeat.args[0]], self.name_shards.take(column)[0]
            raise repeated_cell(sample, feature, self.repeats) from None


def sorted_ids(dictionary: Dictionary) -> Sharded:
    folder, counts = dictionary.site.folder, np.diff(dictionary.starts).tolist()
    files = [(dictionary.file_of(k), count) for k, count in enumerate(counts) if count]
    return Sharded([StoredShard(folder, name, size, ids=True) for name, size in files], folder)


def _scan(
    site: Site, aside: Site, k: int, piece: Piece, samples: Parcel, repeats: str | None
) -> tuple[list[Part], list[Part], np.ndarray]:
    """A piece's chunks of entries, any chunk of strays, and a bit for each sample in it."""
    known, wanted = (flat(column) for column in samples.open().columns)
    wanted = np.r_[np.asarray(wanted), False]  # the last is for a stray, whose row is -1
    used, chunks, strays = np.zeros(len(wanted), bool), [], []
    for b, (ids, features, values) in enumerate(read_long(piece)):
        distinct, codes = factorize(ids)
        places = look_up(distinct, known)
        used[places] = True
        if (places < 0).any():
            strays.append(distinct.filter(places < 0))
        rows = places[codes]
        if not wanted[places].all():
            kept = wanted[rows]
            rows, features, values = rows[kept], features.filter(kept), values[kept]
        if not len(rows):
            continue
        if repeats is not None:  # so that a pair with a million events does not swamp one block
            names, columns = factorize(features)
            try:
                rows, columns, values = combine_cells(rows, columns, values, repeats)
            except RepeatedEntry as repeat:
                raise repeated_cell(known[repeat.args[0]], names[repeat.args[1]], repeats) from None
            features = names.take(columns)
        chunks.append(_put_chunk(site, f"{k}-{b}", rows, features, values))
    left_out = [code_chunk(aside, str(k), pa.concat_arrays(same_type(strays)))[1]] if strays else []
    return chunks, left_out, np.packbits(used[:-1])


def _entries(dictionary: Dictionary, c: int, chunk: Part, renumbered: Parcel | None) -> Entries:
    site = dictionary.site
    table = get_slot(site.folder, f"{site.spill}/coded/{chunk['name']}")
    rows, codes, values = (column.to_numpy() for column in table.columns)
    if first := chunk.get("first_row"):
        rows = rows + first
    if renumbered is not None:
        rows = renumbered.open()["row"].to_numpy()[rows]
        rows, codes, values = (column[rows >= 0] for column in (rows, codes, values))
    yield rows, dictionary.ranks(c, chunk)[codes], values
