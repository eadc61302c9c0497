"""On a cluster, rounds stay in the workers' memory, and survive what happens to the workers."""

import gc
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError
from distributed.core import PooledRPCCall
from numpy.testing import assert_allclose, assert_array_equal

import hf_distributed as hf
from hf_distributed._runtime.cluster import peers
from hf_distributed._runtime.store.folder import LocalFolder
from hf_distributed._solve.cluster import crew, fields, lanes, shelves, station
from hf_distributed._solve.cluster.sharing import Budgets

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
HERE = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}
OPTIONS = {"alpha": 0.02, "smoothness": 0.5, "max_iter": 9, "tol": 1e-9}


def _problem(folder, n_features):
    rng = np.random.default_rng(0)
    X = sp.random_array((100, n_features), density=0.05, rng=rng, data_sampler=rng.standard_normal)
    graph = hf.ingest(nx.ring_of_cliques(n_features // 6, 6), folder / "graph")
    flows = hf.simulate(graph, folder / "flows", n_walks=8, n_shards=32)
    return flows, X.tocsr(), X.tocsr()[:, :24].sum(axis=1) + 0.1 * rng.normal(size=100)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return _problem(tmp_path_factory.mktemp("crew"), 600)


def _fit(problem, **options):
    flows, X, y = problem
    with dask.config.set({"heatflow.driver-memory": "20kB"}):
        return hf.HeatFlowRegressor(flows, **OPTIONS | options).fit(X, y)


@pytest.fixture(scope="module")
def expected(problem):
    return _fit(problem)


@pytest.fixture
def cluster_of(tmp_path, monkeypatch):
    monkeypatch.setattr(shelves, "_INLINE_BYTES", 0)
    monkeypatch.setattr(peers, "_LOOK_SECONDS", 0.02)

    @contextmanager
    def start(n_workers, threads=1):
        with (
            dask.config.set({"heatflow.scratch": str(tmp_path / "scratch")}),
            LocalCluster(n_workers=n_workers, threads_per_worker=threads, **HERE) as cluster,
            Client(cluster) as client,
        ):
            yield client
            assert not station._stations
        assert not [file for file in tmp_path.rglob("passes/**/*") if file.is_file()]

    return start


def _before_each_pull(monkeypatch, act):
    """Call `act` with the round's number and the executor."""
    run, rounds = lanes.Lanes._pass, []

    def watched(executor, function, *rest):
        if function.__name__ == "pull":
            rounds.append(1)
            act(len(rounds), executor)
        return run(executor, function, *rest)

    monkeypatch.setattr(lanes.Lanes, "_pass", watched)


def _close_worker(client, address):
    (name,) = (name for name, w in client.cluster.workers.items() if w.address == address)
    client.cluster.worker_spec.pop(name)
    client.sync(client.cluster.workers.pop(name).close)


@pytest.mark.parametrize(("n_workers", "threads"), [(2, 1), (7, 1), (2, 16)])
def test_a_round_touches_no_file(problem, expected, cluster_of, monkeypatch, n_workers, threads):
    requests, marks = [], []
    for name in ("read", "read_ranges", "write", "remove", "exists", "names"):
        plain = getattr(LocalFolder, name)
        monkeypatch.setattr(LocalFolder, name, lambda *a, f=plain: requests.append(a[1:2]) or f(*a))
    monkeypatch.setattr(fields, "_LEAST_RECIPES", np.inf)
    _before_each_pull(monkeypatch, lambda _, e: marks.append((len(requests), len(e.lanes))))
    with cluster_of(n_workers, threads):
        model = _fit(problem)
    assert marks[0] == marks[-1] and marks[0][1] > 0.9 * n_workers * threads
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def test_what_the_driver_sends_and_receives_grows_with_neither_the_graph_nor_the_lanes(
    problem, cluster_of, monkeypatch, tmp_path
):
    from distributed.protocol.pickle import dumps

    call, moved, marks = crew.call_workers, [], []

    def counted(jobs, needed):
        moved.append(len(dumps((jobs, results := call(jobs, needed)))))
        return results

    monkeypatch.setattr(crew, "call_workers", counted)
    monkeypatch.setattr(fields, "_LEAST_RECIPES", np.inf)
    _before_each_pull(monkeypatch, lambda *_: marks.append(len(moved)))
    largest, larger = [], _problem(tmp_path, 12_000)
    for threads, each in [(1, problem), (16, larger)]:
        with cluster_of(2, threads):
            _fit(each, max_iter=2)
        largest.append(max(moved[marks[-2] : marks[-1]]))
    assert largest[1] < 1.1 * largest[0] < 8000


@pytest.mark.parametrize(("seat", "round_"), [(0, 2), (2, 8)])
def test_a_lost_worker_costs_a_few_rounds(problem, expected, cluster_of, monkeypatch, seat, round_):
    conduct, passes = station.Station.conduct, Counter()

    def counted(self, order, freed):
        passes[order.function.__name__] += 1
        return conduct(self, order, freed)

    counted.__name__, counted.__qualname__ = conduct.__name__, conduct.__qualname__
    counted.__module__ = conduct.__module__
    monkeypatch.setattr(station.Station, "conduct", counted)
    monkeypatch.setattr(fields, "_PATIENCE", 0)
    with cluster_of(3) as client:

        def lose(number, executor):
            if number == round_:
                _close_worker(client, executor.team.workers[seat])

        _before_each_pull(monkeypatch, lose)
        model = _fit(problem)
    assert 9 < passes["push"] <= 9 + 5
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def test_workers_join_and_then_all_are_replaced(problem, expected, cluster_of, monkeypatch):
    monkeypatch.setattr(lanes, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(crew, "on_every_process", lambda *_: None)  # so stale blocks stay cached
    counts = []
    with cluster_of(1) as client:

        def change(number, executor):
            counts.append((len(executor.team.workers), len(executor.lanes)))
            if number == 1:
                client.cluster.scale(3)
                client.wait_for_workers(3)
            if number == 4:
                for address in executor.team.workers:
                    _close_worker(client, address)
                client.cluster.scale(1)

        monkeypatch.setattr(lanes, "_REPLACEMENT_SECONDS", 0)
        _before_each_pull(monkeypatch, change)
        model = _fit(problem)
    assert counts[0] == (1, 1) and counts[2] == (3, 3) and counts[-1] == (1, 1)
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


@pytest.mark.parametrize("share", [0.05, 1.0])
def test_broken_connections_change_no_answer(problem, expected, cluster_of, monkeypatch, share):
    attribute, rng, broken = PooledRPCCall.__getattr__, np.random.default_rng(0), []

    def breaking(rpc, name):
        async def send(**message):
            answer = await attribute(rpc, name)(**message)
            if rng.random() < share:
                broken.append(1)
                raise CommClosedError
            return answer

        return send if name == "run" else attribute(rpc, name)

    monkeypatch.setattr(PooledRPCCall, "__getattr__", breaking)
    with cluster_of(2):
        model = _fit(problem)
        eventually(lambda: not station._stations)
    assert len(broken) >= 3
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def test_fields_that_do_not_fit_go_to_scratch(problem, expected, cluster_of, monkeypatch):
    held = []
    monkeypatch.setattr(lanes, "budgets_for", lambda *_: Budgets(1, 10**6, 10_000))
    _before_each_pull(
        monkeypatch, lambda *_: held.extend(m.used for m in station._memories.values())
    )
    with cluster_of(2):
        model = _fit(problem)
    assert 5000 < max(held) <= 10_000
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def test_a_fit_makes_an_adaptive_cluster_grow_and_lets_it_go(problem, cluster_of, monkeypatch):
    monkeypatch.setattr(lanes, "_LOOK_SECONDS", 0)
    monkeypatch.setattr(lanes, "_THREAD_ENTRIES", 2500)  # enough for three threads
    counts = []
    with cluster_of(1) as client:

        def wait(number, executor):
            counts.append(len(executor.team.workers))
            if number == 1:
                client.cluster.adapt(minimum=1, maximum=8, interval="30ms", wait_count=2)
            if number == 2:
                client.wait_for_workers(3, 30)

        _before_each_pull(monkeypatch, wait)
        _fit(problem)
        eventually(lambda: len(client.nthreads()) == 1 and not client.cluster.scheduler.tasks)
    assert counts[0] == 1 and counts[-1] == max(counts) == 3


def test_the_workers_forget_a_fit_whose_driver_has_gone(problem, cluster_of, monkeypatch):
    with cluster_of(2) as client, Client(client.scheduler.address) as other:

        def leave(*_):
            other.close()
            eventually(lambda: not station._stations)
            raise KeyboardInterrupt

        _before_each_pull(monkeypatch, leave)
        with pytest.raises(KeyboardInterrupt):
            _fit(problem)
        gc.collect()
    assert not any(memory.used for memory in station._memories.values())


def test_a_fit_gives_the_same_digits_every_time(problem, cluster_of):
    with cluster_of(3, 2):
        assert_array_equal(_fit(problem, max_iter=3).coef_, _fit(problem, max_iter=3).coef_)


def eventually(holds):
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_checkpoint_keeps_the_order_of_pieces_that_finish_out_of_turn(
    problem, expected, cluster_of, monkeypatch
):
    hold = station.Station._hold

    def last_first(self, made, k, array):
        hold(self, made, k, array)
        self.pieces[made] = dict(sorted(self.pieces[made].items(), reverse=True))

    def reload(number, executor):
        if number == 3:
            executor.team.change(executor.team.layout)

    lock = threading.Lock()
    monkeypatch.setattr(station.Station, "_hold", lambda *a: _holding(lock, last_first, *a))
    _before_each_pull(monkeypatch, reload)
    with cluster_of(2, 2):
        model = _fit(problem)
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def _holding(lock, function, *arguments):
    with lock:
        function(*arguments)


def test_a_fit_from_an_earlier_model_outlasts_a_loss_before_its_first_checkpoint(
    problem, expected, cluster_of, monkeypatch
):
    options = {"start_from": expected, "max_iter": 2}
    undisturbed = _fit(problem, **options)
    monkeypatch.setattr(fields, "_LEAST_RECIPES", np.inf)
    with cluster_of(2) as client:

        def lose(number, executor):
            if number == 1:
                gc.collect()
                _close_worker(client, executor.team.workers[1])

        _before_each_pull(monkeypatch, lose)
        model = _fit(problem, **options)
    assert_allclose(model.coef_, undisturbed.coef_, atol=1e-6)


def test_fits_from_several_threads_share_a_cluster_with_tls(problem, expected):
    flows, X, y = problem
    models = [hf.HeatFlowRegressor(flows, **OPTIONS) for _ in range(2)]
    secure = HERE | {"protocol": "tls", "security": True}
    with (
        dask.config.set({"heatflow.driver-memory": "20kB"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **secure) as cluster,
        Client(cluster),
        ThreadPoolExecutor(2) as pool,
    ):
        fits = [pool.submit(m.fit, X, sign * y) for m, sign in zip(models, (1, -1), strict=True)]
        for fit, sign in zip(fits, (1, -1), strict=True):
            assert_allclose(fit.result().coef_, sign * expected.coef_, atol=1e-9)
