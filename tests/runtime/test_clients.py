"""Clusters that are empty, asynchronous, busy with our caller, or short of memory."""

import asyncio
import operator
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_client

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._jobs import cluster as joining
from hf_distributed._jobs.flags import ClusterFlags
from hf_distributed._runtime.cluster import clients, memory
from hf_distributed._runtime.cluster.retainer import retain
from hf_distributed._runtime.cluster.tasks import check_seen, run_tasks, worker_threads
from hf_distributed._runtime.stage.output import Site, _once
from hf_distributed._runtime.store.folder import open_folder

GIB = 2**30
HERE = {
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "threads_per_worker": 1,
}


@pytest.fixture
def adaptive():
    with LocalCluster(n_workers=0, memory_limit="20GiB", **HERE) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=100)
        yield cluster


def test_a_command_makes_an_adaptive_cluster_grow(adaptive, tmp_path, edges):
    edges[["src", "dst"]].to_csv(tmp_path / "e.csv", index=False)
    places = [str(tmp_path / name) for name in ("e.csv", "g")]
    assert run(["ingest", *places, "--scheduler", adaptive.scheduler_address]) == 0
    assert hf.load(tmp_path / "g").n_edges == 4


@pytest.mark.parametrize("question", ["memory", "threads", "sight"])
def test_workers_yet_to_come_are_asked(adaptive, question):
    with Client(adaptive) as client:
        if question == "sight":
            with pytest.raises(hf.InputError, match="cannot see"):
                check_seen(lambda: False, "a file")
        elif question == "threads":
            assert worker_threads() == list(client.nthreads()) != []
        else:
            found = memory.worker_memory()
            (worker,) = adaptive.workers.values()
            assert found == (memory.usable(worker.memory_manager.memory_limit), 1)


_left = []


def _leave():
    _left.append(clients.this_worker().address)


def test_retained_workers_stay_and_still_run_tasks_until_they_are_let_go():
    with LocalCluster(n_workers=2, **HERE) as cluster, Client(cluster):
        retained = retain(both := worker_threads(), _leave)
        assert run_tasks("negate", operator.neg, [(1,), (2,)]) == [-1, -2]
        cluster.adapt(minimum=0, maximum=2, interval="20ms", wait_count=2)
        time.sleep(0.5)
        assert worker_threads() == both
        retained.pop()
        eventually(lambda: list(cluster.scheduler.workers) == both[:1] == [*{*both} - {*_left}])
        del retained  # as when an error ends the fit
        eventually(lambda: not cluster.scheduler.workers)


def eventually(holds):
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_command_gives_up_on_a_cluster_that_never_grows(monkeypatch, capsys, graph, tmp_path):
    monkeypatch.setattr(joining, "_WAIT_SECONDS", 0.1)
    with LocalCluster(n_workers=0, **HERE) as cluster:
        line = ["simulate", str(tmp_path / "g"), str(tmp_path / "f")]
        assert run([*line, "--scheduler", cluster.scheduler_address]) == 1
    assert "No worker joined" in capsys.readouterr().err


def test_a_late_worker_that_cannot_see_the_output_writes_nothing(tmp_path):
    site = Site(open_folder(tmp_path / "unmounted"), "data")
    with pytest.raises(FileNotFoundError, match="cannot see"):
        _once(lambda site: {"files": {}}, site, "receipt", None)
    assert not list(tmp_path.iterdir())


def test_a_containers_limit_bounds_every_budget(monkeypatch):
    monkeypatch.setattr("distributed.system.memory_limit", lambda: GIB)
    assert memory.worker_memory()[0] == GIB // 2 and memory.driver_memory() == GIB // 4
    with LocalCluster(n_workers=1, memory_limit=0, **HERE) as cluster, Client(cluster):
        assert memory.worker_memory() == (GIB // 2, 1)


def test_a_task_keeps_within_its_own_workers_limit(client):
    def budgets():
        too_large = np.broadcast_to(np.uint8(0), 2**45)
        memory.cached("job", 0, lambda: too_large, 2**50)
        kept = len(memory._shared.items)
        memory.release("job")
        return memory.worker_memory(), kept

    assert client.submit(budgets).result() == (memory.worker_memory(), 0)


def pipeline(edges, path):
    graph = hf.ingest(edges, path / "graph", weight="w", vertices=["e"])
    return hf.simulate(graph, path / "flows").endpoints()


def test_an_asynchronous_client(tmp_path, edges, flows, monkeypatch):
    lazy = dd.from_pandas(edges, 2)

    async def main():
        async with (
            LocalCluster(n_workers=1, asynchronous=True, **HERE) as cluster,
            Client(cluster, asynchronous=True),
        ):
            with pytest.warns(UserWarning, match="asyncio.to_thread"):
                on_loop = pipeline(lazy, tmp_path / "loop")
            assert not cluster.scheduler.n_tasks
            with warnings.catch_warnings(action="error", category=UserWarning):
                on_cluster = await asyncio.to_thread(pipeline, lazy, tmp_path / "thread")
            assert cluster.scheduler.n_tasks
            monkeypatch.setattr(clients, "_LOOP_SECONDS", 0.1)
            with ThreadPoolExecutor(1) as pool, pytest.raises(hf.InputError, match="is blocked"):
                pool.submit(pipeline, edges, tmp_path / "blocked").result()
            return on_loop, on_cluster

    assert all((found == flows.endpoints()).all() for found in asyncio.run(main()))


def test_calls_from_tasks_that_fill_the_cluster(client, tmp_path, edges, flows):
    persisted = dd.from_pandas(edges, 2).persist()

    def direct(k, frame):
        graph = hf.ingest(frame(), tmp_path / f"g{k}", weight="w", vertices=["e"])
        return hf.simulate(graph, tmp_path / f"f{k}").endpoints()

    def on_a_thread(k, frame):
        get_client()  # which is then the default client of the worker's process
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(direct, k, frame).result()

    client.publish_dataset(edges=persisted)
    cases = [
        (direct, lambda: dd.from_pandas(edges, 2)),
        (on_a_thread, lambda: edges),
    ]
    try:
        for k, (call, frame) in enumerate(cases):
            tasks = [client.submit(call, f"{k}-{each}", frame) for each in range(2)]
            assert all((task.result(120) == flows.endpoints()).all() for task in tasks)
        with pytest.raises(hf.InputError, match="persisted on the cluster"):
            client.submit(direct, "p", lambda: get_client().get_dataset("edges")).result(120)
    finally:
        client.unpublish_dataset("edges")


def test_two_jobs_on_one_cluster(client, tmp_path, graph, flows, edges):
    def keep():
        return memory.cached("other", 0, lambda: np.random.default_rng().random(1), 2**20)[0]

    kept = client.run(keep)
    other = hf.ingest(edges[:2], tmp_path / "other")
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(hf.simulate, (graph, other), (tmp_path / "a", tmp_path / "b")))
    assert (both[0].endpoints() == flows.endpoints()).all() and both[1].n_vertices == 3
    assert client.run(keep) == kept
    client.run(memory.release, "other")
    assert run_tasks("look", lambda: memory._shared.used, [()]) == [0]


def test_a_command_clears_what_a_dead_driver_left_but_not_a_live_ones():
    def leave():
        memory.cached("earlier", 0, lambda: np.zeros(1), 2**20)

    with LocalCluster(n_workers=1, memory_limit=0, **HERE) as cluster:
        options = ClusterFlags(scheduler=cluster.scheduler_address)
        with Client(cluster) as other:
            other.run(leave)
            with joining.open_cluster(options):
                assert memory._shared.used == 8
        with joining.open_cluster(options):
            assert memory._shared.used == 0
