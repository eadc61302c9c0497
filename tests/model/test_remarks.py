"""Fits that would mislead in silence: Huber's threshold, separation, and loaded models."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from solve.reference import adjacency, sample

import hf_distributed as hf
from hf_distributed._model.base import fitted_record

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


FLAG = (np.arange(60) % 6 == 0).astype(float)
CLASSES, COUNTS = sample("logistic")[1], sample("poisson")[1]
LIVES = np.c_[np.exp(NOISE), np.ones(60)]
FEW = np.c_[FLAG, X[:, 7:9]]


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", [{"alpha": 0}, {"refit": True}, {"unpenalized": [0]}])
@pytest.mark.parametrize(
    "model, plain, separated",
    [
        (hf.HeatFlowClassifier(), CLASSES, np.maximum(CLASSES, FLAG)),
        (
            hf.HeatFlowClassifier(multi_class="multinomial"),
            np.arange(60) // 20,
            FLAG + CLASSES * 2 * (1 - FLAG),
        ),
        (hf.HeatFlowRegressor(loss="poisson"), COUNTS, COUNTS * (1 - FLAG)),
        (hf.HeatFlowSurvival(), LIVES, LIVES + np.outer(FLAG, [100, 0])),
    ],
    ids=["logistic", "multinomial", "poisson", "cox"],
)
def test_separation_is_remarked(model, plain, separated, options, layout):
    model = clone(model).set_params(t=0, **options)
    model.fit(layout(FEW), plain)
    with pytest.warns(UserWarning, match="separation"):
        model.fit(layout(FEW), separated)


def test_a_strong_signal_is_no_separation():
    rng = np.random.default_rng(0)
    tall = rng.normal(size=(2000, 2))
    model = hf.HeatFlowClassifier(t=0, alpha=0)
    model.fit(tall, rng.random(2000) < expit(30 * tall[:, 0]))
    assert np.ptp(model.decision_function(tall)) > 100
    with pytest.warns(UserWarning, match="separation"):
        model.path(tall, tall[:, 0] > 0, [0.1, 0])


def test_a_loaded_model_needs_its_graph_again(tmp_path):
    model = hf.HeatFlowRegressor(adjacency()).fit(X, Y)
    model.save(tmp_path / "first")
    hf.load(tmp_path / "first").save(tmp_path / "second")
    loaded = hf.load(tmp_path / "second")
    for call in (loaded.fit, clone(loaded).fit, loaded.path, lambda *d: hf.stability(loaded, *d)):
        with pytest.raises(hf.InputError, match=r"graph is not saved|has no graph"):
            call(X, Y)
    assert_array_equal(clone(loaded).set_params(graph=adjacency()).fit(X, Y).coef_, model.coef_)
    estimated = hf.HeatFlowRegressor().fit(X, Y)
    assert_array_equal(loaded.set_params(graph=None).fit(X, Y).coef_, estimated.coef_)
    estimated.save(tmp_path / "third")
    assert_array_equal(hf.load(tmp_path / "third").fit(X, Y).coef_, estimated.coef_)


def test_a_loaded_search_says_that_it_lost_its_splitter(tmp_path):
    hf.HeatFlowRegressorCV(alphas=2, ts=[0], cv=KFold(2)).fit(X, Y).save(tmp_path)
    with pytest.warns(UserWarning, match="'cv' could not be saved"):
        hf.load(tmp_path).fit(X, Y)


def test_score_takes_the_offset():
    model = hf.HeatFlowRegressor(t=0).fit(X, Y + NOISE, offset=NOISE)
    wanted = r2_score(Y + NOISE, X @ model.coef_ + model.intercept_ + NOISE)
    assert model.score(X, Y + NOISE, offset=NOISE) == pytest.approx(wanted)


def test_a_search_takes_its_own_grids_back():
    first = hf.HeatFlowRegressorCV(adjacency(), alphas=3, cv=2).fit(X, Y)
    second = clone(first).set_params(alphas=first.alphas_, ts=first.ts_).fit(X, Y)
    assert_array_equal(second.cv_loss_, first.cv_loss_)


def test_a_best_alpha_at_the_edge_is_remarked():
    search = hf.HeatFlowRegressorCV(alphas=10, ts=[0], cv=2)
    search.fit(X, Y)
    with pytest.warns(UserWarning, match="smallest that was tried"):
        search.fit(X, Y + 1e4 * X[:, 0])


def test_too_many_classes_are_refused():
    with pytest.raises(hf.InputError, match="20,000 classes; the limit"):
        hf.HeatFlowClassifier(t=0).fit(np.ones((20_000, 1)), np.arange(20_000))


def test_features_that_predict_are_counted_beside_the_selected():
    model = hf.HeatFlowRegressor(t=0, alpha=0.01).fit(X[:, :3], X[:, :3] @ [9, 1, 1])
    facts = fitted_record(model).facts()
    assert (facts["n_selected"], facts["n_used_to_predict"]) == (1, 3)
