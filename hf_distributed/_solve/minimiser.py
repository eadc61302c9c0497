"""Choosing a solver, and running it to a certified gap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._runtime.errors import InputError
from .._runtime.progress import progress
from .objective import passes, penalty
from .objective.losses import Separable
from .objective.penalty import Terms
from .objective.problem import Point, Problem
from .solvers.compiled import InMemory
from .solvers.goal import COLD_FLOOR, Goal, Report, Settings, Solver
from .solvers.least_squares import can_compress
from .solvers.paper import Descent
from .solvers.ridge import is_tall
from .solvers.rounds import Rounds

_SHARPER, _SHARPEST, _SHARPENING_ROUNDS = 1e-4, 1e-11, 100
# A signal is strong if F is under this share of the all-zero model's objective. The gap must then
# shrink with F, but a `tol` that is far under the usual one is small enough as it is.
_STRONG_SIGNAL, _USUAL_TOL, _LEAST_TOL = 1 / 30, 1e-4, 1e-12
_FURTHER_ROUNDS = 200  # at most, or as many as `tol` took
_BLUR_STEPS = (1.0, 10.0)  # how much more tightly a coefficient must be held, at each try

Until = Callable[[Report], bool]  # sees each report of one solve, and says whether to stop there


class Overflowed(InputError):
    """A solve whose objective is no longer finite."""


@dataclass(frozen=True)
class Solution:
    """`gap` bounds ``F(point) - min F``. `history` has the iterations and the gap at each report.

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
    whole, loss = problem.executor.whole, problem.loss
    if settings.solver != "auto":
        return Descent(problem, settings)
    if whole is None or loss.shape[0] > 1 or not isinstance(loss, Separable):
        return Rounds(problem)
    columns, rows = whole
    solver = InMemory(problem, columns, rows)
    compressed = can_compress(solver.columns, int(np.count_nonzero(loss.weights)))
    if solver.by_coordinates or compressed:
        return solver
    # Only `Rounds` makes use of a near start. Dense columns gain more from a Cholesky factor.
    near = settings.near and columns.rows is not None
    return Rounds(problem) if near or is_tall(problem) else solver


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
        until: Until | None = None,
        thorough: bool = False,
    ) -> Solution:
        """Minimise F until its gap is under `tol` times the all-zero model's objective.

        `floor` is the first floor, which can be lower the nearer `start` is. `terms` and `settings`
        replace the problem's and this minimiser's own. `until` may stop the solve sooner.
        A `thorough` solve goes on from there, if that gap is not yet small beside F itself.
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
            even = problem.executor.over_terms(penalty.even_point, goal.unit, problem.n_smooth_rows)
            start = replace(problem.zero(), majorised_at=even)
        report, history, settled = self._descend(goal, start, checkpoint, until)
        target = allowed = goal.gap
        if thorough and history[-1][1] <= target and not settings.learning_rate:
            most = min(goal.max_iter - report.n_iter, max(_FURTHER_ROUNDS, report.n_iter))
            tol = _suited_tol(settings.tol, report.value / problem.null.value)
            if most > 0 and tol < settings.tol:
                allowed = tol * problem.null.value
                if history[-1][1] > allowed:
                    finer = replace(settings, tol=tol, max_iter=most)
                    goal, report = self._go_on(goal, finer, settings.tol, report, checkpoint, until)
        blurred = exact_zeros and report.ridge is not None and problem.is_lasso_in_memory
        if blurred and history[-1][1] <= target and report.n_iter < settings.max_iter:
            goal, report = self._sharpen(goal, settings, report)
        point, value = report.point, report.value
        if problem.null.value <= value:
            point, value = problem.zero(), problem.null.value
        elif exact_zeros:
            point, value = self._tidy(goal._replace(gap=allowed), report)
        history[-1] = (report.n_iter, gap := _gap(value, report.bound))
        return Solution(point, report.point, value, gap, np.inf if settled else target, history)

    def _descend(
        self,
        goal: Goal,
        start: Point,
        checkpoint: Callable[[Point], None] | None = None,
        until: Until | None = None,
    ) -> tuple[Report, list[tuple[int, float]], bool]:
        """The last report with the best bound, the history, and whether F merely settled."""
        assert self.solver is not None
        bound, history, values, null = 0.0, [], [], self.problem.null.value
        with progress("fit") as bar:
            for report in self.solver.descend(goal, start):
                if not np.isfinite(report.value):
                    raise Overflowed("The fit overflowed. Rescale X, y or the offset.")
                bound = max(bound, report.bound)
                history.append((report.n_iter, gap := _gap(report.value, bound)))
                values.append(report.value)
                settled = gap > goal.gap and _has_settled(values, goal.settled)
                if settled or gap <= goal.gap or report.n_iter >= goal.max_iter:
                    break
                if until is not None and until(report):
                    break
                if checkpoint is not None:
                    checkpoint(report.point)
                bar.advance(f"relative gap {gap / null:.1e} of {goal.gap / null:.0e}")
        return report._replace(bound=bound), history, settled

    def _sharpen(self, goal: Goal, settings: Settings, report: Report) -> tuple[Goal, Report]:
        """Go on to a far lower floor, since a lasso's users rely on its zeros."""
        tol = min(settings.tol, max(settings.tol * _SHARPER, _SHARPEST))
        most = min(settings.max_iter - report.n_iter, _SHARPENING_ROUNDS)
        return self._go_on(goal, replace(settings, tol=tol, max_iter=most), settings.tol, report)

    def _go_on(
        self,
        goal: Goal,
        finer: Settings,
        floor: float,
        report: Report,
        checkpoint: Callable[[Point], None] | None = None,
        until: Until | None = None,
    ) -> tuple[Goal, Report]:
        """Descend from a report under `finer` settings. The better point and bound are kept."""

        def continued(later: Report) -> Report:
            bound = max(later.bound, report.bound)
            return later._replace(bound=bound, n_iter=report.n_iter + later.n_iter)

        further = Goal.of(self.problem, goal.alpha, goal.terms, finer, floor)
        watch = None if until is None else lambda later: until(continued(later))
        last = continued(self._descend(further, report.point, checkpoint, watch)[0])
        if last.value > report.value:
            return goal, report._replace(bound=last.bound, n_iter=last.n_iter)
        return further, last

    def _tidy(self, goal: Goal, report: Report) -> tuple[Point, float]:
        """Make exact the zeros that the floor has blurred, as far as the gap allows.

        A term that should be zero has an `eta` near the floor, and any other has one near the
        unit or above. Their geometric mean divides the two.
        """
        problem, point, bound = self.problem, report.point, report.bound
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


def _suited_tol(tol: float, share: float) -> float:
    """The `tol` that suits an objective which is this share of the all-zero model's."""
    return max(max(tol, _USUAL_TOL) * share / _STRONG_SIGNAL, _LEAST_TOL)


def _has_settled(values: list[float], gap: float) -> bool:
    """Whether each of the last two reports moved F by less than `gap`."""
    return len(values) > 2 and np.abs(np.diff(values[-3:])).max() < gap


def _gap(value: float, bound: float) -> float:
    return max(value - bound, 0.0) + 1e-15 * value  # and the rounding of those two
