"""With `all_vertices`, a fit is that of the matrix with a zero column for each absent vertex."""

import pickle

import dask
import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._model.inputs import long_table, vertices

PENALTY = {"alpha": 0.05, "l1_ratio": 0.3, "smoothness": 0.8, "scale_power": 0.5, "tol": 1e-10}
ABSENT = [0, 3, 4, 11, 23]
STRANGER = "ignore:.*not in the graph"


def problem(name=int, column=None):
    """A ring, a frame with a column for each of its vertices, the columns not all zero, and y."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 24)) * (rng.random((60, 24)) < 0.4)
    values[:, ABSENT] = 0
    y = pd.Series(values[:, :8].sum(axis=1) + 0.1 * rng.normal(size=60))
    full = pd.DataFrame(values, columns=[(column or name)(k) for k in range(24)])
    ring = nx.relabel_nodes(nx.cycle_graph(24), name)
    return ring, full, full.drop(columns=full.columns[ABSENT]), y


def coefficients(model):
    return pd.Series(model.coef_, model.feature_names_in_)


def assert_same(model, expected):
    assert sorted(model.feature_names_in_) == sorted(expected.feature_names_in_)
    assert (coefficients(model) - coefficients(expected)).abs().max() < 1e-4
    assert model.intercept_ == pytest.approx(expected.intercept_, abs=1e-4)


@pytest.fixture(params=["memory", "threads", "workers"])
def where(request, monkeypatch):
    """A context in which the fit runs there, with the ids in several shards."""
    monkeypatch.setattr(long_table, "_RANGE_ENTRIES", 200)
    monkeypatch.setattr(vertices, "_RANGE_IDS", 16)
    if request.param == "workers":
        request.getfixturevalue("client")
    limit = {} if request.param == "memory" else {"heatflow.driver-memory": 64}
    return lambda: dask.config.set(limit)


@pytest.mark.filterwarnings(STRANGER)
@pytest.mark.parametrize("name", [int, "v{}".format])
def test_long_table_is_the_matrix(name, where, melt, tmp_path):
    ring, full, part, y = problem(name)
    extra = {name(50): np.cos(np.arange(60)), name(60): np.sin(np.arange(60))}
    full, part = (pd.concat([X, pd.DataFrame(extra)], axis=1) for X in (full, part))
    graph = hf.ingest(ring, tmp_path / "graph", n_partitions=3)
    factors = {name(3): 3.0, name(5): 0.5, name(6): np.inf}
    options = PENALTY | {"unpenalized": [name(50)], "penalty_factor": factors, "tol": 1e-8}
    weights = pd.Series(np.arange(60) % 3)
    expected = hf.HeatFlowRegressor(graph, **options).fit(full, y, weights)
    with where():
        model = hf.HeatFlowRegressor(graph, all_vertices=True, **options)
        model.fit(melt(part), y, weights)
    assert_same(model, expected)
    assert list(model.feature_names_in_) == [str(id) for id in sorted(full.columns)]
    assert abs(coefficients(model)[str(name(4))]) > 0.05


@pytest.mark.parametrize("lazy", [False, True])
def test_named_columns_come_first(lazy, where, tmp_path):
    ring, full, part, y = problem("v{}".format)
    graph, part = hf.ingest(ring, tmp_path / "graph", n_partitions=3), part.iloc[:, ::-1]
    options = PENALTY | {"tol": 1e-8}
    expected = hf.HeatFlowRegressor(graph, **options).fit(full, y)
    with where():
        X = dd.from_pandas(part, 2, sort=False) if lazy else part
        model = hf.HeatFlowRegressor(graph, all_vertices=True, **options).fit(X, y)
    assert_same(model, expected)
    assert list(model.feature_names_in_[:19]) == list(part.columns)


def test_flows_add_only_their_sources(melt, where, tmp_path):
    ring, full, part, y = problem()
    graph = hf.ingest(ring, tmp_path / "graph", n_partitions=3)
    flows = hf.simulate(graph, tmp_path / "flows", sources=list(range(1, 23)))
    expected = hf.HeatFlowRegressor(flows, **PENALTY).fit(full.iloc[:, 1:23], y)
    with where():
        model = hf.HeatFlowRegressor(flows, all_vertices=True, **PENALTY).fit(melt(part), y)
    assert_same(model, expected)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(("name", "column"), [(str, int), (int, str), (str, str)])
def test_indices_and_names_keep_their_columns(name, column, long, melt):
    ring, full, part, y = problem(name, column)
    if name is str:
        ring.add_edge("0", "x")  # so that the ids cannot be taken for integers
        full["x"] = 0.0
    part = part[sorted(part.columns)]
    free, heavy = (7, 2) if column is int else (part.columns[7], part.columns[2])
    named = {"unpenalized": [str(free)], "penalty_factor": {str(heavy): 9.0}}
    expected = hf.HeatFlowRegressor(ring, **named, **PENALTY).fit(full.rename(columns=str), y)
    model = hf.HeatFlowRegressor(ring, all_vertices=True, **PENALTY)
    model.set_params(unpenalized=[7], penalty_factor={2: 9.0})
    assert_same(model.fit(melt(part) if long else part, y), expected)


@pytest.mark.parametrize("of_x", [False, True])
def test_factors_by_position(of_x, melt):
    ring, full, part, y = problem()
    factors = np.linspace(0.5, 2, 24)
    factors[ABSENT] = 1
    expected = hf.HeatFlowRegressor(ring, penalty_factor=factors, **PENALTY).fit(full, y)
    given = np.delete(factors, ABSENT) if of_x else factors
    model = hf.HeatFlowRegressor(ring, penalty_factor=given, all_vertices=True, **PENALTY)
    assert_same(model.fit(melt(part), y), expected)


@pytest.mark.parametrize(("n_vertices", "n_features"), [(600, 600), (601, 20)])
def test_a_table_that_has_seen_its_features_about_once_gets_more_vertices(n_vertices, n_features):
    X = hf.LongTable(pd.DataFrame({"sample": range(30), "feature": np.arange(30) % 20, "value": 1}))
    model = hf.HeatFlowRegressorCV(hf.chain_graph(n_vertices), search="fast", cv=2, ts=[0])
    assert model.fit(X, np.arange(30.0) % 7).n_features_in_ == n_features


def test_default_under_the_fast_search(melt):
    ring, _, part, y = problem()
    X = melt(part)
    model = hf.HeatFlowRegressorCV(ring, search="fast", cv=2, tol=1e-9).fit(X, y)
    assert model.n_features_in_ == 24 and model.all_vertices is None
    assert_same(hf.HeatFlowRegressor(ring, tol=1e-9, **model.best_params_).fit(X, y), model)
    assert list(hf.stability(model, X, y, n_halves=2).index) == list(range(24))


@pytest.mark.parametrize(
    ("n_vertices", "long", "options", "n_features"),
    [
        (190, True, {}, 190),
        (191, True, {}, 19),
        (191, True, {"all_vertices": True}, 191),
        (24, False, {}, 19),
        (24, True, {"all_vertices": False}, 19),
        (24, True, {"search": "paper"}, 19),
    ],
)
def test_when_vertices_are_added(n_vertices, long, options, n_features, melt):
    _, _, part, y = problem()
    options = {"search": "fast", "cv": 2, "ts": [0], "alphas": [0.1]} | options
    model = hf.HeatFlowRegressorCV(nx.cycle_graph(n_vertices), **options)
    model.fit(melt(part) if long else part, y)
    assert model.n_features_in_ == n_features
    assert model.best_params_.get("all_vertices", False) == (n_features > 19)


def test_size_is_judged_with_the_vertices(melt):
    _, _, part, y = problem()
    model = hf.HeatFlowRegressor(nx.cycle_graph(2000))
    with dask.config.set({"heatflow.driver-memory": 100_000}):
        for wanted in (False, True):
            model.set_params(all_vertices=wanted)
            data, _ = model._data(melt(part), 0, y=y, sample_weight=None, offset=None)
            assert data.small != wanted


def test_nothing_to_add():
    ring, full, part, y = problem()
    for graph, X in ((ring, full.to_numpy()), (ring, full), (None, part)):
        plain = hf.HeatFlowRegressor(graph).fit(X, y)
        model = hf.HeatFlowRegressor(graph, all_vertices=True).fit(X, y)
        np.testing.assert_array_equal(model.coef_, plain.coef_)


def test_refusals(melt, little_memory):
    ring, _, part, y = problem()
    model = hf.HeatFlowRegressor(ring, all_vertices=True)
    with pytest.raises(hf.InputError, match="19 unnamed features"):
        model.fit(part.to_numpy(), y)
    with pytest.raises(hf.InputError, match="No column of X is a vertex"):
        model.fit(melt(part.add_prefix("x")), y)
    cells = pd.DataFrame({"sample": [0, 1, 1], "feature": [5, 9, 9], "value": 1.0})
    with pytest.raises(hf.InputError, match="sample 1 and feature 9"):
        model.fit(hf.LongTable(cells), y)
    with pytest.raises(hf.InputError, match="all_vertices"):
        model.set_params(all_vertices="yes").fit(part, y)


def test_unknown_features_name_the_cure(melt):
    ring, full, part, y = problem()
    model = hf.HeatFlowRegressor(ring).fit(melt(part), y)
    with pytest.warns(UserWarning, match="unknown to the model.*all_vertices"):
        model.predict(melt(full + 1))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("name", [int, "v{}".format])
def test_added_features_may_be_absent_from_a_prediction(name, melt, tmp_path):
    ring, full, part, y = problem(name)
    fitted = hf.HeatFlowRegressor(ring, all_vertices=True, **PENALTY).fit(part, y)
    fitted.save(tmp_path / "model")
    coef = coefficients(fitted)
    expected = part.to_numpy() @ coef[part.columns.map(str)].to_numpy() + fitted.intercept_
    more = part.copy()
    more[name(4)] = 2.0
    ordered = full.rename(columns=str)[coef.index].to_numpy()
    for model in (fitted, hf.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted))):
        for X in (part, full, part.to_numpy(), ordered, dd.from_pandas(part, 2), melt(part)):
            np.testing.assert_allclose(model.predict(X), expected)
        np.testing.assert_allclose(model.predict(more), expected + 2 * coef[str(name(4))])
        with pytest.raises(hf.InputError, match="lacks 1 of"):
            model.predict(part.iloc[:, 1:])
