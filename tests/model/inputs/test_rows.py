"""Each row of X must meet its own response, weight, offset and group."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IDS = pd.Index([f"s{k}" for k in range(60)])
ORDER = np.random.default_rng(0).permutation(60)
COLUMNS = [str(k) for k in range(18)]
X, Y = sample()
SIDES = {"y": Y, "sample_weight": 1.0 + np.arange(60) % 3, "offset": np.sin(np.arange(60))}
TABLE = pd.DataFrame(X, IDS, COLUMNS).assign(**SIDES, groups=np.arange(60) // 5)
SEARCH = {"alphas": [0.2, 0.05], "ts": [0], "cv": 3, "tol": 1e-9}


def regressor(**options):
    return hf.HeatFlowRegressor(adjacency(), **{"alpha": 0.05, "tol": 1e-9} | options)


def sides_of(table):
    return {name: table[name] for name in SIDES}


@pytest.fixture(scope="module")
def expected():
    return regressor().fit(X, **SIDES)


def contain(kind, frame):
    if kind == "polars":
        return pytest.importorskip("polars").from_pandas(frame)
    if kind == "anndata":
        return pytest.importorskip("anndata").AnnData(
            sp.csr_array(frame), obs=frame[[]], var=frame.T[[]]
        )
    if kind == "arrow":
        return pa.Table.from_pandas(frame)
    return frame if kind == "pandas" else dd.from_pandas(frame, kind, sort=False)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    kind=st.sampled_from(["pandas", "arrow", "polars", "anndata", 1, 3, 7]),
    seed=st.integers(0, 1000),
    moved=st.sets(st.sampled_from(list(SIDES))),
)
def test_order_partitions_and_container_leave_the_model_alone(expected, kind, seed, moved):
    rng = np.random.default_rng(seed)
    table, columns = TABLE.iloc[rng.permutation(60)], rng.permutation(18)
    moved = set() if kind == "polars" else moved  # which has no sample ids
    sides = sides_of(table) | {
        name: table[name].iloc[rng.permutation(60)] for name in sorted(moved)
    }
    features = contain(kind, table.iloc[:, columns])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", UserWarning)
        model = regressor().fit(features, **sides)
        assert len([w for w in seen if "matched by id" in str(w.message)]) == len(moved)
        assert model.score(features, **sides) == pytest.approx(expected.score(X, **SIDES))
        predicted = pd.Series(model.predict(features, sides["offset"]), table.index)
    assert_allclose(model.coef_, expected.coef_[columns], atol=1e-5)
    assert_allclose(predicted[IDS], expected.predict(X, SIDES["offset"]), atol=1e-4)


def test_every_entry_point_matches_by_id():
    features, y, groups = TABLE[COLUMNS], TABLE["y"], TABLE["groups"]
    lives = pd.DataFrame({"time": np.exp(-y), "event": np.arange(60) % 4 > 0})
    several, folds = TABLE[["y", "offset"]], groups % 3
    search, survival = hf.HeatFlowRegressorCV(**SEARCH), hf.HeatFlowSurvival(t=0)
    calls = [
        (y, lambda y: regressor().alpha_max(features, y)),
        (y, lambda y: regressor().path(features, y, 2).coefs),
        (y > 1, lambda y: hf.HeatFlowClassifier(t=0).fit(features, y).score(features, y)),
        (lives, lambda y: survival.fit(features, y).score(features, y)),
        (several, lambda y: regressor(t=0).fit(features, y).coef_),
        (groups, lambda g: search.fit(features, y, groups=g).cv_loss_),
        (folds, lambda f: clone(search).set_params(cv=f).fit(features, y).cv_loss_),
        (groups, lambda g: hf.stability(regressor(t=0), features, y, n_halves=2, groups=g)),
        (y**2, lambda weights: regressor().fit(X, y, weights).coef_),
    ]
    for side, call in calls:
        with pytest.warns(UserWarning, match="matched by id"):
            found = call(side.iloc[ORDER])
        assert_array_equal(found, call(side))


@pytest.mark.parametrize(
    "ours, theirs, message",
    [
        (range(60), IDS, None),
        (IDS, IDS.str.replace("s", "t"), None),
        (range(60), 2 * ORDER, None),
        (range(10, 70), 2 * ORDER, None),
        (ORDER, ORDER.astype(str), None),
        (range(60), ORDER, "only counts the rows"),
        (ORDER, range(60), "only counts the rows"),
        (IDS[np.arange(60) // 2], IDS[ORDER // 2], "repeat"),
        (IDS, [*IDS[1:], "other"], "not hold the same ids"),
        (range(1000, 1060), 1001 + ORDER, "not hold the same ids"),
        (1000 + ORDER, 1001 + ORDER, None),
        (IDS, IDS[ORDER].str.upper(), "not hold the same ids"),
    ],
    ids=range(12),
)
def test_indexes_that_settle_nothing_keep_the_positions(ours, theirs, message):
    model, data = regressor(t=0), (pd.DataFrame(X, ours), pd.Series(Y, theirs))
    if message is None:
        model.fit(*data)
    else:
        with pytest.warns(UserWarning, match=message):
            model.fit(*data)
    assert_allclose(model.coef_, clone(model).fit(X, Y).coef_)


def test_a_response_in_any_container():
    polars, anndata = pytest.importorskip("polars"), pytest.importorskip("anndata")
    model, several = regressor(t=0), TABLE[["y", "offset"]]
    for y in (polars.Series(Y), pa.chunked_array([Y]), np.ma.array(Y)):
        assert_array_equal(clone(model).fit(X, y).coef_, model.fit(X, Y).coef_)
    model.fit(X, several)
    for y in (polars.from_pandas(several).lazy(), pa.table(several), anndata.AnnData(several)):
        assert_array_equal(clone(model).fit(X, y).coef_, model.coef_)
    assert model.score(X, several.iloc[:, ::-1]) == pytest.approx(model.score(X, several))


def merged():
    table = TABLE.reset_index(names="id")
    left = dd.from_pandas(table[["id", *COLUMNS]], 2)
    return left.merge(dd.from_pandas(table.drop(columns=COLUMNS).iloc[ORDER], 2), on="id")


@pytest.mark.parametrize("where", ["threads", "little_memory", "client"])
def test_columns_of_a_merged_frame_stay_together(where, expected, request):
    if where != "threads":
        request.getfixturevalue(where)
    both = merged()
    model = regressor().fit(both[COLUMNS], **sides_of(both))
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert model.score(both[COLUMNS], **sides_of(both)) == pytest.approx(expected.score(X, **SIDES))


def test_a_shuffled_frame_out_of_core_gives_its_graph(little_memory):
    both = dd.from_pandas(TABLE.assign(sample_weight=np.arange(60) % 3), 3).shuffle("groups")
    model, here = hf.HeatFlowRegressor(alpha=0.05, tol=1e-7), both.compute()
    found = clone(model).fit(both[COLUMNS], **sides_of(both))
    assert_allclose(found.coef_, model.fit(here[COLUMNS], **sides_of(here)).coef_, atol=1e-3)


def test_an_order_that_cannot_be_repeated_is_remarked(expected):
    both = merged()
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        with pytest.warns(UserWarning, match="rows of y may not be those of X"):
            regressor(t=0).fit(both[COLUMNS], both["y"].compute().to_numpy())
        with pytest.warns(UserWarning, match="whose each prediction is"):
            expected.predict(both[COLUMNS], offset=0)
        found = expected.predict(both.set_index("id")[COLUMNS], offset=0)
    assert_allclose(found, expected.predict(TABLE[COLUMNS].sort_index(), offset=0))


def test_folds_that_split_a_group_are_remarked():
    groups, search = np.arange(60) % 12, hf.HeatFlowRegressorCV(**SEARCH)
    whole = search.fit(X, Y, groups=groups).cv_loss_
    assert_array_equal(search.set_params(cv=GroupKFold(3)).fit(X, Y, groups=groups).cv_loss_, whole)
    for cv in (KFold(3), list(KFold(3).split(X)), np.arange(60) // 20):
        with pytest.warns(UserWarning, match="12 groups.*both sides"):
            search.set_params(cv=cv).fit(X, Y, groups=groups)


def test_fold_numbers_are_a_predefined_split():
    numbers, search = np.arange(60) % 4 - 1, hf.HeatFlowRegressorCV(**SEARCH)
    wanted = search.set_params(cv=PredefinedSplit(numbers)).fit(X, Y).cv_loss_
    for cv in (numbers, numbers.tolist(), pd.Series(numbers)):
        assert_array_equal(search.set_params(cv=cv).fit(X, Y).cv_loss_, wanted)
    with pytest.raises(hf.InputError, match="one number for each sample"):
        search.set_params(cv=numbers[1:]).fit(X, Y)
