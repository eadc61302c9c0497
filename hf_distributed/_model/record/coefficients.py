"""A fitted model's features and coefficients, which are read and stored shard by shard."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..._graph.dictionary import ID_TYPES, convert, flat, id_type
from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import current_client
from ..._runtime.store.folder import WHOLE_BYTES, Entry, Folder, PrivateFolder
from ..inputs.ids import look_up
from ..inputs.sharded import Sharded, VectorShard, put_shard

_HELD_SHARE = 16  # a model is held in memory if it takes under this part of the driver's budget
_SENT_BYTES = 2**20  # a larger model reaches the workers through scratch, to spare the scheduler
_GROUP_ROWS = 2**18


class Selection(NamedTuple):
    """The selected features' ids, and their coefficients with a column for each."""

    ids: pa.Array
    coef: np.ndarray


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`rows` has the coefficients of each response or class. `chosen` has the selected columns."""

    ids: Sharded
    rows: list[Sharded]
    chosen: np.ndarray

    @classmethod
    def of(cls, ids: pa.Array, coef: np.ndarray, support: np.ndarray) -> "Coefficients":
        return cls(Sharded.of(ids), list(map(Sharded.of, coef)), np.flatnonzero(support))

    def changed(self, coef: np.ndarray | None, support: np.ndarray | None) -> "Coefficients":
        """With other coefficients, or another selection, where they are given."""
        if coef is None and support is None:
            return self
        rows = self.rows if coef is None else list(map(Sharded.of, np.atleast_2d(coef)))
        return Coefficients(
            self.ids, rows, self.chosen if support is None else np.flatnonzero(support)
        )

    @property
    def in_memory(self) -> bool:
        return self.ids.folder is None

    def matrix(self) -> np.ndarray:
        """All the coefficients, in a new array."""
        matrix = np.empty((len(self.rows), len(self.rows[0])))
        for target, row in zip(matrix, self.rows, strict=True):
            for (low, high), values in zip(row.spans, row, strict=True):
                target[low:high] = values
        return matrix

    def support(self) -> np.ndarray:
        return self.spread(True, False)

    def spread(
        self, values: np.ndarray | bool, rest: int, span: tuple[int, int] | None = None
    ) -> np.ndarray:
        """A vector that has `values` at the selected features, over all the columns or a `span`."""
        low, high = span or (0, len(self.ids))
        values = np.broadcast_to(values, len(self.chosen))
        vector = np.full(high - low, rest, values.dtype)
        run = slice(*np.searchsorted(self.chosen, [low, high]))
        vector[self.chosen[run] - low] = values[run]
        return vector

    def shards(self) -> Iterator[tuple[pa.Array, np.ndarray]]:
        """Each shard's ids, and its coefficients with a row for each feature."""
        rows = (row.windows(self.ids.starts.tolist()) for row in self.rows)
        for ids, *coef in zip(self.ids, *rows, strict=True):
            yield ids, np.column_stack(coef)

    @cached_property
    def selection(self) -> Selection:
        coef = np.array([row.take(self.chosen) for row in self.rows], float)
        return Selection(self.ids.take(self.chosen), coef)

    @cached_property
    def n_used(self) -> int:
        """How many features have a coefficient that is not zero."""
        rows = (row.windows(self.ids.starts.tolist()) for row in self.rows)
        return sum(int(np.any(coef, axis=0).sum()) for coef in zip(*rows, strict=True))

    def knows(self, ids: pa.Array) -> np.ndarray:
        """Mark those of `ids` that are features of the model."""
        known = np.zeros(len(ids), bool)
        ids = convert(ids, id_type(self.ids.head(1)))  # the other way would spell out every feature
        valid = ids.is_valid().to_numpy(zero_copy_only=False)
        for features in self.ids:
            known[valid] |= look_up(ids.drop_null(), features) >= 0
        return known

    def for_tasks(self) -> "Coefficients":
        """The ids and the coefficients, in a place where tasks can read them."""
        bare = replace(self, chosen=np.empty(0, int))
        if current_client() is None or _bytes(len(self.rows), len(self.ids)) <= _SENT_BYTES:
            return bare
        folder = scratch_folder()
        return replace(
            bare, ids=self.ids.copied(folder), rows=[row.copied(folder) for row in self.rows]
        )


def _bytes(n_rows: int, n_features: int) -> int:
    return 8 * (n_rows + 1) * n_features


def folder_for(n_rows: int, n_features: int) -> Folder | None:
    """Where a model of this shape keeps its shards: a small one, in memory.

    A model may outlive its scratch folder, and the folder that it was loaded from, so a large one
    gets a file of its own.
    """
    if _HELD_SHARE * _bytes(n_rows, n_features) > driver_memory():
        with suppress(OSError):  # with no place for temporary files, memory must do
            return PrivateFolder()
    return None


def _bounds(n_features: int) -> list[int]:
    return [*range(0, n_features, _GROUP_ROWS), n_features]


@contextmanager
def encoded(
    coefficients: Coefficients, labels: np.ndarray, row_names: dict[str, pa.Array]
) -> Iterator[IO[bytes]]:
    """The table, as a temporary Parquet file.

    `labels` has each selected feature's community. Each of `row_names` is a further column, which
    has one value for each row of the coefficients.
    """
    tables = _tables(coefficients, labels, row_names)
    first = next(tables)
    with tempfile.SpooledTemporaryFile(WHOLE_BYTES) as file:
        with pq.ParquetWriter(file, first.schema, use_dictionary=False) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        yield file


def _tables(
    coefficients: Coefficients, labels: np.ndarray, row_names: dict[str, pa.Array]
) -> Iterator[pa.Table]:
    bounds = _bounds(len(coefficients.ids))
    for k, row in enumerate(coefficients.rows):
        runs = pairwise(bounds), coefficients.ids.windows(bounds), row.windows(bounds)
        for span, ids, coef in zip(*runs, strict=True):
            community = coefficients.spread(labels, -1, span)
            columns = {"feature": ids, "coef": coef, "selected": community >= 0}
            names = {role: pa.repeat(values[k], len(ids)) for role, values in row_names.items()}
            yield pa.table(columns | {"community": community} | names)


def read_coefficients(folder: Folder, entry: Entry, n_rows: int, n_features: int) -> Coefficients:
    """Verify and read the table. Raises `ValueError` or `LookupError` if it makes no sense."""
    with tempfile.SpooledTemporaryFile(WHOLE_BYTES) as file:
        for chunk in folder.get_chunks(entry):
            file.write(chunk)
        try:
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        except (OSError, pa.ArrowException) as error:
            raise ValueError(error) from None
        if parquet.metadata.num_rows != n_rows * n_features:
            raise ValueError("The table has the wrong length.")
        return _decoded(_batches(parquet), n_rows, n_features)


def _batches(parquet: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    try:
        # One reader for the whole file would hold on to what it has read of every row group.
        for group in range(parquet.num_row_groups):
            columns = ["feature", "coef", "selected"]
            yield from parquet.iter_batches(_GROUP_ROWS, [group], columns, use_threads=False)
    except (OSError, pa.ArrowException) as error:  # of the content, as it has been read already
        raise ValueError(error) from None


def _decoded(batches: Iterator[pa.RecordBatch], n_rows: int, n_features: int) -> Coefficients:
    folder, done = folder_for(n_rows, n_features), 0
    rows: list[list[VectorShard]] = [[] for _ in range(n_rows)]
    ids, chosen = [], []
    for batch in batches:
        while len(batch):  # a batch may span several rows of the coefficients
            row, low = divmod(done, n_features)
            run, batch = batch[: n_features - low], batch[n_features - low :]
            coef, names = np.array(run["coef"], float), flat(run["feature"])
            if (
                names.type not in ID_TYPES.values()
                or names.null_count
                or not np.isfinite(coef).all()
            ):
                raise ValueError("The table has a wrong id or coefficient.")
            rows[row].append(put_shard(folder, coef))
            if not row:
                ids.append(put_shard(folder, names))
                chosen.append(low + np.flatnonzero(np.array(run["selected"], bool)))
            done += len(run)
    if done != n_rows * n_features:
        raise ValueError("The table is cut short.")
    coef_rows = [Sharded(shards, folder) for shards in rows]
    return Coefficients(Sharded(ids, folder), coef_rows, np.concatenate(chosen))
