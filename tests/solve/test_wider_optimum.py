"""The wider penalty, and the losses with several columns or with risk sets, against CVXPY."""

import warnings
from functools import cache
from typing import NamedTuple

import dask
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from solve.reference import (
    LOSSES,
    WideObjective,
    adjacency,
    as_layout,
    walk_kernel,
    wide_estimator,
    wide_sample,
)

import hf_distributed as hf
from hf_distributed._solve.solvers import ridge

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore:Solution may be inaccurate"
)

SOLVERS = ("auto", "cd", "sd")
NEW_LOSSES = ("multinomial", "several-squared", "cox")
ALPHA, TOL, ROUNDING = 0.04, 1e-7, 1e-11
PENALTIES = {
    "paper": {},
    "balanced": {"balance": True},
    "elastic": {"l1_ratio": 0.4},
    "ridge": {"l1_ratio": 0.0},
    "variation": {"smoothness": 0.9},
    "graphnet": {"l1_ratio": 0.0, "smoothness": 0.99},
    "mixed": {"balance": True, "l1_ratio": 0.7, "smoothness": 0.6},
}
# Samples and features. The last two have so many entries that their ridges are solved inexactly.
SHAPES = {"tall": (60, 18), "wide": (14, 40), "very-tall": (300, 18), "very-wide": (36, 150)}


class Case(NamedTuple):
    """`extras` adds weights, an offset, two covariates and penalty factors."""

    loss: str
    penalty: str
    shape: str = "tall"
    extras: bool = False
    plain: bool = False  # no intercept, and no scaling

    def __str__(self):
        return "-".join([*self[:3], *["extras"] * self.extras, *["plain"] * self.plain])


@cache
def _flows(p):
    A = adjacency() if p == 18 else nx.to_scipy_sparse_array(nx.gnm_random_graph(p, p, seed=0))
    return hf.HeatFlowRegressor(A, t=1.0, n_walks=8).fit(*wide_sample("squared", p=p)).flows_


@cache
def _problem(case, seed=0):
    """The objective, the estimator's parameters and the arguments of `fit`."""
    (n, p), rng = SHAPES[case.shape], np.random.default_rng(seed)
    X, y = wide_sample(case.loss, seed, n, p + 2 * case.extras)
    options, arguments = dict(PENALTIES[case.penalty]), {}
    if case.plain:
        options |= {"fit_intercept": False, "standardize": False}
    if case.extras:
        factor = np.r_[rng.uniform(0.3, 3, p), 1, 1]
        factor[[2, 8]] = np.inf, 0
        options["penalty_factor"] = factor
        arguments["sample_weight"] = np.r_[1, 1, 1, rng.integers(0, 4, n - 3)] * 0.7
        if case.loss != "multinomial":
            arguments["offset"] = rng.normal(0, 0.3, n)
    objective = WideObjective(case.loss, X, y, walk_kernel(_flows(p)), **arguments, **options)
    return objective, options | ({"unpenalized": [p, p + 1]} if case.extras else {}), arguments


@cache
def _minimum(case):
    return _problem(case)[0].minimum(ALPHA)


def _fit(case, layout="dense", seed=0, **more):
    objective, options, arguments = _problem(case, seed)
    settings = {"alpha": ALPHA, "tol": TOL} | options | more
    model = wide_estimator(case.loss, _flows(len(objective.P)), **settings)
    return model.fit(as_layout(objective.X, layout), objective.y, **arguments)


def _check_optimum(case, layout="dense", **more):
    model = _fit(case, layout, **more)
    excess = _problem(case)[0].of(model) - _minimum(case)
    assert abs(excess) < 1e-6
    assert excess <= model.dual_gap_ + ROUNDING


CASES = [
    *(Case("squared", penalty) for penalty in list(PENALTIES)[1:]),
    *(Case(loss, "paper") for loss in NEW_LOSSES),
    *(Case(loss, "graphnet", "wide") for loss in ("squared", "logistic", *NEW_LOSSES)),
    *(Case(loss, "variation", "wide", plain=True) for loss in ("squared", *NEW_LOSSES)),
    *(Case(loss, "mixed", extras=True) for loss in (*LOSSES, *NEW_LOSSES)),
    Case("several-huber", "balanced", extras=True),
    Case("several-poisson", "elastic", extras=True),
]
LARGE_CASES = [
    *(Case(loss, "mixed", "very-wide", extras=True) for loss in ("squared", *NEW_LOSSES)),
    *(Case(loss, "balanced", "very-tall", extras=True) for loss in ("logistic", *NEW_LOSSES)),
    Case("logistic", "graphnet", "very-wide"),
    Case("multinomial", "paper", "very-tall", plain=True),
    Case("squared", "variation", "very-tall"),
]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_objective_is_cvxpys(case, solver):
    _check_optimum(case, "csr" if case.extras else "dense", solver=solver)


@pytest.mark.parametrize("layout", ["dense", "csc"])
@pytest.mark.parametrize("case", LARGE_CASES, ids=str)
def test_inexact_ridges_reach_it_too(case, layout):
    _check_optimum(case, layout, max_iter=500)


@pytest.mark.parametrize("case", LARGE_CASES[1:4], ids=str)
def test_so_do_ridges_that_are_preconditioned_with_the_strong_columns(case, monkeypatch):
    monkeypatch.setattr(ridge, "_INNER_ENTRIES", 0)
    model = _fit(case, "csr", tol=1e-5, max_iter=500)  # the last digits would take seconds
    excess = _problem(case)[0].of(model) - _minimum(case)
    assert -1e-6 < excess <= model.dual_gap_ + ROUNDING < 1e-4


@pytest.mark.parametrize("loss", NEW_LOSSES)
def test_a_lasso_on_many_samples_does_not_stall(loss):
    model = wide_estimator(loss, None, t=0, alpha=0.01, max_iter=60)
    assert model.fit(*wide_sample(loss, n=300)).n_iter_ < 60


@pytest.mark.parametrize("case", [Case(loss, "mixed", extras=True) for loss in NEW_LOSSES], ids=str)
def test_coordinates_may_step_together(case):
    _check_optimum(case, solver="cd", block_size=5)


@pytest.mark.parametrize(
    ("where", "case"),
    [
        ("streamed", Case("multinomial", "graphnet", "wide")),
        ("streamed", Case("cox", "mixed", extras=True)),
        ("workers", Case("several-squared", "mixed")),
    ],
    ids=str,
)
def test_out_of_core(where, case, request):
    _minimum(case)
    if where == "workers":
        request.getfixturevalue("client")
    with dask.config.set({"heatflow.driver-memory": 64}):
        _check_optimum(case, "csr")


@given(
    st.sampled_from([*NEW_LOSSES, "squared", "logistic"]),
    st.sampled_from(list(PENALTIES)),
    st.sampled_from([("tall", True), ("tall", False), ("wide", False)]),
    st.booleans(),
    st.integers(0, 10**6),
    st.floats(-2.5, 0),
)
def test_the_gap_bounds_the_distance_wherever_a_fit_stops(loss, penalty, form, plain, seed, power):
    case = Case(loss, penalty, *form, plain)
    objective = _problem(case, seed)[0]
    least = objective.minimum(10**power)
    for solver in SOLVERS:
        for most in (1, 2 + seed % 15):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                model = _fit(case, seed=seed, alpha=10**power, solver=solver, max_iter=most)
            assert objective.of(model) - least <= model.dual_gap_ + ROUNDING, (solver, most)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", ["squared", *NEW_LOSSES])
def test_reweighting_multiplies_the_costs(loss, solver):
    case = Case(loss, "mixed", extras=True)
    easing, least = _eased(case)
    model = _fit(case, solver=solver, n_reweights=1, tol=1e-9)
    excess = _problem(case)[0].at(2 * ALPHA, model.coef_, model.intercept_, easing) - least
    assert abs(excess) < 1e-6


@cache
def _eased(case):
    objective = _problem(case)[0]
    strength = np.sqrt(objective.q(objective.solve(ALPHA)[0]))
    easing = 1 / (1 + 10 * strength / strength.max())
    return easing, objective.minimum(2 * ALPHA, easing)


@pytest.mark.parametrize("penalty", ["balanced", "variation", "mixed"])
@pytest.mark.parametrize("loss", ["squared", *NEW_LOSSES])
def test_alpha_max_is_the_dual_norm_of_the_gradient(loss, penalty):
    objective, options, _ = _problem(Case(loss, penalty))
    X, y, Y = objective.X, objective.y, objective.Y
    residual = (Y - Y.mean(axis=0)) / len(Y)
    if loss == "cox":  # each event, less an equal share of it for all who were at risk
        at_risk = y["time"].to_numpy()[:, None] >= y["time"].to_numpy()
        residual = Y - at_risk / at_risk.sum(axis=0) @ Y
    expected = objective.dual_norm(X.T @ residual)
    model = wide_estimator(loss, _flows(18), **options)
    assert model.alpha_max(X, y) == pytest.approx(expected, rel=1e-5)
    assert not model.set_params(alpha=1.01 * expected).fit(X, y).coef_.any()


@pytest.mark.parametrize("loss", ["logistic", *NEW_LOSSES])
def test_a_path_ends_at_the_optimum(loss):
    case = Case(loss, "mixed", extras=True)
    objective, options, arguments = _problem(case)
    model = wide_estimator(loss, _flows(18), tol=TOL, **options)
    path = model.path(objective.X, objective.y, ALPHA * np.array([30, 2, 1]), **arguments)
    excess = objective.at(ALPHA, path.coefs[-1], path.intercepts[-1]) - _minimum(case)
    assert -1e-6 < excess <= path.dual_gaps[-1] + ROUNDING < 1e-6
