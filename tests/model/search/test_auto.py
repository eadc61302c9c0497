"""The search that chooses the whole penalty, and selection by held-out loss."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold
from solve.reference import wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._model.base import fitted_record, keep_checkpoints
from hf_distributed._model.fit.checkpoints import Checkpoints
from hf_distributed._model.record.search import Candidate, SearchRecord
from hf_distributed._runtime.stage.output import Site
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._solve.objective.penalty import Penalty

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:The columns of X have no names"
)

X, Y = wide_sample("squared")
PENALTY = ["t", "balance", "l1_ratio", "smoothness"]


@pytest.fixture(scope="module")
def searched(flows):
    return hf.HeatFlowRegressorCV(flows, search="auto", cv=3).fit(X, Y)


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "several-squared", "cox"])
def test_best_params_give_the_same_fit_in_the_plain_estimator(loss, flows):
    X, y = wide_sample(loss)
    options = {"search": "auto", "cv": 2, "alphas": [0.05], "smoothness": 0.5}
    model = wide_estimator(loss, flows, True, **options).fit(X, y)
    plain = wide_estimator(loss, flows, **model.best_params_).fit(X, y)
    assert model.coef_.any()
    assert_array_equal(plain.coef_, model.coef_)
    assert_array_equal(plain.predict(X), model.predict(X))


def test_the_results_have_a_row_for_each_fit(searched, flows):
    table = searched.cv_results_
    assert len(table) == np.isfinite(searched.cv_loss_[..., 0]).sum()
    assert not table.duplicated([*PENALTY, "alpha"]).any() and table.notna().all(axis=None)
    ratios = set(table.query("t == 0")["l1_ratio"])
    assert {0, 1} < ratios and table["balance"].any() and table["smoothness"].any()
    (best,) = table[table["chosen"]].to_dict("records")
    assert best["mean_loss"] == table["mean_loss"].min() and best["rank_test_score"] == 1
    assert all(searched.best_params_[name] == best[name] for name in [*PENALTY, "alpha"])
    plain = hf.HeatFlowRegressor(flows, **searched.best_params_)
    assert_array_equal(plain.fit(X, Y).coef_, searched.coef_)
    for k, (train, held) in enumerate(KFold(3).split(X)):
        errors = plain.fit(X[train], Y[train]).predict(X[held]) - Y[held]
        assert best[f"split{k}_test_score"] == pytest.approx(-(errors**2).mean() / 2, rel=0.03)


def test_a_path_goes_on_until_its_loss_has_turned(searched):
    for _, path in searched.cv_results_.groupby(PENALTY):
        assert path["mean_loss"].iloc[-1] > 0.99 * path["mean_loss"].iloc[:-1].min()


def test_one_se_takes_the_largest_alpha_that_is_about_as_good(searched):
    model = clone(searched).set_params(one_se=True).fit(X, Y)
    table = searched.cv_results_
    best = table[table["chosen"]].iloc[0]
    path = table[(table[PENALTY] == best[PENALTY]).all(axis=1)]
    near = path[path["mean_loss"] <= best["mean_loss"] + best["se_loss"]]
    assert model.alpha_ == near["alpha"].max() > searched.alpha_


def test_a_scorer_makes_the_choice(searched):
    def few_and_large(model, X, y):
        return -abs(np.abs(model.coef_).sum() - 1)

    model = clone(searched).set_params(scoring=few_and_large).fit(X, Y)
    table = model.cv_results_
    assert table["mean_test_score"][table["chosen"]].item() == table["mean_test_score"].max()
    assert np.abs(model.coef_).sum() == pytest.approx(1, abs=0.2)
    assert np.abs(searched.coef_).sum() > 2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_y_do_not_matter(unit, searched):
    model = clone(searched).fit(X, Y * unit)
    assert_allclose(model.coef_ / unit, searched.coef_, atol=5e-3)
    assert_array_equal(model.support_, searched.support_)
    ours, theirs = (m.cv_results_.groupby(PENALTY)["mean_loss"].min() for m in (model, searched))
    assert_allclose(ours / unit**2, theirs, rtol=0.02)


def test_a_setting_that_is_given_is_kept(flows):
    options = {"search": "auto", "cv": 2, "alphas": [0.1], "l1_ratio": 0.5, "smoothness": 0.3}
    table = hf.HeatFlowRegressorCV(flows, **options).fit(X, Y).cv_results_
    assert set(table["l1_ratio"]) == {0.5} and set(table.query("t > 0")["smoothness"]) == {0.3}


def test_a_constant_response_selects_nothing(searched):
    model = clone(searched).fit(X, np.full(60, 3.0))
    assert not model.coef_.any() and not model.support_.any()
    assert model.intercept_ == pytest.approx(3)


def test_held_out_selection_finds_weak_communities_beside_a_strong_one():
    rng = np.random.default_rng(0)
    A = nx.to_scipy_sparse_array(nx.caveman_graph(10, 5))
    coef = np.repeat([3.0, -0.6, 0.5, *np.zeros(7)], 5)
    X = rng.normal(size=(150, 50))
    y = X @ coef + rng.normal(size=150)
    model = hf.HeatFlowRegressorCV(A, search="auto", cv=3, ts=[0, 2], threshold=True).fit(X, y)
    found = sorted(map(sorted, model.communities()["features"]))
    assert found == np.arange(15).reshape(3, 5).tolist()
    assert_array_equal(model.coef_ != 0, coef != 0)
    two_means = hf.HeatFlowRegressor(A, **model.best_params_).fit(X, y).support_
    assert_array_equal(two_means, coef == 3)


@pytest.mark.parametrize("loss", ["multinomial", "several-squared", "cox"])
def test_held_out_selection_of_other_responses(loss, flows):
    X, y = wide_sample(loss, n=300)
    options = {"selection": "held-out", "alphas": [0.01], "ts": [0], "cv": 3}
    chosen = np.flatnonzero(wide_estimator(loss, flows, True, **options).fit(X, y).support_)
    assert len(chosen) >= 2 and chosen.max() <= 5


def test_an_interrupted_search_goes_on_from_its_checkpoints(searched, tmp_path, monkeypatch):
    model, save, saved = clone(searched), Checkpoints.save, []

    def save_a_few(checkpoints, name, values):
        if len(saved) >= 4:
            raise OSError("The disk is full.")
        save(checkpoints, name, values)
        saved.append(name)

    keep_checkpoints(model, Site(open_folder(tmp_path), "data"))
    monkeypatch.setattr(Checkpoints, "save", save_a_few)
    with pytest.raises(OSError, match="disk is full"):
        model.fit(X, Y)
    monkeypatch.setattr(Checkpoints, "save", lambda _, name, values: saved.append(name))
    assert_frame_equal(model.fit(X, Y).cv_results_, searched.cv_results_)
    assert_array_equal(model.coef_, searched.coef_)
    assert len(saved) == len(set(saved)) == len(model.ts_)


def test_a_cluster_gives_the_same_search(searched, client):
    model = clone(searched).fit(X, Y)
    assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert_frame_equal(model.cv_results_, searched.cv_results_)
    assert_allclose(model.coef_, searched.coef_)
    assert fitted_record(model).search.n_selected == fitted_record(searched).search.n_selected


def test_a_classifier_that_makes_no_held_out_mistake_is_not_left_certain():
    rng = np.random.default_rng(0)
    y = np.arange(4060) % 2
    X = rng.normal(size=(len(y), 2)) + 2.5 * y[:, None]
    clear = np.flatnonzero((X.sum(axis=1) - 2.5) * (2 * y - 1) > 0.7)[:60]  # far from the boundary
    wary = hf.HeatFlowClassifierCV(search="auto", ts=[0], cv=3).fit(X[clear], y[clear])
    with pytest.warns(UserWarning, match="still falling"):
        plain = clone(wary).set_params(scoring="neg_log_loss").fit(X[clear], y[clear])
    losses = [log_loss(y, model.predict_proba(X)) for model in (wary, plain)]
    assert wary.alpha_ > plain.alpha_ and losses[0] < 0.7 * losses[1]


@pytest.mark.parametrize(("gains", "chosen"), [([3, -2, 0], 0), ([0.4, 0.3, 0.3], 1)])
def test_the_graph_is_chosen_only_for_a_steady_gain(gains, chosen):
    candidates = [Candidate(t, Penalty()) for t in (0.0, 2.0)]
    losses = np.array([[[5, 5, 5]], [5 - np.array(gains)]])
    record = SearchRecord(candidates, np.ones((2, 1)), losses, np.ones(3))
    assert record.choose(False) == (1, 0)
    assert record.choose_warily(False, np.zeros(losses.shape)) == (chosen, 0)
