"""The general solver, for any loss and any executor.

A *round* pulls the ridge that majorises the penalty, solves it, and pushes the heat of the
solution back to the terms. The same heat gives the certificate and the next round's ridge.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ..objective import passes, penalty
from ..objective.problem import Point, Problem
from ..objective.urging import urging_after
from .anderson import Anderson
from .factored import dense_columns
from .goal import Goal, Report, lower_floor, step_length
from .ridge import (
    NewtonModel,
    RidgeFit,
    is_tall,
    is_tiny,
    solve_over_features,
    solve_over_samples,
    worth_strong_columns,
)

_NEWTON_STEPS = 30  # in one round; more than one is needed only far from the optimum
_SLOW_STEPS = 4  # a solve that takes more than this adds strong columns to the preconditioner
# Near the optimum the gap is the certificate's lag, and far overstates the error that is left. A
# ridge that was solved only to that gap would unsettle the terms.
_NEAR_SHARE = 1e-3
_REUSE_ROUNDS = 4  # for which a preconditioner serves, once the floor has stopped falling


class Rounds:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.tall = problem, is_tall(problem)
        self.dense = dense_columns(problem, self.tall) if is_tiny(problem) else None
        self.slow = False
        self.preconditioner = passes.Preconditioner(np.empty(0), [])

    def descend(self, goal: Goal, start: Point) -> Iterator[Report]:
        problem, executor = self.problem, self.problem.executor
        l1_ratio, floor, momentum = problem.penalty.l1_ratio, goal.first_floor, 0.0
        smoothness = float(problem.penalty.smoothness)
        state, majoriser = executor.over_terms(
            penalty.start, l1_ratio, goal.terms, start.majorised_at, floor
        )
        f, gamma, gap = start.f, start.gamma, problem.null.value
        residual = problem.free.residual(problem.loss, f)
        del start
        mixes = goal.near and l1_ratio > 0 and not smoothness
        anderson = Anderson(executor, l1_ratio, goal) if mixes else None
        for n_iter in count(1):
            stale = n_iter % _REUSE_ROUNDS == 1 or (l1_ratio and floor > goal.least_floor)
            strong_from = self._strong_from(f) if stale and not self.tall else None
            ridge, fitted, preconditioner = executor.over_features(
                passes.pull, problem.scaling, majoriser, goal.alpha, residual, strong_from
            )
            if strong_from is not None:
                self.preconditioner = preconditioner
            executor.rebalance()
            fit = RidgeFit(residual, fitted, gamma)
            f = self._newton(ridge, fit, f, gap * _NEAR_SHARE if goal.near else gap)
            residual, gamma = fit.residual, fit.gamma
            beta, heat = executor.over_features(passes.push, problem.scaling.scale, ridge, residual)
            floor = lower_floor(floor, goal.least_floor)
            # A solve that ends once F has settled does not wait for its certificate.
            urging = urging_after(0 if goal.settled else n_iter, float(l1_ratio), smoothness)
            if anderson is None:
                assessment, state, majoriser, overshoot = executor.over_terms(
                    penalty.renew, l1_ratio, goal.terms, state, heat, floor, momentum, urging
                )
                plain, top = state.plain, urging.top_momentum
                momentum = penalty.next_momentum(momentum, overshoot, smoothness, top)
            else:
                assessment, plain, (state, majoriser) = anderson.renew(state.ahead, heat, floor)
            del heat
            point = Point(beta, gamma, fit.predictions(problem), plain)
            value = problem.loss.value(point.f) + goal.alpha * assessment.value
            bound = problem.lower_bound(goal.alpha, residual, assessment)
            gap = max(min(gap, value - bound), goal.gap)
            if anderson is not None and anderson.has_stalled(gap):
                anderson = None
            yield Report(point, value, bound, n_iter, ridge)

    def _strong_from(self, f: np.ndarray) -> float:
        """The strength at which a column doubles the system's curvature along itself."""
        return len(f) / self.problem.loss.diagonal(f).sum() if self.slow else np.inf

    def _newton(self, ridge: passes.Ridge, fit: RidgeFit, f: np.ndarray, gap: float) -> np.ndarray:
        """Solve the ridge until a full Newton step is safe. Returns where to expand it next."""
        problem, loss = self.problem, self.problem.loss
        for _ in range(_NEWTON_STEPS):
            model = NewtonModel(f, loss.gradient(f), loss.curvature(f))
            if self.tall:
                solve_over_features(problem, ridge, model, fit, gap, self.dense)
            else:
                steps = solve_over_samples(
                    problem, ridge, self.preconditioner, model, fit, gap, self.dense
                )
                self.slow |= steps > _SLOW_STEPS and worth_strong_columns(problem)
            change = fit.predictions(problem) - f
            if loss.quadratic:
                return f + change
            length = step_length(loss, f, model.gradient, model.curvature, change)
            f = f + length * change
            if length == 1:
                break
        return f
