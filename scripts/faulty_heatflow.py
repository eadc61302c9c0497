"""``heatflow``, with small shards and one fault at a chosen write. `fault_sweep.py` runs it.

The variable FAULT is JSON: the fault's `kind`, the write to strike `at`, whether to strike
`after` that write, and a `folder` for the count of writes that all the processes share.
"""

import errno
import json
import os
import signal
from pathlib import Path

from hf_distributed._cli import main
from hf_distributed._flow import shards
from hf_distributed._runtime.folder import LocalFolder

FAULT = json.loads(os.environ["FAULT"])
FOLDER = Path(FAULT["folder"])
DRIVER = os.getpid() if __name__ == "__main__" else os.getppid()
real_write = LocalFolder.write


def count_write() -> int:
    with open(FOLDER / "writes", "ab", buffering=0) as file:
        file.write(b"d" if os.getpid() == DRIVER else b"w")
        return file.tell()


def first_to_strike(name: str) -> bool:
    try:
        with open(FOLDER / "struck", "x") as file:
            file.write(name)
    except FileExistsError:
        return False
    return True


def strike(name: str) -> None:
    kind = FAULT["kind"]
    if kind == "kill-worker" and os.getpid() == DRIVER:
        return
    if kind == "full-disk":  # and it stays full
        first_to_strike(name)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), name)
    if not first_to_strike(name):
        return
    if kind == "failed-write":
        raise OSError(errno.EIO, os.strerror(errno.EIO), name)
    number = {"terminate": signal.SIGTERM, "interrupt": signal.SIGINT}.get(kind, signal.SIGKILL)
    if kind == "interrupt":  # as a terminal does; the sweep gave us a process group of our own
        os.killpg(DRIVER, number)
    else:
        os.kill(os.getpid() if kind == "kill-worker" else DRIVER, number)


def write(folder: LocalFolder, name: str, *buffers: bytes) -> None:
    due = count_write() >= FAULT["at"]
    if due and not FAULT["after"]:
        strike(name)
    real_write(folder, name, *buffers)
    if due and FAULT["after"]:
        strike(name)


# Spawned workers import this file too.
LocalFolder.write = write
shards.SHARD_ENDPOINTS = FAULT["shard_endpoints"]

if __name__ == "__main__":
    main()
