"""Selecting among a fit's coefficients while they stay with the lanes."""

import numpy as np

from .blocks.executor import Executor, Lane
from .blocks.roles import Listed, PerFeature
from .objective.problem import Point, Problem
from .selection import two_means

_BIN_SHIFT = 46  # a bin is the floats that share all the bits above these: 64 bins to an octave
_SLACK = 1e-9  # far above the rounding of a mean


def _mask(lane: Lane, beta: PerFeature, kept: PerFeature) -> PerFeature:
    return np.where(kept, beta, 0.0)


def masked(problem: Problem, point: Point, kept: np.ndarray) -> Point:
    """The point with only the coefficients that `kept` marks."""
    executor = problem.executor
    beta = executor.over_features(_mask, point.beta, executor.spread(kept))
    return problem.evaluate(beta, point.gamma)[0]


def norms(beta: np.ndarray) -> np.ndarray:
    """The norm of each feature's coefficients."""
    return np.abs(beta[0]) if len(beta) == 1 else np.asarray(np.linalg.norm(beta, axis=0))


def upper_cluster(executor: Executor, beta: PerFeature, factor: np.ndarray | None) -> PerFeature:
    """Mark the features that `two_means` chooses by their norms over `factor`."""
    divisor = None if factor is None else executor.spread(factor)
    sizes = executor.over_features(_sizes, beta, divisor)
    if executor.local_lane is not None:  # they are all here, and one sort is quicker
        return two_means(sizes)
    return executor.over_features(_at_least, sizes, _least_upper(executor, sizes))


def _sizes(lane: Lane, beta: PerFeature, factor: PerFeature | None) -> PerFeature:
    return norms(beta) if factor is None else norms(beta) / factor


def _at_least(lane: Lane, sizes: PerFeature, least: float) -> PerFeature:
    return sizes >= least


def _least_upper(executor: Executor, sizes: PerFeature) -> float:
    """Where the upper cluster starts, exactly, from two tallies of the sizes.

    The best cut lies midway between the means of the two clusters, and that midpoint rises with
    the cut. So the first tally, by bins, shows the few bins that the cut can lie inside. The
    second tells apart the values in those.
    """
    starts, counts, sums = _tallied(executor, sizes, ())
    if not len(starts):
        return np.inf
    zeros, bins = executor.n_features - counts.sum(), _bins(starts)
    below, above, lower, upper = _sides(zeros, counts, sums)
    ends = ((bins + 1) << _BIN_SHIFT).view(float)
    # The mean of an empty cluster is replaced by a bound on that of its first member.
    middle = (lower / np.maximum(below, 1) + upper / above) / 2
    last = (sums.sum() / executor.n_features + ends[-1]) / 2
    reached = np.r_[middle[1:], last] >= starts * (1 - _SLACK)
    unsure = bins[reached & (middle <= ends * (1 + _SLACK))]
    starts, counts, sums = _tallied(executor, sizes, tuple(unsure.tolist()))
    below, above, lower, upper = _sides(zeros, counts, sums / sums.max())
    return float(starts[np.argmax(lower**2 / np.maximum(below, 1) + upper**2 / above)])


def _sides(zeros: int, counts: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, ...]:
    """For a cut before each group: how many sizes lie below and above it, and their two sums."""
    below, lower = (np.r_[0, np.cumsum(values)[:-1]] for values in (counts, sums))
    above, upper = (np.cumsum(values[::-1])[::-1] for values in (counts, sums))
    return zeros + below, above, lower, upper


def _bins(sizes: np.ndarray) -> np.ndarray:
    return sizes.view(np.int64) >> _BIN_SHIFT


def _tallied(
    executor: Executor, sizes: PerFeature, opened: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The groups of positive sizes, ascending: where each starts, its count and its sum.

    A group is a bin, or one value in the bins that are `opened`.
    """
    parts = executor.over_features(_tally, sizes, opened)
    starts, counts, sums = (np.concatenate(column) for column in zip(*parts, strict=True))
    distinct, which = np.unique(starts, return_inverse=True)
    return distinct, np.bincount(which, counts), np.bincount(which, sums)


def _tally(lane: Lane, sizes: PerFeature, opened: tuple[int, ...]) -> Listed:
    sizes = sizes[sizes > 0]
    bins = _bins(sizes)
    counts, sums = np.bincount(bins), np.bincount(bins, sizes)
    whole = np.setdiff1d(np.flatnonzero(counts), np.array(opened, int))
    values, repeats = np.unique(sizes[np.isin(bins, opened)], return_counts=True)
    # The lowest bin starts at the least positive number, so that no zero is ever chosen.
    starts = np.maximum(whole << _BIN_SHIFT, 1).view(float)
    return [(starts, counts[whole], sums[whole]), (values, repeats, values * repeats)]
