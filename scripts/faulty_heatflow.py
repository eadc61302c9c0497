"""``heatflow``, with points at which a fault can strike. `fault_sweep.py` runs it.

A *point* is the start or the end of a task, of a pass of the solver, of a write, of another request
to the store, or of a message from one worker to another. Its *site* is its name without numbers,
such as "before pass pull". A fault is due from a given visit to a site, counted over all processes.
Those processes share nothing but files, in the folder of the trial.
"""

import errno
import json
import os
import pickle
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import IO, Any, NoReturn

import dask
from distributed import Worker
from distributed.comm.core import CommClosedError
from distributed.comm.tcp import TCP
from faulty_storage import FaultyStorage, Refusal

from hf_distributed import _cli
from hf_distributed._flow import shards
from hf_distributed._runtime.cluster import tasks
from hf_distributed._runtime.store import lock, retries
from hf_distributed._runtime.store.folder import LocalFolder
from hf_distributed._solve.cluster import fields, lanes, shelves
from hf_distributed._solve.objective import passes, penalty
from hf_distributed._tables.rows import pieces
from hf_distributed._tables.rows import write as tables

OF_WORKERS = ("kill-worker", "add-worker", "retire-worker")
OF_DRIVER = ("kill-driver", "terminate", "interrupt")
OF_WRITES = ("failed-write", "full-disk", "slow-write")
OF_STORE = ("failed-read", "throttle", "outage")
OF_LINKS = ("lost-connection", "partition")
KINDS = (*OF_WORKERS, *OF_DRIVER, *OF_WRITES, "failed-pass", *OF_STORE, *OF_LINKS)
FATAL = (*OF_DRIVER, "failed-write", "full-disk", "failed-pass", "outage")  # these end the command
# The second word of the sites at which a kind can strike. A message waits on a worker's event loop,
# so that worker can be killed there, but cannot help to retire or to cancel anything.
_WORK = ("task", "pass", "write")
SITES = {
    **dict.fromkeys((*OF_WORKERS, *OF_DRIVER), _WORK),
    "kill-worker": (*_WORK, "message"),
    **dict.fromkeys(OF_WRITES, ("write",)),
    "failed-pass": ("pass",),
    "failed-read": ("read", "list"),
    **dict.fromkeys(("throttle", "outage"), ("read", "list", "write", "remove")),
    **dict.fromkeys(OF_LINKS, ("message",)),
}
PASSES = {"pull": passes, "product": passes, "push": passes, "renew": penalty}  # those of a round
RUNNING = "HEATFLOW_SWEEP_ATTEMPT"  # this variable names the file that holds the current attempt
# Limits that make a small problem take the paths of a large one.
_SHRUNK = [
    (shards, "SHARD_ENDPOINTS", 1400),
    (pieces, "PIECE_ROWS", 20_000),
    (shelves, "_INLINE_BYTES", 1024),
    (lanes, "_LOOK_SECONDS", 0.05),
    (fields, "_LEAST_RECIPES", 24),
    (fields, "_PATIENCE", 0),
    (lock, "LEASE_SECONDS", 0.5),
    (retries, "_FIRST_PAUSE", 0.02),
]


@dataclass(frozen=True)
class Fault:
    number: int
    kind: str
    site: str
    visit: int
    seconds: float  # that a slow write, a spell of throttling or a partition lasts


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
        if " write " in site and self.lasts("full-disk"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def lasts(self, kind: str) -> bool:
        """Whether a fault of this kind has struck, and is not over. Its file's time is its end."""
        with suppress(FileNotFoundError):
            return time.time() < self.file(kind).stat().st_mtime
        return False

    def _claim(self, fault: Fault) -> bool:
        """Whether this visit gets the fault. Nothing strikes an attempt that is already ending."""
        claim, ended = self.folder / f"claimed-{fault.number}", self.file("ended")
        if claim.exists() or ended.exists() or retiring.is_set():
            return False
        return (fault.kind not in FATAL or _create(ended)) and _create(claim)

    def _strike(self, fault: Fault) -> None:
        with open(self.file("struck"), "ab", buffering=0) as file:
            file.write(json.dumps([fault.number, os.getpid()]).encode() + b"\n")
        if fault.kind in ("failed-write", "failed-pass"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        if fault.kind == "failed-read":
            raise (Refusal(500), ConnectionResetError(), TimeoutError())[fault.visit % 3]
        if fault.kind == "lost-connection":
            raise CommClosedError("the connection was reset")
        if fault.kind in ("full-disk", "outage", "throttle", "partition"):
            end = time.time() + (3600 if fault.kind in FATAL else fault.seconds)
            self.file(fault.kind).touch()
            os.utime(self.file(fault.kind), (end, end))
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


def _any_attempt() -> Attempt | None:
    """`_attempt`, or for a worker's thread that runs no task, the one that is now being made."""
    if attempt := _attempt():
        return attempt
    with suppress(KeyError, FileNotFoundError):
        return pickle.loads(Path(os.environ[RUNNING]).read_bytes())
    return None


@contextmanager
def _points(what: str, attempt: Attempt | None) -> Iterator[None]:
    if attempt:
        attempt.reach(f"before {what}")
    yield
    if attempt:
        attempt.reach(f"after {what}")


def _unnumbered(name: str) -> str:
    return " ".join(re.sub(r"[-.]?([0-9a-f]{16,}|\d+)", "", name).replace("/", " ").split())


class _FaultyCall(tasks.Call):
    def __init__(self, task: Any, job: tuple) -> None:
        super().__init__(task, job)
        self.attempt = _attempt()
        named = job[0] if job and callable(job[0]) else task  # many tasks only wrap another
        self.name = getattr(named, "__name__", "other").strip("_")

    def __call__(self, *computed: object) -> Any:
        outer, _of_task.attempt = getattr(_of_task, "attempt", None), self.attempt
        try:
            with _points(f"task {self.name}", self.attempt):
                return super().__call__(*computed)
        finally:
            _of_task.attempt = outer


def _faulty_pass(function: Callable) -> Callable:
    @wraps(function)
    def struck(*arguments: Any) -> Any:
        with _points(f"pass {function.__name__}", _any_attempt()):
            return function(*arguments)

    return struck


@contextmanager
def _writing(path: str) -> Iterator[None]:
    name = re.split(r"/(?:data-\w{16}|heatflow-\w{32}|out\[1\])(?=/)", path)[-1]
    name = "table" if name == path else name
    with _points(f"write {_unnumbered(name)}", attempt := _attempt()):
        if attempt:
            with open(attempt.file("written"), "ab", buffering=0) as file:
                file.write(f"{path}\n".encode())
        yield


def _write(folder: LocalFolder, name: str, *buffers: Any) -> None:
    with _writing(f"{folder.url}/{name}"):
        _real_write(folder, name, *buffers)


@contextmanager
def _open_draft(*place: Any) -> Iterator[IO[bytes]]:
    with _real_open_draft(*place) as file, _points("write table", _attempt()):
        yield file


@contextmanager
def _request(verb: str, path: str) -> Iterator[None]:
    """A request to the store. One that fails at its end has taken effect, and lost its reply."""

    def refuse() -> None:
        if attempt and (attempt.lasts("throttle") or attempt.lasts("outage")):
            raise Refusal(503)

    attempt = _any_attempt()
    refuse()
    if path.endswith(lock.LEASE) and threading.current_thread() is not threading.main_thread():
        yield  # a lease is renewed by the clock, so these visits could not be counted on
        return
    with _writing(path) if verb == "write" else _points(f"{verb} {_area(path)}", attempt):
        refuse()
        yield
    refuse()


def _area(path: str) -> str:
    """Roughly what a file is, by a word of its path. Reads are too many to have a site each."""
    words = ("manifest", "lease", "checkpoints", "done", "spill", "scratch", "results")
    return next((word for word in words if word in path), "input")


def _patience() -> float:
    """An outage outlasts the retries, and the sweep need not wait for that."""
    attempt = _any_attempt()
    return 0 if attempt and attempt.lasts("outage") else _real_patience()


def _link(comm: TCP, site: str) -> None:
    """A point on a connection that this worker has opened to another."""
    worker = next(iter(Worker._instances), None)
    others = (worker.address, worker.scheduler.address) if worker and worker._address else ()
    ours = others and comm.local_address not in others and comm.peer_address not in others
    if ours and (attempt := _any_attempt()):
        try:
            attempt.reach(site)
            if attempt.lasts("partition"):
                raise CommClosedError("the other worker cannot be reached")
        except CommClosedError:
            comm.abort()
            raise


async def _send(comm: TCP, message: Any, *arguments: Any, **options: Any) -> Any:
    comm.asked = message.get("op", "greeting") if isinstance(message, dict) else "receipt"
    _link(comm, f"before message {comm.asked}")
    return await _real_send(comm, message, *arguments, **options)


async def _receive(comm: TCP, *arguments: Any, **options: Any) -> Any:
    reply = await _real_receive(comm, *arguments, **options)
    _link(comm, f"after message {getattr(comm, 'asked', 'greeting')}")
    return reply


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
_real_send, _real_receive, _real_patience = TCP.write, TCP.read, retries._patience
TCP.write, TCP.read, retries._patience = _send, _receive, _patience
FaultyStorage.around = staticmethod(_request)
for name, module in PASSES.items():
    setattr(module, name, _faulty_pass(getattr(module, name)))
for module, name, value in _SHRUNK:
    assert hasattr(module, name), f"{module.__name__} has no {name}"
    setattr(module, name, value)
