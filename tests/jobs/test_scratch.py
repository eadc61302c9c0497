"""Temporary folders go away, whichever thread lets go of them."""

import threading

import dask
import fsspec
from fsspec.asyn import get_loop, sync
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.memory import MemoryFileSystem

from hf_distributed._runtime.cluster.scratch import scratch_folder
from hf_distributed._runtime.store.folder import open_folder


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
