"""The projections of docs/scaling.md, and a count of requests that checks their cost model."""

import math
from unittest import mock

import fsspec
import numpy as np
import pandas as pd
from common import table
from fsspec.implementations.memory import MemoryFileSystem

import hf_distributed as hf
from hf_distributed._jobs.run.plan import Sizes, forecast, ingest_work
from hf_distributed._runtime.cluster.memory import usable
from hf_distributed._tables.rows import pieces

GIB = 2**30
WALKS, JUMPS = 32, 2
LATENCY = 0.03
SMALL_CHUNK_ROWS = 2000
FAR = 0.15  # the share of a lane's endpoints outside its own communities, on planted data

# The edge rows, the vertices, the one-thread workers and the GiB of each.
PROJECTED = {
    "10 billion rows": (10**10, 10**9, 64, 32),
    "100 billion rows": (10**11, 10**9, 256, 32),
}


def _project(rows, p, workers, memory):
    sizes = Sizes(rows, p, p, WALKS, JUMPS, p // 50, 2 * p, workers, 1, usable(memory * GIB))
    remote = sizes._replace(latency=LATENCY)
    remote_seconds = workers * forecast(remote)["ingest"].seconds
    heated = p / workers + p * (1 - math.exp(-FAR * WALKS / workers))
    figures = {
        "Ingest: tasks": sizes.ingest.tasks,
        "Ingest: requests": sizes.ingest.requests,
        "Ingest on S3: requests": remote.ingest.requests,
        "Ingest on S3: thread-hours": remote_seconds / 3600,
        "Ingest on S3: share spent waiting": LATENCY * remote.ingest.waits / remote_seconds,
        "Simulate: regions": sizes.regions,
    }
    for stage, cost in forecast(sizes).items():
        figures[f"{stage.capitalize()}: core-hours"] = cost.seconds * workers / 3600
        figures[f"{stage.capitalize()}: disk peak, GiB"] = cost.disk_bytes / GIB
    return figures | {
        "Fit: a lane's vectors, GiB": (10 * heated + 28 * p / workers + 40 * sizes.samples) / GIB,
        "Fit: driver peak, GiB": cost.driver_bytes / GIB,
        "Fit: exchanged a round, GiB": workers * (16 * heated + 64 * sizes.samples) / GIB,
    }


def report():
    models = [_project(*size) for size in PROJECTED.values()]
    rows = [[name, *(f"{float(f'{m[name]:.3g}'):,.12g}" for m in models)] for name in models[0]]
    table("Projections of the cost model", ["", *PROJECTED], rows)


def _counting(method):
    def call(self, *arguments, **options):
        CountingStore.requests.append(method.__name__)
        return method(self, *arguments, **options)

    return call


class CountingStore(MemoryFileSystem):
    """An object store in memory, which notes each read, write, listing and removal."""

    protocol, store, pseudo_dirs, requests = "counting", {}, [""], []
    cat_file = _counting(MemoryFileSystem.cat_file)
    pipe_file = _counting(MemoryFileSystem.pipe_file)
    ls = _counting(MemoryFileSystem.ls)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("counting://"))

    @_counting
    def rm(self, path, **options):
        """S3 removes a thousand files in a request, so this does not go through them one by one."""
        for name in [name for name in self.store if f"{name}/".startswith(f"{path}/")]:
            del self.store[name]
        self.pseudo_dirs[:] = [at for at in self.pseudo_dirs if not f"{at}/".startswith(f"{path}/")]


def requests(repeats):
    """Count ingest's requests to its output, with chunks so small that every run is quick."""
    fsspec.register_implementation("counting", CountingStore)
    rows, counts = [], {}
    for n in (3, 10, 30, 100, 300):
        n_rows = n * SMALL_CHUNK_ROWS
        edges = pd.DataFrame(np.random.default_rng(0).integers(0, n_rows // 10, (n_rows, 2)))
        CountingStore.requests.clear()
        with mock.patch.object(pieces, "PIECE_ROWS", SMALL_CHUNK_ROWS):
            hf.ingest(edges, f"counting://{n}", n_partitions=n)
        counts[n], work = len(CountingStore.requests), ingest_work(n_rows, n, n, remote=True)
        growth = counts[n] / counts[n / 10] if n / 10 in counts else ""
        rows.append([n, work.levels, f"{counts[n]:,}", f"{work.requests:,}", growth])
    head = ["Chunks, and partitions", "Levels", "Requests", "Foretold", "Times those of a tenth"]
    table("Ingest's requests", head, rows)
