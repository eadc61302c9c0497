"""``X @ coef``, with columns matched by name, partition by partition."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import cuts, factorize, flat, id_type, to_numpy
from ..._graph.hashing import hash_ids
from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import run_tasks, worker_threads
from ..._runtime.errors import InputError, some, suggestion, warn
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slot_of_each, put_slots
from ..._tables.features.long import read_long
from ..._tables.rows.ids import same_type
from ..._tables.rows.pieces import Piece
from ..._tables.user_types import FeaturesLike, SideLike
from ..inputs.containers import Opened, open_features
from ..inputs.dask_input import is_dask, read_sides, read_together, whole_rows, width_of
from ..inputs.features import check_matrix
from ..inputs.ids import MOST_COMPARED, look_up, other_origin, other_spelling
from ..inputs.long_table import LongTable, repeated_cell
from ..inputs.rows import Rows, Side
from .coefficients import Coefficients

if TYPE_CHECKING:
    from .fitted import Fitted

T = TypeVar("T")

_MOST_GATHERED = 2**21  # rows of a long table that are scored by one reading of the coefficients
_BUCKET_ROWS = 2**21  # that one process compares
_COMPARED_BYTES = 64  # for each of those rows, with its ids, their codes and the sorted cells

UNSEEN_VERTICES = (
    "If they are vertices, a fit with all_vertices=True (--all-vertices) gives them coefficients."
)

Cells = tuple[pa.Array, pa.Array]  # samples and features


@dataclass(frozen=True)
class Linear:
    """Fitted coefficients. `named` is whether X named its features.

    `added` are the columns that the fit put after those of X, for the vertices that X lacked.
    """

    coefficients: Coefficients
    named: bool
    owner: str
    added: range | None = None

    @classmethod
    def of(cls, record: "Fitted") -> "Linear":
        return cls(record.coefficients, record.named, record.estimator, record.added)

    @cached_property
    def ids(self) -> pa.Array:
        """All the features' ids, for an X that has a column for each."""
        return self.coefficients.ids.whole()

    def narrowed(self, names: pa.Array | None) -> "Linear":
        """Without the added features that are not among `names`, since those count as zeros."""
        if not (added := self.added):
            return self
        ids, rows, coefficients = [], [], self.coefficients
        for (low, high), (part, coef) in zip(
            coefficients.ids.spans, coefficients.shards(), strict=True
        ):
            columns = np.arange(low, high)
            kept = (columns < added.start) | (columns >= added.stop)
            if names is not None:
                kept |= look_up(part, names) >= 0
            ids.append(part.filter(kept))
            rows.append(coef[kept])
        fewer = Coefficients.of(pa.concat_arrays(ids), np.concatenate(rows).T, np.empty(0, bool))
        return Linear(fewer, self.named, self.owner)

    def times(
        self, X: FeaturesLike, given: Mapping[str, SideLike]
    ) -> tuple[np.ndarray, Rows, dict[str, Side]]:
        """The products, their rows, and what is `given` beside X."""
        if isinstance(X, LongTable):
            products, samples = self.times_long(X)
            return products, Rows(pd.Index(to_numpy(samples), name="sample")), read_sides(given)
        opened = open_features(X)
        # Unnamed columns are either all the features, or those of the X that was fitted.
        shape = getattr(opened.values, "shape", ()) if opened.names is None else ()
        whole = shape[1:] == (len(self.coefficients.ids),)
        return (self if whole else self.narrowed(opened.names))._times_matrix(opened, given)

    def _times_matrix(
        self, opened: Opened, given: Mapping[str, SideLike]
    ) -> tuple[np.ndarray, Rows, dict[str, Side]]:
        columns = self._columns(opened)
        X = opened.values if columns is None else opened.columns(columns)
        if is_dask(X):
            X = whole_rows(X)
            self._check_width(width_of(X))
            sent = self.coefficients.for_tasks()
            parts, rows, sides = read_together("predict", _times, X, (sent,), given)
            return np.concatenate(parts), rows if opened.ids is None else Rows(opened.ids), sides
        X = check_matrix(X)
        self._check_width(X.shape[1])
        return np.asarray(X @ self.coefficients.matrix().T), Rows(opened.ids), read_sides(given)

    def _columns(self, opened: Opened) -> np.ndarray | None:
        """Where X has each feature, or None to take its columns as they come."""
        if (names := opened.names) is None:
            if self.named and self.ids.type != pa.int64():
                message = "X does not have valid feature names: taking its columns in order."
                warn(message)
            return None
        places = look_up(self.ids, names)
        if (places >= 0).all() and (self.named or not opened.bare):
            return places
        if opened.bare and not self.named:
            return None  # these names say nothing about the model's vertices
        if not self.named and (places < 0).all():
            if hint := other_spelling(self.ids, names[:MOST_COMPARED]):
                warn(f"No column of X names a feature: taking its columns in order.{hint}")
            return None
        self.require(names, "X")
        return places

    def require(self, names: pa.Array, label: str) -> None:
        """Refuse the data called `label` unless its `names` include all the features."""
        if not len(missing := self.ids.filter(look_up(self.ids, names) < 0)):
            return
        others = names.filter(~self.coefficients.knows(names))[:MOST_COMPARED]
        hint = other_spelling(missing, others) or suggestion(missing[0].as_py(), others.to_pylist())
        hint += other_origin([names], self.coefficients.knows, "model's features")
        raise InputError(
            f"{label} lacks {len(missing):,} of the model's {len(self.ids):,} features: "
            f"{some(missing[:6].to_pylist())}. Add them.{hint} Its features are "
            f"{some(names[:6].to_pylist())}."
        )

    def match(self, names: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Which of `names` are features, and a row of coefficients for each that is."""
        places = look_up(names, self.ids)
        return places >= 0, self.coefficients.matrix().T[places[places >= 0]]

    def _check_width(self, width: int) -> None:
        if width != (count := len(self.coefficients.ids)):
            raise InputError(
                f"X has {width} features, but {self.owner} is expecting {count} features as input."
            )

    def times_long(self, table: LongTable) -> tuple[np.ndarray, pa.Array]:
        """The products for a long table, and its samples in order."""
        pieces, sent = table._open().pieces, self.coefficients.for_tasks()
        total: Sums = pa.array([], pa.int64()), np.empty((0, len(sent.rows)))
        rows = unknown = 0
        # Any piece may name every sample, so the sums are added up as they come.
        for wave in in_waves(_times_piece, pieces, sent):
            total = _add_up([total, *(sums for sums, _, _ in wave)])
            rows += sum(count for _, count, _ in wave)
            unknown += sum(count for _, _, count in wave)
        if unknown == rows:
            raise InputError(
                "No row of the long table names a feature of the model, whose features are "
                f"{some(sent.ids.head(6).to_pylist())}. Check its feature column."
            )
        refuse_repeated_cells(pieces, rows)
        if unknown:
            warn(
                f"{unknown:,} of {rows:,} rows name features unknown to the model: ignored. "
                f"{UNSEEN_VERTICES}"
            )
        return total[1], total[0]


Sums = tuple[pa.Array, np.ndarray]  # sample ids, and a row of sums for each


def product(X: FeaturesLike, coef: np.ndarray) -> np.ndarray:
    """``X @ coef``, for the values that a fit would accept."""
    if not X.shape[0]:
        return np.empty((0, coef.shape[1]))
    return np.asarray(check_matrix(X) @ coef)


def in_waves(
    task: Callable[[Piece, Coefficients], T], pieces: Sequence[Piece], sent: Coefficients
) -> Iterator[list[T]]:
    """The task's results for a few pieces at a time, so that the driver never holds them all."""
    size = 4 * len(worker_threads())
    for start in range(0, len(pieces), size):
        yield run_tasks("predict", task, [(piece, sent) for piece in pieces[start : start + size]])


def _times(part: FeaturesLike, _: int, sent: Coefficients) -> np.ndarray:
    return product(part, sent.matrix().T)


def _times_piece(piece: Piece, sent: Coefficients) -> tuple[Sums, int, int]:
    total: Sums = pa.array([], pa.int64()), np.empty((0, len(sent.rows)))
    rows = unknown = 0
    for samples, features, values in _gathered(piece, min(len(sent.ids), _MOST_GATHERED)):
        distinct, codes = factorize(features)
        coef, known = _coefficients_of(distinct, sent)
        total = _add_up([total, (samples, coef[codes] * values[:, None])])
        rows, unknown = rows + len(codes), unknown + int((~known[codes]).sum())
    return total, rows, unknown


def _gathered(piece: Piece, least: int) -> Iterator[tuple[pa.Array, pa.Array, np.ndarray]]:
    """A piece's samples, features and values, in runs of `least` rows or more but for the last."""
    batches, held = read_long(piece), []
    for batch in chain(batches, [None]):
        held += [] if batch is None else [batch]
        if held and (batch is None or sum(len(part.value) for part in held) >= least):
            samples = pa.concat_arrays(same_type([part.sample for part in held]))
            features = pa.concat_arrays(same_type([part.feature for part in held]))
            yield samples, features, np.concatenate([part.value for part in held])
            held = []


def _coefficients_of(distinct: pa.Array, sent: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    """A row of coefficients for each of some sorted ids, and which of them the model knows."""
    rows, known = np.zeros((len(distinct), len(sent.rows))), np.zeros(len(distinct), bool)
    for ids, coef in sent.shards():
        low, high = 0, len(distinct)
        if id_type(ids) == id_type(distinct):  # a long table's shard spans few of them
            low, high = cuts(distinct, list(pc.min_max(ids).as_py().values())) + np.array([0, 1])
        here = look_up(ids, distinct[low:high])  # this way round, only the batch's ids are hashed
        at = here[here >= 0] + low
        rows[at], known[at] = coef[here >= 0], True
    return rows, known


def _add_up(parts: list[Sums]) -> Sums:
    samples, codes = factorize(pa.concat_arrays(same_type([ids for ids, _ in parts])))
    values = np.concatenate([sums for _, sums in parts])
    return samples, np.column_stack(
        [np.bincount(codes, column, len(samples)) for column in values.T]
    )


def refuse_repeated_cells(pieces: Sequence[Piece], n_rows: int) -> None:
    """Compare a small table's ids on the driver, and a large one's by a shuffle in scratch."""
    label = "look for repeats"
    if n_rows <= min(_BUCKET_ROWS, driver_memory() // _COMPARED_BYTES):
        parts = run_tasks(label, _cells, [(piece,) for piece in pieces])
        _compare([cells for part in parts for cells in part])
        return
    folder, n_buckets = scratch_folder(), -(-n_rows // _BUCKET_ROWS)
    jobs = [(folder, k, piece, n_buckets) for k, piece in enumerate(pieces)]
    spills = [name for names in run_tasks(label, _spill, jobs) for name in names]
    run_tasks(label, _compare_bucket, [(folder, spills, k) for k in range(n_buckets)])


def _cells(piece: Piece) -> list[Cells]:
    return [(batch.sample, batch.feature) for batch in read_long(piece)]


def _spill(folder: Folder, k: int, piece: Piece, n_buckets: int) -> list[str]:
    names: list[str] = []
    for batch in read_long(piece):
        # Hashed as text, since one batch may hold 7 where another holds "7".
        hashes = hash_ids(batch.feature.cast(pa.large_string()))
        buckets = (hashes % np.uint64(n_buckets)).astype(np.int32)
        order = np.argsort(buckets)
        columns = {"sample": batch.sample.take(order), "feature": batch.feature.take(order)}
        names.append(f"cells/{k}-{len(names)}")
        put_slots(folder, names[-1], columns, np.searchsorted(buckets[order], range(n_buckets + 1)))
    return names


def _compare_bucket(folder: Folder, spills: list[str], bucket: int) -> None:
    slots = get_slot_of_each(folder, spills, bucket)
    _compare([(flat(slot["sample"]), flat(slot["feature"])) for slot in slots])


def _compare(parts: list[Cells]) -> None:
    samples, rows = factorize(pa.concat_arrays(same_type([ids for ids, _ in parts])))
    features, columns = factorize(pa.concat_arrays(same_type([ids for _, ids in parts])))
    cells = np.sort(columns.astype(np.int64) * len(samples) + rows)
    if len(repeated := cells[1:][cells[1:] == cells[:-1]]):
        column, row = divmod(int(repeated[0]), len(samples))
        raise repeated_cell(samples[row], features[column])
