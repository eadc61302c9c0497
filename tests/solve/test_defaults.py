"""Default stops and default alphas, on data for which the usual ones would be wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def _strong_signal(seed):
    rng, group = np.random.default_rng(seed), np.arange(80) // 20
    X = 0.9 * rng.normal(size=(160, 4))[:, group] + 0.45 * rng.normal(size=(160, 80))
    truth = np.array([0.6, 0, -0.6, 0])[group]
    return X, X @ truth + 0.3 * rng.normal(size=160), truth


@pytest.mark.parametrize("t", [0, 2])
def test_a_strong_signal_is_predicted_as_well_as_at_the_optimum(t):
    errors = []
    for seed in range(4):
        X, y, truth = _strong_signal(seed)
        usual, tight = (
            hf.HeatFlowRegressor(alpha=0.02, t=t, tol=tol).fit(X, y) for tol in (1e-4, 1e-9)
        )
        assert usual.dual_gap_ < 0.5e-4 * y.var() / 2
        errors.append([np.mean((X @ (model.coef_ - truth)) ** 2) for model in (usual, tight)])
    usual_error, least_error = np.mean(errors, axis=0)
    assert usual_error < 1.05 * least_error


def test_a_fit_that_has_met_tol_may_run_out_of_rounds_without_a_warning():
    X, y, _ = _strong_signal(0)
    model = hf.HeatFlowRegressor(alpha=0.02, t=2).fit(X, y)
    most = model.n_iter_ - 1
    model.set_params(max_iter=most).fit(X, y)
    assert model.n_iter_ == most
    assert model.dual_gap_ <= model.tol * y.var() / 2


def _beside_a_useless_feature():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(90, 16))
    return X, X[:, :4].sum(axis=1) + rng.normal(size=90)


@pytest.mark.parametrize("factor", [1e-2, 1e-6])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (hf.HeatFlowRegressor, {}),
        (hf.HeatFlowRegressor, {"l1_ratio": 0}),
        (hf.HeatFlowRegressorCV, {"cv": 3, "ts": [0, 1]}),
        (hf.HeatFlowRegressorCV, {"cv": 3, "ts": [0, 1], "search": "auto"}),
        (hf.HeatFlowRegressorCV, {"cv": 3, "search": "fast"}),
    ],
)
def test_a_small_penalty_factor_does_not_hide_the_other_features(kind, options, factor):
    X, y = _beside_a_useless_feature()
    model = kind(hf.chain_graph(16), penalty_factor={12: factor}, **options)
    assert model.fit(X, y).score(X, y) > 0.7


@pytest.mark.parametrize("factors", [{12: 0.1}, dict.fromkeys(range(4, 16), 1e6)])
def test_ordinary_and_adaptive_factors_keep_the_default_alpha(factors):
    X, y = _beside_a_useless_feature()
    model = hf.HeatFlowRegressor(hf.chain_graph(16), penalty_factor=factors)
    assert_allclose(model.fit(X, y).alpha_, model.alpha_max(X, y) / 20)


def test_alpha_max_still_holds_a_nearly_free_feature_at_zero():
    X, y = _beside_a_useless_feature()
    model = hf.HeatFlowRegressor(t=0, penalty_factor={12: 1e-3})
    gradient = abs(np.mean(X[:, 12] * (y - y.mean()))) / X[:, 12].std()
    assert_allclose(model.alpha_max(X, y), gradient / 1e-3)


def test_a_factor_that_rounding_would_swamp_is_named():
    model = hf.HeatFlowRegressor(hf.chain_graph(16), penalty_factor={12: 1e-10})
    with pytest.warns(UserWarning, match="penalty_factor of 1e-10"):
        model.fit(*_beside_a_useless_feature())
