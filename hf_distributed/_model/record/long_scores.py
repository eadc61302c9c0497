"""``X @ coef`` for a long table whose rows are in any order.

The rows are shuffled once, by sample, into buckets. A bucket then has all the rows of its samples,
so one task finds their repeats and finishes their sums. A small table is one bucket on the driver.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import factorize, flat
from ..._graph.hashing import GOLDEN, mix
from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.errors import InputError
from ..._runtime.jit import kernel
from ..._runtime.stage.overlap import run_overlapped
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slot_of_each, put_slots
from ..._tables.features.long import LongInput, empty_samples, read_long
from ..._tables.features.repeats import RepeatedEntry, combine_cells, repeated_cell
from ..._tables.rows.ids import same_type
from ..._tables.rows.pieces import PIECE_ROWS, Piece
from ..inputs.ids import look_up
from .coefficient_table import ModelPart, keys_of, over_parts, place_of
from .coefficients import Coefficients

_BUCKET_ROWS = 2**21
_ROW_BYTES = 64  # while a bucket is scored
_OVERFULL = 1.5  # times the rows that a bucket should have


class Entries(NamedTuple):
    """Rows of a long table, with the features as their keys."""

    sample: pa.Array
    key: np.ndarray
    value: np.ndarray


class Sums(NamedTuple):
    """Some samples, and a row of sums for each.

    The model knew the features of `n_known` of the `n_entries`. `n_having` is how many samples have
    an entry for each of the features that were watched.
    """

    samples: pa.Array
    scores: np.ndarray
    n_entries: int
    n_known: int
    n_having: np.ndarray

    def plus(self, other: "Sums") -> "Sums":
        """Add what another part of the model gives for the same entries."""
        return self._replace(
            scores=self.scores + other.scores, n_known=self.n_known + other.n_known
        )


@dataclass(frozen=True)
class _Spilled:
    """A bucket that waits in one slot of each spill."""

    folder: Folder
    spills: list[str]
    slot: int

    def load(self) -> Entries:
        slots = get_slot_of_each(self.folder, self.spills, self.slot)
        return _joined(
            [Entries(flat(s["sample"]), s["key"].to_numpy(), s["value"].to_numpy()) for s in slots]
        )


class _Repeat(Exception):
    """The sample and the key of a cell whose rows cannot be combined."""


class Buckets:
    """A long table in buckets, which any number of models may score."""

    def __init__(self, opened: LongInput) -> None:
        self.pieces, self.repeats = opened.pieces, opened.repeats
        self.nested, self.checked = "known_by" in opened.reading, False
        self.buckets: Sequence[Entries | _Spilled]
        # Dask's pieces do not tell their size.
        load = sum(part.load for piece in self.pieces for part in getattr(piece, "parts", ()))
        jobs, n_rows = [(piece,) for piece in self.pieces], math.ceil(load * PIECE_ROWS)
        if load <= 1 and not (n_rows := sum(run_tasks("count rows", _count, jobs))):
            raise InputError("The long table has no rows.")
        self.small = load <= 1 and n_rows <= min(_BUCKET_ROWS, driver_memory() // _ROW_BYTES)
        if self.small:
            by_piece = run_tasks("read features", _read, jobs)
            self.buckets = [_joined([run for runs in by_piece for run in runs])]
            return
        self.buckets, n_rows = self._shuffled(n_rows)
        if not n_rows:
            raise InputError("The long table has no rows.")
        if n_rows > _OVERFULL * _BUCKET_ROWS * len(self.buckets):  # as in a well compressed file
            self.buckets, _ = self._shuffled(n_rows)

    def _shuffled(self, n_rows: int) -> tuple[list[_Spilled], int]:
        """Buckets for about `n_rows` rows, and how many there really were."""
        folder, n_buckets = scratch_folder(), -(-n_rows // _BUCKET_ROWS)
        jobs = [(folder, k, piece, n_buckets) for k, piece in enumerate(self.pieces)]
        by_piece = run_overlapped("group by sample", _spill, jobs, folder)
        sizes = {name: size for spills in by_piece for name, size in spills.items()}
        spills = list(sizes)
        return [_Spilled(folder, spills, k) for k in range(n_buckets)], sum(sizes.values())

    def times(self, model: Coefficients, watched: pa.Array) -> Sums:
        """Score the sorted samples, and count those that have each of the `watched` features."""
        # Adding up repeats is what a product does anyway, and a refusal needs only one look.
        combines = self.repeats != "sum" and not (self.repeats is None and self.checked)
        jobs = [(bucket, combines, self.repeats, keys_of(watched)) for bucket in self.buckets]
        parts = over_parts(_score, jobs, model, self.small)
        try:
            sums = next(parts)
            for more in parts:
                sums = list(map(Sums.plus, sums, more))
        except _Repeat as repeat:
            sample, key = repeat.args
            found = run_tasks("read features", _ids_of, [(piece, key) for piece in self.pieces])
            feature = next(ids[0] for ids in found if len(ids))
            raise repeated_cell(sample, feature, self.repeats) from None
        self.checked = True
        if self.nested:
            sums.append(self._without_entries(sums))
        samples = pa.concat_arrays(same_type([each.samples for each in sums]))
        integers = samples.type == pa.int64()
        order = np.argsort(samples.to_numpy()) if integers else pc.sort_indices(samples).to_numpy()
        return Sums(
            samples.take(order),
            np.concatenate([each.scores for each in sums])[order],
            sum(each.n_entries for each in sums),
            sum(each.n_known for each in sums),
            np.sum([each.n_having for each in sums], axis=0),
        )

    def _without_entries(self, sums: list[Sums]) -> Sums:
        """The samples whose lists are all empty, and which are therefore in no bucket."""
        by_piece = run_tasks("read features", empty_samples, [(piece,) for piece in self.pieces])
        empty = pa.concat_arrays(same_type([ids for each in by_piece for ids in each])).unique()
        scored = pa.concat_arrays(same_type([each.samples for each in sums]))
        empty = empty.filter(look_up(empty, scored) < 0)
        zeros = np.zeros((len(empty), sums[0].scores.shape[1]))
        return Sums(empty, zeros, 0, 0, np.zeros_like(sums[0].n_having))


def _count(piece: Piece) -> int:
    return sum(len(batch.value) for batch in read_long(piece))


def _read(piece: Piece) -> list[Entries]:
    return list(_runs(piece))


def _runs(piece: Piece) -> Iterator[Entries]:
    """A piece's rows, in runs that are long enough to deserve a file."""
    waiting: list[Entries] = []
    for batch in read_long(piece):
        if len(batch.value):
            waiting.append(Entries(batch.sample, keys_of(batch.feature), batch.value))
        if sum(len(run.value) for run in waiting) >= 0.75 * _BUCKET_ROWS:
            yield _joined(waiting)
            waiting = []
    if waiting:
        yield _joined(waiting)


def _joined(runs: list[Entries]) -> Entries:
    if len(runs) == 1:
        return runs[0]
    return Entries(
        pa.concat_arrays(same_type([run.sample for run in runs])),
        np.concatenate([run.key for run in runs]),
        np.concatenate([run.value for run in runs]),
    )


def _ids_of(piece: Piece, key: int) -> pa.Array:
    """The id of the feature with this key, or nothing if the piece lacks it."""
    for batch in read_long(piece):
        if len(rows := np.flatnonzero(keys_of(batch.feature) == key)):
            return batch.feature.take(rows[:1])
    return pa.array([])


def _spill(folder: Folder, k: int, piece: Piece, n_buckets: int) -> dict[str, int]:
    """Write a piece's rows with a slot for each bucket. Returns the rows of each file."""
    sizes: dict[str, int] = {}
    for run in _runs(piece):
        places, bounds = _bucket_places(keys_of(run.sample), n_buckets)
        if run.sample.type == pa.int64():
            samples = _moved(run.sample.to_numpy(), places)
        else:
            samples = run.sample.take(_moved(np.arange(len(places)), places))
        keys, values = _moved(run.key, places), _moved(run.value, places)
        name = f"entries/{k}-{len(sizes)}"
        put_slots(folder, name, {"sample": samples, "key": keys, "value": values}, bounds)
        sizes[name] = len(places)
    return sizes


def _moved(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    moved = np.empty_like(values)
    moved[places] = values
    return moved


@kernel
def _bucket_places(keys: np.ndarray, n_buckets: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each row goes if they are sorted by bucket, and where each bucket starts."""
    places, bounds = np.empty(len(keys), np.int64), np.zeros(n_buckets + 1, np.int64)
    for k in range(len(keys)):
        places[k] = place_of(keys[k], n_buckets)
        bounds[places[k] + 1] += 1
    bounds = np.cumsum(bounds)
    ends = bounds.copy()
    for k in range(len(keys)):
        bucket = places[k]
        places[k] = ends[bucket]
        ends[bucket] += 1
    return places, bounds


def _score(
    part: ModelPart,
    bucket: Entries | _Spilled,
    combines: bool,
    repeats: str | None,
    watched: np.ndarray,
) -> Sums:
    ids, keys, values = bucket.load() if isinstance(bucket, _Spilled) else bucket
    samples, rows = factorize(ids)
    if combines and _may_repeat(rows, keys):
        distinct, columns = factorize(pa.array(keys.view(np.int64)))
        distinct = keys_of(distinct)
        try:
            rows, columns, values = combine_cells(rows, columns, values, repeats)
        except RepeatedEntry as repeat:
            row, column = repeat.args[:2]
            raise _Repeat(samples[row], int(distinct[column])) from None
        keys = distinct[columns]
    scores, n_known = part.times(rows, keys, values, len(samples))
    return Sums(samples, scores, len(keys), n_known, count_having(rows, keys, watched))


def _may_repeat(rows: np.ndarray, keys: np.ndarray) -> bool:
    """A quick test that misses no repeated cell, and very seldom sees one that is not there."""
    hashes = _cell_hashes(rows, keys)
    hashes.sort()
    return bool((hashes[1:] == hashes[:-1]).any())


@kernel
def _cell_hashes(rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(keys), np.uint64)
    for k in range(len(keys)):
        hashes[k] = mix(keys[k]) + np.uint64(rows[k]) * GOLDEN
    return hashes


def count_having(rows: np.ndarray, keys: np.ndarray, watched: np.ndarray) -> np.ndarray:
    """How many rows have an entry for each of the `watched` keys."""
    if not len(watched):
        return np.zeros(0, int)
    which = np.asarray(pc.index_in(keys, pa.array(watched)).fill_null(-1))
    cells = np.unique(rows[which >= 0].astype(np.int64) * len(watched) + which[which >= 0])
    return np.bincount(cells % len(watched), minlength=len(watched))
