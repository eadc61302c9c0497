"""Direct calls give a function's result or its error, or say which worker cannot be reached."""

import asyncio
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError
from distributed.core import PooledRPCCall

from hf_distributed._runtime.cluster import peers
from hf_distributed._runtime.cluster.clients import inside_task, this_worker
from hf_distributed._runtime.cluster.peers import Peers, Unreachable, call_workers

HERE = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}
_RELEASED, _visits = threading.Event(), []


@pytest.fixture(scope="module")
def workers():
    with LocalCluster(n_workers=2, threads_per_worker=1, **HERE) as cluster, Client(cluster) as c:
        yield sorted(c.nthreads())


def _where(number):
    return 1 / number, this_worker().address, inside_task()


def _through(address, function, *arguments):
    others = Peers(this_worker())
    return next(others.in_order([others.call(address, function, *arguments)], 1))


def _wait():
    _visits.append(1)
    return _RELEASED.wait(30)


def test_each_call_runs_on_its_worker_and_the_results_keep_their_order(workers):
    first, second = workers
    jobs = {second: (_where, 2), first: (_through, second, _where, 4)}
    assert call_workers(jobs, workers) == [(0.5, second, True), (0.25, second, True)]


def test_arrays_reach_the_driver_as_kernels_need_them(workers):
    (array,) = call_workers({workers[0]: (_through, workers[1], np.arange, 10_001.0)}, workers)
    assert array.flags.aligned and array.flags.writeable and array[-1] == 10_000


@pytest.mark.parametrize("job", [(_where, 0), (open, "/no/such/file")])
def test_an_error_of_the_function_is_not_taken_for_a_lost_worker(workers, job):
    with pytest.raises((ZeroDivisionError, FileNotFoundError)):
        call_workers({workers[0]: (_through, workers[1], *job)}, workers)


def test_the_wait_ends_when_the_scheduler_lacks_a_worker_that_is_needed(workers):
    _RELEASED.clear()
    try:
        with pytest.raises(Unreachable, match="gone"):
            call_workers({workers[0]: (_wait,)}, [*workers, "tcp://gone"])
    finally:
        _RELEASED.set()


def test_a_call_whose_connection_breaks_is_sent_again_and_runs_once(workers, monkeypatch):
    attribute, sent = PooledRPCCall.__getattr__, []

    def breaking(rpc, name):
        async def send(**message):
            sent.append(asyncio.ensure_future(attribute(rpc, name)(**message)))
            await asyncio.sleep(0.1)
            if len(sent) == 1:
                raise CommClosedError
            _RELEASED.set()
            return await sent[-1]

        return send if name == "run" else attribute(rpc, name)

    _RELEASED.clear()
    _visits.clear()
    monkeypatch.setattr(PooledRPCCall, "__getattr__", breaking)
    assert call_workers({workers[0]: (_through, workers[1], _wait)}, workers) == [True]
    assert len(sent) == 2 and len(_visits) == 1


def test_an_error_says_where_on_which_worker_it_arose(workers):
    with pytest.raises(ZeroDivisionError) as raised:
        call_workers({workers[0]: (_through, workers[1], _where, 0)}, workers)
    assert workers[1] in raised.value.__notes__[0] and "in _where" in raised.value.__notes__[0]


@pytest.mark.parametrize("relayed", [False, True])
def test_the_result_of_a_worker_that_is_closing_does_not_count(workers, monkeypatch, relayed):
    first, second = workers
    monkeypatch.setattr(peers, "is_closing", lambda worker: worker.address == second)
    jobs = {first: (_through, second, _where, 1)} if relayed else {second: (_where, 1)}
    with pytest.raises(Unreachable, match=second):
        call_workers(jobs, workers)
