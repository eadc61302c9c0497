"""Labels, classes, weights and offsets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score
from solve.reference import LOSSES, adjacency, estimator, sample, wide_sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)


def regressor(**options):
    return hf.HeatFlowRegressor(**{"graph": adjacency(), "alpha": 0.05, "tol": 1e-9} | options)


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 1], [2.0, 7.0]])
@pytest.mark.parametrize("wrap", [np.array, pd.Series, pd.Categorical])
def test_any_two_labels(labels, wrap):
    X, y = sample("logistic")
    plain = hf.HeatFlowClassifier(t=0).fit(X, y)
    model = clone(plain).fit(X, wrap(np.array(labels)[y.astype(int)]))
    assert_array_equal(model.coef_, plain.coef_)
    assert model.predict(X).tolist() == [labels[int(k)] for k in plain.predict(X)]


def test_three_classes_are_each_fitted_against_the_rest():
    X, y = sample()
    labels = np.array(["low", "mid", "top"])[np.digitize(y, [1, 2])]
    model = hf.HeatFlowClassifier(adjacency(), alpha=0.02, tol=1e-8).fit(X, labels)
    for coef, label in zip(model.coef_, model.classes_, strict=True):
        assert_allclose(coef, clone(model).fit(X, labels == label).coef_[0], atol=1e-6)
    assert_array_equal(model.classes_[model.predict_proba(X).argmax(axis=1)], model.predict(X))
    with pytest.raises(hf.InputError, match="only one class"):
        model.fit(X, ["low"] * 60)


@pytest.mark.parametrize("given", [adjacency(), None], ids=["given", "estimated"])
@pytest.mark.parametrize("loss", LOSSES)
def test_integer_weights_repeat_rows(loss, given):
    X, y = sample(loss)
    counts = np.random.default_rng(0).integers(0, 4, 60)
    model = estimator(loss, given, tol=1e-9)
    model.set_params(**{"huber_delta": None} if loss == "huber" else {})
    repeated = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(model.fit(X, y, counts).coef_, repeated.coef_, atol=1e-6)


@pytest.mark.parametrize("class_weight", ["balanced", {1.0: 3}])
def test_class_weights_are_scikit_learns(class_weight):
    X, y = sample("logistic", n=200)
    weights = np.arange(200) % 3
    model = hf.HeatFlowClassifier(alpha=0, t=0, class_weight=class_weight).fit(X, y, weights)
    peer = LogisticRegression(
        C=np.inf, class_weight=class_weight, solver="newton-cholesky", tol=1e-12
    )
    assert_allclose(model.coef_, peer.fit(X, y, weights).coef_, atol=1e-6)


def test_an_offset_is_added_in_prediction_too():
    X, y = sample("poisson")
    model = regressor(loss="poisson").fit(X, y, offset=np.log(np.arange(1, 61)))
    assert_allclose(
        model.predict(X, offset=np.log(3)), 3 * np.exp(X @ model.coef_ + model.intercept_)
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_score_takes_the_offset():
    (X, y), noise = sample(), np.random.default_rng(1).normal(size=60)
    model = hf.HeatFlowRegressor(t=0).fit(X, y + noise, offset=noise)
    wanted = r2_score(y + noise, X @ model.coef_ + model.intercept_ + noise)
    assert model.score(X, y + noise, offset=noise) == pytest.approx(wanted)


@pytest.mark.filterwarnings("error::UserWarning")
def test_too_many_classes_are_refused():
    with pytest.raises(hf.InputError, match="20,000 classes; the limit"):
        hf.HeatFlowClassifier(t=0).fit(np.ones((20_000, 1)), np.arange(20_000))


@pytest.mark.filterwarnings("error", "ignore:The columns of X have no names")
def test_one_column_of_responses_is_one_response(flows):
    X, y = wide_sample("squared")
    with pytest.warns(UserWarning, match="column-vector"):
        model = hf.HeatFlowRegressor(flows).fit(X, y[:, None])
    assert model.predict(X).shape == (60,) and isinstance(model.intercept_, float)
    assert_array_equal(model.coef_, hf.HeatFlowRegressor(flows).fit(X, y).coef_)
