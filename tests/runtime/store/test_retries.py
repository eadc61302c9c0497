"""A store's passing faults are waited out, and are never taken for a missing or damaged file."""

import gc
import io
import pickle
import random
import zipfile
from types import SimpleNamespace

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from faulty_store import FaultyStore, patience, serving
from fsspec.implementations.memory import MemoryFileSystem

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._runtime.errors import StoreError
from hf_distributed._runtime.stage.output import fingerprint_files
from hf_distributed._runtime.store import lock, retries
from hf_distributed._runtime.store.backends import open_draft
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._runtime.store.manifest import read_manifest
from hf_distributed._runtime.store.spill import get_slot
from hf_distributed._runtime.store.urls import resolve
from hf_distributed._tables.files.find import find_files, open_bytes

from faulty_store import brief_pauses, endpoint, faulty_s3, store  # noqa: F401  # isort: skip

# ruff: noqa: F811
EDGES = b"source,target\n1,2\n2,3\n"


def content(url):
    with open_bytes(find_files(url)[0][0]) as (stream, _):
        return stream.read()


def streamed(url):
    with open_draft(*resolve(url)) as file:
        return file.write(EDGES)


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("e.csv", data)
    return file.getvalue()


def test_pauses_grow_and_vary_until_the_time_is_up(monkeypatch, caplog):
    pauses = []
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: 1 + sum(pauses))
    monkeypatch.setattr(retries, "time", clock)
    monkeypatch.setattr(retries, "_next_warning", 0)

    def request(path):
        raise ConnectionResetError("no answer from s3://id:hush@b/k")

    with pytest.raises(ConnectionError, match="still fails after 120 s") as caught:
        retries.retried(request, "b/k")
    assert sum(pauses) == pytest.approx(120) and len(set(pauses)) == len(pauses)
    for k, pause in enumerate(pauses[:-1]):
        assert 0.5 <= pause / min(0.1 * 2**k, 10) <= 1
    assert 2 <= len(caplog.records) <= 4 and "hush" not in f"{caught.value}{caplog.text}"
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    "fault", ["SlowDown", "InternalError", "BadGateway", "RequestTimeout", "dropped"]
)
def test_each_kind_of_fault_is_waited_out(store, bucket, fault):
    folder = open_folder(bucket)
    store.fail(fault, times=2)
    folder.write("x", b"data")
    assert store.struck == 2
    store.fail(fault, times=2)
    assert folder.read("x") == b"data" and store.struck == 2


def test_any_request_may_fail(store, bucket):
    folder = open_folder(bucket)
    folder.write("in/a/e.zip", zipped(EDGES)), folder.write("x", b"0123456789")
    operations = [
        lambda: folder.exists("in/a"),
        lambda: folder.size("x") == 10,
        lambda: folder.names("in") == ["a"] and folder.names("x") == ["x"],
        lambda: folder.get_ranges("x", [0, 4, 8], [2, 5, 10]) == [b"01", b"4", b"89"],
        lambda: content(f"{bucket}/in/*/*.zip") == EDGES,
        lambda: len(fingerprint_files([f"{bucket}/x"], local=True)) == 16,
        lambda: streamed(f"{bucket}/out/e.csv"),
        lambda: folder.read("out/e.csv") == EDGES,
        lambda: folder.remove("out") is None and folder.names() == ["in", "x"],
    ]
    for operation in operations:
        seen = set()  # each distinct request fails once
        store.pick = lambda line, seen=seen: (
            None if line in seen else seen.add(line) or "InternalError"
        )
        assert operation() and seen


def test_a_fit_outlasts_the_throttling_of_its_scratch(store, bucket, flows):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(30, 5)), columns=list("abcde"))
    long = X.reset_index(names="sample").melt("sample", var_name="feature")
    model, y = hf.HeatFlowRegressor(flows, alpha=0.01), X.a + X.b
    expected = model.fit(X, y).coef_
    dice = random.Random(0)
    store.pick = lambda line: "ServiceUnavailable" if dice.random() < 0.3 else None
    with dask.config.set({"heatflow.scratch": bucket, "heatflow.driver-memory": "1KiB"}):
        model.fit(hf.LongTable(long), y)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-3)
    assert store.struck > 3
    del model
    gc.collect()


def test_a_whole_file_takes_one_request_and_a_refusal_is_not_retried(store, bucket):
    folder = open_folder(bucket)
    folder.write("x", b"data"), folder.write("empty", b""), store.requests.clear()
    assert folder.read("x") == b"data" and folder.read("empty") == b""
    with pytest.raises(FileNotFoundError):
        folder.read("absent")
    store.fail("AccessDenied")
    with pytest.raises(PermissionError):
        folder.read("x")
    assert [line.split()[0] for line in store.requests] == ["GET"] * 4


def test_files_that_a_bulk_removal_leaves_are_removed(store, bucket):
    folder = open_folder(bucket)
    folder.write("a/1", b"x"), folder.write("a/b/2", b"x")
    store.fail("some keys stay", "?delete")
    folder.remove("a")
    assert store.struck == 1 and folder.names() == []


def test_a_glob_does_not_skip_a_folder_that_fails(store, bucket):
    for name in "ab":
        open_folder(bucket).write(f"in/{name}/e.csv", EDGES)
    store.fail("InternalError", "prefix=in/b/&")
    with patience(0), pytest.raises(StoreError):
        find_files(f"{bucket}/in/*/*.csv")
    store.fail("AccessDenied", "prefix=in/b/&")
    with pytest.warns(UserWarning, match="No permission to list .*in/b"):
        assert len(find_files(f"{bucket}/in/*/*.csv")[0]) == 1


def test_a_decoder_cannot_call_a_failed_read_damage(store, bucket):
    open_folder(bucket).write("e.zip", zipped(bytes(200_000)))
    (file,), _ = find_files(f"{bucket}/e.zip")
    answers = iter([None])  # the start is read, and the archive's directory is not
    store.pick = lambda line: next(answers, "InternalError") if line.startswith("GET") else None
    with patience(0), pytest.raises(StoreError), open_bytes(file):
        pass


@pytest.mark.parametrize(
    "ask",
    [
        lambda folder: folder.exists("manifest.json"),
        lambda folder: folder.names(),
        lambda folder: folder.fault({"path": "x", "bytes": 1, "checksum": ""}),
        lambda folder: get_slot(folder, "checkpoint"),
        lambda folder: find_files(folder.url),
        lambda folder: lock.exclusive(folder).__enter__(),
        read_manifest,
    ],
)
def test_a_store_that_is_down_is_not_empty(ask, monkeypatch):
    def down(*_, **__):
        raise TimeoutError

    for method in ("info", "ls", "cat_file"):
        monkeypatch.setattr(MemoryFileSystem, method, down)
    monkeypatch.setattr(MemoryFileSystem, "exists", fsspec.AbstractFileSystem.exists)
    with patience(0), pytest.raises(StoreError):
        ask(open_folder("memory://down"))


def test_a_web_server_that_fails_has_not_lost_the_file(brief_pauses):
    def page(request, respond):
        found = request["PATH_INFO"] == "/e.csv"
        respond("200 OK" if found else "404 Not Found", [("Content-Length", str(len(EDGES)))])
        return [EDGES]

    with serving(server := FaultyStore(page)) as url:
        server.fail("ServiceUnavailable", times=5)
        assert content(f"{url}/e.csv") == EDGES
        with pytest.raises(FileNotFoundError):
            content(f"{url}/absent.csv")
        server.fail("ServiceUnavailable")
        with patience(0), pytest.raises(StoreError):
            content(f"{url}/e.csv")


def test_an_outage_does_not_make_a_live_lease_stale(store, bucket, monkeypatch):
    folder = open_folder(bucket)
    folder.write(lock.LEASE, b"alive")
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.03)
    monkeypatch.setattr(retries, "_FIRST_PAUSE", 0.1)
    looks = iter([None, "InternalError", None, "renew"])

    def pick(line):
        if (fault := next(looks, None)) != "renew":
            return fault
        return folder.write(lock.LEASE, b"renewed")

    store.pick = pick
    with pytest.raises(hf.InputError, match="Another job"), lock.exclusive(folder):
        pass


@pytest.mark.parametrize(
    ("fault", "times", "status"),
    [("InternalError", 3, 0), ("InternalError", 10**6, 1), ("AccessDenied", 1, 2)],
)
def test_the_status_when_a_worker_first_looks(
    store, bucket, tmp_path, capsys, fault, times, status
):
    (tmp_path / "e.csv").write_bytes(EDGES)
    store.pick = lambda line: (
        fault if line.startswith("GET") and "_probe?" in line and store.struck < times else None
    )
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        dask.config.set({"heatflow.retry-seconds": 0.05 if status else 30}),
        LocalCluster(n_workers=1, protocol="tcp://", **here) as cluster,
    ):
        line = ["ingest", f"{tmp_path}/e.csv", f"{bucket}/g"]
        assert run([*line, "--scheduler", cluster.scheduler_address]) == status
    last = capsys.readouterr().err.splitlines()[-1]
    assert ("cannot see" in last, "still fails" in last) == (status == 2, status == 1)


def test_a_graph_that_cannot_be_read_does_not_pass_for_a_missing_one(store, bucket):
    graph = hf.ingest(pd.read_csv(io.BytesIO(EDGES)), f"{bucket}/g")
    flows = hf.simulate(graph, f"{bucket}/f", n_walks=2)
    store.fail("InternalError", "/g/manifest")
    with patience(0), pytest.raises(StoreError):  # or stale flows would go unnoticed
        flows._graph()


@pytest.mark.parametrize("name", ["job.toml", "report.json"])
def test_a_job_file_or_report_that_cannot_be_read_is_no_bad_input(store, bucket, name):
    folder = open_folder(bucket)
    folder.write("e.csv", EDGES)
    folder.write(
        "job.toml", f'output = "{bucket}/out"\n[ingest]\nedges = "{bucket}/e.csv"'.encode()
    )
    assert run(["run", f"{bucket}/job.toml"]) == 0
    store.pick = lambda line: "InternalError" if line.startswith("GET") and name in line else None
    with patience(0):
        assert run(["run", f"{bucket}/job.toml"]) == 1
