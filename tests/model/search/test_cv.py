"""Cross-validation and paths, against loops over plain fits."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    ShuffleSplit,
    StratifiedKFold,
    TimeSeriesSplit,
)
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
ALPHAS, TS, GROUPS = [0.3, 0.03], [0.0, 1.0], np.arange(60) % 7


class BySign:
    """A splitter that looks at X."""

    def split(self, X, y, groups):
        yield X[:, 6] > 0, X[:, 6] <= 0
        yield X[:, 6] <= 0, X[:, 6] > 0

    def get_n_splits(self, *_):
        return 2


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored", "ignore:cv puts samples")
@pytest.mark.parametrize("given", [adjacency(), None], ids=["given", "estimated"])
@pytest.mark.parametrize(
    "cv",
    [KFold(2), GroupKFold(2), ShuffleSplit(2, random_state=0), TimeSeriesSplit(2), BySign()],
    ids=lambda cv: type(cv).__name__,
)
def test_the_search_is_a_loop_over_fits_that_never_see_the_held_out_rows(cv, given):
    X, y = sample()
    X[:30, 7], X[30:, 8], X[30:, 9] = 0.3, 0, 50 * X[30:, 9] + 40  # the folds are not alike
    weights, offset = 1 + np.arange(60) % 3, np.cos(np.arange(60))
    model = hf.HeatFlowRegressorCV(given, alphas=ALPHAS, ts=TS, cv=cv, tol=1e-10)
    model.fit(X, y, weights, offset, GROUPS)
    folds, losses = list(cv.split(X, y, GROUPS)), np.empty((2, 2, 2))
    for i, j, k in np.ndindex(losses.shape):
        train, held = folds[k]
        one = hf.HeatFlowRegressor(given, t=TS[i], alpha=ALPHAS[j], tol=1e-10)
        one.fit(X[train], y[train], weights[train], offset[train])
        errors = one.predict(X[held], offset[held]) - y[held]
        losses[i, j, k] = np.average(errors**2 / 2, weights=weights[held])
    assert_allclose(model.cv_loss_, losses, rtol=1e-4)
    i, j = np.unravel_index((losses @ [weights[held].sum() for _, held in folds]).argmin(), (2, 2))
    assert (model.t_, model.alpha_) == (TS[i], ALPHAS[j])
    final = one.set_params(t=TS[i], alpha=ALPHAS[j]).fit(X, y, weights, offset)
    assert_allclose(model.coef_, final.coef_, atol=1e-8)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_classes_are_stratified_and_scored_by_log_loss(class_weight):
    X, y = sample("logistic")
    X, y = sp.csr_array(X[np.argsort(y)]), np.sort(y)
    shared = {"tol": 1e-9, "class_weight": class_weight}
    model = hf.HeatFlowClassifierCV(adjacency(), alphas=[0.03], ts=[1], cv=2, **shared).fit(X, y)
    weights = 1 / np.bincount(y.astype(int))[y.astype(int)] if class_weight else np.ones(60)
    for found, (train, held) in zip(
        model.cv_loss_[0, 0], StratifiedKFold(2).split(X, y), strict=True
    ):
        one = hf.HeatFlowClassifier(adjacency(), alpha=0.03, t=1, tol=1e-9)
        chances = one.fit(X[train], y[train], weights[train]).predict_proba(X[held])
        assert found == pytest.approx(log_loss(y[held], chances, sample_weight=weights[held]), 1e-5)


def test_the_default_grid_and_the_one_standard_error_rule():
    X, y = sample()
    model = hf.HeatFlowRegressorCV(adjacency(), alphas=12, cv=3, one_se=True).fit(X, y)
    assert model.ts_.tolist() == [0, 0.5, 2, 8]
    for t, alphas in zip(model.ts_, model.alphas_, strict=True):
        most = hf.HeatFlowRegressor(adjacency(), t=t).alpha_max(X, y)
        assert_allclose(alphas, np.geomspace(most, most / 1000, 12))
    mean = model.cv_loss_.mean(axis=2)
    i, j = np.unravel_index(mean.argmin(), mean.shape)
    near = mean[i] <= mean[i, j] + model.cv_loss_[i, j].std(ddof=1) / np.sqrt(3)
    assert (model.t_, model.alpha_) == (model.ts_[i], model.alphas_[i][near].max())
    assert model.alpha_ > model.alphas_[i, j]


def test_with_flows_the_times_are_zero_and_theirs(flows, data):
    assert hf.HeatFlowRegressorCV(flows, alphas=2, cv=2).fit(*data).ts_.tolist() == [0, flows.t]


@pytest.mark.parametrize("given", [adjacency(), None], ids=["given", "estimated"])
def test_a_cluster_gives_what_threads_give(given, request):
    X, y = sample()
    model = hf.HeatFlowClassifierCV(given, alphas=2, ts=TS, cv=2, threshold=True)
    labels = np.digitize(y, [1, 2])
    expected = clone(model).fit(X, labels)
    request.getfixturevalue("client")
    assert_allclose(model.fit(X, labels).cv_loss_, expected.cv_loss_, rtol=1e-9)
    assert_allclose(model.coef_, expected.coef_, atol=1e-9)


def test_a_warning_on_the_workers_reaches_the_caller(client):
    model = hf.HeatFlowRegressorCV(adjacency(), alphas=[0.01], ts=[1], cv=2, max_iter=1)
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(*sample())
    assert "2 of the 2 fits in cross-validation" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_folds_that_cannot_be_made_are_refused():
    X, y = sample()
    with pytest.raises(hf.InputError, match="Cannot split 3 samples"):
        hf.HeatFlowRegressorCV(adjacency()).fit(X[:3], y[:3])
    with pytest.raises(hf.InputError, match="groups"):
        hf.HeatFlowRegressorCV(adjacency(), cv=GroupKFold(2)).fit(X, y)
    with pytest.raises(hf.InputError, match="lacks one of the classes"):
        hf.HeatFlowClassifierCV(adjacency()).fit(X, np.arange(60) == 0)


@pytest.mark.parametrize(
    "options", [{}, {"solver": "cd"}, {"n_reweights": 1, "refit": True}], ids=str
)
def test_a_path_is_a_series_of_fits(options, flows, data):
    model = hf.HeatFlowRegressor(flows, tol=1e-8, **options)
    path = model.path(*data, alphas=[0.02, 5, 0.2, 0])
    assert not hasattr(model, "coef_")
    assert path.alphas.tolist() == [5, 0.2, 0.02, 0]
    assert path.features.tolist() == data[0].columns.tolist()
    for k, alpha in enumerate(path.alphas):
        model.set_params(alpha=alpha).fit(*data)
        assert_allclose(path.coefs[k], model.coef_, atol=1e-4)
        assert path.intercepts[k] == pytest.approx(model.intercept_, abs=1e-4)
        assert_array_equal(path.supports[k], model.support_)


def test_a_classifiers_path_starts_at_zero(flows, data):
    path = hf.HeatFlowClassifier(flows).path(data[0], np.digitize(data[1], [1, 2]), 3)
    assert path.coefs.shape == (3, 3, 18) and path.intercepts.shape == (3, 3)
    assert not path.coefs[0].any() and path.coefs[1].any()
