"""The solver for one response and a separable loss, when X and P are in memory.

It replaces the loss by Newton's model, hands that to a compiled solver, and checks the step. For
squared loss the model is the loss, so it is built once for a whole path.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..blocks.columns import Columns
from ..blocks.executor import InProcess
from ..blocks.heat_rows import HeatRows
from ..objective import penalty
from ..objective.passes import Ridge
from ..objective.penalty import Assessment, MajorisationPoint
from ..objective.problem import Point, Problem
from .compiled_rounds import Pace, Preconditioner, Stop, run_rounds
from .goal import Goal, Report, step_length
from .lasso import LassoModel, LassoStop, column_norms, run_lasso
from .least_squares import Expansion, Strength
from .ridge import needed_fall

_CALL_ENTRIES = 2e8  # of X and P in the rounds of one call, which nothing can interrupt
_KEPT_ENTRIES = 4_000_000  # the largest copy of X, or factor, that is kept between solves
_MODEL_SHARE = 0.03  # of the last gap, to which a Newton model is solved
# A smooth, sparse model's certificate lags far behind its fit, so Newton's method does not wait for
# it. It moves on after this many rounds, or this many entries if that is more.
_MODEL_ROUNDS, _MODEL_ENTRIES = 5, 1e6
_NEWTON_ROUNDS = 50  # by which urging waits longer, since each new model unsettles the terms
_SAFETY = 0.95  # so that rounding, or the error of the model, seldom leaves a solve just short
_LASSO_PASSES = 150  # coordinate steps give way to rounds after the work of this many passes over X
_LASSO_ENTRIES = 1e6  # or of this many entries, if that is more


class _Solved(NamedTuple):
    """A compiled solver's answer. `residual` and `gap` are the model's."""

    n_iter: int
    gap: float
    assessment: Assessment
    residual: np.ndarray
    beta: np.ndarray
    majorised_at: MajorisationPoint
    d: np.ndarray | None


class InMemory:
    def __init__(self, problem: Problem, columns: Columns, rows: HeatRows) -> None:
        self.problem, self.whole, self.scale = problem, columns, problem.scaling.scale
        alone = rows.is_identity
        self.by_coordinates = alone and problem.penalty.l1_ratio > 0
        # Without smoothness a constant column stays at zero, so the solvers need not see it.
        self.kept: slice | np.ndarray = slice(None)
        droppable = problem.scaling.n_constant and (alone or not problem.penalty.smoothness)
        executor, varies = problem.executor, problem.scaling.squares > 0
        if columns.n_entries <= _KEPT_ENTRIES:
            if columns.rows is not None and not alone and isinstance(executor, InProcess):
                self.kept, columns, rows = executor.by_length
            if droppable:
                places = np.flatnonzero(varies[self.kept])
                self.kept = np.arange(len(varies))[self.kept][places]
                columns, rows = columns.take(places), rows.take(places)
        self.columns, self.rows = columns, rows
        self.expansion: Expansion | None = None
        self.preconditioner: Preconditioner | None = None
        self.norms: np.ndarray | None = None

    def _expand(self, f: np.ndarray) -> Expansion:
        problem, loss = self.problem, self.problem.loss
        if self.expansion is None or not loss.quadratic:
            f = problem.null.f if loss.quadratic else f
            scale, shifted = self.scale[self.kept], f - problem.offset
            self.expansion = Expansion(
                self.columns, scale, problem.free, shifted, loss.gradient(f), loss.curvature(f)
            )
            self.norms = None
        return self.expansion

    def descend(self, goal: Goal, start: Point) -> Iterator[Report]:
        try:
            yield from self._descend(goal, start)
        finally:  # a search has many solvers alive at once, so none may keep a large copy of X
            if self.expansion is not None and not self.problem.loss.quadratic:
                self.expansion = None
            if self.expansion is not None and self.expansion.shed() > _KEPT_ENTRIES:
                self.expansion = None
            if self.preconditioner is not None and self.preconditioner.factor.size > _KEPT_ENTRIES:
                self.preconditioner = None

    def _descend(self, goal: Goal, start: Point) -> Iterator[Report]:
        problem, loss = self.problem, self.problem.loss
        point, f, n_iter, gap = start, start.f, 0, problem.null.value
        rounds: _RoundState | None = None
        while True:
            expansion = self._expand(f)
            near = _SAFETY * goal.gap
            if not loss.quadratic:
                near = max(near, _MODEL_SHARE * min(gap, problem.null.value / 10))
            if self.by_coordinates:
                solved = self._coordinates(expansion, goal, point, near, goal.max_iter - n_iter)
                self.by_coordinates = solved.gap <= near
            else:
                rounds = rounds or _RoundState(problem, goal, point)
                solved = self._rounds(expansion, goal, point, rounds, near, goal.max_iter - n_iter)
            n_iter += solved.n_iter
            point, ridge = self._whole_point(expansion, solved)
            value = loss.value(point.f) + goal.alpha * solved.assessment.value
            if loss.quadratic:
                bound = value - solved.gap
            else:
                residual = expansion.from_model(solved.residual)
                bound = problem.lower_bound(goal.alpha, residual, solved.assessment)
                change = point.f - f
                length = step_length(loss, f, expansion.gradient, expansion.curvature, change)
                f, gap = f + length * change, min(gap, value - bound)
                if rounds is not None:
                    rounds.residual = residual
            yield Report(point, value, bound, n_iter, ridge)

    def _strength(self, goal: Goal) -> Strength:
        chosen = self.problem.penalty
        return Strength(goal.alpha, float(chosen.l1_ratio), float(chosen.smoothness))

    def _coordinates(
        self, expansion: Expansion, goal: Goal, start: Point, gap: float, most: int
    ) -> _Solved:
        model, terms = expansion.model, self.rows.terms
        if self.norms is None:
            self.norms = column_norms(*model.columns.arrays, model.overlaps)
        beta = start.beta[0, self.kept].copy()
        budget = max(_LASSO_PASSES * (model.columns.n_entries + 8.0 * len(beta)), _LASSO_ENTRIES)
        count, gap, assessment, residual = run_lasso(
            model.columns.arrays,
            LassoModel(model.basis, model.target, model.overlaps, self.norms),
            goal.terms.cost[terms],
            self._strength(goal),
            beta,
            LassoStop(gap, most, budget),
        )
        eta = np.zeros(len(goal.terms.cost))
        eta[terms] = np.abs(beta)
        majorised_at = MajorisationPoint(eta, np.zeros(start.majorised_at.mu.shape))
        return _Solved(count, gap, assessment, residual, beta, majorised_at, None)

    def _rounds(
        self,
        expansion: Expansion,
        goal: Goal,
        start: Point,
        rounds: "_RoundState",
        gap: float,
        most: int,
    ) -> _Solved:
        model, state = expansion.model, rounds.terms
        self.preconditioner = Preconditioner.of(model, self.preconditioner)
        if rounds.residual is not None:
            rounds.model_residual = expansion.to_model(rounds.residual)
        elif rounds.model_residual is None:
            beta = np.ascontiguousarray(start.beta[0, self.kept])
            rounds.model_residual = model.target - model.times(beta)
        entries = model.columns.n_entries + self.rows.n_entries
        most = min(most, goal.report_every, int(_CALL_ENTRIES / entries) + 1)
        chosen = self.problem.penalty
        if chosen.smoothness and chosen.l1_ratio and not self.problem.loss.quadratic:
            renewal = _MODEL_ENTRIES  # and a compressed model costs a Gram matrix
            if expansion.triangle is not None:
                renewal += self.columns.n_entries * len(self.columns) / 10
            most = min(most, max(_MODEL_ROUNDS, int(renewal / entries)))
        count, rounds.pace, assessment, beta, d = run_rounds(
            model.columns.arrays,
            model.basis,
            model.target,
            self.preconditioner,
            self.rows.arrays,
            goal.terms,
            self._strength(goal),
            state,
            rounds.pace,
            rounds.model_residual,
            Stop(gap, goal.settled, most, goal.least_floor, needed_fall(self.problem)),
        )
        majorised_at = MajorisationPoint(state.plain.eta.copy(), state.plain.mu.copy())
        return _Solved(
            count, rounds.pace.gap, assessment, rounds.model_residual, beta, majorised_at, d
        )

    def _whole_point(self, expansion: Expansion, solved: _Solved) -> tuple[Point, Ridge | None]:
        """The point over all the features, with predictions for the rows of no weight too."""
        problem, kept = self.problem, self.kept
        beta, fitted = np.zeros((1, len(self.scale))), np.zeros(problem.loss.shape)
        beta[0, kept] = solved.beta
        self.whole.add_to(fitted, beta / self.scale)
        gamma = expansion.gamma(fitted)
        point = Point(
            beta, gamma, fitted + problem.offset + problem.free.times(gamma), solved.majorised_at
        )
        if solved.d is None:
            return point, None
        d = np.zeros(len(self.scale))
        d[kept] = solved.d
        return point, Ridge(d / self.scale**2, np.empty((problem.n_smooth_rows, len(d))))


class _RoundState:
    """What the compiled rounds of one solve carry from call to call."""

    def __init__(self, problem: Problem, goal: Goal, start: Point) -> None:
        count, l1_ratio = problem.executor.n_terms, problem.penalty.l1_ratio
        self.terms = penalty.start(
            count, l1_ratio, goal.terms, start.majorised_at, goal.first_floor
        ).state
        n_rounds = 0 if problem.loss.quadratic else -_NEWTON_ROUNDS
        if goal.settled:  # it does not wait for its certificate, so it is never urged
            n_rounds = -goal.max_iter
        self.pace = Pace(goal.first_floor, 0.0, problem.null.value, np.inf, np.inf, n_rounds)
        self.residual: np.ndarray | None = None  # the problem's, when the model has changed
        self.model_residual: np.ndarray | None = None
