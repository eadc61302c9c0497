"""Whole fits along a descending series of alphas: the solve, reweighting, and any refit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._runtime.progress import log
from ..._solve import by_lane
from ..._solve.alpha_max import alpha_max, ridge_scale
from ..._solve.minimiser import Minimiser, Until
from ..._solve.objective.problem import Point, Problem
from ..._solve.selection import eased_terms
from ..._solve.solvers.goal import COLD_FLOOR, Settings
from ..inputs.sharded import Sharded
from ..record.search import Candidate
from .checkpoints import Checkpoints

_DEFAULT_SHARE = 1 / 20  # of alpha_max, or of a pure ridge's scale
_PATH_SPAN = 1e-3
_RIDGE_TOP, _RIDGE_BOTTOM = 30.0, 1e-4  # of a pure ridge's grid, in units of its scale
_LOOK_AHEAD = 0.8  # the share of the last change along a path that the next fit starts with
_RESUMED_FLOOR = 0.003  # low enough to keep a good start, and high enough for zeros to regrow


@dataclass(frozen=True)
class FitOptions:
    """How to solve, and what to do afterwards."""

    settings: Settings
    n_reweights: int = 0
    threshold: bool = False
    refit: bool = False

    def of(self, candidate: Candidate) -> "FitOptions":
        """With the candidate's own reweighting, if it has one."""
        count = candidate.n_reweights
        return self if count is None else replace(self, n_reweights=count)


@dataclass(frozen=True)
class Course:
    """Where the solves of one fit start, and what may stop them before their certificates.

    A fit has a *stage* for its plain solve, and one for each reweighting. A stage that has no
    point among `starts` goes on from the stage before it. `watch` makes a watcher for each solve.
    The starts are `near` if they are the optimum of nearly the same problem.
    """

    starts: Sequence[Point | None] = ()
    floor: float = _RESUMED_FLOOR
    watch: Callable[[], Until] | None = None
    look_every: int = 2**31  # rounds, at most, between two reports to a watcher
    near: bool = False


Courses = Callable[
    [list[Problem]], Sequence[Course | None]
]  # a course for each problem of one data set


@dataclass(frozen=True)
class Fit:
    """A fit of one problem. `gap` and `target` are of the last solve; `converged` is of all.

    `ran_out` is whether a solve used up `max_iter`. `stages` has each solve's last point.
    """

    problem: Problem
    point: Point
    objective: float
    gap: float
    target: float
    converged: bool
    history: list[tuple[int, float]]
    ran_out: bool
    stages: list[Point]

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Fit":
        """A point that was reached earlier, and of which nothing is certified."""
        return cls(problem, point, np.nan, np.inf, 0.0, False, [], False, [point])


def first_alpha(problems: Sequence[Problem], precision: float = 1e-7) -> float:
    """The least alpha at which every one of these problems has all-zero coefficients."""
    return max(alpha_max(problem, precision) for problem in problems)


def default_alpha(problems: Sequence[Problem]) -> float:
    problems = [problem.levelled() for problem in problems]
    if problems[0].penalty.l1_ratio:
        return first_alpha(problems) * _DEFAULT_SHARE
    return max(map(ridge_scale, problems)) * _DEFAULT_SHARE


def alpha_range(problems: Sequence[Problem], precision: float = 1e-7) -> tuple[float, float]:
    """The two ends of the default grid."""
    penalty, problems = problems[0].penalty, [problem.levelled() for problem in problems]
    if penalty.l1_ratio:
        top = first_alpha(problems, precision)
        return top, top * _PATH_SPAN
    scale = max(map(ridge_scale, problems))
    # Smoothness spares coefficients that agree with their neighbours, so more alpha is needed.
    return scale * _RIDGE_TOP / np.sqrt(1 - penalty.smoothness), scale * _RIDGE_BOTTOM


def alpha_grid(alphas: int | np.ndarray, problems: Sequence[Problem]) -> np.ndarray:
    """The values themselves, or that many over the default range."""
    if isinstance(alphas, np.ndarray):
        return alphas
    top, bottom = alpha_range(problems)
    return top * np.geomspace(1, bottom / top if top else _PATH_SPAN, alphas)


class Path:
    """Fits one problem at descending alphas, starting each fit from those before it."""

    def __init__(
        self,
        problem: Problem,
        options: FitOptions,
        start: np.ndarray | None = None,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        """`start` has coefficients in the units of X."""
        self.problem, self.options, self.checkpoints = problem, options, checkpoints
        self.first = None if start is None else problem.point_at(start)
        self.recent: list[tuple[float, Point]] = []

    @cached_property
    def minimiser(self) -> Minimiser:
        return Minimiser(self.problem, self.options.settings)

    def fit(
        self,
        alpha: float,
        exact_zeros: bool = True,
        tol: float | None = None,
        course: Course | None = None,
    ) -> Fit:
        """The fit at the next alpha.

        A held-out loss hardly needs exact zeros, or a gap under `tol`, so folds skip both.
        """
        rounds = self.options.n_reweights if alpha else 0
        (start, floor), terms = self._guess(alpha) if course is None else (None, COLD_FLOOR), None
        settings, ran_out, course = self.options.settings, False, course or Course()
        stages: list[Point] = []
        tol = settings.tol if tol is None else tol
        settings = replace(settings, tol=tol, report_every=course.look_every)
        history: list[tuple[int, float]] = []
        for number in range(rounds + 1):
            # With the penalty eased on the signal, twice the alpha can hold down the rest.
            strength, last = alpha * (2 if number else 1), number == rounds
            near = False
            if number < len(course.starts) and course.starts[number] is not None:
                start, floor, near = course.starts[number], course.floor, course.near
            start, floor, offer = self._resumed(f"round-{number}", start, floor)
            # A fit before the last only sets the weights, so it need not wait for its certificate.
            asked = settings if last else replace(settings, settled=1.0)
            asked = replace(asked, near=near)
            minimiser = Minimiser(self.problem, asked) if near else self.minimiser
            until = None if course.watch is None else course.watch()
            reported = exact_zeros and last
            solution = minimiser.solve(
                strength, start, floor, terms, reported, offer, asked, until, thorough=reported
            )
            done = history[-1][0] if history else 0
            history += [(done + n_iter, gap) for n_iter, gap in solution.history]
            stopped = until is not None and alpha > 0 and solution.n_iter < settings.max_iter
            ran_out |= not (solution.converged or stopped)
            converged = solution.converged and not ran_out
            stages.append(solution.warm)
            start, floor = solution.warm, _RESUMED_FLOOR
            if not number:
                self.recent = [*self.recent[-1:], (alpha, solution.warm)] if alpha else []
            if not last:
                terms = eased_terms(self.problem, solution.point)
        value, gap, target = solution.value, solution.gap, solution.target
        return Fit(
            self.problem, solution.point, value, gap, target, converged, history, ran_out, stages
        )

    def _guess(self, alpha: float) -> tuple[Point | None, float]:
        """Where to start, and the first floor."""
        if not self.recent:
            return self.first, COLD_FLOOR if self.first is None else _RESUMED_FLOOR
        (first_alpha, before), (last_alpha, last) = self.recent[0], self.recent[-1]
        floor = COLD_FLOOR * (1 - alpha / last_alpha) ** 6  # a near alpha wakes few zeros
        if first_alpha == last_alpha or not alpha:
            return last, floor
        share = min(np.log(last_alpha / alpha) / np.log(first_alpha / last_alpha), 1.0)
        return self.problem.extrapolate(last, before, _LOOK_AHEAD * share), floor

    def _resumed(
        self, name: str, start: Point | None, floor: float
    ) -> tuple[Point | None, float, Callable[[Point], None] | None]:
        """The start and the floor once any checkpoint is allowed for, and how to keep the next."""
        problem, checkpoints = self.problem, self.checkpoints
        if checkpoints is None:
            return start, floor, None
        shape = problem.loss.shape[0], problem.executor.n_features
        if (saved := checkpoints.offered(name, *shape)) is not None:
            log.info("fit: resuming from a checkpoint")
            start = problem.point_at(saved)
            floor = _RESUMED_FLOOR
        return (
            start,
            floor,
            lambda point: checkpoints.offer(lambda: {name: coef_of(problem, point)}),
        )

    def finish(self, fit: Fit, support: np.ndarray) -> Point:
        """The point to report: the fit's own, or after a refit or a threshold on `support`."""
        if self.options.refit and len(support):
            return self.minimiser.unpenalised(self.mask(support)).point
        if self.options.threshold:
            return by_lane.masked(self.problem, fit.point, self.mask(support))
        return fit.point

    def mask(self, support: np.ndarray) -> np.ndarray:
        marks = np.zeros(self.problem.executor.n_features, bool)
        marks[support] = True
        return marks


def coef_of(problem: Problem, point: Point) -> Sharded:
    """A point's coefficients in the units of X, with a shard for each block."""
    return Sharded(problem.executor.in_blocks(problem.coef(point)))
