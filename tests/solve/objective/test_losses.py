"""Each loss against its own values, and the unpenalised columns under it."""

import numpy as np
import pytest

from hf_distributed._solve.objective.free import FreeColumns
from hf_distributed._solve.objective.losses import (
    Cox,
    Huber,
    Logistic,
    Multinomial,
    Poisson,
    Squared,
)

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


@each_loss
def test_the_inverse_link_gives_the_mean_that_the_gradient_compares_with_y(loss):
    f = _draw(loss, 1)
    if isinstance(loss, Huber | Cox):  # they model no mean
        np.testing.assert_array_equal(loss.inverse_link(f), f)
    else:
        errors = loss.weights * (loss.inverse_link(f) - loss.y)
        np.testing.assert_allclose(errors, loss.gradient(f), atol=1e-14)
