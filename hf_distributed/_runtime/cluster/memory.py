"""Memory budgets, and the cache that lives within them."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from ..errors import InputError
from .allocator import return_freed_memory
from .cache import Cache
from .clients import current_client, present_workers, this_worker

WORKER_BASE_BYTES = 300 * 2**20  # a worker with NumPy, Arrow, numba and Dask loaded
_USABLE = 0.7  # Dask warns at this share of a worker's limit, and soon after pauses it
_DRIVER_BYTES = 512 * 2**20
_DRIVER_SHARE = 4  # the rest of a small container is for libraries, vectors and results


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
