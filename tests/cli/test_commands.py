"""Each command gives what the Python call gives, and refuses bad input in a line."""

import json
import re
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._jobs.run import demo

WIDE = "fit wide.csv model --graph flows --response y --id name --tol 1e-10"
LONG = "fit long.parquet model --graph flows --response y --responses y.csv --tol 1e-10"


def expected(table, kind=hf.HeatFlowRegressor, given=None, **parameters):
    model = kind("flows", tol=1e-10, **parameters)
    return model.fit(table.filter(regex="^g"), table["y"], **(given or {}))


def assert_coefficients(model):
    found = pd.read_parquet("model/coefficients.parquet").set_index("feature")["coef"]
    np.testing.assert_allclose(found[model.feature_names_in_], model.coef_.ravel(), atol=1e-4)


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "hf_distributed", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and "estimate-graph" in done.stdout
    assert not imported & {"dask", "numba", "numpy", "pandas", "pyarrow", "sklearn"}


@pytest.mark.parametrize("command, data", [(WIDE, "wide.csv"), (LONG, "long.parquet")])
@pytest.mark.parametrize("memory", [None, 1000])
def test_fit_and_predict(heatflow, flows, table, command, data, memory):
    model = expected(table)
    with dask.config.set({"heatflow.driver-memory": memory}):
        summary = heatflow(command).out
    assert "duality gap" in summary and "4 of 12 features selected" in summary and "g0" in summary
    assert_coefficients(model)
    for out, read in (("p.csv", pd.read_csv), ("p.parquet", pd.read_parquet)):
        heatflow(f"predict model {data} {out}")
        found = read(out)
        assert list(found) == ["name", "prediction"]
        assert list(found["name"]) == list(table.index)
        np.testing.assert_allclose(found["prediction"], model.predict(table), atol=1e-3)


def test_either_kind_of_table_predicts_from_any_model(heatflow, flows, table):
    expected(table).save("python")
    hf.HeatFlowRegressor(t=0).fit(table.to_numpy()[:, :12], table["y"]).save("unnamed")
    table.drop(columns="y").to_csv("x.csv")
    heatflow(LONG)
    for line in ("python long.parquet", "model wide.csv --id name", "unnamed x.csv --id name"):
        heatflow(f"predict {line} p.csv")
        np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], table["y"], atol=1)


def test_classes(heatflow, flows, table):
    table["y"] = np.where(table["y"] > 3, "high", "low")
    table.to_csv("wide.csv")
    assert "--loss logistic" in heatflow(WIDE, 2).err
    assert "A positive coefficient favours" in heatflow(f"{WIDE} --loss logistic").out
    heatflow("predict model wide.csv p.csv")
    found, model = pd.read_csv("p.csv"), expected(table, hf.HeatFlowClassifier)
    assert list(found) == ["name", "prediction", "probability_high", "probability_low"]
    assert list(found["prediction"]) == list(model.predict(table))
    np.testing.assert_allclose(found.iloc[:, 2:], model.predict_proba(table), atol=1e-4)


@pytest.mark.parametrize(
    "flags, parameters",
    [
        ("--time 0 --alpha 0.2 --no-standardize", {"t": 0, "alpha": 0.2, "standardize": False}),
        ("--reweights 1 --threshold", {"n_reweights": 1, "threshold": True}),
        ("--refit --no-intercept", {"refit": True, "fit_intercept": False}),
        ("--unpenalized g5 --unpenalized g9", {"unpenalized": ["g5", "g9"]}),
        ("--loss huber --solver cd", {"loss": "huber", "solver": "cd"}),
        ("--cv 3 --alpha 0.1", {"kind": hf.HeatFlowRegressorCV, "cv": 3, "alphas": [0.1]}),
    ],
)
def test_options_reach_the_estimator(heatflow, flows, table, flags, parameters):
    heatflow(f"{WIDE} {flags}")
    assert_coefficients(expected(table, **parameters))


@pytest.mark.parametrize(
    "command, data", [(WIDE, "wide.csv"), (LONG, "long.parquet --offsets y.csv")]
)
def test_weights_and_offsets(heatflow, flows, table, command, data):
    table["w"], table["o"] = np.arange(60) % 3, np.linspace(0, 1, 60)
    table.to_csv("wide.csv")
    table[["o", "y", "w"]][::-1].to_csv("y.csv")
    model = expected(table, given={"sample_weight": table["w"], "offset": table["o"]})
    heatflow(f"{command} --sample-weight w --offset o")
    assert_coefficients(model)
    heatflow(f"predict model {data} p.csv")
    found = pd.read_csv("p.csv")["prediction"]
    np.testing.assert_allclose(found, model.predict(table, table["o"]), atol=1e-3)
    assert "--offsets" in heatflow("predict model long.parquet p.csv", 2).err


def test_integer_ids_in_a_long_table(heatflow, table):
    cells = pd.read_parquet("long.parquet")
    cells["feature"] = cells["feature"].str[1:].astype(int) + 100
    cells.set_axis(["who", "gene", "level"], axis=1).iloc[:, ::-1].to_csv("l.csv", index=False)
    columns = "--sample who --feature gene --value level --responses y.csv --response y"
    heatflow(f"fit l.csv model {columns} --time 0 --alpha 100 --unpenalized 101")
    assert np.flatnonzero(hf.load("model").coef_).tolist() == [1]
    heatflow("predict model l.csv p.csv")
    assert list(pd.read_csv("p.csv")) == ["who", "prediction"]


def test_a_finished_model_is_reused_and_a_stale_one_refused(heatflow, flows, table):
    first = heatflow(WIDE)
    again = heatflow(WIDE)
    assert "up to date" in again.err and again.out == first.out
    assert "alpha" in heatflow(f"{WIDE} --alpha 0.3", 2).err
    table[1:].to_csv("wide.csv")
    assert "stale" in heatflow(WIDE, 2).err
    assert "59 samples" in heatflow(f"{WIDE} --overwrite").out
    Path("edges.csv").write_text("src,dst\ng0,g1\n")
    heatflow("ingest edges.csv graph --overwrite")
    assert "flows" in heatflow(WIDE, 2).err and "stale" in heatflow("verify flows", 2).err


@pytest.mark.parametrize(
    "line, words",
    [
        ("ingest absent.csv new", "No such file"),
        ("ingest edges.csv new --source scr", "Did you mean 'src'"),
        ("ingest edges.csv new --workers 0", "--workers"),
        ("ingest edges.csv new --memory-limit lots", "such as 4GiB"),
        ("ingest edges.csv new --memory-limit 100MB", "no room"),
        ("ingest edges.csv new --workers 1 --scheduler tcp://127.0.0.1:1", "one or the other"),
        ("ingest edges.csv new --tls-cert edges.csv", "TLS needs"),
        ("simulate graph new --laplacian random", "Did you mean 'random-walk'"),
        ("simulate graph new --walks 0", "n_walks"),
        ("simulate edges.csv new", "Ingest an edge list first"),
        ("fit wide.csv new --response y", "--id"),
        ("fit wide.csv new --response y --id name --loss logistic", "needs classes"),
        ("fit wide.csv new --response y --id name --loss logit", "Did you mean 'logistic'"),
        ("fit wide.csv new --response y --id name --cv 100", "folds"),
        ("fit wide.csv new --response y --id name --graph flows --walks 3", "--walks 32"),
        ("fit wide.csv graph/new --response y --id name --graph graph", "inside"),
        ("fit long.parquet new --response y", "--responses"),
        ("fit long.parquet new --response value --responses long.parquet", "repeats the samples"),
        ("predict graph wide.csv new.csv", "not a stored model"),
        ("predict graph wide.csv wide.csv", "would replace"),
        ("predict graph wide.csv new.txt", ".csv or .parquet"),
        ("info new", "does not exist"),
        ("plan graph --time 1e9", "Lower t"),
        ("plan --vertices 100", "--edge-rows"),
        ("plan graph --vertices 100", "Leave out"),
        ("plan --vertices 1000000000 --edge-rows 5 --workers 1 --memory-limit 1GiB", "Raise --mem"),
        ("plan graph --memory-limit 1GiB --entries 1000000000 --samples 100000000", "Raise --mem"),
    ],
)
def test_bad_input(heatflow, flows, line, words):
    done = heatflow(line, 2)
    assert done.err.splitlines()[-1].startswith("error: ") and words in done.err
    assert not done.out and not list(Path().glob("new*"))


def test_a_missing_feature_is_named(heatflow, flows, table):
    heatflow(WIDE)
    table.drop(columns="g2").to_csv("fewer.csv")
    assert "'g2'" in heatflow("predict model fewer.csv p.csv", 2).err
    assert not Path("p.csv").exists()


def test_names_stay_text_and_warnings_are_one_line(heatflow, flows, table):
    names = {"g0": "[red]", "g1": "\x1b[2J"}
    table.rename(columns=names, index={"s00": "=1+1"}).to_parquet("odd.parquet")
    done = heatflow("fit odd.parquet model --graph flows --response y")
    assert "[red]" in done.out and "\\x1b[2J" in done.out and "\x1b" not in done.out + done.err
    assert done.err.splitlines()[-1].startswith("warning: 2 of 12 columns")
    heatflow("predict model odd.parquet p.csv")
    assert pd.read_csv("p.csv")["name"][0] == "'=1+1"


def test_info(heatflow, flows):
    heatflow(WIDE)
    members = {
        "graph": {"n_vertices", "n_edges"},
        "flows": {"t", "n_walks", "laplacian"},
        "model": {"alpha_", "t_", "dual_gap_", "n_iter_", "intercept_", "loss", "solver", "tol"},
    }
    for path, keys in members.items():
        facts = json.loads(heatflow(f"info {path} --json").out)
        assert keys <= facts.keys() and facts["kind"] == path
        assert path in heatflow(f"info {path}").out
    assert "model.html" in heatflow("report model").out


def test_verify_names_a_shard_that_a_rerun_rebuilds(heatflow, flows):
    assert "whole" in heatflow("verify flows").out
    (shard,) = Path("flows").glob("*/endpoints/*.parquet")
    shard.write_bytes(shard.read_bytes()[::-1])
    assert str(shard) in heatflow("verify flows", 2).err
    heatflow("simulate graph flows")
    heatflow("verify flows")


@pytest.mark.parametrize("memory", [None, 1000])
def test_estimated_graphs(heatflow, table, memory):
    with dask.config.set({"heatflow.driver-memory": memory}):
        heatflow("estimate-graph wide.csv graph --id name --response y --neighbors 2")
        heatflow("fit wide.csv model --id name --response y --tol 1e-10")
    X = table.drop(columns="y")
    assert (hf.load("graph").to_scipy() != hf.estimate_graph(X, n_neighbors=2).to_scipy()).nnz == 0
    assert_coefficients(hf.HeatFlowRegressor(tol=1e-10).fit(X, table["y"]))


def test_demo_and_the_commands_that_it_prints(heatflow, monkeypatch):
    monkeypatch.setattr(demo, "N_VERTICES", 5000)
    monkeypatch.setattr(demo, "_WORKERS", None)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("sys.prefix", str(Path("env").absolute()))
    Path("env/bin").mkdir(parents=True)
    Path("env/bin/activate").touch()
    shown = heatflow("demo").out.replace("\\\n", "")
    assert "env/bin/activate\n  cd " in shown
    assert "lasso" in shown and "true features found" in shown
    monkeypatch.chdir("heatflow-demo")
    job, info, *stages = re.findall(r"^  heatflow (.*)", shown, re.MULTILINE)
    assert len(stages) == 3 and all("up to date" in heatflow(line).err for line in stages)
    assert heatflow(f"{job} --dry-run").out.count("up to date") == 4
    assert "The search chose" in heatflow(info).out
    assert (
        hf.load("model").search == "fast" and "Did the graph help" in Path("model.html").read_text()
    )


def test_the_demo_replaces_nothing_of_the_users(heatflow, flows):
    job = Path("job.toml").read_text()
    assert "job.toml is not the demo's own" in heatflow("demo .", 2).err
    assert Path("job.toml").read_text() == job
    Path("job.toml").unlink()
    assert "would replace 'flows', 'graph'" in heatflow("demo .", 2).err
    assert hf.load("graph").n_vertices == 12 and not Path("input").exists()


def test_spreadsheet_habits_are_named(heatflow, flows, table):
    pd.concat([table, table.sum().to_frame("Total").T]).rename_axis("name").to_csv("wide.csv")
    assert "If it is a total" in heatflow(WIDE).err
    table["y"] = (table["y"] - 5).astype(str).str.replace("-", "\N{MINUS SIGN}")
    table.to_csv("wide.csv")
    assert "such as '\N{MINUS SIGN}" in heatflow(f"{WIDE} --overwrite", 2).err
