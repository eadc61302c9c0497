"""One worker's part in a fit: its lanes and owners, their pieces of each field, and its messages.

The workers of a fit are numbered, and a worker's number is its *seat*. An order from the driver
goes to seat 0, which hands it down a tree of the others. Their sums come back up that tree, so the
driver sends and receives one message a pass, however many workers there are.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.cluster.clients import this_worker
from ..._runtime.cluster.memory import cached, return_freed_memory
from ..._runtime.cluster.peers import Peers, Unreachable
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import is_concurrent, read_concurrently
from ..blocks.columns import Columns
from ..blocks.executor import Lane, Source
from ..blocks.heat_rows import HeatRows
from ..blocks.roles import Role
from .fields import Field, combined, fields_in, map_results
from .pieces import Memory, Piece
from .routes import Routes, add_at
from .sharing import Budgets, Run, dealt
from .shelves import Joined, Shelf, map_leaves

_BRANCHES = 4  # of the tree, at each worker
_TERMS_UNDER_WAY, _MOST_UNDER_WAY = 2**20, 16  # in the messages that one thread is waiting for
_ENTRIES_UNDER_WAY = 2**24  # in the blocks that a lane is waiting for from an object store
_TRIMMED_TERMS = 2**22  # from which an exchange leaves enough freed memory to be worth returning


@dataclass(frozen=True)
class Each:
    """An argument of a pass that has an item of its own for each lane or owner."""

    items: Sequence[Any] | np.ndarray

    @classmethod
    def of(cls, items: Sequence[Any] | np.ndarray) -> Any:
        """Untyped, since the pass declares the type of one item."""
        return cls(items)


class Order(NamedTuple):
    """A pass to run. Of the fields that it makes, only those that are `wanted` are kept, or all."""

    number: int
    function: Callable
    on_lanes: bool
    arguments: tuple
    wanted: frozenset[Field] | None = None

    def wants(self, made: Field) -> bool:
        return self.wanted is None or made in self.wanted


class Plan(NamedTuple):
    """What every station of a fit is told once. With no `scratch`, there is one, in the driver."""

    name: str
    workers: list[str]  # by seat
    owners: list[int]
    n_samples: int
    scratch: Folder | None
    cache: str  # the job under which blocks are cached
    budgets: Budgets


class Station:
    def __init__(self, plan: Plan, seat: int, runs: Mapping[int, Run]) -> None:
        """`runs` has this worker's lanes, by their numbers."""
        worker = None if plan.scratch is None else this_worker()
        self.plan, self.seat, self.runs, self.peers = plan, seat, runs, Peers(worker)
        self.n_workers = max(len(plan.workers), 1)
        self.owners = dealt(len(plan.owners) - 1, self.n_workers, seat)
        terms = [None if run.terms is None else run.terms.load() for run in runs.values()]
        self.routes = Routes(terms, plan.owners, self.n_workers)
        self.memory = Memory() if worker is None else _memories[worker.address]
        self.pieces: dict[Field, dict[int, Piece]] = {}
        self.shares: dict[Field, dict[int, np.ndarray]] = {}  # each lane's, until they are added up
        per_message = self.routes.cuts[-1] // len(self.routes.spans) + 1
        self.under_way = min(max(_TERMS_UNDER_WAY // per_message, 2), _MOST_UNDER_WAY)

    # What the driver asks of seat 0.

    def conduct(self, order: Order, freed: list[Field]) -> Any:
        """Run a pass on every worker, once the `freed` fields are gone."""
        everyone, merge = range(self.n_workers), partial(_merged, order.function)
        (result,) = self.relay(everyone, merge, Station.run, order, freed)
        sums = [made for made in fields_in(result) if made.role is Role.FOR_OWNERS]
        if sums := list(filter(order.wants, sums)):
            self.relay(everyone, list, Station.add_up, sums)
            self.relay(everyone, list, Station.drop_shares)
        return result

    def checkpoint(self, fields: list[Field], freed: list[Field]) -> list:
        """Save these fields on every worker, and return each piece with its field and number."""
        return self.relay(range(self.n_workers), list, Station.save, fields, freed)

    def relay(self, seats: range, merge: Callable, step: Callable, *arguments: object) -> list:
        """Take a step at these seats, of which this is the first, and merge the lists it gives."""
        others = seats[1:]
        cuts = (dealt(len(others), _BRANCHES, k) for k in range(_BRANCHES))
        branches = [others[cut.start : cut.stop] for cut in cuts if cut]
        asked = [self._ask(b[0], Station.relay, b, merge, step, *arguments) for b in branches]
        items = step(self, *arguments)
        for answer in self.peers.in_order(asked, _BRANCHES):
            items += answer
        return list(merge(items))

    def _ask(self, seat: int, method: Callable, *arguments: object) -> Future:
        if seat == self.seat:
            done: Future = Future()
            done.set_result(method(self, *arguments))
            return done
        address = self.plan.workers[seat]
        return self.peers.call(address, at_station, self.plan.name, method, *arguments)

    # The steps that every worker takes.

    def run(self, order: Order, freed: list[Field]) -> list:
        self.free(freed)
        places: Sequence[int] = list(self.runs) if order.on_lanes else self.owners
        inputs = dict.fromkeys(fields_in(order.arguments))
        per_term = [each for each in inputs if each.role is not Role.PER_FEATURE]
        gathered = self._gather(per_term) if order.on_lanes else {}
        jobs = [(order.function, self, order, k, gathered) for k in places]
        results = self.peers.compute(_run_at, jobs, self.plan.budgets.lanes)
        if results and fields_in(results[0]):
            self.memory.clock += 1
        return results

    def add_up(self, fields: list[Field]) -> list:
        """Give each of this worker's owners the sum of what all the lanes have for it."""
        jobs = [(k, fields) for k, span in enumerate(self.routes.spans) if span.seat == self.seat]
        self.peers.compute(self._add_span, jobs, self.plan.budgets.lanes)
        return []

    def drop_shares(self) -> list:
        self.shares = {}
        self._trim()
        return []

    def _trim(self) -> None:
        # Each thread that served a message keeps what it freed, and Dask counts that.
        if self.n_workers > 1 and self.routes.cuts[-1] >= _TRIMMED_TERMS:
            return_freed_memory()

    def save(self, fields: list[Field], freed: list[Field]) -> list:
        self.free(freed)
        assert self.plan.scratch is not None
        # Threads finish in any order, and the driver joins the pieces in the order of this list.
        keys = [(each, k) for each in fields for k in sorted(self.pieces.get(each, ()))]
        pieces = [self.pieces[each][k] for each, k in keys]
        sources = read_concurrently(self.plan.scratch, Piece.save, pieces)
        for piece in pieces:
            piece.checkpointed = True
        return list(zip(keys, sources, strict=True))

    def restore(self, sources: Mapping[Field, Mapping[int, Joined]]) -> None:
        """Take in pieces that are in scratch storage. Each is loaded when it is first needed."""
        for each, parts in sources.items():
            shelf = Shelf(self.plan.scratch, each.stem)
            self.pieces[each] = {k: Piece(shelf, None, part, True) for k, part in parts.items()}

    def free(self, fields: Sequence[Field]) -> None:
        for each in fields:
            for piece in self.pieces.pop(each, {}).values():
                self.memory.free(piece)

    # Running a pass at one lane or owner.

    def lane(self, k: int) -> Lane:
        run, plan = self.runs[k], self.plan

        def fetch(key: tuple[str, int], source: Source) -> object:
            if isinstance(source, Columns | HeatRows):  # in memory already
                return source
            name = key[0], run.first + key[1]
            return cached(plan.cache, name, source.load, plan.budgets.blocks)

        ids = None if run.terms is None else run.terms.load
        at_once = 1
        if plan.scratch is not None and is_concurrent(plan.scratch):
            largest = max(block.n_entries for block in run.blocks) + 1
            at_once = min(max(_ENTRIES_UNDER_WAY // largest, 2), _MOST_UNDER_WAY)
        return Lane(run.blocks, plan.n_samples, run.n_terms, fetch, ids, at_once)

    def argument(self, k: int, gathered: Mapping[Field, np.ndarray], value: Any) -> Any:
        if isinstance(value, Each):
            return value.items[k]
        if not isinstance(value, Field):
            return value
        if value in gathered:
            return self.routes.for_lane(k - next(iter(self.runs)), gathered[value])
        return self._load(value, k)

    def leave(
        self, order: Order, k: int, places: Iterator[int], role: Role | None, values: list
    ) -> Any:
        """Keep a part of a result if it is a field, and return what stands for it."""
        (value,) = values
        if role in (None, Role.LARGEST, Role.LISTED):
            return value
        assert role is not None
        made = Field(order.number, next(places), role, value.shape[:-1], value.dtype.str)
        if order.wants(made) and role is Role.FOR_OWNERS:
            self.shares.setdefault(made, {})[k] = value
        elif order.wants(made):
            self._hold(made, k, value)
        return made

    def _hold(self, made: Field, k: int, array: np.ndarray) -> None:
        pieces = self.pieces.setdefault(made, {})
        if k in pieces or self.peers.abandoned:  # a call is repeated if its answer is lost
            return
        pieces[k] = piece = Piece(Shelf(self.plan.scratch, made.stem), np.ascontiguousarray(array))
        self.memory.admit(piece, self.plan.budgets.fields)
        if self.peers.abandoned:
            self.memory.free(piece)

    def _load(self, each: Field, k: int) -> np.ndarray:
        return self.memory.load(self.pieces[each][k], self.plan.budgets.fields)

    # What the lanes and the owners of different workers exchange.

    def _gather(self, fields: list[Field]) -> dict[Field, np.ndarray]:
        """These fields, at the terms that this worker's lanes heat."""
        routes = self.routes
        gathered = {each: np.empty((*each.rows, routes.cuts[-1]), each.dtype) for each in fields}
        if fields := [each for each in fields if math.prod(each.rows)]:
            heated = self._staggered(routes.heated())
            asked = (
                self._ask(routes.spans[k].seat, Station.terms_at, k, routes.places(k), fields)
                for k, _ in heated
            )
            answers = self.peers.in_order(asked, self.under_way)
            for (_, at), arrays in zip(heated, answers, strict=True):
                for each, array in zip(fields, arrays, strict=True):
                    gathered[each][..., at] = array
            self._trim()
        return gathered

    def terms_at(self, k: int, places: np.ndarray | None, fields: list[Field]) -> list[np.ndarray]:
        """These fields, at some places of span k."""
        arrays = []
        for each in fields:
            parts = [self._load(each, owner) for owner in self.routes.spans[k].owners]
            whole = parts[0] if len(parts) == 1 else np.concatenate(parts, -1)
            arrays.append(whole if places is None else whole.take(places, -1))
        return arrays

    def _add_span(self, k: int, fields: list[Field]) -> None:
        span, bounds = self.routes.spans[k], self.plan.owners
        totals = [np.zeros((*each.rows, span.high - span.low), each.dtype) for each in fields]
        seats = self._staggered(range(self.n_workers))
        asked = (self._ask(seat, Station.shares_of, k, fields) for seat in seats)
        # They are added in a fixed order, so that a fit gives the same digits every time.
        for places, parts in self.peers.in_order(asked, self.under_way):
            for total, part in zip(totals, parts, strict=False):
                add_at(total, places, part)
        for each, total in zip(fields, totals, strict=True):
            for owner in span.owners:
                low, high = bounds[owner] - span.low, bounds[owner + 1] - span.low
                self._hold(each, owner, total[..., low:high])

    def shares_of(self, k: int, fields: list[Field]) -> tuple[np.ndarray | None, list[np.ndarray]]:
        """What this worker's lanes add to these fields in span k, and at which of its places."""
        if not self.runs:
            return None, []
        shares = ([self.shares[each][lane] for lane in self.runs] for each in fields)
        return self.routes.places(k), [self.routes.combined(k, arrays) for arrays in shares]

    def _staggered(self, items: Sequence[Any]) -> list[Any]:
        """Each worker starts somewhere else, so that they do not all ask the same one."""
        start = len(items) * self.seat // self.n_workers
        return [*items[start:], *items[:start]]


def _run_at(
    function: Callable, station: Station, order: Order, k: int, gathered: Mapping[Field, np.ndarray]
) -> Any:
    bounds = station.plan.owners
    place = station.lane(k) if order.on_lanes else bounds[k + 1] - bounds[k]
    result = function(place, *map_leaves(partial(station.argument, k, gathered), order.arguments))
    return map_results(partial(station.leave, order, k, count()), function, [result])


def _merged(function: Callable, results: list) -> list:
    return [combined(function, results)] if results else []


_stations: dict[tuple[str, str], Station] = {}  # by fit and worker, as workers may share a process
_memories: dict[str, Memory] = defaultdict(Memory)


def _key(name: str) -> tuple[str, str]:
    worker = this_worker()
    assert worker is not None
    return name, worker.address


def open_station(plan: Plan, seat: int, runs: Mapping[int, Run], replaced: str) -> None:
    close_station(replaced)
    _stations[_key(plan.name)] = Station(plan, seat, runs)


def at_station(name: str, method: Callable, *arguments: object) -> Any:
    if (station := _stations.get(key := _key(name))) is None:  # restarted at the same address
        raise Unreachable(key[1])
    try:
        return method(station, *arguments)
    finally:
        if station.peers.abandoned:  # its pieces were freed meanwhile, so no outcome counts
            raise Unreachable(key[1])


def close_station(name: str) -> None:
    if (station := _stations.pop(_key(name), None)) is not None:
        station.peers.abandoned, station.shares = True, {}
        for pieces in list(station.pieces.values()):
            for piece in list(pieces.values()):
                with suppress(OSError):  # its file goes with the scratch folder in any case
                    station.memory.free(piece)
        return_freed_memory()
