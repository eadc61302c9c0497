"""An estimator's parameters, and what fitting again does to it."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LinearRegression
from solve.reference import adjacency, sample, wide_estimator, wide_sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)


def regressor(**options):
    return hf.HeatFlowRegressor(**{"graph": adjacency(), "alpha": 0.05, "tol": 1e-9} | options)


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


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial", "cox"])
@pytest.mark.filterwarnings("error", "ignore:The columns of X have no names")
def test_a_pure_ridge_has_a_default_alpha_and_grid(loss, flows):
    X, y = wide_sample(loss)
    model = wide_estimator(loss, flows, l1_ratio=0)
    assert model.alpha_max(X, y) == np.inf
    assert 0 < model.fit(X, y).alpha_ < np.inf and model.score(X, y) > 0.6
    sizes = np.linalg.norm(model.path(X, y, 4).coefs.reshape(4, -1), axis=1)
    assert (np.diff(sizes) > 0).all() and sizes[0] < 0.1 * sizes[-1]
    search = wide_estimator(loss, flows, True, l1_ratio=0, alphas=8, ts=[0], cv=3).fit(X, y)
    assert search.alpha_ < search.alphas_.max() and search.score(X, y) > 0.6
    losses = search.cv_results_["mean_loss"].to_numpy()
    assert losses[-1] > 0.99 * losses[:-1].min()  # so smaller alphas would gain nothing
