"""Choosing features from a fit's coefficients, which stay with their executor meanwhile."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..._solve import by_lane
from ..inputs.sharded import Sharded
from .path import Fit


def select(
    fits: Sequence[Fit], factor: np.ndarray | None, count: int | None = None
) -> list[np.ndarray]:
    """Each fit's *support*, which has the ascending places of its selected features.

    They are the upper of two clusters, or the `count` largest of all.
    """
    if count is None:
        return [_upper_cluster(fit, factor) for fit in fits]
    return [rank(fits, factor).places(count)] * len(fits)


def rank(fits: Sequence[Fit], factor: np.ndarray | None) -> by_lane.Ranking:
    """The features by the norm of their standardised coefficients, over all the fits."""
    return by_lane.Ranking(fits[0].problem.executor, [fit.point.beta for fit in fits], factor)


def _upper_cluster(fit: Fit, factor: np.ndarray | None) -> np.ndarray:
    executor = fit.problem.executor
    marks = by_lane.upper_cluster(executor, fit.point.beta, factor)
    return Sharded(executor.in_blocks(marks)).nonzero()


def union(supports: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.union1d, supports)
