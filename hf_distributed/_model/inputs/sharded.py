"""A vector with an item for each feature, in shards that are loaded one at a time."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby, pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import flat
from ..._runtime.cluster.tasks import check_seen, run_tasks, worker_threads
from ..._runtime.errors import InputError
from ..._runtime.store.folder import Folder
from ..._runtime.store.pool import writing_together
from ..._runtime.store.spill import get_slot, put_slots, read_ahead
from ..._solve.blocks.executor import HeldShard, Source

T = TypeVar("T")
# An Arrow array of ids, or a NumPy array with the features on its last axis.
Values: TypeAlias = Any
VectorShard: TypeAlias = Source[Values]

_ITEMS_AHEAD = 2**23  # that are fetched together from an object store
_TASKS_A_THREAD = 2  # each task is sent the shared arguments, which may list every file of a graph


@dataclass(frozen=True)
class StoredShard:
    """The one column of a spill file. It is loaded as an Arrow array if it holds `ids`."""

    folder: Folder
    name: str
    n_entries: int
    ids: bool

    def load(self) -> Values:
        column = flat(get_slot(self.folder, self.name)[0])
        return column if self.ids else column.to_numpy(zero_copy_only=False)


def put_shard(folder: Folder | None, values: Values, stem: str = "vectors") -> VectorShard:
    """Write a vector in `folder`, or hold it if there is none."""
    if folder is None:
        return HeldShard(values)
    name = f"{stem}/{uuid.uuid4().hex}"
    put_slots(folder, name, {"value": values})
    return StoredShard(folder, name, len(values), isinstance(values, pa.Array))


class Sharded:
    """Shards end to end. Shard k has the items ``starts[k]:starts[k + 1]``.

    `folder` is where they are stored, or None. A scratch folder lasts while this refers to it.
    """

    def __init__(self, shards: Sequence[VectorShard], folder: Folder | None = None) -> None:
        self.shards, self.folder = list(shards), folder
        self.starts = np.cumsum([0] + [shard.n_entries for shard in shards])

    @classmethod
    def of(cls, values: Values) -> "Sharded":
        """A vector that is in memory already, as one shard."""
        return cls([HeldShard(values)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def __iter__(self) -> Iterator[Values]:
        return self._loaded(self.shards)

    def _loaded(self, shards: Sequence[VectorShard]) -> Iterator[Values]:
        if self.folder is None:
            return (shard.load() for shard in shards)
        at_once = _ITEMS_AHEAD // max([1, *(shard.n_entries for shard in shards)])
        return read_ahead(self.folder, lambda shard: shard.load(), shards, min(max(at_once, 1), 32))

    @property
    def spans(self) -> list[tuple[int, int]]:
        return list(pairwise(self.starts.tolist()))

    def copied(self, folder: Folder | None) -> "Sharded":
        """The same shards in another folder, or in memory."""
        with writing_together():
            return Sharded([put_shard(folder, values) for values in self], folder)

    def whole(self) -> Values:
        return _join(list(self))

    def head(self, count: int) -> Values:
        return next(self.windows([0, min(count, len(self))]))

    def windows(self, bounds: Iterable[int]) -> Iterator[Values]:
        """The items between each two of the ascending `bounds`. No shard is loaded twice."""
        spans, runs = list(pairwise(bounds)), []
        for low, high in spans:
            first = min(int(np.searchsorted(self.starts, low, "right")), len(self.shards)) - 1
            runs.append(range(first, max(int(np.searchsorted(self.starts, high)), first + 1)))
        needed = [k for k, _ in groupby(chain.from_iterable(runs))]
        coming, loaded, values = self._loaded([self.shards[k] for k in needed]), -1, None
        for (low, high), run in zip(spans, runs, strict=True):
            parts = []
            for k in run:
                if k != loaded:
                    loaded, values = k, next(coming)
                start = int(self.starts[k])
                parts.append(_index(values, slice(max(low - start, 0), high - start)))
            yield _join(parts)

    def take(self, places: np.ndarray) -> Values:
        """The items at `places`. Only the shards that hold some are loaded."""
        if len(self.shards) == 1 or not len(places):
            return _index(self.shards[0].load(), places)
        if (places[1:] < places[:-1]).any():
            order, back = np.argsort(places, kind="stable"), np.empty(len(places), int)
            back[order] = np.arange(len(places))
            return _index(self.take(places[order]), back)
        runs = np.split(places, np.searchsorted(places, self.starts[1:-1].astype(places.dtype)))
        needed = [k for k, run in enumerate(runs) if len(run)]
        parts = zip(needed, self._loaded([self.shards[k] for k in needed]), strict=True)
        return _join([_index(values, runs[k] - int(self.starts[k])) for k, values in parts])

    def nonzero(self) -> np.ndarray:
        """The places of the items that are not zero."""
        parts = zip(self, self.starts, strict=False)
        return np.concatenate([np.flatnonzero(values) + low for values, low in parts])


def _index(values: Values, which: slice | np.ndarray) -> Values:
    if isinstance(values, pa.Array):
        return values[which] if isinstance(which, slice) else values.take(which)
    return values[..., which]


def _join(parts: list[Values]) -> Values:
    if len(parts) == 1:
        return parts[0]
    return pa.concat_arrays(parts) if isinstance(parts[0], pa.Array) else np.concatenate(parts, -1)


def over_shards(
    label: str,
    task: Callable[..., T],
    jobs: Sequence[tuple],
    *shared: object,
    stored: bool,
    reads: Sequence[Folder] = (),
) -> list[T]:
    """Return ``[task(*job, *shared) for job in jobs]``.

    If the shards are `stored`, the jobs run in a few tasks. Those stay in this process unless the
    workers can see the other folders that the task `reads`.
    """
    if not stored:
        return _in_turn(task, jobs, shared)
    count = min(_TASKS_A_THREAD * len(worker_threads()), len(jobs))
    cuts = [k * len(jobs) // max(count, 1) for k in range(count + 1)]
    runs = [(task, jobs[low:high], shared) for low, high in pairwise(cuts)]
    by_task = run_tasks(label, _in_turn, runs, local=not all(map(_is_seen, reads)))
    return [result for results in by_task for result in results]


def _in_turn(task: Callable[..., T], jobs: Sequence[tuple], shared: tuple) -> list[T]:
    return [task(*job, *shared) for job in jobs]


def _is_seen(folder: Folder) -> bool:
    if not folder.shared:
        return False
    try:
        check_seen(folder.exists, folder)
    except InputError:
        return False
    return True
