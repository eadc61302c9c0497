"""``heatflow``, with points at which a fault can strike. `fault_sweep.py` runs it.

A *point* is the start or the end of a task or a write. Its *site* is its name without numbers, such
as "before task pull". A fault is due from a given visit to a site, counted over all processes.
Those processes share nothing but files, in the folder of the trial.
"""

import errno
import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NoReturn

import dask

from hf_distributed import _cli
from hf_distributed._flow import shards
from hf_distributed._runtime.cluster import tasks
from hf_distributed._runtime.store.folder import LocalFolder
from hf_distributed._solve.cluster import exchange, lanes
from hf_distributed._tables.rows import pieces
from hf_distributed._tables.rows import write as tables

OF_WORKERS = ("kill-worker", "add-worker", "retire-worker")
OF_DRIVER = ("kill-driver", "terminate", "interrupt")
OF_WRITES = ("failed-write", "full-disk", "slow-write")
FATAL = (*OF_DRIVER, "failed-write", "full-disk")  # these end the command
# Limits that make a small problem take the paths of a large one.
_SHRUNK = [
    (shards, "SHARD_ENDPOINTS", 1400),
    (pieces, "PIECE_ROWS", 20_000),
    (exchange, "_INLINE_BYTES", 1024),
    (lanes, "_LOOK_SECONDS", 0.05),
]


@dataclass(frozen=True)
class Fault:
    number: int
    kind: str
    site: str
    visit: int
    seconds: float  # that a slow write takes


@dataclass(frozen=True)
class Attempt:
    """One run of a trial's command. It travels with the tasks, which may outlive their driver."""

    folder: Path
    number: int
    faults: list[Fault]

    def file(self, name: str) -> Path:
        return self.folder / f"{name}-{self.number}"

    def reach(self, site: str) -> None:
        with open(self.folder / "visits" / site, "ab", buffering=0) as file:
            file.write(b".")
            visit = file.tell()
        for fault in self.faults:
            if fault.site == site and visit >= fault.visit and self._claim(fault):
                self._strike(fault)
        if " write " in site and self.file("full").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def _claim(self, fault: Fault) -> bool:
        """Whether this visit gets the fault. Nothing strikes an attempt that is already ending."""
        claim, ended = self.folder / f"claimed-{fault.number}", self.file("ended")
        if claim.exists() or ended.exists() or retiring.is_set():
            return False
        return (fault.kind not in FATAL or _create(ended)) and _create(claim)

    def _strike(self, fault: Fault) -> None:
        with open(self.file("struck"), "ab", buffering=0) as file:
            file.write(json.dumps([fault.number, os.getpid()]).encode() + b"\n")
        if fault.kind == "failed-write":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        if fault.kind == "full-disk":
            self.file("full").touch()
        elif fault.kind == "slow-write":
            time.sleep(fault.seconds)
        else:  # the sweep owns the processes, so it acts while this one waits
            while not ((self.folder / f"done-{fault.number}").exists() or self.over):
                time.sleep(0.005)

    @property
    def over(self) -> bool:
        return self.file("over").exists() or not self.folder.exists()


retiring = threading.Event()  # set in a worker whose task no longer matters to any driver
_of_task = threading.local()
_of_driver: Attempt | None = None


def _create(path: Path) -> bool:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _attempt() -> Attempt | None:
    return getattr(_of_task, "attempt", None) or _of_driver


@contextmanager
def _points(what: str) -> Iterator[None]:
    if attempt := _attempt():
        attempt.reach(f"before {what}")
    yield
    if attempt:
        attempt.reach(f"after {what}")


class _FaultyCall(tasks.Call):
    def __init__(self, task: Any, job: tuple) -> None:
        super().__init__(task, job)
        self.attempt = _attempt()
        named = job[0] if job and callable(job[0]) else task  # many tasks only wrap another
        self.name = getattr(named, "__name__", "other").strip("_")

    def __call__(self, *computed: object) -> Any:
        outer, _of_task.attempt = getattr(_of_task, "attempt", None), self.attempt
        try:
            with _points(f"task {self.name}"):
                return super().__call__(*computed)
        finally:
            _of_task.attempt = outer


def _write(folder: LocalFolder, name: str, *buffers: Any) -> None:
    site = re.sub(r"[-.]?([0-9a-f]{16,}|\d+)", "", name).replace("/", " ")
    with _points(f"write {' '.join(site.split())}"):
        if attempt := _attempt():
            with open(attempt.file("written"), "ab", buffering=0) as file:
                file.write(f"{folder.url}/{name}\n".encode())
        _real_write(folder, name, *buffers)


@contextmanager
def _open_draft(*place: Any) -> Iterator[IO[bytes]]:
    with _real_open_draft(*place) as file, _points("write table"):
        yield file


def drive(attempt: Attempt, words: list[str], settings: dict[str, object]) -> NoReturn:
    """Be the command, in a process that has just been forked."""
    global _of_driver
    _of_driver = attempt
    os.setpgid(0, 0)  # as a shell does, so that Ctrl-C can reach it and its workers alone
    with open(attempt.file("log"), "w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    dask.config.set(settings)
    sys.argv[1:] = words
    _cli.main()
    raise AssertionError("the command did not exit")


# Workers that the command starts import this file too, by way of the sweep.
_real_write, _real_open_draft = LocalFolder.write, tables.open_draft
LocalFolder.write, tables.open_draft, tasks.Call = _write, _open_draft, _FaultyCall
for module, name, value in _SHRUNK:
    assert hasattr(module, name), f"{module.__name__} has no {name}"
    setattr(module, name, value)
