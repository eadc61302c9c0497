"""Choosing features by two clusters."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._solve.selection import two_means


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=8), st.sampled_from([1e-200, 1, 1e200]))
def test_two_means_is_the_best_of_all_splits(values, unit):
    size = np.abs(values)

    def spread(mask):
        return sum(part.var() * len(part) for part in (size[mask], size[~mask]) if len(part))

    chosen = two_means(np.array(values) * float(unit))
    best = min(spread(np.array(mask)) for mask in product([False, True], repeat=len(size)))
    assert spread(chosen) == pytest.approx(best)
    assert chosen.any() == size.any()
    assert size[chosen].min(initial=10) > size[~chosen].max(initial=0)
