"""The files that carry a shuffle."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._runtime.errors import DamagedError
from hf_distributed._runtime.store.folder import LocalFolder, MemoryFolder
from hf_distributed._runtime.store.spill import get_slot, put_slots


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
