"""Ordering the features by community changes no answer, and shrinks what each lane heats."""

import dask
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import hf_distributed as hf
from hf_distributed._solve.cluster import label_propagation, lanes
from hf_distributed._solve.cluster import reorder as reordered

P, LONE = 1200, 30
_rng = np.random.default_rng(0)
IDS = _rng.permutation(P)
X = sp.random_array((150, P + LONE), density=0.05, rng=_rng, data_sampler=_rng.standard_normal)
FRAME = pd.DataFrame(X.toarray())  # the last columns have no vertex
Y = FRAME[IDS[:12]].sum(axis=1) + FRAME[P] + 0.1 * _rng.normal(size=150)
_cells = {"sample": X.row, "feature": X.col, "value": X.data}
LONG = hf.LongTable(pd.DataFrame(_cells))

pytestmark = pytest.mark.filterwarnings("ignore:.*not in the graph")


def _flows(folder, graph, ids, t=None):
    graph = hf.ingest(nx.relabel_nodes(graph, dict(enumerate(ids.tolist()))), folder / "graph")
    return hf.simulate(graph, folder / "flows", t=t, n_shards=8)


@pytest.fixture(scope="module")
def flows(tmp_path_factory):
    return _flows(tmp_path_factory.mktemp("scattered"), nx.ring_of_cliques(P // 12, 12), IDS)


def _fit(flows, monkeypatch, threads, ordered, X=LONG, y=Y, sizes=(8000, 3000), **options):
    """A fit that is not held in memory, and its last executor. No `threads` means the cluster's.

    `sizes` has the entries of a shuffle's task, and those of a new block.
    """
    made, share_out = [], lanes.Lanes._share_out
    with monkeypatch.context() as patch, dask.config.set({"heatflow.driver-memory": "100kB"}):
        if threads:
            patch.setattr(lanes, "worker_threads", lambda: [None] * threads)
        patch.setattr(lanes.Lanes, "_share_out", lambda s, t: made.append(s) or share_out(s, t))
        patch.setattr(reordered, "_SCATTERED_TERMS", 0 if ordered else np.inf)
        patch.setattr(reordered, "_MOST_X", np.inf)
        patch.setattr(reordered, "_SHUFFLE_ENTRIES", (sizes[0], sizes[0]))
        patch.setattr(reordered, "_BLOCK_ENTRIES", sizes[1])
        patch.setattr(label_propagation, "_BUCKET_TERMS", 40)
        return hf.HeatFlowRegressor(flows, **{"tol": 1e-3} | options).fit(X, y), made[-1]


@pytest.mark.parametrize(
    ("threads", "options"),
    [
        (1, {"refit": True}),
        (2, {"penalty_factor": _rng.uniform(0.5, 2, P + LONE), "threshold": True, "X": FRAME}),
        (2, {"y": pd.DataFrame({"a": Y, "b": Y**2})}),
        (5, {"balance": True, "smoothness": 0.5, "n_reweights": 1}),
    ],
)
def test_the_order_changes_no_answer(flows, monkeypatch, threads, options):
    (plain, _), (found, executor) = (
        _fit(flows, monkeypatch, threads, ordered, **options) for ordered in (False, True)
    )
    assert isinstance(executor, reordered.Reordered)
    assert found.alpha_ == pytest.approx(plain.alpha_, rel=1e-4)
    assert_allclose(found.coef_, plain.coef_, atol=1e-4)
    assert_array_equal(found.support_, plain.support_)


def test_a_lane_heats_little_more_than_its_own_features(flows, monkeypatch):
    plain, found = (_fit(flows, monkeypatch, 8, ordered, tol=0.5)[1] for ordered in (False, True))
    before, after = (sum(lane.n_terms for lane in own.lanes) for own in (plain, found))
    assert before > 5 * P and after < 2.5 * P


def test_walks_that_mostly_stay_at_home_are_ordered_too(tmp_path, monkeypatch):
    short = _flows(tmp_path, nx.ring_of_cliques(P // 12, 12), IDS, t=0.5)
    executor = _fit(short, monkeypatch, 8, True, tol=0.5)[1]
    assert sum(lane.n_terms for lane in executor.lanes) < 2.5 * P


def test_every_lane_gets_a_block_though_one_would_hold_everything(flows, monkeypatch):
    executor = _fit(flows, monkeypatch, 6, True, sizes=(10**6, 10**6), tol=0.5)[1]
    assert isinstance(executor, reordered.Reordered) and len(executor.lanes) == 6


@pytest.mark.parametrize(
    ("graph", "ids"),
    [(nx.path_graph(P), np.arange(P)), (nx.random_regular_graph(60, P, seed=0), IDS)],
    ids=["in order already", "no communities"],
)
def test_the_order_is_kept_where_another_would_not_pay(tmp_path, monkeypatch, graph, ids):
    executor = _fit(_flows(tmp_path, graph, ids), monkeypatch, 2, True, tol=0.5)[1]
    assert not isinstance(executor, reordered.Reordered)


@pytest.mark.parametrize("by_tasks", [False, True])
def test_on_workers_the_coefficients_return_to_their_blocks(flows, monkeypatch, tmp_path, by_tasks):
    monkeypatch.setattr(reordered, "is_concurrent", lambda folder: by_tasks)
    options = {"y": pd.DataFrame({"a": Y, "b": Y**2}), "alpha": 0.1, "tol": 0.03}
    expected = _fit(flows, monkeypatch, 1, False, **options)[0]
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        dask.config.set({"heatflow.scratch": str(tmp_path)}),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **addresses) as cluster,
        Client(cluster),
    ):
        found, executor = _fit(flows, monkeypatch, None, True, **options)
    assert isinstance(executor, reordered.Reordered)
    assert_allclose(found.coef_, expected.coef_, atol=1e-8)
    assert_array_equal(found.support_, expected.support_)
