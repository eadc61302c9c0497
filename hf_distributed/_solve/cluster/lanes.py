"""Running passes as tasks: on the workers of a cluster, or on this process's threads.

Each lane goes to the same worker every time, which keeps as many of its blocks as fit. The arrays
that a pass leaves with the lanes or the owners stay on shelves. The driver holds a handle to each,
and the shelf is cleared once no handle to it is left.
"""

import time
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any, Concatenate, cast

import numpy as np

from ..._runtime.cluster.memory import cached, driver_memory, release, worker_memory
from ..._runtime.cluster.retainer import Retainer
from ..._runtime.cluster.tasks import call_directly, on_every_process, run_tasks, worker_threads
from ..._runtime.store.folder import Folder
from ..blocks.columns import Columns
from ..blocks.executor import Arguments, Block, Lane, Result, Source
from ..blocks.heat_rows import HeatRows
from ..blocks.roles import Role
from .exchange import (
    Deferred,
    Joined,
    Parked,
    Shelf,
    Shelved,
    Summed,
    load_leaves,
    map_leaves,
    map_results,
)
from .sharing import Reach, count_lanes, lane_bytes, lane_cuts, localise, owner_bounds

_LOOK_SECONDS = 1.0  # between two looks at who the workers are
_SHORT_SECONDS = 0.5  # a pass that was this quick last time skips the scheduler
_TASK_SECONDS = 2.0  # but one runs as a task this often, or the cluster would seem idle
_GROWTH = 1.25  # the work is shared out anew once there are this many times the threads
_FEW_LANES = 2  # this few heat most terms each, so finding which would not pay


@dataclass(frozen=True)
class _Handle:
    """A field of a pass's result. `pieces` has what each task left, and `bounds` where it lies."""

    role: Role
    pieces: list[Any]
    bounds: list[int]
    shelf: Shelf  # which lasts as long as something refers to it

    def between(self, low: int, high: int) -> Joined:
        spans = zip(self.pieces, pairwise(self.bounds), strict=True)
        parts = [
            (p, slice(max(low - a, 0), high - a)) for p, (a, b) in spans if a < high and low < b
        ]
        return Joined(parts, high - low)


@dataclass(frozen=True)
class Each:
    """An argument of a pass that has an item of its own for each lane or owner."""

    items: Sequence[Any] | np.ndarray

    @classmethod
    def of(cls, items: Sequence[Any] | np.ndarray) -> Any:
        """Untyped, since the pass declares the type of one item."""
        return cls(items)


@dataclass(frozen=True)
class _LaneTask:
    """What a task needs in order to rebuild its lane."""

    blocks: Parked | list[Block]
    reach: Reach
    owners: list[int]
    n_samples: int
    cache: tuple[str, int, int]  # the job, the number of the lane's first block, and the budget

    def open(self) -> Lane:
        job, first, budget = self.cache

        def fetch(key: tuple[str, int], source: Source) -> object:
            if isinstance(source, Columns | HeatRows):  # in memory already
                return source
            return cached(job, (key[0], first + key[1]), source.load, budget)

        blocks = self.blocks.load() if isinstance(self.blocks, Parked) else self.blocks
        ids = None if self.reach.places[0] is None else self._term_ids
        return Lane(blocks, self.n_samples, self.reach.cuts[-1], fetch, ids)

    def _term_ids(self) -> np.ndarray:
        parts = zip(cast(list[Shelved], self.reach.places), self.owners, strict=False)
        return np.concatenate([places.load() + low for places, low in parts]).astype(np.uint32)


class Lanes:
    """The executor for several lanes and owners. With no `scratch`, its tasks are threads."""

    local_lane: Lane | None = None
    whole: tuple[Columns, HeatRows] | None = None

    def __init__(
        self,
        blocks: Sequence[Block],
        n_samples: int,
        n_terms: int,
        scratch: Folder | None,
        keep_blocks: bool = True,
    ) -> None:
        """Without `keep_blocks`, each pass reads them again, and so has the memory to itself."""
        self.keep_blocks = keep_blocks
        self.blocks, self.n_samples, self.n_terms = list(blocks), n_samples, n_terms
        self.n_features = sum(block.n_features for block in blocks)
        self.n_entries = sum(block.n_entries for block in blocks)
        self.scratch, self.job = scratch, uuid.uuid4().hex
        self.trash: list[str] = []  # shelves that the next tasks are to clear
        self.threads, self.looked = worker_threads(), time.monotonic()
        self.seconds: dict[str, float] = {}  # that each kind of pass took last time
        self.scheduled, self.retainer = -np.inf, Retainer()
        self._share_out()

    def _share_out(self) -> None:
        self.planned, self.job, old = len(self.threads), uuid.uuid4().hex, self.job
        on_every_process(release, old, local=self.scratch is None)
        count, budget = self.planned, driver_memory()
        if self.scratch is not None:
            (room, threads), n_workers = worker_memory(), len(set(self.threads))
            sizes = self.n_terms, self.n_features, self.n_samples
            each = count_lanes(*sizes, n_workers, room, threads)
            count = each * n_workers
            budget = room - each * lane_bytes(sizes[0], sizes[1] // count, sizes[2])
        cuts, self.owners = lane_cuts(self.blocks, count), owner_bounds(self.n_terms, count)
        runs = [self.blocks[low:high] for low, high in pairwise(cuts)]
        self.bounds = list(accumulate((sum(b.n_features for b in r) for r in runs), initial=0))
        self.lane_shelf = shelf = self._shelf()  # held, so that it is not cleared while in use
        numbered = [(run, Reach.everything(self.owners)) for run in runs]
        if len(runs) > _FEW_LANES:
            numbered = self._run("number terms", localise, [(r, self.owners, shelf) for r in runs])
        self.lanes = [
            _LaneTask(
                run if self.scratch is None else Parked.of(shelf, run),
                reach,
                self.owners,
                self.n_samples,
                (self.job, first, budget if self.keep_blocks else 0),
            )
            for (run, reach), first in zip(numbered, cuts, strict=False)
        ]

    def _look(self) -> None:
        if self.scratch is not None and time.monotonic() > self.looked + _LOOK_SECONDS:
            self.threads, self.looked = worker_threads(), time.monotonic()

    def rebalance(self) -> None:
        self._look()
        if len(self.threads) >= _GROWTH * self.planned and len(self.lanes) < len(self.blocks):
            self._share_out()

    def _shelf(self) -> Shelf:
        shelf = Shelf(self.scratch, f"passes/{uuid.uuid4().hex}")
        if self.scratch is not None:
            weakref.finalize(shelf, self.trash.append, shelf.stem)
        return shelf

    def _run(self, label: str, task: Callable[..., Any], jobs: list[tuple]) -> list[Any]:
        self._look()
        workers = list(dict.fromkeys(self.threads))
        homes = [workers[k % len(workers)] for k in range(len(jobs))]
        if self.scratch is not None:
            self.retainer.keep(dict.fromkeys(homes))
        start, results = time.monotonic(), None
        short = self.seconds.get(label, np.inf) < _SHORT_SECONDS
        if self.scratch is not None and short and start < self.scheduled + _TASK_SECONDS:
            results = call_directly(task, jobs, homes)
        if results is None:
            results = run_tasks(label, task, jobs, local=self.scratch is None, workers=homes)
            self.scheduled = time.monotonic()
        self.seconds[label] = time.monotonic() - start
        return results

    def _pass(
        self, task: Callable, function: Callable, arguments: tuple, places: list, bounds: list[int]
    ) -> Any:
        """Run `task` at each place, with the arguments' handles replaced by that place's part."""
        shelf, trash = self._shelf(), [self.trash.pop() for _ in range(len(self.trash))]
        arguments = map_leaves(
            lambda x: shelf.put(x) if isinstance(x, np.ndarray) else x, arguments
        )
        jobs = []
        for k, place in enumerate(places):
            parts = map_leaves(partial(self._part, k, *bounds[k : k + 2]), arguments)
            # A copy of the shelf travels, so that Dask's records do not keep ours in use.
            where = Shelf(shelf.folder, shelf.stem), trash[k :: len(places)]
            jobs.append((function, place, parts, *where))
        results = self._run(function.__name__.strip("_").replace("_", " "), task, jobs)
        return map_results(partial(self._combine, shelf, bounds), function, results)

    def _part(self, k: int, low: int, high: int, value: Any) -> Any:
        if isinstance(value, Each):
            return value.items[k]
        if not isinstance(value, _Handle):
            return value
        if value.role is Role.FOR_OWNERS:
            sent = zip(value.pieces, self.lanes, strict=True)
            return Summed([(pieces[k], lane.reach.places[k]) for pieces, lane in sent], high - low)
        if value.role is Role.FOR_LANES:
            parts = [(pieces[k], slice(None)) for pieces in value.pieces]
            return Joined(parts, self.lanes[k].reach.cuts[-1])
        return value.between(low, high)

    def _combine(self, shelf: Shelf, bounds: list[int], role: Role | None, values: list) -> Any:
        if role is Role.LARGEST:
            return max(values)
        if role is Role.LISTED:
            return [item for items in values for item in items]
        if role is None:
            return reduce(add, map(load_leaves, values))
        return _Handle(role, values, bounds, shelf)

    def over_features(
        self,
        function: Callable[Concatenate[Lane, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return cast(Result, self._pass(_on_lane, function, arguments, self.lanes, self.bounds))

    def over_terms(
        self,
        function: Callable[Concatenate[int, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        owners = [
            (high - low, [lane.reach.places[k] for lane in self.lanes])
            for k, (low, high) in enumerate(pairwise(self.owners))
        ]
        return cast(Result, self._pass(_on_owner, function, arguments, owners, self.owners))

    def is_per_feature(self, values: np.ndarray) -> bool:
        return cast(_Handle, values).role is Role.PER_FEATURE

    def collect(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        handle = cast(_Handle, values)
        if places is None:
            return handle.between(0, handle.bounds[-1]).load()
        runs = np.split(places, np.searchsorted(places, handle.bounds[1:-1]))
        parts = zip(handle.pieces, runs, handle.bounds, strict=False)
        return np.concatenate([piece.load().take(run - low, -1) for piece, run, low in parts], -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        shelf = self._shelf()
        pieces = [shelf.put(values[..., low:high]) for low, high in pairwise(self.bounds)]
        return cast(np.ndarray, _Handle(Role.PER_FEATURE, pieces, self.bounds, shelf))

    def in_blocks(self, values: np.ndarray) -> list[Source[np.ndarray]]:
        # A piece is read whole, so each lane cuts its own into one for each block.
        handle, shelf = cast(_Handle, values), self._shelf()
        jobs = [
            (lane, handle.between(*span), Shelf(shelf.folder, shelf.stem))
            for lane, span in zip(self.lanes, pairwise(self.bounds), strict=True)
        ]
        pieces = [piece for cut in self._run("cut blocks", _cut_blocks, jobs) for piece in cut]
        pairs = zip(pieces, self.blocks, strict=True)
        return [Deferred(np.asarray, (piece,), block.n_features, shelf) for piece, block in pairs]

    def release(self) -> None:
        self.retainer.keep([])
        on_every_process(release, self.job, local=self.scratch is None)

    def close(self) -> None:
        self.release()
        if self.scratch is not None:
            self.scratch.remove("passes")


def _cut_blocks(task: _LaneTask, part: Joined, shelf: Shelf) -> list[Shelved]:
    values = part.load()
    return [shelf.put(values[..., at]) for at in task.open().places]


def _clear(shelf: Shelf, stems: list[str]) -> None:
    for stem in stems:
        cast(Folder, shelf.folder).remove(stem)


def _shelve(shelf: Shelf, send: Callable, function: Callable, result: Any) -> Any:
    def put(role: Role | None, values: list[Any]) -> Any:
        (value,) = values
        if role in (Role.FOR_OWNERS, Role.FOR_LANES):
            return send(value)
        return shelf.put(value) if isinstance(value, np.ndarray) else value

    return map_results(put, function, [result])


def _on_lane(
    function: Callable, task: _LaneTask, arguments: tuple, shelf: Shelf, trash: list[str]
) -> Any:
    def send(values: np.ndarray) -> list[Shelved]:
        return [shelf.put(values[..., low:high]) for low, high in pairwise(task.reach.cuts)]

    _clear(shelf, trash)
    return _shelve(shelf, send, function, function(task.open(), *load_leaves(arguments)))


def _on_owner(
    function: Callable,
    owner: tuple[int, list[Shelved | None]],
    arguments: tuple,
    shelf: Shelf,
    trash: list[str],
) -> Any:
    count, wanted = owner

    def send(values: np.ndarray) -> list[Shelved]:
        everything = (
            shelf.put(values) if any(places is None for places in wanted) else Shelved(None)
        )
        return [
            everything if places is None else shelf.put(values[..., places.load()])
            for places in wanted
        ]

    _clear(shelf, trash)
    return _shelve(shelf, send, function, function(count, *load_leaves(arguments)))
