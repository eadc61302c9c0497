"""The Hessian of a loss, held as a factor B such that ``H = B @ B.T``.

Conjugate gradients need only products with B, and each of those costs one sweep of the samples.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Curvature(Protocol):
    """Every array has a row for each response or class, and a column for each sample."""

    @property
    def factor(self) -> np.ndarray:
        """The diagonal of B."""

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of H, or a close bound on it."""

    def root(self, s: np.ndarray) -> np.ndarray:
        """``B @ s``."""

    def root_t(self, x: np.ndarray) -> np.ndarray:
        """``B.T @ x``."""

    def unroot(self, z: np.ndarray) -> np.ndarray:
        """An `s` with ``B @ s == z``, for a `z` in the range of B."""

    def weigh(self, X: np.ndarray) -> np.ndarray:
        """``B.T`` times a dense X for each row of coefficients, as one dense matrix."""


@dataclass(frozen=True)
class Diagonal:
    """The curvature of a loss that treats each prediction on its own."""

    factor: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return self.factor**2

    def root(self, s: np.ndarray) -> np.ndarray:
        return self.factor * s

    def root_t(self, x: np.ndarray) -> np.ndarray:
        return self.factor * x

    def unroot(self, z: np.ndarray) -> np.ndarray:
        return _divide(z, self.factor)

    def weigh(self, X: np.ndarray) -> np.ndarray:
        return _weigh_by_sample(self, X)


class Contrasts:
    """The curvature of softmaxes over nested sets: of a sample's classes, or of Cox's risk sets.

    A variance under a softmax is a sum of squared contrasts, each between one item and the mean
    of the items after it. The contrasts do not depend on where the set starts, so nested sets
    share them. Items run along the first axis, after `order` has sorted the samples if given.
    """

    def __init__(
        self,
        odds: np.ndarray,
        expected: np.ndarray,
        least: np.ndarray,
        order: np.ndarray | None = None,
    ) -> None:
        """`odds` are unnormalised chances, `expected` their expected counts, `least` a floor."""
        self.order, self.odds, self.expected = order, odds, expected
        self.remaining = tail_sums(odds)
        self.later = _shifted_up(self.remaining)
        variance = expected * _divide(self.later, self.remaining)
        self.scale = np.sqrt(np.where(variance > 0, np.maximum(variance, least), 0.0))
        self.factor = self._unsorted(self.scale)

    @property
    def diagonal(self) -> np.ndarray:
        # The square of `factor` would not do, as it is 0 for the last item.
        others = _sums_before(self.odds) + self.later
        return self._unsorted(self.expected * _divide(others, self.odds + others))

    def _sorted(self, x: np.ndarray) -> np.ndarray:
        return x if self.order is None else x[0, self.order]

    def _unsorted(self, x: np.ndarray) -> np.ndarray:
        if self.order is None:
            return x
        unsorted = np.empty((1, len(x)))
        unsorted[0, self.order] = x
        return unsorted

    def root(self, s: np.ndarray) -> np.ndarray:
        u = self.scale * self._sorted(s)
        return self._unsorted(u - self.odds * _sums_before(_divide(u, self.later)))

    def root_t(self, x: np.ndarray) -> np.ndarray:
        x = self._sorted(x)
        mean_later = _divide(_shifted_up(tail_sums(self.odds * x)), self.later)
        return self._unsorted(self.scale * (x - mean_later))

    def unroot(self, z: np.ndarray) -> np.ndarray:
        z = self._sorted(z)
        u = z + _divide(self.odds, self.remaining) * _sums_before(z)
        return self._unsorted(_divide(u, self.scale))

    def weigh(self, X: np.ndarray) -> np.ndarray:
        if self.order is None:
            return _weigh_by_sample(self, X)
        X, weighed = X[self.order], np.empty(X.shape)
        sums_later = _shifted_up(tail_sums(self.odds[:, None] * X))
        weighed[self.order] = self.scale[:, None] * (X - _divide(sums_later, self.later[:, None]))
        return weighed


def _weigh_by_sample(curvature: Curvature, X: np.ndarray) -> np.ndarray:
    """`weigh`, for a B that joins no two samples."""
    shape = curvature.factor.shape
    images = [curvature.root_t(np.broadcast_to(unit[:, None], shape)) for unit in np.eye(shape[0])]
    return np.hstack([(image[..., None] * X).reshape(image.size, -1) for image in images])


def tail_sums(x: np.ndarray) -> np.ndarray:
    """The sum of each item and those after it, along the first axis."""
    return np.cumsum(x[::-1], axis=0)[::-1]


def _shifted_up(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x[1:], np.zeros_like(x[:1])])


def _sums_before(x: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(x[:1]), np.cumsum(x[:-1], axis=0)])


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A quotient that is 0 where `bottom` is."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
