"""Solving one majorising ridge by conjugate gradients, with X wherever the executor keeps it.

The loss is replaced by Newton's model around some predictions, with gradient G and Hessian
``B @ B.T``. The ridge's residual is then ``r = B @ s - G``, where

    (I + B.T @ K @ B) @ s = a known vector,    K = X @ diag(d) @ X.T,

and r is orthogonal to the free columns. Each step is a sum over the blocks of X, so the steps do
not depend on how the blocks are shared out.
"""

from dataclasses import dataclass

import numpy as np

from ..blocks.columns import Columns
from ..objective import passes
from ..objective.curvature import Curvature
from ..objective.free import FreeColumns, Projection
from ..objective.passes import Preconditioner, Ridge
from ..objective.problem import Problem
from .factored import Factored

_FALL = 20.0  # a solve goes on until its error's square has fallen this many times ...
GAP_SHARE = 0.1  # ... and it costs no more than this share of the last gap
MOST_STEPS = 500
_INNER_FALL, _INNER_STEPS = 300.0, 50
_INNER_ENTRIES = 200  # of X and P for each sample, counting Python's own time as 2,000 samples
_TINY_ENTRIES, _TINY_FALL = 5000, 1e20
_TALL = 2  # with this many samples a feature, the features' space is the better conditioned


@dataclass
class RidgeFit:
    """A residual, X times the coefficients that it gives, and the free coefficients."""

    residual: np.ndarray
    fitted: np.ndarray
    gamma: np.ndarray

    def predictions(self, problem: Problem) -> np.ndarray:
        return self.fitted + problem.offset + problem.free.times(self.gamma)


@dataclass(frozen=True)
class NewtonModel:
    f: np.ndarray
    gradient: np.ndarray
    curvature: Curvature


def needed_fall(problem: Problem) -> float:
    """By how much a solve must lower its error's square.

    A tiny problem in memory is solved to rounding, which costs little. Its fit is then the same
    to many digits whether a row is repeated or weighted.
    """
    return _TINY_FALL if is_tiny(problem) else _FALL


def is_tiny(problem: Problem) -> bool:
    executor = problem.executor
    few = executor.n_samples * executor.n_features <= _TINY_ENTRIES
    return few and executor.local_lane is not None


def worth_strong_columns(problem: Problem) -> bool:
    """Whether a pass over X costs far more than the driver's own work on a step."""
    return problem.executor.n_entries > _INNER_ENTRIES * (problem.executor.n_samples + 2000)


def is_tall(problem: Problem) -> bool:
    return bool(np.count_nonzero(problem.loss.weights) > _TALL * problem.executor.n_features)


class _Jacobi:
    """Jacobi's preconditioner, held to steps that keep r orthogonal to the free columns."""

    def __init__(self, free: FreeColumns, curvature: Curvature, diagonal: np.ndarray) -> None:
        self.free, self.curvature = free, curvature
        self.inverse = 1 / (1 + curvature.factor**2 * np.maximum(diagonal, 0))
        self.projection = Projection(free, curvature, self.inverse)

    def absorb(self, error: np.ndarray) -> np.ndarray:
        """Take out of `error` what the free coefficients can mend, and return their change."""
        step = self.projection.solve(self.curvature.root(self.inverse * error))
        error -= self.curvature.root_t(self.free.times(step))
        return step


class _InnerSolver:
    """Solves roughly with the preconditioner in place of X, which needs no pass.

    A few strong columns are what makes a ridge slow to solve, and a diagonal cannot mimic them.
    """

    def __init__(
        self, free: FreeColumns, curvature: Curvature, preconditioner: Preconditioner
    ) -> None:
        self.curvature, self.weak = curvature, 1 + curvature.factor**2 * preconditioner.diagonal
        self.columns, diagonal = None, preconditioner.diagonal.copy()
        if preconditioner.strong:
            self.columns = Columns.join([columns for columns, _ in preconditioner.strong])
            self.d = np.concatenate([d for _, d in preconditioner.strong])
            self.columns.add_squares(diagonal, self.d, np.zeros(len(self.d)))
        self.jacobi = _Jacobi(free, curvature, diagonal)

    def solve(self, error: np.ndarray) -> np.ndarray:
        """For an error that `jacobi` has absorbed."""
        jacobi, curvature = self.jacobi, self.curvature
        direction = jacobi.inverse * error
        if self.columns is None:
            return direction
        solution, error = np.zeros(error.shape), error.copy()
        first = size = np.vdot(error, direction)
        for _ in range(_INNER_STEPS):
            if not size > first / _INNER_FALL:
                break
            moved = np.zeros(error.shape)
            self.columns.add_product(moved, self.d, curvature.root(direction))
            image = np.maximum(self.weak, 1) * direction + curvature.root_t(moved)
            length = size / np.vdot(direction, image)
            solution += length * direction
            error -= length * image
            jacobi.absorb(error)
            scaled, last = jacobi.inverse * error, size
            size = np.vdot(error, scaled)
            direction = scaled + size / last * direction
        return solution


def solve_over_samples(
    problem: Problem,
    ridge: Ridge,
    preconditioner: Preconditioner,
    model: NewtonModel,
    fit: RidgeFit,
    gap: float,
    dense: np.ndarray | None,
) -> int:
    """Improve `fit` in place, and return the steps taken.

    Half the squared error is the ridge's own duality gap. `dense` is X, if the ridge is to be
    factored.
    """
    curvature, fall = model.curvature, needed_fall(problem)
    inner = _InnerSolver(problem.free, curvature, preconditioner)
    precondition = inner.solve
    if dense is not None:
        projection = Projection(problem.free, curvature)
        precondition = Factored(dense, ridge.d, curvature, projection, False).solve
    error = -curvature.unroot(fit.residual + model.gradient)
    error -= curvature.root_t(fit.predictions(problem) - model.f)
    direction = image = np.zeros(error.shape)
    first, bend = 0.0, np.inf
    for count in range(MOST_STEPS):
        fit.gamma = fit.gamma + inner.jacobi.absorb(error)
        size = np.vdot(error, inner.jacobi.inverse * error)
        first = first or size
        if not size > 0 or (size <= first / fall and np.vdot(error, error) <= 2 * GAP_SHARE * gap):
            return count
        # This form of the new direction allows for a preconditioner that is itself inexact.
        scaled = precondition(error)
        direction = scaled - np.vdot(scaled, image) / bend * direction
        change = curvature.root(direction)
        moved = problem.executor.over_features(passes.product, ridge.d, change)
        image = direction + curvature.root_t(moved)
        bend = np.vdot(direction, image)
        length = np.vdot(direction, error) / bend
        fit.residual = fit.residual + length * change
        fit.fitted = fit.fitted + length * moved
        error -= length * image
    return MOST_STEPS


def solve_over_features(
    problem: Problem,
    ridge: Ridge,
    model: NewtonModel,
    fit: RidgeFit,
    gap: float,
    dense: np.ndarray | None,
) -> None:
    """The same, for far more samples than features, so that vectors over features are short."""
    executor, curvature, free = problem.executor, model.curvature, problem.free
    d, centre = (executor.collect(part) for part in ridge)
    centre = centre if len(centre) else np.zeros((1, len(d)))
    projection = Projection(free, curvature)

    def correlate(vectors: np.ndarray) -> np.ndarray:
        return executor.collect(executor.over_features(passes.correlate, vectors))

    def bent(change: np.ndarray, gradient: np.ndarray | float = 0.0) -> np.ndarray:
        """The model's gradient after a change of f, once the free columns have followed it."""
        moved_gradient = gradient + curvature.root(curvature.root_t(change))
        return moved_gradient - curvature.root(
            curvature.root_t(free.times(projection.solve(moved_gradient)))
        )

    sums = executor.over_features(passes.column_curvature, curvature.diagonal, free.intercept)
    stiffness = executor.collect(sums)
    coef = centre + d * correlate(fit.residual)
    residual = -bent(fit.predictions(problem) - model.f, model.gradient)
    error = correlate(residual) - (coef - centre) / d
    direction, first, last = np.zeros(error.shape), 0.0, np.inf
    fall = needed_fall(problem)
    factored = None if dense is None else Factored(dense, d, curvature, projection, True)
    for _ in range(MOST_STEPS):
        scaled = error / (stiffness + 1 / d) if factored is None else factored.solve(error)
        size = np.vdot(error, scaled)
        first = first or size
        # The round takes its coefficients from the residual, so they differ by ``d * error``.
        cost = np.vdot(stiffness, np.square(d * error)) / 2
        if not size > 0 or (cost <= first / fall and cost <= GAP_SHARE * gap):
            break
        direction, last = scaled + size / last * direction, size
        change = bent(executor.over_features(passes.predict, executor.spread(direction), None))
        image = correlate(change) + direction / d
        length = size / np.vdot(direction, image)
        residual -= length * change
        error -= length * image
    fit.residual = residual
    fit.fitted = executor.over_features(passes.ridge_fit, ridge, residual)
    moved = curvature.root(curvature.root_t(fit.predictions(problem) - model.f))
    fit.gamma = fit.gamma - projection.solve(model.gradient + moved)
