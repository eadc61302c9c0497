"""Selecting among a fit's coefficients while they stay with the lanes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .blocks.executor import Executor, Lane
from .blocks.roles import Listed, PerFeature
from .objective import passes
from .objective.problem import Point, Problem
from .selection import two_means

_BIN_SHIFT = 46  # a bin is the floats that share all the bits above these: 64 bins to an octave
_SLACK = 1e-9  # far above the rounding of a mean
_ABOVE, _TIED = 2, 1  # a feature's standing against the last that a count keeps


def _mask(lane: Lane, beta: PerFeature, kept: PerFeature) -> PerFeature:
    return np.where(kept, beta, 0.0)


def masked(problem: Problem, point: Point, kept: np.ndarray) -> Point:
    """The point with only the coefficients that `kept` marks."""
    executor = problem.executor
    beta = executor.over_features(_mask, point.beta, executor.spread(kept))
    return problem.evaluate(beta, point.gamma)[0]


def predictions_with(problem: Problem, point: Point, kept: PerFeature) -> np.ndarray:
    """The linear predictors with only the coefficients that are `kept`, and the free ones refitted.

    It takes one pass over X.
    """
    added = problem.executor.over_features(_predict_kept, point.beta, problem.scaling.scale, kept)
    if problem.free.intercept:  # so that the null model's intercept is a good start
        added = added - (added @ problem.loss.weights)[:, None]
    f = problem.null.f + added
    if added.any():
        problem.free.fit(problem.loss, f, problem.null.gamma.copy())
    return np.asarray(f)


def _predict_kept(lane: Lane, beta: PerFeature, scale: PerFeature, kept: PerFeature) -> np.ndarray:
    return passes.predict(lane, np.where(kept, beta, 0.0), scale)


def fingerprints(problem: Problem) -> np.ndarray:
    """A number for each row of X, which only equal rows share. It is a random projection."""
    return problem.executor.over_features(_project, problem.scaling.scale)[0]


def _project(lane: Lane, scale: PerFeature) -> np.ndarray:
    rng = np.random.default_rng([lane.n_features, sum(block.n_entries for block in lane.blocks)])
    return passes.predict(lane, 1 + rng.random((1, lane.n_features)), scale)


class Ranking:
    """The features whose coefficients are not all zero, by their norm over several `betas`.

    The norms are divided by `factor`. Of features that tie, the one with the lower place leads.
    """

    def __init__(
        self, executor: Executor, betas: Sequence[PerFeature], factor: np.ndarray | None
    ) -> None:
        self.executor, squares = executor, None
        for beta in betas:
            squares = executor.over_features(_add_squares, beta, squares)
        assert squares is not None
        divisor = None if factor is None else executor.spread(factor)
        self.sizes = executor.over_features(_roots, squares, divisor)

    @cached_property
    def order(self) -> np.ndarray:
        """The places, the largest first. This alone brings all the sizes to the driver."""
        sizes = self.executor.collect(self.sizes)
        return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]

    @cached_property
    def _by_bin(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _tallied(self.executor, self.sizes, ())

    @property
    def n_ranked(self) -> int:
        here = self.executor.local_lane is not None
        return len(self.order) if here else int(self._by_bin[1].sum())

    def marks(self, count: int) -> PerFeature:
        """Not zero at the `count` largest. With several lanes, also at any that tie with those."""
        return self._standings(count)[0]

    def places(self, count: int) -> np.ndarray:
        """Those of the `count` largest, ascending."""
        (standings, n_tied), places, low = self._standings(count), [], 0
        for block in self.executor.in_blocks(standings):
            standing = block.load()
            tied = np.flatnonzero(standing == _TIED)[:n_tied]
            places.append(low + np.union1d(np.flatnonzero(standing == _ABOVE), tied))
            low, n_tied = low + block.n_entries, n_tied - len(tied)
        return np.concatenate(places)

    def _standings(self, count: int) -> tuple[PerFeature, int]:
        """Each feature's standing, and how many of the tied ones the count has room for."""
        if self.executor.local_lane is not None:
            standings = np.zeros(self.executor.n_features, np.int8)
            standings[self.order[:count]] = _ABOVE
            return standings, 0
        least, n_tied = np.inf, 0
        if count := min(count, self.n_ranked):
            start, _ = _group_of(count, *self._by_bin[:2])
            opened = tuple(_bins(np.array([start])).tolist())
            least, n_tied = _group_of(count, *_tallied(self.executor, self.sizes, opened)[:2])
        return self.executor.over_features(_standing, self.sizes, least), n_tied


def _group_of(rank: int, starts: np.ndarray, counts: np.ndarray) -> tuple[float, int]:
    """Where the group of the size with this rank from the top starts, and its rank in there."""
    reached = np.cumsum(counts[::-1])
    at = int(np.searchsorted(reached, rank))
    return float(starts[::-1][at]), int(rank - reached[at] + counts[::-1][at])


def _add_squares(lane: Lane, beta: PerFeature, squares: PerFeature | None) -> PerFeature:
    return norms(beta) ** 2 if squares is None else squares + norms(beta) ** 2


def _roots(lane: Lane, squares: PerFeature, factor: PerFeature | None) -> PerFeature:
    return np.sqrt(squares) if factor is None else np.sqrt(squares) / factor


def _standing(lane: Lane, sizes: PerFeature, least: float) -> PerFeature:
    return np.select([sizes > least, sizes == least], [_ABOVE, _TIED]).astype(np.int8)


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
