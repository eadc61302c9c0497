"""Adjusting the scales of standardised columns: for rounding, and to a power."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._runtime.rounding import SINGLE_ROUNDING, only_rounding
from ..._solve.blocks.executor import Lane
from ..._solve.blocks.roles import PerFeature
from ..._solve.objective.passes import Scaling
from ..._solve.objective.problem import Problem


def without_rounding(
    problem: Problem, shifts: np.ndarray | None, factor: np.ndarray | None, standardize: bool
) -> Problem:
    """Treat as constant the columns that only rounding keeps from being so on the training rows.

    Standardising would blow such a column up into a feature, with a huge coefficient. `shifts`
    were taken off the columns.
    """
    executor, scaling, intercept = problem.executor, problem.scaling, problem.free.intercept
    fields = [None if values is None else executor.spread(values) for values in (shifts, factor)]
    if standardize and intercept:  # the means and spreads are known, so try them before reading X
        suspects = executor.over_features(_count_suspects, scaling.scale, scaling.means, *fields)
        if not suspects:
            return problem
    rescaled = executor.over_features(_rescale, scaling, problem.loss.weights, intercept, *fields)
    return replace(problem, scaling=rescaled)


def _count_suspects(
    lane: Lane,
    scale: PerFeature,
    means: PerFeature,
    shifts: PerFeature | None,
    factor: PerFeature | None,
) -> int:
    spreads = scale if factor is None else scale / factor
    means = means if shifts is None else means + shifts
    return int(np.count_nonzero(spreads <= SINGLE_ROUNDING * np.abs(means)))


def _rescale(
    lane: Lane,
    scaling: Scaling,
    weights: np.ndarray,
    intercept: bool,
    shifts: PerFeature | None,
    factor: PerFeature | None,
) -> Scaling:
    flat, rows = np.zeros(lane.n_features, bool), np.flatnonzero(weights)
    shifts = np.zeros(lane.n_features) if shifts is None else shifts
    for at, columns in lane.columns():
        means, spreads = columns.moments(weights)
        near = np.flatnonzero(
            (spreads > 0) & (spreads <= SINGLE_ROUNDING * abs(means + shifts[at]))
        )
        if len(near):
            values = columns.take(near).matrix()[rows]
            values = values.toarray() if sp.issparse(values) else values  # they have no zeros
            flat[at][near] = are_constant(values, shifts[at][near])
    squares = np.where(flat & intercept, 0.0, scaling.squares)
    scale = np.where(flat, 1.0 if factor is None else factor, scaling.scale)
    return Scaling(scale, scaling.means, squares, int((squares == 0).sum()))


def with_power(problem: Problem, power: float, factor: np.ndarray | None) -> Problem:
    """A standardised problem, with each column's scale raised to a power.

    A constant column gets the root mean square of the others' scales. Smoothness gives it its
    neighbours' scaled coefficient, which a scale of 1 would turn into units that are not theirs.
    """
    executor, scaling = problem.executor, problem.scaling
    factors = None if factor is None else executor.spread(factor)
    n_varying = executor.n_features - scaling.n_constant
    total = executor.over_features(_sum_of_squares, scaling, power, factors)
    typical = np.sqrt(total / n_varying) if n_varying else 1.0
    scale = executor.over_features(_raise, scaling, power, factors, typical)
    return replace(problem, scaling=scaling._replace(scale=scale))


def _raise(
    lane: Lane, scaling: Scaling, power: float, factor: PerFeature | None, constant: float
) -> PerFeature:
    multiplier = 1.0 if factor is None else factor
    return (
        np.where(scaling.squares > 0, (scaling.scale / multiplier) ** power, constant) * multiplier
    )


def _sum_of_squares(lane: Lane, scaling: Scaling, power: float, factor: PerFeature | None) -> float:
    spreads = scaling.scale if factor is None else scaling.scale / factor
    return float((spreads[scaling.squares > 0] ** (2 * power)).sum())


def are_constant(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Which dense columns are constant up to rounding, once `shifts` are added back."""
    return only_rounding(values.min(axis=0) + shifts, values.max(axis=0) + shifts)
