"""What every solver is asked for, and what it reports as it goes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._runtime.jit import kernel
from ..objective.curvature import Curvature
from ..objective.losses import Loss
from ..objective.passes import Ridge
from ..objective.penalty import Terms
from ..objective.problem import Point, Problem

SOLVERS = ("auto", "cd", "sd")

# The floor under `eta` costs a gap of at most ``alpha * l1_ratio * floor * sum(cost)``. Floors are
# therefore stated as the share of the all-zero model's objective that they may cost.
COLD_FLOOR = 0.1
_FLOOR_SHARE = 0.7  # of `tol`, in the end
_FLOOR_DECAY = 0.4  # each round; tuned on planted data and on five real tasks
_LEAST_FLOOR = 1e-15
_NEWTON_SHARE = 0.9  # of the fall that Newton's model promises, which its error may use up
_HALVINGS = 60


@dataclass(frozen=True)
class Settings:
    """`block_size` and `learning_rate` are for the paper's solvers, "cd" and "sd"."""

    tol: float
    max_iter: int
    solver: str = "auto"
    block_size: int = 1
    learning_rate: Callable[[int], float] | None = None
    seed: int = 0
    # If above 0, a solve also stops once a round moves F by under this share of the gap asked for.
    # F settles long before the certificate can show it, so this suits fits that are only a guide.
    settled: float = 0.0
    report_every: int = 2**31  # rounds at most, for a caller that watches the solve
    near: bool = False  # whether it starts at the optimum of nearly the same problem


class Goal(NamedTuple):
    """One convex solve."""

    alpha: float
    terms: Terms
    gap: float  # to stop at
    settled: float  # a change of F at which to stop without it
    max_iter: int
    unit: float  # the floor that would cost the whole of the all-zero model's objective
    first_floor: float
    least_floor: float
    report_every: int
    near: bool

    @classmethod
    def of(
        cls, problem: Problem, alpha: float, terms: Terms, settings: Settings, floor: float
    ) -> "Goal":
        null, l1_ratio = problem.null.value, problem.penalty.l1_ratio
        unit = null / (alpha * terms.total_cost * (l1_ratio or 1.0))
        if l1_ratio < 1:  # the ridge part also bounds the size of a typical term
            unit = min(unit, np.sqrt(2 * null / (alpha * terms.total_cost * (1 - l1_ratio))))
        least = max(_FLOOR_SHARE * min(settings.tol, COLD_FLOOR), _LEAST_FLOOR)
        first, last = unit * max(floor, least), unit * least
        gap, settled = settings.tol * null, settings.settled * settings.tol * null
        most, every = settings.max_iter, settings.report_every
        return cls(float(alpha), terms, gap, settled, most, unit, first, last, every, settings.near)


class Report(NamedTuple):
    """A solver's state after some rounds. `ridge` made the point; it is None if zeros are exact."""

    point: Point
    value: float
    bound: float
    n_iter: int
    ridge: Ridge | None


class Solver(Protocol):
    """A solver of one problem. It may keep work that serves the next alpha too."""

    def descend(self, goal: Goal, start: Point) -> Iterator[Report]:
        """Report ever better points, for as long as they are asked for."""


@kernel
def lower_floor(floor: float, least: float) -> float:
    return max(floor * _FLOOR_DECAY, least)


def step_length(
    loss: Loss, f: np.ndarray, gradient: np.ndarray, curvature: Curvature, change: np.ndarray
) -> float:
    """How much of a step to the minimum of Newton's model is sure to lower the objective.

    The model promises a fall of at least the step's length times its second-order term, whatever
    the convex penalty. So the loss alone decides, and no pass over the features is needed.
    """
    value, slope = loss.value(f), np.vdot(gradient, change)
    promised = _NEWTON_SHARE * np.square(curvature.root_t(change)).sum()
    length, rounding = 1.0, 1e-14 * value + loss.rounding()
    for _ in range(_HALVINGS):
        if loss.value(f + length * change) - value <= length * (slope + promised) + rounding:
            break
        length /= 2
    return length
