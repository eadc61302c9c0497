"""A failed write or a damaged file costs only the part that it touched."""

import errno
import itertools
import shutil
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from numpy.testing import assert_array_equal

import hf_distributed as hf
from hf_distributed._runtime.store.folder import LocalFolder


@contextmanager
def disk(full=lambda number, name: False):
    """Yields the names written. A write fails if `full` says so."""
    names, numbers, write = [], itertools.count(), LocalFolder.write

    def limited(self, name, *buffers):
        if full(next(numbers), name):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, *buffers)
        names.append(name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalFolder, "write", limited)
        yield names


def stored(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def sweep(run, root):
    """Fill the disk at many points of `run(path)`, and check each rerun."""
    with disk() as names:
        run(root / "whole")
    expected = stored(root / "whole")
    for point in {*range(0, len(names), -(-len(names) // 10)), len(names) - 1}:
        path = root / f"failed-{point}"
        with disk(lambda k, _, at=point: k >= at) as first, pytest.raises(OSError, match="space"):
            run(path)
        assert not (path / "manifest.json").exists()
        with disk() as second:
            run(path)
        assert stored(path) == expected
        receipts = {name for name in first if "/done/" in name}
        assert not receipts & set(second)
        done = [
            f"part-{int(name[:-5].split('-')[-1]):05d}" for name in receipts if "/part-" in name
        ]
        assert not [name for name in second if any(part in name for part in done)]


def test_ingest_resumes(tmp_path, edges):
    def run(path):
        hf.ingest(edges[:500], path, weight="w", vertices=["text"], n_partitions=3)

    sweep(run, tmp_path)


@pytest.mark.parametrize("name", ["resident", "fetch", "rounds"])
def test_simulation_resumes(tmp_path, edges, strategy, name):
    graph = hf.ingest(edges, tmp_path / "g", weight="w", n_partitions=8)
    with strategy(name, graph):
        sweep(lambda path: hf.simulate(graph, path, n_walks=3, n_shards=4), tmp_path)


def test_rounds_resume_on_a_graph_partitioned_anew(tmp_path, edges, strategy):
    graph = hf.ingest(edges, tmp_path / "g", weight="w", n_partitions=16)
    expected = hf.simulate(graph, tmp_path / "expected", n_walks=3).endpoints()
    full = disk(lambda _, name: "round-1" in name)
    with strategy("rounds", graph), full, pytest.raises(OSError, match="space"):
        hf.simulate(graph, tmp_path / "f", n_walks=3)
    graph = hf.ingest(edges, tmp_path / "g", weight="w", n_partitions=8, overwrite=True)
    with strategy("rounds", graph):
        assert_array_equal(hf.simulate(graph, tmp_path / "f", n_walks=3).endpoints(), expected)


def test_a_refused_rerun_keeps_finished_shards(tmp_path, edges, monkeypatch):
    graph = hf.ingest(edges, tmp_path / "g")
    with disk(lambda _, name: "00003" in name), pytest.raises(OSError, match="space"):
        hf.simulate(graph, tmp_path / "f", n_shards=4)
    before = stored(tmp_path / "f")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
    with pytest.raises(hf.InputError, match="Free some space"):
        hf.simulate(graph, tmp_path / "f", n_shards=4)
    assert stored(tmp_path / "f") == before


def test_the_old_result_lasts_until_the_new_is_whole(tmp_path, edges):
    graph = hf.ingest(edges, tmp_path / "g")
    old = hf.simulate(graph, tmp_path / "f", n_shards=5)
    before, expected = stored(tmp_path / "f"), old.endpoints()
    with disk(lambda _, name: name == "manifest.json"), pytest.raises(OSError, match="space"):
        hf.simulate(graph, tmp_path / "f", t=1, n_shards=2, overwrite=True)
    assert before.items() <= stored(tmp_path / "f").items()
    assert_array_equal(old.endpoints(), expected)
    hf.simulate(graph, tmp_path / "f", t=1, n_shards=2, overwrite=True)
    hf.simulate(graph, tmp_path / "fresh", t=1, n_shards=2)
    assert stored(tmp_path / "f") == stored(tmp_path / "fresh")
    with pytest.raises(hf.InputError, match="load the folder again"):
        old.endpoints()


def spoil(file, how):
    data = bytearray(file.read_bytes())
    if how == "missing":
        file.unlink()
    elif how == "cut":
        file.write_bytes(data[:40])
    else:
        data[len(data) // 2 if "edges" in file.parts else 100] ^= 1
        file.write_bytes(data)


@pytest.mark.parametrize("how", ["missing", "cut", "flipped"])
@pytest.mark.parametrize("role", ["edges", "index", "vertices"])
def test_a_damaged_partition_is_named_and_rebuilt(tmp_path, edges, strategy, role, how):
    graph = hf.ingest(edges, tmp_path / "g", weight="w", n_partitions=3)
    before = stored(tmp_path / "g")
    spoil(next(tmp_path.glob(f"g/*/{role}/part-00001.parquet")), how)
    for name in ("resident", "fetch"):
        with strategy(name, graph), pytest.raises(hf.InputError, match=f"{role}/part-00001"):
            hf.simulate(graph, tmp_path / name)
    with disk() as names:
        hf.ingest(edges, tmp_path / "g", weight="w", n_partitions=3)
    assert {name[-13:] for name in names if name.endswith(".parquet")} == {"00001.parquet"}
    assert stored(tmp_path / "g") == before


@pytest.mark.parametrize("how", ["missing", "cut", "flipped"])
@pytest.mark.parametrize("name", ["resident", "rounds"])
def test_a_damaged_shard_is_named_and_rebuilt(tmp_path, edges, strategy, name, how):
    graph = hf.ingest(edges, tmp_path / "g", weight="w", n_partitions=8)
    flows = hf.simulate(graph, tmp_path / "f", n_walks=3, n_shards=4)
    before = stored(tmp_path / "f")
    spoil(next(tmp_path.glob("f/*/endpoints/part-00002.parquet")), how)
    assert flows.endpoints([0, 399]).shape == (2, 3)
    with pytest.raises(hf.InputError, match="endpoints/part-00002"):
        flows.endpoints()
    with strategy(name, graph), disk() as names:
        hf.simulate(graph, tmp_path / "f", n_walks=3, n_shards=4)
    assert {name[-13:] for name in names if name.endswith(".parquet")} == {"00002.parquet"}
    assert stored(tmp_path / "f") == before


def test_a_damaged_spill_is_made_anew(tmp_path, edges):
    with disk(lambda _, name: name.endswith(".parquet")), pytest.raises(OSError, match="space"):
        hf.ingest(edges, tmp_path / "g")
    spoil(next(tmp_path.glob("g/*/_work/spill/routed/0")), "flipped")
    with pytest.raises(hf.InputError, match="routed/0"):
        hf.ingest(edges, tmp_path / "g")
    assert hf.ingest(edges, tmp_path / "g")._content == hf.ingest(edges, tmp_path / "h")._content


class Ring:
    fingerprint = "a ring of twenty"

    def edges_from(self, ids):
        return [(vertex, (vertex + step) % 20) for vertex in ids for step in (1, -1)]


def test_an_oracles_walks_that_an_older_release_left_are_started_again(tmp_path):
    def run(name):
        return hf.simulate(Ring(), tmp_path / name, sources=list(range(20)), n_walks=3).endpoints()

    with disk(lambda _, name: "/merged/" in name), pytest.raises(OSError, match="space"):
        run("f")
    (marker,) = tmp_path.glob("f/*/_work/layout-*")
    marker.unlink()
    receipts = list(marker.parent.glob("spill/done/cut-ids*"))
    for receipt in receipts:  # as those releases wrote them
        receipt.write_text("[{}]" if receipt.stem == "cut-ids" else "{}")
    assert receipts
    assert_array_equal(run("f"), run("whole"))
