"""What jobs keep in a process between their tasks."""

import math
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

IDLE_SECONDS = 600.0  # far longer than a pass, so a job this quiet has lost its driver


@dataclass
class _Job:
    budget: float = math.inf
    needed: bool = False  # whether the job cannot run without its items
    last_used: float = 0.0
    used: int = 0
    items: dict[Hashable, Any] = field(default_factory=dict)
    loading: dict[Hashable, threading.Lock] = field(default_factory=dict)

    def shed(self, nbytes: float, floor: float = 0) -> None:
        """Drop the newest items until `nbytes` are freed, or only `floor` are left."""
        goal = max(self.used - nbytes, floor)
        while self.items and self.used > goal:
            self.used -= self.items.popitem()[1].nbytes


class Cache:
    """The items of several jobs, within one budget.

    A job's budget is the most that the whole cache may hold beside that job's tasks, so the
    smallest budget applies to all. Items are kept until it is full and then no longer admitted:
    passes visit every item in turn, so evicting the oldest would only evict the one needed next.
    A job with less than an equal share takes room from those with more. A job that has gone quiet
    is dropped, so a driver that died cannot leak memory.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs: dict[Hashable, _Job] = {}  # the one that asked last comes last

    @property
    def items(self) -> dict[Hashable, Any]:
        """The items of the job that asked last."""
        with self._lock:
            return next(reversed(self._jobs.values()), _Job()).items

    @property
    def used(self) -> int:
        """The bytes that all jobs hold."""
        return sum(job.used for job in list(self._jobs.values()))

    def get(self, job: Hashable, key: Hashable, load: Callable[[], Any], budget: float) -> Any:
        """The item at `key`, which is kept if there is room. It must have `nbytes`."""
        with self._lock:
            asker = self._enter(job, budget)
            self._trim_others(asker, budget - asker.used)
            gate = asker.loading.setdefault(key, threading.Lock())
        with gate:
            if (item := asker.items.get(key)) is None:
                item = load()
                with self._lock:
                    if self._jobs.get(job) is asker and self._make_room(asker, item.nbytes):
                        asker.items[key] = item
                        asker.used += item.nbytes
            return item

    def hold(self, job: Hashable, key: Hashable, load: Callable[[], Any], spare: float) -> Any:
        """The one item that `job` cannot run without, beside which others may keep `spare` bytes.

        Room is made before it is loaded, and it takes the place of the job's previous item.
        """
        with self._lock:
            asker = self._enter(job, math.inf)
            asker.needed = True
            if key not in asker.loading:
                asker.items, asker.loading, asker.used = {}, {key: threading.Lock()}, 0
            self._trim_others(asker, spare)
            items, gate = asker.items, asker.loading[key]
        with gate:
            item = items.get(key)
            item = load() if item is None else item
            with self._lock:
                if items is asker.items:
                    items[key], asker.used, asker.budget = item, item.nbytes, item.nbytes + spare
            return item

    def release(self, job: Hashable) -> None:
        """Drop the items of one job."""
        with self._lock:
            self._jobs.pop(job, None)

    def _enter(self, job: Hashable, budget: float) -> _Job:
        now, asker = time.monotonic(), self._jobs.pop(job, None) or _Job()
        asker.budget, asker.last_used = budget, now
        self._jobs = {k: j for k, j in self._jobs.items() if now - j.last_used < IDLE_SECONDS}
        self._jobs[job] = asker
        return asker

    def _trim_others(self, asker: _Job, budget: float) -> None:
        """Bring the other jobs within `budget`, starting with the one that asked longest ago."""
        others = [job for job in self._jobs.values() if job is not asker]
        for other in others:
            other.shed(sum(job.used for job in others) - budget)

    def _make_room(self, asker: _Job, nbytes: int) -> bool:
        jobs = self._jobs.values()
        budget = min(job.budget for job in jobs)
        if self.used + nbytes <= budget or asker.budget == math.inf:
            return True
        sharing = [job for job in jobs if not job.needed]
        share = (budget - sum(job.used for job in jobs if job.needed)) / max(len(sharing), 1)
        if asker.used + nbytes <= share:
            for other in sharing:
                other.shed(self.used + nbytes - budget, share)
        return self.used + nbytes <= budget
