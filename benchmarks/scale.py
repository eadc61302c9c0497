"""The whole pipeline on two workers of 1 GiB, at 100 million edge rows and at a tenth of that."""

import multiprocessing
import shutil
import statistics
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from unittest import mock

import costs
import dask
import numpy as np
import pandas as pd
import planted
import psutil
from common import WORK, fresh, median_seconds, peers, table, timed, workers

import hf_distributed as hf
from hf_distributed._model.base import fitted_record
from hf_distributed._solve import lanes as executor
from hf_distributed._solve import reordered


@contextmanager
def peaks(client):
    """Watch the driver's and workers' resident size, and the disk. Yields their peaks, in GiB."""
    found, stop = {"driver": 0.0, "worker": 0.0, "disk": 0.0}, threading.Event()
    used = shutil.disk_usage(WORK).used
    pids = client.run(lambda: psutil.Process().pid)
    watched = [
        ("driver", psutil.Process()),
        *(("worker", psutil.Process(p)) for p in pids.values()),
    ]

    def watch():
        while not stop.wait(0.02):
            found["disk"] = max(found["disk"], (shutil.disk_usage(WORK).used - used) / 2**30)
            for role, process in watched:
                with suppress(psutil.Error):
                    found[role] = max(found[role], process.memory_info().rss / 2**30)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        stop.set()
        thread.join()
    assert client.run(lambda: psutil.Process().pid) == pids, "a worker was killed"


def fit(files, flows, **options):
    y = pd.read_parquet(files.responses).set_index("sample")["y"]
    return hf.HeatFlowRegressor(flows, standardize=False, **options).fit(
        hf.LongTable(files.features), y
    )


def _warm_up():
    """Compile and load every kernel on the workers, by treating a small problem as a large one."""
    small = planted.files(200_000)
    flows = hf.simulate(hf.ingest(small.edges, fresh("warm-graph")), fresh("warm-flows"))
    with dask.config.set({"heatflow.driver-memory": "20MB"}), _ordering(True):
        fit(small, flows, tol=0.5)


def _ordering(wanted):
    """Order the features by community, or do not, whatever the problem's size."""
    return mock.patch.object(reordered, "_SCATTERED_TERMS", 0 if wanted else np.inf)


@contextmanager
def _watching_passes():
    """Yield a list that gets each pass's name, its seconds and its executor."""
    run, seen = executor.Lanes._pass, []

    def recording(lanes, task, function, *arguments):
        result, seconds = timed(partial(run, lanes, task, function, *arguments))
        seen.append((function.__name__, seconds, lanes))
        return result

    executor.Lanes._pass = recording
    try:
        yield seen
    finally:
        executor.Lanes._pass = run


def _round_seconds(seen):
    """The mean over a fit's rounds of their passes' seconds."""
    own = [step for step in seen if step[0] in ("pull", "product", "push", "renew")]
    return sum(step[1] for step in own) / sum(step[0] == "pull" for step in own)


def _pipeline(n_vertices):
    """Seconds and peak memory of each stage. It runs in a process of its own, as a driver would."""
    files, found = planted.files(n_vertices), {}
    # Only the larger graph outgrows a worker. Less memory does that to the smaller.
    squeezed = {"heatflow.worker-memory": "135MB"} if n_vertices == planted.MILLION else None
    with workers(2, "1GiB") as client, dask.config.set({"heatflow.scratch": str(WORK)}):
        _warm_up()
        paths = fresh("scale-graph"), fresh("scale-flows")
        stages = {
            "ingest": lambda: hf.ingest(files.edges, paths[0]),
            "simulate": lambda: hf.simulate(*paths),
            "fit": lambda: fit(files, paths[1]),
        }
        for name, stage in stages.items():
            with peaks(client) as memory, _watching_passes() as seen:
                result, seconds = timed(stage)
            found[name] = {"seconds": seconds, "passes": getattr(result, "n_iter_", 1), **memory}
        for name, path in zip(("ingest", "simulate"), paths, strict=True):
            found[name]["stored"] = sum(file.stat().st_size for file in path.rglob("*")) / 2**30
        found["simulate, both in rounds"] = found["simulate"]
        if squeezed:
            with dask.config.set(squeezed):
                seconds = _median_writing(partial(hf.simulate, paths[0]), "walked", 3)
            found["simulate, both in rounds"] = found["simulate"] | {"seconds": seconds}
    found["one pass"] = found["fit"] | {"seconds": _round_seconds(seen), "passes": 1}
    assert fitted_record(result).certificate.converged
    return found


def pipeline(repeats):
    runs = {}
    for size in (planted.MILLION, 10 * planted.MILLION):
        planted.files(size)
        with ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
        ) as pool:
            runs[size] = list(pool.map(_pipeline, [size] * repeats))
    rows = []
    for stage in ("ingest", "simulate", "simulate, both in rounds", "fit", "one pass"):
        small, large = ([run[stage] for run in found] for found in runs.values())
        seconds = [statistics.median(r["seconds"] for r in found) for found in (small, large)]
        passes = [found[0]["passes"] for found in (small, large)]
        ratio = seconds[1] / passes[1] / (10 * seconds[0] / passes[0])
        memory = [max(r[role] for r in large) for role in ("worker", "driver", "disk")]
        rows.append([stage, *seconds, "{} and {}".format(*passes), ratio, *memory])
    head = [
        "Stage",
        "1M vertices, s",
        "10M vertices, s",
        "Passes",
        "Time per edge and pass, 10M / 1M",
        "Worker peak, GiB",
        "Driver peak, GiB",
        "Disk peak, GiB",
    ]
    table("Two workers of 1 GiB", head, rows)
    costs.report(sorted(runs[size], key=lambda run: run["fit"]["seconds"])[repeats // 2])


def _median_writing(stage, name, repeats):
    """The seconds that a stage takes to write a new folder."""
    return statistics.median(timed(partial(stage, fresh(name)))[1] for _ in range(repeats))


def ingest(repeats):
    rows = []
    for size in (planted.MILLION, 10 * planted.MILLION):
        edges = planted.files(size).edges
        with workers(2, "1GiB"):
            hf.ingest(planted.files(200_000).edges, fresh("ingested"))
            ours = _median_writing(partial(hf.ingest, edges), "ingested", repeats)
        with peers() as peer:
            answers = [
                peer("duckdb_ingest", edges=edges, out=WORK / "duck.parquet", threads=2)
                for _ in range(repeats)
            ]
        assert answers[0]["edges"] == hf.load(WORK / "ingested").n_edges
        theirs = statistics.median(answer["seconds"] for answer in answers)
        rows.append([f"{10 * size:,}", ours, theirs, ours / theirs])
    table("Ingest on two cores", ["Edge rows", "Ours, s", "DuckDB, s", "Ratio"], rows)


def speedup(repeats):
    files, graph = planted.files(planted.MILLION), planted.graph(planted.MILLION)
    flows = hf.simulate(graph, fresh("flows"))
    stages = {
        "simulate, t=10": lambda: _median_writing(
            partial(hf.simulate, graph, t=10), "walked", 2 * repeats + 1
        ),
        "fit": lambda: median_seconds(partial(fit, files, flows), repeats),
    }
    seconds = {}
    for count in (1, 2):
        with workers(count):
            _warm_up()
            seconds[count] = [measure() for measure in stages.values()]
    rows = [
        [name, one, two, one / two]
        for name, one, two in zip(stages, *seconds.values(), strict=True)
    ]
    table(
        "One worker and two, on a million vertices", ["Stage", "One, s", "Two, s", "Speed-up"], rows
    )


def lanes(_):
    """Passes against lanes. Threads make lanes as workers do, so two cores can count them."""
    rows = []
    for degrees in ("even", "power-law"):
        files = hf.datasets.make_planted(WORK / f"lanes-{degrees}", 200_000, degrees=degrees)
        graph = hf.ingest(files.edges, fresh("lanes-graph"))
        flows = hf.simulate(graph, fresh("lanes-flows"), n_shards=32)
        for count in (1, 32):
            small = dask.config.set({"heatflow.driver-memory": "90MB"})
            threads = mock.patch.object(executor, "worker_threads", return_value=[None] * count)
            with small, threads, _watching_passes() as seen:
                rounds = fit(files, flows).n_iter_
            # A pass is a pull and a push. Whatever reads the endpoints one way counts a half.
            halves = {"pull": 1, "push": 1, "heat_of": 1, "survey": 1, "_extract": 1, "respond": 2}
            passes = sum(halves.get(step[0], 0) for step in seen) / 2
            own, products = seen[-1][2].lanes, sum(step[0] == "product" for step in seen)
            terms = max(lane.reach.cuts[-1] for lane in own)
            rows.append([degrees, len(own), rounds, passes, products, f"{terms:,}"])
    head = [
        "Degrees",
        "Lanes",
        "Rounds",
        "Passes in all",
        "Further passes over X",
        "A lane's terms",
    ]
    table("200,000 vertices", head, rows)


def locality(repeats):
    seconds = []
    for size in (planted.MILLION, 10 * planted.MILLION):
        graph, rng = planted.graph(size), np.random.default_rng(0)
        few, features = rng.choice(size, 1000, replace=False), rng.choice(size, 5000, replace=False)
        X = pd.DataFrame(rng.normal(size=(500, 5000)), columns=features)
        y = X.iloc[:, :20].sum(axis=1)
        tasks = [
            lambda g=graph, few=few: hf.simulate(g, fresh("local"), sources=few),
            lambda g=graph, X=X, y=y: hf.HeatFlowRegressor(g).fit(X, y),
        ]
        seconds.append([median_seconds(task, 2 * repeats + 1) for task in tasks])
    names = ["simulate 1,000 sources", "simulate and fit 5,000 features"]
    rows = [
        [name, small, large, large / small]
        for name, small, large in zip(names, *seconds, strict=True)
    ]
    table(
        "A few vertices of a large graph",
        ["Task", "1M vertices, s", "10M vertices, s", "Ratio"],
        rows,
    )
