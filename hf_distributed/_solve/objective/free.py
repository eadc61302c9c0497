"""Unpenalised columns: the intercept and covariates, or all columns when nothing is penalised."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from .curvature import Curvature, Diagonal
from .losses import Loss

_DIRECT = 2000  # up to this many columns, their Gram matrix is small enough to factor
_REDUNDANT = 1e-13  # an eigenvalue of a scaled Gram matrix that is under this is rounding
_HALVINGS = 60
_ARMIJO = 0.2  # a step that merely does no harm can swing across a Huber loss for ever


class FreeColumns:
    """Columns Z whose coefficients `gamma` are not penalised. The intercept, if any, is first."""

    def __init__(self, n_samples: int, intercept: bool, covariates: Any = None) -> None:
        self.intercept = intercept
        parts = [np.ones((n_samples, int(intercept)))] + (
            [] if covariates is None else [covariates]
        )
        self.matrix: Any = sp.hstack(parts, "csc") if sp.issparse(covariates) else np.hstack(parts)

    def __len__(self) -> int:
        return int(self.matrix.shape[1])

    def widened(self, columns: Any) -> "FreeColumns":
        """These columns, and then some more."""
        old = self.matrix[:, int(self.intercept) :]
        both = (
            sp.hstack([sp.csc_array(old), columns], "csc")
            if sp.issparse(columns)
            else np.hstack([old, columns])
        )
        return FreeColumns(len(old), self.intercept, both)

    def times(self, gamma: np.ndarray) -> np.ndarray:
        """``gamma @ Z.T``."""
        if len(self) == self.intercept == 1:  # BLAS is slow on a product this thin
            return gamma.repeat(self.matrix.shape[0], axis=1)
        return np.ascontiguousarray(gamma @ self.matrix.T)

    def newton_step(self, curvature: Curvature, gradient: np.ndarray) -> np.ndarray:
        """The change of `gamma` that minimises a quadratic model of the loss."""
        if not len(self):
            return np.empty((len(gradient), 0))
        if not isinstance(curvature, Diagonal):
            return -Projection(self, curvature).solve(gradient)
        rows = zip(curvature.factor, gradient, strict=True)
        return -np.stack([self._regress(root, slopes) for root, slopes in rows])

    def _regress(self, root: np.ndarray, weighted_target: np.ndarray) -> np.ndarray:
        """Weighted least squares. Redundant columns share their effect; constant ones get none."""
        if len(self) == self.intercept:
            return np.full(len(self), weighted_target.sum() / (root @ root))
        Z, means = self._centred(root**2)
        Z = sp.csc_array(Z.multiply(root[:, None])) if sp.issparse(Z) else Z * root[:, None]
        norms = np.sqrt((Z * Z).sum(axis=0))
        norms[norms <= 1e-12 * np.abs(means) * np.linalg.norm(root)] = np.inf
        target = weighted_target / np.where(root > 0, root, 1)
        coef = _least_squares(Z * (1 / norms), target) / norms
        coef[0] -= means @ coef
        return coef

    def _centred(self, weights: np.ndarray) -> tuple[Any, np.ndarray]:
        """The columns less their means, since one far from 0 would pass for the intercept."""
        Z, means = self.matrix, np.zeros(len(self))
        if not self.intercept:
            return Z, means
        means[1:] = (Z.T @ weights)[1:] / weights.sum()
        if not sp.issparse(Z):
            return Z - means, means
        counts = np.diff(Z.indptr)
        means[counts < Z.shape[0]] = 0  # a column with zeros is near 0 already
        return sp.csc_array((Z.data - means.repeat(counts), Z.indices, Z.indptr), Z.shape), means

    def fit(self, loss: Loss, f: np.ndarray, gamma: np.ndarray, steps: int = 100) -> None:
        """Minimise the loss over these columns by Newton's method, updating `f` and `gamma`."""
        if self.intercept and not gamma.any():
            gamma[:, 0] = loss.level(f)
            f += gamma[:, :1]
        for _ in range(steps if len(self) else 0):
            gradient = loss.gradient(f)
            step = self.newton_step(loss.curvature(f), gradient)
            change = self.times(step)
            if not loss.quadratic:
                value, fall = loss.value(f), -np.vdot(gradient, change)
                for _ in range(_HALVINGS):
                    enough = value * (1 + 1e-14) + _ARMIJO * np.vdot(gradient, change)
                    if loss.value(f + change) <= enough + loss.rounding():
                        break
                    step, change = step / 2, change / 2
            f += change
            gamma += step
            if loss.quadratic or fall <= 1e-16 * value:
                return

    def residual(self, loss: Loss, f: np.ndarray) -> np.ndarray:
        """Minus the loss's gradient at `f`, made orthogonal to these columns as the dual asks."""
        gradient = loss.gradient(f)
        if len(self):
            curvature = loss.curvature(f)
            change = self.times(self.newton_step(curvature, gradient))
            gradient += curvature.root(curvature.root_t(change))
        return -gradient


class Projection:
    """Solves ``Z.T @ B @ diag(metric) @ B.T @ Z @ gamma = Z.T @ z`` for many `z`."""

    def __init__(
        self, free: FreeColumns, curvature: Curvature, metric: np.ndarray | float = 1.0
    ) -> None:
        self.free, self.shape = free, (len(curvature.factor), len(free))
        self.whitener = np.empty((0, 0))
        if not len(free):
            return
        Z, weights = free.matrix, curvature.factor**2 * metric
        if isinstance(curvature, Diagonal) and self.shape == (1, 1) and free.intercept:
            total = weights.sum()  # the usual case, and every Newton step makes a projection
            self.whitener = np.full((1, 1), total**-0.5) if total > 0 else np.empty((1, 0))
            return
        if isinstance(curvature, Diagonal):
            gram = scipy.linalg.block_diag(*((Z.T * row) @ Z for row in weights))
        else:
            units = np.eye(self.shape[0] * self.shape[1]).reshape(-1, *self.shape)
            images = (curvature.root(metric * curvature.root_t(free.times(u))) for u in units)
            gram = np.array([(image @ Z).ravel() for image in images])
        sizes = np.sqrt(weights @ (Z * Z)).ravel()
        sizes[sizes == 0] = np.inf
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        kept = values > _REDUNDANT * max(values[-1], 1.0)
        self.whitener = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]

    def solve(self, z: np.ndarray) -> np.ndarray:
        moments = (z @ self.free.matrix).ravel()
        return (self.whitener @ (moments @ self.whitener)).reshape(self.shape)


def _least_squares(Z: Any, target: np.ndarray) -> np.ndarray:
    if not sp.issparse(Z):
        return scipy.linalg.lstsq(Z, target, 1e-11, lapack_driver="gelsy")[0]
    if Z.shape[1] > _DIRECT:
        return lsmr(Z, target, atol=1e-14, btol=1e-14, maxiter=10_000)[0]
    return scipy.linalg.lstsq((Z.T @ Z).toarray(), Z.T @ target, 1e-14, lapack_driver="gelsy")[0]
