"""The projections of docs/scaling.md, and counts and a real run that check their cost model."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial
from unittest import mock

import dask
import fsspec
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import fresh, median_seconds, real_data, table
from fsspec.implementations.memory import MemoryFileSystem

import hf_distributed as hf
from hf_distributed._flow.plan import make_walk, plan_simulation
from hf_distributed._jobs.run import steps
from hf_distributed._jobs.run.plan import forecast
from hf_distributed._jobs.run.sizes import Sizes
from hf_distributed._runtime.cluster.memory import usable

GIB = 2**30
WALKS, JUMPS = 32, 2
LATENCY = 0.03
HEATFLOW = [sys.executable, "-m", "hf_distributed"]

# The edge rows, the vertices, the one-thread workers and the GiB of each.
PROJECTED = {
    "10 billion rows": (10**10, 10**9, 64, 32),
    "100 billion rows": (10**11, 10**9, 256, 32),
}

# So that every counted run is quick, and one job runs at a time.
SMALL_CHUNK_ROWS = 2000
SMALL = {
    "_tables.rows.pieces.PIECE_ROWS": SMALL_CHUNK_ROWS,
    "_flow.plan.BATCH_WALKERS": 2**9,
    "_flow.rounds.BATCH_WALKERS": 2**9,
    "_flow.shards.SHARD_ENDPOINTS": 2**10,
    "_jobs.run.sizes.SHARD_ENDPOINTS": 2**10,
    "_runtime.stage.overlap.MOST_AT_ONCE": 1,
    "_runtime.cluster.tasks.CPU_COUNT": 1,
    "_runtime.cluster.memory.CPU_COUNT": 1,
}


def _project(rows, p, workers, memory):
    sizes = Sizes(rows, p, p, WALKS, JUMPS, p // 50, 2 * p, workers, 1, usable(memory * GIB))
    local, remote = steps.times(sizes), steps.times(sizes._replace(latency=LATENCY))
    costs, figures = forecast(sizes), {}
    for stage, cost in costs.items():
        name, on_s3 = stage.capitalize(), remote[stage]
        figures[f"{name}: disk peak, GiB"] = cost.disk_bytes / GIB
        figures[f"{name} on a disk: minutes"] = local[stage].seconds / 60
        figures[f"{name} on S3: minutes"] = on_s3.seconds / 60
        figures[f"{name} on S3: million requests"] = on_s3.requests / 1e6
        figures[f"{name} on S3: share spent waiting"] = round(on_s3.waiting / on_s3.seconds, 2)
    figures["Simulate's regions"] = sizes.regions
    return figures | {"The fit's driver, GiB": costs["fit"].driver_bytes / GIB}


def report(_=None):
    models = [_project(*size) for size in PROJECTED.values()]
    rows = [[name, *(f"{float(f'{m[name]:.3g}'):,.12g}" for m in models)] for name in models[0]]
    table("Projections of the cost model; nothing this large has been run", ["", *PROJECTED], rows)


class CountingStore(MemoryFileSystem):
    """An object store in memory, which counts the reads and writes of a stage's own files.

    It holds each for `delay` seconds. One that starts when no other is under way is a *wait*.
    """

    protocol, store, pseudo_dirs, async_impl = "counting", {}, [""], True
    lock, delay, requests, waits, under_way = threading.Lock(), 0, 0, 0, 0

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("counting://"))

    @classmethod
    def _count(cls, path):
        if "/data-" in path:
            with cls.lock:
                cls.requests, cls.waits = cls.requests + 1, cls.waits + int(not cls.under_way)
                cls.under_way += 1
            time.sleep(cls.delay)
            with cls.lock:
                cls.under_way -= 1

    def cat_file(self, path, *span, **options):
        self._count(path)
        return super().cat_file(path, *span, **options)

    def pipe_file(self, path, value, **options):
        self._count(path)
        super().pipe_file(path, value, **options)

    def rm(self, path, **options):
        """S3 removes a thousand files in a request, so this does not go through them one by one."""
        for name in [name for name in list(self.store) if f"{name}/".startswith(f"{path}/")]:
            del self.store[name]
        self.pseudo_dirs[:] = [at for at in self.pseudo_dirs if not f"{at}/".startswith(f"{path}/")]


def _counted(run, foretold, delay):
    """The result of `run`, and its requests and waits beside those that were foretold."""
    CountingStore.requests, CountingStore.waits, CountingStore.delay = 0, 0, delay
    result, cells = run(), [CountingStore.requests, round(foretold.requests)]
    return result, cells + ([CountingStore.waits, round(foretold.waits)] if delay else ["", ""])


def _small(n):
    """Random edges in n chunks and partitions, and their sizes."""
    rows, p = n * SMALL_CHUNK_ROWS, n * SMALL_CHUNK_ROWS // 10
    edges = pd.DataFrame(np.random.default_rng(0).integers(0, p, (rows, 2)))
    sizes = Sizes(rows, p, p, 4, JUMPS, 1, 1, 1, 1, GIB, latency=LATENCY)
    return edges, sizes._replace(n_chunks=n, n_partitions=n)


def requests(_, counts=(3, 10, 30, 100, 300)):
    """Count the requests of ingest and simulate. The smaller runs are slowed to count waits."""
    fsspec.register_implementation("counting", CountingStore)
    head = ["Requests", "Foretold", "Waits", "Foretold"]
    ingests, walks = {}, []
    with ExitStack() as stack:
        for name, value in (SMALL | {"_jobs.run.steps.INPUT_REQUESTS": 0}).items():
            stack.enter_context(mock.patch(f"hf_distributed.{name}", value))
        for n in counts:
            (edges, sizes), delay = _small(n), LATENCY if n <= 30 else 0
            run = partial(hf.ingest, edges, f"counting://{n}", n_partitions=n)
            graph, ingests[n] = _counted(run, steps.total(sizes, steps.ingest(sizes)), delay)
            ingests[n].append(ingests[n][0] / ingests[n / 10][0] if n / 10 in ingests else "")
            for room in (GIB, 200_000) if 30 <= n <= 100 else ():
                walk = make_walk(JUMPS, sizes.n_walks, "random-walk", 0, 1)
                chosen = plan_simulation(graph, walk, sizes.features, room, 1)
                walked = sizes._replace(walk_plan=chosen)
                run = partial(hf.simulate, graph, f"counting://{n}-{room}", n_walks=sizes.n_walks)
                with dask.config.set({"heatflow.worker-memory": room}):
                    cells = _counted(run, steps.total(walked, steps.simulate(walked)), delay)[1]
                walks.append([n, walked.shards, walked.regions, *cells])
    rows = [[n, *cells] for n, cells in ingests.items()]
    table("Ingest's requests", ["Chunks, and partitions", *head, "Times those of a tenth"], rows)
    table("Simulate's requests", ["Partitions", "Shards", "Regions", *head], walks)


def plan(flags):
    """What `heatflow plan` says, given its flags by name."""
    words = [f"--{name}={value}" for name, value in flags.items()]
    return json.loads(subprocess.check_output([*HEATFLOW, "plan", "--json", *words]))


def _plant_on_crawl(folder):
    """Write the crawl's links, and an X and y. Returns their sizes, as flags of the plan.

    The pages are in the order of their URLs, so a run of them is mostly one part of a site.
    """
    links = sp.load_npz(real_data() / "web/cnr_2000/directed.npz").tocoo()
    p, rng = links.shape[0], np.random.default_rng(0)
    coef = np.zeros(p)
    for first in rng.choice(p // 100, p // 10_000, replace=False) * 100:
        coef[first : first + 100] = rng.choice([-0.6, 0.6])
    X = sp.random_array((p // 10, p), density=100 / p, rng=rng, data_sampler=rng.standard_normal)
    y = X @ coef + rng.normal(0, 0.3, X.shape[0])
    tables = {
        "edges": {"src": links.row, "dst": links.col},
        "features": {"sample": X.row, "feature": X.col, "value": X.data},
        "responses": {"sample": np.arange(len(y)), "y": y},
    }
    folder.mkdir()
    for name, columns in tables.items():
        pd.DataFrame(columns).to_parquet(folder / f"{name}.parquet", row_group_size=2**20)
    return {"edge-rows": links.nnz, "vertices": p, "samples": len(y), "entries": X.nnz}


def crawl(repeats):
    """Each stage from the shell on a real crawl, beside the plan's time for it and its start."""
    sizes, rows = _plant_on_crawl(folder := fresh("crawl")), []
    fit = "--graph flows --responses responses.parquet --response y"
    commands = {
        "ingest": "ingest edges.parquet graph",
        "simulate": "simulate graph flows",
        "fit": f"fit features.parquet model {fit} --no-standardize",
        "fast search": f"fit features.parquet tuned {fit} --search fast",
    }

    def run(words):
        fresh(f"crawl/{words[2]}")
        subprocess.run([*HEATFLOW, *words], cwd=folder, check=True, stdout=sys.stderr)

    for cluster in {}, {"workers": 2, "memory-limit": "4GiB"}:
        plain, tuned = plan(sizes | cluster), plan(sizes | cluster | {"search": "fast", "time": 2})
        costs, pairs = plain["forecast"] | {"fast search": tuned["forecast"]["fit"]}, {}
        for name, command in commands.items():
            words = [*command.split(), *(f"--{flag}={value}" for flag, value in cluster.items())]
            foretold = costs[name]["seconds"] + plain["cluster"]["start_seconds"]
            pairs[name] = median_seconds(partial(run, words), repeats), float(foretold)
        pairs["the first three"] = np.sum(list(pairs.values())[:3], axis=0)
        workers = cluster.get("workers", "none")
        rows += [[workers, name, took, told, took / told] for name, (took, told) in pairs.items()]
    head = ["Workers", "Command", "Seconds", "Foretold", "Ratio"]
    table(f"The crawl cnr-2000, of {sizes['edge-rows']:,} links", head, rows)
