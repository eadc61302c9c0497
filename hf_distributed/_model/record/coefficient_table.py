"""Finding the coefficients of many features at once, in hash tables that a worker keeps.

A feature goes by its *key*, which is its id if that is or spells an integer, and otherwise a 64-bit
hash of the id. A model that is too large for one table is cut into parts, which take turns.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import id_type
from ..._graph.hashing import GOLDEN, mix
from ..._runtime.cluster.memory import driver_memory, held, release, worker_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import current_client, on_every_process, run_tasks
from ..._runtime.errors import InputError
from ..._runtime.jit import kernel, prefetch
from ..._runtime.store.folder import Folder
from ..._runtime.store.pool import writing_together
from ..._runtime.store.spill import read_concurrently
from ..._tables.rows.lines import to_offsets
from ..inputs.sharded import VectorShard, put_shard
from .coefficients import Coefficients

T = TypeVar("T")

_WINDOW_WORDS = 2**19  # of keys and coefficients, which are read together
_WORD_BYTES = 32  # on the driver, while a window is packed
_WINDOWS_AT_ONCE = 8
_SENT_WORDS = 2**17  # a larger model reaches the workers through scratch, to spare the scheduler
_FULLEST = 0.75
_WORKER_SHARE, _DRIVER_SHARE = 0.55, 1 / 16  # of their budgets, for one table
_EMPTY = np.uint64(2**64 - 1)  # as a coefficient, a NaN that no arithmetic gives
_AHEAD = 16  # keys whose slots are being fetched from memory


def keys_of(ids: pa.Array) -> np.ndarray:
    """The key of each id. The integer 7 and "7" have the same one."""
    if id_type(ids) == "integer" or not len(ids):
        return _read_only(ids.cast(pa.int64()).to_numpy().view(np.uint64))
    text, offsets = to_offsets(ids.cast(pa.large_string()))
    return _read_only(_text_keys(_read_only(text), _read_only(offsets)))


def _read_only(values: np.ndarray) -> np.ndarray:
    """Arrow's arrays are read-only, and a kernel would be compiled anew for any that is not."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


@kernel
def _text_keys(text: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    keys = np.empty(len(offsets) - 1, np.uint64)
    for k in range(len(keys)):
        start, stop = offsets[k], offsets[k + 1]
        negative = stop - start > 1 and text[start] == ord("-")
        first = start + 1 if negative else start
        number, at = np.uint64(0), first
        while at < stop and ord("0") <= text[at] <= ord("9"):
            number, at = number * np.uint64(10) + np.uint64(text[at] - ord("0")), at + 1
        largest = np.uint64(2**63) if negative else np.uint64(2**63 - 1)
        digits = at == stop and 0 < stop - first <= 19 and number <= largest
        if digits and (text[first] != ord("0") or stop - start == 1):
            keys[k] = np.uint64(0) - number if negative else number
            continue
        state = mix(np.uint64(stop - start) + GOLDEN)
        for low in range(start, stop, 8):
            word = np.uint64(0)
            for at in range(low, min(low + 8, stop)):
                word = word << np.uint64(8) | np.uint64(text[at])
            state = mix(state ^ word) + GOLDEN
        keys[k] = state
    return keys


@kernel
def place_of(key: np.uint64, count: int) -> np.int64:
    """Spread the keys evenly over `count` places, of which there are under 2**32."""
    return np.int64((mix(key) >> np.uint64(32)) * np.uint64(count) >> np.uint64(32))


@kernel
def _insert(words: np.ndarray, width: int, packed: np.ndarray) -> bool:
    """Add rows of a key and its coefficients. False if a key was there already."""
    count = len(words) // width
    for row in range(0, len(packed), width):
        if row + _AHEAD * width < len(packed):
            prefetch(words, place_of(packed[row + _AHEAD * width], count) * width)
        at = place_of(packed[row], count) * width
        while words[at + 1] != _EMPTY:
            if words[at] == packed[row]:
                return False
            at = at + width if at + width < len(words) else 0
        for j in range(width):
            words[at + j] = packed[row + j]
    return True


@kernel
def _add_products(
    words: np.ndarray, rows: np.ndarray, keys: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> int:
    width, n_known = sums.shape[1] + 1, 0
    count, coef = len(words) // width, words.view(np.float64)
    for k in range(len(keys)):
        if k + _AHEAD < len(keys):
            ahead = place_of(keys[k + _AHEAD], count) * width
            prefetch(words, ahead)
            prefetch(words, ahead + 8)  # the search often runs on into the next cache line
        at = place_of(keys[k], count) * width
        while words[at] != keys[k] and words[at + 1] != _EMPTY:
            at = at + width if at + width < len(words) else 0
        if words[at + 1] != _EMPTY:
            n_known += 1
            for j in range(1, width):
                sums[rows[k], j - 1] += values[k] * coef[at + j]
    return n_known


@dataclass(frozen=True)
class _Window:
    """A run of a model's features. It loads as each one's key and the bits of its coefficients."""

    coefficients: Coefficients
    low: int
    high: int

    @property
    def n_entries(self) -> int:
        return (self.high - self.low) * (len(self.coefficients.rows) + 1)

    def load(self) -> np.ndarray:
        vectors = [self.coefficients.ids, *self.coefficients.rows]
        ids, *rows = (next(vector.windows([self.low, self.high])) for vector in vectors)
        bits = [np.asarray(row, float).view(np.uint64) for row in rows]
        return np.column_stack([keys_of(ids), *bits]).ravel()


@dataclass(frozen=True)
class ModelPart:
    """Some windows of a model, of which each process makes a table once."""

    job: str
    number: int
    windows: Sequence[VectorShard]
    width: int  # words for each feature
    folder: Folder | None

    def times(
        self, rows: np.ndarray, keys: np.ndarray, values: np.ndarray, n_rows: int
    ) -> tuple[np.ndarray, int]:
        """Each row's sum of values times coefficients, and how many of the keys this part has."""
        words = held(self.job, self.number, self._table, 0)
        sums = np.zeros((n_rows, self.width - 1))
        entries = rows.astype(np.int32, copy=False), keys, values.astype(float, copy=False)
        return sums, _add_products(words, *map(_read_only, entries), sums)

    def _table(self) -> np.ndarray:
        n_features = sum(window.n_entries for window in self.windows) // self.width
        words = np.full((int(n_features / _FULLEST) + 1) * self.width, _EMPTY)
        for start in range(0, len(self.windows), _WINDOWS_AT_ONCE):
            for packed in self._loaded(self.windows[start : start + _WINDOWS_AT_ONCE]):
                if not _insert(words, self.width, _read_only(packed)):
                    raise InputError(
                        "Two of the model's features have the same id, or ids with the same hash. "
                        "Rename one, and fit again."
                    )
        return words

    def _loaded(self, windows: Sequence[VectorShard]) -> Iterator[np.ndarray]:
        if self.folder is None:
            return (window.load() for window in windows)
        return iter(read_concurrently(self.folder, lambda window: window.load(), windows))


def over_parts(
    task: Callable[..., T], jobs: Sequence[tuple], model: Coefficients, local: bool = False
) -> Iterator[list[T]]:
    """For each part of `model` in turn, ``[task(part, *job) for job in jobs]``."""
    local = local or current_client() is None
    alone = local and len(jobs) == 1  # then a further part costs little
    room = _DRIVER_SHARE * driver_memory() if alone else _WORKER_SHARE * worker_memory(local)[0]
    width, n_features = len(model.rows) + 1, len(model.ids)
    words = max(min(_WINDOW_WORDS, driver_memory() // _WORD_BYTES), width)
    bounds = [*range(0, n_features, words // width), n_features]
    windows: list[VectorShard] = [_Window(model, low, high) for low, high in pairwise(bounds)]
    folder = None if local or width * n_features <= _SENT_WORDS else scratch_folder()
    if not local:
        with writing_together():
            windows = [put_shard(folder, window.load()) for window in windows]
    job, step = uuid.uuid4().hex, max(int(room * _FULLEST) // (8 * words), 1)
    try:
        for number, start in enumerate(range(0, len(windows), step)):
            part = ModelPart(job, number, windows[start : start + step], width, folder)
            yield run_tasks("predict", task, [(part, *each) for each in jobs], local=local)
    finally:
        on_every_process(release, job, local=local)
