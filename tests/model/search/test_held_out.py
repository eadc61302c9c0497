"""A search's held-out predictions, its tallies of them, and its selection by their loss."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score
from solve.reference import wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._model.base import fitted_record, keep_checkpoints
from hf_distributed._model.inputs.sharded import Sharded
from hf_distributed._model.search.measures import Pairs
from hf_distributed._runtime.stage.output import Site
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._solve import by_lane
from hf_distributed._solve.blocks.columns import Columns
from hf_distributed._solve.blocks.executor import Block
from hf_distributed._solve.blocks.heat_rows import HeatRows
from hf_distributed._solve.cluster.lanes import Lanes
from hf_distributed._solve.cluster.reorder import Reordered

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:The columns of X have no names"
)

SEARCHES = ["paper", "auto", "fast"]
X, Y = wide_sample("squared")


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic", "multinomial", "cox"])
def test_the_predictions_are_those_of_each_folds_own_model(loss, flows):
    X, y = wide_sample(loss)
    options = {"alphas": [0.05], "ts": [0], "cv": KFold(3), "tol": 1e-9}
    table = wide_estimator(loss, flows, True, **options).fit(X, y).held_out_predictions()
    plain = wide_estimator(loss, flows, alpha=0.05, t=0, tol=1e-9)
    assert table["id"].tolist() == list(range(60))
    assert table["fold"].tolist() == [0] * 20 + [1] * 20 + [2] * 20
    assert_array_equal(table["response"], y["time"] if loss == "cox" else y)
    assert_allclose(table["prediction"], cross_val_predict(plain, X, y, cv=KFold(3)), atol=1e-3)
    if loss in ("logistic", "multinomial"):
        chances = cross_val_predict(plain, X, y, cv=KFold(3), method="predict_proba")
        assert_allclose(table.filter(like="probability_"), chances, atol=1e-3)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("source", ["X", "y", "long", "dates", "none"])
def test_samples_keep_their_ids_and_labels_when_stored(search, source, tmp_path):
    ids = pd.Index([f"s{k}" for k in range(60)])
    ids = {"dates": pd.date_range("2020", periods=60), "none": pd.RangeIndex(60)}.get(source, ids)
    frame, labels = pd.DataFrame(X, ids).add_prefix("g"), np.where(Y.mean() < Y, "high", "low")
    given = {"X": (frame, labels), "none": (X, labels)}.get(source, (X, pd.Series(labels, ids)))
    if source == "long":
        given = hf.LongTable(frame.stack().reset_index().set_axis(list("abc"), axis=1)), given[1]
    weights = np.arange(60) % 7
    model = hf.HeatFlowClassifierCV(search=search, ts=[0], alphas=[0.1], cv=2)
    table = model.fit(*given, weights).held_out_predictions()
    assert sorted(table["id"]) == sorted(ids[weights > 0])
    assert table["response"].tolist() == pd.Series(labels, ids)[table["id"]].tolist()
    assert_array_equal(table["prediction"] == "high", table["probability_high"] > 0.5)
    model.save(tmp_path)
    for copy in (hf.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert_frame_equal(copy.held_out_predictions(), table)
        assert copy.summary().to_dict() == model.summary().to_dict()


@pytest.mark.parametrize("form", ["wide", "joined", "long", "transposed"])
def test_the_command_keeps_the_ids(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids = pd.Index(
        np.arange(60) * 7 if form == "wide" else [f"s{k}" for k in range(60)], name="who"
    )
    frame, y = (
        pd.DataFrame(X, ids).add_prefix("g"),
        pd.Series(np.where(Y.mean() < Y, "a", "b"), ids, name="y"),
    )
    long = frame.stack().rename_axis(["sample", "feature"]).rename("value")
    {"wide": frame.join(y), "joined": frame, "long": long, "transposed": frame.T}[form].to_csv(
        "x.csv"
    )
    y[::-1].to_csv("y.csv")
    flags = "--id who" if form == "wide" else "--responses y.csv"
    line = f"fit x.csv model --response y --loss logistic --search fast --ts 0 {flags}"
    assert run(line.split()) == 0
    table = hf.load("model").held_out_predictions()
    assert dict(zip(table["id"], table["response"], strict=True)) == y.to_dict()


def test_a_fast_search_names_the_fold_that_it_used_and_takes_errors_from_its_samples():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 6))
    y = pd.DataFrame({"u": X[:, 0], "v": X[:, 1]}) + rng.normal(size=(3000, 2))
    rows = np.arange(3000)
    cv = [(rows[:100], rows[100:200]), (rows[2400:], rows[:2400])]
    model = hf.HeatFlowRegressorCV(
        search="fast", ts=[0], cv=cv, l1_ratio=0.9, alphas=[1, 0.1, 0.01]
    ).fit(X, y)
    table, best = model.held_out_predictions(), model.cv_results_.query("chosen").iloc[0]
    assert set(table["fold"]) == {1} and table["id"].tolist() == list(range(2400))
    losses = sum((table[f"response_{k}"] - table[f"prediction_{k}"]) ** 2 / 2 for k in y)
    assert best["se_loss"] == pytest.approx(losses.sem(), rel=0.15)
    assert np.flatnonzero(model.support_).tolist() == [0, 1]
    assert (model.alpha_, clone(model).set_params(one_se=True).fit(X, y).alpha_) == (0.01, 0.1)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_resumed_search_has_the_same_summary(search, flows, tmp_path):
    model = hf.HeatFlowRegressorCV(flows, search=search, alphas=[0.3, 0.1, 0.03], cv=2)
    keep_checkpoints(model, Site(open_folder(tmp_path), "data"))
    first = model.fit(X, Y).summary().to_dict()
    assert fitted_record(model).search.appraisal is not None
    max(path for path in tmp_path.rglob("*") if path.is_file()).unlink()
    assert model.fit(X, Y).summary().to_dict() == first


@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.booleans(), st.integers(0, 3), st.integers(1, 3)),
        min_size=1,
        max_size=9,
    )
)
def test_each_pair_is_shared_between_its_two_samples(samples):
    times, events, risks, weights = np.array(samples, float).T
    seen = events > 0
    later = (times[:, None] < times) | ((times[:, None] == times) & ~seen)
    both = np.outer(weights, weights) * (seen[:, None] & later)
    right = both * (np.sign(risks[:, None] - risks) + 1) / 2
    unit = weights.sum() / (2 * both.sum()) if both.any() else 0
    pairs = Pairs(times, seen, weights)
    assert_allclose(pairs.shares, unit * (both + both.T).sum(axis=0))
    assert_allclose(pairs.right(risks), unit * (right + right.T).sum(axis=0))


@given(st.integers(0, 999), st.integers(0, 320), st.sampled_from([0, 1, 6]))
def test_lanes_rank_as_one_sort_would(seed, count, digits):
    betas = np.random.default_rng(seed).normal(size=(2, 1, 300)).round(digits)
    blocks = [Block.of(Columns.of(np.ones((1, 100))), HeatRows.alone(0, 100))] * 3
    lanes, sizes = Lanes(blocks, 1, 100, None), np.linalg.norm(betas[:, 0], axis=0)
    ranking = by_lane.Ranking(lanes, [lanes.spread(beta) for beta in betas], None)
    largest = np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]
    assert_array_equal(ranking.places(count), np.sort(largest))
    marks = Sharded(lanes.in_blocks(ranking.marks(count))).whole()
    assert_array_equal(marks > 0, sizes >= sizes[largest].min(initial=np.inf))


def test_a_fast_search_on_lanes_selects_in_few_passes_with_no_vector_on_the_driver(
    client, melt, monkeypatch
):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(80, 40))).add_prefix("g")
    y = X.iloc[:, :3].sum(axis=1) + 0.1 * rng.normal(size=80)
    options = {"search": "fast", "ts": [0], "alphas": [0.02], "l1_ratio": 0.9, "scale_power": 0.5}
    model = hf.HeatFlowRegressorCV(cv=[(np.arange(30, 80), np.arange(30))], tol=1e-2, **options)
    passes, predict = [], by_lane.predictions_with
    monkeypatch.setattr(by_lane, "predictions_with", lambda *a: passes.append(a) or predict(*a))
    for owner in (Lanes, Reordered):
        for name in ("collect", "spread"):
            monkeypatch.setattr(owner, name, lambda *_: pytest.fail("It is on the driver."))
    with dask.config.set({"heatflow.driver-memory": 64}):
        model.fit(melt(X), y)
    assert isinstance(passes[0][0].executor, Lanes) and len(passes) <= 7
    assert sorted(model.feature_names_in_[model.support_]) == ["g0", "g1", "g2"]
    assert len(fitted_record(model).search.fold_share) == 3


def brier(model, X, y):
    chances = np.asarray(model.predict_survival_function(X, times=[1.0]))[:, 0]
    return -np.mean((chances - (np.asarray(y["time"]) > 1)) ** 2) + model.baseline_survival_.mean()


@pytest.mark.parametrize("search", SEARCHES)
def test_a_scorer_gets_each_folds_survival_curves(search):
    X, y = wide_sample("cox")
    shared = {"l1_ratio": 0.5, "scale_power": 0.5, "n_reweights": 0, "tol": 1e-9}
    options = {"search": search, "ts": [0], "alphas": [0.05], "cv": KFold(2), **shared}
    model = hf.HeatFlowSurvivalCV(scoring=brier, **options).fit(X, y)
    plain = hf.HeatFlowSurvival(t=0, alpha=0.05, **shared)
    expected = cross_val_score(plain, X, y, cv=KFold(2), scoring=brier).mean()
    assert model.cv_results_["mean_test_score"].max() == pytest.approx(expected, abs=5e-3)
    with pytest.raises(hf.InputError, match=r"communities.*may use predict_survival_function"):
        model.set_params(scoring=lambda model, X, y: len(model.communities())).fit(X, y)
