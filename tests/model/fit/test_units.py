"""The units and the origin of X and y change nothing but the units of the result."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from solve.reference import adjacency, sample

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


@each_solver
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_coefficients_scale_with_y_and_alpha(factor, solver):
    X, y = sample()
    plain = regressor(solver=solver, tol=1e-7).fit(X, y)
    scaled = clone(plain).set_params(alpha=0.05 * factor).fit(X, y * factor)
    assert_allclose(scaled.coef_ / factor, plain.coef_, atol=1e-5)
    assert_array_equal(scaled.support_, plain.support_)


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
