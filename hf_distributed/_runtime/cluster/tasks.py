"""Running tasks on the current Dask client, or else on this process's threads."""

import asyncio
import operator
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures as threads
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from ..errors import InputError, StoreError
from ..progress import Bar, progress, silenced
from ..store.folder import Folder
from .clients import (
    as_task,
    check_workers,
    current_client,
    default_client,
    inside_task,
    present_workers,
)
from .memory import reuse_freed_memory

T = TypeVar("T")

_BATCH_TASKS = 256
_MANY_TASKS = 32


def worker_threads() -> list[str | None]:
    """One item for each thread that runs tasks: its worker's address, or None if it is ours."""
    client = current_client()
    if client is None:
        return [None] * (1 if inside_task() else CPU_COUNT)
    counts = client.nthreads() or {at: w["nthreads"] for at, w in present_workers(client).items()}
    return [address for address, count in sorted(counts.items()) for _ in range(count)]


def run_tasks(
    label: str,
    task: Callable[..., T],
    jobs: Sequence[tuple],
    *,
    local: bool = False,
) -> list[T]:
    """Return ``[task(*job) for job in jobs]``, computed in parallel.

    An argument that is a Dask `Delayed` is computed first. `local` keeps the tasks in this
    process. An error or an interrupt cancels the tasks that remain.
    """
    client = None if local else current_client()
    with progress(label, len(jobs)) as bar:
        if client is not None:
            return _on_cluster(client, label, task, jobs, bar)
        if any(isinstance(argument, Delayed) for job in jobs for argument in job):
            lazy = [_delay(label, task, job) for job in jobs]
            _refuse_persisted(lazy)
            scheduler = "sync" if inside_task() else None if default_client() is None else "threads"
            return list(dask.compute(*lazy, scheduler=scheduler))
        return _on_threads(task, jobs, bar)


def _refuse_persisted(lazy: list[Delayed]) -> None:
    """Refuse data that lives on a cluster, when the tasks cannot go there."""
    if default_client() is not None:
        from distributed import futures_of

        if futures_of(lazy):
            raise InputError(
                "This Dask collection is persisted on the cluster, which a call from inside a task "
                "or on an asynchronous client's event loop cannot wait for. Make the call from "
                "your own program's thread, or pass files or a collection that is not persisted."
            )


class Opaque:
    """Hides a value from Dask, which would take a tuple or a dataclass apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Sealed:
    """An argument that many tasks share, pickled once.

    A worker keeps each finished task until the stage ends. Unpickled, a large graph's handle and
    what it has read would take megabytes for each of them.
    """

    def __init__(self, value: object) -> None:
        from distributed.protocol.pickle import dumps

        self.data = dumps(value)

    def open(self) -> Any:
        return pickle.loads(self.data)


class Call:
    """A task with its plain arguments, which Dask would otherwise search and rewrite."""

    def __init__(self, task: Callable[..., Any], job: tuple) -> None:
        self.task = task
        self.gaps = [k for k, argument in enumerate(job) if isinstance(argument, Delayed)]
        self.job = [None if k in self.gaps else argument for k, argument in enumerate(job)]

    def __call__(self, *computed: object) -> Any:
        job = [
            argument.open() if isinstance(argument, _Sealed) else argument for argument in self.job
        ]
        for k, value in zip(self.gaps, computed, strict=True):
            job[k] = value
        reuse_freed_memory()
        with as_task(), silenced():
            return self.task(*job)


def _key(label: str) -> str:
    # The dashboard groups tasks by the words before the hash.
    return f"{label.replace(' ', '-')}-{uuid.uuid4().hex}"


def _delay(label: str, task: Callable[..., Any], job: tuple) -> Delayed:
    call = Call(task, job)
    function = dask.delayed(call, name=_key(label), traverse=False)
    return function(*(job[k] for k in call.gaps), dask_key_name=_key(label))


def _on_cluster(
    client: Any, label: str, task: Callable[..., T], jobs: Sequence[tuple], bar: Bar
) -> list[T]:
    from distributed import as_completed

    check_workers(client)
    futures: list[Any] = []
    try:
        if any(isinstance(argument, Delayed) for job in jobs for argument in job):
            futures += client.compute([_delay(label, task, job) for job in jobs])
        else:
            futures += _submit_together(client, label, task, jobs)
        for future in as_completed(futures, loop=client.loop):
            if future.status in ("error", "cancelled"):
                future.result()
            bar.advance()
        # This waits too, if a worker is lost between the end of its task and now.
        return list(client.gather(futures, direct=False))
    except BaseException:
        with suppress(Exception):  # the cluster may be what failed
            client.cancel(futures)
        raise


def _submit_together(client: Any, label: str, task: Callable, jobs: Sequence[tuple]) -> list[Any]:
    """Submit in batches, so that what the jobs share is sent and kept once for each batch.

    A large graph's handle takes half a megabyte. Sent with each of a thousand tasks, it keeps the
    scheduler from reading for so long that the connection times out. Keys of one name also let
    the scheduler hold the tasks back until a worker has room for them.
    """
    if len(jobs) >= _MANY_TASKS:
        shared = set.intersection(*(set(map(id, job)) for job in jobs))
        sealed = {id(argument): _Sealed(argument) for argument in jobs[0] if id(argument) in shared}
        jobs = [tuple(sealed.get(id(argument), argument) for argument in job) for job in jobs]
    calls, name = [Call(task, job) for job in jobs], _key(label)
    keys = [(name, k) for k in range(len(calls))]
    return list(client.map(operator.call, calls, key=keys, pure=False, batch_size=_BATCH_TASKS))


def _on_threads(task: Callable[..., T], jobs: Sequence[tuple], bar: Bar) -> list[T]:
    calls = [Call(task, job) for job in jobs]
    if len(calls) <= 1 or inside_task():
        return [call() for call in calls]
    pool = threads.ThreadPoolExecutor(CPU_COUNT, "heatflow")
    try:
        futures = [pool.submit(call) for call in calls]
        for future in threads.as_completed(futures):
            future.result()
            bar.advance()
        return [future.result() for future in futures]
    except Exception:
        pool.shutdown(cancel_futures=True)  # so that nothing is written after the error
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def on_every_process(
    function: Callable[..., object], *arguments: object, local: bool = False
) -> None:
    """Call a quick clean-up `function` here and, unless `local`, on each worker that answers."""
    function(*arguments)
    if not local and (client := current_client()) is not None:
        with suppress(Exception):
            client.run(function, *arguments, on_error="ignore", callback_timeout=5)


def check_seen(sees: Callable[[], bool], what: object) -> None:
    """Refuse at the start if `sees` is false on a worker, or is refused there."""
    if (client := current_client()) is None:
        return
    present_workers(client)  # with none, there would be nobody to ask
    check_workers(client)
    answers = client.run(_look, sees, on_error="return")
    # A worker that is gone gives a connection error. That is for the scheduler to handle.
    if blind := [address for address, answer in answers.items() if answer is False]:
        raise InputError(
            f"The worker at {blind[0]} cannot see {what}. Every worker must reach the same "
            "files as the driver: use a shared file system, or a URL such as s3://, with "
            "credentials set on the workers too."
        )
    for address, answer in answers.items():
        if isinstance(answer, StoreError):
            raise StoreError(f"On the worker at {address}: {answer}")


async def _look(sees: Callable[[], bool]) -> bool:
    try:
        return await asyncio.to_thread(sees)  # retries must not hold up the worker's heartbeat
    except StoreError:
        raise
    except Exception:  # each file system has its own errors for a missing file or a refusal
        return False


def check_visible(folder: Folder, probe: str) -> None:
    """Refuse at the start if a worker does not see what the driver writes in `folder`."""
    if not folder.shared or current_client() is None:
        return
    token = uuid.uuid4().hex.encode()
    folder.write(probe, token)
    try:
        check_seen(lambda: bytes(folder.read(probe)) == token, folder)
    finally:
        folder.remove(probe)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask supplies the threads, and BLAS's own only slow down matrices as small as ours."""
    with nullcontext() if inside_task() else _libraries().limit(limits=1, user_api="blas"):
        yield
