"""The smaller forms in which a fit keeps its endpoints and vectors."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hf_distributed._runtime.store.folder import MemoryFolder
from hf_distributed._solve.blocks.packed_rows import PackedRows
from hf_distributed._solve.cluster.sharing import shelve_packed
from hf_distributed._solve.cluster.shelves import Shelf

TERMS = 300_000


def _table(rng, count, width, far, at_home=0):
    homes = rng.integers(TERMS, size=(count, 1))
    near = np.clip(homes + rng.integers(-1000, 1000, (count, width)), 0, TERMS - 1)
    anywhere = rng.integers(TERMS, size=near.shape)
    moved = np.where(rng.random(near.shape) < far, anywhere, near)
    return np.where(rng.random(near.shape) < at_home, homes, moved).astype(np.uint32)


@given(
    st.integers(0, 99),
    st.sampled_from([1, 2, 32, 255, 256]),
    st.sampled_from([0, 0.2, 1]),
    st.sampled_from([0, 0.6, 1]),
)
def test_packed_rows_are_the_same_matrix(seed, width, far, at_home):
    rng = np.random.default_rng(seed)
    table, values, amounts = (
        _table(rng, 20, width, far, at_home),
        rng.random(TERMS),
        rng.normal(size=20),
    )
    cells = np.repeat(np.arange(20), width), table.ravel()
    P = sp.coo_array((np.full(table.size, 1 / width), cells), (20, TERMS))
    rows, total = shelve_packed(Shelf(MemoryFolder(), "rows"), table).load(), values.copy()
    rows.push(amounts, total)
    assert_allclose(total, values + P.T @ amounts, atol=1e-12)
    assert_allclose(rows.pull(values), P @ values)
    assert_array_equal(np.sort(rows.load().table), np.sort(table))
    pairs = values + 1j * values[::-1]
    for form in (rows, rows.load(), rows.load().merged()):
        total = pairs.copy()
        form.push_pairs(amounts, total)
        assert np.abs(total - pairs - P.T @ amounts**2 - 1j * (P.T @ amounts)).max() < 1e-12
        assert_allclose(form.pull_pairs(pairs), P @ pairs)


@pytest.mark.parametrize("middle", [0, 2**15, 10**6, 2**31 - 2**15 - 2])
def test_terms_at_the_edge_of_an_offset_survive(middle):
    steps = [0, 0, 0, -(2**15) - 1, -(2**15), 2**15 - 1, 2**15, 2**15 + 1]
    table = np.maximum(middle + np.array([steps]), 0).astype(np.uint32)
    assert_array_equal(np.sort(PackedRows.of(table).load().table), np.sort(table))


def test_near_terms_take_less_room():
    table = _table(np.random.default_rng(0), 1000, 32, 0.15)
    assert PackedRows.of(table).nbytes < 0.65 * table.nbytes


def test_walks_that_stay_at_home_take_almost_no_room():
    table = _table(np.random.default_rng(0), 1000, 32, 0.15, at_home=0.6)
    assert PackedRows.of(table).nbytes < 0.3 * table.nbytes


@pytest.mark.parametrize("kind", [np.float64, np.uint16, bool])
def test_a_repeated_value_is_shelved_without_a_file(kind):
    folder, values = MemoryFolder(), np.ones((2, 10_000), kind)
    found = Shelf(folder, "shelf").put(values).load()
    assert_array_equal(found, values, strict=True)
    assert not folder.files
    values[1, 4321] = 0
    assert_array_equal(Shelf(folder, "shelf").put(values).load(), values, strict=True)
