"""With no flow, the fits are those of scikit-learn and scikit-survival."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, LogisticRegression, MultiTaskLasso, Ridge
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv
from solve.reference import as_layout, wide_estimator, wide_sample

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

TIGHT = {"tol": 1e-12, "max_iter": 100_000}
layouts = pytest.mark.parametrize("layout", ["dense", "csr"])


def _fit(loss, X, y, layout="dense", weights=None, **options):
    model = wide_estimator(loss, None, t=0, standardize=False, tol=1e-11, **options)
    return model.fit(as_layout(X, layout), y, weights)


def _assert_same(model, peer):
    assert_allclose(model.coef_, peer.coef_, atol=2e-5)
    assert_allclose(model.intercept_, peer.intercept_, atol=2e-5)
    assert_array_equal(model.coef_ == 0, peer.coef_ == 0)


@layouts
@pytest.mark.parametrize("shape", [(60, 18), (40, 150)])
def test_the_elastic_net(shape, layout):
    X, y = wide_sample("squared", 0, *shape)
    weights = np.arange(len(y)) % 3 + 0.5
    peer = ElasticNet(0.15, l1_ratio=0.4, **TIGHT).fit(X, y, weights)
    assert (peer.coef_ == 0).any()
    _assert_same(_fit("squared", X, y, layout, weights, alpha=0.15, l1_ratio=0.4), peer)


@layouts
@pytest.mark.parametrize("loss", ["squared", "several-squared"])
def test_ridge(loss, layout):
    X, y = wide_sample(loss, 0, 40, 150)
    _assert_same(_fit(loss, X, y, layout, alpha=0.3, l1_ratio=0), Ridge(0.3 * 40).fit(X, y))


@layouts
def test_the_multi_task_lasso(layout):
    X, y = wide_sample("several-squared")
    peer = MultiTaskLasso(0.2, **TIGHT).fit(X, y)
    model = _fit("several-squared", X, y, layout, alpha=0.2)
    assert (peer.coef_ == 0).any()
    _assert_same(model, peer)
    assert model.score(X, y) == pytest.approx(peer.score(X, y), abs=1e-5)


@layouts
def test_multinomial_logistic_regression(layout):
    """Only as a ridge, since scikit-learn's lasso does not tie a feature's classes together."""
    X, y = wide_sample("multinomial")
    peer = LogisticRegression(C=1 / (0.05 * len(y)), **TIGHT).fit(X, y)
    model = _fit("multinomial", X, y, layout, alpha=0.05, l1_ratio=0)
    _assert_same(model, peer)
    assert_allclose(model.predict_log_proba(X), peer.predict_log_proba(X), atol=1e-4)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_coxnet_with_its_curves_and_concordance(l1_ratio):
    X, y = wide_sample("cox")
    outcome = Surv.from_dataframe("event", "time", y)
    peer = CoxnetSurvivalAnalysis(
        alphas=[0.06], l1_ratio=l1_ratio, fit_baseline_model=True, tol=1e-16
    ).fit(X, outcome)
    model = _fit("cox", X, outcome, alpha=0.06, l1_ratio=l1_ratio)
    assert_allclose(model.coef_, peer.coef_[:, 0], atol=1e-4)
    assert_array_equal(model.coef_ == 0, peer.coef_[:, 0] == 0)
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-3)
    curves = peer.predict_survival_function(X, return_array=True)
    assert_allclose(model.predict_survival_function(X, peer.unique_times_), curves, atol=1e-3)
    assert model.score(X, outcome) == pytest.approx(peer.score(X, outcome))


def test_unpenalised_cox():
    X, y = wide_sample("cox", p=6)
    peer = CoxPHSurvivalAnalysis(tol=1e-14).fit(X, Surv.from_dataframe("event", "time", y))
    model = _fit("cox", X, y, alpha=0)
    assert_allclose(model.coef_, peer.coef_, atol=1e-7)
    curves = peer.predict_survival_function(X, return_array=True)
    assert_allclose(model.predict_survival_function(X, peer.unique_times_), curves, atol=1e-7)


def test_concordance_with_ties_in_time_and_in_risk():
    X, y = wide_sample("cox", p=6)
    model, new = _fit("cox", X, y, alpha=0.05), X[np.arange(60) // 3]
    risks, counts = model.predict(new), np.arange(60) % 4
    expected = concordance_index_censored(y["event"], y["time"], risks)
    assert expected[3] and expected[4]
    assert model.score(new, y) == pytest.approx(expected[0])
    rows = np.repeat(np.arange(60), counts)
    repeated = concordance_index_censored(y["event"][rows], y["time"][rows], risks[rows])
    assert model.score(new, y, counts) == pytest.approx(repeated[0])
