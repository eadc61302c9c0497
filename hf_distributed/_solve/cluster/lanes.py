"""The executor that shares passes out among a cluster's workers, or this process's threads."""

import time
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, pairwise
from math import inf, prod
from typing import Any, Concatenate, cast

import numpy as np

from ..._runtime.cluster.memory import driver_memory, release, worker_memory
from ..._runtime.cluster.retainer import ask_for_threads
from ..._runtime.cluster.tasks import run_tasks, worker_threads
from ..._runtime.progress import progress
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import read_concurrently
from ..blocks.columns import Columns
from ..blocks.executor import Arguments, Block, HeldShard, Lane, Result, Source
from ..blocks.heat_rows import HeatRows
from ..blocks.roles import Listed, PerFeature, Role
from .crew import Crew
from .fields import Field, Handle, Ledger, Saved, fields_in
from .sharing import Budgets, Layout, Run, budgets_for, lane_cuts, localise, owner_bounds
from .shelves import Deferred, Shelf, map_leaves
from .station import Each, Order, Plan, Station

_LOOK_SECONDS = 1.0  # between two looks at who the workers are
_GROWTH = 1.25  # the work is shared out anew once there are this many times the threads
_REPLACEMENT_SECONDS = 30.0  # for which a lost worker's lanes are kept, in case another comes
_FEW_LANES = 2  # this few heat most terms each, so finding which would not pay
_THREAD_ENTRIES, _MOST_THREADS = 2**22, 256  # with fewer entries, a thread would mostly wait
_SHORT_SHARE = 32  # a field under this share of the driver's memory may travel in a message

_numbers = count()  # of the passes


class Lanes:
    """The executor for several lanes and owners. With no `scratch`, they are threads."""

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
        self.keep_blocks, self.scratch = keep_blocks, scratch
        self.blocks, self.n_samples, self.n_terms = list(blocks), n_samples, n_terms
        self.n_features = sum(block.n_features for block in blocks)
        self.n_entries = sum(block.n_entries for block in blocks)
        self.ledger, self.lanes = Ledger(), cast(list[Run], [])
        self.looked = self.full_at = time.monotonic()
        self._wanted: list[Any] | None = None
        self._lanes_stem = ""  # where the blocks are kept with the lanes' own numbers for terms
        layout = self._share_out(worker_threads())
        self.team: Crew | Station
        if scratch is not None:
            self.team = Crew(scratch, self.ledger, layout)
        else:
            plan = Plan("", [], layout.owners, n_samples, None, uuid.uuid4().hex, layout.budgets)
            self.team = Station(plan, 0, dict(enumerate(layout.runs)))

    def _share_out(self, threads: Sequence[str | None]) -> Layout:
        self.planned, n_workers = len(threads), min(len(set(threads)), len(self.blocks))
        budgets = Budgets(len(threads), driver_memory(), inf)
        if self.scratch is not None:
            room, per_worker = worker_memory()
            budgets = budgets_for(
                self.blocks, self.n_terms, self.n_samples, n_workers, room, per_worker
            )
        if not self.keep_blocks:
            budgets = budgets._replace(blocks=0)
        cuts = lane_cuts(self.blocks, budgets.lanes * n_workers)
        if cuts[:-1] != [run.first for run in self.lanes]:
            self._lanes_stem = f"passes/lanes-{uuid.uuid4().hex}"
            runs = [Run(self.blocks[a:b], a, self.n_terms) for a, b in pairwise(cuts)]
            if len(runs) > _FEW_LANES:
                jobs = [(run, Shelf(self.scratch, self._lanes_stem)) for run in runs]
                runs = run_tasks("number terms", localise, jobs, local=self.scratch is None)
            self.lanes = runs
        owners = owner_bounds(self.n_terms, budgets.lanes * n_workers)
        layout = Layout(self.lanes, owners, self.n_samples, budgets)
        self.bounds, self.owners = layout.bounds, owners
        return layout

    def rebalance(self) -> None:
        now, crew = time.monotonic(), self.team
        if not isinstance(crew, Crew) or now < self.looked + _LOOK_SECONDS:
            return
        threads, self.looked = crew.threads(), now
        self._ask_for_more(len(threads))
        if crew.n_threads >= self.planned:
            self.full_at = now
        in_use = min(crew.n_threads, self.planned)
        grown = len(threads) >= _GROWTH * in_use and len(crew.workers) < len(self.blocks)
        replaced = crew.n_threads < self.planned <= len(threads)
        if grown or replaced or now > self.full_at + _REPLACEMENT_SECONDS:
            before = self._lanes_stem
            crew.change(self._share_out(threads))
            if before != self._lanes_stem:
                crew.scratch.remove(before)

    def _ask_for_more(self, n_threads: int) -> None:
        useful = min(self.n_entries // _THREAD_ENTRIES, len(self.blocks), _MOST_THREADS)
        if self._wanted is None and useful >= _GROWTH * n_threads:
            self._wanted = ask_for_threads(useful)

    def _pass(self, function: Callable, on_lanes: bool, arguments: tuple) -> Any:
        """Run a pass, with fields in place of the arguments' handles and handles in its result."""
        fields = map_leaves(lambda x: x.record.field if isinstance(x, Handle) else x, arguments)
        order, recipe = Order(next(_numbers), function, on_lanes, fields), None
        with progress(function.__name__.strip("_").replace("_", " ")):
            if isinstance(self.team, Station):
                result = self.team.conduct(order, self.ledger.forget_dropped())
            elif fields_in(result := self.team.conduct(order)):
                from distributed.protocol.pickle import dumps

                keeping = [x for x in fields if not isinstance(x, np.ndarray | Each)]
                recipe = self.ledger.recipe(order.number, dumps(order), fields_in(fields), keeping)
        handle = partial(self.ledger.handle, origin=recipe)
        return map_leaves(lambda x: handle(x) if isinstance(x, Field) else x, result)

    def over_features(
        self,
        function: Callable[Concatenate[Lane, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return cast(Result, self._pass(function, True, arguments))

    def over_terms(
        self,
        function: Callable[Concatenate[int, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return cast(Result, self._pass(function, False, arguments))

    def is_per_feature(self, values: np.ndarray) -> bool:
        return cast(Handle, values).record.field.role is Role.PER_FEATURE

    def _is_short(self, rows: tuple[int, ...], length: int) -> bool:
        """Whether so much of a field may go through the scheduler. A longer one goes by scratch."""
        few = 8 * prod(rows) * length <= driver_memory() // _SHORT_SHARE
        return few or self.scratch is None

    def collect(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        record, on_lanes = cast(Handle, values).record, self.is_per_feature(values)
        bounds = self.bounds if on_lanes else self.owners
        length = bounds[-1] if places is None else len(places)
        # Each pass carries vectors over the samples anyway.
        if length <= self.n_samples or self._is_short(record.field.rows, length):
            taken = None
            if places is not None:
                runs = np.split(places, np.searchsorted(places, bounds[1:-1]))
                taken = Each([run - low for run, low in zip(runs, bounds, strict=False)])
            return np.concatenate(self._pass(_collect, on_lanes, (values, taken)), -1)
        if not isinstance(record.origin, Saved):
            cast(Crew, self.team).checkpoint()
        whole = cast(Saved, record.origin).between(0, bounds[-1]).load()
        return whole if places is None else whole.take(places, -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        parts = [values[..., low:high] for low, high in pairwise(self.bounds)]
        if self.n_features <= self.n_samples or self._is_short(values.shape[:-1], self.n_features):
            return self.over_features(_spread, Each.of(parts))
        crew = cast(Crew, self.team)
        made = Field(next(_numbers), 0, Role.PER_FEATURE, values.shape[:-1], values.dtype.str)
        shelf = crew.shelf(made.stem)
        pieces = read_concurrently(crew.scratch, shelf.put, parts)
        handle = self.ledger.handle(made, Saved(pieces, self.bounds, shelf))
        crew.restore([handle.record])
        return cast(np.ndarray, handle)

    def places(self) -> np.ndarray:
        return self.over_features(_count_from, Each.of(self.bounds))

    def in_blocks(self, values: np.ndarray) -> list[Source[np.ndarray]]:
        if self._is_short(cast(Handle, values).record.field.rows, self.n_features):
            whole = self.collect(values)
            return [HeldShard(whole[..., low:high]) for low, high in self._given_spans()]
        shelf = cast(Crew, self.team).shelf(f"passes/blocks-{uuid.uuid4().hex}")
        return self._shelved_blocks(values, shelf)

    def _given_spans(self) -> list[tuple[int, int]]:
        return list(pairwise(np.cumsum([0, *(block.n_features for block in self.blocks)]).tolist()))

    def _shelved_blocks(self, values: np.ndarray, shelf: Shelf) -> list[Source[np.ndarray]]:
        pairs = zip(self.over_features(_cut_blocks, values, shelf), self.blocks, strict=True)
        return [Deferred(np.asarray, (piece,), block.n_features, shelf) for piece, block in pairs]

    def release(self) -> None:
        self._wanted = None
        if isinstance(self.team, Crew):
            self.team.release()
        else:
            release(self.team.plan.cache)

    def close(self) -> None:
        self.release()
        if isinstance(self.team, Crew):
            self.team.close()
            self.team.scratch.remove("passes")


def _collect(place: object, values: np.ndarray, taken: np.ndarray | None) -> Listed:
    return [values if taken is None else values.take(taken, -1)]


def _spread(lane: Lane, values: np.ndarray) -> PerFeature:
    return np.require(values, requirements=["C", "A", "W"])


def _count_from(lane: Lane, first: int) -> PerFeature:
    return np.arange(first, first + lane.n_features)


def _cut_blocks(lane: Lane, values: PerFeature, shelf: Shelf) -> Listed:
    assert shelf.folder is not None
    return read_concurrently(shelf.folder, shelf.put, [values[..., at] for at in lane.places])
