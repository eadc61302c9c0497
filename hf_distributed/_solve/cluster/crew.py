"""The workers of a fit as the driver sees them, and going on when one of them is lost."""

import pickle
import time
import uuid
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from ..._runtime.cluster.memory import release
from ..._runtime.cluster.peers import Unreachable, call_workers
from ..._runtime.cluster.retainer import retain
from ..._runtime.cluster.tasks import on_every_process, worker_threads
from ..._runtime.progress import log
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import read_concurrently
from ..blocks.roles import Role
from .fields import Field, Ledger, Record, Saved
from .sharing import Layout, dealt
from .shelves import Shelf
from .station import Order, Plan, Station, at_station, close_station, open_station

T = TypeVar("T")

_MOST_LOSSES = 10  # in a row, with no pass finished in between
_STRIKES = 2  # after this many, a worker that the scheduler still has is left out of the fit
_MANY_TERMS = 2**23  # from which a checkpoint's spent files are too large to wait for the next


class Crew:
    """Runs passes on the workers, and makes the ledger's fields again whenever they change."""

    def __init__(self, scratch: Folder, ledger: Ledger, layout: Layout) -> None:
        self.scratch, self.ledger, self.layout = scratch, ledger, layout
        self.workers: list[str] = []  # by seat
        self.n_threads = 0  # that the cluster had when they were seated
        self.seated, self.name, self.cache = False, "", uuid.uuid4().hex
        self.shunned: set[str] = set()
        self._retained: list[Any] = []
        self._trash: list[str] = []  # shelves to which nothing refers any more

    def threads(self) -> list[str]:
        """The address of each thread that this fit could use. Waits until there is one."""
        threads = [address for address in worker_threads() if address is not None]
        reachable = [address for address in threads if address not in self.shunned]
        return reachable or [address for address in threads if address == threads[0]]

    def shelf(self, stem: str) -> Shelf:
        """A shelf that is cleared after its last use, by the next checkpoint at the latest."""
        shelf = Shelf(self.scratch, stem)
        weakref.finalize(shelf, self._trash.append, stem)
        return shelf

    def conduct(self, order: Order) -> Any:
        if self.ledger.wants_checkpoint():
            self.checkpoint()
        result = self._despite_losses(
            lambda: self._call_first(Station.conduct, order, self.ledger.forget_dropped())
        )
        if self.layout.owners[-1] >= _MANY_TERMS:
            self._empty_trash()
        return result

    def checkpoint(self) -> None:
        """Put the live fields in scratch storage, so that their recipes can be dropped."""
        self._despite_losses(self._save)

    def restore(self, records: Sequence[Record]) -> None:
        """Tell the workers of fields that the driver has put in scratch storage."""
        self._despite_losses(partial(self._restore, records))

    def change(self, layout: Layout) -> None:
        """Seat the workers that the cluster has now. Recipes hold for one layout only."""
        self.checkpoint()
        self.release()
        # A worker may miss that call, and its cached blocks have the old lanes' numbers for terms.
        self.layout, self.seated, self.cache = layout, False, uuid.uuid4().hex

    def release(self) -> None:
        on_every_process(release, self.cache)

    def close(self) -> None:
        if self.seated:
            jobs = dict.fromkeys(self.workers, (close_station, self.name))
            try:
                call_workers(jobs, self.workers)
            except Exception as error:  # the cluster may be what failed, and they close when let go
                log.debug("a worker could not be told that the fit is over: %r", error)
        self.seated, self._retained = False, []

    def _despite_losses(self, action: Callable[[], T]) -> T:
        strikes: Counter[str] = Counter()
        losses = 0
        while losses < _MOST_LOSSES:
            try:
                if not self.seated:
                    self._seat()
                return action()
            except Unreachable as error:
                self.seated, (address,) = False, error.args
            strikes[address] += 1
            if address not in (threads := self.threads()) or len(set(threads)) == 1:
                log.info("fit: the worker at %s was lost; making its state again", address)
                losses += 1
            elif strikes[address] >= _STRIKES:
                log.warning("fit: going on without %s, which cannot be reached", address)
                self.shunned.add(address)
        raise ConnectionError(
            f"The fit lost {losses} workers in a row without finishing a pass. If they ran out of "
            "memory, raise --memory-limit. Repeat the call to resume."
        )

    def _call_first(self, method: Callable, *arguments: object) -> Any:
        job = at_station, self.name, method, *arguments
        return call_workers({self.workers[0]: job}, self.workers)[0]

    def _seat(self) -> None:
        layout, threads = self.layout, self.threads()
        workers = list(dict.fromkeys(threads))[: len(layout.runs)]
        if self.workers and workers != self.workers:  # the lanes move, and their blocks with them
            self.release()
        replaced, self.name = self.name, uuid.uuid4().hex
        self.workers, self.n_threads = workers, len(threads)
        self._retained = retain(workers, partial(close_station, self.name))
        plan = Plan(
            self.name,
            workers,
            layout.owners,
            layout.n_samples,
            self.scratch,
            self.cache,
            layout.budgets_among(len(workers)),
        )
        jobs = {}
        for seat, address in enumerate(workers):
            runs = {k: layout.runs[k] for k in dealt(len(layout.runs), len(workers), seat)}
            jobs[address] = open_station, plan, seat, runs, replaced
        call_workers(jobs, workers)
        self._replay()
        self.seated = True

    def _replay(self) -> None:
        """Make the live fields again from the last checkpoint, keeping no other for long."""
        self.ledger.forget_dropped()
        records, recipes = self.ledger.lineage()
        self._restore(records)
        made = frozenset(each.field for each in records if not isinstance(each.origin, Saved))
        last_use = {each.field: recipe for recipe in recipes for each in recipe.inputs}
        freed: list[Field] = []
        for recipe in recipes:
            order = pickle.loads(recipe.order)._replace(wanted=made)
            self._call_first(Station.conduct, order, freed)
            spent = (each.field for each in recipe.inputs if last_use[each.field] is recipe)
            freed = [each for each in spent if each not in self.ledger.live]
        if freed:
            self._call_first(Station.checkpoint, [], freed)

    def _restore(self, records: Sequence[Record]) -> None:
        jobs = {}
        for seat, address in enumerate(self.workers):
            sources = {}
            for record in records:
                if isinstance(saved := record.origin, Saved):
                    bounds = self._bounds(record.field)
                    places = dealt(len(bounds) - 1, len(self.workers), seat)
                    sources[record.field] = {k: saved.between(*bounds[k : k + 2]) for k in places}
            if sources:
                jobs[address] = at_station, self.name, Station.restore, sources
        if jobs:
            call_workers(jobs, self.workers)

    def _save(self) -> None:
        start, freed = time.monotonic(), self.ledger.forget_dropped()
        records, pieces = self.ledger.unsaved(), defaultdict(list)
        fields = [record.field for record in records]
        for (each, _), piece in self._call_first(Station.checkpoint, fields, freed):
            pieces[each].append(piece)
        for record in records:
            each = record.field
            record.origin = Saved(pieces[each], self._bounds(each), self.shelf(each.stem))
        self._empty_trash()
        self.ledger.checkpointed(time.monotonic() - start)

    def _empty_trash(self) -> None:
        stems = [self._trash.pop() for _ in range(len(self._trash))]
        read_concurrently(self.scratch, self.scratch.remove, stems)

    def _bounds(self, each: Field) -> list[int]:
        return self.layout.bounds if each.role is Role.PER_FEATURE else self.layout.owners
