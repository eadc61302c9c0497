"""Telling an adaptive cluster which workers a fit is using, and how many it could use.

Such a cluster looks only at tasks. A fit's passes are direct calls, and Dask knows nothing of what
they keep in memory. So a fit has tasks that do no work, which Dask cancels if the driver dies.
"""

import math
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import dask
from dask.utils import parse_timedelta

from .clients import current_client
from .peers import is_closing

_LOOK_SECONDS = 0.05


def retain(workers: Iterable[str], leave: Callable[[], object]) -> list[Any]:
    """Keep these workers while the returned futures are held. Each calls `leave` afterwards.

    A task that has seceded counts as work, and takes none of its worker's threads.
    """
    submit = current_client().submit
    return [
        submit(_stay, leave, key=f"keep-worker-{uuid.uuid4().hex}", workers=[address])
        for address in workers
    ]


def ask_for_threads(count: int) -> list[Any]:
    """Make an adaptive cluster grow to `count` threads while the returned futures are held.

    Tasks that no worker may run count as a backlog. There are as many as would keep those threads
    busy for the time in which the cluster aims to clear it. A fixed cluster ignores them.
    """
    aim, each = (
        parse_timedelta(dask.config.get(f"distributed.{name}"))
        for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
    )
    name, n_tasks = f"want-workers-{uuid.uuid4().hex}", count * min(math.ceil(aim / each), 100)
    keys = [(name, k) for k in range(n_tasks)]
    return list(current_client().map(int, range(n_tasks), key=keys, resources={name: 1}))


def _stay(leave: Callable[[], object]) -> None:
    from distributed import get_worker, secede

    worker = get_worker()
    key = worker.get_current_task()
    secede()
    # Dask cannot interrupt a task, so this one watches for its own cancellation.
    while not is_closing(worker):
        task = worker.state.tasks.get(key)
        if task is None or task.state not in ("executing", "long-running"):
            break
        time.sleep(_LOOK_SECONDS)
    leave()
