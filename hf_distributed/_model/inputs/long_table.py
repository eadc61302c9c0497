"""X in long form: a row for each sample, feature and value."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import Dictionary, build_dictionary, code_chunk, factorize, flat
from ..._runtime.cluster.scratch import Parcel, scratch_folder
from ..._runtime.errors import InputError, some
from ..._runtime.stage.output import Output, Site
from ..._runtime.store.manifest import Manifest, Part
from ..._runtime.store.spill import get_slot, put_slots
from ..._tables.features.long import LongInput, open_long, read_long
from ..._tables.options import GUESS
from ..._tables.rows.pieces import Piece
from ..._tables.user_types import TableLike
from .column_blocks import Entries, RepeatedEntry, StoredColumns, store_blocks
from .features import Features
from .ids import look_up
from .ordering import Ordering
from .sharded import Sharded, StoredShard

_RANGE_ENTRIES = 2_000_000


class LongTable:
    """A feature matrix in long form, which need not fit in memory.

    Pass it as X. Cells with no row are 0. The model's features are the distinct feature ids, and
    under `all_vertices` the graph's vertices too, in sorted order. Give `y` as a pandas Series
    indexed by sample id; with a plain array, the sample ids must be its row numbers. Predictions
    come back indexed by sample id.

    Parameters
    ----------
    data : path, glob or data frame
        Parquet or delimited text, or a pandas or Dask frame.
    sample, feature, value : str or int, optional
        The three columns. By default, those so named, or else the table's columns in order.
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it

    def __init__(
        self,
        data: TableLike,
        sample: str | int | None = None,
        feature: str | int | None = None,
        value: str | int | None = None,
    ) -> None:
        self._data, self._columns = data, {"sample": sample, "feature": feature, "value": value}

    def _open(self) -> LongInput:
        return open_long(self._data, **self._columns, options=GUESS)


class LongFeatures(Features):
    """A long table whose entries wait in a scratch folder, coded and ready to be laid out."""

    long = True

    def __init__(self, table: LongTable, samples: pa.Array) -> None:
        self.samples, self.n_samples = samples, len(samples)
        self.rows: Parcel | None = None  # each sample's row, or -1, if some are left out
        output = Output(scratch_folder(), Manifest("model", {}, {}, {}, []), False)
        parcel = Parcel({"id": samples})
        jobs = [(piece, parcel) for piece in table._open().pieces]
        scanned = output.prepare("read features", _scan, jobs)
        self.chunks = [chunk for part in scanned for chunk in part["chunks"]]
        self.n_entries = sum(chunk["ids"] for chunk in self.chunks)
        if not self.n_entries:
            raise InputError("The long table has no rows.")
        n_ranges = -(-self.n_entries // _RANGE_ENTRIES)
        self.dictionary = build_dictionary(output, self.chunks, n_ranges)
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
        try:
            return store_blocks(
                Site(scratch_folder(), "X"), _entries, jobs, self.n_samples, ordering.place, bounds
            )
        except RepeatedEntry as repeat:
            shards = zip(ordering.place, ordering.place.starts, strict=False)
            column = np.concatenate([np.flatnonzero(at == repeat.args[1]) + k for at, k in shards])
            sample, feature = self.samples[repeat.args[0]], self.name_shards.take(column)[0]
            raise repeated_cell(sample, feature) from None


def sorted_ids(dictionary: Dictionary) -> Sharded:
    folder, counts = dictionary.site.folder, np.diff(dictionary.starts).tolist()
    files = [(dictionary.file_of(k), count) for k, count in enumerate(counts) if count]
    return Sharded([StoredShard(folder, name, size, ids=True) for name, size in files], folder)


def repeated_cell(sample: pa.Scalar, feature: pa.Scalar) -> InputError:
    return InputError(
        f"The long table has more than one row for sample {sample.as_py()!r} and feature "
        f"{feature.as_py()!r}. Sum or drop the repeats."
    )


def _scan(site: Site, k: int, piece: Piece, samples: Parcel) -> Part:
    known, chunks = flat(samples.open()["id"]), []
    for b, batch in enumerate(read_long(piece)):
        if not len(batch.value):
            continue
        distinct, codes = factorize(batch.sample)
        rows = look_up(distinct, known)
        if (rows < 0).any():
            raise InputError(
                f"The samples {some(distinct.filter(rows < 0)[:6].to_pylist())} have features but "
                f"no response. The responses are for {some(known[:6].to_pylist())}. In Python, "
                "give y as a pandas Series indexed by sample id."
            )
        features, chunk = code_chunk(site, f"{k}-{b}", batch.feature)
        columns = {"row": rows[codes], "code": features, "value": batch.value}
        put_slots(site.folder, f"{site.spill}/coded/{chunk['name']}", columns)
        chunks.append(chunk)
    return {"chunks": chunks}


def _entries(dictionary: Dictionary, c: int, chunk: Part, renumbered: Parcel | None) -> Entries:
    site = dictionary.site
    table = get_slot(site.folder, f"{site.spill}/coded/{chunk['name']}")
    rows, codes, values = (column.to_numpy() for column in table.columns)
    if renumbered is not None:
        rows = renumbered.open()["row"].to_numpy()[rows]
        rows, codes, values = (column[rows >= 0] for column in (rows, codes, values))
    yield rows, dictionary.ranks(c, chunk)[codes], values
