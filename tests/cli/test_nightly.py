"""Dates in a job's paths, and replacing the model in use."""

import importlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._runtime.store.folder import LocalFolder

JOB = """
output = "nights/{date}"
in-use = "in-use"
[fit]
data = "train-{date}.csv"
id = "name"
response = "y"
time = 0
start-from = "in-use"
[evaluate]
data = "test.csv"
max-loss-ratio = 3
[predict]
data = "test.csv"
"""


@pytest.fixture
def night(heatflow, table):
    """Night 3 has shuffled labels."""
    for date in range(1, 5):
        rows = table[date:40]
        rows = rows.assign(y=rows["y"].to_numpy()[::-1]) if date == 3 else rows
        rows.to_csv(f"train-{date}.csv")
    table[40:].to_csv("test.csv")
    Path("job.toml").write_text(JOB)

    def call(date, status=0):
        heatflow(f"run job.toml --set date={date}", status)
        return json.loads(Path(f"nights/{date}/report.json").read_text())

    return call


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def in_use():
    """The night whose model is in use."""
    found = hf.load("in-use").coef_
    models = Path("nights").glob("*/model")
    (date,) = [int(path.parent.name) for path in models if (hf.load(path).coef_ == found).all()]
    return date


def statuses(report):
    return {stage["status"] for stage in report["stages"].values()}


def test_nights_and_their_reruns(heatflow, night):
    assert "No model is in use" in night(1)["warnings"][0] and in_use() == 1
    assert statuses(night(1)) == {"skipped"}
    assert night(2)["in_use"]["status"] == "replaced" and in_use() == 2
    before, stopped = files("in-use"), night(3, 3)
    assert stopped["status"] == "rejected" and "allows 3" in stopped["error"]
    assert files("in-use") == before and not Path("nights/3/predictions.parquet").exists()
    assert "would stop" in heatflow("run job.toml --set date=3 --dry-run").out
    assert night(4)["stages"]["evaluate"]["against"]["loss"] < 1 and in_use() == 4
    before = files("in-use")
    assert night(3, 3)["error"] == stopped["error"]
    for date in (1, 2, 4):
        assert statuses(night(date)) == {"skipped"} and files("in-use") == before
    heatflow("predict in-use test.csv p.parquet")
    assert pd.read_parquet("p.parquet").equals(pd.read_parquet("nights/4/predictions.parquet"))


def test_one_output_for_every_night_on_a_store(heatflow, night, tmp_path, monkeypatch):
    monkeypatch.setattr("hf_distributed._runtime.store.lock.LEASE_SECONDS", 0.5)
    store = f"memory://{tmp_path.name}/in-use"
    Path("job.toml").write_text(JOB.replace("/{date}", "").replace('"in-use"', f'"{store}"'))
    for date, status, n_samples in ((1, 0, 39), (3, 3, 39), (3, 3, 39), (4, 0, 36), (4, 0, 36)):
        heatflow(f"run job.toml --set date={date}", status)
        assert json.loads(heatflow(f"info {store} --json").out)["n_samples"] == n_samples


@pytest.mark.parametrize("first", [True, False])
def test_a_kill_at_any_write_of_the_model_in_use(heatflow, night, monkeypatch, first):
    class Killed(BaseException):
        pass

    night(1), shutil.copytree("in-use", "kept"), night(2)
    if first:
        shutil.rmtree("in-use"), Path("nights/2/evaluation.json").unlink(), night(2)
    write, budget = LocalFolder.write, []

    def dying(self, *arguments):
        write(self, *arguments)
        if self.url.endswith("in-use") and budget and not budget.pop():
            raise Killed

    monkeypatch.setattr(LocalFolder, "write", dying)
    for count in range(99):
        shutil.rmtree("in-use")
        if not first:
            shutil.copytree("kept", "in-use")
        budget[:] = range(count + 1)
        try:
            night(2)
            break
        except Killed:
            assert (first and not Path("in-use/manifest.json").exists()) or in_use() in (1, 2)
        assert statuses(night(2)) == {"skipped"} and in_use() == 2
    assert count >= 3  # the links, the coefficients and the manifest


def test_fitted_rows_cannot_pass_a_model(heatflow, night, table):
    table[20:40][::-1].to_csv("test.csv")
    assert "rows that the model was fitted to" in night(1, 2)["error"]
    assert not Path("in-use").exists()


def test_a_first_model_must_beat_no_features(night):
    assert "without its features" in night(3, 3)["error"] and not Path("in-use").exists()


@pytest.mark.parametrize(
    ("old", "new", "flags", "words"),
    [
        ("", "", "", "--set date=VALUE"),
        ("", "", "--set dat=1", "--set date=VALUE"),
        ("", "", "--set date=", "NAME=VALUE"),
        ("", "", "--set date=1 --set date=2", "two values"),
        ("max-loss-ratio = 3", "", "--set date=1", "max-loss-ratio"),
        ("max-loss-ratio = 3", 'against = "nights/1/model"', "--set date=1", "with itself"),
        ('in-use = "in-use"', 'in-use = "nights/1/model"', "--set date=1", "inside the other"),
        ('in-use = "in-use"', 'in-use = "y.csv"', "--set date=1", "never overwritten"),
    ],
)
def test_mistakes(heatflow, night, old, new, flags, words):
    Path("job.toml").write_text(JOB.replace(old, new))
    assert words in heatflow(f"run job.toml {flags}", 2).err and not Path("nights").exists()


def test_braces_in_an_older_job(heatflow):
    job = 'output = "out{a}"\n[ingest]\nedges = "{b}.csv"\n'
    Path("job.toml").write_text(job)
    assert "--set b=VALUE" in heatflow("run job.toml", 2).err.splitlines()[-1]
    shutil.copy("edges.csv", "{b}.csv")
    heatflow("run job.toml")
    assert hf.load("out{a}/graph").n_edges == 18
    assert "warning" not in heatflow("run job.toml").err


def test_a_replay_of_made_up_events(tmp_path, monkeypatch):
    """Users come and go, and those who write to the first few are the ones who come back."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    rng, users, periods = np.random.default_rng(0), np.arange(300), []
    for period in range(5):
        targets = rng.integers(0, 12, len(users))
        periods += [pd.DataFrame({"src": users, "dst": targets, "time": period})] * 2
        staying = users[rng.random(len(users)) < np.where(targets < 6, 0.9, 0.1)]
        users = np.r_[staying, 300 * (period + 1) + np.arange(300 - len(staying))]
    reports = importlib.import_module("replay").replay(pd.concat(periods), tmp_path, 3, shuffled=2)
    assert [report["exit"] for report in reports.values()] == [0, 3, 0]
    first, last = (reports[night]["stages"]["evaluate"] for night in (1, 3))
    assert last["against"]["recipe"] == first["recipe"] and reports[3]["later AUC"] > 0.8
