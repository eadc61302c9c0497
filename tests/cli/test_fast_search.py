"""The fast search, `--scale-power` and `--all-vertices`, from commands and from job files."""

import json
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._model.search.probes import Prober
from hf_distributed._runtime import progress

WIDE = "fit part.csv model --graph flows --id name --response y"
LONG = "fit part.parquet model --graph flows --responses y.csv --response y"
JOB = """
output = "out"
[ingest]
edges = "edges.csv"
[fit]
response = "y"
search = "fast"
cv = 2
"""


@pytest.fixture
def part(table):
    """The features but for one vertex of the clique that matters, in a wide and a long file."""
    part = table.drop(columns="g1")
    part.to_csv("part.csv")
    X = part.drop(columns="y")
    X.reset_index().melt("name", var_name="feature").to_parquet("part.parquet")
    return X


@pytest.mark.parametrize(
    ("line", "flags", "parameters", "n_features"),
    [
        (WIDE, "", {}, 11),
        (WIDE, "--all-vertices --scale-power 0.5", {"all_vertices": True, "scale_power": 0.5}, 12),
        (LONG, "", {}, 12),
        (LONG, "--no-all-vertices", {"all_vertices": False}, 11),
    ],
)
def test_flags_give_the_estimators_fit(
    heatflow, flows, table, part, line, flags, parameters, n_features
):
    heatflow(f"{line} --search fast --cv 2 {flags}")
    X = part if line == WIDE else hf.LongTable("part.parquet")
    y = table["y"] if line == WIDE else table["y"][::-1]
    expected = hf.HeatFlowRegressorCV("flows", search="fast", cv=2, **parameters).fit(X, y)
    model = hf.load("model")
    assert model.n_features_in_ == n_features
    assert model.best_params_.get("all_vertices", False) == (n_features == 12)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "n_features"),
    [
        ('data = "part.csv"\nid = "name"\nall_vertices = true\nscale_power = 0.5', 12),
        ('data = "part.parquet"\nresponses = "y.csv"\nall_vertices = false\nscale_power = 0.5', 11),
    ],
)
def test_a_job_ends_well_with_an_uncertified_fit(heatflow, part, keys, n_features):
    Path("fast.toml").write_text(f"{JOB}{keys}\nmax_iter = 3\ntol = 1e-12")
    heatflow("run fast.toml")
    model = hf.load("out/model")
    assert (model.search, model.scale_power, model.n_features_in_) == ("fast", 0.5, n_features)
    assert json.loads(heatflow("info out/model --json").out)["converged"] is False
    assert "fit: skipped" in heatflow("run fast.toml").err


@pytest.mark.parametrize("memory", [64, 2**30])
def test_covariates_beside_added_vertices(heatflow, flows, table, part, memory):
    age = pd.Series(np.cos(np.arange(60)).round(3), table.index)
    table[["y"]].assign(age=age).to_csv("y.csv")
    with dask.config.set({"heatflow.driver-memory": memory}):
        heatflow(
            f"{LONG} --all-vertices --unpenalized age --smoothness 0.5 --alpha 0.05 --tol 1e-9"
        )
    options = {"unpenalized": ["age"], "smoothness": 0.5, "alpha": 0.05, "tol": 1e-9}
    model = hf.load("model")
    X = part.assign(g1=0.0, age=age)[model.feature_names_in_]
    expected = hf.HeatFlowRegressor("flows", **options).fit(X, table["y"])
    assert X.shape[1] == 13
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)


def test_progress_is_shown(heatflow, flows, part, monkeypatch):
    shown = []

    class Recorded(progress.Bar):
        def close(self, finished):
            shown.append((self.label, self.done))

    monkeypatch.setattr(progress, "_LogBar", Recorded)
    heatflow(f"{LONG} --search fast --cv 2")
    assert dict(shown)["search"] > 5


@pytest.mark.parametrize("seconds", [0, 30])
def test_an_interrupted_search_resumes(heatflow, flows, part, monkeypatch, seconds):
    line, fit, fitted, most = f"{LONG} --search fast --cv 2", Prober._fit, [], [np.inf]

    def counted(self, probe, folds):
        if len(fitted) >= most[0]:
            raise KeyboardInterrupt
        fitted.append(probe.number)
        return fit(self, probe, folds)

    monkeypatch.setattr(Prober, "_fit", counted)
    heatflow(line.replace("model", "whole"))
    whole, n_fits = hf.load("whole"), len(fitted)
    with dask.config.set({"heatflow.checkpoint-seconds": seconds}):
        most[0] = n_fits + n_fits // 2
        heatflow(line, 130)
        most[0] = np.inf
        fitted.clear()
        heatflow(line)
    model = hf.load("model")
    assert len(fitted) < n_fits
    assert model.best_params_ == pytest.approx(whole.best_params_, rel=0.02)
    np.testing.assert_allclose(model.coef_, whole.coef_, atol=0.01)


def test_the_warning_names_the_flag(heatflow, flows, part):
    heatflow(LONG)
    assert "--all-vertices" in heatflow("predict model long.parquet p.csv").err


def test_a_model_with_every_vertex_says_to_add_edges(heatflow, flows, part):
    heatflow(f"{LONG} --all-vertices")
    rows = {"name": ["old", "old", "new"], "feature": ["g0", "unheard", "unheard"], "value": 1.0}
    pd.DataFrame(rows).to_parquet("new.parquet")
    done = heatflow("predict model new.parquet p.csv")
    assert "add their edges" in done.err and "--all-vertices" not in done.err
    assert "1 of them had no feature that the model uses" in done.out


@pytest.mark.parametrize("fitted_on", ["part.csv", "down.csv"])
def test_predicting_with_and_without_the_added_vertices(heatflow, flows, table, part, fitted_on):
    everything = table.drop(columns="y")
    part.to_csv("part.csv")
    part.T.rename_axis("gene").to_csv("down.csv")
    everything.T.rename_axis("gene").to_csv("all_down.csv")
    table[["y"]].assign(age=np.cos(np.arange(60)).round(3)).to_csv("y.csv")
    heatflow(
        f"fit {fitted_on} model --graph flows --responses y.csv --response y --all-vertices "
        "--smoothness 0.9 --l1-ratio 0.2 --unpenalized age"
    )
    model = hf.load("model")
    coef = pd.Series(model.coef_, model.feature_names_in_)
    rest = model.intercept_ + coef["age"] * pd.read_csv("y.csv")["age"].to_numpy()
    assert coef["g1"] > 0.1
    files = {"part.csv": part, "down.csv": part, "wide.csv": everything, "all_down.csv": everything}
    for file, X in files.items():
        heatflow(f"predict model {file} p.csv --covariates y.csv")
        np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], X @ coef[X.columns] + rest)
