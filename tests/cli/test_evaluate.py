"""`evaluate` against scikit-learn and scikit-survival, and its gate."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import huber
from sklearn import metrics

import hf_distributed as hf

NAMES = [f"g{k}" for k in range(12)]
PLAIN = {"t": 0, "alpha": 0.02}


@pytest.fixture
def evaluate(heatflow):
    return lambda line, status=0: json.loads(heatflow(f"evaluate {line} --json", status).out)


@pytest.fixture
def new(table):
    """The last rows, with weights, as a wide table and as a long one that lacks a sample."""
    table.loc["s59", NAMES] = 0.0
    table["w"], table["o"] = np.arange(60) % 3 + 0.5, np.linspace(0, 1, 60)
    table["n"] = np.round(np.abs(table["y"]))
    table["two"], table["three"] = table["y"] > 3, pd.cut(table["y"], 3, labels=list("abc"))
    table[30:].to_csv("new.csv")
    cells = table[NAMES][30:59].reset_index().melt("name", var_name="feature")
    cells.sample(frac=1, random_state=0).to_parquet("long.parquet", index=False)
    return table[30:]


@pytest.mark.parametrize("data", ["new.csv", "long.parquet --responses new.csv"])
@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
def test_regression(evaluate, table, new, data, loss):
    old = table[:30]
    model = hf.HeatFlowRegressor(loss=loss, **PLAIN).fit(old[NAMES], old["n"], offset=old["o"])
    model.save("model")
    facts = evaluate(f"model {data} --sample-weight w --offset o")
    pair, weights = (new["n"], model.predict(new, new["o"])), {"sample_weight": new["w"]}
    expected = {
        "R2": metrics.r2_score(*pair, **weights),
        "RMSE": metrics.root_mean_squared_error(*pair, **weights),
        "MAE": metrics.mean_absolute_error(*pair, **weights),
    }
    value = expected["RMSE"] ** 2 / 2
    if loss == "huber":
        value = np.average(huber(model.huber_delta_, pair[0] - pair[1]), weights=new["w"])
    if loss == "poisson":
        expected["deviance"] = metrics.mean_poisson_deviance(*pair, **weights)
        expected["deviance explained"] = metrics.d2_tweedie_score(*pair, power=1, **weights)
        value = expected["deviance"] / 2
    assert facts["measures"] == pytest.approx(expected) and facts["loss"] == pytest.approx(value)
    if loss == "squared":
        spread = np.cov(new["n"] - new["o"], aweights=new["w"], ddof=0)
        assert facts["no_features"]["loss"] == pytest.approx(spread / 2)
    assert facts["n_samples"] == 30 and facts["share_fitted"] == 0


@pytest.mark.parametrize(
    ("y", "kind"), [("two", "ovr"), ("three", "ovr"), ("three", "multinomial")]
)
def test_classes(evaluate, table, new, y, kind):
    model = hf.HeatFlowClassifier(multi_class=kind, **PLAIN).fit(table[NAMES][:30], table[y][:30])
    model.save("model")
    facts = evaluate(f"model new.csv --response {y} --sample-weight w")
    chances, truth, weights = model.predict_proba(new), new[y].tolist(), {"sample_weight": new["w"]}
    ranked, area = (chances[:, 1], "AUC") if y == "two" else (chances, "mean AUC")
    assert facts["measures"] == pytest.approx(
        {
            area: metrics.roc_auc_score(truth, ranked, multi_class="ovr", **weights),
            "accuracy": metrics.accuracy_score(truth, model.predict(new), **weights),
            "log loss": metrics.log_loss(truth, chances, **weights),
            "Brier score": metrics.brier_score_loss(truth, ranked, **weights),
        }
    )
    shares = new["w"].groupby(np.array(truth)).sum()
    assert facts["no_features"]["loss"] == pytest.approx(stats.entropy(shares))
    assert evaluate(f"model new.csv --response {y}")["loss"] != facts["loss"]
    table[:30].to_parquet("old.parquet")
    assert evaluate(f"model old.parquet --response {y}")["share_fitted"] == 1


def test_several_responses(evaluate, table, new):
    model = hf.HeatFlowRegressor(**PLAIN).fit(table[NAMES][:30], table[["y", "n"]][:30])
    model.save("model")
    found = evaluate("model new.csv --response n --response y")["measures"]
    expected = metrics.r2_score(new[["y", "n"]], model.predict(new), multioutput="raw_values")
    assert [found["R2 of y"], found["R2 of n"]] == pytest.approx(expected)


def test_survival(heatflow, evaluate, table):
    peer = pytest.importorskip("sksurv.metrics")
    table = table.assign(days=np.round(12 - table.pop("y")), dead=np.arange(60) % 4 > 0)
    table[:30].to_csv("old.csv")
    (new := table[30:]).to_csv("new.csv")
    heatflow("fit old.csv model --id name --loss cox --response days --event dead --time 0")
    model, facts = hf.load("model"), evaluate("model new.csv")
    risks, days, dead = model.predict(new), new["days"].to_numpy(), new["dead"].to_numpy()
    expected = peer.concordance_index_censored(dead, days, risks)[0]
    assert facts["measures"] == pytest.approx({"concordance": expected})
    # Breslow's partial likelihood, less what it would be if each risk set were just its events.
    terms = [
        np.log(np.exp(risks[days >= day]).sum() / (dead & (days == day)).sum()) - risk
        for day, risk in zip(days[dead], risks[dead], strict=True)
    ]
    assert facts["loss"] == pytest.approx(sum(terms) / 30)

    heatflow("predict model new.csv p.csv --times 8,9.5")
    found = pd.read_csv("p.csv")[["survival_8", "survival_9.5"]]
    np.testing.assert_allclose(found, model.predict_survival_function(new, [8, 9.5]))
    assert "--times" in heatflow("predict model new.csv p.csv --times nan", 2).err
    new.assign(dead=False).to_csv("new.csv")
    assert "censored" in heatflow("evaluate model new.csv", 2).err


@pytest.fixture
def rivals(table, new):
    """A good model, and one that was told to look at the second clique."""
    old, graph = table[:30], pd.read_csv("edges.csv")
    responses = {"good": old["y"], "bad": old[NAMES[4:8]].sum(axis=1).rename("y")}
    models = {name: hf.HeatFlowRegressor(graph).fit(old[NAMES], y) for name, y in responses.items()}
    for name, model in models.items():
        model.save(name)
    return models


def test_against(heatflow, evaluate, new, rivals):
    good, bad = ((model.predict(new) - new["y"]) ** 2 / 2 for model in rivals.values())
    for data in ("new.csv", "long.parquet --responses new.csv"):
        other = evaluate(f"good {data} --against bad --max-loss-ratio 1")["against"]
        expected = [good.mean() / bad.mean(), (good - bad).mean(), stats.sem(good - bad)]
        assert [other["ratio"], other["difference"], other["standard_error"]] == pytest.approx(
            expected
        )
    assert sorted(other["features"]["came"]["strongest"]) == NAMES[:4]
    (went,) = other["communities"]["went"]["strongest"]
    assert sorted(went["features"]) == NAMES[4:8] and other["communities"]["kept"] == 0
    line, ratio = "evaluate bad new.csv --against good --max-loss-ratio", bad.mean() / good.mean()
    assert "times the" in heatflow(f"{line} {0.999 * ratio}", 3).err
    assert "4 came, 4 went" in heatflow(f"{line} {1.001 * ratio}").out


def test_nothing_doubtful_passes_the_gate(heatflow, evaluate, table, new, rivals):
    gate = "--against bad --max-loss-ratio 1e9"
    new[:0].to_csv("empty.csv")
    new.assign(y=np.nan).to_csv("blank.csv")
    new.assign(w=0).to_csv("weightless.csv")
    new.rename(str.upper).to_csv("others.csv")
    for data in (
        "empty.csv",
        "blank.csv",
        "weightless.csv --sample-weight w",
        "long.parquet --responses blank.csv",
        "long.parquet --responses others.csv",
    ):
        heatflow(f"evaluate good {data} {gate}", 2)
    for flags in ("--against bad --max-loss-ratio nan", "--max-loss-ratio 2"):
        assert "--max-loss-ratio" in heatflow(f"evaluate good new.csv {flags}", 2).err
    rivals["good"].coef_[:] = 1e308
    rivals["good"].save("huge")
    for line in ("huge new.csv --against good", "huge new.csv --against huge"):
        assert evaluate(f"{line} --max-loss-ratio 1e9", 3)["loss"] is None
    hf.HeatFlowClassifier(**PLAIN).fit(table[NAMES], table["two"]).save("classes")
    assert "cannot be compared" in heatflow("evaluate good new.csv --against classes", 2).err


def test_the_other_model_may_use_a_column_that_is_gone(heatflow, table, new, rivals):
    hf.HeatFlowRegressor(**PLAIN).fit(table[NAMES[:4]][:30], table["y"][:30]).save("narrow")
    new.drop(columns="g4").to_csv("fewer.csv")
    assert "count as zeros" in heatflow("evaluate narrow fewer.csv --against bad").err
    assert "'g4'" in heatflow("evaluate bad fewer.csv --against narrow", 2).err
