"""Memory budgets, and the cache that lives within them."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from .allocator import return_freed_memory
from .errors import InputError
from .tasks import current_client

WORKER_BASE_BYTES = 300 * 2**20  # a worker with NumPy, Arrow, numba and Dask loaded
_USABLE = 0.7  # Dask warns at this share of a worker's limit, and soon after pauses it


def setting(name: str) -> int | None:
    """A size from the ``heatflow`` section of Dask's configuration."""
    value = dask.config.get(f"heatflow.{name}", None)
    try:
        return None if value is None else parse_bytes(value)
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"heatflow.{name} must be a size such as '2GiB', not {value!r}.") from None


def driver_memory() -> int:
    """Bytes of shards and columns that the driver may hold during a fit."""
    return setting("driver-memory") or 512 * 2**20


def usable(limit: int) -> int:
    """Bytes that tasks may use on a worker with this memory limit."""
    return max(int(limit * _USABLE) - WORKER_BASE_BYTES, 0)


def worker_memory(local: bool = False) -> tuple[int, int]:
    """The bytes that tasks may use on the smallest worker, and the threads that share them."""
    found = [(psutil.virtual_memory().total // 2, CPU_COUNT)]
    if not local and (client := current_client()) is not None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limited = [(usable(w["memory_limit"]), w["nthreads"]) for w in workers if w["memory_limit"]]
        found = limited or found
    room, threads = min(found)
    return setting("worker-memory") or room, threads


class Cache:
    """What one job keeps in a process between its tasks.

    Items are kept until the budget is full and then no longer admitted. Passes visit every
    item in turn, so evicting the oldest would only evict the one needed next. A new job takes
    the place of the previous one, so a driver that died cannot leak memory.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.job: Hashable = None
        self.items: dict[Hashable, Any] = {}
        self.loading: dict[Hashable, threading.Lock] = {}
        self.used = 0

    def get(self, job: Hashable, key: Hashable, load: Callable[[], Any], budget: float) -> Any:
        """The item at `key`. What `load` returns must have `nbytes`."""
        with self.lock:
            if job != self.job:
                self.job, self.items, self.loading, self.used = job, {}, {}, 0
            items, gate = self.items, self.loading.setdefault(key, threading.Lock())
        with gate:
            if key in items:
                return items[key]
            item = load()
            with self.lock:
                if items is self.items and self.used + item.nbytes <= budget:
                    items[key] = item
                    self.used += item.nbytes
            return item


_shared = Cache()


def cached(job: Hashable, key: Hashable, load: Callable[[], Any], budget: float) -> Any:
    """`Cache.get` on the cache that this process's tasks share."""
    return _shared.get(job, key, load, budget)


def release() -> None:
    """Empty the cache that this process's tasks share."""
    global _shared
    _shared = Cache()
    return_freed_memory()
