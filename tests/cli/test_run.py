"""Job files: checking them, skipping what is done, and the report."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._jobs.run.job import read_job


def report():
    return json.loads(Path("out/report.json").read_text())


def redone(heatflow):
    heatflow("run job.toml")
    return [name for name, stage in report()["stages"].items() if stage["status"] == "done"]


def edit(old, new, file="job.toml"):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new, 1))


def test_only_what_changed_is_redone(heatflow):
    assert redone(heatflow) == ["ingest", "simulate", "fit", "predict"]
    Path("wide.csv").touch()
    assert redone(heatflow) == []
    Path("out/predictions.parquet").write_text("damaged")
    assert redone(heatflow) == ["predict"]
    edit("alpha = 0.05", "alpha = 1")
    assert redone(heatflow) == ["fit", "predict"]
    edit("walks = 8", "walks = 9")
    assert redone(heatflow) == ["simulate", "fit", "predict"]
    edit("g1,g0", "g0,g1", "edges.csv")  # another file, but the same graph
    assert redone(heatflow) == ["ingest"]
    next(Path("out/flows").glob("*/endpoints/*")).unlink()
    assert redone(heatflow) == ["simulate"]


def test_report_and_logs(heatflow, monkeypatch):
    edit("alpha = 0.05", "alpha = 0.05\nmax_iter = 1\ntol = 0")
    here = Path.cwd().name
    monkeypatch.chdir("..")
    done = heatflow(f"run {here}/job.toml")  # paths start from the file's folder
    monkeypatch.chdir(here)
    found = report()
    assert found["status"] == "done" and found["versions"]["hf-distributed"] == hf.__version__
    assert found["stages"]["ingest"]["n_edges"] == 18 and found["stages"]["fit"]["dual_gap"] > 0
    assert all(stage["seconds"] >= 0 for stage in found["stages"].values())
    assert "max_iter" in found["warnings"][0]
    assert "fit: done" in done.err and not set(done.err) & set("\r\x1b")


def test_a_failed_job_says_so_and_keeps_the_old_model(heatflow, table):
    heatflow("run job.toml")
    table.iloc[30, 2] = None
    table.to_csv("wide.csv")
    heatflow("run job.toml", 2)
    assert report()["status"] == "failed" and "'g2'" in report()["error"]
    assert report()["stages"]["fit"] == {"status": "unfinished"}
    heatflow("verify out/model")


def test_dry_run(heatflow):
    assert heatflow("run job.toml --dry-run").out.count("would run") == 4
    assert not Path("out").exists()
    heatflow("run job.toml")
    assert heatflow("run job.toml --dry-run").out.count("up to date") == 4
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}
    edit("alpha = 0.05", "alpha = 1")
    lines = heatflow("run job.toml --dry-run").out.splitlines()
    assert ["would run" in line for line in lines] == [False, False, True, True]
    assert before == {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("alpha", "alhpa", "Unknown key 'alhpa' in [fit]. Did you mean 'alpha'?"),
        ("[simulate]", "[simulat]", "Did you mean 'simulate'?"),
        ("walks = 8", 'walks = "8"', "walks in [simulate] must be a whole number"),
        ("walks = 8", "walks = true", "whole number"),
        ("walks = 8", "walks 8", "line 6"),
        ("walks = 8", 'flows = "out/graph/f"', "one inside the other"),
        ('response = "y"', "", "[fit] needs the key 'response'"),
        ('response = "y"', 'response = "yy"', "Did you mean 'y'?"),
        ("alpha = 0.05", 'solver = "cdd"', "Did you mean 'cd'?"),
        ('output = "out"', "", "output ="),
        ('edges = "edges.csv"', 'edges = "."', "inside the input"),
        ('[predict]\ndata = "wide', '[predict]\ndata = "absent', "No such file"),
        ("[simulate]", "[cluster]\nworkers = -1\n[simulate]", "--workers"),
    ],
)
def test_a_bad_job_is_refused_before_any_stage(heatflow, old, new, words):
    edit(old, new)
    assert words in heatflow("run job.toml", 2).err
    assert not Path("out").exists()


KEYS = st.sampled_from(["edges", "data", "graph", "response", "time", "unpenalized", "header", "x"])
VALUES = st.recursive(st.text(max_size=5) | st.integers() | st.booleans(), st.lists, max_leaves=3)
TABLES = st.dictionaries(st.sampled_from(["ingest", "fit"]), st.dictionaries(KEYS, VALUES))


@given(tables=TABLES, tail=st.just(b"") | st.binary(max_size=9))
def test_any_file_is_a_job_or_our_error(tmp_path, tables, tail):
    lines = ['output = "out"']
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (tmp_path / "any.toml").write_bytes("\n".join(lines).encode() + tail)
    try:
        assert read_job(str(tmp_path / "any.toml")).stages
    except hf.InputError as error:
        assert "any.toml" in str(error)


def test_a_report_that_is_not_ours_is_kept(heatflow):
    Path("out").mkdir()
    Path("out/report.json").write_text("{}")
    assert "never overwritten" in heatflow("run job.toml", 2).err
    assert report() == {}
