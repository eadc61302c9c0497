"""Scorers, and folds that have rare classes or groups."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import get_scorer, get_scorer_names, make_scorer, r2_score
from sklearn.model_selection import KFold
from solve.reference import wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._model.base import fitted_record

pytestmark = pytest.mark.filterwarnings("error", "ignore:The columns of X have no names")
NAMES = np.array(["z", "a", "m", "rare"])


def with_a_rare_class(count):
    """Sorted by class, under labels whose own order is another."""
    X, y = wide_sample("multinomial")
    y[:count] = 3
    order = np.argsort(y, kind="stable")
    return X[order], NAMES[y[order]]


@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
@pytest.mark.parametrize("scoring", [None, "f1_macro", "neg_log_loss", "roc_auc_ovr"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_rare_class_is_scored_or_named(count, scoring, multi_class, flows):
    X, y = with_a_rare_class(count)
    options = {"alphas": [0.05], "ts": [0], "cv": 3, "scoring": scoring, "multi_class": multi_class}
    model = hf.HeatFlowClassifierCV(flows, l1_ratio=0, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if count == 1 or scoring in ("neg_log_loss", "roc_auc_ovr"):
            with pytest.raises(hf.InputError, match=r"class.*'rare'"):
                model.fit(X, y)
            return
        chances = model.fit(X, y).predict_proba(X)
    assert np.isfinite(model.cv_results_["mean_test_score"]).all()
    assert model.classes_.tolist() == sorted(NAMES)
    assert_array_equal(model.classes_[chances.argmax(axis=1)], model.predict(X))
    assert_allclose(chances.mean(axis=0), (y[:, None] == model.classes_).mean(axis=0), atol=0.03)
    assert_allclose(np.exp(model.predict_log_proba(X)), chances)


def _own_scorer(model, X, y):
    return -np.abs(X @ model.coef_ + model.intercept_ - y).mean() - np.abs(model.predict(X)).mean()


def _unweighted_metric(y, found):
    return np.abs(y - found).max()


@pytest.mark.parametrize(
    ("loss", "scoring", "weighted"),
    [
        ("squared", "r2", True),
        ("squared", _own_scorer, False),
        ("squared", "neg_max_error", False),
        ("poisson", "neg_mean_poisson_deviance", True),
        ("several-squared", "neg_mean_absolute_error", True),
        ("logistic", "roc_auc", True),
        ("logistic", "neg_brier_score", False),
        ("multinomial", "neg_log_loss", True),
        ("multinomial", "balanced_accuracy", False),
        ("cox", "concordance", True),
    ],
)
def test_scores_are_those_of_the_plain_estimator_on_each_fold(loss, scoring, weighted, flows):
    (X, y), alphas, options = wide_sample(loss), [0.1, 0.03], {"tol": 1e-12, "l1_ratio": 0}
    weights = 1.0 + weighted * (np.arange(60) % 3)
    search = {"alphas": alphas, "ts": [0], "cv": KFold(2), "scoring": scoring}
    model = wide_estimator(loss, flows, True, **search, **options).fit(X, y, weights)
    scorer = hf.HeatFlowSurvival.score if loss == "cox" else get_scorer(scoring)
    for k, (train, held) in enumerate(KFold(2).split(X)):
        extra = {"sample_weight": weights[held]} if weighted else {}
        for alpha, found in zip(alphas, model.cv_results_[f"split{k}_test_score"], strict=True):
            plain = wide_estimator(loss, flows, alpha=alpha, t=0, **options)
            plain.fit(X[train], y.take(train, axis=0), weights[train])
            expected = scorer(plain, X[held], y.take(held, axis=0), **extra)
            assert found == pytest.approx(expected, abs=2e-4)
    assert model.alpha_ == alphas[model.cv_results_["mean_test_score"].argmax()]


@pytest.mark.parametrize("loss", ["squared", "multinomial"])
def test_any_named_scorer_gives_finite_scores_or_a_clear_error(loss, flows):
    (X, y), worked = wide_sample(loss), set()
    # One name stands for each family, such as f1_macro and f1_micro.
    for name in [
        *{name[:9]: name for name in get_scorer_names()}.values(),
        make_scorer(_unweighted_metric),
    ]:
        model = wide_estimator(loss, flows, True, alphas=[9.0], ts=[0], cv=2, scoring=name)
        model.set_params(l1_ratio=0)
        try:
            with warnings.catch_warnings(action="ignore"):
                model.fit(X, y, 1 + np.arange(60) % 2)
        except hf.InputError as error:
            assert "scor" in str(error)
        else:
            assert np.isfinite(model.cv_results_["mean_test_score"]).all()
            worked.add(name)
    assert {"r2" if loss == "squared" else "neg_log_loss", name} < worked


def test_a_bare_metric_is_no_scorer(flows):
    with pytest.raises(hf.InputError, match="make_scorer"):
        hf.HeatFlowRegressorCV(flows, scoring=r2_score).fit(*wide_sample("squared"))


@pytest.mark.parametrize("cv", [{}, {"cv": 3}, {"cv": None}])
@pytest.mark.parametrize("loss", ["squared", "multinomial", "cox"])
def test_each_group_stays_in_one_fold(loss, cv, flows):
    (X, y), groups = wide_sample(loss), np.array([f"p{k % 13}" for k in range(60)])
    weights = 1 + np.arange(60) / 1000  # by which a held-out row is known
    model = wide_estimator(loss, flows, True, alphas=[0.1], ts=[0], tol=0.1, **cv)
    held = fitted_record(model.fit(X, y, weights, groups=groups)).search.held_out
    assert_array_equal(np.sort(held.weights), weights)
    folds = pd.Series(held.folds[np.argsort(held.weights)])
    assert folds.nunique() == (cv.get("cv") or 5)
    assert (folds.groupby(groups).nunique() == 1).all()
