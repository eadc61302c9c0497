"""The summary claims what the data show, and no more, under every search and kind of folds."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, LeaveOneOut, RepeatedKFold, TimeSeriesSplit

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._model.base import fitted_record
from hf_distributed._model.search import watchers

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:The columns of X have no names", "ignore:The best alpha"
)

CAUTION = "not clearly better"
CHAIN = hf.chain_graph(12)
QUICK = {"paper": {"alphas": 8}, "auto": {"alphas": [0.3, 0.1, 0.03]}, "fast": {}}


@pytest.fixture(params=QUICK)
def options(request):
    return {"search": request.param, "ts": [0, 1], "cv": 3, **QUICK[request.param]}


def draw(seed, n_samples, effect=0.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_samples, 12))
    return X, effect * X[:, :4].sum(axis=1) + rng.normal(size=n_samples)


def text_of(model):
    return " ".join(str(model.summary()).split())


def shown(model):
    return model.summary().scores[0]


def test_random_labels_get_a_caution_and_no_flattering_score(options):
    models = [
        hf.HeatFlowClassifierCV(CHAIN, **options).fit(draw(seed, 40)[0], np.arange(40) % 2)
        for seed in range(4)
    ]
    assert all(CAUTION in text_of(m) and "graph helped" not in text_of(m) for m in models)
    assert np.mean([shown(model).value for model in models]) < 0.56


def test_the_best_of_many_scores_on_noise_is_brought_back_to_chance():
    options = {"ts": [0.3, 1, 3, 10], "alphas": 8, "cv": 3, "scoring": "roc_auc", "tol": 1e-2}
    models = [
        hf.HeatFlowClassifierCV(CHAIN, **options).fit(draw(seed, 40)[0], np.arange(40) % 2)
        for seed in range(4)
    ]
    best = np.mean([model.cv_results_["mean_test_score"].max() for model in models])
    assert np.mean([shown(model).value for model in models]) < min(best - 0.04, 0.56)


def test_one_split_takes_its_errors_from_the_samples(options):
    X, y = draw(0, 60)
    split = [(np.arange(20, 60), np.arange(20))]
    model = hf.HeatFlowRegressorCV(CHAIN, **options | {"cv": split}).fit(X, y)
    assert CAUTION in text_of(model) and "give or take 0.0%" not in text_of(model)
    assert "stability  " not in str(model.summary())
    table = model.held_out_predictions()
    losses = (table["response"] - table["prediction"]) ** 2 / 2
    assert model.cv_results_.query("chosen")["se_loss"].item() == pytest.approx(losses.sem(), 0.02)


def test_a_weak_signal_in_many_samples_is_acknowledged(options):
    model = hf.HeatFlowRegressorCV(CHAIN, **options).fit(*draw(0, 2000, 0.1))
    assert CAUTION not in text_of(model)
    assert shown(model).value == pytest.approx(model.score(*draw(1, 20_000, 0.1)), abs=0.02)


def test_a_true_graph_is_credited_and_a_shuffled_one_is_not():
    rng = np.random.default_rng(0)
    X, order = rng.normal(size=(120, 60)), rng.permutation(60)
    y = X[:, :10].sum(axis=1) - X[:, 30:40].sum(axis=1) + 2 * rng.normal(size=120)
    graph = nx.to_scipy_sparse_array(nx.caveman_graph(6, 10))
    true, shuffled = (
        text_of(hf.HeatFlowRegressorCV(each, search="fast").fit(X, y))
        for each in (graph, graph[order][:, order])
    )
    assert "The graph helped" in true and "no clear gain from the graph" in shuffled


def test_a_copy_of_the_response_is_doubted_and_earns_the_graph_nothing(options):
    X, y = draw(0, 60)
    X[:, 7] = y
    options = {name: value for name, value in options.items() if name != "alphas"}
    text = text_of(hf.HeatFlowRegressorCV(CHAIN, **options).fit(X, y))
    assert "copy of the response" in text
    assert "The graph helped" not in text and "smaller alphas" not in text


def test_repeated_samples_are_named_unless_groups_keep_them_together(options):
    X, y = (np.concatenate([values, values]) for values in draw(0, 15))
    model = hf.HeatFlowRegressorCV(CHAIN, **options)
    assert "30 of these samples repeat" in text_of(model.fit(X, y))
    assert "repeat" not in text_of(model.fit(X, y, groups=np.arange(30) % 15))


def test_a_repeated_id_is_a_repeat_but_a_row_number_or_a_discrete_row_is_not():
    X, y = draw(0, 60)
    model, ids = hf.HeatFlowRegressorCV(ts=[0], alphas=2, cv=2), np.arange(60) % 30
    assert "repeat" in text_of(model.fit(X, pd.Series(y, pd.Index(ids, name="patient"))))
    assert "repeat" not in text_of(model.fit(X, pd.Series(y, ids)))
    assert "repeat" not in text_of(model.fit(X[:, :2] > 0, y.round()))


def test_sorted_rows_are_shuffled_or_named(options):
    X, y = draw(0, 90, 0.5)
    model, rows = hf.HeatFlowRegressorCV(CHAIN, **options), np.argsort(y)
    assert "sorted" not in text_of(model.fit(X, y))
    unsorted, text = shown(model).value, text_of(model.fit(X[rows], y[rows]))
    if options["search"] == "fast":
        assert shown(model).value == pytest.approx(unsorted, abs=0.1) and CAUTION not in text
        text = text_of(model.set_params(cv=KFold(3)).fit(X[rows], y[rows]))
    assert "rows are sorted" in text and "shuffle" in text and "gather more" not in text


def test_the_command_names_repeated_and_sorted_rows(tmp_path, capsys):
    X, y = draw(0, 40, 0.5)
    table = pd.DataFrame(X).add_prefix("g").assign(y=y).rename_axis("sample")
    for word, rows in {"repeat": pd.concat([table] * 2), "sorted": table.sort_values("y")}.items():
        rows.to_csv(data := tmp_path / f"{word}.csv")
        flags = "--response y --id sample --cv 3 --ts 0 --alphas 3"
        assert run(["fit", str(data), str(tmp_path / f"model-{len(rows)}"), *flags.split()]) == 0
        assert word in capsys.readouterr().out


def test_strength_is_said_to_depend_on_units(options):
    X, y = draw(0, 90, 3.0)
    model = hf.HeatFlowRegressorCV(CHAIN, **options).fit(
        X * np.repeat([1e3, 1], 6), y - 2 * X[:, 10]
    )
    assert len(model.summary().grouping.table) > 1 and "own units" in text_of(model)


def test_repeating_the_splits_does_not_shrink_the_errors():
    X, y = draw(0, 60, 0.5)
    once, often = (
        shown(hf.HeatFlowRegressorCV(ts=[0], alphas=[0.05], cv=cv).fit(X, y)).error
        for cv in (KFold(4), RepeatedKFold(n_splits=4, n_repeats=6, random_state=0))
    )
    assert often == pytest.approx(once, rel=0.2)  # by the count of folds, it would be 60% lower


def test_copies_within_a_group_do_not_shrink_the_errors():
    X, y = draw(0, 60, 0.5)
    model, rows = hf.HeatFlowRegressorCV(ts=[0], alphas=[0.05]), np.arange(600) % 60
    alone = shown(model.set_params(cv=np.arange(60) % 3).fit(X, y))
    model.set_params(cv=rows % 3).fit(X[rows], y[rows], groups=rows)
    assert shown(model)[1:] == pytest.approx(alone[1:], abs=1e-4)
    assert "over 60 groups" in text_of(model)


def test_one_group_cannot_show_an_error():
    X, y = draw(0, 60, 1.0)
    folds = np.where(np.arange(60) < 20, 0, -1)
    model = hf.HeatFlowRegressorCV(CHAIN, alphas=3, cv=folds).fit(X, y, groups=folds)
    assert shown(model).error is None and "a single group cannot show" in text_of(model)
    assert "Only 1 group" in text_of(model) and "graph helped" not in text_of(model)


def test_the_errors_of_a_time_series_allow_for_its_memory():
    X, signal = draw(0, 800, 0.5)
    y = signal + np.repeat(np.random.default_rng(1).normal(size=40), 20)
    model = hf.HeatFlowRegressorCV(ts=[0], alphas=[0.05])
    splits = list(TimeSeriesSplit(3).split(X))
    ahead = shown(model.set_params(cv=splits).fit(X, y))
    assert "runs of neighbouring rows" in text_of(model)
    # The same fits, in an order that does not show them to be of a time series.
    order = np.random.default_rng(2).permutation(800)
    place = np.argsort(order)
    model.set_params(cv=[(place[train], place[held]) for train, held in splits])
    assert ahead.error > 1.4 * shown(model.fit(X[order], y[order])).error
    # Plain folds do not look ahead, and then the responses themselves show it.
    y = signal + 3 * (y - signal)
    assert "runs of neighbouring rows" in text_of(model.set_params(cv=3).fit(X, y))
    assert "runs of neighbouring rows" not in text_of(model.fit(X[order], y[order]))


def test_neighbours_of_one_class_count_as_runs_but_sorted_classes_do_not():
    X, signal = draw(0, 800, 0.5)
    y = signal + 4 * np.repeat(np.random.default_rng(1).normal(size=100), 8) > 0
    model = hf.HeatFlowClassifierCV(ts=[0], alphas=[0.05], cv=3)
    assert "score too well" in text_of(model.fit(X, y))
    for order in (np.argsort(y), np.random.default_rng(2).permutation(800)):
        assert "neighbouring rows" not in text_of(model.fit(X[order], y[order]))


@pytest.mark.parametrize("search", QUICK)
def test_leaving_one_out_tells_signal_from_noise(search):
    X, y = draw(0, 14)
    model = hf.HeatFlowClassifierCV(search=search, ts=[0], alphas=[0.2, 0.05], cv=LeaveOneOut())
    noise = [draw(seed, 14) for seed in range(3)]
    assert sum(CAUTION in text_of(model.fit(X, y > 0)) for X, y in noise) >= 2
    X[:, 0] += 8 * (y > 0)
    assert CAUTION not in text_of(model.fit(X, y > 0)) and shown(model).value > 0.9


def test_a_fit_that_stopped_at_its_budget_is_reported_calmly(monkeypatch, tmp_path):
    monkeypatch.setattr(watchers.FinalWatcher, "__call__", lambda self, report: True)
    options = {"search": "fast", "ts": [1], "smoothness": 0.9, "l1_ratio": 0.9, "tol": 1e-11}
    hf.HeatFlowRegressorCV(CHAIN, alphas=[0.05], **options).fit(*draw(0, 60, 1.0)).save(tmp_path)
    model = hf.load(tmp_path)
    assert not fitted_record(model).certificate.converged
    assert "stopped at the search's budget" in text_of(model)
    assert "max_iter" not in text_of(model) and 'search="fast"' not in text_of(model)
