"""A fit that begins at an earlier model."""

import copy
import gc
import pickle
import shutil
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from solve.reference import LOSSES, Objective, adjacency, estimator, exact_kernel, sample

import hf_distributed as hf
from hf_distributed._model.fit import start

STORED = Path(__file__).parents[1] / "stored"
PENALTY = {"alpha": 0.03, "t": 0.5, "balance": True, "smoothness": 0.5, "scale_power": 0.5}


@pytest.fixture
def earlier(network, data):
    X, y = data
    return hf.HeatFlowRegressor(network, **PENALTY).fit(X[:55], y[:55])


@pytest.fixture
def begun(monkeypatch):
    """The training predictions, less their means, at which each problem is offered a start."""
    offered, useful = [], start._useful

    def spy(problem, coef):
        f = problem.point_from(coef).f
        offered.extend(f - f.mean(axis=1, keepdims=True))
        return useful(problem, coef)

    monkeypatch.setattr(start, "_useful", spy)
    return offered


def _centred(X, coef):
    return (X - X.mean()).to_numpy() @ coef


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("units", [1.0, -1.0, 1e4])
def test_a_good_or_a_bad_start_reaches_the_optimum(loss, units):
    (X, y), graph = sample(loss), adjacency()
    first = estimator(loss, graph, alpha=0.02, t=1.0, n_walks=None).fit(X[:55] / units, y[:55])
    model = estimator(loss, graph, start_from=first).fit(X, y)
    objective = Objective(loss, X, y, exact_kernel(graph, 1.0))
    assert (model.alpha_, model.t_) == (0.02, 1.0)
    assert objective.of(model) - objective.minimum(0.02) <= model.dual_gap_ + 1e-7


@pytest.mark.parametrize("place", ["memory", "threads", "workers"])
def test_coefficients_are_matched_by_id(network, data, melt, begun, monkeypatch, request, place):
    X, y = data
    first = hf.HeatFlowRegressor(network, **PENALTY).fit(X.iloc[:, :1:-1], y)
    tonight = X.drop(columns=["g3", "g9"])
    coef = pd.Series(first.coef_, first.feature_names_in_).reindex(tonight.columns, fill_value=0)
    monkeypatch.setattr(start, "_LEAST_RUN", 1)
    for fixture in {"threads": ["little_memory"], "workers": ["little_memory", "client"]}.get(
        place, []
    ):
        request.getfixturevalue(fixture)
    table = tonight if place == "memory" else melt(tonight)
    hf.HeatFlowRegressor(network, start_from=first, tol=0.1).fit(table, pd.Series(y))
    np.testing.assert_allclose(begun, [_centred(tonight, coef)], atol=1e-5)


def test_integer_ids_match_their_text(begun):
    X, y = sample()
    first = hf.HeatFlowRegressor(adjacency(), alpha=0.03).fit(X, y)
    named = pd.DataFrame(X).rename(columns=str).iloc[:, ::-1]
    hf.HeatFlowRegressor(adjacency(), start_from=first).fit(named, y)
    np.testing.assert_allclose(begun, [_centred(named, first.coef_[::-1])], atol=1e-9)


def test_a_model_of_other_features_gives_only_its_penalty(earlier):
    with pytest.warns(UserWarning, match="none of these features"):
        model = hf.HeatFlowRegressor(adjacency(), start_from=earlier).fit(*sample())
    cold = hf.HeatFlowRegressor(adjacency(), **PENALTY).fit(*sample())
    np.testing.assert_array_equal(model.coef_, cold.coef_)


def test_classes_and_responses_are_matched_by_name(network, data, begun):
    X, y = data
    labels = np.array(list("bcd"))[np.digitize(y, np.quantile(y, [0.33, 0.66]))]
    first = hf.HeatFlowClassifier(network, alpha=0.02).fit(X, labels)
    hf.HeatFlowClassifier(network, start_from=first).fit(X, np.where(labels == "d", "a", labels))
    expected = [np.zeros(18), *first.coef_[:2]]
    np.testing.assert_allclose(begun, [_centred(X, row) for row in expected], atol=1e-9)
    begun.clear()
    both = pd.DataFrame({"u": y, "v": X["g7"]})
    first = hf.HeatFlowRegressor(network, alpha=0.02).fit(X, both)
    hf.HeatFlowRegressor(network, start_from=first).fit(X, both[["v", "u"]])
    np.testing.assert_allclose(begun, [_centred(X, row) for row in first.coef_[::-1]], atol=1e-9)


@pytest.mark.parametrize(
    "own",
    [
        {},
        {"alpha": 0.1, "t": 2.0, "smoothness": 0.2},
        {"standardize": False},
        {"unpenalized": ["g2"]},
        {"n_reweights": 2},
        {"solver": "cd"},
        {"refit": True},
    ],
    ids=str,
)
def test_it_fills_in_only_what_is_unset(network, data, earlier, own):
    model = hf.HeatFlowRegressor(network, start_from=earlier, tol=1e-9, **own)
    before = model.get_params()
    cold = hf.HeatFlowRegressor(network, tol=1e-9, **PENALTY | own).fit(*data)
    np.testing.assert_allclose(model.fit(*data).predict(data[0]), cold.predict(data[0]), atol=1e-3)
    assert model.get_params() == before


@pytest.mark.parametrize("after", [{"threshold": True}, {"refit": True}, {"n_reweights": 2}])
def test_a_chain_keeps_the_penalty_and_its_optimum(network, data, after):
    model = hf.HeatFlowRegressor(network, tol=1e-9, **PENALTY, **after).fit(*data)
    for _ in range(2):
        model = hf.HeatFlowRegressor(network, tol=1e-9, start_from=model).fit(*data)
    cold = hf.HeatFlowRegressor(network, tol=1e-9, n_reweights=after.get("n_reweights", 0))
    np.testing.assert_allclose(model.coef_, cold.set_params(**PENALTY).fit(*data).coef_, atol=1e-3)


def test_flows_keep_their_own_time(flows, data, earlier):
    model = hf.HeatFlowRegressor(flows, start_from=earlier).fit(*data)
    assert (model.alpha_, model.t_) == (0.03, flows.t)
    assert flows.t != earlier.t_


def test_alpha_does_not_cross_to_another_link(network, data, earlier):
    X, y = data
    model = hf.HeatFlowRegressor(network, loss="poisson", start_from=earlier).fit(X, abs(y))
    assert model.alpha_ == pytest.approx(model.alpha_max(X, abs(y)) / 20)


def test_what_cannot_start_a_fit_is_refused(network, graph, data, earlier, tmp_path):
    X, y = data
    stored = hf.ingest(network, tmp_path / "graph") and tmp_path / "graph"
    for wrong, message in [
        (graph, "start_from must be"),
        (hf.HeatFlowRegressor(), "not fitted"),
        (stored, "holds a stored graph"),
        (tmp_path / "nothing", "nothing"),
        (earlier, "regression model"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            hf.HeatFlowClassifier(network, start_from=wrong).fit(X, y > 2)


def test_a_copy_stands_without_the_earlier_model(network, data, earlier, tmp_path):
    earlier.save(tmp_path / "earlier")
    model = hf.HeatFlowRegressor(network, start_from=earlier)
    by_path = clone(model).set_params(start_from=tmp_path / "earlier").fit(*data)
    for twin in (clone(model), pickle.loads(pickle.dumps(model)), model):
        np.testing.assert_array_equal(twin.fit(*data).coef_, by_path.coef_)
    by_path.save(tmp_path / "later")
    shutil.rmtree(tmp_path / "earlier")
    loaded = hf.load(tmp_path / "later").set_params(graph=network)
    for twin in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin.start_from is None
        np.testing.assert_array_equal(twin.coef_, model.coef_)
        np.testing.assert_allclose(twin.fit(*data).coef_, model.coef_, atol=0.02)
    assert model.start_from is earlier


def test_a_chain_lets_go_of_old_nights(network, data):
    model = hf.HeatFlowRegressor(network, **PENALTY).fit(*data)
    first = weakref.ref(model)
    for _ in range(2):
        model = hf.HeatFlowRegressor(network, start_from=model).fit(*data)
    gc.collect()
    assert first() is None
    for _ in range(2):
        model.set_params(start_from=model).fit(*data)
    assert model.start_from.start_from is None
    assert model.alpha_ == 0.03


def test_halves_take_the_penalty_and_no_coefficients(network, data, earlier, tmp_path):
    earlier.save(tmp_path / "earlier")
    model = hf.HeatFlowRegressor(network, start_from=tmp_path / "earlier", tol=0.05).fit(*data)
    shutil.rmtree(tmp_path / "earlier")
    cold = hf.HeatFlowRegressor(network, tol=0.05, **PENALTY)
    ours, theirs = (hf.stability(one, *data, n_halves=4)["share"] for one in (model, cold))
    pd.testing.assert_series_equal(ours, theirs)


@pytest.mark.parametrize("name", ["v1/regressor", "v1-models/auto", "released-2/huber"])
def test_a_released_model_starts_a_fit(name, begun):
    old, rng = hf.load(STORED / name), np.random.default_rng(0)
    ids = hf._model.base.fitted_record(old).ids.to_pylist()
    X = pd.DataFrame(rng.normal(size=(50, len(ids))), columns=ids)
    y = X @ old.coef_.ravel() + rng.normal(size=50)
    kind = hf.HeatFlowClassifier if hasattr(old, "classes_") else hf.HeatFlowRegressor
    y = old.classes_[(y > 0).astype(int)] if hasattr(old, "classes_") else y
    model = kind(start_from=STORED / name).fit(X, y)
    assert (model.alpha_, model.t_) == (old.alpha_, old.t_)
    np.testing.assert_allclose(begun, [_centred(X, old.coef_.ravel())], atol=1e-9)


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """Planted data. The first night lacks a hundredth of the edges and of the samples."""
    files = hf.datasets.make_planted(tmp_path_factory.mktemp("nights") / "planted", 10_000)
    edges, cells = pd.read_parquet(files.edges), pd.read_parquet(files.features)
    X = sp.csr_array((cells["value"], (cells["sample"], cells["feature"])), (1000, 10_000), float)
    y = pd.read_parquet(files.responses)["y"].to_numpy()
    graphs = [
        sp.csr_array((np.ones(len(part)), (part["src"], part["dst"])), (10_000, 10_000))
        for part in (edges[1000:], edges)
    ]
    first, second = ((graph + graph.T).sign() for graph in graphs)
    return (first, X[:990], y[:990]), (second, X, y)


def test_the_second_night_takes_half_the_rounds(nights):
    (old_graph, *old), (graph, X, y) = nights
    first = hf.HeatFlowRegressor(old_graph).fit(*old)
    cold = hf.HeatFlowRegressor(graph, alpha=first.alpha_).fit(X, y)
    warm = hf.HeatFlowRegressor(graph, start_from=first).fit(X, y)
    scale = np.sqrt(X.power(2).mean(axis=0) - X.mean(axis=0) ** 2)
    ours, theirs = (
        np.mean((y - model.predict(X)) ** 2) / 2
        + first.alpha_ * cold.flows_.penalty(model.coef_ * scale)
        for model in (warm, cold)
    )
    assert -cold.dual_gap_ <= ours - theirs <= warm.dual_gap_ <= 1e-4 * y.var() / 2
    assert warm.n_iter_ <= cold.n_iter_ / 2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    loss=st.sampled_from(LOSSES),
    alphas=st.tuples(*[st.sampled_from([0.003, 0.05, 0.3, 5.0])] * 2),
    l1_ratio=st.sampled_from([1.0, 0.5]),
    smoothness=st.sampled_from([0.0, 0.0, 0.9]),
    seed=st.integers(0, 3),
    threshold=st.booleans(),
)
def test_any_start_is_certified(loss, alphas, l1_ratio, smoothness, seed, threshold):
    """Few rows keep X from being compressed, so the accelerated rounds run."""
    (X, y), graph = sample(loss, n=24), adjacency()
    first = estimator(loss, graph, alpha=alphas[0], threshold=threshold)
    first.fit(*sample(loss, seed, 24))
    own = {"alpha": alphas[1], "l1_ratio": l1_ratio, "smoothness": smoothness, "tol": 1e-9}
    warm, cold = (
        estimator(loss, graph, start_from=earlier, **own).fit(sp.csr_array(X), y)
        for earlier in (first, None)
    )
    assert warm.dual_gap_ < 1e-8
    np.testing.assert_allclose(X @ warm.coef_.T, X @ cold.coef_.T, atol=0.02)


@pytest.mark.parametrize("kind", ["cox", "multinomial"])
def test_the_coupled_losses_start_too(network, data, begun, kind):
    X, y = data
    make = partial(hf.HeatFlowClassifier, multi_class="multinomial")
    response = np.digitize(y, np.quantile(y, [0.33, 0.66]))
    if kind == "cox":
        make, response = hf.HeatFlowSurvival, pd.DataFrame({"time": np.exp(-y), "event": y > 1})
    first = make(network, alpha=0.03).fit(X[:55], response[:55])
    warm = make(network, start_from=first, tol=1e-9).fit(X, response)
    cold = make(network, alpha=0.03, tol=1e-9).fit(X, response)
    np.testing.assert_allclose(begun, _centred(X, np.atleast_2d(first.coef_).T).T, atol=1e-9)
    np.testing.assert_allclose(warm.coef_, cold.coef_, atol=1e-3)
