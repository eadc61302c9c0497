"""Graphs, and ways to steer and watch a simulation."""

from contextlib import contextmanager

import dask
import numpy as np
import pandas as pd
import pytest

from hf_distributed._flow import plan, simulate
from hf_distributed._runtime.cluster import memory
from hf_distributed._runtime.store.folder import LocalFolder


@pytest.fixture(scope="session")
def edges():
    """So dense that its lists outweigh three walkers a vertex, which rounds need."""
    rng = np.random.default_rng(0)
    ends = rng.integers(0, 400, (2, 50_000)) * 3 - 100
    return pd.DataFrame({"src": ends[0], "dst": ends[1], "w": rng.uniform(0.1, 2, 50_000)})


@pytest.fixture
def strategy(monkeypatch):
    """A context in which every simulation of `graph` takes the named strategy."""

    @contextmanager
    def force(name, graph):
        taken = []

        def spy(*arguments):
            taken.append(plan.plan_simulation(*arguments))
            return taken[-1]

        room = int(graph._oracle.sizes().sum()) if name == "rounds" else "1GiB"
        with monkeypatch.context() as patch, dask.config.set({"heatflow.worker-memory": room}):
            patch.setattr(simulate, "plan_simulation", spy)
            patch.setattr(memory, "CPU_COUNT", 1)
            patch.setattr(plan, "FETCH_BYTES", 0 if name == "fetch" else 2**40)
            yield
        assert taken[0].strategy == name

    return force


@pytest.fixture
def bytes_read(monkeypatch):
    """The size of each read of a stored file."""
    sizes = []
    read, read_ranges = LocalFolder.read, LocalFolder.read_ranges

    def whole(self, name):
        sizes.append(len(data := read(self, name)))
        return data

    def ranged(self, name, starts, stops):
        sizes.append(sum(stops) - sum(starts))
        return read_ranges(self, name, starts, stops)

    monkeypatch.setattr(LocalFolder, "read", whole)
    monkeypatch.setattr(LocalFolder, "read_ranges", ranged)
    return sizes
