"""Coordinate descent on a least-squares model, for a penalty in which each feature is alone.

That penalty is the lasso or the elastic net. Soft-thresholding gives its zeros exactly, and only
a *working set* of the features that are, or want to be, away from zero needs to be swept.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import vector_kernel
from ..blocks.columns import RowIndices, add_to, correlate, row_at
from ..objective.penalty import Assessment
from .least_squares import Strength, add_multiple, dot, duality_gap, project_out

_FIRST_SET = 100  # features; a working set then holds about twice those that are not zero
_MEMORY = 6  # sweeps between two of Anderson's extrapolations
# Sweeps in one order are kind to the cache, but crawl where many columns are correlated alike.
# After this many, each run of sweeps between two extrapolations takes a new order.
_ORDERLY_SWEEPS = 12
_INNER_SHARE = 0.1  # of the whole problem's gap, to which a working set is solved


class LassoModel(NamedTuple):
    """The arrays of a `LeastSquares`, and its `column_norms`."""

    basis: np.ndarray
    target: np.ndarray
    overlaps: np.ndarray
    norms: np.ndarray


class LassoStop(NamedTuple):
    gap: float
    sweeps: int
    entries: float  # of X, that may be read


@vector_kernel
def column_norms(
    starts: np.ndarray, rows: RowIndices, values: np.ndarray, overlaps: np.ndarray
) -> np.ndarray:
    """The squared norm of each projected column, or 0 if only rounding is left of it."""
    norms = np.empty(len(starts) - 1)
    for j in range(len(norms)):
        column = values[starts[j] : starts[j + 1]]
        whole = dot(column, column)
        left = whole - dot(overlaps[j], overlaps[j])
        norms[j] = left if left > 1e-14 * whole else 0.0
    return norms


@vector_kernel
def _column_dot(
    starts: np.ndarray, rows: RowIndices, values: np.ndarray, j: int, v: np.ndarray
) -> float:
    start, total = starts[j], 0.0
    for at in range(start, starts[j + 1]):
        total += values[at] * v[row_at(rows, at, start)]
    return total


@vector_kernel
def _sweep(
    starts: np.ndarray,
    rows: RowIndices,
    values: np.ndarray,
    model: LassoModel,
    strengths: tuple[np.ndarray, float],
    chosen: np.ndarray,
    beta: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Minimise over each chosen coordinate in turn. The residual is projected once, at the end."""
    (basis, _, overlaps, norms), (l1, l2) = model, strengths
    strayed = np.zeros(len(basis))  # the residual's part along the basis, meanwhile
    for j in chosen:
        aim = norms[j] * beta[j] + _column_dot(starts, rows, values, j, residual)
        for k in range(len(basis)):
            aim -= overlaps[j, k] * strayed[k]
        shrunk = np.sign(aim) * max(abs(aim) - l1[j], 0.0)
        new = shrunk / (norms[j] + l2) if norms[j] > 0 else 0.0
        start, step = starts[j], new - beta[j]
        if step != 0:
            beta[j] = new
            for at in range(start, starts[j + 1]):
                residual[row_at(rows, at, start)] -= values[at] * step
            for k in range(len(basis)):
                strayed[k] -= overlaps[j, k] * step
    project_out(basis, residual)


@vector_kernel
def _assess(
    beta: np.ndarray, dots: np.ndarray, cost: np.ndarray, alpha: float, l1_ratio: float
) -> Assessment:
    """`dots` are the columns' products with the residual."""
    value = ratio = excess = 0.0
    for j in range(len(beta)):
        size = abs(dots[j]) / alpha
        value += l1_ratio * cost[j] * abs(beta[j]) + (1 - l1_ratio) * beta[j] ** 2 / 2
        ratio, excess = max(ratio, size / cost[j]), excess + max(size - l1_ratio * cost[j], 0) ** 2
    return Assessment(value, ratio, excess)


@vector_kernel
def _gap(
    target: np.ndarray, residual: np.ndarray, strength: Strength, assessment: Assessment
) -> float:
    fitted = target.copy()
    add_multiple(fitted, -1.0, residual)
    return duality_gap(target, fitted, residual, strength, assessment)


@vector_kernel
def _anderson_mix(history: np.ndarray) -> np.ndarray:
    """Weights, summing to 1, of the later rows whose changes cancel best. NaN if there are none."""
    count = len(history) - 1
    changes, gram, mix = history[1:].copy(), np.empty((count, count)), np.ones(count)
    for a in range(count):
        add_multiple(changes[a], -1.0, history[a])
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = dot(changes[a], changes[b])
        gram[a, a] *= 1 + 1e-10
    for a in range(count):  # Gauss and Jordan's elimination, as LAPACK would raise if singular
        for b in range(count):
            if b != a:
                factor = gram[b, a] / gram[a, a]
                add_multiple(gram[b], -factor, gram[a])
                mix[b] -= factor * mix[a]
    total = 0.0
    for a in range(count):
        mix[a] /= gram[a, a]
        total += mix[a]
    for a in range(count):
        mix[a] /= total
    return mix


@vector_kernel
def _shuffle(order: np.ndarray, seed: int) -> None:
    """Fisher and Yates's shuffle, with Lehmer's generator so that no shared state is touched."""
    for k in range(len(order) - 1, 0, -1):
        seed = seed * 48271 % 2147483647
        other = seed % (k + 1)
        order[k], order[other] = order[other], order[k]


@vector_kernel
def _solve_set(
    columns: tuple,
    model: LassoModel,
    cost: np.ndarray,
    strength: Strength,
    chosen: np.ndarray,
    beta: np.ndarray,
    residual: np.ndarray,
    gap: float,
    most: int,
) -> int:
    """Sweep a working set until its own gap is under `gap`. Returns the number of sweeps."""
    alpha, l1_ratio, size = strength.alpha, strength.l1_ratio, len(chosen)
    strengths = cost * (alpha * l1_ratio), alpha * (1 - l1_ratio)
    betas, residuals = np.empty((_MEMORY, size)), np.empty((_MEMORY, len(residual)))
    set_cost, dots, order, sweeps = cost[chosen], np.empty(size), chosen.copy(), 0
    while sweeps < most:
        slot, sweeps = sweeps % _MEMORY, sweeps + 1
        if not slot and sweeps > _ORDERLY_SWEEPS:
            _shuffle(order, sweeps)
        _sweep(*columns, model, strengths, order, beta, residual)
        for k in range(size):
            betas[slot, k] = beta[chosen[k]]
        for i in range(len(residual)):
            residuals[slot, i] = residual[i]
        if slot < _MEMORY - 1:
            continue
        for k in range(size):
            dots[k] = _column_dot(*columns, chosen[k], residual)
        now = _assess(betas[slot], dots, set_cost, alpha, l1_ratio)
        if not _gap(model.target, residual, strength, now) > gap or sweeps == most:
            break
        mix, trial, left = _anderson_mix(betas), np.zeros(size), np.zeros(len(residual))
        for a in range(len(mix)):
            add_multiple(trial, mix[a], betas[a + 1])
            add_multiple(left, mix[a], residuals[a + 1])
        then = _assess(trial, dots, set_cost, alpha, l1_ratio).value
        if dot(left, left) / 2 + alpha * then < dot(residual, residual) / 2 + alpha * now.value:
            for k in range(size):
                beta[chosen[k]] = trial[k]
            for i in range(len(residual)):
                residual[i] = left[i]
    return sweeps


@vector_kernel
def _working_set(beta: np.ndarray, dots: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The features that are not zero, and about as many of those that most want to leave it."""
    low, high, room = 0.9, 1.0, _FIRST_SET
    for j in range(len(beta)):
        room += beta[j] != 0
        high = max(high, abs(dots[j]) / limits[j])
    chosen, threshold = np.empty(len(beta), np.int64), low
    for _ in range(30):  # a bisection, which compiles far sooner than a partial sort
        count = wanting = 0
        for j in range(len(beta)):
            wants = beta[j] == 0 and abs(dots[j]) >= threshold * limits[j]
            chosen[count] = j
            count, wanting = count + (wants or beta[j] != 0), wanting + wants
        if wanting > room:
            low = threshold
        elif wanting < room // 2 and threshold > low:
            high = threshold
        else:
            break
        threshold = np.sqrt(low * high) * (1 - 1e-12)
    return chosen[:count]


@vector_kernel
def run_lasso(
    columns: tuple,
    model: LassoModel,
    cost: np.ndarray,
    strength: Strength,
    beta: np.ndarray,
    stop: LassoStop,
) -> tuple[int, float, Assessment, np.ndarray]:
    """Improve `beta` in place. Returns the count of working sets, gap, assessment and residual."""
    alpha, l1_ratio, basis, target = strength.alpha, strength.l1_ratio, model.basis, model.target
    starts, count, sweeps, read = columns[0], 0, 0, 0.0
    while True:
        residual = target.copy()  # afresh, without the drift of running sums
        add_to(*columns, residual, beta * -1.0)
        project_out(basis, residual)
        dots = correlate(*columns, residual)
        assessment = _assess(beta, dots, cost, alpha, l1_ratio)
        gap = _gap(target, residual, strength, assessment)
        if (count and not gap > stop.gap) or sweeps >= stop.sweeps or read >= stop.entries:
            return count, gap, assessment, residual
        chosen, entries = _working_set(beta, dots, cost * (alpha * l1_ratio)), 1.0
        for j in chosen:
            entries += starts[j + 1] - starts[j] + 8  # a step costs about eight entries more
        most = int(min(stop.sweeps - sweeps, (stop.entries - read) / entries + 1))
        near = max(_INNER_SHARE * gap, stop.gap / 2)
        made = _solve_set(columns, model, cost, strength, chosen, beta, residual, near, most)
        count, sweeps, read = count + 1, sweeps + made, read + made * entries + starts[-1]
