"""Awkward data and parameters that users bring."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from solve.reference import LOSSES, adjacency, estimator, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)
SOLVERS = ("auto", "cd", "sd")
each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_layout = pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])


def regressor(**options):
    return hf.HeatFlowRegressor(**{"graph": adjacency(), "alpha": 0.05, "tol": 1e-9} | options)


@pytest.mark.parametrize(
    "layout", [np.asarray, sp.csr_array, sp.csc_matrix, sp.coo_array, lambda X: da.from_array(X, 7)]
)
def test_shifting_y_moves_only_the_intercept(layout):
    X, y = sample()
    plain, shifted = regressor().fit(X, y), regressor().fit(layout(X), y + 100)
    assert_allclose(shifted.coef_, plain.coef_, atol=1e-6)
    assert shifted.intercept_ == pytest.approx(plain.intercept_ + 100, abs=1e-6)
    assert_allclose(shifted.predict(layout(X)), plain.predict(X) + 100, atol=1e-5)


def test_sparse_x_is_never_densified():
    X = sp.random_array((4000, 5000), density=5e-4, format="csr", rng=0)
    y = X[:, :50].sum(axis=1) + 100
    model = hf.HeatFlowRegressor(sp.eye_array(5000, k=1), n_walks=4, solver="cd", tol=0.1)
    model.fit(X, y)  # compiles
    tracemalloc.start()
    try:
        model.fit(X, y).predict(X)
        assert tracemalloc.get_traced_memory()[1] < 4000 * 5000 * 8 / 8
    finally:
        tracemalloc.stop()


@each_solver
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_coefficients_scale_with_y_and_alpha(factor, solver):
    X, y = sample()
    plain = regressor(solver=solver, tol=1e-7).fit(X, y)
    scaled = clone(plain).set_params(alpha=0.05 * factor).fit(X, y * factor)
    assert_allclose(scaled.coef_ / factor, plain.coef_, atol=1e-5)
    assert_array_equal(scaled.support_, plain.support_)


@each_solver
@pytest.mark.parametrize("times", [1, 1.001, 1e6])
@pytest.mark.parametrize(
    "loss, link", [("squared", float), ("logistic", logit), ("poisson", np.log)]
)
def test_from_alpha_max_up_only_the_intercept_is_left(loss, link, times, solver):
    X, y = sample(loss)
    model = estimator(loss, adjacency(), solver=solver, refit=True, n_reweights=1)
    model.set_params(alpha=times * model.alpha_max(X, y)).fit(X, y)
    assert not model.coef_.any() and not model.support_.any()
    assert_allclose(model.intercept_, link(y.mean()))
    assert model.communities().empty


@each_layout
@each_solver
def test_alpha_zero_is_least_squares(layout, solver):
    X, y = sample()
    model, peer = regressor(alpha=0, solver=solver).fit(layout(X), y), LinearRegression().fit(X, y)
    assert_allclose(model.coef_, peer.coef_, atol=1e-9)
    assert model.intercept_ == pytest.approx(peer.intercept_)
    assert_allclose(model.fit(layout(X[:9]), y[:9]).predict(X[:9]), y[:9], atol=1e-7)


@each_layout
@each_solver
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_constant_empty_and_duplicate_columns(loss, layout, solver):
    X, y = sample(loss)
    X[:, 1], X[:, 7], X[:, 17], X[:, 3] = 0.1, 0, 1e6 / 3, X[:, 2]
    for given, alpha in ((adjacency(), None), (None, None), (None, 0)):
        model = estimator(loss, given, alpha=alpha, solver=solver).fit(layout(X), y)
        assert np.isfinite(model.coef_).all() and model.coef_.any()
        assert not model.coef_[..., [1, 7, 17]].any()


@each_layout
@each_solver
@pytest.mark.parametrize("kind", [hf.HeatFlowRegressor, hf.HeatFlowRegressorCV])
def test_with_nothing_to_learn_the_model_is_the_mean(kind, layout, solver):
    X, y = sample()
    for features, response in ((X, np.full(60, 0.1)), (np.full((60, 18), 0.7), y), (0 * X, y)):
        model = kind(adjacency(), solver=solver)
        model.set_params(**{"alphas": 2, "cv": 2, "ts": [1]} if hasattr(model, "cv") else {})
        model.fit(layout(features), response)
        assert not model.coef_.any()
        assert model.intercept_ == pytest.approx(response.mean())


@each_layout
@each_solver
def test_logistic_loss_does_not_overflow(layout, solver):
    X, y = sample("logistic")
    model = hf.HeatFlowClassifier(adjacency(), alpha=0.02, solver=solver, tol=1e-6)
    expected = model.fit(X, y).predict_proba(X)
    assert_allclose(model.fit(layout(X + 1000), y).predict_proba(X + 1000), expected, atol=2e-3)
    separable = X[:, 0] > 0.2
    model.set_params(alpha=1e-3, tol=1e-4, standardize=False).fit(layout(X * 1000), separable)
    assert_array_equal(model.predict(X * 1000), separable)
    assert_allclose(model.predict_proba(X * 1e9).sum(axis=1), 1)


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 1], [2.0, 7.0]])
@pytest.mark.parametrize("wrap", [np.array, pd.Series, pd.Categorical])
def test_any_two_labels(labels, wrap):
    X, y = sample("logistic")
    plain = hf.HeatFlowClassifier(t=0).fit(X, y)
    model = clone(plain).fit(X, wrap(np.array(labels)[y.astype(int)]))
    assert_array_equal(model.coef_, plain.coef_)
    assert model.predict(X).tolist() == [labels[int(k)] for k in plain.predict(X)]


def test_three_classes_are_each_fitted_against_the_rest():
    X, y = sample()
    labels = np.array(["low", "mid", "top"])[np.digitize(y, [1, 2])]
    model = hf.HeatFlowClassifier(adjacency(), alpha=0.02, tol=1e-8).fit(X, labels)
    for coef, label in zip(model.coef_, model.classes_, strict=True):
        assert_allclose(coef, clone(model).fit(X, labels == label).coef_[0], atol=1e-6)
    assert_array_equal(model.classes_[model.predict_proba(X).argmax(axis=1)], model.predict(X))
    with pytest.raises(hf.InputError, match="only one class"):
        model.fit(X, ["low"] * 60)


@pytest.mark.parametrize("given", [adjacency(), None], ids=["given", "estimated"])
@pytest.mark.parametrize("loss", LOSSES)
def test_integer_weights_repeat_rows(loss, given):
    X, y = sample(loss)
    counts = np.random.default_rng(0).integers(0, 4, 60)
    model = estimator(loss, given, tol=1e-9)
    model.set_params(**{"huber_delta": None} if loss == "huber" else {})
    repeated = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(model.fit(X, y, counts).coef_, repeated.coef_, atol=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {1.0: 3}])
def test_class_weights_are_scikit_learns(class_weight):
    X, y = sample("logistic", n=200)
    weights = np.arange(200) % 3
    model = hf.HeatFlowClassifier(alpha=0, t=0, class_weight=class_weight).fit(X, y, weights)
    peer = LogisticRegression(
        C=np.inf, class_weight=class_weight, solver="newton-cholesky", tol=1e-12
    )
    assert_allclose(model.coef_, peer.fit(X, y, weights).coef_, atol=1e-6)


def test_threshold_and_refit_keep_the_support_and_the_covariates():
    X, y = sample(p=19)
    plain = regressor(unpenalized=np.int64(18)).fit(X, y)
    kept = plain.support_ | (np.arange(19) == 18)
    assert plain.coef_[~kept].any() and not plain.support_[18]
    cut = clone(plain).set_params(threshold=True).fit(X, y)
    assert_allclose(cut.coef_[:18], (plain.coef_ * kept)[:18], atol=1e-12)
    assert_allclose(np.c_[np.ones(60), X[:, 18]].T @ (y - cut.predict(X)), 0, atol=1e-9)
    refitted = clone(plain).set_params(refit=True).fit(X, y)
    assert_allclose(refitted.coef_[kept], LinearRegression().fit(X[:, kept], y).coef_)
    assert not refitted.coef_[~kept].any()


def test_an_offset_is_added_in_prediction_too():
    X, y = sample("poisson")
    model = regressor(loss="poisson").fit(X, y, offset=np.log(np.arange(1, 61)))
    assert_allclose(
        model.predict(X, offset=np.log(3)), 3 * np.exp(X @ model.coef_ + model.intercept_)
    )


@pytest.mark.parametrize("memory", ["plenty", "little"])
def test_empty_partitions_and_unknown_chunk_sizes(data, flows, memory, request):
    X, y = data
    keep = (np.arange(60) < 20) | (np.arange(60) >= 35)
    expected = regressor(graph=flows).fit(X[keep], y[keep])
    estimated = regressor(graph=None).fit(X[keep], y[keep])
    if memory == "little":
        request.getfixturevalue("little_memory")
    frame = dd.from_pandas(X.assign(keep=keep, y=y), 6).query("keep").drop(columns="keep")
    frame, response = frame.drop(columns="y"), frame["y"]
    model = regressor(graph=flows, tol=1e-7).fit(frame, response)
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert_allclose(model.predict(frame), expected.predict(X[keep]), atol=1e-3)
    array = da.from_array(X.to_numpy(), (10, 7))[da.from_array(keep, 10)]
    for features in (frame, array):
        model = regressor(graph=None, tol=1e-7).fit(features, response.to_dask_array())
        assert_allclose(model.coef_, estimated.coef_, atol=1e-4)


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda X: dd.from_pandas(X, 2)])
@pytest.mark.parametrize(
    "values, message",
    [
        (pd.date_range("2020-01-01", periods=60), "'g3'.*--id"),
        (["a"] * 60, "'g3'.*--id"),
        (np.r_[np.ones(59), np.nan], "NaN in column 'g3'"),
        (pd.array([None] + [1] * 59, "Int64"), "NaN in column 'g3'"),
        (np.r_[np.ones(59), -np.inf], "-inf in column 'g3'"),
    ],
)
def test_a_bad_column_is_refused_by_name(data, flows, values, message, wrap):
    X, y = data
    model = regressor(graph=flows).fit(X, y)
    for call in (lambda X: model.fit(X, y), model.predict):
        with pytest.raises(hf.InputError, match=message):
            call(wrap(X.assign(g3=values)))


def test_a_repeated_column_is_refused_by_name(data):
    with pytest.raises(hf.InputError, match=r"repeats.*'g2'"):
        regressor(graph=None).fit(data[0].rename(columns={"g1": "g2"}), data[1])


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -1},
        {"alpha": np.nan},
        {"t": "1"},
        {"solver": "lbfgs"},
        {"loss": "logistic"},
        {"max_iter": 0},
        {"n_walks": 0},
        {"laplacian": "normal"},
        {"standardize": "no"},
        {"learning_rate": 0.1},
        {"unpenalized": ["age"]},
        {"unpenalized": [False, True]},
        {"graph_options": {"quantil": 0.5}},
        {"graph": [(0, 1)]},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(options):
    with pytest.raises(hf.InputError, match=next(iter(options))):
        regressor(**options).fit(*sample())


@pytest.mark.parametrize("change", [{"t": 0.3}, {"t": 0}, {"graph": nx.path_graph(18)}])
def test_a_refit_is_a_fresh_fit(change):
    X, y = sample()
    model = regressor().fit(X, y)
    old = model.coef_
    assert_array_equal(
        model.set_params(**change).fit(X, y).coef_, regressor(**change).fit(X, y).coef_
    )
    assert not np.allclose(old, model.coef_) and model.flows_.t == model.t_


@pytest.mark.parametrize("kind", [hf.HeatFlowClassifier, hf.HeatFlowClassifierCV])
def test_a_failed_fit_changes_nothing(kind):
    X, y = sample("logistic")
    model = kind(adjacency()).set_params(**{"alphas": 2, "ts": [1]} if hasattr(kind, "cv") else {})
    other = np.array(["a", "b", "c"] * 20)
    with pytest.raises(hf.InputError):
        model.fit(X[:, 1:], other)
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert not hasattr(model, "classes_")
    before = model.fit(X, y).predict(X)
    with pytest.raises(hf.InputError):
        model.fit(X[:, 1:], other)
    with pytest.raises(ConvergenceWarning):
        model.set_params(max_iter=1, tol=1e-12).fit(X, other)
    assert_array_equal(model.predict(X), before)


def test_a_failed_change_of_loss_keeps_the_old_link():
    X, y = sample()
    model = regressor().fit(X, y)
    before = model.predict(X)
    with pytest.raises(hf.InputError, match="counts"):
        model.set_params(loss="poisson").fit(X, y)
    assert_array_equal(model.predict(X), before)
