"""The least alpha at which every coefficient is zero: the dual norm of the gradient there.

A round with the residual held fixed is a power iteration. It tightens the certificate's bound on
the dual norm, while `eta` gathers on the community that enters the model first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._runtime.cluster.memory import driver_memory
from .._runtime.jit import vector_kernel
from .._runtime.progress import progress
from .blocks import heat_rows
from .blocks.executor import InProcess, Lane
from .blocks.heat_rows import HeatRows
from .blocks.roles import Listed, PerFeature
from .objective import passes, penalty
from .objective.penalty import Anchor, Terms
from .objective.problem import Problem

_FULL_ROUNDS = 6  # on a large problem, before its strongest features are taken into memory
_FEW_ENTRIES = 1_000_000
_ENTRY_BYTES = 40  # of P, while those features are put together
_BATCH, _MOST_BATCHES = 10, 200  # rounds between two looks at the bound
_FADED = 1e-6  # a feature whose freedom is under this share of the largest has lost the race
_LEAST_ETA = 1e-30


class _Strongest(NamedTuple):
    freedom: Listed


def alpha_max(problem: Problem, precision: float = 1e-7) -> float:
    """An upper bound on it, which has stopped falling by more than `precision` of itself."""
    if problem.nothing_to_fit:
        return 0.0
    if not problem.penalty.l1_ratio:
        return np.inf
    executor, scale = problem.executor, problem.scaling.scale
    residual = problem.free.residual(problem.loss, problem.null.f)
    whole = executor.whole if isinstance(executor, InProcess) else None
    if whole is not None and (executor.n_entries <= _FEW_ENTRIES or whole[1].is_identity):
        gradient = executor.over_features(passes.scaled_gradient, scale, residual).values
        start = penalty.even_anchor(executor.n_terms, 1.0, problem.n_smooth_rows)
        found = whole[1], gradient, problem.terms, start
    else:
        found = _gather(problem, residual)
    return _converge(*found, problem.penalty.smoothness, precision) / problem.penalty.l1_ratio


def ridge_scale(problem: Problem) -> float:
    """The loss's curvature along its gradient at zero, for each unit of ridge.

    A ridge with this alpha halves the first step away from the all-zero model.
    """
    if problem.nothing_to_fit:
        return 0.0
    executor, scale, null = problem.executor, problem.scaling.scale, problem.null
    residual = problem.free.residual(problem.loss, null.f)
    gradient = executor.over_features(passes.scaled_gradient, scale, residual).values
    change, curvature = (
        executor.over_features(passes.predict, gradient, scale).f,
        problem.loss.curvature(null.f),
    )
    step = problem.free.newton_step(curvature, curvature.root(curvature.root_t(change)))
    change += problem.free.times(step)
    square = np.vdot(residual, change)  # the gradient's own squared norm
    return float(np.square(curvature.root_t(change)).sum() / square) if square > 0 else 0.0


def _gather(problem: Problem, residual: np.ndarray) -> tuple[HeatRows, np.ndarray, Terms, Anchor]:
    """Make a few full rounds, and take the features where `eta` has gathered into memory."""
    executor, terms, ratio = problem.executor, problem.terms, 1.0
    gradient = executor.over_features(
        passes.scaled_gradient, problem.scaling.scale, residual
    ).values
    anchor = executor.over_terms(penalty.even_anchor, 1.0, problem.n_smooth_rows)
    state, majoriser = executor.over_terms(penalty.start, 1.0, terms, anchor, 0.0)
    with progress("find alpha_max", _FULL_ROUNDS) as bar:
        for _ in range(_FULL_ROUNDS):
            # Dividing by the last bound keeps `eta` on one scale with `mu`.
            freedom, heat = executor.over_features(passes.respond, gradient, majoriser, ratio)
            assessment, state, majoriser, _ = executor.over_terms(
                penalty.renew, 1.0, terms, state, heat, _LEAST_ETA, None
            )
            ratio = ratio * assessment.ratio or 1.0
            bar.advance()
    entries = np.clip(driver_memory() / _ENTRY_BYTES, _FEW_ENTRIES / 10, _FEW_ENTRIES)
    count = int(np.clip(executor.n_features * entries / executor.n_entries, 1, executor.n_features))
    tops = np.concatenate(executor.over_features(_strongest, freedom, count).freedom)
    least = np.partition(tops, -count)[-count]
    found = executor.over_features(_extract, freedom, gradient, least)
    rows, ids = HeatRows.join(found.rows).renumbered()
    cost, mass, kappa, eta, mu = (
        executor.collect(part, ids) for part in (*terms[:3], *state.plain)
    )
    return rows, np.hstack(found.gradient), Terms(cost, mass, kappa, 0.0), Anchor(eta, mu)


def _strongest(lane: Lane, freedom: PerFeature, count: int) -> _Strongest:
    count = min(count, len(freedom))
    return _Strongest([np.partition(freedom, -count)[-count:].copy()])


class _Extracted(NamedTuple):
    rows: Listed
    gradient: Listed


def _extract(lane: Lane, freedom: PerFeature, gradient: PerFeature, least: float) -> _Extracted:
    chosen = freedom >= least
    rows = HeatRows.join([rows.take(np.flatnonzero(chosen[at])) for at, rows in lane.rows()])
    if lane.term_ids is not None:
        rows = replace(rows, terms=lane.term_ids()[rows.terms])
    return _Extracted([rows], [gradient[:, chosen]])


def _converge(
    rows: HeatRows,
    gradient: np.ndarray,
    terms: Terms,
    anchor: Anchor,
    smoothness: float,
    precision: float,
) -> float:
    """Iterate in memory, dropping the features that fall behind."""
    top = anchor.eta.max()
    eta, mu, constants = anchor.eta / top, anchor.mu / top, terms[:3]
    best, ratio, gradient = np.inf, 0.0, np.ascontiguousarray(gradient)
    for _ in range(_MOST_BATCHES):
        batch = _BATCH * (1 + 4 * (smoothness > 0))
        bound, ratio, freedom = _iterate(
            rows.arrays, gradient, constants, eta, mu, ratio, smoothness, batch
        )
        if not bound < best * (1 - precision) or rows.is_identity:
            return float(min(bound, best))
        best, kept = bound, np.flatnonzero(freedom > _FADED * freedom.max())
        if len(kept) < 0.7 * len(freedom):
            rows, ids = rows.take(kept).renumbered()
            gradient, eta, mu = gradient.take(kept, 1), eta[ids], mu.take(ids, 1)
            constants = tuple(part.take(ids, -1) for part in constants)  # type: ignore[assignment]
    return float(best)


@vector_kernel
def _iterate(
    rows: tuple,
    gradient: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    eta: np.ndarray,
    mu: np.ndarray,
    ratio: float,
    smoothness: float,
    count: int,
) -> tuple[float, float, np.ndarray]:
    """Make `count` rounds on `eta` and `mu`, in place. Returns the bound, `ratio` and freedoms.

    `ratio` is the running estimate of the dual norm, or 0 if there is none yet.
    """
    (cost, mass, kappa), p = terms, gradient.shape[1]
    best, momentum = np.inf, 0.0
    norms, plain, beta, freedom = np.empty(len(eta)), mu.copy(), np.empty(p), np.empty(p)
    for _ in range(count + 1):  # with no estimate, the first only finds one
        g, g_mu = penalty.majorise(1.0, cost, eta, mu)
        weight, squares = heat_rows.pull(*rows, g, None), np.zeros(p)
        heat, first, alpha = np.zeros(len(eta)), np.zeros(mu.shape), ratio if ratio > 0 else 1.0
        for c in range(len(gradient)):
            centre = heat_rows.pull(*rows, g_mu[c], None) if len(mu) and ratio else np.zeros(p)
            for j in range(p):
                freedom[j] = 1 / weight[j]
                beta[j] = (gradient[c, j] / alpha + centre[j]) * freedom[j]
                squares[j] += beta[j] * beta[j]
            if len(mu):
                heat_rows.push(*rows, beta, first[c], None)
        heat_rows.push(*rows, squares, heat, None)
        used = mu if ratio else np.zeros(mu.shape)
        bound = alpha * penalty.assess(1.0, cost, mass, kappa, eta, used, heat, first, norms)[1]
        best, size, height = min(best, bound), 0.0, 0.0
        for i in range(len(eta)):
            size, height = size + norms[i], height + eta[i]
        if not size > 0:
            break
        if ratio:
            overshoot = penalty.advance_mu(mass, kappa, first, momentum, mu, plain)
            momentum = penalty.next_momentum(momentum, overshoot, smoothness)
            for i in range(len(eta)):
                eta[i] = max(norms[i] * height / size, _LEAST_ETA)
        ratio = alpha * size / height
    return best, ratio, freedom
