"""The fits against other solvers, and the certificate against the true distance."""

import json
import os
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoLars
from solve.reference import (
    LOSSES,
    Objective,
    adjacency,
    as_layout,
    estimator,
    exact_kernel,
    sample,
    walk_kernel,
)

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:Solution may be inaccurate"
)
unconverged = pytest.mark.usefixtures("_no_convergence_warning")

SOLVERS = ("auto", "cd", "sd")
ALPHA = 0.05
_rng = np.random.default_rng(1)
_EXTRAS = {"sample_weight": _rng.integers(0, 4, 60) * 0.7, "offset": _rng.normal(0, 0.3, 60)}
# The layout of X, the estimator's parameters, and the arguments of fit.
VARIANTS = {
    "plain": ("dense", {}, {}),
    "exact": ("csr", {"n_walks": None, "standardize": False}, {}),
    "everything": ("dense", {"n_walks": None, "unpenalized": [18, 19]}, _EXTRAS),
    "everything-sparse": ("csc", {"unpenalized": [18, 19]}, _EXTRAS),
    "no-intercept": ("dense", {"fit_intercept": False}, {}),
    "no-intercept-sparse": ("csr", {"fit_intercept": False, "unpenalized": [18, 19]}, _EXTRAS),
}


@pytest.fixture
def _no_convergence_warning():
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        yield


@cache
def _walks():
    return hf.HeatFlowRegressor(adjacency(), t=1.0).fit(*sample()).flows_


@cache
def _case(loss, variant):
    _, options, extras = VARIANTS[variant]
    X, y = sample(loss, p=18 + len(options.get("unpenalized", [])))
    P = exact_kernel(adjacency(), 1.0) if "n_walks" in options else walk_kernel(_walks())
    flags = options.get("fit_intercept", True), options.get("standardize", True)
    weights, offset = extras.get("sample_weight", 1.0), extras.get("offset", 0.0)
    objective = Objective(loss, X, y, P, weights, offset, *flags)
    return objective, objective.minimum(ALPHA)


def _fit(loss, variant, **more):
    """A fit, and how far it is above CVXPY's."""
    layout, options, extras = VARIANTS[variant]
    objective, least = _case(loss, variant)
    graph = adjacency() if "n_walks" in options else _walks()
    model = estimator(loss, graph, alpha=ALPHA, t=1.0, **options, **more)
    model.fit(as_layout(objective.X, layout), objective.y, **extras)
    return model, objective.of(model) - least


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_objective_is_cvxpys(loss, variant, solver, record_property):
    model, excess = _fit(loss, variant, solver=solver, tol=1e-7)
    record_property("excess", float(excess))
    assert abs(excess) < 1e-6
    assert excess <= model.dual_gap_ + 1e-13


@unconverged
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_gap_bounds_the_distance_wherever_a_fit_stops(loss, solver):
    for variant in ("plain", "everything", "no-intercept-sparse"):
        for stop in ({"max_iter": 1}, {"max_iter": 4}, {"tol": 10.0}, {"tol": 0.03}):
            model, excess = _fit(loss, variant, solver=solver, **stop)
            assert excess <= model.dual_gap_ + 1e-13, (variant, stop)
            assert model.n_iter_ <= model.max_iter


@unconverged
@given(
    st.sampled_from(LOSSES),
    st.sampled_from(SOLVERS),
    st.integers(0, 10**6),
    st.sampled_from([12, 40]),
    st.floats(-2.5, 0),
    st.integers(1, 30),
    st.booleans(),
)
def test_the_gap_bounds_the_distance_on_any_problem(loss, solver, seed, n, power, most, intercept):
    X, y = sample(loss, seed, n)
    X[0], y[:2] = 1.5, (0, 1)
    weights = np.random.default_rng(seed).uniform(0.1, 3, n)
    options = {"solver": solver, "max_iter": most, "fit_intercept": intercept}
    model = estimator(loss, _walks(), alpha=10**power, **options).fit(X, y, weights)
    objective = Objective(loss, X, y, walk_kernel(_walks()), weights, 0.0, intercept)
    assert objective.of(model) - objective.minimum(model.alpha_) <= model.dual_gap_ + 1e-12


def test_a_fit_that_stops_early_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as caught:
        _fit("squared", "plain", max_iter=1, tol=1e-9)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("layout", ["dense", "csr"])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("alpha", [0.02, 0.2])
def test_no_flow_is_the_lasso(alpha, solver, layout):
    X, y = sample()
    lasso = Lasso(alpha, tol=1e-13, max_iter=100_000).fit(X, y)
    options = {"alpha": alpha, "t": 0, "standardize": False, "tol": 1e-11, "solver": solver}
    model = hf.HeatFlowRegressor(adjacency(), **options).fit(as_layout(X, layout), y)
    assert 0 < (lasso.coef_ == 0).sum() < 18
    np.testing.assert_array_equal(model.coef_ == 0, lasso.coef_ == 0)
    np.testing.assert_allclose(model.coef_, lasso.coef_, atol=1e-6)
    assert model.intercept_ == pytest.approx(lasso.intercept_, abs=1e-6)


_SKGLM = """
import json, sys, numpy as np, skglm
X, y, sizes, alpha = json.load(sys.stdin)
model = skglm.GroupLasso(sizes, alpha, np.sqrt(sizes), tol=1e-12, fit_intercept=False)
print(model.fit(np.array(X), np.array(y)).coef_.tolist())
"""


def _group_lasso(X, y, sizes, alpha):
    """In a process without numba's compiler, which would take far longer than the fit."""
    problem, plain = json.dumps([X.tolist(), y.tolist(), sizes, alpha]), {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", _SKGLM]
    return np.array(
        json.loads(subprocess.check_output(command, input=problem.encode(), env=os.environ | plain))
    )


def test_a_long_flow_on_disjoint_groups_is_the_group_lasso(record_property):
    X, y = sample()
    sizes, alpha = [5, 2, 7, 3, 1], 0.12
    A = sp.block_diag([np.eye(size, k=1) + np.eye(size, k=-1) for size in sizes], "csr")
    expected = _group_lasso(X, y, sizes, alpha)
    objective = Objective(
        "squared", X, y, exact_kernel(A, 500, "combinatorial"), 1, 0, False, False
    )
    options = {"t": 500, "n_walks": None, "laplacian": "combinatorial", "tol": 1e-9}
    for solver in SOLVERS:
        model = hf.HeatFlowRegressor(
            A, alpha=alpha, solver=solver, standardize=False, fit_intercept=False, **options
        ).fit(X, y)
        excess = objective.of(model) - objective.at(alpha, expected, 0)
        record_property("skglm", float(excess))
        assert abs(excess) < 1e-8
        np.testing.assert_allclose(model.coef_, expected, atol=1e-5)
        assert (expected == 0).any()
        np.testing.assert_array_equal(model.coef_ == 0, expected == 0, solver)


@pytest.mark.parametrize("variant", ["plain", "exact"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_alpha_max_is_the_dual_norm_of_the_gradient(loss, variant):
    objective, _ = _case(loss, variant)
    X, y = objective.X, objective.y
    model = estimator(loss, adjacency(), t=1.0, **VARIANTS[variant][1])
    expected = objective.dual_norm(X.T @ (y - y.mean()) / len(y))
    assert model.alpha_max(X, y) == pytest.approx(expected, rel=1e-5)
    assert not hasattr(model, "coef_") and not hasattr(model, "classes_")
    assert model.fit(X, y).alpha_ == pytest.approx(expected / 20, rel=1e-5)
    assert model.set_params(alpha=0.97 * expected, tol=1e-8).fit(X, y).coef_.any()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("size", [2, 7, 1000])
def test_any_block_size_reaches_the_optimum(size, loss):
    assert abs(_fit(loss, "everything-sparse", solver="cd", block_size=size, tol=1e-7)[1]) < 1e-6


@unconverged
@pytest.mark.parametrize("solver", ["cd", "sd"])
def test_a_learning_rate_schedule_is_followed(solver):
    asked = []

    def rate(number):
        asked.append(number)
        return 0.3 / np.sqrt(number)

    model, excess = _fit("squared", "plain", solver=solver, learning_rate=rate, max_iter=400)
    assert asked == list(range(1, model.n_iter_ + 1))
    assert excess <= min(model.dual_gap_, 0.01)


@unconverged
def test_one_step_at_a_fixed_rate_is_the_papers():
    X, y = sample()
    start, P = np.linspace(0.2, 0.7, 18), walk_kernel(_walks())
    options = {"fit_intercept": False, "standardize": False, "max_iter": 1, "learning_rate": 0.1}
    model = hf.HeatFlowRegressor(_walks(), alpha=ALPHA, solver="sd", **options)
    gradient = X.T @ (X @ start - y) / len(y) + ALPHA * start * (P @ (P.T @ start**2) ** -0.5)
    model.fit(X, y, coef_init=start)
    np.testing.assert_allclose(model.coef_, start - 0.1 * gradient, atol=5e-3)


def test_a_rate_that_diverges_is_refused():
    with pytest.raises(hf.InputError, match="Lower learning_rate"):
        _fit("squared", "plain", solver="sd", learning_rate=50.0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_starting_point_changes_the_work_and_not_the_answer(solver):
    X, y = sample()
    model = hf.HeatFlowRegressor(_walks(), alpha=ALPHA, solver=solver, tol=1e-8)
    best, cold = model.fit(X, y).coef_, model.n_iter_
    np.testing.assert_allclose(model.fit(X, y, coef_init=np.full(18, 30)).coef_, best, atol=1e-4)
    assert model.set_params(tol=1e-4).fit(X, y, coef_init=best).n_iter_ < cold
    with pytest.raises(hf.InputError, match="coef_init"):
        model.fit(X, y, coef_init=best[1:])


@pytest.mark.parametrize("solver", SOLVERS)
def test_reweighting_solves_the_eased_problem(solver):
    objective, _ = _case("squared", "plain")
    first, _ = _fit("squared", "plain", tol=1e-10)
    strength = np.sqrt(objective.P.T @ (first.coef_ * objective.scale) ** 2)
    expected, _ = objective.solve(2 * ALPHA, 1 / (1 + 10 * strength / strength.max()))
    model, _ = _fit("squared", "plain", tol=1e-8, n_reweights=1, solver=solver)
    np.testing.assert_allclose(model.coef_, expected, atol=2e-4)


@pytest.mark.parametrize("name", ["eye", "nifty50"])
def test_collinear_real_data_converges_at_a_small_alpha(real_data, name):
    if name == "eye":
        X = pd.read_csv(real_data / "eye/eyedata.csv")
        y = X.pop("TRIM32")
    else:
        X = pd.read_csv(real_data / "nifty50/highs.csv", index_col="Date")
        sectors = pd.read_csv(real_data / "nifty50/sectors.csv")
        banks = sectors["Symbol"][sectors["Industry"] == "FINANCIAL SERVICES"]
        X, y = X.drop(columns=banks), X[banks].mean(axis=1)
    model = hf.HeatFlowRegressor()
    model.set_params(alpha=model.alpha_max(X, y) / 1000).fit(X, y)
    assert model.dual_gap_ <= 1e-4 * y.var(ddof=0) / 2


def test_a_lasso_on_collinear_columns_keeps_its_zeros():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 200)).cumsum(axis=1).cumsum(axis=1)  # smooth, as spectra are
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = X[:, 40] - 2 * X[:, 90] + X[:, 150] + 0.01 * rng.normal(size=60)
    model = hf.HeatFlowRegressor(t=0)
    model.set_params(alpha=model.alpha_max(X, y) / 3000).fit(X, y)
    exact = LassoLars(model.alpha_).fit(X, y).coef_
    assert model.n_iter_ > 20  # coordinate steps gave way to rounds
    assert np.count_nonzero(model.coef_) <= 3 * np.count_nonzero(exact)
