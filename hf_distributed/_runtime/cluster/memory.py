"""Memory: its budgets, the cache that lives within them, and giving it back."""

import ctypes
import math
import os
import platform
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import dask
import pyarrow as pa
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from ..errors import InputError
from .clients import current_client, present_workers, this_worker

IDLE_SECONDS = 600.0  # far longer than a pass, so a job this quiet has lost its driver
WORKER_BASE_BYTES = 300 * 2**20  # a worker with NumPy, Arrow, numba and Dask loaded
_USABLE = 0.7  # Dask warns at this share of a worker's limit, and soon after pauses it
_DRIVER_BYTES = 512 * 2**20
_DRIVER_SHARE = 4  # the rest of a small container is for libraries, vectors and results
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings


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


def setting(name: str) -> int | None:
    """A size from the ``heatflow`` section of Dask's configuration."""
    value = dask.config.get(f"heatflow.{name}", None)
    try:
        return None if value is None else parse_bytes(value)
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"heatflow.{name} must be a size such as '2GiB', not {value!r}.") from None


def process_limit() -> int:
    """The memory that this process may have: the machine's, or less in a container."""
    from distributed.system import memory_limit

    return int(memory_limit())


def driver_memory() -> int:
    """Bytes of shards and columns that the driver may hold during a fit."""
    return setting("driver-memory") or min(_DRIVER_BYTES, _own_limit() // _DRIVER_SHARE)


def usable(limit: int) -> int:
    """Bytes that tasks may use on a worker with this memory limit."""
    return max(int(limit * _USABLE) - WORKER_BASE_BYTES, 0)


def _worker_limit() -> int | None:
    worker = this_worker()
    return None if worker is None else worker.memory_manager.memory_limit


def _own_limit() -> int:
    return _worker_limit() or process_limit()


def worker_memory(local: bool = False) -> tuple[int, int]:
    """The bytes that tasks may use on the smallest worker, and the threads that share them.

    A cluster that has no worker yet is made to start one, as nothing else tells its size.
    """
    sizes = []
    if not local and (client := current_client()) is not None:
        workers = present_workers(client)
        sizes = [
            (usable(w["memory_limit"]), w["nthreads"])
            for w in workers.values()
            if w["memory_limit"]
        ]
        if free := [address for address, w in workers.items() if not w["memory_limit"]]:
            limits = client.run(process_limit, workers=free, on_error="ignore")
            sizes += [(limit // 2, workers[at]["nthreads"]) for at, limit in limits.items()]
    elif (worker := this_worker()) is not None and (limit := _worker_limit()):
        sizes = [(usable(limit), worker.state.nthreads)]
    room, threads = min(sizes or [(process_limit() // 2, CPU_COUNT)])
    return setting("worker-memory") or room, threads


_shared = Cache()


def cached(job: Hashable, key: Hashable, load: Callable[[], Any], budget: float) -> Any:
    """`Cache.get` on the cache that this process's tasks share.

    An infinite `budget` admits the item whatever its size.
    """
    if budget < math.inf and (limit := _worker_limit()):
        budget = min(budget, usable(limit))  # it may be smaller than those that were planned for
    return _shared.get(job, key, load, budget)


def held(job: Hashable, key: Hashable, load: Callable[[], Any], spare: float) -> Any:
    """`Cache.hold` on the cache that this process's tasks share."""
    return _shared.hold(job, key, load, spare)


def release(job: Hashable = None) -> None:
    """Drop one job's items from the cache that this process's tasks share, or else every job's."""
    global _shared
    if job is None:
        _shared = Cache()
    else:
        _shared.release(job)
    return_freed_memory()


@cache
def reuse_freed_memory() -> None:
    """Undo a side effect of the ``MALLOC_TRIM_THRESHOLD_`` that Dask gives its workers.

    With it set, glibc maps every array over 128 kB afresh, and the page faults cost more than
    our kernels do. The values here are those that glibc would reach by itself.
    """
    if platform.libc_ver()[0] == "glibc" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_TRIM_THRESHOLD, 64 * 2**20)


def return_freed_memory() -> None:
    """Hand unused pages back to the system, since Dask judges a worker by its resident size."""
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
