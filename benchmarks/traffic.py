"""What one round of a fit asks of the store, and what it sends through Dask."""

import sys
import warnings
from collections import Counter
from functools import wraps
from unittest import mock

import dask
import numpy as np
import pandas as pd
from common import WORK, fresh, table
from distributed import Client, LocalCluster
from distributed.comm import tcp

import hf_distributed as hf
from hf_distributed._runtime.store.folder import LocalFolder
from hf_distributed._solve.cluster import crew, lanes

N_SAMPLES, ROUNDS = 10_000, 8
SHAPES = (2, 1), (4, 2), (8, 4)  # workers, and the threads of each
_counts = Counter()


def _start_counting():
    """Count this process's requests, and the bytes of the messages that it writes."""
    if _counts:
        return
    _counts["started"], to_frames = 1, tcp.to_frames

    async def counted(*arguments, **options):
        frames = await to_frames(*arguments, **options)
        _counts["bytes"] += sum(memoryview(frame).nbytes for frame in frames)
        return frames

    def counting(request):
        @wraps(request)  # since a folder's method is pickled by its name
        def counted_request(*arguments):
            _counts["requests"] += 1
            return request(*arguments)

        return counted_request

    tcp.to_frames = counted
    for name in ("read", "read_ranges", "write", "remove", "exists", "names", "size"):
        setattr(LocalFolder, name, counting(getattr(LocalFolder, name)))


def _counted():
    return np.array([_counts["requests"], _counts["bytes"]])


def _rounds(client, flows, files):
    """For each round: requests, bytes from the driver and the scheduler, the workers', and more."""
    run, save, marks, events = lanes.Lanes._pass, crew.Crew.checkpoint, [], Counter()

    def watched(executor, function, *rest):
        if function.__name__ == "pull":
            ours, theirs = _counted(), sum(client.run(_counted).values())
            marks.append([ours[0] + theirs[0], ours[1], theirs[1], events["pass"], events["save"]])
            events["lanes"] = len(executor.lanes)
        events["pass"] += 1
        return run(executor, function, *rest)

    y = pd.read_parquet(files.responses).set_index("sample")["y"]
    with (
        mock.patch.object(lanes.Lanes, "_pass", watched),
        mock.patch.object(crew.Crew, "checkpoint", lambda c: events.update(["save"]) or save(c)),
        warnings.catch_warnings(action="ignore"),
    ):
        model = hf.HeatFlowRegressor(flows, alpha=1e-3, standardize=False, max_iter=ROUNDS)
        model.set_params(all_vertices=True).fit(hf.LongTable(files.features), y)
    return events["lanes"], np.diff(marks, axis=0)[1:]  # the first round loads the blocks


def exchange(_):
    problems, rows = [], []
    for size in (100_000, 1_000_000):
        files = hf.datasets.make_planted(WORK / f"traffic-{size}", size, n_samples=N_SAMPLES)
        graph = hf.ingest(files.edges, fresh(f"traffic-graph-{size}"))
        flows = hf.simulate(graph, fresh(f"traffic-flows-{size}"), n_shards=32)
        problems.append((size, flows, files))
    _start_counting()
    here = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GiB"}
    for n_workers, threads in SHAPES:
        with (
            dask.config.set({"heatflow.scratch": str(WORK), "heatflow.driver-memory": "16MiB"}),
            LocalCluster(n_workers=n_workers, threads_per_worker=threads, **here) as cluster,
            Client(cluster) as client,
        ):
            client.run(_start_counting)
            for size, flows, files in problems:
                n_lanes, rounds = _rounds(client, flows, files)
                plain, saving = rounds[rounds[:, 4] == 0], rounds[rounds[:, 4] > 0]
                requests, (_, ours, theirs, passes, _) = plain[:, 0].max(), plain.mean(axis=0)
                checkpoint = int(saving[:, 0].max(initial=0))
                counts = [int(requests), checkpoint, passes, ours / passes / 2**10, theirs / 2**20]
                rows.append([n_workers, n_lanes, f"{size:,}", *counts])
                print(rows[-1], file=sys.stderr)
    head = ["Workers", "Lanes", "Vertices", "Requests in a round", "In a checkpoint", "Passes"]
    head += ["Driver and scheduler, KiB a pass", "Workers, MiB a round"]
    table(f"One round with {N_SAMPLES:,} samples", head, rows)
