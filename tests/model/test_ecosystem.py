"""The estimators among scikit-learn, dask-ml and NetworkX."""

import pickle
import shutil
from dataclasses import replace

import dask.array as da
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator
from sklearn.utils.validation import check_array, column_or_1d
from solve.reference import adjacency, sample, wide_sample

import hf_distributed as hf

_SEARCH = {"alphas": [0.02], "ts": [1.0], "cv": 2}


def _with_checks(estimators):
    """Each estimator with each of scikit-learn's checks.

    Two slow checks fit every sparse format, as arrays and as matrices. A search reads X as a
    single fit does, so it gets only the first.
    """
    cases = [
        pytest.param(instance, check, id=f"{' '.join(repr(estimator).split())}-{name}")
        for estimator in estimators
        for instance, check in estimator_checks_generator(estimator)
        for name in [check.func.__name__]
        if not (name == "check_estimator_sparse_matrix" and hasattr(estimator, "cv"))
    ]
    return pytest.mark.parametrize("estimator, check", cases)


@_with_checks(
    [
        hf.HeatFlowRegressor(),
        hf.HeatFlowClassifier(),
        hf.HeatFlowRegressorCV(**_SEARCH),
        hf.HeatFlowClassifierCV(**_SEARCH),
        hf.HeatFlowRegressor(balance=True, l1_ratio=0.5, smoothness=0.5),
        hf.HeatFlowClassifier(multi_class="multinomial"),
        hf.HeatFlowRegressorCV(search="auto", l1_ratio=0.5, smoothness=0.5, **_SEARCH),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def _with_events(kind):
    """The estimator with its y made from one column, which is all that the checks supply."""

    class FromOneColumn(kind):
        def _read_y(self, y):
            values = np.asarray(column_or_1d(y, warn=True), float)
            times = np.exp(-np.tanh(check_array(values, ensure_2d=False, input_name="y")))
            return super()._read_y(pd.DataFrame({"time": times, "event": True}))

        _read_new_y = _read_y

        def _response(self, samples):
            events = pd.DataFrame({"time": samples.y[:, 0], "event": True})
            return super()._response(replace(samples, raw_y=events))

    FromOneColumn.__name__ = FromOneColumn.__qualname__ = f"_{kind.__name__}"
    return FromOneColumn


_HeatFlowSurvival = _with_events(hf.HeatFlowSurvival)
_HeatFlowSurvivalCV = _with_events(hf.HeatFlowSurvivalCV)


@_with_checks([_HeatFlowSurvival(), _HeatFlowSurvivalCV(**_SEARCH)])
def test_scikit_learns_checks_of_survival(estimator, check):
    check(estimator)


def test_a_grid_search_of_a_survival_model(flows):
    X, y = wide_sample("cox")
    search = GridSearchCV(hf.HeatFlowSurvival(flows), {"alpha": [5, 0.05]}, cv=2).fit(X, y)
    assert search.cv_results_["mean_test_score"][0] == 0.5 < search.best_score_


def test_in_a_pipeline_and_a_grid_search(flows, data):
    X, y = data
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, hf.HeatFlowRegressor(flows, standardize=False, tol=1e-9))
    search = GridSearchCV(pipeline, {"heatflowregressor__alpha": [5, 0.05]}, cv=2).fit(X, y)
    expected = hf.HeatFlowRegressor(flows, alpha=0.05, tol=1e-9).fit(X, y).predict(X)
    assert_allclose(search.predict(X), expected, atol=1e-6)


@pytest.mark.parametrize("where", ["threads", "client"])
@pytest.mark.filterwarnings("ignore:The columns of X have no names")
def test_with_dask_ml(where, flows, request):
    selection = pytest.importorskip("dask_ml.model_selection")
    wrappers = pytest.importorskip("dask_ml.wrappers")
    if where == "client":
        request.getfixturevalue(where)
    X, y = (da.from_array(values, 40) for values in sample("logistic", n=120))
    X, new, y, _ = selection.train_test_split(X, y, test_size=0.25, random_state=0)
    expected = hf.HeatFlowClassifier(flows, alpha=0.02).fit(X.compute(), y.compute())
    search = selection.GridSearchCV(hf.HeatFlowClassifier(flows), {"alpha": [5, 0.02]}, cv=2)
    assert_allclose(search.fit(X, y).best_estimator_.coef_, expected.coef_, atol=1e-9)
    parallel = wrappers.ParallelPostFit(clone(expected)).fit(X, y)
    assert isinstance(parallel.predict(new), da.Array)
    assert_array_equal(parallel.predict(new).compute(), expected.predict(new.compute()))
    assert_allclose(parallel.predict_proba(new).compute(), expected.predict_proba(new.compute()))


@pytest.mark.parametrize("form", ["network", "graph", "flows"])
@pytest.mark.parametrize("t", [0, None])
def test_pickling_and_cloning(form, t, data, request):
    model = hf.HeatFlowRegressor(request.getfixturevalue(form), t=t).fit(*data)
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.predict(data[0]), model.predict(data[0]))
    assert_array_equal(copy.flows_.endpoints(), model.flows_.endpoints())
    assert not hasattr(clone(copy), "coef_")
    assert_array_equal(clone(copy).fit(*data).coef_, model.coef_)


def test_the_seed_decides_the_walks():
    a, b, c = (hf.HeatFlowRegressor(adjacency(), random_state=k).fit(*sample()) for k in (1, 1, 2))
    assert_array_equal(a.coef_, b.coef_)
    assert not np.allclose(a.coef_, c.coef_)


@pytest.mark.parametrize("form", ["graph", "flows", "sources", "lasso"])
def test_communities_are_the_connected_pieces_of_the_selection(form, tmp_path):
    rng = np.random.default_rng(0)
    network = nx.relabel_nodes(nx.gnm_random_graph(80, 110, seed=0), "v{}".format)
    names = rng.permutation(list(network))[:60].tolist()
    X = pd.DataFrame(rng.normal(size=(200, 61)), columns=[*names, "stranger"])
    y = X.iloc[:, 25:] @ rng.choice([-1, 1], 36)
    graph = hf.ingest(network, tmp_path / "graph")
    if form in ("flows", "sources"):
        graph = hf.simulate(graph, tmp_path / "flows", sources=names if form == "sources" else None)
    with pytest.warns(UserWarning, match="not in the graph"):
        model = hf.HeatFlowRegressor(graph, t=0 if form == "lasso" else None).fit(X, y)
    network.add_node("stranger")
    pieces = list(nx.connected_components(network.subgraph(X.columns[model.support_])))
    table, coef = model.communities(), pd.Series(model.coef_, X.columns)
    assert 3 < len(pieces) < model.support_.sum()
    assert sorted(map(sorted, table["features"])) == sorted(map(sorted, pieces))
    assert table["strength"].is_monotonic_decreasing
    for size, strength, mean, members in table.itertuples(index=False):
        own = coef[members]
        assert (size, strength, mean) == pytest.approx((len(own), np.linalg.norm(own), own.mean()))
        assert own.abs().is_monotonic_decreasing


def test_without_their_graph_flows_link_features_by_walks(network, data, tmp_path):
    hf.simulate(hf.ingest(network, tmp_path / "graph"), tmp_path / "flows")
    shutil.rmtree(tmp_path / "graph")
    model = hf.HeatFlowRegressor(tmp_path / "flows").fit(*data)
    ids, selected = model.flows_.vertex_ids(), data[0].columns[model.support_]
    walked = nx.Graph(dict(zip(ids, ids[model.flows_.endpoints()].tolist(), strict=True)))
    pieces = sorted(map(sorted, nx.connected_components(walked.subgraph(selected))))
    assert sorted(map(sorted, model.communities()["features"])) == pieces
    assert len(pieces) < len(selected)
