"""Survival responses as users bring them."""

from contextlib import nullcontext
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from solve.reference import wide_sample

import hf_distributed as hf
from hf_distributed._model.base import fitted_record

pytestmark = pytest.mark.filterwarnings("error", "ignore:The columns of X have no names")

X, Y = wide_sample("cox")
TIME, EVENT = Y["time"].to_numpy(), Y["event"].to_numpy()


def coded(seen, censored):
    return np.where(EVENT, seen, censored)


@pytest.fixture(scope="module")
def fit(flows):
    def fit(y, X=X, sample_weight=None, **options):
        model = hf.HeatFlowSurvival(flows, **{"alpha": 0.03, "tol": 1e-7} | options)
        return model.fit(X, y, sample_weight)

    return fit


@pytest.fixture(scope="module")
def expected(fit):
    return fit(Y)


SPELLINGS = {
    "0/1": pd.DataFrame({"time": TIME, "event": coded(1, 0)}),
    "floats": pd.DataFrame({"E": coded(1.0, 0.0), "T": TIME}),
    "R": pd.DataFrame({"status": coded(2, 1), "time": TIME.astype(int)}),
    "R-unnamed": np.column_stack([coded(2, 1), TIME]),
    "unnamed": np.column_stack([TIME, EVENT]),
    "pairs": list(zip(EVENT, TIME, strict=True)),
    "structured": np.rec.fromarrays([EVENT, TIME], names="Status,Survival_in_days"),
    "words": pd.DataFrame({"days_to_death": TIME, "vital_status": coded("Dead", "Alive")}),
    "portal": pd.DataFrame({"OS_STATUS": coded("1:DECEASED", "0:LIVING"), "OS_MONTHS": TIME}),
    "categories": pd.DataFrame({"t": TIME, "end": pd.Categorical(coded("event", "censored"))}),
    "nullable": Y.convert_dtypes(),
    "durations": Y.assign(time=pd.to_timedelta(TIME, "D")),
    "polars": pl.DataFrame({"OS": coded(1, 0), "OS.time": TIME}),
    "a-time-in-the-events-name": pd.DataFrame({"stay": TIME, "mortality_30day": coded(1, 0)}),
    "a-time-in-the-R-events-name": pd.DataFrame({"os": TIME, "status_5year": coded(2, 1)}),
    "words-under-a-doubtful-name": pd.DataFrame({"time": TIME, "alive": coded("dead", "alive")}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_model(spelling, fit, expected):
    model = fit(SPELLINGS[spelling])
    assert_array_equal(model.coef_, expected.coef_)
    assert model.score(X, SPELLINGS[spelling]) == expected.score(X, Y) > 0.7
    assert fitted_record(model).facts()["n_events"] == EVENT.sum()


@pytest.mark.parametrize(
    ("name", "values", "event_value"),
    [
        ("censored", coded(0, 1), 0),
        ("censored", ~EVENT, False),
        ("cens", coded(1, 0), 1),
        ("alive", coded(0, 1), 0),
        ("Survived", coded("no", "yes"), "no"),
        ("status", coded(1, np.arange(60) % 2 * 2), 1),
        ("status", coded("relapse", "well"), "Relapse"),
        ("status", coded(1, -1), 1),
    ],
)
def test_doubtful_events_are_asked_about(name, values, event_value, fit, expected):
    y = pd.DataFrame({name: values, "time": TIME})
    with pytest.raises(hf.InputError, match="which value is the event"):
        fit(y)
    assert_array_equal(fit(y, event_value=event_value).coef_, expected.coef_)
    with pytest.raises(hf.InputError, match="not among"):
        fit(y, event_value="other")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.assign(time=np.where(np.arange(60) == 7, -1, TIME)), "row 7"),
        (Y.assign(time=np.where(np.arange(60) == 8, np.nan, TIME)), "row 8"),
        (Y.assign(event=np.where(np.arange(60) == 9, np.nan, EVENT)), "row 9"),
        (Y.assign(event=False), "no event"),
        (Y.assign(time=pd.Timestamp("2020-01-01")), "subtract the date"),
        (TIME, "two columns"),
        (Y[:50], "60.*50"),
    ],
)
def test_bad_responses_are_refused(y, message, fit):
    with pytest.raises(hf.InputError, match=message):
        fit(y)


def test_rows_that_are_all_ones_are_scored_by_the_fitted_coding(fit, expected, tmp_path):
    # A row of no weight has no say in the coding, whatever it holds.
    weights = np.r_[0.0, np.ones(len(TIME) - 1)]
    model = fit(Y.assign(event=np.r_[0, coded(2, 1)[1:]]), sample_weight=weights)
    model.save(tmp_path)
    ones = Y.assign(event=1)
    order = np.sign(model.predict(X)[:, None] - model.predict(X))[TIME[:, None] < TIME]
    as_events = (order.mean() + 1) / 2
    assert as_events > 0.6
    for same in (model, hf.load(tmp_path)):
        assert same.score(X, ones) == 0.5  # all are censored, so no pair is comparable
        assert same.score(X, Y.assign(event=2)) == pytest.approx(as_events)
        assert same.score(X, Y.assign(event=True)) == pytest.approx(as_events)
        assert same.score(X, Y.astype({"event": int})) == same.score(X, SPELLINGS["R"])
    assert expected.score(X, ones) == expected.score(X, Y.assign(event=True)) > 0.6
    assert model.fit(X, Y).score(X, ones) == expected.score(X, ones)


def test_only_the_order_of_the_times_matters(fit, expected):
    rows = np.random.default_rng(0).permutation(60)
    model = fit(Y.assign(time=(TIME - 1) ** 2).iloc[rows], X[rows])
    assert model.baseline_survival_.index[0] == 0
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert_allclose(model.baseline_survival_, expected.baseline_survival_, atol=1e-6)


def test_no_censoring(fit):
    y = Y.assign(event=1)
    model = fit(y)
    assert model.score(X, y) > 0.7
    assert_array_equal(fit(Y.assign(event=2)).coef_, model.coef_)


def test_integer_weights_repeat_rows(fit):
    counts = np.arange(60) % 3
    rows = np.repeat(np.arange(60), counts)
    weighted, repeated = fit(Y, sample_weight=counts), fit(Y.iloc[rows], X[rows])
    pd.testing.assert_frame_equal(
        weighted.predict_survival_function(X), repeated.predict_survival_function(X), atol=1e-5
    )


@pytest.mark.parametrize("solver", ["auto", "cd"])
def test_a_constant_added_to_a_column_changes_no_curve(solver, fit):
    near = np.column_stack([X, -np.round(TIME + np.arange(60) % 7)])
    far = near + np.r_[1000, np.zeros(17), 2000]
    curves = [
        fit(Y, own, unpenalized=[18], solver=solver, tol=1e-9).predict_survival_function(own)
        for own in (near, far)
    ]
    assert_allclose(*curves, atol=1e-4)
    assert np.ptp(curves[0][3.0]) > 0.5


def test_curves_before_the_first_event_and_after_the_last(expected):
    first, last = TIME[EVENT].min(), TIME[EVENT].max()
    curves = expected.predict_survival_function(X, [0, first - 0.1, first, last, 1e9]).to_numpy()
    assert (curves[:, :2] == 1).all() and (curves[:, 2] < 1).all()
    assert_array_equal(curves[:, 3], curves[:, 4])
    average = expected.predict_survival_function(X.mean(axis=0, keepdims=True))
    assert_allclose(average.iloc[0], expected.baseline_survival_)


@pytest.mark.parametrize(
    "times", [pd.to_timedelta([3], "D"), [timedelta(3)], np.timedelta64(72, "h")]
)
def test_durations_count_in_days(times, expected):
    found = expected.predict_survival_function(X, times)
    pd.testing.assert_frame_equal(found, expected.predict_survival_function(X, 3))


def test_bad_times_and_weights_are_refused(expected):
    for times in ([1, np.nan], ["soon"], pd.to_datetime(["2020-01-01"])):
        with pytest.raises(hf.InputError, match="times must be"):
            expected.predict_survival_function(X, times)
    for weights in (np.ones(3), np.arange(60) - 1):
        with pytest.raises(hf.InputError, match="sample_weight"):
            expected.score(X, Y, weights)


@pytest.mark.parametrize("scoring", [None, "concordance"])
@pytest.mark.parametrize("n_events", [2, 5])
def test_few_events_are_spread_over_the_folds(n_events, scoring, flows):
    y = Y.assign(event=np.arange(60) < n_events)
    model = hf.HeatFlowSurvivalCV(flows, alphas=[0.1, 0.02], ts=[0], scoring=scoring)
    with pytest.warns(UserWarning, match="only 2") if n_events < 5 else nullcontext():
        model.fit(X, y)
    held = fitted_record(model).search.held_out
    assert np.bincount(held.folds, held.y[:, 1]).max() == 1
    assert np.isfinite(model.cv_results_.select_dtypes("number")).all(axis=None)


def test_one_event_cannot_be_held_out(flows):
    with pytest.raises(hf.InputError, match="too few events"), pytest.warns(match="only 1"):
        hf.HeatFlowSurvivalCV(flows).fit(X, Y.assign(event=np.arange(60) == 0))
