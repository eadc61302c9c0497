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
from .blocks.executor import Lane
from .blocks.heat_rows import HeatRows
from .blocks.roles import Listed, PerFeature
from .objective import passes, penalty
from .objective.penalty import Heat, MajorisationPoint, Terms
from .objective.problem import Problem

_FULL_ROUNDS = 6  # on a large problem, before its strongest features are taken into memory
_FEW_ENTRIES = 1_000_000
_ENTRY_BYTES = 40  # of P, while those features are put together
_BATCH, _MOST_BATCHES = 10, 200  # rounds between two looks at the bound
_FADED = 1e-6  # a feature whose inverse weight is under this share of the largest has lost
_LEAST_ETA = 1e-30


def alpha_max(problem: Problem, precision: float = 1e-7) -> float:
    """An upper bound on it, which has stopped falling by more than `precision` of itself."""
    if problem.nothing_to_fit:
        return 0.0
    if not problem.penalty.l1_ratio:
        return np.inf
    executor, whole = problem.executor, problem.executor.whole
    gradient, _ = problem.null_gradient()
    if whole is not None and (executor.n_entries <= _FEW_ENTRIES or whole[1].is_identity):
        start = penalty.even_point(executor.n_terms, 1.0, problem.n_smooth_rows)
        rows, terms = whole[1], problem.terms
    else:
        rows, gradient, terms, start = _gather(problem, gradient)
    dual_norm = _converge(rows, gradient, terms, start, problem.penalty.smoothness, precision)
    return dual_norm / problem.penalty.l1_ratio


def ridge_scale(problem: Problem) -> float:
    """The loss's curvature along its gradient at zero, for each unit of ridge.

    A ridge with this alpha halves the first step away from the all-zero model.
    """
    if problem.nothing_to_fit:
        return 0.0
    gradient, residual = problem.null_gradient()
    change = problem.executor.over_features(passes.predict, gradient, problem.scaling.scale)
    curvature = problem.loss.curvature(problem.null.f)
    step = problem.free.newton_step(curvature, curvature.root(curvature.root_t(change)))
    change += problem.free.times(step)
    square = np.vdot(residual, change)  # the gradient's own squared norm
    return float(np.square(curvature.root_t(change)).sum() / square) if square > 0 else 0.0


def _gather(
    problem: Problem, gradient: PerFeature
) -> tuple[HeatRows, np.ndarray, Terms, MajorisationPoint]:
    """Make a few full rounds, and take the features where `eta` has gathered into memory."""
    executor, terms, ratio = problem.executor, problem.terms, 1.0
    majorised_at = executor.over_terms(penalty.even_point, 1.0, problem.n_smooth_rows)
    state, majoriser = executor.over_terms(penalty.start, 1.0, terms, majorised_at, 0.0)
    with progress("find alpha_max", _FULL_ROUNDS) as bar:
        for _ in range(_FULL_ROUNDS):
            # Dividing by the last bound keeps `eta` on one scale with `mu`.
            inverse_weight, heat = executor.over_features(
                passes.respond, gradient, majoriser, ratio
            )
            assessment, state, majoriser, _ = executor.over_terms(
                penalty.renew, 1.0, terms, state, heat, _LEAST_ETA, None
            )
            ratio = ratio * assessment.ratio or 1.0
            bar.advance()
    entries = np.clip(driver_memory() / _ENTRY_BYTES, _FEW_ENTRIES / 10, _FEW_ENTRIES)
    count = int(np.clip(executor.n_features * entries / executor.n_entries, 1, executor.n_features))
    tops = np.concatenate(executor.over_features(_strongest, inverse_weight, count))
    least = np.partition(tops, -count)[-count]
    strongest = executor.over_features(_extract, inverse_weight, gradient, least)
    rows, ids = HeatRows.join(strongest.rows).renumbered()
    cost, mass, kappa, eta, mu = (
        executor.collect(part, ids) for part in (terms.cost, terms.mass, terms.kappa, *state.plain)
    )
    return (
        rows,
        np.hstack(strongest.gradient),
        Terms(cost, mass, kappa, 0.0),
        MajorisationPoint(eta, mu),
    )


def _strongest(lane: Lane, inverse_weight: PerFeature, count: int) -> Listed:
    count = min(count, len(inverse_weight))
    return [np.partition(inverse_weight, -count)[-count:].copy()]


class _Extracted(NamedTuple):
    rows: Listed
    gradient: Listed


def _extract(
    lane: Lane, inverse_weight: PerFeature, gradient: PerFeature, least: float
) -> _Extracted:
    chosen = inverse_weight >= least
    rows = HeatRows.join([rows.take(np.flatnonzero(chosen[at])) for at, rows in lane.rows()])
    if lane.term_ids is not None:
        rows = replace(rows, terms=lane.term_ids()[rows.terms])
    return _Extracted([rows], [gradient[:, chosen]])


def _converge(
    rows: HeatRows,
    gradient: np.ndarray,
    terms: Terms,
    majorised_at: MajorisationPoint,
    smoothness: float,
    precision: float,
) -> float:
    """Iterate in memory, dropping the features that fall behind."""
    top = majorised_at.eta.max()
    eta, mu = majorised_at.eta / top, majorised_at.mu / top
    best, ratio, gradient = np.inf, 0.0, np.ascontiguousarray(gradient)
    for _ in range(_MOST_BATCHES):
        batch = 5 * _BATCH if smoothness > 0 else _BATCH
        bound, ratio, inverse_weight = _iterate(
            rows.arrays, gradient, terms, eta, mu, ratio, smoothness, batch
        )
        if not bound < best * (1 - precision) or rows.is_identity:
            return float(min(bound, best))
        best, kept = bound, np.flatnonzero(inverse_weight > _FADED * inverse_weight.max())
        if len(kept) < 0.7 * len(inverse_weight):
            rows, ids = rows.take(kept).renumbered()
            gradient, eta, mu = gradient.take(kept, 1), eta[ids], mu.take(ids, 1)
            terms = Terms(terms.cost[ids], terms.mass.take(ids, 1), terms.kappa.take(ids, 1), 0.0)
    return float(best)


@vector_kernel
def _iterate(
    rows: tuple,
    gradient: np.ndarray,
    terms: Terms,
    eta: np.ndarray,
    mu: np.ndarray,
    ratio: float,
    smoothness: float,
    count: int,
) -> tuple[float, float, np.ndarray]:
    """Make `count` rounds on `eta` and `mu`, in place.

    `ratio` is the running estimate of the dual norm, or 0 if there is none yet. Returns the bound,
    the new `ratio` and the inverse weights.
    """
    cost, mass, kappa, p = terms.cost, terms.mass, terms.kappa, gradient.shape[1]
    best, momentum, needed = np.inf, 0.0, np.empty(len(eta))
    norms, plain, beta, inverse_weight = np.empty(len(eta)), mu.copy(), np.empty(p), np.empty(p)
    for _ in range(count + 1):  # with no estimate, the first only finds one
        g, g_mu, pairs = penalty.majorise(1.0, cost, eta, mu)
        alpha = ratio if ratio > 0 else 1.0
        if len(pairs):
            pulled = heat_rows.pull_pairs(*rows, pairs[0], None)
            sums = np.zeros(len(eta), np.complex128)
            for j in range(p):
                inverse_weight[j], pull = 1 / pulled[j].real, pulled[j].imag if ratio else 0.0
                beta[j] = (gradient[0, j] / alpha + pull) * inverse_weight[j]
            heat_rows.push_pairs(*rows, beta, sums, None)
            heat, first = sums.real.copy(), sums.imag.copy().reshape(mu.shape)
        else:
            weight, squares = heat_rows.pull(*rows, g[0], None), np.zeros(p)
            heat, first = np.zeros(len(eta)), np.zeros(mu.shape)
            for c in range(len(gradient)):
                centre = heat_rows.pull(*rows, g_mu[c], None) if len(mu) and ratio else np.zeros(p)
                for j in range(p):
                    inverse_weight[j] = 1 / weight[j]
                    beta[j] = (gradient[c, j] / alpha + centre[j]) * inverse_weight[j]
                    squares[j] += beta[j] * beta[j]
                if len(mu):
                    heat_rows.push(*rows, beta, first[c], None)
            heat_rows.push(*rows, squares, heat, None)
        used = MajorisationPoint(eta, mu if ratio else np.zeros(mu.shape))
        bound = alpha * penalty.assess(1.0, terms, used, Heat(heat, first), norms, needed).ratio
        best, size, height = min(best, bound), 0.0, 0.0
        for i in range(len(eta)):
            size, height = size + norms[i], height + eta[i]
        if not size > 0:
            break
        if ratio:
            overshoot = penalty.advance_mu(mass, kappa, first, momentum, momentum, mu, plain)
            momentum = penalty.next_momentum(momentum, overshoot, smoothness, 0.0)
            for i in range(len(eta)):
                eta[i] = max(norms[i] * height / size, _LEAST_ETA)
        ratio = alpha * size / height
    return best, ratio, inverse_weight
