"""How each stage scales with the size of a planted graph, and with the workers."""

import statistics
from contextlib import contextmanager
from functools import partial
from unittest import mock

import dask
import numpy as np
import pandas as pd
import planted
from common import WORK, fresh, median_seconds, peers, table, timed, workers

import hf_distributed as hf
from hf_distributed._solve.cluster import lanes as executor
from hf_distributed._solve.cluster import reorder as reordered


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

    def recording(lanes, function, *arguments):
        result, seconds = timed(partial(run, lanes, function, *arguments))
        seen.append((function.__name__, seconds, lanes))
        return result

    executor.Lanes._pass = recording
    try:
        yield seen
    finally:
        executor.Lanes._pass = run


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
            # A round reads the endpoints both ways. A pass that reads them one way counts a half.
            halves = {"pull": 1, "push": 1, "heat_of": 1, "survey": 1, "_extract": 1, "respond": 2}
            reads = sum(halves.get(step[0], 0) for step in seen) / 2
            lanes, products = seen[-1][2].lanes, sum(step[0] == "product" for step in seen)
            terms = max(lane.n_terms for lane in lanes)
            rows.append([degrees, len(lanes), rounds, reads, products, f"{terms:,}"])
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
