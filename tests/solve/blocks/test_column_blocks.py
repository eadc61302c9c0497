"""Laying X out as blocks of columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._model.inputs.column_blocks import store_blocks
from hf_distributed._model.inputs.sharded import Sharded
from hf_distributed._runtime.cluster.scratch import scratch_folder
from hf_distributed._runtime.stage.output import Site
from hf_distributed._tables.features.repeats import RepeatedEntry


def _pieces(rows, columns, values):
    yield rows, columns, values


@given(st.integers(0, 999), st.sampled_from([0, 0.2, 1]), st.booleans(), st.integers(1, 4))
def test_laid_out_blocks_are_the_columns(seed, density, whole, n_pieces):
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 9, (7, 9)) * (rng.random((7, 9)) < density)
    cells, order = sp.coo_array(X := X.round() if whole else X), rng.permutation(9)
    parts = np.array_split(rng.permutation(cells.nnz), n_pieces)
    pieces = [(cells.row[at], cells.col[at], cells.data[at]) for at in parts]
    place = Sharded.of(np.argsort(order))
    blocks = store_blocks(Site(scratch_folder(), "X"), _pieces, pieces, 7, place, [0, 1, 6, 9])
    found = sp.hstack([sp.csc_array(block.load().matrix()) for block in blocks])
    np.testing.assert_array_equal(found.toarray(), X[:, order])


def test_a_cell_given_twice_is_found_across_pieces():
    piece = np.array([2]), np.array([1]), np.array([1.0])
    place = Sharded.of(np.arange(2))
    with pytest.raises(RepeatedEntry) as caught:
        store_blocks(Site(scratch_folder(), "X"), _pieces, [piece, piece], 3, place, [0, 2])
    assert caught.value.args == (2, 1)
