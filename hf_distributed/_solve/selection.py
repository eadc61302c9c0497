"""What follows a fit: choosing features (Algorithm 5), and reweighting the penalty."""

import numpy as np

from .._runtime.jit import kernel
from .objective import penalty
from .objective.penalty import Terms
from .objective.problem import Point, Problem


def two_means(values: np.ndarray) -> np.ndarray:
    """The upper of the two clusters of ``abs(values)``. In one dimension a sort makes it exact."""
    size = np.abs(values)
    ordered = size[size > 0]
    ordered.sort()
    zeros = len(size) - len(ordered)
    if not len(ordered) or (not zeros and ordered[0] == ordered[-1]):
        return size > 0
    return size >= ordered[_best_cut(ordered, zeros)]


@kernel
def _best_cut(ordered: np.ndarray, zeros: int) -> int:
    """How many of `ordered` join the zeros in the lower cluster."""
    total = 0.0
    for value in ordered:
        total += value / ordered[-1]
    lower, most, cut = 0.0, -1.0, 0
    for k in range(len(ordered)):
        explained = lower**2 / max(zeros + k, 1) + (total - lower) ** 2 / (len(ordered) - k)
        if explained > most:
            most, cut = explained, k
        lower += ordered[k] / ordered[-1]
    return cut


def eased_terms(problem: Problem, point: Point) -> Terms:
    """The problem's terms, each with its cost divided by ``1 + norm / delta`` at this point.

    `delta` is a tenth of the 99.95th percentile of the terms' norms. That is counted in
    features, so that terms which get no heat do not matter.
    """
    executor = problem.executor
    rank = min(executor.n_features // 2000 + 1, executor.n_terms)
    norms = np.sort(executor.over_terms(penalty.strongest, point.majorised_at, rank))
    # Under a very sparse fit the percentile is all but 0, and would lift the penalty altogether.
    high = max(norms[-rank], norms[-1] / 10)
    if not high:
        return problem.terms
    return executor.over_terms(penalty.eased, problem.terms, point.majorised_at, high / 10)
