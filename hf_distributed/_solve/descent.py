"""First-order descent with no learning rate: Algorithms 3 and 4 on a majorising ridge.

``sqrt(h) <= (h / eta + eta) / 2`` for any positive `eta`, so each pass minimises a ridge whose
weights come from the heat of the pass before.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._runtime.errors import InputError
from .._runtime.jit import vector_kernel
from . import passes
from .problem import Point, Problem

_MEMORY = 5  # passes between Anderson steps
_ANDERSON_FEATURES = 2**20  # beyond this its history would outweigh the driver's other vectors
_FLOOR_DECAY = 0.7


@dataclass(frozen=True)
class Steps:
    """How coordinates move: how many from the same point (None is all), and at what rate."""

    together: int | None = 1
    learning_rate: Callable[[int], float] | None = None


class Descent:
    """A run of passes from `point`, which is replaced as it goes."""

    def __init__(
        self, problem: Problem, point: Point, alpha: float, floor: float, steps: Steps, rng: Any
    ) -> None:
        self.problem, self.alpha, self.steps, self.rng = problem, alpha, steps, rng
        self.floor = self.least_floor = floor
        self.n_passes = 0
        self.fall = self.drift = np.inf  # of the last pass: the objective's, and eta's
        self.caution = 1.0  # multiplies the curvature, when steps prove too long
        self.pause = self.seed = 0
        self.move_to(point)

    def move_to(self, point: Point, changed: np.ndarray | None = None) -> None:
        """Continue from `point`. The terms that `changed`, all by default, lose their momentum."""
        self.point = point
        self.eta = self.problem.eta(point.heat, self.floor)
        fresh = self.problem.grip(self.eta.copy())
        if changed is None:
            self.grip = fresh
        else:
            self.grip[changed] = fresh[changed]
        self.history = [point] if len(point.beta) <= _ANDERSON_FEATURES else []
        self.streak, self.before = 0, point

    def step(self) -> None:
        """Make one pass over all coordinates."""
        problem, loss = self.problem, self.problem.loss
        self.n_passes += 1
        # The lasso keeps one order between Anderson steps, which extrapolate a fixed map best.
        if len(self.history) < 2 or not problem.is_lasso:
            self.seed = int(self.rng.integers(2**62))
        start = self._look_ahead()
        if len(problem.free) > problem.free.intercept:
            problem.free.fit(loss, problem.weights, start.f, start.gamma, steps=1)
        while (found := self._try(start)) is None:
            self.caution *= 2.5
            if self.caution > 1e30:
                raise InputError("The fit overflowed. Rescale X, y or the offset.")
        self.caution = max(self.caution * (0.5 if self.steps.together else 0.97), 1.0)
        if self.streak and (start.beta - found.beta) @ (found.beta - self.point.beta) > 0:
            self.streak = 0  # the momentum has overshot
        self.before, self.point = self.point if self.steps.together is None else found, found
        self.floor = max(self.floor * _FLOOR_DECAY, self.least_floor)
        heat = found.heat + problem.outside_heat if np.ndim(problem.outside_heat) else found.heat
        free_rate = self.steps.learning_rate is None
        self.drift = _reweigh(heat, self.floor, problem.cost, self.eta, self.grip, free_rate)
        self.grip[problem.solo_terms] = problem.cost[problem.solo_terms] / problem.solo_eta
        if free_rate and self.steps.together is not None and self.history:
            self._extrapolate()

    def _look_ahead(self) -> Point:
        """Nesterov's momentum, which full-gradient steps need and coordinate steps do not."""
        now, before = self.point, self.before
        if self.steps.together is not None or self.steps.learning_rate is not None:
            return now
        share = self.streak / (self.streak + 3)
        self.streak += 1
        pairs = (now.beta, before.beta), (now.gamma, before.gamma), (now.f, before.f)
        beta, gamma, f = (new + share * (new - old) for new, old in pairs)
        return Point(beta, gamma, f, now.heat)

    def _try(self, start: Point) -> Point | None:
        """A pass on a quadratic model of the loss; None if the model promised too much."""
        problem, loss, steps = self.problem, self.problem.loss, self.steps
        rate = None if steps.learning_rate is None else steps.learning_rate(self.n_passes)
        in_turn = steps.together is not None
        # Lanes do not see each other's steps, so their sum overshoots unless each is damped.
        # Damping by their number is always safe. Just over half of that is faster, and checked.
        lanes = problem.blocks.lanes
        damping = self.caution * max(0.6 * lanes, 1.0) if in_turn and rate is None else 1.0
        curvature, slope = loss.curvature(start.f) * damping, loss.slope(start.f)
        weights, errors = problem.weights * curvature, slope / curvature
        total = weights.sum()
        lift = -(weights @ errors) / total if problem.free.intercept else 0.0
        if "even" not in problem.memo:
            problem.memo["even"] = loss.quadratic and np.ptp(problem.weights) == 0
        unit = 1 / weights[0] if problem.memo["even"] else 1.0
        narrow = problem.narrowed(self.grip, self.floor)
        heat_unit = 1.0 if narrow is None else self.floor
        common = {
            "errors": errors + lift,
            "weights": None if problem.memo["even"] else weights,
            "centring": problem.free.intercept / (total * unit),
            "stiffness": 1.0 if in_turn else self.caution,
            "alpha": self.alpha * unit / heat_unit,
            "heat_unit": heat_unit,
            "unit": unit,
            "grip": self.grip if narrow is None else narrow,
            "together": steps.together,
            "rate": rate,
            "seed": self.seed,
        }
        features = {"beta": start.beta, "scale": problem.scale}
        sums, each = problem.blocks.run(passes.descend, common, features, self.rng)
        shift, fall, second = sums["totals"]
        change = sums["change"] + lift
        self.fall = fall / unit + total * lift**2 / 2
        if rate is not None:
            if not np.abs(change).max() < 1e100:
                raise InputError(
                    f"The fit diverged in pass {self.n_passes}. Lower learning_rate, or leave it "
                    "out and the step lengths are chosen for you."
                )
        elif not (in_turn and loss.bounded and lanes == 1):
            value = problem.mean_loss(start.f)
            curved = (
                problem.mean_loss(start.f + change) - value - (problem.weights * slope) @ change
            )
            modelled = second / unit + total * lift**2 / 2
            if not curved - modelled <= (0.9 * self.fall if in_turn else 0) + 1e-14 * value:
                return None
        gamma = start.gamma.copy()
        gamma[: problem.free.intercept] += shift + lift
        heat = (
            sums["heat"] if narrow is None else np.multiply(sums["heat"], heat_unit**2, dtype=float)
        )
        return Point(each["beta"], gamma, start.f + change, heat)

    def _extrapolate(self) -> None:
        """Anderson's step: the mix of the last points whose changes cancel best, if it pays."""
        self.pause = max(self.pause - 1, 0)
        self.history = [self.point] if self.pause else [*self.history, self.point]
        if len(self.history) <= _MEMORY:
            return
        problem, points = self.problem, self.history
        changes = np.empty((_MEMORY, len(problem.scale)))  # in place, as workers wait meanwhile
        for change, (old, new) in zip(changes, pairwise(points), strict=True):
            np.subtract(new.beta, old.beta, out=change)
        changes *= problem.scale
        gram = changes @ changes.T
        self.history = [self.point]
        if not 0 < (size := gram.trace()) < np.inf:
            return
        mix = np.linalg.solve(gram / size + 1e-10 * np.eye(_MEMORY), np.ones(_MEMORY))
        mix /= mix.sum()
        betas = np.stack([point.beta for point in points[1:]], out=changes)
        trial = problem.point(mix @ betas, mix @ [point.gamma for point in points[1:]])
        before, now, then = (
            problem.objective(point, self.alpha, self.floor)
            for point in (points[-2], self.point, trial)
        )
        if now - then > max(before - now, 0):
            self.move_to(trial)
        else:
            self.pause = self.n_passes // 3


@vector_kernel
def _reweigh(
    heat: np.ndarray,
    floor: float,
    cost: np.ndarray,
    eta: np.ndarray,
    grip: np.ndarray,
    momentum: bool,
) -> float:
    """Set `eta` and `grip` from new heat. Returns the norm of the relative changes of `eta`.

    A term near zero changes by a steady factor each pass, and can take hundreds to arrive.
    So each term overshoots by a power of its last factor, unless it has just turned round.
    """
    drift, one = 0.0, np.float32(1)
    for i in range(len(heat)):
        new = np.sqrt(heat[i] + floor * floor)
        factor = np.float32(min(max(new / eta[i], 0.3), 3.0))  # any guess is safe, so be quick
        steady = momentum & ((new * grip[i] - cost[i]) * (new - eta[i]) > 0)
        root = np.sqrt(factor)
        ahead = root * np.sqrt(root * np.sqrt(root)) if steady else one  # factor ** (7 / 8)
        drift += float(factor - one) ** 2
        eta[i], grip[i] = new, cost[i] / max(new * ahead, floor)
    return np.sqrt(drift)
