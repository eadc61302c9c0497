"""Calls from the driver to a worker, and from one worker to another, that are not tasks.

Scheduling a task takes longer than a short pass of a fit, and Dask would keep a record of every
piece that two workers exchange. A *direct call* uses the handler behind `Client.run` instead. The
driver's calls are relayed by the scheduler, so the driver need not reach the workers. A worker's
calls use its own pool of connections, with the cluster's TLS settings.

Dask does not repeat a direct call elsewhere. One that cannot be delivered raises `Unreachable`.
"""

import asyncio
import logging
import os
import pickle
import traceback
import uuid
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InputError
from . import tasks
from .clients import current_client, working_for

if TYPE_CHECKING:
    from distributed import Client, Worker

T = TypeVar("T")

_LOOK_SECONDS = 0.25  # between two looks at whether an answer can still come
_TRIES = 3  # of a call whose connection breaks, so a function must bear being called again later
_CALLS_AT_ONCE = 256  # that a process serves; a thread is started only when one is needed

_running: dict[str, Future] = {}  # the calls that this process is serving, by name


class Unreachable(Exception):
    """A worker is gone or cannot be reached. The argument is its address."""


def call_workers(jobs: Mapping[str, tuple], needed: Collection[str]) -> list[Any]:
    """For each address, call ``job[0](*job[1:])`` on that worker. Returns the results in order.

    The wait ends as soon as the scheduler has lost one of the workers that are `needed`.
    """
    if (client := current_client()) is None:
        raise ConnectionError("The Dask client was closed during the fit.")
    calls = {address: tasks.Call(job[0], job[1:]) for address, job in jobs.items()}
    answers = client.sync(_watched, client, calls, needed)
    return [_result(pickle.loads(answer)) for answer in answers]


async def _watched(
    client: "Client", calls: Mapping[str, tasks.Call], needed: Collection[str]
) -> list[bytes]:
    async def send(address: str, name: str) -> bytes:
        call = calls[address]
        run: Any = client.run(_answer_driver, name, call, workers=[address], asynchronous=True)
        return bytes((await run)[address])

    answers = asyncio.gather(*(_delivered(at, partial(send, at, uuid.uuid4().hex)) for at in calls))
    answers.add_done_callback(lambda done: done.cancelled() or done.exception())  # or it is logged
    try:
        while not (await asyncio.wait([answers], timeout=_LOOK_SECONDS))[0]:
            present = await client.nthreads(asynchronous=True)
            if gone := [address for address in needed if address not in present]:
                raise Unreachable(gone[0])
        return list(answers.result())
    finally:
        answers.cancel()


async def _delivered(address: str, send: Callable[[], Awaitable[T]]) -> T:
    from distributed.comm import CommClosedError

    for _ in range(_TRIES):
        try:
            return await send()
        except CommClosedError:
            continue
        except (OSError, RuntimeError, asyncio.CancelledError) as error:
            # Dask has tried to connect for long enough already, or a pool has been closed.
            if (task := asyncio.current_task()) is not None and task.cancelling():
                raise
            raise Unreachable(address) from error
    raise Unreachable(address)


class Peers:
    """A worker's threads and connections, for the functions of one job that are called on it.

    With no `worker`, the threads are this process's, and there are no others to call.
    """

    def __init__(self, worker: "Worker | None") -> None:
        self.worker, self.abandoned = worker, False

    def compute(self, task: Callable[..., T], jobs: Sequence[tuple], at_once: int) -> list[T]:
        """``task(*job)`` for each job, on the threads that the worker has for tasks."""
        if (worker := self.worker) is None:
            return tasks.run_tasks("pass", task, jobs, local=True)
        calls = (tasks.Call(task, job) for job in jobs)
        futures = (worker.executor.submit(_run_for, worker, call) for call in calls)
        return list(self.in_order(futures, at_once))

    def call(self, address: str, function: Callable[..., T], *arguments: object) -> "Future[T]":
        """Start ``function(*arguments)`` on another worker."""
        from distributed.protocol.pickle import dumps

        worker: Any = self.worker
        named = uuid.uuid4().hex, tasks.Call(function, arguments)
        message = {"function": dumps(_answer), "args": dumps(named)}

        async def ask() -> Any:
            response = await _delivered(address, lambda: worker.rpc(address).run(**message))
            if response["status"] != "OK":  # the function's own errors come as its result
                raise Unreachable(address)
            return _result(response["result"].value)

        return asyncio.run_coroutine_threadsafe(ask(), worker.loop.asyncio_loop)

    def in_order(self, futures: "Iterable[Future[T]]", at_once: int) -> Iterator[T]:
        """The results of futures that are started as they are drawn, no more than `at_once`."""
        started: deque[Future[T]] = deque()
        try:
            for future in futures:
                started.append(future)
                if len(started) >= at_once:
                    yield self._wait(started[0])
                    started.popleft()
            while started:
                yield self._wait(started[0])
                started.popleft()
        finally:
            for future in started:
                future.cancel()

    def _wait(self, future: "Future[T]") -> T:
        while not wait([future], _LOOK_SECONDS).done:
            assert self.worker is not None
            if self.abandoned or is_closing(self.worker):
                raise Unreachable(self.worker.address)
        return future.result()


def is_closing(worker: "Worker") -> bool:
    from distributed import Status

    return worker.status in (Status.closing, Status.closed, Status.failed)


async def _answer(name: str, call: tasks.Call, dask_worker: "Worker") -> tasks.Opaque:
    """The call's result, or its error. It may wait for others, so it has a thread of its own."""
    logging.getLogger("distributed.worker").addFilter(_is_news)
    try:
        if (running := _running.get(name)) is None:  # or else its connection broke while it ran
            running = _running[name] = _callers(os.getpid()).submit(_run_for, dask_worker, call)
            running.add_done_callback(lambda _: _running.pop(name))
        answer = await asyncio.wrap_future(running)
    except Exception as error:
        if not isinstance(error, InputError | Unreachable):  # a pickle has no traceback
            error.add_note(f"On {dask_worker.address}: {traceback.format_exc()}")
        answer = error
    # A worker that is closing frees what its jobs keep, so even a result may describe nothing.
    return tasks.Opaque(Unreachable(dask_worker.address) if is_closing(dask_worker) else answer)


async def _answer_driver(name: str, call: tasks.Call, dask_worker: "Worker") -> bytes:
    # Dask would leave the arrays of a result unaligned, and kernels would be compiled for that.
    from distributed.protocol.pickle import dumps

    return bytes(dumps((await _answer(name, call, dask_worker)).value))


def _result(answer: Any) -> Any:
    if isinstance(answer, Exception):
        raise answer
    return answer


def _run_for(worker: "Worker", call: tasks.Call) -> Any:
    with working_for(worker):
        return call()


@cache
def _callers(process: int) -> ThreadPoolExecutor:
    """Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(_CALLS_AT_ONCE, "heatflow-call")


def _is_news(record: logging.LogRecord) -> bool:
    """A worker logs every direct call, and a fit makes dozens of them in a second."""
    return record.args not in ((_answer.__name__,), (_answer_driver.__name__,))
