"""The threshold of Huber's loss, when none is given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import HuberRegressor
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = sample()
SIGNAL = X[:, :5].sum(axis=1)
NOISE = np.random.default_rng(1).normal(size=60)
SPOILT = 10 * SIGNAL + 0.1 * NOISE + 25 * (np.arange(60) % 10 == 0)


def huber(**options):
    return hf.HeatFlowRegressor(adjacency(), loss="huber", **options)


def test_the_default_threshold_clips_outliers_under_a_strong_signal():
    model, peer = huber(alpha=0.005).fit(X, SPOILT), HuberRegressor(max_iter=999).fit(X, SPOILT)
    assert_allclose(model.coef_, peer.coef_, atol=0.1)
    assert_array_equal(
        huber(alpha=0.005, huber_delta=model.huber_delta_).fit(X, SPOILT).coef_, model.coef_
    )
    moved = huber(alpha=5).fit(X[::-1], 1000 * (SPOILT + NOISE)[::-1], offset=1000 * NOISE[::-1])
    assert moved.huber_delta_ == pytest.approx(1000 * model.huber_delta_)


def test_the_threshold_does_not_collapse_with_many_features():
    wide = np.random.default_rng(0).normal(size=(60, 600))
    model = hf.HeatFlowRegressor(loss="huber", t=0, alpha=1e-3).fit(wide, 9 * wide[:, 0] + NOISE)
    assert 0.7 < model.huber_delta_ < 2.7  # within a factor of 2 of 1.345 times the noise


def test_the_threshold_leaves_a_penalised_fit_standing():
    model, grid = huber(alpha=0.1, tol=1e-8), [huber().alpha_max(X, SIGNAL), 0.1]
    assert model.fit(X, SIGNAL).score(X, SIGNAL) > 0.9
    assert_allclose(model.path(X, SIGNAL, grid).coefs, [0 * model.coef_, model.coef_], atol=1e-4)


@pytest.mark.parametrize("y", [SPOILT, np.c_[SPOILT, Y]], ids=["one", "several"])
def test_a_search_keeps_its_threshold(y, tmp_path):
    hf.HeatFlowRegressorCV(adjacency(), loss="huber", alphas=3, ts=[1], cv=2).fit(X, y).save(
        tmp_path
    )
    search = hf.load(tmp_path)
    assert_allclose(huber(**search.best_params_).fit(X, y).coef_, search.coef_)


def test_a_fold_is_fitted_without_its_held_out_responses():
    folds, models = [(np.arange(30), np.arange(30, 60))], []

    def keep(model, X, y):
        models.append(model.coef_)
        return 0.0

    search = hf.HeatFlowRegressorCV(loss="huber", alphas=[0.01], ts=[0], cv=folds, scoring=keep)
    for y in (SPOILT, SPOILT + 50 * NOISE * (np.arange(60) >= 30)):
        search.fit(X, y)
    assert_allclose(*models)
