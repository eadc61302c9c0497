"""Reusing, refusing, replacing and reading stored folders."""

import os
import re
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._flow.flows import Flows
from hf_distributed._runtime.store.folder import LocalFolder, open_folder
from hf_distributed._runtime.store.lock import exclusive
from hf_distributed._runtime.store.manifest import read_manifest


def stamps(root):
    return {file: file.stat().st_mtime_ns for file in root.rglob("*") if file.is_file()}


def open_flows(path):
    return Flows(open_folder(path), read_manifest(open_folder(path)))


def test_a_repeated_call_writes_nothing(tmp_path, edges, flows):
    before = stamps(tmp_path)
    hf.ingest(edges, tmp_path / "g", weight="w", vertices=["e"], n_partitions=2)
    again = hf.simulate(tmp_path / "g", tmp_path / "f", n_shards=2, overwrite=True)
    assert stamps(tmp_path) == before
    assert (again.endpoints() == flows.endpoints()).all()


def test_other_parameters_are_refused_by_name(tmp_path, edges, graph, flows):
    before = stamps(tmp_path)
    with pytest.raises(hf.InputError, match=r"n_walks=32, not 8.*overwrite=True"):
        hf.simulate(graph, tmp_path / "f", n_walks=8, n_shards=2)
    with pytest.raises(hf.InputError, match="input has changed"):
        hf.simulate(graph, tmp_path / "f", n_shards=2, sources=["a"])
    with pytest.raises(hf.InputError, match="a stored flows"):
        hf.ingest(edges, tmp_path / "f")
    assert stamps(tmp_path) == before


@pytest.mark.parametrize("name", ["g", "at 12:00 [1]"])
def test_edges_rewritten_in_place_make_flows_stale(tmp_path, name):
    (file := tmp_path / "e.csv").write_text("src,dst\n1,2\n2,3\n")
    hf.simulate(hf.ingest(file, tmp_path / name), tmp_path / "f", sources=[1])
    assert open_flows(tmp_path / "f").vertex_ids().tolist() == [1, 2, 3]
    file.write_text("src,dst\n1,2\n1,3\n")
    with pytest.raises(hf.InputError, match="stale"):
        hf.ingest(file, tmp_path / name)
    graph = hf.ingest(file, tmp_path / name, overwrite=True)
    with pytest.raises(hf.InputError, match="stale"):
        hf.simulate(graph, tmp_path / "f", sources=[1])
    with pytest.raises(hf.InputError, match="stale"):
        open_flows(tmp_path / "f").vertex_ids()


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json", "data-0123456789abcdef/mine"])
@pytest.mark.parametrize("text", ["mine", "{}"])
def test_a_foreign_folder_is_never_touched(tmp_path, edges, name, text):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    before = stamps(tmp_path)
    with pytest.raises(hf.InputError, match=r"not (made|written) by hf-distributed"):
        hf.ingest(edges, tmp_path, overwrite=True)
    assert stamps(tmp_path) == before


@pytest.mark.parametrize("output", ["file", "file/g"])
def test_a_file_where_the_folder_should_be(tmp_path, edges, output):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(hf.InputError, match="Choose"):
        hf.ingest(edges, tmp_path / output, overwrite=True)
    assert (tmp_path / "file").read_text() == "mine"


def test_a_damaged_manifest_is_rebuilt(tmp_path, graph, flows):
    expected = flows.endpoints()
    (tmp_path / "f/manifest.json").write_text("{")
    assert (hf.simulate(graph, tmp_path / "f", n_shards=2).endpoints() == expected).all()


def test_a_second_job_is_refused_until_the_first_dies(tmp_path, graph):
    hold = (
        "from hf_distributed._runtime.store import folder, lock\n"
        "with lock.exclusive(folder.open_folder('f')): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], cwd=tmp_path, **pipes) as first:
        first.stdout.readline()
        with pytest.raises(hf.InputError, match="Another job"):
            hf.simulate(graph, tmp_path / "f", overwrite=True)
        first.kill()
    assert hf.simulate(graph, tmp_path / "f").n_sources == 5
    with exclusive(open_folder(tmp_path / "f")), pytest.raises(hf.InputError, match="Another job"):
        hf.simulate(graph, tmp_path / "f", t=1, overwrite=True)


def test_pandas_reads_the_parquet(tmp_path, graph, flows):
    def read(name, role):
        return pd.read_parquet(next(tmp_path.glob(f"{name}/data-*/{role}")))

    table, matrix = read("g", "edges"), graph.to_scipy().tocoo()
    assert list(table) == ["source", "target", "weight"]
    assert (table.to_numpy() == np.c_[matrix.row, matrix.col, matrix.data]).all()
    for table in (read("g", "vertices"), read("f", "sources")):
        assert table.to_dict("list") == {"position": [0, 1, 2, 3, 4], "id": list("abcde")}
    table = read("f", "endpoints")
    assert (table.source == np.repeat(range(5), 32)).all()
    assert (table.endpoint == flows.endpoints().ravel()).all()


def test_the_documented_reader_works(tmp_path, graph, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/formats.md").read_text()
    (tmp_path / "g").rename(tmp_path / "graph")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert len(names["edges"]) == 2 * graph.n_edges


def test_a_rerun_tells_flows_where_their_graph_went(tmp_path, graph):
    hf.simulate(graph, tmp_path / "f", sources=["a"])
    (tmp_path / "g").rename(tmp_path / "moved")
    with pytest.raises(hf.InputError, match="cannot be found"):
        open_flows(tmp_path / "f").vertex_ids()
    hf.simulate(tmp_path / "moved", tmp_path / "f", sources=["a"])
    assert open_flows(tmp_path / "f").vertex_ids().tolist() == list("abcde")


def test_a_rerun_cleans_up_after_a_job_killed_at_its_end(tmp_path, graph, flows, monkeypatch):
    def killed(self, name):
        if (tmp_path / "f/manifest.json").read_bytes() != old:
            raise KeyboardInterrupt

    old = (tmp_path / "f/manifest.json").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LocalFolder, "remove", killed)
        hf.simulate(graph, tmp_path / "f", t=1, overwrite=True)
    hf.simulate(graph, tmp_path / "f", t=1)
    assert sorted(path.name for path in tmp_path.glob("f/data-*/*")) == ["endpoints", "sources"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": -1}, "t must"),
        ({"t": np.nan}, "t must"),
        ({"t": 1e9}, "limit"),
        ({"t": 1e6, "laplacian": "combinatorial"}, "limit"),
        ({"t": 1e6, "n_walks": 10**6}, "limit"),
        ({"n_walks": 10**6, "n_shards": 1}, "Raise n_shards"),
        ({"n_walks": 10**7}, "n_walks must"),
        ({"n_walks": 0}, "n_walks must"),
        ({"n_walks": None}, "exact kernel"),
        ({"laplacian": "random_walk"}, "Did you mean 'random-walk'"),
        ({"random_state": -1}, "random_state"),
        ({"sources": []}, "empty"),
        ({"sources": [1, 9999]}, "9999"),
    ],
)
def test_limits_and_bad_parameters_are_refused(tmp_path, options, message):
    graph = hf.ingest(pd.DataFrame({"src": range(5001), "dst": 0}), tmp_path / "g")
    with pytest.raises(hf.InputError, match=message):
        hf.simulate(graph, tmp_path / "f", **options)
    assert not (tmp_path / "f").exists()


def test_a_run_that_cannot_fit_is_refused(tmp_path, graph):
    small = dask.config.set({"heatflow.worker-memory": "100B"})
    with small, pytest.raises(hf.InputError, match="--memory-limit"):
        hf.simulate(graph, tmp_path / "f")


def test_a_stale_result_names_the_files_that_changed(tmp_path):
    (edges := tmp_path / "edges").mkdir()
    for k, name in enumerate("abcd"):
        (edges / name).write_text(f"{k},{k + 1}\n")
    hf.ingest(edges, tmp_path / "g")
    edges = edges.rename(tmp_path / "moved")
    (edges / "a").write_text("0,9\n"), (edges / "e").write_text("7,8\n")
    (edges / "b").unlink(), (edges / "c").rename(edges / "c2")
    with pytest.raises(hf.InputError, match=r"\(edges; changed: 'a'; new: 'e'; gone: 'b'\)"):
        hf.ingest(edges, tmp_path / "g")
    next(tmp_path.glob("g/*/inputs.txt")).unlink()  # as in a result of the first release
    with pytest.raises(hf.InputError, match=r"has changed \(edges\)"):
        hf.ingest(edges, tmp_path / "g")


@pytest.mark.parametrize("call", ["rmdir", "unlink"])
def test_a_folder_is_removed_while_a_stray_task_writes_in_it(call, tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    (work / "draft").touch()
    real = getattr(os, call)

    def after_a_stray_write(*arguments, **options):
        monkeypatch.setattr(os, call, real)
        (work / "draft").touch()
        (work / "draft").rename(work / "late")
        real(*arguments, **options)

    monkeypatch.setattr(os, call, after_a_stray_write)
    open_folder(tmp_path).remove("work")
    assert not work.exists()
