"""Solving one majorising ridge by conjugate gradients, with X wherever the executor keeps it.

The loss is replaced by Newton's model around some predictions, with gradient G and Hessian
``B @ B.T``. The ridge's residual is then ``r = B @ s - G``, where

    (I + B.T @ K @ B) @ s = a known vector,    K = X @ diag(d) @ X.T,

and r is orthogonal to the free columns. Each step is a sum over the blocks of X, so the steps do
not depend on how the blocks are shared out.
"""

from dataclasses import dataclass

import numpy as np

from . import passes
from .curvature import Curvature
from .executors import InProcess
from .free import Projection
from .passes import Pulled
from .problem import Problem

_FALL = 50.0  # a solve goes on until its error's square has fallen this many times ...
GAP_SHARE = 0.03  # ... and it costs no more than this share of the last gap
MOST_STEPS = 500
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
    executor = problem.executor
    tiny = executor.n_samples * executor.n_features <= _TINY_ENTRIES
    return _TINY_FALL if tiny and isinstance(executor, InProcess) else _FALL


def is_tall(problem: Problem) -> bool:
    return bool(np.count_nonzero(problem.loss.weights) > _TALL * problem.executor.n_features)


def solve_over_samples(
    problem: Problem, pulled: Pulled, model: NewtonModel, fit: RidgeFit, gap: float
) -> None:
    """Improve `fit` in place. Half the squared error is the ridge's own duality gap."""
    curvature, free = model.curvature, problem.free
    inverse = 1 / (1 + curvature.factor**2 * np.maximum(pulled.diagonal, 0))  # Jacobi's
    projection = Projection(free, curvature, inverse)
    error = -curvature.unroot(fit.residual + model.gradient)
    error -= curvature.root_t(fit.predictions(problem) - model.f)
    direction, first, last = np.zeros(error.shape), 0.0, np.inf
    fall = needed_fall(problem)
    for _ in range(MOST_STEPS):
        # Moving the free coefficients keeps the next step orthogonal to their columns.
        step = projection.solve(curvature.root(inverse * error))
        fit.gamma = fit.gamma + step
        error -= curvature.root_t(free.times(step))
        scaled = inverse * error
        size = np.vdot(error, scaled)
        first = first or size
        if not size > 0 or (size <= first / fall and np.vdot(error, error) <= 2 * GAP_SHARE * gap):
            return
        direction, last = scaled + size / last * direction, size
        change = curvature.root(direction)
        moved = problem.executor.over_features(passes.product, pulled.ridge.d, change).f
        image = direction + curvature.root_t(moved)
        length = size / np.vdot(direction, image)
        fit.residual = fit.residual + length * change
        fit.fitted = fit.fitted + length * moved
        error -= length * image


def solve_over_features(
    problem: Problem, pulled: Pulled, model: NewtonModel, fit: RidgeFit, gap: float
) -> None:
    """The same, for far more samples than features, so that vectors over features are short."""
    executor, curvature, free = problem.executor, model.curvature, problem.free
    d, centre = (executor.collect(part) for part in pulled.ridge)
    centre = centre if len(centre) else np.zeros((1, len(d)))
    projection = Projection(free, curvature)

    def correlate(vectors: np.ndarray) -> np.ndarray:
        return executor.collect(executor.over_features(passes.correlate, vectors).values)

    def bent(change: np.ndarray, gradient: np.ndarray | float = 0.0) -> np.ndarray:
        """The model's gradient after a change of f, once the free columns have followed it."""
        found = gradient + curvature.root(curvature.root_t(change))
        return found - curvature.root(curvature.root_t(free.times(projection.solve(found))))

    sums = executor.over_features(passes.column_curvature, curvature.diagonal, free.intercept)
    stiffness = executor.collect(sums.values)
    coef = centre + d * correlate(fit.residual)
    residual = -bent(fit.predictions(problem) - model.f, model.gradient)
    error = correlate(residual) - (coef - centre) / d
    direction, first, last = np.zeros(error.shape), 0.0, np.inf
    fall = needed_fall(problem)
    for _ in range(MOST_STEPS):
        scaled = error / (stiffness + 1 / d)
        size = np.vdot(error, scaled)
        first = first or size
        # The round takes its coefficients from the residual, so they differ by ``d * error``.
        cost = np.vdot(stiffness, np.square(d * error)) / 2
        if not size > 0 or (cost <= first / fall and cost <= GAP_SHARE * gap):
            break
        direction, last = scaled + size / last * direction, size
        change = bent(executor.over_features(passes.predict, executor.spread(direction), None).f)
        image = correlate(change) + direction / d
        length = size / np.vdot(direction, image)
        residual -= length * change
        error -= length * image
    fit.residual = residual
    fit.fitted = executor.over_features(passes.ridge_fit, pulled.ridge, residual).f
    moved = curvature.root(curvature.root_t(fit.predictions(problem) - model.f))
    fit.gamma = fit.gamma - projection.solve(model.gradient + moved)
