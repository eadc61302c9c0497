"""Minimising a problem to a certified gap."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._runtime.memory import driver_memory
from .._runtime.progress import Bar, progress
from . import newton, working_set
from .descent import Descent, Steps
from .problem import Certificate, Point, Problem

SOLVERS = ("auto", "cd", "sd")

_NEWTON_STEPS = 8  # about what a solve takes
_CHEAP_SECONDS = 0.01


@dataclass(frozen=True)
class Settings:
    """`shortcuts` allows working sets and Newton steps besides the passes that `steps` makes."""

    tol: float
    max_iter: int
    steps: Steps = field(default_factory=Steps)
    shortcuts: bool = True
    seed: int = 0


@dataclass
class Solution:
    """`gap` bounds ``F(point) - min F``. `history` has (passes, gap) at each certificate."""

    point: Point
    gap: float
    target: float
    n_iter: int
    history: list[tuple[int, float]]

    @property
    def converged(self) -> bool:
        return self.gap <= self.target


def minimise(
    problem: Problem,
    alpha: float,
    settings: Settings,
    start: Point | None = None,
    checkpoint: Callable[[Point], None] | None = None,
) -> Solution:
    """Minimise F until its gap is under `tol` times the all-zero model's objective."""
    with progress("fit") as bar:
        return _Run(problem, alpha, settings, start, bar).finish(checkpoint or (lambda point: None))


class _Run:
    """Certificates, with passes and shortcuts between them.

    The solvers descend a smooth objective in which every `eta` has a floor. That costs a gap of
    at most ``0.3 * alpha * floor * sum(cost)``, which sets how low the floor has to go.
    """

    def __init__(
        self, problem: Problem, alpha: float, settings: Settings, start: Point | None, bar: Bar
    ) -> None:
        self.problem, self.alpha, self.settings, self.bar = problem, alpha, settings, bar
        self.null_loss = problem.null_loss()
        self.target = settings.tol * self.null_loss
        self.floor_unit = self.null_loss / (alpha * problem.cost.sum())
        self.precision = max(settings.tol, 1e-4)
        problem.memo["coarse"] = settings.tol >= 1e-5
        start = problem.point() if start is None else start.copy()
        rng = np.random.default_rng(settings.seed)
        self.descent = Descent(
            problem, start, alpha, self.floor_unit * self.precision, settings.steps, rng
        )
        self.bound, self.newton_steps = 0.0, 0
        self.history: list[tuple[int, float]] = []
        # Newton's method is taken up once passes have cost as much as it would. Along a path,
        # the last fit is a good guess of that.
        self.spent = problem.memo.pop("spent", 0.0)

    @property
    def n_iter(self) -> int:
        return self.descent.n_passes + self.newton_steps

    def gap(self, point: Point) -> float:
        value = self.problem.objective(point, self.alpha)
        return max(value - self.bound, 0.0) + 1e-15 * value  # and the rounding of those two

    def finish(self, checkpoint: Callable[[Point], None]) -> Solution:
        descent, settings = self.descent, self.settings
        while True:
            certificate = self.problem.certify(descent.point, self.alpha, descent.floor)
            self.bound = max(self.bound, certificate.bound)
            gap = self.gap(descent.point)
            self.history.append((self.n_iter, gap))
            spent = self.n_iter >= settings.max_iter
            # A warm start may pass as it is, but a path that stood still there would be jagged.
            if (gap <= self.target and (self.n_iter or not descent.point.beta.any())) or spent:
                point = self.tidy(certificate.weight, max(gap, self.target))
                if (gap := self.gap(point)) <= self.target or spent:
                    self.history[-1] = (self.n_iter, gap)
                    return Solution(point, gap, self.target, self.n_iter, self.history)
            if self.n_iter:
                checkpoint(descent.point)
            self.set_floor(certificate, gap)
            chosen = self.choose(certificate, gap) if settings.shortcuts else None
            del certificate  # two long vectors
            count = self.shortcut(chosen, gap) if settings.shortcuts else None
            for _ in range(
                min(
                    self.passes_due(gap) if count is None else count,
                    settings.max_iter - self.n_iter,
                )
            ):
                descent.step()
                self.spent += _pass_seconds(self.problem)
                self.bar.advance(f"relative gap {gap / self.null_loss:.1e} of {settings.tol:.0e}")

    def set_floor(self, certificate: Certificate, gap: float) -> None:
        descent, share = self.descent, gap / self.null_loss
        self.precision = max(self.settings.tol, min(self.precision, share / 30), 1e-15)
        descent.least_floor = self.floor_unit * self.precision
        few = self.settings.shortcuts and (certificate.ratio > 1).mean() < 0.05
        if not self.n_iter and not few:
            # A coefficient regrows from zero only geometrically, so start it higher.
            descent.floor = self.floor_unit * max(min(share, 1.0) ** 2 / 3, self.precision)
            descent.move_to(descent.point)

    def passes_due(self, gap: float) -> int:
        """How many passes to make before the next certificate, which costs about one."""
        most = 10 + self.n_iter // 20 if gap > 30 * self.target else 5 + self.n_iter // 50
        if len(self.history) < 2:
            return most
        before, earlier = self.history[-2]
        if not 0 < self.target < gap < earlier:
            return most
        needed = (self.n_iter - before) * np.log(gap / self.target) / np.log(earlier / gap)
        return int(np.clip(1.2 * needed + 1, 2, most))

    def still_to_go(self, gap: float) -> float:
        """The work that remains at the rate so far, as a share of the work done. At most 1."""
        first = self.history[0][1]
        if not 0 < self.target < gap < first:
            return 1.0
        return min(float(np.log(gap / self.target) / np.log(first / gap)), 1.0)

    def choose(self, certificate: Certificate, gap: float) -> np.ndarray | None:
        """A working set, if one would pay."""
        problem, descent, precision = self.problem, self.descent, self.precision
        if problem.blocks.whole is not None and self.newton_pays(problem.blocks.n_features, 0.0):
            return None
        if descent.floor > descent.least_floor * 3 and not problem.is_lasso:
            return None
        value = gap + self.bound
        settled = self.n_iter > 0 and abs(value - certificate.hope) < precision * self.null_loss
        return working_set.choose(
            problem, descent.point, certificate, precision / 2, settled, driver_memory()
        )

    def shortcut(self, chosen: np.ndarray | None, gap: float) -> int | None:
        """Try something better than full passes. Returns how many of those should follow."""
        problem, descent, precision = self.problem, self.descent, self.precision
        everything, in_memory = problem.blocks.n_features, problem.blocks.whole is not None
        count = everything if chosen is None else int(chosen.sum())
        second_order = self.newton_pays(count, self.spent * self.still_to_go(gap))
        if second_order:
            problem.memo["spent"] = 0.9 * self.spent
        if chosen is not None:
            near = max(precision, min(gap / self.null_loss / 30, 1e-2))
            steps = working_set.improve(
                descent, chosen, precision if second_order else near, self.null_loss, second_order
            )
            self.spent += steps * (1e-4 + _pass_seconds(problem) * count / everything)
            self.newton_steps += 1
            return 0 if problem.is_lasso else 3
        if not (second_order and in_memory):
            return None
        again = self.newton_steps > 0
        descent.floor = descent.least_floor
        most = self.settings.max_iter - self.n_iter
        point, steps = newton.newton(
            problem,
            descent.point,
            self.alpha,
            descent.floor,
            precision,
            precision * self.null_loss,
            most,
        )
        descent.move_to(point)
        self.newton_steps += steps
        return 5 if again and steps <= 1 else 0

    def newton_pays(self, count: int, spent: float) -> bool:
        cost = _NEWTON_STEPS * newton.step_seconds(self.problem, count)
        return count <= newton.MAX_FEATURES and cost <= max(spent, _CHEAP_SECONDS)

    def tidy(self, weight: np.ndarray, allowed: float) -> Point:
        """Make exact the zeros that the floor has blurred, as far as the gap allows."""
        problem, descent = self.problem, self.descent
        point = descent.point
        if self.null_loss <= problem.objective(point, self.alpha):
            return problem.point()
        steps, done = self.settings.steps, allowed <= self.target
        if done and len(problem.solo_terms) and steps.together and steps.learning_rate is None:
            last = Descent(problem, point, self.alpha, descent.floor, Steps(), descent.rng)
            last.step()  # soft-thresholds what Newton, Anderson or shortened steps left tiny
            point = last.point
        beta = point.beta
        beta[problem.constant] = 0
        for least_weight in (0.03, 0.3):
            blurred = weight > least_weight
            if blurred.any():
                trial = problem.point(np.where(blurred, 0.0, beta), point.gamma)
                if self.gap(trial) <= allowed:
                    return trial
                del trial  # two long vectors
        return problem.point(beta, point.gamma)  # afresh, without the drift of running sums


def least_squares(problem: Problem, settings: Settings) -> Solution:
    """The fit at alpha = 0, where the features are as free as the intercept."""
    live = np.ones(problem.blocks.n_features, bool)
    live[problem.constant] = False
    free = problem.free.widened(problem.extract(live).columns.matrix())
    f, gamma = problem.offset.copy(), np.zeros(len(free))
    for _ in range(2):  # the second round corrects the rounding of the first
        free.fit(problem.loss, problem.weights, f, gamma, min(settings.max_iter, 100))
    beta = np.zeros(len(live))
    beta[live] = gamma[len(problem.free) :]
    point = problem.point(beta, gamma[: len(problem.free)])
    bound = replace(problem, free=free).dual_value(
        free.dual_point(problem.loss, problem.weights, f)
    )
    value = problem.mean_loss(point.f)
    gap = max(value - max(bound, 0.0), 0.0) + 1e-15 * value
    return Solution(point, gap, settings.tol * problem.null_loss(), 1, [(1, gap)])


def _pass_seconds(problem: Problem) -> float:
    return 1.5e-4 + 1.5e-9 * problem.blocks.n_entries + 2e-8 * len(problem.weights)
