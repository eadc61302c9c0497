"""Masked cells, rows of no weight, and columns that are constant up to rounding."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import KFold
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

X, Y = sample()
KEPT = np.arange(60) % 5 != 1
SEARCH = {"alphas": 3, "ts": [0], "cv": KFold(3, shuffle=True, random_state=0)}


def masked(values):
    mask = np.zeros(np.shape(values), bool)
    mask[7] = True
    return np.ma.array(values, mask=mask)


@pytest.mark.parametrize("name", ["X", "y", "sample_weight", "offset"])
def test_masked_cells_are_refused(name):
    given = {"X": X, "y": Y, "sample_weight": np.ones(60), "offset": np.zeros(60)}
    model = hf.HeatFlowRegressor(t=0).fit(**{k: np.ma.array(v) for k, v in given.items()})
    for wrap in (masked, lambda values: da.from_array(masked(values), 30, asarray=False)):
        for call in (model.fit, model.score):
            with pytest.raises(hf.InputError, match=f"{name} has masked cells.*row 7"):
                call(**given | {name: wrap(given[name])})


def test_masked_cells_are_refused_everywhere_else():
    lives = np.ma.array(np.rec.fromarrays([Y > 0, np.exp(Y)], names="event,time"))
    lives["time"][7] = np.ma.masked
    calls = [
        lambda: hf.HeatFlowRegressor(t=0).fit(X, Y).predict(masked(X)),
        lambda: hf.HeatFlowRegressorCV(ts=[0]).fit(X, Y, groups=masked(np.arange(60))),
        lambda: hf.HeatFlowRegressor(penalty_factor=masked(np.ones(18))).fit(X, Y),
        lambda: hf.HeatFlowSurvival(t=0).fit(X, lives),
        lambda: hf.estimate_graph(masked(X)),
    ]
    for call in calls:
        with pytest.raises(hf.InputError, match="masked cells"):
            call()


def spoilt(values, value):
    return np.where(KEPT.reshape(-1, *[1] * (np.ndim(values) - 1)), values, value)


@pytest.mark.parametrize(
    "model, y, junk",
    [
        (hf.HeatFlowRegressor(loss="huber"), Y, np.nan),
        (hf.HeatFlowRegressor(loss="poisson", t=0), sample("poisson")[1], -1),
        (hf.HeatFlowClassifier(t=0, class_weight="balanced"), np.digitize(Y, [1, 2]), 0.5),
        (hf.HeatFlowSurvival(t=0), np.c_[np.exp(-Y), np.arange(60) % 3 > 0], -2),
        (hf.HeatFlowRegressorCV(**SEARCH), Y, 1e300),
    ],
    ids=["huber", "poisson", "classes", "survival", "search"],
)
def test_rows_of_no_weight_have_no_effect(model, y, junk):
    data = spoilt(X, 1e140), spoilt(y, junk), KEPT, spoilt(np.zeros(60), np.inf)
    found, wanted = clone(model).fit(*data), clone(model).fit(X[KEPT], y[KEPT])
    assert_array_equal(found.coef_, wanted.coef_)
    assert found.score(*data) == pytest.approx(wanted.score(X[KEPT], y[KEPT]))


@pytest.mark.parametrize("form", ["dask", "long"])
def test_rows_of_no_weight_out_of_core(form, melt, request):
    model = hf.HeatFlowRegressor(adjacency() if form == "long" else None, alpha=0.05, tol=1e-8)
    wanted, big = clone(model).fit(X[KEPT], Y[KEPT]), spoilt(X, 1e140)
    request.getfixturevalue("little_memory")
    big = melt(pd.DataFrame(big)) if form == "long" else da.from_array(big, (25, 18))
    assert_allclose(model.fit(big, Y, KEPT).coef_, wanted.coef_, atol=1e-4)


def test_listed_folds_count_the_rows_of_no_weight_too():
    numbers, search = np.arange(60) // 20, hf.HeatFlowRegressorCV(**SEARCH)
    wanted = search.set_params(cv=numbers[KEPT]).fit(X[KEPT], Y[KEPT]).cv_loss_
    for cv in (numbers, list(KFold(3).split(X))):
        assert_array_equal(search.set_params(cv=cv).fit(X, Y, KEPT).cv_loss_, wanted)


def with_total(precision, level=1.0):
    """X with a total of proportions as column 8, and X with its exact value there."""
    shares = (level * np.random.default_rng(0).dirichlet(np.ones(30), 60)).astype(precision)
    rounded, exact = X.copy(), X.copy()
    rounded[:, 8], exact[:, 8] = shares.cumsum(axis=1)[:, -1], level
    assert np.ptp(rounded[:, 8]) > 0
    return rounded, exact


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0}, {"l1_ratio": 0}, {"unpenalized": [8]}, {"fit_intercept": False}]
)
def test_a_total_of_proportions_is_constant(layout, precision, options):
    model = hf.HeatFlowRegressor(tol=1e-9, **options)
    found, wanted = (clone(model).fit(layout(Z), Y) for Z in with_total(precision))
    assert_allclose(found.coef_, wanted.coef_, atol=1e-4)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_total_that_is_constant_within_one_fold(precision):
    rounded, exact = with_total(precision, 1e6)
    rounded[40:, 8] = exact[40:, 8] = 1e6 + 10 * X[40:, 8]
    search = hf.HeatFlowRegressorCV(adjacency(), alphas=[0.01], ts=[0, 1], cv=3, tol=1e-9)
    found, wanted = (clone(search).fit(Z, Y).cv_loss_[..., 2] for Z in (rounded, exact))
    assert_allclose(found, wanted, 1e-4)


def test_a_total_out_of_core_and_from_text(request):
    rounded, exact = with_total(np.float32)
    rounded[:, 8] = rounded[:, 8].astype(np.float32).astype(str).astype(float)
    model = hf.HeatFlowRegressor(adjacency(), alpha=0.02, tol=1e-8)
    wanted = clone(model).fit(exact, Y)
    request.getfixturevalue("little_memory")
    assert_allclose(model.fit(da.from_array(rounded, 25), Y).coef_, wanted.coef_, atol=1e-4)


@pytest.mark.parametrize("shift", [1e7, 1.7e9 + 0.25])
def test_a_small_range_far_from_zero_is_still_a_feature(shift):
    marks, model = (X > 0).astype(float), hf.HeatFlowRegressor(t=0, tol=1e-9)
    assert_allclose(clone(model).fit(marks + shift, Y).coef_, model.fit(marks, Y).coef_, atol=1e-5)
