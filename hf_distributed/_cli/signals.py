"""Stopping promptly on SIGTERM and Ctrl-C, and leaving no process behind."""

import multiprocessing
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 4.0


class _Stopped(BaseException):
    """Raised in the main thread by a signal. Typer would swallow a `KeyboardInterrupt`."""


@contextmanager
def stoppable() -> Iterator[None]:
    """On a signal, give the code within a few seconds to unwind, and then end the process."""
    asked = threading.Event()

    def stop(number: int, frame: FrameType | None) -> None:
        if asked.is_set():
            _end()
        asked.set()
        raise _Stopped

    # A handler waits for compiled code to return, but the wake-up socket is written at once.
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    signal.set_wakeup_fd(theirs.fileno())
    threading.Thread(target=_watch, args=(ours,), daemon=True).start()
    for number in _SIGNALS:
        signal.signal(number, stop)
    try:
        yield
    finally:
        if asked.is_set():
            _end()  # a normal exit would wait for the tasks on our threads
        signal.set_wakeup_fd(-1)
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        theirs.close()


def _watch(wakeup: socket.socket) -> None:
    with wakeup:
        while received := wakeup.recv(1):
            if received[0] in _SIGNALS:
                time.sleep(_GRACE_SECONDS)
                _end()


def _end() -> NoReturn:
    for worker in multiprocessing.active_children():
        with suppress(ValueError):  # Dask has just closed it
            worker.kill()
            worker.join(1)
    with suppress(OSError):  # not by way of sys.stderr, whose lock another thread may hold
        cursor = b"\x1b[?25h\n" if os.isatty(2) else b""  # a progress bar hides it
        os.write(2, cursor + b"stopped. Finished parts are kept: repeat the command to resume.\n")
    os._exit(1)
