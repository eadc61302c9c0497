"""Shifts that the intercept or a covariate absorbs must leave the other coefficients alone."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from solve.reference import adjacency, estimator, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
each_layout = pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])


def fit(loss, X, y, offset=None, **options):
    options = {"alpha": 0.05, "tol": 1e-7, "unpenalized": range(18, X.shape[1])} | options
    return estimator(loss, adjacency(), **options).fit(X, y, offset=offset)


@each_layout
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_constant_covariate_gets_no_coefficient(loss, layout):
    X, y = sample(loss)
    model, plain = fit(loss, layout(np.c_[X, np.full(60, 0.1)]), y), fit(loss, X, y)
    assert_allclose(model.coef_.ravel(), np.append(plain.coef_, 0), atol=1e-5)
    assert_allclose(model.intercept_, plain.intercept_, atol=1e-5)


@each_layout
def test_a_covariate_for_every_batch_is_one_too_many(layout):
    X, y = sample("logistic")
    X = np.c_[X, np.eye(3)[np.arange(60) % 3]]
    model, plain = fit("logistic", layout(X), y), fit("logistic", X[:, :-1], y)
    assert_allclose(model.predict_proba(X), plain.predict_proba(X[:, :-1]), atol=1e-5)
    assert np.abs(model.coef_).max() < 10


def test_a_covariate_that_is_constant_within_a_fold():
    X, y = sample(p=19)
    X[:30, 18] = 0.1
    search = hf.HeatFlowRegressorCV(adjacency(), alphas=[0.05], ts=[2], cv=2, unpenalized=[18])
    errors = fit("squared", X[:30, :18], y[:30]).predict(X[30:, :18]) - y[30:]
    assert search.fit(X, y).cv_loss_[0, 0, 1] == pytest.approx(np.mean(errors**2) / 2, 1e-3)


@each_layout
def test_a_covariate_as_far_from_zero_as_a_timestamp(layout):
    X, y = sample(p=19)
    shifted = X + np.r_[np.zeros(18), 1.7e9]
    model, plain = fit("squared", layout(shifted), y), fit("squared", X, y)
    assert_allclose(model.predict(shifted), plain.predict(X), atol=1e-4)


@each_layout
@pytest.mark.parametrize("shift", [1e6, 1e8])
def test_least_squares_on_columns_far_from_zero(shift, layout):
    X, y = sample()
    model, plain = fit("squared", layout(X + shift), y, alpha=0), fit("squared", X, y, alpha=0)
    assert_allclose(model.coef_, plain.coef_, atol=1e-6)


@pytest.mark.parametrize("level, slope", [(1e6, 0), (-1e8, 0), (0, 1e6)])
def test_the_huber_loss_far_from_zero(level, slope):
    X, y = sample(p=19)
    model, plain = fit("huber", X, y + level + slope * X[:, 18], tol=1e-6), fit("huber", X, y)
    assert_allclose(model.coef_[:18], plain.coef_[:18], atol=1e-4)


@pytest.mark.parametrize("offset", [-400, 55, 80])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_constant_offset(loss, offset):
    X, y = sample(loss)
    model, plain = fit(loss, X, y, offset), fit(loss, X, y)
    assert_allclose(model.coef_, plain.coef_, atol=1e-5)
    assert_allclose(model.intercept_, plain.intercept_ - offset, atol=1e-5)
