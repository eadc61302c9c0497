"""The paper's solvers: block coordinate descent (Algorithm 4) and subgradient descent (3).

Each pass takes the blocks in random order, and steps on the ridge that majorises the penalty.
A block's step reads only its own columns and its own endpoints. They run on the driver.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._runtime.errors import InputError
from ..._runtime.jit import vector_kernel
from ..blocks.columns import Columns, RowIndices, fetch_ahead, row_at
from ..blocks.executor import Lane
from ..objective import passes, penalty
from ..objective.penalty import Heat, Majoriser
from ..objective.problem import Point, Problem
from ..objective.sweeps import Pusher, pull_block
from .goal import Goal, Report, Settings, lower_floor

_MEMORY = 5  # passes between Anderson steps
_ANDERSON_FEATURES = 2**20  # beyond this its history would outweigh the driver's other vectors
_MORE_CAUTION, _MOST_CAUTION = 2.5, 1e30
_PASSES_PER_REPORT = 5  # at least, since a certificate costs about a pass


@dataclass(frozen=True)
class Descent:
    problem: Problem
    settings: Settings

    def descend(self, goal: Goal, start: Point) -> Iterator[Report]:
        run = _Run(self.problem, self.settings, goal, start)
        while True:
            due = run.n_passes + _PASSES_PER_REPORT + run.n_passes // 20
            while run.n_passes < min(due, goal.max_iter):
                run.step()
            yield run.certify()


class _Run:
    """The passes of one solve."""

    def __init__(self, problem: Problem, settings: Settings, goal: Goal, start: Point) -> None:
        assert problem.executor.local_lane is not None
        self.problem, self.settings, self.goal = problem, settings, goal
        self.lane, self.rng = problem.executor.local_lane, np.random.default_rng(settings.seed)
        self.in_turn, self.tuned = settings.solver == "cd", settings.learning_rate is None
        self.floor, self.n_passes, self.pause = goal.first_floor, 0, 0
        self.caution = 1.0  # multiplies the curvature, when steps prove too long
        self.move_to(replace(start, f=start.f.copy(), gamma=start.gamma.copy()))

    def move_to(self, point: Point) -> None:
        """Continue from `point`, with no momentum."""
        self.point = self.before = point
        self.streak, self.momentum = 0, 0.0
        self.state, self.majoriser = self._start(point.majorised_at)
        self.history = [point] if point.beta.size <= _ANDERSON_FEATURES else []

    def _start(self, majorised_at: penalty.MajorisationPoint) -> penalty.Start:
        l1_ratio = self.problem.penalty.l1_ratio
        return penalty.start(self.lane.n_terms, l1_ratio, self.goal.terms, majorised_at, self.floor)

    def _renew(self, state: penalty.TermState, heat: Heat, pace: float | None) -> penalty.Renewal:
        l1_ratio, terms = self.problem.penalty.l1_ratio, self.goal.terms
        return penalty.renew(self.lane.n_terms, l1_ratio, terms, state, heat, self.floor, pace)

    def step(self) -> None:
        """Make one pass over all the coordinates."""
        problem = self.problem
        self.n_passes += 1
        start = self._look_ahead()
        if len(problem.free) > problem.free.intercept:
            problem.free.fit(problem.loss, start.f, start.gamma, steps=1)
        rate = self.settings.learning_rate and self.settings.learning_rate(self.n_passes)
        while (tried := self._try(start, rate)) is None:
            self.caution *= _MORE_CAUTION
            if self.caution > _MOST_CAUTION:
                raise InputError("The fit overflowed. Rescale X, y or the offset.")
        self.caution = max(self.caution * (0.5 if self.in_turn else 0.97), 1.0)
        point, heat = tried
        if self.streak and np.vdot(start.beta - point.beta, point.beta - self.point.beta) > 0:
            self.streak = 0  # the momentum has overshot
        if self.n_passes % 2 == 0:  # a pass does less than a round, so the floor falls more slowly
            self.floor = lower_floor(self.floor, self.goal.least_floor)
        pace = self.momentum if self.tuned and self.in_turn else 0.0 if self.tuned else None
        assessment, self.state, self.majoriser, overshoot = self._renew(self.state, heat, pace)
        smoothness = problem.penalty.smoothness
        self.momentum = penalty.next_momentum(self.momentum, overshoot, smoothness, 0.0)
        self.before, self.point = self.point, replace(point, majorised_at=self.state.plain)
        self.size = assessment.value
        if self.tuned and self.in_turn and self.history:
            self._extrapolate()

    def _look_ahead(self) -> Point:
        """Nesterov's momentum, which full-gradient steps need and coordinate steps do not."""
        now, before = self.point, self.before
        share = 0.0 if self.in_turn or not self.tuned else self.streak / (self.streak + 3)
        if not self.in_turn:
            self.streak += 1
        pairs = (now.beta, before.beta), (now.gamma, before.gamma), (now.f, before.f)
        beta, gamma, f = (new + share * (new - old) for new, old in pairs)
        return Point(beta, gamma, f, now.majorised_at)

    def _try(self, start: Point, rate: float | None) -> tuple[Point, Heat] | None:
        """A pass on a quadratic model of the loss; None if the model promised too much."""
        problem, loss, free = self.problem, self.problem.loss, self.problem.free
        gradient = loss.gradient(start.f)
        weights = loss.diagonal(start.f) * (self.caution if self.in_turn else 1.0)
        totals = weights.sum(axis=1, keepdims=True)
        n_intercepts = int(free.intercept)
        lift = -n_intercepts * gradient.sum(axis=1, keepdims=True) / totals
        model = _StepModel(
            gradient / np.where(weights > 0, weights, np.inf) + lift,
            weights,
            n_intercepts / totals[:, 0],
            self.settings.block_size if self.in_turn else None,
            1.0 if self.in_turn else self.caution,
            rate,
        )
        scale, alpha = problem.scaling.scale, self.goal.alpha
        swept = _sweep(self.lane, model, start.beta, scale, self.majoriser, alpha, self.rng)
        change, lifted = swept.change + lift, float((totals * lift**2).sum()) / 2
        if rate is not None and not np.abs(change).max() < 1e100:
            raise InputError(
                f"The fit diverged in pass {self.n_passes}. Lower learning_rate, or leave it "
                "out and the step lengths are chosen for you."
            )
        if rate is None:
            value = loss.value(start.f)
            surprise = loss.value(start.f + change) - value - np.vdot(gradient, change)
            surprise -= swept.second + lifted
            allowed = 0.9 * (swept.fall + lifted) if self.in_turn else 0.0
            if not surprise <= allowed + 1e-14 * value + loss.rounding():
                return None
        gamma = start.gamma.copy()
        gamma[:, :n_intercepts] += swept.shift[:, None] + lift
        return Point(swept.beta, gamma, start.f + change, start.majorised_at), swept.heat

    def _objective(self, point: Point, size: float) -> float:
        """F less the barrier that the floor adds, which is what the passes descend."""
        goal, eta = self.goal, point.majorised_at.eta
        barrier = self.problem.penalty.l1_ratio * self.floor * goal.terms.cost @ np.log(eta)
        return self.problem.loss.value(point.f) + goal.alpha * (size - float(barrier))

    def _extrapolate(self) -> None:
        """Anderson's step: the mix of the last points whose changes cancel best, if it pays."""
        self.pause = max(self.pause - 1, 0)
        self.history = [self.point] if self.pause else [*self.history, self.point]
        if len(self.history) <= _MEMORY:
            return
        points, self.history = self.history, [self.point]
        changes = np.array([(new.beta - old.beta).ravel() for old, new in pairwise(points)])
        gram = changes @ changes.T
        if not 0 < (trace := gram.trace()) < np.inf:
            return
        mix = np.linalg.solve(gram / trace + 1e-10 * np.eye(_MEMORY), np.ones(_MEMORY))
        mix /= mix.sum()
        beta = np.tensordot(mix, [point.beta for point in points[1:]], 1)
        gamma = np.tensordot(mix, [point.gamma for point in points[1:]], 1)
        trial, size = self.problem.evaluate(beta, gamma, self.goal.terms)
        trial = replace(
            trial, majorised_at=trial.majorised_at._replace(eta=trial.majorised_at.eta + self.floor)
        )
        if self._objective(trial, size) < self._objective(self.point, self.size):
            self.move_to(trial)
            self.size = size
        else:
            self.pause = self.n_passes // 3

    def certify(self) -> Report:
        """Bound the minimum by the heat that the loss's gradient would give under the ridge."""
        problem, point, goal = self.problem, self.point, self.goal
        point = replace(point, f=point.f.copy(), gamma=point.gamma.copy())
        problem.free.fit(problem.loss, point.f, point.gamma)
        residual, scale = problem.free.residual(problem.loss, point.f), problem.scaling.scale
        state, majoriser = self._start(point.majorised_at)
        ridge = passes.weigh(self.lane, scale, majoriser, goal.alpha)
        heat = passes.push(self.lane, scale, ridge, residual).heat
        bound = problem.lower_bound(goal.alpha, residual, self._renew(state, heat, None).assessment)
        value = problem.loss.value(point.f) + goal.alpha * self.size
        return Report(point, value, bound, self.n_passes, ridge)


class _StepModel(NamedTuple):
    """The loss as ``sum(weights * errors**2) / 2``, and how coordinates step on it."""

    errors: np.ndarray
    weights: np.ndarray
    centring: np.ndarray  # for each row: with an intercept 1 / sum(weights), and otherwise 0
    together: int | None  # how many coordinates step from one point; None is all of them
    stiffness: float  # multiplies the curvatures
    rate: float | None  # for plain subgradient steps


class _Swept(NamedTuple):
    beta: np.ndarray
    heat: Heat
    change: np.ndarray  # of the predictions
    shift: np.ndarray  # of each intercept
    fall: float  # of the model, at least
    second: float  # the loss's part of the model's second-order term


def _sweep(
    lane: Lane,
    model: _StepModel,
    beta: np.ndarray,
    scale: np.ndarray,
    majoriser: Majoriser,
    alpha: float,
    rng: np.random.Generator,
) -> _Swept:
    """Step once on every coordinate, taking the blocks in random order."""
    coef, errors, together = beta / scale, model.errors.copy(), model.together
    pusher = Pusher(lane.n_terms, majoriser.n_smooth_rows)
    moved = np.zeros(errors.shape)
    totals = np.zeros((len(beta), 3))  # the shift, the fall and the second-order term
    for at, columns, rows in lane.sample(rng.permutation(len(lane.blocks)).tolist()):
        weight, pulled = pull_block(rows, majoriser)
        weight, count = weight * scale[at], len(columns)
        strength = alpha * weight * scale[at]
        fixed = None if model.rate is None else scale[at] ** 2 / model.rate
        order = rng.permutation(count)
        for c in range(len(beta)):
            centre = pulled[c] / weight if pulled else np.zeros(count)
            ridge = strength, centre, fixed, model.weights[c], model.centring[c], model.stiffness
            if together in (1, None):
                state = errors[c], None if together else moved[c], totals[c, 0]
                totals[c, 0], *rest = _step(*columns.arrays, order, coef[c, at], *ridge, *state)
                totals[c, 1:] += rest
            else:
                for group in np.split(order, range(together, count, together)):
                    totals[c] += _step_together(columns, group, coef[c, at], ridge, errors[c])
        pusher.push(rows, coef[:, at] * scale[at])
    change = moved if together is None else errors - model.errors
    if together in (1, None):
        change += totals[:, :1]
    second = totals[:, 2].sum() if together is None else _curved(change, model.weights)
    return _Swept(coef * scale, pusher.heat(), change, totals[:, 0], totals[:, 1].sum(), second)


def _curved(change: np.ndarray, weights: np.ndarray) -> float:
    return float(np.vdot(weights * change, change) / 2)


def _step_together(
    columns: Columns, group: np.ndarray, coef: np.ndarray, ridge: tuple, errors: np.ndarray
) -> np.ndarray:
    """Step a group of coordinates from one point, as far as the model keeps falling."""
    old, moved = coef[group], np.zeros(len(errors))
    shift, fall, second = _step(*columns.arrays, group, coef, *ridge, errors, moved, 0.0)
    moved += shift
    fixed, weights = ridge[2:4]
    curved = _curved(moved, weights)
    length = fall / (fall + curved - second) if fixed is None and curved > second else 1.0
    if length < 1:
        coef[group] = old + length * (coef[group] - old)
    errors += length * moved
    return length * np.array([shift, fall, second])


@vector_kernel
def _step(
    starts: np.ndarray,
    rows: RowIndices,
    values: np.ndarray,
    order: np.ndarray,
    coef: np.ndarray,
    strength: np.ndarray,
    centre: np.ndarray,
    fixed_curvature: np.ndarray | None,
    weights: np.ndarray,
    centring: float,
    stiffness: float,
    errors: np.ndarray,
    moved: np.ndarray | None,
    shift: float,
) -> tuple[float, float, float]:
    """Minimise the model, plus ``strength * (coef - centre)**2 / 2``, over each coordinate.

    With an intercept the errors must have mean 0. Each step then moves the intercept too, so
    columns act as if centred while staying sparse.

    If `moved` is None, each step updates `errors` for the next. Otherwise all steps see the same
    errors, and their effect is added to `moved`. With `fixed_curvature`, each is instead a plain
    subgradient step of that inverse length.

    `shift` is the change of the intercept so far, which the errors still lack. Returns its new
    value; the model's fall, at least; and the loss's part of the model's second-order term.
    """
    fall = second = 0.0
    for j in order:
        start, stop = starts[j], starts[j + 1]
        gradient = total = squares = 0.0
        for at in range(start, stop):
            fetch_ahead(rows, at, errors)
            row = row_at(rows, at, start)
            weighted = values[at] * weights[row]
            gradient += weighted * errors[row]
            total += weighted
            squares += weighted * values[at]
        if moved is None:
            gradient += shift * total
        curvature = (squares - total * total * centring) * stiffness
        if curvature <= 1e-14 * squares:  # a constant column
            gradient = curvature = 0.0
        gradient += strength[j] * (coef[j] - centre[j])
        if fixed_curvature is not None and curvature > 0:
            step = -gradient / fixed_curvature[j]
        else:
            step = -gradient / (curvature + strength[j])
        coef[j] += step
        shift -= total * centring * step
        fall += (curvature + strength[j]) * step * step / 2
        second += curvature * step * step / 2
        target = errors if moved is None else moved
        for at in range(start, stop):
            target[row_at(rows, at, start)] += values[at] * step
    return shift, fall, second
