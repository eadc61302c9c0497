"""A search that begins at an earlier model's penalty."""

import copy

import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._model.base import fitted_record
from hf_distributed._model.search import opening

QUICK = {
    "fast": {"cv": 2},
    "auto": {"cv": 2, "ts": [0, 0.5], "alphas": [0.3, 0.1, 0.03]},
    "paper": {"cv": 2, "alphas": 4},
}


@pytest.fixture(scope="module")
def problem():
    return hf.datasets.make_block_model(120, 40, noise=1.0)


def _search(problem, search="fast", y=None, **options):
    model = hf.HeatFlowRegressorCV(problem.adjacency, search=search, **QUICK[search] | options)
    return model.fit(problem.X, problem.y if y is None else y)


@pytest.fixture(scope="module")
def cold(problem):
    return _search(problem)


def _n_short(model):
    return fitted_record(model).search.n_short


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize(
    ("search", "options"), [("fast", {}), ("fast", {"n_reweights": 1}), ("auto", {}), ("paper", {})]
)
def test_no_coefficient_reaches_a_search(problem, search, options):
    earlier = _search(problem, search, **options)
    poisoned = copy.copy(earlier)
    poisoned.coef_ = np.full(40, np.nan)
    clean, other = (_search(problem, search, start_from=m, **options) for m in (earlier, poisoned))
    pd.testing.assert_frame_equal(clean.cv_results_, other.cv_results_)
    pd.testing.assert_frame_equal(clean.held_out_predictions(), other.held_out_predictions())
    np.testing.assert_array_equal(clean.coef_, other.coef_)
    assert len(clean.cv_results_) <= len(earlier.cv_results_) / 2
    assert clean.t_ == earlier.t_


def test_a_model_that_has_learnt_the_noise_does_not_flatter_a_search(problem):
    X, y = problem.X[:30], np.random.default_rng(0).normal(size=30)
    earlier = hf.HeatFlowRegressor(problem.adjacency, alpha=1e-4).fit(X, y)
    model = hf.HeatFlowRegressorCV(problem.adjacency, search="fast", cv=2, start_from=earlier)
    held = model.fit(X, y).held_out_predictions()
    assert earlier.score(X, y) > 0.99
    assert ((held["response"] - held["prediction"]) ** 2).mean() > 0.7 * y.var()


@pytest.mark.parametrize("poor", ["plain", "shuffled", "bounded"])
def test_a_poor_penalty_is_left_in_one_night(problem, cold, poor):
    if poor == "plain":
        earlier = hf.HeatFlowRegressor(problem.adjacency, alpha=50.0, t=20).fit(
            problem.X, problem.y
        )
    elif poor == "shuffled":
        earlier = _search(problem, y=np.random.default_rng(0).permutation(problem.y))
    else:
        earlier = _search(problem, ts=[0])
    model = _search(problem, start_from=earlier)
    assert _n_short(model) is None
    assert earlier.alpha_ in model.alphas_ or poor != "plain"
    ours, theirs = (fitted_record(one).facts()["held_out_loss"] for one in (model, cold))
    assert ours <= theirs


def test_a_chain_makes_a_full_search_from_time_to_time(problem, cold, monkeypatch, tmp_path):
    monkeypatch.setattr(opening, "MOST_SHORT", 2)
    model, counts = cold, []
    for _ in range(4):
        model.save(tmp_path / "model", overwrite=True)
        model = _search(problem, start_from=tmp_path / "model")
        counts.append(_n_short(model))
    assert counts == [1, 2, None, 1]


def test_what_the_user_sets_is_kept(problem, cold):
    model = _search(problem, start_from=cold, ts=[3.0], l1_ratio=0.5, standardize=False)
    assert set(model.cv_results_["t"]) == {3.0}
    assert set(model.cv_results_["l1_ratio"]) == {0.5}
    assert "scale_power" not in model.best_params_


def test_a_plain_fit_takes_all_that_a_search_chose(problem, cold):
    model = hf.HeatFlowRegressor(problem.adjacency, start_from=cold).fit(problem.X, problem.y)
    repeated = hf.HeatFlowRegressor(problem.adjacency, **cold.best_params_)
    np.testing.assert_allclose(model.coef_, repeated.fit(problem.X, problem.y).coef_, atol=0.01)
