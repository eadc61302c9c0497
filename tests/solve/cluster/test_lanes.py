"""The rounds do not depend on the lanes, whose number follows the cluster."""

import dask
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hf_distributed as hf
from hf_distributed._model.fit import placement
from hf_distributed._solve.cluster import lanes
from hf_distributed._solve.objective import passes
from hf_distributed._solve.solvers import rounds

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
P = 600
_rng = np.random.default_rng(0)
X = sp.random_array((150, P), density=0.1, rng=_rng, data_sampler=_rng.standard_normal).tocsr()
Y = X[:, :12].sum(axis=1) + 0.1 * _rng.normal(size=150)


@pytest.fixture(scope="module")
def flows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lanes")
    graph = hf.ingest(nx.ring_of_cliques(P // 6, 6), folder / "graph")
    return hf.simulate(graph, folder / "flows", n_shards=12)


def _fit(flows, monkeypatch, threads, **options):
    """A fit on so many lanes, and its executor."""
    made, share_out = [], lanes.Lanes._share_out
    with monkeypatch.context() as patch, dask.config.set({"heatflow.driver-memory": "100kB"}):
        patch.setattr(lanes, "worker_threads", lambda: [None] * threads)
        patch.setattr(lanes.Lanes, "_share_out", lambda s, t: made.append(s) or share_out(s, t))
        return hf.HeatFlowRegressor(flows, **options).fit(X, Y), made[-1]


@pytest.mark.parametrize(
    "options",
    [{}, {"balance": True, "smoothness": 0.9, "l1_ratio": 0.5, "n_reweights": 1}],
    ids=str,
)
def test_the_steps_are_the_same_on_any_number_of_lanes(flows, monkeypatch, options):
    (one, _), (many, executor) = (_fit(flows, monkeypatch, k, **options) for k in (1, 12))
    assert len(executor.lanes) == 12
    assert many.n_iter_ == one.n_iter_
    assert_allclose(many.coef_, one.coef_, atol=1e-8)
    assert_allclose(hf.HeatFlowRegressor(flows, **options).fit(X, Y).coef_, one.coef_, atol=0.01)


def test_a_lane_holds_only_the_terms_that_it_heats(flows, monkeypatch):
    executor = _fit(flows, monkeypatch, 12, tol=0.1)[1]
    ends = np.split(flows.endpoints(), executor.bounds[1:-1])
    assert [lane.n_terms for lane in executor.lanes] == [len(np.unique(e)) for e in ends]
    assert max(lane.n_terms for lane in executor.lanes) < P / 4


def _names_of_passes(monkeypatch):
    names, run = [], lanes.Lanes._pass
    monkeypatch.setattr(
        lanes.Lanes, "_pass", lambda s, f, *a: names.append(f.__name__) or run(s, f, *a)
    )
    return names


def test_threads_share_a_large_problem_in_memory(flows, monkeypatch):
    expected = hf.HeatFlowRegressor(flows, alpha=0.01, tol=1e-7).fit(X, Y)
    labels = _names_of_passes(monkeypatch)
    monkeypatch.setattr(placement, "_THREADED_ENTRIES", 0)
    monkeypatch.setattr(placement, "worker_threads", lambda: [None] * 2)
    found = hf.HeatFlowRegressor(flows, alpha=0.01, tol=1e-7).fit(X, Y)
    assert "pull" in labels
    assert_allclose(found.coef_, expected.coef_, atol=1e-4)


def test_the_strong_columns_save_passes_and_change_no_answer(flows, monkeypatch):
    found, labels = [], _names_of_passes(monkeypatch)
    monkeypatch.setattr(passes, "_STRONG_SHARE", 0.2)
    for worth in (False, True):
        labels.clear()
        monkeypatch.setattr(rounds, "worth_strong_columns", lambda problem, worth=worth: worth)
        model = _fit(flows, monkeypatch, 2, alpha=0.05, tol=1e-6, n_reweights=1)[0]
        found.append((labels.count("product"), model.coef_))
    assert found[1][0] < 0.8 * found[0][0]
    assert_allclose(found[1][1], found[0][1], atol=1e-3)
