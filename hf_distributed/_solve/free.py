"""Unpenalised terms: the intercept and covariates, or all columns when nothing is penalised."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from .losses import Loss

_DIRECT = 2000  # up to this many columns, their Gram matrix is small enough to factor


class FreeTerms:
    """Columns whose coefficients are not penalised. The intercept, if any, is the first."""

    def __init__(self, n_samples: int, intercept: bool, covariates: Any = None) -> None:
        self.intercept = intercept
        parts = [np.ones((n_samples, int(intercept)))] + (
            [] if covariates is None else [covariates]
        )
        self.matrix: Any = sp.hstack(parts, "csc") if sp.issparse(covariates) else np.hstack(parts)

    def __len__(self) -> int:
        return int(self.matrix.shape[1])

    def widened(self, columns: Any) -> "FreeTerms":
        """These terms, and then some more."""
        old = self.matrix[:, int(self.intercept) :]
        both = (
            sp.hstack([sp.csc_array(old), columns], "csc")
            if sp.issparse(columns)
            else np.hstack([old, columns])
        )
        return FreeTerms(len(old), self.intercept, both)

    def regress(self, weights: np.ndarray, weighted_target: np.ndarray) -> np.ndarray:
        """Weighted least squares. Redundant columns share their effect; constant ones get none."""
        if len(self) == self.intercept:
            return np.full(len(self), weighted_target.sum() / weights.sum())
        root = np.sqrt(weights)
        Z, means = self._centred(weights)
        Z = sp.csc_array(Z.multiply(root[:, None])) if sp.issparse(Z) else Z * root[:, None]
        norms = np.sqrt((Z * Z).sum(axis=0))
        norms[norms <= 1e-12 * np.abs(means) * np.linalg.norm(root)] = np.inf
        target = weighted_target / np.where(root > 0, root, 1)
        found = _least_squares(Z * (1 / norms), target) / norms
        found[0] -= means @ found
        return found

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

    def fit(
        self, loss: Loss, weights: np.ndarray, f: np.ndarray, gamma: np.ndarray, steps: int = 100
    ) -> None:
        """Minimise the loss over these terms by Newton's method, updating `f` and `gamma`."""
        if self.intercept and not gamma.any():
            gamma[0] = loss.level(weights, f)
            f += gamma[0]
        for _ in range(steps if len(self) else 0):
            gradient = weights * loss.slope(f)
            step = -self.regress(weights * loss.second_derivative(f), gradient)
            change = self.matrix @ step
            if not loss.quadratic:
                value, fall = weights @ loss.value(f), -gradient @ change
                for _ in range(60):
                    # A step that merely does no harm can swing across a Huber loss for ever.
                    enough = value * (1 + 1e-14) + 0.2 * (gradient @ change)
                    if weights @ loss.value(f + change) <= enough:
                        break
                    step, change = step / 2, change / 2
            f += change
            gamma += step
            if loss.quadratic or fall <= 1e-16 * value:
                return

    def dual_point(self, loss: Loss, weights: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The loss's slopes at `f`, made orthogonal to these columns as the dual requires."""
        slope = loss.slope(f)
        if len(self):
            curvature = loss.second_derivative(f)
            slope -= curvature * (self.matrix @ self.regress(weights * curvature, weights * slope))
        slope[weights == 0] = 0
        if (limit := loss.steepest()) < np.inf:
            slope *= limit / max(np.abs(slope).max(), limit)
        return slope


def _least_squares(Z: Any, target: np.ndarray) -> np.ndarray:
    if not sp.issparse(Z):
        return scipy.linalg.lstsq(Z, target, 1e-11, lapack_driver="gelsy")[0]
    if Z.shape[1] > _DIRECT:
        return lsmr(Z, target, atol=1e-14, btol=1e-14, maxiter=10_000)[0]
    return scipy.linalg.lstsq((Z.T @ Z).toarray(), Z.T @ target, 1e-14, lapack_driver="gelsy")[0]
