"""Each flag of `heatflow fit` sets its parameter, in a command and in a job file alike."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hf_distributed as hf
from hf_distributed._jobs.flags import FitFlags
from hf_distributed._jobs.run.job import read_job
from hf_distributed._jobs.stages.estimator import make_estimator
from hf_distributed._model.base import fitted_record

ESTIMATORS = [getattr(hf, name) for name in hf.__all__ if name.startswith("HeatFlow")]
NAMES = [f"g{k}" for k in range(12)]
# The flags that do more than pass their value on, by the parameter that each sets.
INDIRECT = {
    "graph": "graph",
    "alpha": "alpha",
    "t": "time",
    "n_walks": "walks",
    "laplacian": "laplacian",
    "random_state": "seed",
    "loss": "loss",
    "multi_class": "loss",
    "start_from": "start_from",
}
DIRECT = {
    item.metadata["parameter"]: item for item in fields(FitFlags) if "parameter" in item.metadata
}


def test_every_parameter_has_a_flag_with_its_default():
    parameters = {name for kind in ESTIMATORS for name in kind().get_params()}
    assert parameters == set(DIRECT) | set(INDIRECT)
    assert set(INDIRECT.values()) <= {item.name for item in fields(FitFlags)}
    for kind in ESTIMATORS:
        for name, default in kind().get_params().items():
            if name in DIRECT and DIRECT[name].default is not None:
                assert DIRECT[name].default == default, name


@pytest.mark.parametrize(
    ("loss", "kind"), [("squared", "Regressor"), ("logistic", "Classifier"), ("cox", "Survival")]
)
@pytest.mark.parametrize("search", [None, "paper"])
def test_no_flags_give_the_default_estimator(loss, kind, search):
    model = make_estimator(FitFlags(data="", model="", loss=loss, search=search), None)
    expected = getattr(hf, f"HeatFlow{kind}{'CV' if search else ''}")()
    assert (type(model), model.get_params()) == (type(expected), expected.get_params())


@pytest.fixture
def sides(table, flows):
    """Responses of every kind, in a file of their own."""
    y, number = table["y"], np.arange(60)
    seen = number % 4 > 0
    sides = pd.DataFrame(
        {
            "y": y,
            "z": (table["g1"] - table["g9"]).round(3),
            "kind": pd.qcut(y, 3, ["low", "mid", "top"]).astype(str),
            "grade": pd.qcut(y, 2, False) + 1,
            "months": np.ceil(y.max() - y + number % 3),
            "seen": seen,
            "status": seen + 1,
            "censored": 1 - seen,
            "alive": ~seen,
            "fate": np.where(seen, "1:DECEASED", "0:LIVING"),
            "patient": [f"p{k % 7}" for k in number],
        }
    )
    sides[::-1].to_csv("sides.csv")
    table[NAMES].to_csv("features.csv")
    return sides


def _flags(keys):
    words = []
    for key, value in keys.items():
        if isinstance(value, dict):
            value = [f"{name}={each}" for name, each in value.items()]
        for each in value if isinstance(value, list) else [value]:
            words.append(f"--{key}" if each is True else f"--{key} {each}")
    return " ".join(words)


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name} = {each}" for name, each in value.items()) + "}"
    return json.dumps(value)


def _write_job(keys):
    lines = [f"{key} = {_toml(value)}" for key, value in keys.items()]
    predict = ["[predict]", 'data = "features.csv"']
    Path("job.toml").write_text("\n".join(['output = "out"', "[fit]", *lines, *predict]))


def _same(**parameters):
    """The keys of a job file, and the parameters, where they differ only in their hyphens."""
    return {name.replace("_", "-"): value for name, value in parameters.items()}, parameters


def _case(kind, keys, shared=({}, {}), **parameters):
    return kind, keys | shared[0], parameters | shared[1]


COX = {"response": "months", "loss": "cox"}
CASES = {
    "penalty": _case(
        "Regressor",
        {"response": "y"},
        _same(balance=True, l1_ratio=0.5, smoothness=0.8, penalty_factor={"g0": 0, "g1": np.inf}),
    ),
    "huber": _case(
        "Regressor",
        {"response": ["y", "z"]},
        _same(loss="huber", huber_delta=0.3, solver="cd", block_size=2),
    ),
    "rate": _case("Regressor", {"response": "y"}, _same(solver="sd", learning_rate=0.2, tol=0.1)),
    "auto": _case(
        "RegressorCV",
        {"response": "y", "groups": "patient"},
        _same(search="auto", cv=2, alphas=[0.3, 0.01], one_se=True, selection="two-means"),
    ),
    "multinomial": _case(
        "ClassifierCV",
        {"response": "kind", "loss": "multinomial"},
        _same(scoring="neg_log_loss", class_weight="balanced", alphas=[0.1], ts=[0], cv=2),
        multi_class="multinomial",
    ),
    "class-weight": _case(
        "Classifier", {"response": "grade", "loss": "logistic"}, _same(class_weight={1: 3.0})
    ),
    "cox": _case("Survival", COX | {"event": "status", "stability": 4, "groups": "patient"}),
    "cox-words": _case(
        "SurvivalCV",
        COX | {"event": "fate"},
        _same(scoring="concordance", alphas=[0.1], ts=[0], cv=2),
    ),
    "cox-censored": _case("Survival", COX | {"event": "censored", "event-value": 0}),
    "estimated": _case("Regressor", {"response": "y"}, _same(graph_options={"n_neighbors": 2})),
}


@pytest.mark.parametrize("case", CASES)
def test_a_command_and_a_job_give_the_estimators_fit(case, heatflow, table, sides):
    kind, keys, parameters = CASES[case]
    graph = None if case == "estimated" else "flows"
    keys = keys | {"responses": "sides.csv", "id": "name"} | ({"graph": graph} if graph else {})
    X, y = table[NAMES], sides[["months", "seen"] if "event" in keys else keys["response"]]
    groups = {"groups": sides["patient"]} if "groups" in keys else {}
    expected = getattr(hf, f"HeatFlow{kind}")(graph, **parameters)
    expected.fit(X, y, **(groups if "CV" in kind else {}))
    shown = heatflow(f"fit features.csv model {_flags(keys)}").out
    heatflow("predict model features.csv predictions.parquet")
    _write_job(keys | {"data": "features.csv"})
    heatflow("run job.toml")
    for folder in (Path(), Path("out")):
        model, found = hf.load(folder / "model"), pd.read_parquet(folder / "predictions.parquet")
        assert type(model) is type(expected) and expected.coef_.any()
        assert {name: model.get_params()[name] for name in parameters} == parameters
        assert_allclose(model.coef_, expected.coef_, atol=1e-9)
        predicted = found.filter(like="prediction").squeeze()
        if "Classifier" in kind:
            assert_array_equal(predicted, expected.predict(X))
            chances = found[[f"probability_{label}" for label in expected.classes_]]
            assert_allclose(chances, expected.predict_proba(X), atol=1e-9)
        else:
            assert_allclose(predicted, expected.predict(X), atol=1e-9)
        if "stability" in keys:
            shares = hf.stability(expected, X, y, n_halves=4, **groups)["share"]
            assert_array_equal(fitted_record(model).stability, shares)
    if "event" in keys:
        assert "45 events" in shown


@pytest.mark.parametrize(
    ("keys", "name", "expected"),
    [
        ({"alphas": [1]}, "alphas", [1.0]),
        ({"alphas": 7}, "alphas", 7),
        ({"alphas": 0.5}, "alphas", [0.5]),
        ({"ts": [0, 1.5]}, "ts", [0, 1.5]),
        ({"l1_ratio": 0}, "l1_ratio", 0),
        ({"penalty-factor": ["a=b=2"]}, "penalty_factor", {"a=b": 2}),
        ({"loss": "cox", "event-value": False}, "event_value", "False"),
    ],
)
def test_a_job_file_takes_values_as_toml_spells_them(keys, name, expected, table):
    _write_job(keys | {"data": "wide.csv", "response": "y"})
    model = make_estimator(read_job("job.toml").stages["fit"], None)
    assert model.get_params()[name] == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("y --class-weight balanced", "--class-weight does not apply"),
        ("y --huber-delta 2", "--huber-delta does not apply"),
        ("y --event-value 2", "--event-value does not apply"),
        ("y --event seen", "go together"),
        ("y --groups patient", "--groups is for"),
        ("y --l1-ratio 2", "from 0 to 1"),
        ("y --smoothness 1", "under 1"),
        ("y --search best", "'auto'"),
        ("y --scoring acuracy", "accuracy"),
        ("y --alpha 1 --alphas 1,2", "not both"),
        ("y --penalty-factor g0", "NAME=VALUE"),
        ("y --penalty-factor g0=1 --penalty-factor g0=2", "twice"),
        ("y --penalty-factor g99=2", "g99"),
        ("kind --loss multinomial --class-weight high=2", "the classes are"),
        ("kind --loss multinomial --class-weight low=inf", "finite"),
        ("kind --response grade --loss multinomial", "one --response"),
        ("months --loss cox", "go together"),
        ("months --loss cox --event censored", "--event-value"),
        ("months --loss cox --event alive", "--event-value"),
    ],
)
def test_flags_that_make_no_sense_are_refused(flags, message, heatflow, sides):
    line = (
        f"fit features.csv model --graph flows --responses sides.csv --id name --response {flags}"
    )
    assert message in " ".join(heatflow(line, 2).err.split())
    assert not Path("model").exists()
