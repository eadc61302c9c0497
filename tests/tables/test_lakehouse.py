"""Tables whose folders also hold deleted rows. The deltalake library says which rows are live."""

import json
import shutil
from pathlib import Path

import fsspec
import pandas as pd
import pyarrow as pa
import pytest
from faulty_store import patience
from fsspec.implementations.local import LocalFileSystem

import hf_distributed as hf
from hf_distributed._tables.graphs.edges import open_edges, read_edges

from faulty_store import brief_pauses, endpoint, faulty_s3, store  # noqa: F401  # isort: skip

# ruff: noqa: F811

deltalake = pytest.importorskip("deltalake")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sources(path):
    pieces = open_edges(path, "src", "dst").pieces
    return sorted(v for piece in pieces for b in read_edges(piece) for v in b.source.tolist())


def write(path, low, mode):
    days = ["a", "b c%"] * 3
    rows = pa.table({"src": range(low, low + 6), "dst": [0] * 6, "day": days})
    deltalake.write_deltalake(path, rows, mode=mode, partition_by=["day"])


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "lake/t"
    write(path, 10, "error"), write(path, 20, "overwrite"), write(path, 30, "append")
    deltalake.DeltaTable(path).delete("src = 22")
    return path


def live(table, day=None):
    rows = pa.table(
        deltalake.QueryBuilder()
        .register("t", deltalake.DeltaTable(table))
        .execute("select * from t")
        .read_all()
    ).to_pandas()
    return sorted(rows.src[rows.day == day] if day else rows.src)


def commit(table, *actions):
    version = deltalake.DeltaTable(table).version() + 1
    (table / f"_delta_log/{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))


def test_every_way_to_name_a_delta_table_gives_its_live_rows(table, tmp_path):
    assert len(live(table)) == 11
    for path in ("lake", "lake/t", "lake/t/*", "lake/t/*/*.parquet", "*/*/*/*", "**/*.parquet"):
        assert sources(tmp_path / path) == live(table), path
    (tmp_path / "link").symlink_to(table / "day=a")
    for path in ("lake/t/day=a", "lake/t/day=a/*", "lake/*/day=a", "link"):
        assert sources(tmp_path / path) == live(table, "a"), path
    fsspec.filesystem("memory").put(str(table), f"/{tmp_path.name}", recursive=True)
    assert sources(f"memory://{tmp_path.name}/day=a") == live(table, "a")


def test_a_log_that_starts_at_a_checkpoint(table):
    deltalake.DeltaTable(table).optimize.compact()
    deltalake.DeltaTable(table).create_checkpoint()
    write(table, 40, "append")
    deltalake.DeltaTable(table).delete("src = 33")
    expected, commits = live(table), sorted(table.glob("_delta_log/*.json"))
    for old in commits[:-2]:
        old.unlink()
    assert sources(table) == expected
    commits[-2].unlink()
    with pytest.raises(hf.InputError, match="lacks some commits"):
        sources(table)


def test_files_that_are_named_outright_are_read(table):
    current = sorted(table.glob("day=a/*.parquet"))
    with pytest.warns(UserWarning, match="not in the latest version"):
        assert len(sources(current)) > len(live(table, "a"))
    names = {Path(uri).name for uri in deltalake.DeltaTable(table).file_uris()}
    assert sources([file for file in current if file.name in names]) == live(table, "a")
    (table / "notes").mkdir(), (table / "notes/e.csv").write_text("src,dst\n1,2\n")
    assert sources(table / "notes") == [1] and sources(table) == live(table)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ({"add": {"path": "day=a/x.parquet", "deletionVector": {"storageType": "u"}}}, "deletion"),
        ({"add": {"path": "file:/elsewhere/x.parquet"}}, "outside its folder"),
        ({"add": {"path": "q7/x.parquet", "partitionValues": {"day": "a"}}}, "partition values"),
        ({"add": {"path": "day=a/gone.parquet"}}, "lacks 1 of its files"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["novel"]}}, "novel"),
        ("not an action", "damaged log"),
    ],
)
def test_a_delta_table_whose_files_are_not_its_rows(table, action, cause):
    commit(table, action)
    for path in (table, table / "day=a"):
        with pytest.raises(hf.InputError, match=cause):
            sources(path)


def test_a_partition_with_no_live_rows(table):
    deltalake.DeltaTable(table).delete("day = 'a'")
    with pytest.raises(hf.InputError, match="No current rows"):
        sources(table / "day=a")


@pytest.mark.parametrize(
    ("kind", "mark"),
    [("Iceberg", "metadata/00001-a.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_iceberg_and_hudi_are_refused(tmp_path, kind, mark):
    file = tmp_path / "t/data/day=a/0.parquet"
    for path in (file, tmp_path / "t" / mark):
        path.parent.mkdir(parents=True), path.touch()
    pd.DataFrame({"src": [1], "dst": [2]}).to_parquet(file)
    for path in ("", "t", "t/data", "t/data/day=a", "*/data/*/*.parquet", "**/*.parquet"):
        with pytest.raises(hf.InputError, match=kind):
            sources(tmp_path / path)
    assert sources([file]) == [1]
    shutil.rmtree((tmp_path / "t" / mark).parent)
    (tmp_path / "t/metadata").mkdir()  # the name alone means nothing
    assert sources(tmp_path / "t/data") == [1]


@pytest.mark.parametrize("path", ["t", "t/day=a", "t/*/*.parquet"])
def test_a_log_that_cannot_be_read_is_an_error(table, store, bucket, path):
    fsspec.filesystem("s3").put(str(table), f"{bucket}/t", recursive=True)
    store.fail("AccessDenied", "_delta_log")
    with pytest.raises(hf.InputError, match="No permission to read the log"):
        sources(f"{bucket}/{path}")
    store.fail("ServiceUnavailable", "_delta_log")
    with patience(0), pytest.raises(ConnectionError):
        sources(f"{bucket}/{path}")
    store.fail("ServiceUnavailable", "_delta_log", times=3)
    assert sources(f"{bucket}/{path}") == live(table, "a" if "day" in path else None)


@pytest.mark.parametrize("mark", ["metadata/1.metadata.json", ".hoodie/hoodie.properties"])
def test_other_marks_that_cannot_be_read(store, bucket, mark):
    s3, folder = fsspec.filesystem("s3"), mark.split("/")[0]
    s3.pipe_file(f"{bucket}/t/{mark}", b"{}")
    s3.pipe_file(f"{bucket}/t/data/0.parquet", pd.DataFrame({"src": [1], "dst": [2]}).to_parquet())
    store.fail("AccessDenied", folder)
    with pytest.raises(hf.InputError, match=r"Iceberg|Hudi"):
        sources(f"{bucket}/t/data")
    store.fail("InternalError", folder)
    with patience(0), pytest.raises(ConnectionError):
        sources(f"{bucket}/t/data")
    store.pick = lambda line: None if "t/data" in line else "AccessDenied"
    assert sources(f"{bucket}/t/data") == [1]  # no right is needed above the input


@pytest.mark.parametrize("mode", ["append", "overwrite"])
@pytest.mark.parametrize("path", ["", "day=a", "*/*.parquet"])
def test_a_table_is_read_at_one_version_while_it_is_written(table, path, mode, monkeypatch):
    day, ls = "a" if "day" in path else None, LocalFileSystem.ls
    versions = [live(table, day)]

    def list_and_commit(fs, folder, **options):
        listed = ls(fs, folder, **options)
        if folder.endswith("day=a"):
            write(table, 100 * len(versions), mode)
            versions.append(live(table, day))
        return listed

    monkeypatch.setattr(LocalFileSystem, "ls", list_and_commit)
    assert sources(table / path) in versions and len(versions) > 1


def test_a_listing_of_the_log_that_a_writer_overtook(table, monkeypatch):
    ls, missed = LocalFileSystem.ls, [f"{table}/_delta_log/{2:020d}.json"]

    def overtaken(fs, folder, **options):
        listed = ls(fs, folder, **options)
        if missed and missed[0] in listed:
            listed.remove(missed.pop())
        return listed

    monkeypatch.setattr(LocalFileSystem, "ls", overtaken)
    assert sources(table) == live(table) and not missed


def test_a_glob_misses_no_file_in_silence(table):
    commit(table, {"add": {"path": "day=c/gone.parquet"}})
    for pattern in ("*", "*/*.parquet", "**/*.parquet"):
        with pytest.raises(hf.InputError, match="lacks 1 of its files"):
            sources(table / pattern)
    assert len(sources(table / "day=[ab]*/*.parquet")) == 11
