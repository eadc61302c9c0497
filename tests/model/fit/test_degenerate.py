"""Fits at the ends of the path, and on data that has nothing to teach."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn.linear_model import LinearRegression
from solve.reference import adjacency, estimator, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)
SOLVERS = ("auto", "cd", "sd")
each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_layout = pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])


def regressor(**options):
    return hf.HeatFlowRegressor(**{"graph": adjacency(), "alpha": 0.05, "tol": 1e-9} | options)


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
