"""A Dask cluster on loopback whose processes are forks of this one, and so start at once.

This process must never open a Dask connection itself, as the threads that serve one would be
missing from its forks.
"""

import asyncio
import importlib
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path

import dask
from distributed import Scheduler, Worker
from faulty_heatflow import retiring

_PLACE = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
_PATIENCE = 60  # seconds


def fork(function: Callable[..., object], *arguments: object) -> BaseProcess:
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    return process


def wait_until(holds: Callable[[], object], otherwise: str) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not holds():
        assert time.monotonic() < deadline, otherwise
        time.sleep(0.005)


class ForkedCluster:
    """`workers` has those in service, by process id. Processes answer with files in `folder`."""

    def __init__(self, folder: Path) -> None:
        logging.getLogger("distributed.http.proxy").setLevel(logging.WARNING)
        for role in ("scheduler", "worker"):  # or else each fork would import these
            for module in dask.config.get(f"distributed.{role}.http.routes"):
                importlib.import_module(module)
        self.folder, self.started = folder, []
        self.workers: dict[int, BaseProcess] = {}
        folder.mkdir()
        self.address = self._answer(self._start(_schedule))

    def _start(self, role: Callable, *arguments: object) -> BaseProcess:
        self.started = [process for process in self.started if process.is_alive()]
        self.started.append(fork(_serve, role, self.folder, *arguments))
        return self.started[-1]

    def _answer(self, process: BaseProcess) -> str:
        file = self.folder / str(process.pid)
        wait_until(file.exists, "a process of the cluster did not answer")
        text = file.read_text()
        file.unlink()
        return text

    def add(self) -> None:
        worker = self._start(_work, self.address)
        self._answer(worker)
        self.workers[worker.pid] = worker

    def kill(self, pid: int) -> None:
        worker = self.workers.pop(pid)
        worker.kill()
        worker.join()

    def retire(self, pid: int) -> bool:
        """Whether the scheduler let the worker go. A task that it has begun still runs."""
        os.kill(pid, signal.SIGUSR1)
        if left := self._answer(self.workers[pid]) == "left":
            del self.workers[pid]
        return left

    def resize(self, count: int) -> None:
        while len(self.workers) > count:
            self.kill(next(iter(self.workers)))
        while len(self.workers) < count:
            self.add()

    def close(self) -> None:
        for process in self.started:
            process.kill()
            process.join()


def _serve(role: Callable, folder: Path, *arguments: object) -> None:
    def answer(text: str) -> None:
        (draft := folder / f"{os.getpid()}.draft").write_text(text)
        draft.rename(draft.with_suffix(""))

    logging.disable()  # a task's error is the driver's to report
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    asyncio.run(role(answer, *arguments))
    os._exit(0)


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


async def _schedule(answer: Callable[[str], None]) -> None:
    # By chance, one task can be there at more deaths than Dask allows by default.
    async with Scheduler(port=0, allowed_failures=100, **_PLACE) as scheduler:
        answer(scheduler.address)
        await scheduler.finished()


async def _work(answer: Callable[[str], None], address: str) -> None:
    asked = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, asked.set)
    async with Worker(address, nthreads=1, memory_limit="2GiB", **_PLACE) as worker:
        answer(worker.address)
        while await asked.wait():
            asked.clear()
            retiring.set()
            if await worker.scheduler.retire_workers(workers=[worker.address], remove=True):
                return answer("left")
            retiring.clear()
            answer("stayed")
    return None
