"""The shuffle: what arrives, what it costs in requests and memory, and how it resumes."""

import errno
import json
import uuid
import warnings
from collections import Counter

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from hypothesis import given
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._graph import shuffle as shuffles
from hf_distributed._graph.shuffle import Shuffle, band_widths
from hf_distributed._jobs.run import steps
from hf_distributed._jobs.run.sizes import Sizes
from hf_distributed._runtime.errors import DamagedError
from hf_distributed._runtime.stage.output import Output
from hf_distributed._runtime.store import lock
from hf_distributed._runtime.store.folder import LocalFolder, MemoryFolder
from hf_distributed._runtime.store.manifest import Manifest
from hf_distributed._tables.rows import pieces

CHUNK_ROWS = 200


def send(counts, widths):
    """Send ``counts[s, r]`` rows from s to r. Each row names both, and its own place."""
    output = Output(MemoryFolder(), Manifest("graph", {}, {}, {}, []), False)
    schema = pa.schema({"name": pa.large_string()})
    shuffle, sent = Shuffle(output.site, "rows", schema, counts.shape[1], widths), []
    for s, row in enumerate(counts):
        names = [f"{s} {r} {k}" for r, count in enumerate(row) for k in range(count)]
        columns = {"name": pa.array(names, pa.large_string())}
        sent.append(shuffle.send(s, columns, np.r_[0, np.cumsum(row)]))
    return output, shuffle, sent


@given(
    st.integers(1, 9),
    st.integers(1, 20),
    st.sampled_from([(1,), (4, 1), (9, 3, 1)]),
    st.sampled_from([0, 0.2, 3]),
    st.integers(0, 99),
)
def test_each_receiver_gets_its_rows_in_order(n_senders, n_receivers, widths, mean, seed):
    counts = np.random.default_rng(seed).poisson(mean, (n_senders, n_receivers))
    output, shuffle, sent = send(counts, widths)
    for r, (inbox, column) in enumerate(zip(shuffle.deliver(output, sent), counts.T, strict=True)):
        table, senders, sizes = shuffle.receive(inbox)
        expected = [f"{s} {r} {k}" for s, count in enumerate(column) for k in range(count)]
        assert table["name"].to_pylist() == expected
        assert senders.tolist() == np.flatnonzero(column).tolist()
        assert sizes.tolist() == column[column > 0].tolist()


def test_a_relay_holds_no_more_than_a_sender_when_the_input_is_sorted():
    output, shuffle, sent = send(500 * np.eye(16, dtype=int) + 1, (8, 1))
    largest = max(map(len, output.folder.files.values()))
    shuffle.deliver(output, sent)
    relayed = [len(data) for name, data in output.folder.files.items() if "/rows-1/" in name]
    assert sum(relayed) > 12 * largest
    assert max(relayed) < 1.2 * largest  # its pieces' headers are its own


def test_a_changed_byte_is_noticed_anywhere():
    output, shuffle, sent = send(np.array([[2]]), (1,))
    ((name, whole),), (inbox,) = output.folder.files.items(), shuffle.deliver(output, sent)
    for at in range(len(whole)):
        output.folder.files[name] = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        with pytest.raises(DamagedError, match="rows/0"):
            shuffle.receive(inbox)


def test_the_receipts_of_an_older_release_are_refused():
    output, shuffle, sent = send(np.ones((2, 2), int), (1,))
    with pytest.raises(DamagedError, match="Repeat the call"):
        shuffle.deliver(output, [sent[0], {}])


@pytest.mark.parametrize("remote", [False, True])
def test_levels_are_added_only_as_they_are_needed(remote):
    sizes = (1, 10, 100, 1000, 2000, 100_000)
    levels = [len(band_widths(n, n, n * 2**21, remote)) for n in sizes]
    assert levels == ([1, 1, 2, 2, 3, 4] if remote else [1, 1, 1, 1, 2, 2])
    assert band_widths(3, 100_000, 10, remote) == band_widths(100_000, 3, 10, remote) == (1,)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", CHUNK_ROWS)


def random_edges(n_chunks):
    ends = np.random.default_rng(0).integers(0, 50 * n_chunks, (n_chunks * CHUNK_ROWS, 2))
    return pd.DataFrame(ends, columns=["src", "dst"])


def test_ten_times_the_rows_take_at_most_35_times_the_requests(small_chunks, monkeypatch):
    requests = []

    class Counting(MemoryFileSystem):
        protocol, store, pseudo_dirs = f"counting{uuid.uuid4().hex}", {}, [""]

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.removeprefix(f"{cls.protocol}://"))

        def cat_file(self, path, *span, **options):
            requests.append(path)
            return super().cat_file(path, *span, **options)

        def pipe_file(self, path, value, **options):
            requests.append(path)
            super().pipe_file(path, value, **options)

    fsspec.register_implementation(Counting.protocol, Counting)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    counts = []
    for n in (8, 80):
        hf.ingest(random_edges(n), f"{Counting.protocol}://{n}", n_partitions=n)
        assert len({path for path in requests if "/distinct/" in path}) == n
        counts.append(sum("/data-" in path for path in requests))
        sizes = Sizes(n * CHUNK_ROWS, 50 * n, 1, 1, 1, 1, 1, workers=1, threads=1, room=2**30)
        sizes = sizes._replace(latency=0.03, n_chunks=n, n_partitions=n)
        foretold = steps.total(sizes, steps.ingest(sizes)).requests - n * steps.INPUT_REQUESTS
        assert counts[-1] == pytest.approx(foretold, rel=0.2)
        requests.clear()
    assert counts[1] <= 35 * counts[0]


def stored(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def ingest(path):
    """Weights, strings among integers, and two spellings: so all four shuffles run."""
    edges = random_edges(4).assign(w=np.arange(4 * CHUNK_ROWS) % 7)
    with warnings.catch_warnings(action="ignore"):  # the manifest keeps the warning
        hf.ingest(edges, path, weight="w", vertices=["ab", "AB"], n_partitions=5)
    return stored(path)


def interrupt(path, last):
    """Ingest until the disk fills at a file whose name has `last`. Returns what was written."""
    names, write = [], LocalFolder.write

    def limited(self, name, *buffers):
        if last in name:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, *buffers)
        names.append(name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalFolder, "write", limited)
        with pytest.raises(OSError, match="space"):
            ingest(path)
    return names


def test_relays_change_no_byte_and_resume_anywhere(tmp_path, small_chunks, monkeypatch):
    direct = ingest(tmp_path / "direct")
    assert b"only in case" in direct["manifest.json"]
    monkeypatch.setattr(shuffles, "_LEAST_PIECES", 2)
    written = Counter()
    for name in ("cut", "ranks", "routed", "folded"):
        # In a relay, between its file and its receipt, and before the step's own receipt.
        for last in (f"/{name}-1/1", f"relay-{name}-2-1.json", f"relay-{name}-2.json"):
            written.update(interrupt(tmp_path / "relayed", last))
    assert {count for name, count in written.items() if "/done/" in name} == {1}
    assert ingest(tmp_path / "relayed") == direct


@pytest.mark.parametrize("last", ["/merged/", "/routed/", "part-00004"])
def test_what_an_older_release_left_is_started_again(tmp_path, small_chunks, last):
    interrupt(tmp_path / "g", last)
    (marker,) = tmp_path.glob("g/*/_work/layout-*")
    marker.unlink()
    for receipt in marker.parent.glob("spill/done/cut-ids*"):  # as those releases wrote them
        receipt.write_text(json.dumps([{}] * 5 if receipt.stem == "cut-ids" else {}))
    assert ingest(tmp_path / "g") == ingest(tmp_path / "whole")
