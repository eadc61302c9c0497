"""Sending short calls straight to their workers.

Scheduling a task costs the driver about 9 ms, which is more than a short pass of a fit takes. A
direct call costs a quarter of that. It waits for one of the worker's own threads, as a task does,
but Dask will not repeat it elsewhere. So after any failure the caller runs the jobs as tasks.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from ..progress import log
from . import tasks
from .clients import current_client, working_for

if TYPE_CHECKING:
    from distributed import Worker

T = TypeVar("T")

_PATIENCE_SECONDS = 10.0  # a worker this slow is busy or frozen, and the scheduler should step in


def call_directly(
    task: Callable[..., T], jobs: Sequence[tuple], workers: Sequence[str | None]
) -> list[T] | None:
    """``task(*job)`` for each job on its worker, or None if any of them gave no result."""
    if (client := current_client()) is None:
        return None
    shares: dict[str | None, list[tasks.Call]] = {}
    for worker, job in zip(workers, jobs, strict=True):
        shares.setdefault(worker, []).append(tasks.Call(task, job))

    async def send() -> list:
        calls = [
            client.run(_run_share, share, workers=[worker], asynchronous=True)
            for worker, share in shares.items()
        ]
        return await asyncio.gather(*calls, return_exceptions=True)

    try:
        answers = client.sync(send, callback_timeout=_PATIENCE_SECONDS)
    except TimeoutError as error:
        answers = [error]
    if errors := [answer for answer in answers if isinstance(answer, BaseException)]:
        log.debug("a direct call failed, and will run as a task: %r", errors[0])
        return None
    results = {worker: iter(answer[worker]) for worker, answer in zip(shares, answers, strict=True)}
    return [next(results[worker]) for worker in workers]


async def _run_share(calls: list[tasks.Call], dask_worker: "Worker") -> list:
    def run(call: tasks.Call) -> object:
        with working_for(dask_worker):
            return call()

    logging.getLogger("distributed.worker").addFilter(_is_news)
    loop = asyncio.get_running_loop()
    running = [loop.run_in_executor(dask_worker.executor, run, call) for call in calls]
    return await asyncio.gather(*running)


def _is_news(record: logging.LogRecord) -> bool:
    """A worker logs every direct call, and a fit makes dozens of them in a second."""
    return record.args != (_run_share.__name__,)
