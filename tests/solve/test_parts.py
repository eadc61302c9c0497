"""Losses, unpenalised terms, selection and the layout of X, each on its own."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._model.inputs.column_blocks import RepeatedEntry, store_blocks
from hf_distributed._model.inputs.sharded import Sharded
from hf_distributed._runtime.cluster.scratch import scratch_folder
from hf_distributed._runtime.stage.output import Site
from hf_distributed._solve.objective import penalty
from hf_distributed._solve.objective.free import FreeColumns
from hf_distributed._solve.objective.losses import (
    Cox,
    Huber,
    Logistic,
    Multinomial,
    Poisson,
    Squared,
)
from hf_distributed._solve.selection import two_means

_rng = np.random.default_rng(0)
Y, W = _rng.integers(0, 2, (1, 40)).astype(float), _rng.integers(0, 3, 40) / 1.0
LOSSES = [
    Squared(_rng.normal(size=(2, 40)), W),
    Logistic(Y, W),
    Huber(Y, W, np.array([0.5])),
    Poisson(3 * Y, W),
    Multinomial(np.eye(3)[:, _rng.integers(0, 3, 40)], W),
    Cox(Y, W, _rng.integers(0, 9, 40).astype(float)),
]
each_loss = pytest.mark.parametrize(
    "loss", [loss.weighted(W) for loss in LOSSES], ids=lambda loss: loss.name
)


def _draw(loss, seed):
    return np.random.default_rng(seed).normal(0, 2, loss.shape)


@each_loss
def test_gradients_and_conjugates_agree_with_the_values(loss):
    f, direction = _draw(loss, 1), _draw(loss, 2)
    gradient = loss.gradient(f)
    slope = (loss.value(f + 1e-6 * direction) - loss.value(f - 1e-6 * direction)) / 2e-6
    assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-6)
    assert loss.value(f) + loss.conjugate(gradient) == pytest.approx(np.vdot(gradient, f))
    assert loss.value(f) >= 0 and np.isfinite(loss.curvature(f * 400).factor).all()


@each_loss
def test_the_curvature_is_the_hessian(loss):
    f, direction = _draw(loss, 1), _draw(loss, 2)
    curvature = loss.curvature(f)
    bend = (loss.gradient(f + 1e-6 * direction) - loss.gradient(f - 1e-6 * direction)) / 2e-6
    image = curvature.root(curvature.root_t(direction))
    # Huber's loss is given a little curvature in its linear tail.
    np.testing.assert_allclose(image, bend, atol=2e-4 if loss.name == "huber" else 1e-7)
    np.testing.assert_allclose(curvature.root(curvature.unroot(image)), image, atol=1e-12)


@each_loss
def test_the_residual_is_orthogonal_to_redundant_free_columns(loss):
    Z, start = np.random.default_rng(1).normal(size=(40, 2)), _draw(loss, 1)
    free = FreeColumns(40, True, np.c_[Z, Z[:, 0], np.zeros(40)])
    np.testing.assert_allclose(free.residual(loss, start) @ free.matrix, 0, atol=1e-10)
    f, gamma = start.copy(), np.zeros((len(start), len(free)))
    free.fit(loss, f, gamma)
    np.testing.assert_allclose(f, start + gamma @ free.matrix.T, atol=1e-9)
    np.testing.assert_allclose(loss.gradient(f) @ free.matrix, 0, atol=1e-7)


@given(st.integers(0, 999), st.sampled_from([0.0, 0.4, 1.0]), st.sampled_from([0.0, 0.9]))
def test_the_ridge_lies_above_the_penalty_and_touches_it(seed, l1_ratio, smoothness):
    rng = np.random.default_rng(seed)
    P, (near, far) = rng.dirichlet(np.ones(5), 7), rng.normal(size=(2, 2, 7))
    survey = penalty.Survey(P.sum(axis=0), (P**2).sum(axis=0), np.full(5, 7.0))
    terms = penalty.make_terms(5, penalty.Penalty(True, l1_ratio, smoothness), survey, 7)

    def measured(beta):
        heat = penalty.Heat((beta**2).sum(axis=0) @ P, (beta @ P)[: 2 * (smoothness > 0)])
        return penalty.measure(5, l1_ratio, terms, heat)

    g, g_mu = penalty.start(5, l1_ratio, terms, measured(near).majorised_at, 0.0).majoriser

    def ridge(beta):
        return (beta**2).sum(axis=0) @ P @ g / 2 - np.vdot((beta @ P)[: len(g_mu)], g_mu)

    for beta in (far, near + 1e-4 * far):
        slack = ridge(beta) - ridge(near) - (measured(beta).value - measured(near).value)
        assert -1e-12 <= slack <= (np.inf if beta is far else 1e-5)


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
