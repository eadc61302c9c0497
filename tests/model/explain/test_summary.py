"""The summary's five answers, against counts and scores that are worked out another way."""

import json
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import d2_tweedie_score, r2_score
from sklearn.model_selection import KFold, LeaveOneOut, cross_val_predict, cross_val_score
from solve.reference import sample, wide_sample

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._model.base import fitted_record


def plain(model):
    """The estimator with no search, at the penalty that the search chose."""
    own = {k: v for k, v in model.get_params().items() if k in ("loss", "multi_class")}
    return getattr(hf, type(model).__name__[:-2])(model.graph, **model.best_params_, **own)


def scores(model):
    """The summary's scores, with what was taken off for the search's choice put back."""
    measured = zip(
        model.summary().scores, fitted_record(model).search.appraisal.scores, strict=True
    )
    return {s.measure: s._replace(value=s.value + kept.flattery) for s, kept in measured}


def jackknifed(model, measure):
    """The standard error of a measure's mean over the folds, by leaving out each sample in turn."""
    table = model.held_out_predictions()
    chances = table.filter(like="probability_").to_numpy()
    y, predicted, folds = (table[name].to_numpy() for name in ("response", "prediction", "fold"))

    def right_pairs(rows, before, risks):
        return np.mean(np.sign(risks[rows, None] - risks[rows])[before[np.ix_(rows, rows)]]) / 2

    def of_rows(rows):
        if measure == "accuracy":
            return np.mean(y[rows] == predicted[rows])
        if measure == "concordance":
            seen = table["event"].to_numpy()
            later = (y[:, None] < y) | ((y[:, None] == y) & ~seen)
            return right_pairs(rows, seen[:, None] & later, predicted)
        members = [y == label for label in model.classes_]
        return np.mean(
            [right_pairs(rows, m[:, None] & ~m, chances[:, k]) for k, m in enumerate(members)]
        )

    variance = 0.0
    for rows in (np.flatnonzero(folds == k) for k in range(3)):
        variance += (len(rows) - 1) * np.var([of_rows(rows[rows != row]) for row in rows])
    return np.sqrt(variance) / 3


def answer(model, number):
    return " ".join(model.summary().answers[number].sentences)


def test_r2_is_that_of_scikit_learns_own_cross_validation(problem):
    model, y = problem.fitted("regression")
    ours, none = (
        r2_score(y, cross_val_predict(own, problem.X, y, cv=KFold(3)))
        for own in (plain(model), DummyRegressor())
    )
    found = scores(model)["R2"]
    assert (found.value, found.no_features) == pytest.approx((ours, none), abs=2e-3)
    assert "also chose the penalty" in answer(model, 0)


def test_each_response_and_counts_have_their_own_measures(problem):
    model, y = problem.fitted("several")
    found = cross_val_predict(plain(model), problem.X, y, cv=KFold(3))
    expected = r2_score(y, found, multioutput="raw_values")
    assert [scores(model)[f"R2 of {k}"].value for k in y] == pytest.approx(expected, abs=2e-3)
    model, y = problem.fitted("counts")
    found = cross_val_predict(plain(model), problem.X, y, cv=KFold(3))
    expected = d2_tweedie_score(y, found, power=1)
    assert scores(model)["deviance explained"].value == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "measure", "scoring"),
    [
        ("two", "AUC", "roc_auc"),
        ("two", "accuracy", "accuracy"),
        ("ovr", "mean AUC", "roc_auc_ovr"),
        ("multinomial", "mean AUC", "roc_auc_ovr"),
        ("cox", "concordance", None),
    ],
)
def test_ranks_and_classes_are_scored_within_each_fold(problem, name, measure, scoring):
    model, y = problem.fitted(name)
    folds = cross_val_score(plain(model), problem.X, y, cv=KFold(3), scoring=scoring)
    none = 0.5
    if measure == "accuracy":
        none = cross_val_score(DummyClassifier(), problem.X, y, cv=KFold(3)).mean()
    expected = folds.mean(), jackknifed(model, measure), none
    assert scores(model)[measure][1:] == pytest.approx(expected, abs=3e-3)


def test_leaving_one_out_pools_the_folds(problem):
    X, y = problem.X[:16], problem.y[:16] > 0
    model = hf.HeatFlowClassifierCV(ts=[0], alphas=[0.1], cv=LeaveOneOut()).fit(X, y)
    found = cross_val_predict(plain(model), X, y, cv=LeaveOneOut(), method="decision_function")
    pairs = found[y][:, None] > found[~y]
    delong = np.sqrt(sum(pairs.mean(k).var(ddof=1) / pairs.shape[1 - k] for k in (0, 1)))
    assert scores(model)["AUC"][1:] == pytest.approx((pairs.mean(), delong, 0.5), abs=0.02)
    assert scores(model)["AUC"].no_features == 0.5


def test_a_loaded_model_has_the_same_summary_in_every_form(problem, kind, tmp_path, capsys):
    model, _ = problem.fitted(kind)
    model.save(tmp_path / "model")
    summary = hf.load(tmp_path / "model").summary()
    assert str(summary) == str(model.summary()) and len(str(summary).splitlines()) < 40
    assert summary._repr_html_() in model._repr_mimebundle_()["text/html"]
    assert run(["info", str(tmp_path / "model")]) == 0
    text = capsys.readouterr().out
    assert all(line in text for part in summary.answers for line in part.lines())
    assert run(["info", str(tmp_path / "model"), "--json"]) == 0
    stored = json.loads(capsys.readouterr().out)["summary"]
    assert stored == json.loads(json.dumps(summary.to_dict(), allow_nan=False))


def test_features_and_samples_that_missed_the_graph_are_counted(problem, tmp_path):
    graph = problem.graph.copy()
    graph.remove_nodes_from(["g5", "g6", "g7"])
    graph.remove_edges_from(list(graph.edges(["g8", "g19"])))
    graph.add_node("no feature")
    stored = hf.ingest(graph, tmp_path / "graph", n_partitions=3)
    sources = [name for name in graph if name != "no feature"]
    flows = hf.simulate(stored, tmp_path / "flows", sources=sources)

    def counts(source):
        model = hf.HeatFlowRegressor(source, unpenalized="g5", penalty_factor={"g9": np.inf})
        with pytest.warns(UserWarning, match="not in the graph"):
            model.fit(problem.X, problem.y, sample_weight=np.arange(120) >= 7)
        return list(model.summary().to_dict()["coverage"].values()), answer(model, 3)

    for source in (graph, flows):
        found, text = counts(source)
        assert found == ["given", 2, 2, 1, 1, 7]
        assert text.startswith("14 of 18 features had an edge") and "7 of the 120 samples" in text
    shutil.rmtree(tmp_path / "graph")
    hf.simulate(hf.ingest(graph, tmp_path / "gone"), tmp_path / "orphans")
    shutil.rmtree(tmp_path / "gone")
    found, text = counts(tmp_path / "orphans")
    assert found == ["given", 2, None, 1, 1, 7] and "out of reach" in text


def test_the_command_names_the_response_and_keeps_the_join(problem, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem.X.rename(index="s{}".format).rename_axis("id").to_csv("x.csv")
    problem.y[3:].rename("mass").rename("s{}".format).rename_axis("id").to_csv("y.csv")
    hf.ingest(problem.graph, "graph")
    line = "fit x.csv model --graph graph --responses y.csv --response mass --stability 4"
    assert run(line.split()) == 0
    out = capsys.readouterr().out
    assert out.startswith("Model: squared loss on 117 samples")
    hf.load("model").save("copy")
    for text in (out, str(hf.load("copy").summary())):
        assert "higher mass" in text and "share of half-samples" in text
        assert "117 samples matched by id; 3 had no response" in text


def test_a_model_with_no_search_says_how_to_get_answers(problem):
    with pytest.raises(NotFittedError):
        hf.HeatFlowRegressor().summary()
    with pytest.warns(ConvergenceWarning):
        model = hf.HeatFlowRegressor(problem.graph, solver="sd", max_iter=1, tol=1e-12)
        model.fit(problem.X, problem.y)
    assert all(answer(model, k).startswith("Not measured") for k in (0, 1))
    assert answer(model, 4).startswith("The fit did not converge")
    assert 'HeatFlowRegressorCV(graph, search="fast")' in answer(model, 4)


@pytest.mark.parametrize(
    ("alphas", "advice"),
    [
        ([0.8, 0.5], "0.5, is the smallest tried"),
        ([0.02, 1e-5], "0.02, is the largest tried"),
        ([50.0], "not clearly better"),
    ],
)
def test_a_choice_at_an_edge_or_a_useless_model_gets_advice(problem, alphas, advice):
    model = hf.HeatFlowRegressorCV(problem.graph, alphas=alphas, ts=[0], cv=3)
    text = answer(model.fit(problem.X, problem.y), 4)
    assert advice in text and text.count(" tried") == advice.count(" tried")
    assert "Add times above 0" in answer(model, 1)


def test_the_longest_time_gets_advice():
    data = hf.datasets.make_block_model()
    model = hf.HeatFlowRegressorCV(data.adjacency, alphas=6, ts=[0.01, 2], cv=2, tol=1e-3)
    model.fit(data.X, data.y)
    assert "The chosen t, 2, is the longest tried" in answer(model, 4)
    assert "Add 0 to ts" in answer(model, 1)


def test_a_constant_response_has_no_r2(problem):
    model = hf.HeatFlowRegressorCV(ts=[0], alphas=2, cv=2).fit(problem.X, np.full(120, 0.1))
    assert answer(model, 0).startswith("Not defined")


def test_a_graph_of_few_edges_is_pointed_out(problem):
    graph = nx.empty_graph(problem.X.columns)
    graph.add_edge("g0", "g1")
    model = hf.HeatFlowRegressor(graph).fit(problem.X, problem.y.rename("size"))
    assert "Most features have no edge" in answer(model, 4)
    assert "higher size" in str(model.summary())


@pytest.mark.filterwarnings("error::UserWarning")
def test_features_that_predict_are_counted_beside_the_selected():
    X, _ = sample()
    model = hf.HeatFlowRegressor(t=0, alpha=0.01).fit(X[:, :3], X[:, :3] @ [9, 1, 1])
    facts = fitted_record(model).facts()
    assert (facts["n_selected"], facts["n_used_to_predict"]) == (1, 3)


@pytest.mark.filterwarnings("error", "ignore:The columns of X have no names")
def test_the_summary_shows_a_response_that_is_swamped(flows):
    X, y = wide_sample("several-squared")
    y = pd.DataFrame(y * [1, 1000], columns=["metres", "grams"])
    model = hf.HeatFlowRegressor(flows).fit(X, y)
    assert (model.coef_.shape, model.intercept_.shape) == ((2, 18), (2,))
    assert_array_equal(model.coef_[0] == 0, model.coef_[1] == 0)
    expected = r2_score(y, model.predict(X), multioutput="raw_values")
    shown = fitted_record(model).facts()["training_r2"]
    assert shown == pytest.approx(dict(zip(y, expected, strict=True)))
    assert "metres" in model._repr_html_inner()
