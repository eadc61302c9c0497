"""The search that makes short probes on as few folds as will do."""

import pickle

import dask
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, TimeSeriesSplit
from solve.reference import WideObjective, adjacency, wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._model.base import fitted_record, keep_checkpoints
from hf_distributed._model.search import watchers
from hf_distributed._model.search.fast import needed_folds
from hf_distributed._model.search.folds import Fold
from hf_distributed._model.search.probes import Prober
from hf_distributed._runtime.stage.output import Site
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._solve.minimiser import Minimiser, Overflowed

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:The columns of X have no names"
)

X, Y = wide_sample("squared")
SETTINGS = ["t", "balance", "l1_ratio", "smoothness", "n_reweights", "scale_power"]
LOSSES = ["squared", "logistic", "huber", "poisson", "multinomial", "several-squared", "cox"]


def fast(graph, **options):
    return hf.HeatFlowRegressorCV(graph, search="fast", **options)


@pytest.fixture(scope="module")
def searched():
    return fast(adjacency(), cv=3).fit(X, Y)


def communities(n, active, seed=0):
    """Sixty cliques of ten features, in a ring, of which the first few have a signal."""
    rng = np.random.default_rng(seed)
    A = nx.to_scipy_sparse_array(nx.ring_of_cliques(60, 10), range(600))
    coef = np.repeat(rng.choice([-1.0, 1.0], 60) * (np.arange(60) < active), 10)
    X = sp.random_array((n + 2000, 600), density=0.01, rng=rng, data_sampler=rng.standard_normal)
    X = sp.csr_array(X)
    y = X @ coef + 0.5 * rng.normal(size=X.shape[0])
    return A, X[:n], y[:n], X[n:], y[n:]


@pytest.mark.parametrize("loss", LOSSES)
def test_best_params_repeat_the_fit_of_any_loss_with_weights_and_offsets(loss):
    (X, y), rng = wide_sample(loss), np.random.default_rng(0)
    sides = {"sample_weight": rng.uniform(0.5, 2, 60)}
    sides |= {} if loss == "multinomial" else {"offset": 0.1 * rng.normal(size=60)}
    model = wide_estimator(loss, adjacency(), True, search="fast", cv=2, ts=[0, 2])
    model.fit(X, y, groups=np.arange(60) // 3, **sides)
    plain = wide_estimator(loss, adjacency()).set_params(**model.best_params_).fit(X, y, **sides)
    assert model.coef_.any() and fitted_record(model).certificate.converged
    assert_allclose(model.coef_, plain.coef_, atol=0.03 * np.abs(plain.coef_).max())


@pytest.mark.parametrize("fixed", [{"smoothness": 0.5}, {"l1_ratio": 0.0}, {"l1_ratio": 0.5}])
def test_the_final_fit_is_the_optimum_within_its_gap(fixed):
    model = fast(adjacency(), cv=3, ts=[2], n_walks=None, **fixed).fit(X, Y)
    chosen = {name: model.best_params_[name] for name in ("balance", "l1_ratio", "smoothness")}
    laplacian = np.eye(18) - adjacency().toarray() / np.maximum(adjacency().sum(axis=1), 1)[:, None]
    laplacian[adjacency().sum(axis=1) == 0] = 0
    factor = X.std(axis=0) ** (model.best_params_["scale_power"] - 1)
    kernel = sp.linalg.expm(sp.csc_array(-2 * laplacian)).toarray()
    objective = WideObjective("squared", X, Y, kernel, penalty_factor=factor, **chosen)
    assert chosen | fixed == chosen
    assert objective.of(model) - objective.minimum(model.alpha_) <= model.dual_gap_ + 1e-7


def test_the_results_have_a_row_for_each_probe_that_counts(searched):
    table = searched.cv_results_
    assert len(table) == np.isfinite(searched.cv_loss_[..., 0]).sum()
    assert not table.duplicated([*SETTINGS, "alpha"]).any() and table.notna().all(axis=None)
    assert {0, 1} <= set(table.query("t == 0")["l1_ratio"]) & set(table.query("t > 0")["l1_ratio"])
    (best,) = table[table["chosen"]].to_dict("records")
    assert all(searched.best_params_[name] == best[name] for name in [*SETTINGS, "alpha"])
    assert best["mean_loss"] < 1.06 * table["mean_loss"].min()
    plain = hf.HeatFlowRegressor(adjacency(), **searched.best_params_)
    for k, (train, held) in enumerate(KFold(3).split(X)):
        errors = plain.fit(X[train], Y[train]).predict(X[held]) - Y[held]
        assert best[f"split{k}_test_score"] == pytest.approx(-(errors**2).mean() / 2, rel=0.03)


@pytest.mark.parametrize(("active", "selects"), [(3, True), (60, False)])
def test_it_finds_the_kind_of_signal_and_beats_a_ridge(active, selects):
    A, X, y, X_new, y_new = communities(400, active)
    model = fast(A).fit(X, y)
    errors = [np.mean((m.predict(X_new) - y_new) ** 2) for m in (model, RidgeCV().fit(X, y))]
    assert errors[0] < 0.8 * errors[1] and model.t_ > 0 and model.best_params_["smoothness"]
    assert fitted_record(model).facts()["graph_helped"]
    if selects:
        assert model.best_params_["l1_ratio"] > 0 and model.support_[:30].mean() > 0.7


def test_sparse_columns_in_different_units_are_scaled():
    A, X, y, X_new, y_new = communities(1000, 60)
    units = sp.diags_array(10.0 ** np.random.default_rng(0).uniform(-3, 3, 600))
    model = fast(A).fit(X @ units, y)
    assert model.best_params_["scale_power"] == 1
    assert model.score(X_new @ units, y_new) > 0.8


def test_one_column_in_a_huge_unit_does_not_hide_the_others():
    A, *parts = communities(1000, 60)
    for k in (0, 2):
        z = np.random.default_rng(k).normal(size=len(parts[k + 1]))
        parts[k] = sp.hstack([1e6 * z[:, None], parts[k][:, 1:]], format="csr")
        parts[k + 1] = parts[k + 1] + 3 * z
    model = fast(A).fit(*parts[:2])
    assert np.mean((model.predict(parts[2]) - parts[3]) ** 2) < 0.8


@pytest.mark.parametrize("seed", range(8))
def test_a_fixed_ridge_stays_a_ridge(seed):
    model = fast(adjacency(), l1_ratio=0.0, ts=[0]).fit(*wide_sample("squared", seed))
    assert set(model.cv_results_["l1_ratio"]) == {0}


def test_a_probe_that_overflows_does_not_end_the_search(monkeypatch):
    solve, weakest = Minimiser.solve, 0.05

    def diverging(self, alpha, *arguments, **options):
        if alpha < weakest:
            raise Overflowed("The fit overflowed.")
        return solve(self, alpha, *arguments, **options)

    monkeypatch.setattr(Minimiser, "solve", diverging)
    model = fast(adjacency(), ts=[0], standardize=False).fit(X, Y)
    assert model.cv_results_["alpha"].min() < weakest <= model.alpha_ and model.score(X, Y) > 0.5


def test_a_long_line_of_probes_is_made_again_without_recursion():
    fixed = {"ts": [0], "l1_ratio": 0.5, "standardize": False, "one_se": True}
    split = [(np.arange(40), np.arange(40, 60))]
    model = fast(adjacency(), alphas=np.geomspace(100, 0.01, 1000), cv=split, **fixed).fit(X, Y)
    assert len(model.cv_results_) > 300 and model.coef_.any()


def test_fits_with_the_graph_and_without_it_both_reach_the_scaling_that_suits(monkeypatch):
    monkeypatch.setattr("hf_distributed._model.search.fast._UNITS_GAIN", np.inf)
    A, X, y, *_ = communities(1000, 60)
    model = fast(A).fit(X @ sp.diags_array(10.0 ** np.resize([-1, 1], 600)), y)
    table = model.cv_results_.query("scale_power == 1")
    assert model.t_ > 0 and model.best_params_["scale_power"] == 1
    assert len(table.query("t == 0")) > 2  # so the graph gets no credit for the scaling


def test_many_samples_need_only_one_fold():
    A, X, y, *_ = communities(4000, 60)
    X = sp.csr_array(X.multiply(np.random.default_rng(0).random(X.shape) < 0.1))
    y = X @ np.repeat(np.resize([1.0, -1.0], 60), 10) + 0.3 * np.resize([1, 1, -1, -1], 4000)
    assert fast(A).fit(X, y).cv_loss_.shape[2] == 1


def test_on_one_fold_the_graph_must_lead_by_more_than_chance():
    split, passed_over = [(np.arange(40), np.arange(40, 60))], 0
    for seed in range(12):
        order = np.random.default_rng(seed).permutation(18)
        model = fast(adjacency()[order][:, order], cv=split, standardize=False)
        losses = model.fit(*wide_sample("squared", seed)).cv_results_.groupby("t")["mean_loss"]
        passed_over += model.t_ == 0 and losses.min().idxmin() > 0
    assert passed_over


def test_a_close_race_gets_more_folds():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 18))
    model = fast(adjacency()).fit(X, X[:, 0] + rng.normal(size=4000))
    assert (
        model.cv_loss_.shape[2] == 3 and np.isfinite(model.cv_results_["split2_test_score"]).all()
    )


@pytest.mark.parametrize("scarce", ["class", "groups"])
def test_rows_that_tell_little_get_more_folds(scarce):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 18))
    y = X[:, 0] + rng.normal(size=5000) > (3.7 if scarce == "class" else 0)
    groups = np.arange(5000) % 20 if scarce == "groups" else None
    model = hf.HeatFlowClassifierCV(adjacency(), search="fast", ts=[0], l1_ratio=0.0)
    assert model.fit(X, y, groups=groups).cv_loss_.shape[2] == 5
    assert model.fit(X, X[:, 0] > X[:, 1]).cv_loss_.shape[2] == 1


def test_the_folds_that_train_on_most_come_first():
    splits = TimeSeriesSplit(5).split(np.empty(12_000))
    folds = [Fold(train, held, k, len(held)) for k, (train, held) in enumerate(splits)]
    assert [fold.number for fold in needed_folds(folds)] == [4, 3]


@pytest.mark.parametrize(
    "given",
    [
        {"standardize": False},
        {"scale_power": 0.25},
        {"n_reweights": 1},
        {"smoothness": 0.3, "l1_ratio": 0.5},
        {"ts": [1.5]},
        {"ts": [0]},
        {"alphas": [0.3, 0.03]},
    ],
    ids=str,
)
def test_a_setting_that_is_given_is_kept(given):
    model = fast(adjacency(), cv=2, **given).fit(X, Y)
    table = model.cv_results_
    for name, value in given.items():
        if name in ("ts", "alphas"):
            assert set(table[name[:-1]]) == set(value)
        elif name in ("smoothness", "l1_ratio"):
            assert set(table.query("t > 0")[name]) == {value}
        else:  # the search leaves it to the estimator
            assert ("scale_power" if name == "standardize" else name) not in table
    kept = {name: value for name, value in given.items() if name not in ("ts", "alphas")}
    plain = hf.HeatFlowRegressor(adjacency(), **kept | model.best_params_).fit(X, Y)
    assert_allclose(model.coef_, plain.coef_, atol=0.03)


def test_a_scorer_makes_the_choice(searched):
    def few_and_large(model, X, y):
        return -abs(np.abs(model.coef_).sum() - 1)

    model = clone(searched).set_params(scoring=few_and_large).fit(X, Y)
    table = model.cv_results_
    assert table["mean_test_score"][table["chosen"]].item() == table["mean_test_score"].max()
    assert np.abs(model.coef_).sum() == pytest.approx(1, abs=0.3)
    assert np.abs(searched.coef_).sum() > 2


def test_a_score_that_ties_is_led_by_the_loss():
    X, y = wide_sample("logistic", n=200)
    by_score, by_loss = (
        hf.HeatFlowClassifierCV(adjacency(), search="fast", scoring=scoring).fit(X, y)
        for scoring in ("accuracy", None)
    )
    new = wide_sample("logistic", seed=1, n=2000)
    assert by_score.score(*new) > by_loss.score(*new) - 0.03 > 0.6


def test_one_se_takes_a_larger_alpha_and_its_probe_is_made_again(searched):
    model = clone(searched).set_params(one_se=True).fit(X, Y)
    plain = hf.HeatFlowRegressor(adjacency(), **model.best_params_).fit(X, Y)
    assert model.alpha_ > searched.alpha_
    assert_allclose(model.coef_, plain.coef_, atol=0.02)


@settings(max_examples=3)
@given(unit=st.sampled_from([1e-6, 37.0, 1e6]))
def test_the_units_of_y_do_not_matter(unit, searched):
    model = clone(searched).fit(X, Y * unit)
    assert_allclose(model.coef_ / unit, searched.coef_, atol=0.02)


@pytest.mark.parametrize("constant", ["y", "X"])
def test_with_nothing_to_fit_it_selects_nothing(constant, searched):
    given = (X, np.full(60, 3.0)) if constant == "y" else (np.ones(X.shape), Y)
    model = clone(searched).fit(*given)
    assert not model.coef_.any() and not model.support_.any()
    assert model.intercept_ == pytest.approx(given[1].mean())


@pytest.mark.parametrize(
    "options", [{"graph": None}, {"solver": "cd"}, {"selection": "two-means"}], ids=str
)
def test_other_options_give_as_good_a_model(options, searched):
    model, new = clone(searched).set_params(**options).fit(X, Y), wide_sample("squared", 1, 500)
    assert model.score(*new) > searched.score(*new) - 0.1


def test_it_is_stored_and_pickled_whole(searched, tmp_path):
    searched.save(tmp_path)
    for same in (hf.load(tmp_path), pickle.loads(pickle.dumps(searched))):
        assert same.best_params_ == searched.best_params_
        assert_frame_equal(same.cv_results_, searched.cv_results_)
        assert str(same.summary()) == str(searched.summary())


def test_stability_fits_the_halves_at_the_chosen_scaling():
    A, X, y, *_ = communities(400, 3)
    model = fast(A, selection="two-means").fit(X, y)
    plain = hf.HeatFlowRegressor(A, **model.best_params_).fit(X, y)
    assert model.best_params_["scale_power"] != 1
    assert_frame_equal(*(hf.stability(m, X, y, n_halves=2)[["share"]] for m in (model, plain)))


def test_a_final_fit_that_has_settled_stops_at_its_budget_with_its_true_gap(monkeypatch):
    A, X, y, *_ = communities(400, 3)
    monkeypatch.setattr(watchers, "FINAL_BUDGET", 10)
    model = fast(A, ts=[0.5], smoothness=0.999, l1_ratio=0.99999, tol=1e-5).fit(X, y)
    certificate = fitted_record(model).certificate
    plain = hf.HeatFlowRegressor(A, **{"tol": 1e-5} | model.best_params_).fit(X, y)
    assert not certificate.converged and model.dual_gap_ > certificate.target
    assert model.n_iter_ < plain.n_iter_
    assert np.linalg.norm(model.coef_ - plain.coef_) < 0.05 * np.linalg.norm(plain.coef_)


@pytest.mark.parametrize("seconds", [0, 1000], ids=["coefficients kept", "results alone"])
@pytest.mark.parametrize("memory", [2**30, 64], ids=["in memory", "on lanes"])
def test_an_interrupted_search_ends_as_a_whole_one_would(seconds, memory, tmp_path, monkeypatch):
    fit, counts, most = Prober._fit_fold, [], [np.inf]

    def counted(*arguments):
        if counts[-1] >= most[0]:
            raise OSError("The worker is gone.")
        counts[-1] += 1
        return fit(*arguments)

    def run(model):
        counts.append(0)
        return model.fit(X, Y)

    monkeypatch.setattr(Prober, "_fit_fold", counted)
    split = [(np.arange(40), np.arange(40, 60))]
    with dask.config.set(heatflow={"checkpoint-seconds": seconds, "driver-memory": memory}):
        whole, model = run(fast(adjacency(), cv=split)), fast(adjacency(), cv=split)
        keep_checkpoints(model, Site(open_folder(tmp_path), "data"))
        most[0] = counts[0] - 3
        with pytest.raises(OSError, match="worker is gone"):
            run(model)
        most[0] = np.inf
        run(model)
    assert_frame_equal(model.cv_results_, whole.cv_results_, rtol=1e-6)
    assert_allclose(model.coef_, whole.coef_, atol=1e-6)
    assert counts[2] == 3 if not seconds else counts[2] < 0.75 * counts[0]


def test_the_workers_find_as_good_a_model(client):
    A, X, y, X_new, y_new = communities(400, 3)
    split = [(np.arange(320), np.arange(320, 400))]
    model = fast(A, cv=split, ts=[0.5], smoothness=0.9, standardize=False, tol=1e-2)
    in_memory = clone(model).fit(X, y)
    with dask.config.set({"heatflow.driver-memory": 64}):
        model.fit(X, y)
    assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert model.score(X_new, y_new) == pytest.approx(in_memory.score(X_new, y_new), abs=0.03)
    assert_array_equal(model.ts_, in_memory.ts_)
