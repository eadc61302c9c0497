"""One writer at a time for an output folder."""

import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import locket

from ..errors import InputError
from ..progress import log
from .folder import Folder, LocalFolder
from .retries import retrying_for

MARKER = ".heatflow"  # marks the folder as ours, and is what a local lock locks
LEASE = ".heatflow-lease"
LEASE_SECONDS = 15.0
_LOOKS = 30  # at another job's lease, within that time


@contextmanager
def exclusive(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold `folder` for writing. Yields a check that raises if the hold was lost."""
    if not folder.shared:
        yield lambda: None
    elif isinstance(folder, LocalFolder):
        # The system drops this lock when its process dies, so a rerun never waits.
        os.makedirs(folder.url, exist_ok=True)
        lock = locket.lock_file(f"{folder.url}/{MARKER}", timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise _busy(folder) from None
        try:
            yield lambda: None
        finally:
            lock.release()
    else:
        lease = _Lease(folder)
        try:
            yield lease.confirm
        finally:
            lease.release()


def _busy(folder: Folder) -> InputError:
    return InputError(f"Another job is writing {folder}. Wait for it, or choose another path.")


class _Lease:
    """A lock for object stores: a file that its holder keeps rewriting.

    A lease is stale when it is seen not to change, so machines need not agree on the time.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.token = uuid.uuid4().hex.encode()
        self.stopped = threading.Event()
        if (seen := self._read()) is not None:
            log.info("%s is locked; waiting to see if that job is alive", folder)
            # Looks are counted, not seconds: while the store is down, no holder can renew.
            for _ in range(_LOOKS):
                time.sleep(LEASE_SECONDS / _LOOKS)
                if (now := self._read()) is None:
                    break
                if now != seen:
                    raise _busy(folder)
        folder.write(LEASE, self.token)
        time.sleep(LEASE_SECONDS / 50)  # of two that start together, the later write wins
        self.confirm()
        folder.write(MARKER, b"")
        self.thread = threading.Thread(target=self._renew, daemon=True)
        self.thread.start()

    def _read(self) -> bytes | None:
        try:
            return bytes(self.folder.read(LEASE))
        except FileNotFoundError:
            return None

    def _held(self) -> bool:
        return (self._read() or b"").startswith(self.token)

    def _renew(self) -> None:
        while not self.stopped.wait(LEASE_SECONDS / 8):
            # A late write could replace a rival's lease. If ours is lost, `confirm` says so.
            with suppress(Exception), retrying_for(0):
                if self._held():
                    self.folder.write(LEASE, self.token + uuid.uuid4().hex.encode())

    def confirm(self) -> None:
        if not self._held():
            raise _busy(self.folder)

    def release(self) -> None:
        self.stopped.set()
        self.thread.join()
        # An unreleased lease goes stale by itself.
        with suppress(OSError), retrying_for(LEASE_SECONDS / 2):
            if self._held():
                self.folder.remove(LEASE)
