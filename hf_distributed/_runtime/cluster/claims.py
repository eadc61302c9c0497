"""A process's hidden folder among a user's files, which a later job removes if it was killed.

The owner of such a *claim* shows in two ways that it is alive. It holds a lock on a file of its own
machine, which tells a job on that machine at once. For jobs elsewhere, it keeps rewriting a file in
the claim, its *pulse*. A pulse has stopped when it is seen not to change, so machines need not
agree on the time.
"""

import os
import re
import socket
import tempfile
import threading
import time
import uuid
from contextlib import ExitStack, suppress

import locket

from ..errors import InputError
from ..progress import log
from ..store.folder import Folder, open_folder
from ..store.retries import retrying_for
from ..store.urls import redact

PULSE_SECONDS = 5.0
_MISSED_PULSES = 6  # after which the owner counts as dead
_PREFIX = ".heatflow-scratch-"  # Spark, Arrow and our readers skip names that start with a dot


class Claim:
    """A new folder in `parent`, from `take` until `give_up`."""

    PULSE = "pulse"

    def __init__(self, parent: Folder) -> None:
        self.parent, self.name = parent, _PREFIX + uuid.uuid4().hex
        self.folder = open_folder(f"{parent.url.rstrip('/')}/{self.name}")
        self.held, self.ended = ExitStack(), threading.Event()

    def take(self) -> None:
        with ExitStack() as held:
            held.enter_context(locket.lock_file(_lock_of(self.name)))
            held.callback(_remove_lock, self.name)
            self._beat()
            self.held = held.pop_all()
        self.held.callback(self.folder.remove, "")
        pulse = threading.Thread(target=self._keep_beating, daemon=True)
        pulse.start()
        self.held.callback(pulse.join)  # a late beat would make the folder again
        self.held.callback(self.ended.set)

    def give_up(self) -> None:
        """Wait until every rival has been judged, and then remove the folder."""
        self.held.close()

    def _beat(self) -> None:
        self.folder.write(self.PULSE, uuid.uuid4().bytes)

    def _keep_beating(self) -> None:
        while not self.ended.wait(PULSE_SECONDS):
            with suppress(Exception), retrying_for(PULSE_SECONDS):
                self._beat()

    def clear_rivals(self, keeping: object) -> None:
        """Remove the other claims here whose owners are dead.

        Those of other machines are watched while the job goes on. `keeping` is referred to until
        then, so that the job is not held up by giving up this claim.
        """
        distant = []
        for name in claims_in(self.parent):
            if name == self.name:
                continue
            if (alive := _holds_lock(name)) is None:
                distant.append(name)
            elif not alive:
                self._clear(name)
        if distant:
            watch = threading.Thread(target=self._watch, args=(distant, keeping), daemon=True)
            watch.start()
            self.held.callback(watch.join)

    def _watch(self, names: list[str], keeping: object) -> None:
        with suppress(Exception):  # a later job will look again
            still = {name: self._pulse_of(name) for name in names}
            for _ in range(_MISSED_PULSES):
                time.sleep(PULSE_SECONDS)
                # While the store takes no writes, no owner can beat, and that time must not count.
                self._beat()
                still = {name: seen for name, seen in still.items() if self._pulse_of(name) == seen}
                if not still:
                    return
            for name in still:
                self._clear(name)

    def _pulse_of(self, name: str) -> bytes | None:
        try:
            return bytes(self.parent.read(f"{name}/{self.PULSE}"))
        except FileNotFoundError:
            return None

    def _clear(self, name: str) -> None:
        log.info("removing %s/%s, which a killed job left", self.parent, name)
        try:
            self.parent.remove(name)
            _remove_lock(name)
        except OSError as error:
            log.warning("could not remove %s/%s: %s", self.parent, name, redact(error))


def claims_in(parent: Folder) -> list[str]:
    """The names of the claims in `parent`, if we have the right to list it."""
    with suppress(PermissionError, InputError):
        return [name for name in parent.names() if re.fullmatch(f"{_PREFIX}[0-9a-f]{{32}}", name)]
    return []


def _lock_of(name: str) -> str:
    # Machines may share a temporary folder on a file system whose locks they do not share.
    return os.path.join(tempfile.gettempdir(), f"{name}-{socket.gethostname()}.lock")


def _holds_lock(name: str) -> bool | None:
    """Whether the owner of a claim is alive, or None if it is not known on this machine."""
    if not os.access(_lock_of(name), os.W_OK):
        return None
    try:
        with locket.lock_file(_lock_of(name), timeout=0):
            return False
    except locket.LockError:
        return True
    except OSError:
        return None


def _remove_lock(name: str) -> None:
    with suppress(OSError):
        os.remove(_lock_of(name))
