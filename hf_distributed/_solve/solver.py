"""Choosing a solver, and running it to a certified gap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._runtime.errors import InputError
from .._runtime.progress import progress
from . import passes, penalty
from .descent import Descent
from .executors import InProcess
from .goal import COLD_FLOOR, Goal, Report, Settings, Solver
from .in_memory import InMemory
from .least_squares import can_compress
from .losses import Separable
from .penalty import Terms
from .problem import Point, Problem
from .ridge import is_tall
from .rounds import Rounds

_BLUR_STEPS = (1.0, 10.0)  # how much more tightly a coefficient must be held, at each try


@dataclass(frozen=True)
class Solution:
    """`gap` bounds ``F(point) - min F``. `history` has the passes and the gap at each report.

    `warm` is the point before its zeros were made exact, which is the better one to go on from.
    """

    point: Point
    warm: Point
    value: float
    gap: float
    target: float
    history: list[tuple[int, float]]

    @property
    def converged(self) -> bool:
        return self.gap <= self.target

    @property
    def n_iter(self) -> int:
        return self.history[-1][0]


def choose_solver(problem: Problem, settings: Settings) -> Solver:
    executor, loss = problem.executor, problem.loss
    if settings.solver != "auto":
        return Descent(problem, settings)
    whole = executor.whole if isinstance(executor, InProcess) else None
    if whole is None or loss.shape[0] > 1 or not isinstance(loss, Separable):
        return Rounds(problem)
    solver = InMemory(problem, *whole)
    compressed = can_compress(solver.columns, int(np.count_nonzero(loss.weights)))
    return (
        solver if solver.by_coordinates or compressed or not is_tall(problem) else Rounds(problem)
    )


class Minimiser:
    """Solves one problem at any alpha."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.solver = None if problem.nothing_to_fit else choose_solver(problem, settings)

    def solve(
        self,
        alpha: float,
        start: Point | None = None,
        floor: float = COLD_FLOOR,
        terms: Terms | None = None,
        exact_zeros: bool = True,
        checkpoint: Callable[[Point], None] | None = None,
        settings: Settings | None = None,
    ) -> Solution:
        """Minimise F until its gap is under `tol` times the all-zero model's objective.

        `floor` is the first floor, which can be lower the nearer `start` is. `terms` and `settings`
        replace the problem's and this minimiser's own.
        """
        problem = self.problem
        if self.solver is None:
            zero = problem.zero()
            return Solution(zero, zero, problem.null.value, 0.0, np.inf, [(0, 0.0)])
        if alpha == 0:
            live = problem.executor.collect(problem.scaling.squares) > 0
            return self.unpenalised(live)
        settings = settings or self.settings
        goal = Goal.of(problem, alpha, terms or problem.terms, settings, floor)
        if start is None:
            even = problem.executor.over_terms(
                penalty.even_anchor, goal.unit, problem.n_smooth_rows
            )
            start = replace(problem.zero(), anchor=even)
        bound, history, values = 0.0, [], []
        with progress("fit") as bar:
            for report in self.solver.descend(goal, start):
                if not np.isfinite(report.value):
                    raise InputError("The fit overflowed. Rescale X, y or the offset.")
                bound = max(bound, report.bound)
                history.append((report.n_iter, _gap(report.value, bound)))
                values.append(report.value)
                settled = _has_settled(values, goal.settled)
                if settled or history[-1][1] <= goal.gap or report.n_iter >= goal.max_iter:
                    break
                if checkpoint is not None:
                    checkpoint(report.point)
                share = history[-1][1] / problem.null.value
                bar.advance(f"relative gap {share:.1e} of {settings.tol:.0e}")
        point, value = report.point, report.value
        if problem.null.value <= value:
            point, value = problem.zero(), problem.null.value
        elif exact_zeros:
            point, value = self._tidy(goal, report, bound)
        history[-1] = (report.n_iter, _gap(value, bound))
        target = np.inf if settled else goal.gap
        return Solution(point, report.point, value, history[-1][1], target, history)

    def _tidy(self, goal: Goal, report: Report, bound: float) -> tuple[Point, float]:
        """Make exact the zeros that the floor has blurred, as far as the gap allows.

        A term that should be zero has an `eta` near the floor, and any other has one near the
        unit or above. Their geometric mean divides the two.
        """
        problem, point = self.problem, report.point
        if report.ridge is None:
            return point, report.value
        l1_ratio, allowed = problem.penalty.l1_ratio, max(goal.gap, _gap(report.value, bound))
        least = np.sqrt(goal.least_floor * goal.unit) / (goal.alpha * l1_ratio) if l1_ratio else 0.0
        least = min(least, 1 / (2 * goal.alpha * (1 - l1_ratio))) if l1_ratio < 1 else least
        for step in _BLUR_STEPS:
            beta, n_changed = problem.executor.over_features(
                passes.tidy, point.beta, problem.scaling, report.ridge, least / step
            )
            if not n_changed:
                break
            trial, size = problem.evaluate(beta, point.gamma, goal.terms)
            value = problem.loss.value(trial.f) + goal.alpha * size
            if _gap(value, bound) <= allowed:
                return trial, value
        return point, report.value

    def unpenalised(self, chosen: np.ndarray) -> Solution:
        """The fit of the chosen features alone, as free as the intercept."""
        problem, loss = self.problem, self.problem.loss
        wider, count = problem.unpenalised(chosen), len(problem.free)
        f, gamma = problem.offset + np.zeros(loss.shape), np.zeros((loss.shape[0], len(wider.free)))
        for _ in range(2):  # the second fit corrects the rounding of the first
            wider.free.fit(loss, f, gamma, min(self.settings.max_iter, 100))
        coef = np.zeros((len(f), len(chosen)))
        coef[:, chosen] = gamma[:, count:]
        point, residual = problem.point_at(coef, gamma[:, :count]), wider.free.residual(loss, f)
        bound = wider.dual_value(min(loss.largest_share(-residual), 1.0) * residual)
        value, target = loss.value(point.f), self.settings.tol * problem.null.value
        gap = _gap(value, max(bound, 0.0))
        return Solution(point, point, value, gap, target, [(1, gap)])


def _has_settled(values: list[float], gap: float) -> bool:
    """Whether each of the last two reports moved F by less than `gap`."""
    return len(values) > 2 and np.abs(np.diff(values[-3:])).max() < gap


def _gap(value: float, bound: float) -> float:
    return max(value - bound, 0.0) + 1e-15 * value  # and the rounding of those two
