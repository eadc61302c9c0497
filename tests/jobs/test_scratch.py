"""Temporary folders go away, whichever thread lets go of them."""

import json
import logging
import subprocess
import sys
import threading

import dask
import fsspec
from fsspec.asyn import get_loop, sync
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.memory import MemoryFileSystem

from hf_distributed._runtime.cluster.scratch import scratch_folder
from hf_distributed._runtime.store.folder import LocalFolder, open_folder

SCRIPT = """
import json, multiprocessing, sys, threading
import dask, fsspec
from hf_distributed._runtime.cluster.scratch import scratch_folder

fsspec.config.conf["s3"] = json.loads(sys.argv[2])
dask.config.set({"heatflow.scratch": sys.argv[1]})
kept, dropped = scratch_folder(), [scratch_folder()]
for folder in (kept, *dropped):
    folder.write("X/block", b"data")
del folder
child = multiprocessing.get_context("fork").Process(target=int)
child.start(), child.join()
print(kept.read("X/block").decode())
thread = threading.Thread(target=dropped.clear)
thread.start(), thread.join()
"""


def test_dropped_on_the_loop_of_an_object_store(monkeypatch):
    store = AsyncFileSystemWrapper(MemoryFileSystem(), asynchronous=False)
    monkeypatch.setattr(fsspec.core, "url_to_fs", lambda url, **_: (store, url))
    with dask.config.set({"heatflow.scratch": "/scratch"}):
        held = [scratch_folder()]
    held[0].write("file", b"data")
    same, before = open_folder(held[0].url), set(threading.enumerate())

    async def drop():
        held.clear()

    sync(get_loop(), drop)
    for thread in set(threading.enumerate()) - before:
        if "remove" in thread.name:
            thread.join()
    assert not same.exists("file")


def test_gone_from_an_object_store_when_a_script_ends(bucket):
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, bucket]
    options = json.dumps(fsspec.config.conf["s3"])
    done = subprocess.run([*command, options], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "data\n", "")
    assert open_folder(bucket).names() == []


def test_a_folder_that_cannot_be_removed_is_named(tmp_path, monkeypatch, caplog):
    def refuse(folder, name):
        raise PermissionError("read-only")

    with dask.config.set({"heatflow.scratch": tmp_path}):
        folder = scratch_folder()
    url = folder.url
    monkeypatch.setattr(LocalFolder, "remove", refuse)
    del folder
    assert any(level == logging.WARNING and url in text for _, level, text in caplog.record_tuples)
