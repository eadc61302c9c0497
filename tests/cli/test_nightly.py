"""Dates in a job's paths, and replacing the model in use."""

import importlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._jobs.run import gate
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


def relabel(change, *files):
    for file in files:
        rows = pd.read_csv(file)
        rows.assign(y=change(rows["y"])).to_csv(file, index=False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: y.where(y.index % 5 > 0, y.str.title()), "'High', 'Low', which"),
        (lambda y: y.map({"high": "low", "low": "high"}), "changed their meaning"),
    ],
    ids=["misspelt", "swapped"],
)
def test_broken_classes_cannot_make_a_new_model_look_good(night, change, words):
    Path("job.toml").write_text(JOB.replace("time = 0", 'time = 0\nloss = "logistic"'))
    relabel(lambda y: np.where(y > 3, "high", "low"), "train-1.csv", "train-2.csv", "test.csv")
    night(1)
    before = files("in-use")
    relabel(change, "train-2.csv", "test.csv")
    report = night(2, 3)
    assert words in report["error"] and files("in-use") == before
    assert any("only in case" in warning for warning in report["warnings"]) == ("High" in words)


@pytest.mark.parametrize("change", [lambda y: y * 100, lambda y: y + 20, lambda y: 6 - y])
def test_a_response_in_other_units_waits_for_a_person(night, change):
    night(1)
    relabel(change, "train-2.csv", "test.csv")
    assert "or their units" in night(2, 3)["error"] and in_use() == 1
    Path("job.toml").write_text(JOB.replace('"in-use"', '"afresh"'))
    assert night(2)["in_use"]["status"] == "replaced"


def test_what_each_kind_of_night_prints(heatflow, night):
    first, second, again, rejected = (
        heatflow(f"run job.toml --set date={date}", status).out
        for date, status in ((1, 0), (2, 0), (2, 0), (3, 3))
    )
    assert "in-use now holds this model" in first and "the other" not in first
    assert "this model   the other" in second and "the limit is 3. The model passes." in second
    assert "Every stage was up to date" in again and "Every stage" not in second
    assert "The model is rejected." in rejected and "in-use is unchanged" in rejected
    assert "is the key search" in first
    heatflow(second.partition("run: heatflow ")[2].splitlines()[0])
    assert "<h1>2/model</h1>" in Path("nights/2/model.html").read_text()


def test_a_night_whose_input_is_late_says_so_in_its_report(night):
    report = night(5, 2)
    assert report["status"] == "failed" and "train-5.csv" in report["error"]


def test_a_worse_model_of_the_same_recipe_is_rejected(night):
    night(1), night(2)
    shutil.copy("train-2.csv", "train-5.csv")
    recipe = json.loads(Path("nights/2/evaluation.json").read_text())["recipe"]
    verdict = night(5)["stages"]["evaluate"]
    assert verdict["recipe"] == verdict["against"]["recipe"] == recipe
    worse = verdict | {"loss": 2 * verdict["loss"], "rejected": "It is worse."}
    assert gate._unfit_for_use(worse) == "It is worse."
    same = verdict | {"loss": verdict["against"]["loss"], "rejected": "It is no better."}
    assert gate._unfit_for_use(same) is None


def test_a_dry_run_looks_at_the_responses(heatflow, table):
    table.assign(y=np.where(table["y"] > 3, "high", "low"))["y"].to_csv("y.csv")
    job = 'output = "o"\n[fit]\ndata = "long.parquet"\nresponses = "y.csv"\nresponse = "y"\n'
    Path("job.toml").write_text(job)
    assert "holds text" in heatflow("run job.toml --dry-run", 2).err
    Path("job.toml").write_text(job + 'loss = "logistic"')
    assert "passed their checks" in heatflow("run job.toml --dry-run").err


def test_errors_name_the_stage_and_the_key(heatflow, night):
    relabel(lambda y: "low", "train-1.csv")
    assert "[fit]: The response 'y' holds text" in night(1, 2)["error"]
    assert "--loss is the key loss" in heatflow("run job.toml --set date=1", 2).err
    Path("job.toml").write_text(JOB.replace("time = 0", 'time = 0\nloss = "logistic"'))
    assert "'y' has only one class, 'low'" in night(1, 2)["error"]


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
        ('from = "in-use"', 'from = "inuse"', "--set date=1 --dry-run", "inuse"),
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
