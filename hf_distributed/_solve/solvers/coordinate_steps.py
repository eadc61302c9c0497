"""One pass of the paper's solvers over the blocks, and the kernel that takes its steps."""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import vector_kernel
from ..blocks.columns import Columns, RowIndices, fetch_ahead, row_at
from ..blocks.executor import Lane
from ..objective.passes import add_heat
from ..objective.penalty import Heat, Majoriser


class StepModel(NamedTuple):
    """The loss as ``sum(weights * errors**2) / 2``, and how coordinates step on it."""

    errors: np.ndarray
    weights: np.ndarray
    centring: np.ndarray  # for each row: with an intercept 1 / sum(weights), and otherwise 0
    together: int | None  # how many coordinates step from one point; None is all of them
    stiffness: float  # multiplies the curvatures
    rate: float | None  # for plain subgradient steps


class Swept(NamedTuple):
    beta: np.ndarray
    heat: Heat
    change: np.ndarray  # of the predictions
    shift: np.ndarray  # of each intercept
    fall: float  # of the model, at least
    second: float  # the loss's part of the model's second-order term


def sweep(
    lane: Lane,
    model: StepModel,
    beta: np.ndarray,
    scale: np.ndarray,
    majoriser: Majoriser,
    alpha: float,
    rng: np.random.Generator,
) -> Swept:
    """Step once on every coordinate, taking the blocks in random order."""
    coef, errors, together = beta / scale, model.errors.copy(), model.together
    heat = Heat(np.zeros(lane.n_terms), np.zeros(majoriser.g_mu.shape))
    moved = np.zeros(errors.shape)
    totals = np.zeros((len(beta), 3))  # the shift, the fall and the second-order term
    for at, columns, rows in lane.sample(rng.permutation(len(lane.blocks)).tolist()):
        weight, count = rows.pull(majoriser.g) * scale[at], len(columns)
        strength = alpha * weight * scale[at]
        fixed = None if model.rate is None else scale[at] ** 2 / model.rate
        order = rng.permutation(count)
        for c in range(len(beta)):
            smooth = len(majoriser.g_mu) > 0
            centre = rows.pull(majoriser.g_mu[c]) / weight if smooth else np.zeros(count)
            ridge = strength, centre, fixed, model.weights[c], model.centring[c], model.stiffness
            if together in (1, None):
                state = errors[c], None if together else moved[c], totals[c, 0]
                totals[c, 0], *rest = _step(*columns.arrays, order, coef[c, at], *ridge, *state)
                totals[c, 1:] += rest
            else:
                for group in np.split(order, range(together, count, together)):
                    totals[c] += _step_together(columns, group, coef[c, at], ridge, errors[c])
        add_heat(heat, rows, coef[:, at] * scale[at])
    change = moved if together is None else errors - model.errors
    if together in (1, None):
        change += totals[:, :1]
    second = totals[:, 2].sum() if together is None else _curved(change, model.weights)
    return Swept(coef * scale, heat, change, totals[:, 0], totals[:, 1].sum(), second)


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
