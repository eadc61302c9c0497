"""Tasks on threads and on a cluster."""

import operator
import os
import sys
import threading
import time
import weakref

import fsspec
import pytest
from distributed import Client, LocalCluster

import hf_distributed as hf
from hf_distributed._runtime import progress
from hf_distributed._runtime.cluster.tasks import run_tasks


@pytest.mark.parametrize("local", [True, False])
def test_results_keep_their_order_and_errors_their_type(client, local):
    def task(k):
        return os.getpid(), run_tasks("inner", divmod, [(12, k), (k, 1)])[0][0]

    pids, values = zip(*run_tasks("outer", task, [(1,), (2,), (3,)], local=local), strict=True)
    assert values == (12, 6, 4) and (os.getpid() in pids) == local
    with pytest.raises(ZeroDivisionError):
        run_tasks("outer", task, [(1,), (0,)], local=local)


def test_what_many_tasks_share_is_not_sent_with_each(client):
    class Handle:
        sent = 0

        def __reduce__(self):
            Handle.sent += 1
            return int, (1000,)

    handle = Handle()
    found = run_tasks("add", operator.add, [(handle, k) for k in range(300)])
    assert found == list(range(1000, 1300))
    assert Handle.sent < 10
    assert run_tasks("add", operator.add, []) == []


def test_finished_tasks_do_not_keep_what_they_share_alive(client):
    def alive(shared, k):
        # Each worker runs one task at a time, so any other copy belongs to a task that is over.
        seen = sys.modules["operator"].__dict__.setdefault("_copies", [])
        seen.append(weakref.ref(shared))
        return sum(copy() is not None for copy in seen)

    assert max(run_tasks("count", alive, [(shared, k) for shared in [{1}] for k in range(64)])) == 1


def test_an_interrupt_cancels_the_clusters_tasks(tmp_path, client, monkeypatch):
    def task(k):
        (tmp_path / str(k)).touch()
        while k and not (tmp_path / "go").exists():
            time.sleep(0.01)

    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Bar, "advance", interrupt)
    try:
        # The kept traceback holds the futures, so only a cancellation can free their tasks.
        with pytest.raises(KeyboardInterrupt) as kept:
            run_tasks("slow", task, [(k,) for k in range(40)])
        while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
            time.sleep(0.01)
        assert kept.traceback and len(list(tmp_path.iterdir())) <= 3
    finally:
        (tmp_path / "go").touch()


def test_workers_that_cannot_see_a_path_are_named(tmp_path, edges, request):
    private = f"memory://{tmp_path.name}"  # each process has a memory file system of its own
    graph = hf.ingest(edges, f"{private}/g")
    with fsspec.open(f"{private}/e.csv", "w") as file:
        edges.to_csv(file, index=False)
    request.getfixturevalue("client")
    for call, source, output in [
        (hf.ingest, edges, f"{private}/out"),
        (hf.ingest, f"{private}/e.csv", tmp_path / "out"),
        (hf.simulate, graph, tmp_path / "out"),
    ]:
        with pytest.raises(hf.InputError, match="cannot see memory://"):
            call(source, output)
    assert not (tmp_path / "out").exists()


@pytest.mark.timeout(60)
@pytest.mark.parametrize("when", ["before its task", "with its result"])
def test_nothing_waits_for_a_lost_worker_once_another_has_come(monkeypatch, when):
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **addresses) as cluster,
        Client(cluster) as client,
    ):
        (lost,) = client.nthreads()

        def replace_it(*_):
            if lost in client.nthreads():
                client.sync(cluster.workers[0].close)
                while client.nthreads():
                    time.sleep(0.02)
                threading.Timer(0.5, cluster.scale, [2]).start()

        if when == "before its task":
            replace_it()
        monkeypatch.setattr(progress.Bar, "advance", replace_it)
        assert run_tasks("negate", operator.neg, [(1,)]) == [-1]
