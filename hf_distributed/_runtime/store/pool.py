"""Keeping many requests to an object store under way, so that they cost one wait between them."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Content = TypeVar("Content")

REQUESTS_AT_ONCE = 64  # in one process, which keeps as many connections
_WRITES_AT_ONCE = 4  # of one caller, which holds their bytes meanwhile
_THREAD_NAME = "heatflow-request"
_writes: ContextVar[deque[Future] | None] = ContextVar("writes", default=None)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(REQUESTS_AT_ONCE, _THREAD_NAME)


def in_order(
    read: Callable[[Item], Content], items: Iterable[Item], at_once: int
) -> Iterator[Content]:
    """``map(read, items)``, with up to `at_once` of the results fetched or held."""
    finish_writes()
    # A thread of the pool that waited for the pool could wait for ever.
    if at_once <= 1 or threading.current_thread().name.startswith(_THREAD_NAME):
        yield from map(read, items)
        return
    started: deque[Future[Content]] = deque()
    try:
        for item in items:
            started.append(_pool(os.getpid()).submit(read, item))
            if len(started) >= at_once:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        for future in started:
            future.cancel()


@contextmanager
def writing_together() -> Iterator[None]:
    """Let this thread go on while its files are uploaded, in any order.

    They have all been written when the context ends, and before the thread's next read.
    """
    finish_writes()  # those of an outer context, for which the reads in here would not wait
    writes: deque[Future] = deque()
    token = _writes.set(writes)
    try:
        yield
        finish_writes()
    finally:
        _writes.reset(token)
        wait(writes)  # so that nothing is written after an error


def start_write(write: Callable[[], None]) -> None:
    """Call `write`, in the background if this thread is `writing_together`."""
    if (writes := _writes.get()) is None:
        write()
        return
    _wait_until(writes, _WRITES_AT_ONCE - 1)
    writes.append(_pool(os.getpid()).submit(write))


def finish_writes() -> None:
    """Wait for the writes that this thread has started, and raise the first one's error."""
    if writes := _writes.get():
        _wait_until(writes, 0)


def _wait_until(writes: deque[Future], n_left: int) -> None:
    while len(writes) > n_left:
        oldest = writes.popleft()
        try:
            oldest.result()
        except BaseException:
            # A read may take this error for its own and pass over it. The context must still fail.
            writes.appendleft(oldest)
            raise
