"""A Cholesky factor of a tiny problem's ridge, as the preconditioner of conjugate gradients.

Such a ridge is solved to rounding. Under a diagonal that takes dozens of steps, and Python spends
longer on each of them than on the whole factor.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from ..blocks.columns import Columns
from ..objective.curvature import Curvature
from ..objective.free import Projection
from ..objective.problem import Problem

_MOST_SIDE, _MOST_CELLS = 400, 200_000  # of the factor, and of the matrix that it is made from
_JITTER = 1e-14


def dense_columns(problem: Problem, tall: bool) -> np.ndarray | None:
    """A tiny problem's X, unless it has too many responses or classes for a factor to pay."""
    lane, n_rows = problem.executor.local_lane, problem.loss.shape[0]
    assert lane is not None
    height, width = n_rows * lane.n_samples, n_rows * lane.n_features
    if (width if tall else height) > _MOST_SIDE or height * width > _MOST_CELLS:
        return None
    X = Columns.join([columns for _, columns in lane.columns()]).matrix()
    return np.asarray(X.toarray() if sp.issparse(X) else X)


class Factored:
    """Inverts a ridge's system over the features if it is `tall`, and else over the samples."""

    def __init__(
        self,
        X: np.ndarray,
        d: np.ndarray,
        curvature: Curvature,
        projection: Projection,
        tall: bool,
    ) -> None:
        self.tall, self.root = tall, np.sqrt(d)
        design = curvature.weigh(X * self.root)
        self.basis = np.empty((len(design), 0))  # of what the free columns can fit
        if projection.whitener.size:
            self.basis = curvature.weigh(projection.free.matrix) @ projection.whitener
            design -= self.basis @ (self.basis.T @ design)
        gram = design.T @ design if tall else design @ design.T
        gram[np.diag_indices(len(gram))] += 1 + _JITTER * gram.trace()
        self.factor, failure = dpotrf(gram)
        if failure:  # it is only a preconditioner, so the steps can do without it
            self.factor = np.diag(np.sqrt(gram.diagonal()))

    def solve(self, error: np.ndarray) -> np.ndarray:
        if self.tall:
            solution = dpotrs(self.factor, (self.root * error).ravel())[0]
            return np.asarray(self.root * solution.reshape(error.shape))
        solution = dpotrs(self.factor, self._project(error.ravel()))[0]
        return self._project(solution).reshape(error.shape)

    def _project(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(vector - self.basis @ (vector @ self.basis))
