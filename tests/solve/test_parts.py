"""Losses, unpenalised terms, selection and the layout of X, each on its own."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._model.layout import RepeatedEntry, lay_out
from hf_distributed._runtime.output import Site
from hf_distributed._runtime.scratch import scratch_folder
from hf_distributed._solve.free import FreeTerms
from hf_distributed._solve.losses import Huber, Logistic, Poisson, Squared
from hf_distributed._solve.selection import term_costs, two_means

_rng = np.random.default_rng(0)
Y, F = _rng.integers(0, 2, 40).astype(float), _rng.normal(0, 2, 40)
each_loss = pytest.mark.parametrize(
    "loss", [Squared(Y), Logistic(Y), Huber(Y, 0.5), Poisson(3 * Y)], ids=lambda x: type(x).__name__
)


@each_loss
def test_slopes_and_conjugates_agree_with_the_values(loss):
    slope = loss.slope(F)
    np.testing.assert_allclose(
        slope, (loss.value(F + 1e-6) - loss.value(F - 1e-6)) / 2e-6, rtol=1e-6, atol=1e-7
    )
    np.testing.assert_allclose(loss.value(F) + loss.conjugate(slope), slope * F, atol=1e-10)
    assert (loss.value(F) >= 0).all() and (loss.curvature(F * 400) > 0).all()


@each_loss
@pytest.mark.parametrize("layout", [np.asarray, sp.csc_array])
def test_the_dual_point_is_orthogonal_to_redundant_free_columns(loss, layout):
    rng = np.random.default_rng(1)
    Z, weights = rng.normal(size=(40, 2)), rng.integers(0, 3, 40) / 40
    free = FreeTerms(40, True, layout(np.c_[Z, Z[:, 0], np.ones(40), np.zeros(40)]))
    dual = free.dual_point(loss, weights, F)
    np.testing.assert_allclose(free.matrix.T @ (weights * dual), 0, atol=1e-10)
    f, gamma = F.copy(), np.zeros(len(free))
    free.fit(loss, weights, f, gamma)
    np.testing.assert_allclose(f, F + free.matrix @ gamma, atol=1e-9)
    np.testing.assert_allclose(free.matrix.T @ (weights * loss.slope(f)), 0, atol=1e-7)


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


def test_costs_ignore_terms_with_no_heat():
    heat = np.random.default_rng(0).random(5000) ** 8
    costs = term_costs(np.r_[heat, np.zeros(50_000)], 5000)
    np.testing.assert_array_equal(costs, np.r_[term_costs(heat, 5000), np.ones(50_000)])
    assert (term_costs(np.zeros(3), 3) == 1).all()


def _pieces(rows, columns, values):
    yield rows, columns, values


@given(st.integers(0, 999), st.sampled_from([0, 0.2, 1]), st.booleans(), st.integers(1, 4))
def test_laid_out_blocks_are_the_columns(seed, density, whole, n_pieces):
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 9, (7, 9)) * (rng.random((7, 9)) < density)
    cells, order = sp.coo_array(X := X.round() if whole else X), rng.permutation(9)
    parts = np.array_split(rng.permutation(cells.nnz), n_pieces)
    pieces = [(cells.row[at], cells.col[at], cells.data[at]) for at in parts]
    blocks = lay_out(Site(scratch_folder(), "X"), _pieces, pieces, 7, order, [0, 1, 6, 9])
    found = sp.hstack([sp.csc_array(block.load().matrix()) for block in blocks])
    np.testing.assert_array_equal(found.toarray(), X[:, order])


def test_a_cell_given_twice_is_found_across_pieces():
    piece = np.array([2]), np.array([1]), np.array([1.0])
    with pytest.raises(RepeatedEntry) as caught:
        lay_out(Site(scratch_folder(), "X"), _pieces, [piece, piece], 3, np.arange(2), [0, 2])
    assert caught.value.args == (2, 1)
