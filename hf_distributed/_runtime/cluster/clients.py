"""Finding the Dask client to submit to, and making sure that its cluster runs our code."""

import importlib
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from ..errors import InputError
from ..progress import log, progress
from ..version import SOURCE_DIGEST, __version__

if TYPE_CHECKING:
    from distributed import Client, Future, Worker


_LOOP_SECONDS = 60.0  # an event loop that is silent for this long is waiting for us
_state = threading.local()
_checked: "WeakSet[Client]" = WeakSet()
_scheduler_checked: "WeakSet[Client]" = WeakSet()


@contextmanager
def as_task() -> Iterator[None]:
    """Mark this thread as running one of our tasks."""
    outer = getattr(_state, "inside", False)
    _state.inside = True
    try:
        yield
    finally:
        _state.inside = outer


@contextmanager
def working_for(worker: "Worker") -> Iterator[None]:
    """Tell `this_worker` whose thread this is, when Dask has not started the call as a task."""
    _state.worker = worker
    try:
        yield
    finally:
        _state.worker = None


def this_worker() -> "Worker | None":
    """The Dask worker whose task this thread runs, if any."""
    known: Worker | None = getattr(_state, "worker", None)
    if known is not None:
        return known
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            return get_worker()
    return None


def default_client() -> "Client | None":
    """The client that Dask itself would use, whether or not we can wait on it."""
    if "distributed" in sys.modules:
        import distributed

        with suppress(ValueError):
            return distributed.default_client()
    return None


def inside_task() -> bool:
    """Whether this thread works for a task, from which waiting on other tasks could deadlock."""
    if getattr(_state, "inside", False) or this_worker() is not None:
        return True
    # A thread that a task has started does not know its worker, but finds that worker's client.
    client = default_client()
    return client is not None and client.id.startswith("Client-worker-")


def current_client() -> Any:
    """The Dask client to submit to, if there is one that this thread may wait on."""
    client = default_client()
    if client is None or inside_task():
        return None
    if client.asynchronous:
        warnings.warn(
            "The current Dask client is asynchronous, and a call on its event loop cannot wait for "
            "it, so this one runs in this process. To use the cluster, write "
            "`await asyncio.to_thread(function, ...)`.",
            stacklevel=1,  # one place, so that it is shown once
        )
        return None
    if client._asynchronous:  # it borrows the user's loop, where other clients have their own
        _check_loop(client)
    return client


def _check_loop(client: "Client") -> None:
    answered = threading.Event()
    assert client.loop is not None
    client.loop.add_callback(answered.set)
    if not answered.wait(_LOOP_SECONDS):
        raise InputError(
            "The event loop of the asynchronous Dask client is blocked, perhaps by waiting for "
            "this thread. Write `await asyncio.to_thread(function, ...)`, or use a client that is "
            "not asynchronous."
        )


def ask_for_worker(client: "Client", timeout: float | None = None) -> "Future":
    """Wait for a task to run, since an adaptive cluster starts workers only for tasks.

    Such a cluster keeps one worker for as long as the returned future is held.
    """
    from distributed import wait

    log.info("waiting for a worker to join %s", client.scheduler.address)
    future = client.submit(int, key=f"wait-for-a-worker-{uuid.uuid4().hex}")
    with progress("wait for a worker"):
        wait(future, timeout)
    return future


def present_workers(client: "Client") -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each worker, by address. Waits until there is one."""
    held = []
    while True:
        info = client.scheduler_info(n_workers=-1)
        if client.status != "running":
            raise ConnectionError("The scheduler is gone. Repeat the call to resume.")
        if info["workers"]:
            return dict(info["workers"])
        held.append(ask_for_worker(client))


def check_scheduler(client: "Client") -> None:
    """Compare the scheduler's version and source with ours, since it unpickles every task."""
    if client in _scheduler_checked:
        return
    try:
        answer = client.run_on_scheduler(_version_query())
    except Exception as error:
        answer = error
    _refuse_other_code(f"scheduler at {client.scheduler.address}", answer)
    _scheduler_checked.add(client)


def check_workers(client: "Client") -> None:
    """Check the scheduler and each worker in that way, until the client has passed once."""
    if client in _checked:
        return
    check_scheduler(client)
    answers = client.run(_version_query(), on_error="return")
    for worker, answer in answers.items():
        _refuse_other_code(f"worker at {worker}", answer)
    if answers:
        _checked.add(client)


def _version_query() -> Callable[[], tuple[str, str | None]]:
    # A nested function travels as code, so it runs even where this package is old or missing.
    def installed() -> tuple[str, str | None]:
        version = importlib.import_module("hf_distributed").__version__
        module = importlib.import_module("hf_distributed._runtime.version")
        return version, getattr(module, "SOURCE_DIGEST", None)

    return installed


def _refuse_other_code(process: str, answer: tuple[str, str | None] | BaseException) -> None:
    if isinstance(answer, ImportError):
        has = "no"
    elif isinstance(answer, BaseException):
        return  # a worker that is gone is for the scheduler to handle, which may refuse to run code
    elif answer[0] != __version__:
        has = f"version {answer[0]} of"
    elif answer[1] != SOURCE_DIGEST:
        has = f"other code under version {__version__} of"
    else:
        return
    raise InputError(
        f"The {process} has {has} hf-distributed. Install the driver's copy of version "
        f"{__version__} on the scheduler and on every worker, and restart them."
    )
