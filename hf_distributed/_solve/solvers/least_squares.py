"""Newton's model of a separable loss as plain least squares, for a problem in memory.

The model is ``sum((target - A @ beta)**2) / 2`` once the directions of `basis` are projected out.
`A` is X with its rows weighted, its columns scaled, and the rows of no weight left out. The
compiled solvers work on this form, so they know nothing of losses, weights or free columns.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from ..._runtime.jit import vector_kernel
from ..blocks.columns import Columns, RowIndices, row_at
from ..objective.curvature import Curvature
from ..objective.free import FreeColumns, Projection
from ..objective.penalty import Assessment

_MOST_COMPRESSED = 3000  # features, since compressing builds their dense Gram matrix
_TALL = 1.5  # samples a feature, from which compressing pays
_RANK_TOLERANCE = 1e-14


class Strength(NamedTuple):
    """The numbers of the penalty that a compiled solver needs."""

    alpha: float
    l1_ratio: float
    smoothness: float


def can_compress(columns: Columns, n_rows: int) -> bool:
    """Whether the rows are so many that a square factor of the Gram matrix is less work."""
    p = len(columns)
    return n_rows > _TALL * p and p <= _MOST_COMPRESSED and p * p <= 4 * columns.n_entries


@dataclass(frozen=True)
class LeastSquares:
    """`basis` has orthonormal rows, and `target` is orthogonal to them."""

    columns: Columns
    basis: np.ndarray
    target: np.ndarray

    @cached_property
    def overlaps(self) -> np.ndarray:
        """``(basis @ A).T``."""
        if not len(self.basis):
            return np.empty((len(self.columns), 0))
        return np.ascontiguousarray(self.columns.correlate(self.basis).T)

    def project(self, vector: np.ndarray) -> np.ndarray:
        return vector - (self.basis @ vector) @ self.basis if len(self.basis) else vector

    def times(self, beta: np.ndarray) -> np.ndarray:
        fitted = np.zeros((1, len(self.target)))
        self.columns.add_to(fitted, beta[None])
        return self.project(fitted[0])


class Expansion:
    """The least-squares model around the predictions `f`, and the way back from its solutions."""

    def __init__(
        self,
        columns: Columns,
        scale: np.ndarray,
        free: FreeColumns,
        shifted_f: np.ndarray,
        gradient: np.ndarray,
        curvature: Curvature,
    ) -> None:
        """`shifted_f` is `f` less the offset."""
        self.curvature, self.gradient, self.shifted_f = curvature, gradient, shifted_f
        self.live = np.flatnonzero(curvature.factor[0])
        self.root = root = curvature.factor[0, self.live]
        self.projection = Projection(free, curvature)
        basis = np.ascontiguousarray((free.matrix[self.live] @ self.projection.whitener).T) * root
        target = root * shifted_f[0, self.live] - gradient[0, self.live] / root
        weighted = _weighted(columns, self.live, root, 1 / scale, basis)
        self.full = LeastSquares(weighted, basis, target - (basis @ target) @ basis)
        self.model, self.triangle = self.full, None
        if can_compress(columns, len(root)):
            self._compress()

    def _compress(self) -> None:
        """Replace the rows by a Cholesky factor of their Gram matrix, which has the same fits."""
        full = self.full
        A = full.columns.matrix()
        gram = A.T @ A
        gram = gram.toarray() if sp.issparse(gram) else gram
        sizes = np.sqrt(gram.diagonal())
        sizes = np.where(sizes > 0, sizes, 1.0)
        gram = (gram - full.overlaps @ full.overlaps.T) / np.outer(sizes, sizes)
        factor, pivots, rank, _ = dpstrf(gram, tol=_RANK_TOLERANCE)
        if not rank:
            return
        factor = np.triu(factor[:rank]) * sizes[pivots - 1]
        self.triangle, self.leading = factor[:, :rank], pivots[:rank] - 1
        self.model = LeastSquares(
            Columns.of(factor[:, np.argsort(pivots)]), np.empty((0, rank)), self._down(full.target)
        )

    def _down(self, vector: np.ndarray) -> np.ndarray:
        """A vector over the samples, in the coordinates of the compressed rows."""
        moments = self.full.columns.correlate(vector[None])[0, self.leading]
        return scipy.linalg.solve_triangular(self.triangle, moments, "T", check_finite=False)

    def to_model(self, residual: np.ndarray) -> np.ndarray:
        """A residual of the problem, as one of the model."""
        projected = self.full.project(residual[0, self.live] / self.root)
        return projected if self.triangle is None else self._down(projected)

    def from_model(self, residual: np.ndarray) -> np.ndarray:
        """A residual of the model, as one of the problem."""
        if self.triangle is not None:
            beta, explained = np.zeros(len(self.full.columns)), self.model.target - residual
            beta[self.leading] = scipy.linalg.solve_triangular(
                self.triangle, explained, check_finite=False
            )
            residual = self.full.target - self.full.times(beta)
        of_problem = np.zeros(self.gradient.shape)
        of_problem[0, self.live] = self.root * self.full.project(residual)
        return of_problem

    def shed(self) -> int:
        """Keep only the model, after which residuals cannot be mapped. Returns its entries."""
        self.full = self.model
        return self.model.columns.n_entries

    def gamma(self, fitted: np.ndarray) -> np.ndarray:
        """The model's best free coefficients, when X's columns predict `fitted`."""
        pull = self.curvature.factor**2 * (self.shifted_f - fitted) - self.gradient
        return self.projection.solve(pull)


def _weighted(
    columns: Columns, live: np.ndarray, root: np.ndarray, gain: np.ndarray, basis: np.ndarray
) -> Columns:
    if columns.rows is None:
        starts = np.arange(len(columns) + 1, dtype=np.uint64) * np.uint64(len(live))
        values = _weighted_dense(columns.matrix().T, live.astype(np.uint32), root, gain, basis)
        return Columns(len(live), starts, None, values.ravel())
    place = np.full(columns.n_samples, -1, np.int32)
    place[live] = np.arange(len(live))
    starts, rows, values = _weighted_sparse(*columns.arrays, place, root, gain)
    return Columns(len(live), starts, rows, values)


@vector_kernel
def _weighted_dense(
    transposed: np.ndarray, live: np.ndarray, root: np.ndarray, gain: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Dense columns can be projected at once, which keeps their digits and aids Jacobi's guess."""
    weighted = np.empty((len(gain), len(live)))
    for j in range(len(gain)):
        for i in range(len(live)):
            weighted[j, i] = transposed[j, live[i]] * root[i] * gain[j]
        project_out(basis, weighted[j])
    return weighted


@vector_kernel
def _weighted_sparse(
    starts: np.ndarray,
    rows: RowIndices,
    values: np.ndarray,
    place: np.ndarray,
    root: np.ndarray,
    gain: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    new_starts = np.zeros(len(starts), np.uint64)
    new_rows, new_values, count = np.empty(len(values), np.uint32), np.empty(len(values)), 0
    for j in range(len(gain)):
        for at in range(starts[j], starts[j + 1]):
            row = place[row_at(rows, at, starts[j])]
            if row >= 0:
                new_rows[count], new_values[count] = row, values[at] * root[row] * gain[j]
                count += 1
        new_starts[j + 1] = count
    return new_starts, new_rows[:count], new_values[:count]


@vector_kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vector_kernel
def add_multiple(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * vector[i]


@vector_kernel
def project_out(basis: np.ndarray, vector: np.ndarray) -> None:
    for k in range(len(basis)):
        add_multiple(vector, -dot(basis[k], vector), basis[k])


@vector_kernel
def duality_gap(
    target: np.ndarray,
    fitted: np.ndarray,
    residual: np.ndarray,
    strength: Strength,
    assessment: Assessment,
) -> float:
    """The model's gap, by the bounds of `Problem.lower_bound`.

    It is summed from small parts, as the difference of the two objectives would lose digits.
    """
    alpha, l1_ratio, (penalty, ratio, excess) = strength.alpha, strength.l1_ratio, assessment
    square, overlap, unexplained = dot(residual, residual), dot(residual, fitted), 0.0
    drift = 0.0  # the residual's inner product with what it fails to match
    for i in range(len(target)):
        miss = target[i] - fitted[i] - residual[i]
        unexplained += miss * miss
        drift += miss * residual[i]
    best = (square + drift + overlap) / square if square > 0 else 0.0
    share = max(min(l1_ratio / ratio if ratio > 0 else np.inf, best), 0.0)
    rest = 1 - share
    gap = (unexplained + rest * rest * square) / 2 + rest * drift - share * overlap
    if l1_ratio < 1:
        gap = min(gap, unexplained / 2 - overlap + alpha * excess / (2 * (1 - l1_ratio)))
    return gap + alpha * penalty
