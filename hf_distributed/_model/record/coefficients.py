"""A fitted model's features and coefficients, which are read shard by shard."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import convert, id_type
from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import current_client
from ..._runtime.store.folder import Folder, PrivateFolder
from ..inputs.ids import look_up
from ..inputs.sharded import Sharded

_HELD_SHARE = 16  # a model is held in memory if it takes under this part of the driver's budget
_SENT_BYTES = 2**20  # a larger model reaches the workers through scratch, to spare the scheduler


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
