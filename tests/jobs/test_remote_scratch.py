"""Workers that cannot see the driver's temporary folder need no setting."""

import gc
import os
import tempfile
import threading

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._model.record import coefficients, long_scores
from hf_distributed._runtime.cluster.claims import Claim, claims_in
from hf_distributed._runtime.cluster.scratch import scratch_folder, scratch_near
from hf_distributed._runtime.stage.output import fingerprint_files
from hf_distributed._runtime.store.folder import LocalFolder, open_folder
from hf_distributed._tables.files.find import find_files

pytestmark = pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="it needs Linux")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A folder with a graph, a table in two forms and a model, each in a place of its own."""
    root, rng = tmp_path_factory.mktemp("stored"), np.random.default_rng(0)
    for name in ("graphs", "data", "models"):
        (root / name).mkdir()
    X = pd.DataFrame(rng.normal(size=(40, 12)), columns=[f"f{k:02}" for k in range(12)])
    y = (X.f00 + X.f01).rename("y")
    edges = pd.DataFrame({"source": X.columns[:-1], "target": X.columns[1:]})
    X.to_parquet(root / "data/wide.parquet")
    long = X.rename_axis(index="sample", columns="feature").stack().rename("value").reset_index()
    long.to_parquet(root / "data/long.parquet")
    graph = hf.ingest(edges, root / "graphs/graph")
    model = hf.HeatFlowRegressor(graph, alpha=0.1, tol=1e-3).fit(X, y)
    model.save(root / "models/model")
    return root, X, y, model


@pytest.fixture
def claimed(client, stored, tmp_path, monkeypatch):
    """The names of the folders in which claims were taken. None may be left at the end."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", "/proc/self/cwd")  # another folder in each process
    monkeypatch.setattr(coefficients, "_SENT_BYTES", 0)
    monkeypatch.setattr(long_scores, "_BUCKET_ROWS", 300)
    places, take = set(), Claim.take

    def record(claim):
        take(claim)
        places.add(os.path.basename(claim.parent.url))

    monkeypatch.setattr(Claim, "take", record)
    yield places
    gc.collect()
    for thread in threading.enumerate():
        if "remove" in thread.name:
            thread.join()
    assert list(stored[0].rglob(".heatflow-scratch-*")) == []


def test_a_fit_works_beside_its_graph(stored, claimed):
    root, X, y, expected = stored
    table = hf.LongTable(root / "data/long.parquet")
    with dask.config.set({"heatflow.driver-memory": "1KiB"}):
        model = hf.HeatFlowRegressor(root / "graphs/graph", alpha=0.1, tol=1e-3).fit(table, y)
    np.testing.assert_allclose(model.predict(table), expected.predict(X), atol=0.05)
    assert claimed == {"graphs"}


def test_a_loaded_model_works_beside_itself(stored, claimed):
    root, X, y, expected = stored
    model, table = hf.load(root / "models/model"), hf.LongTable(root / "data/long.parquet")
    np.testing.assert_allclose(model.predict(X=table), expected.predict(X))
    assert model.score(table, y) == pytest.approx(expected.score(X, y))
    assert claimed == {"models"}


def test_the_predict_command_works_beside_the_model(stored, claimed, cluster, tmp_path):
    root, X, _, expected = stored
    paths = [root / "models/model", root / "data/long.parquet", tmp_path / "out.csv"]
    assert run(["predict", *map(str, paths), "--scheduler", cluster.scheduler_address]) == 0
    np.testing.assert_allclose(pd.read_csv(paths[2]).iloc[:, -1], expected.predict(X))
    assert claimed == {"models"}


def test_with_no_stored_graph_the_data_gives_the_place(stored, claimed):
    root, X, _, _ = stored
    graph = hf.estimate_graph(dd.read_parquet(root / "data/wide.parquet"))
    assert (graph.to_scipy() != hf.estimate_graph(X).to_scipy()).nnz == 0
    assert claimed == {"data"}


def test_scratch_is_no_part_of_an_input(stored, claimed):
    def fingerprint():
        return fingerprint_files([file.url for file in find_files(stored[0] / "data")[0]])

    before = fingerprint()
    with scratch_near(f"{stored[0]}/data/*/*.parquet"):
        folders = [scratch_folder(), scratch_folder()]
    folders[0].write("part.parquet", b"data")
    assert len(claims_in(open_folder(stored[0] / "data"))) == 1
    assert fingerprint() == before


def test_read_only_places_are_passed_over_or_named(stored, claimed, monkeypatch):
    root, write = stored[0], LocalFolder.write

    def guarded(folder, *arguments):
        if folder.url.startswith(f"{root}/graphs"):
            raise PermissionError("Read-only file system")
        write(folder, *arguments)

    monkeypatch.setattr(LocalFolder, "write", guarded)
    with scratch_near(root / "graphs/graph", "memory://unseen/model"):
        reasons = "graphs cannot be written .Read-only.*cannot see or.*unseen.*heatflow.scratch"
        with pytest.raises(hf.InputError, match=reasons):
            scratch_folder()
        with scratch_near(root / "data/long.parquet"):
            assert scratch_folder().url.startswith(f"{root}/data/.")


def test_the_setting_is_never_passed_over(stored, claimed):
    with (
        dask.config.set({"heatflow.scratch": "memory://unseen"}),
        scratch_near(stored[0] / "graphs/graph"),
        pytest.raises(hf.InputError, match="cannot see memory://unseen"),
    ):
        scratch_folder()
    assert claimed == set()
