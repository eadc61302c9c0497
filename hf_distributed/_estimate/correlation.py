"""Estimates of the absolute correlations between features, a tile at a time.

A tile holds *strengths*: correlations rounded to whole multiples of ``1 / UNIT``. Correlations
that are equal but for rounding error, as those of duplicate columns are, thus tie exactly.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.cluster.tasks import run_tasks
from .._runtime.errors import InputError
from .standardized import Standardized

UNIT = 2**36
COVARIANCES = ("empirical", "oas", "ledoit-wolf", "thresholded", "graphical-lasso")
MAX_DENSE_COLUMNS = {"oas": 5_000, "ledoit-wolf": 5_000, "graphical-lasso": 1_000}
HELD_COLUMNS = 3_072  # up to here the tiles take 50 MB, and are computed once and held

Tiles = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True)
class Strengths:
    """Tiles that are `held`, or else computed from `data` each time that they are asked for."""

    data: Standardized
    floor: float  # weaker correlations count as none
    held: Tiles

    def pairs(self) -> list[tuple[int, int]]:
        """The tiles on and above the diagonal."""
        count = self.data.n_blocks
        return [(i, j) for i in range(count) for j in range(i, count)]

    def tile(self, i: int, j: int) -> np.ndarray:
        """Strengths between the varying columns of two blocks. Callers must not write to it."""
        if i > j:
            return self.tile(j, i).T
        return self.held[i, j] if self.held else _rounded(self.data.correlations(i, j), self.floor)

    def values(self, i: int, j: int) -> np.ndarray:
        """A tile's strengths, with each pair of distinct columns once."""
        tile = self.tile(i, j)
        return tile[~np.tri(len(tile), dtype=bool)] if i == j else tile.ravel()


def estimate_strengths(data: Standardized, covariance: str) -> Strengths:
    """The strengths under one of `COVARIANCES`. At least two columns must vary."""
    rate = np.sqrt(np.log(np.count_nonzero(data.scale)) / data.n_samples)
    strengths = Strengths(data, np.sqrt(2) * rate if covariance == "thresholded" else 0.0, {})
    pairs, local = strengths.pairs(), data.folder is None
    if covariance in MAX_DENSE_COLUMNS:
        ends = np.cumsum([len(data.varying(block)) for block in range(data.n_blocks)])
        spans = [slice(low, high) for low, high in zip([0, *ends[:-1]], ends, strict=True)]
        matrix = np.empty((ends[-1], ends[-1]))
        correlations = run_tasks("correlate", data.correlations, pairs, local=local)
        for i, j in reversed(pairs):
            matrix[spans[i], spans[j]] = correlations.pop()
            matrix[spans[j], spans[i]] = matrix[spans[i], spans[j]].T
        if covariance == "graphical-lasso":
            matrix = _graphical_lasso(matrix, rate)
        else:
            _shrink(matrix, data, covariance)
        tiles = [_rounded(matrix[spans[i], spans[j]], 0.0) for i, j in pairs]
    elif len(data.scale) <= HELD_COLUMNS:
        tiles = run_tasks("correlate", strengths.tile, pairs, local=local)
    else:
        return strengths
    return Strengths(data, strengths.floor, dict(zip(pairs, tiles, strict=True)))


def _rounded(correlations: np.ndarray, floor: float) -> np.ndarray:
    sizes = np.abs(correlations)
    if floor:
        sizes[sizes < floor] = 0
    sizes *= UNIT
    return np.rint(sizes, out=sizes).clip(max=UNIT, out=sizes).astype(np.int64)


def _shrink(matrix: np.ndarray, data: Standardized, covariance: str) -> None:
    """Shrink the covariance toward a multiple of the identity, and rescale it, in place.

    The amounts are scikit-learn's, but from moments, so that X may be sparse or distributed.
    """
    n, p = data.n_samples, len(matrix)
    scale = data.scale / data.scale.max()  # fourth powers must not overflow
    variance = scale[scale > 0] ** 2
    mean, squares = variance.mean(), np.einsum("ij,ij,j->i", matrix, matrix, variance) @ variance
    spread = squares - p * mean**2
    if covariance == "oas":
        error = (squares + (p * mean) ** 2) / (n + 1)
    else:
        jobs = [(chunk, scale) for chunk in range(len(data.pieces))]
        fourth = run_tasks("shrink", data.fourth_moment, jobs, local=data.folder is None)
        error = max(sum(fourth) - squares, 0) / n
    amount = error / spread if error < spread else 1.0
    factor = np.sqrt((1 - amount) * variance / ((1 - amount) * variance + amount * mean))
    matrix *= factor
    matrix *= factor[:, None]


def _graphical_lasso(matrix: np.ndarray, penalty: float) -> np.ndarray:
    from sklearn.covariance import graphical_lasso  # slow to import, and seldom needed

    try:
        # With a looser inner tolerance, the outer loop often never converges.
        return graphical_lasso(matrix, penalty, tol=1e-3, enet_tol=1e-8, max_iter=1000)[0]
    except FloatingPointError:
        raise InputError(
            "The columns of X are too collinear for the graphical lasso. Use covariance='oas'."
        ) from None
