"""Calls that skip the scheduler give a task's results, or leave the work to tasks."""

import threading

import pytest
from distributed import Client, LocalCluster

from hf_distributed._runtime.cluster import tasks
from hf_distributed._runtime.cluster.clients import inside_task, this_worker


@pytest.fixture(scope="module")
def workers():
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **addresses) as cluster,
        Client(cluster) as client,
    ):
        yield sorted(client.nthreads())


_RELEASED = threading.Event()


def _where(number):
    return 1 / number, this_worker().address, inside_task()


def _wait():
    return _RELEASED.wait(30)


def test_each_job_runs_on_its_worker_and_the_results_keep_their_order(workers):
    homes = [workers[k] for k in (1, 0, 1)]
    found = tasks.call_directly(_where, [(1,), (2,), (4,)], homes)
    assert found == [(share, home, True) for share, home in zip((1, 0.5, 0.25), homes, strict=True)]


def test_an_error_or_a_lost_worker_gives_no_result(workers, monkeypatch):
    monkeypatch.setattr(tasks, "_PATIENCE_SECONDS", 1)
    assert tasks.call_directly(_where, [(1,), (0,)], workers) is None
    with LocalCluster(
        n_workers=1, processes=False, host="127.0.0.1", dashboard_address=None, protocol="tcp"
    ) as other:
        gone = other.workers[0].address
    assert tasks.call_directly(_where, [(1,), (2,)], [workers[0], gone]) is None


def test_a_worker_that_does_not_answer_is_given_up(workers, monkeypatch):
    monkeypatch.setattr(tasks, "_PATIENCE_SECONDS", 0.05)
    try:
        assert tasks.call_directly(_wait, [()], workers[:1]) is None
    finally:
        _RELEASED.set()
