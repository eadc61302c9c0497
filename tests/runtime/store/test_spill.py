"""The files that carry a shuffle."""

import asyncio
import uuid
from itertools import pairwise

import fsspec
import numpy as np
import pyarrow as pa
import pytest
from fsspec.asyn import AsyncFileSystem
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._runtime.errors import DamagedError
from hf_distributed._runtime.store.folder import Folder, LocalFolder, MemoryFolder
from hf_distributed._runtime.store.spill import get_slot, get_slots, put_slots


@given(st.lists(st.lists(st.text(max_size=4), max_size=5), min_size=1, max_size=6))
def test_each_slot_returns_its_own_rows(groups):
    ids = pa.array([id for group in groups for id in group], pa.large_string())
    columns = {"id": ids, "place": np.arange(len(ids)), "odd": np.arange(len(ids)) % 2 == 1}
    folder, bounds = MemoryFolder(), np.cumsum([0, *map(len, groups)])
    put_slots(folder, "file", columns, bounds)
    for k, (low, high) in enumerate(pairwise(bounds)):
        assert get_slot(folder, "file", k).equals(pa.table(columns)[low:high])


def test_a_slot_does_not_carry_the_other_slots_rows(tmp_path):
    ids = pa.array([f"{k:08}" for k in range(10_000)], pa.large_string())
    put_slots(LocalFolder(str(tmp_path)), "file", {"id": ids}, np.arange(0, 10_001, 1000))
    assert (tmp_path / "file").stat().st_size < 1.05 * ids.nbytes


def test_a_changed_byte_is_noticed_anywhere(tmp_path):
    folder = LocalFolder(str(tmp_path))
    put_slots(folder, "file", {"value": np.arange(6.0)}, np.array([0, 2, 6]))
    whole = (tmp_path / "file").read_bytes()
    for at in range(0, len(whole), 8):
        (tmp_path / "file").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(DamagedError):
            [get_slot(folder, "file", k) for k in range(2)]


@pytest.mark.parametrize("kept", [0, 10, 30, -1])
def test_a_file_that_is_cut_short_or_missing_is_named(tmp_path, kept):
    folder = LocalFolder(str(tmp_path))
    put_slots(folder, "file", {"value": np.arange(6.0)})
    (tmp_path / "file").write_bytes((tmp_path / "file").read_bytes()[:kept])
    for name in ("file", "other"):
        for slot in (None, 0):
            with pytest.raises(DamagedError, match=name):
                get_slot(folder, name, slot)


@pytest.fixture
def store():
    """An object store that counts its reads, and answers none until `company` are waiting."""

    class Store(AsyncFileSystem):
        protocol = f"store{uuid.uuid4().hex}"
        files, reads, company, met = {}, [], 1, asyncio.Event()

        async def _pipe_file(self, path, value, **options):
            self.files[path] = value

        async def _cat_file(self, path, start=None, end=None, **options):
            self.reads.append(path)
            if len(self.reads) >= self.company:
                self.met.set()
            await asyncio.wait_for(self.met.wait(), 20)
            return self.files[path][start:end]

        async def _info(self, path, **options):
            return {"name": path, "size": len(self.files[path]), "type": "file"}

    fsspec.register_implementation(Store.protocol, Store)
    return Store


def test_slots_are_read_together_with_one_request_each(store):
    folder, names, n_slots = Folder(f"{store.protocol}://spills"), list("abcdefgh"), 130
    values = np.arange(len(names) * n_slots).reshape(len(names), n_slots)
    for name, row in zip(names, values, strict=True):
        put_slots(folder, name, {"value": row}, np.arange(n_slots + 1))
    store.company = len(names)
    for slot in range(n_slots):
        assert get_slots(folder, names, slot)["value"].to_pylist() == values[:, slot].tolist()
    assert len(store.reads) == values.size + 2 * len(names)  # each table has two pages


def test_a_file_of_one_slot_takes_one_request(store):
    folder = Folder(f"{store.protocol}://spills")
    put_slots(folder, "file", {"value": np.arange(3)})
    assert get_slot(folder, "file")["value"].to_pylist() == [0, 1, 2]
    assert len(store.reads) == 1


def test_a_remembered_table_never_gives_an_older_files_slot(store):
    folder = Folder(f"{store.protocol}://spills")
    put_slots(folder, "file", {"value": np.arange(0)}, np.array([0, 0]))
    empty = len(store.files["spills/file"]) - 24
    # At first slot 1 is empty. Then slot 2 is, and lies exactly where slot 1 did.
    for counts in ([empty // 8 + 1, 0, 0], [0, 1, 0], [5, 900, 2], [1, 1, 1]):
        bounds = np.cumsum([0, *counts])
        put_slots(folder, "file", {"value": np.arange(bounds[-1])}, bounds)
        for slot, (low, high) in enumerate(pairwise(bounds)):
            assert get_slot(folder, "file", slot)["value"].to_pylist() == list(range(low, high))
