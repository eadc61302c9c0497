"""The passes over a lane's features. The same functions run in one process and on the workers.

`beta` holds the coefficients that the penalty sees, and ``coef = beta / scale`` those of X's own
columns. Both have a row for each response or class. A pass never changes its arguments, so one
that is lost can run again.
"""

from typing import NamedTuple

import numpy as np

from ..blocks.columns import Columns, paired
from ..blocks.executor import Lane
from ..blocks.roles import Listed, PerFeature
from .penalty import Heat, Majoriser, Survey
from .sweeps import Pusher, pull_block

_STRONG_SHARE = 0.03  # of the features, at most, so that their products cost little ...
_STRONG_ENTRIES = 2**18  # ... and of a lane's entries, since they travel to the driver


class Scaling(NamedTuple):
    scale: PerFeature
    means: PerFeature  # 0 without an intercept
    squares: PerFeature  # the mean squares about those; a column with none is useless
    n_constant: int


class Ridge(NamedTuple):
    """The majorising ridge. With residual r, its coefficients are ``centre + d * (r @ X)``."""

    d: PerFeature
    centre: PerFeature


class Preconditioner(NamedTuple):
    """A cheap likeness of ``X @ diag(d) @ X.T``: a few strong columns, and the others' diagonal."""

    diagonal: np.ndarray
    strong: Listed  # of columns, each with its part of `d`


class Pulled(NamedTuple):
    ridge: Ridge
    f: np.ndarray  # X times the ridge's coefficients
    preconditioner: Preconditioner


class Pushed(NamedTuple):
    beta: PerFeature
    heat: Heat


class Responded(NamedTuple):
    inverse_weight: PerFeature  # of each feature in the ridge
    heat: Heat


class Tidied(NamedTuple):
    beta: PerFeature
    n_changed: int


class Extracted(NamedTuple):
    columns: Listed
    ranks: Listed


def survey(lane: Lane) -> Survey:
    """How the features share each term."""
    sums = Survey(np.zeros(lane.n_terms), np.zeros(lane.n_terms), np.zeros(lane.n_terms))
    for _, rows in lane.rows():
        merged, ones = rows.merged(), np.ones(len(rows))
        for total, exponent in zip(sums, (1, 2, 0), strict=True):
            merged.powered(exponent).push(ones, total)
    return sums


def measure_columns(
    lane: Lane, weights: np.ndarray, intercept: bool, standardize: bool, factor: PerFeature | None
) -> Scaling:
    """The columns' scales and means. `factor` multiplies the scales."""
    means, spreads = np.empty((2, lane.n_features))
    for at, columns in lane.columns():
        means[at], spreads[at] = columns.moments(weights)
    squares = spreads**2 if intercept else spreads**2 + means**2
    scale = np.where(spreads > 0, spreads, 1.0) if standardize else np.ones(len(spreads))
    scale = scale if factor is None else scale * factor
    means = means if intercept else np.zeros(len(means))
    return Scaling(scale, means, squares, int((squares == 0).sum()))


def weigh(lane: Lane, scale: PerFeature, majoriser: Majoriser, alpha: float) -> Ridge:
    """The ridge of a majoriser. This reads the endpoints, and not X."""
    d, centre = np.empty(lane.n_features), np.empty((majoriser.n_smooth_rows, lane.n_features))
    for at, rows in lane.rows_as_kept():
        weight, pulled = pull_block(rows, majoriser)
        weight = weight * scale[at]
        d[at] = 1 / (alpha * weight * scale[at])
        for row, g_mu in zip(centre, pulled, strict=True):
            row[at] = g_mu / weight
    return Ridge(d, centre)


def pull(
    lane: Lane,
    scaling: Scaling,
    majoriser: Majoriser,
    alpha: float,
    residual: np.ndarray,
    strong_from: float | None,
) -> Pulled:
    """The first half of a round: the ridge, and what conjugate gradients need to start on it.

    A column is strong if `d` times its mean square is over `strong_from`. With None, the
    preconditioner is left empty.
    """
    ridge = weigh(lane, scaling.scale, majoriser, alpha)
    residual, f = _for_product(lane, residual)
    preconditioner = Preconditioner(np.zeros(0 if strong_from is None else lane.n_samples), [])
    strong = None if strong_from is None else _strong(lane, ridge.d, scaling.squares, strong_from)
    for at, columns in lane.columns():
        _add_ridge_fit(f, columns, ridge, at, residual)
        if strong is not None:
            d = ridge.d[at]
            if len(chosen := np.flatnonzero(strong[at])):
                preconditioner.strong.append((columns.take(chosen), d[chosen]))
            columns.add_squares(
                preconditioner.diagonal, np.where(strong[at], 0.0, d), scaling.means[at]
            )
    return Pulled(ridge, f, preconditioner)


def _strong(lane: Lane, d: np.ndarray, squares: np.ndarray, least: float) -> np.ndarray:
    if least == np.inf:
        return np.zeros(len(d), bool)
    strength, entries = d * squares, sum(block.columns.n_entries for block in lane.blocks)
    most = int(len(d) * min(_STRONG_SHARE, _STRONG_ENTRIES / max(entries, 1))) + 1
    if len(over := strength[strength > least]) > most:
        least = np.partition(over, -most - 1)[-most - 1]
    return np.asarray(strength > least)


def _for_product(lane: Lane, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors, and zeros for their product. Dense columns need each of them contiguous."""
    entries = sum(block.columns.n_entries for block in lane.blocks)
    sparse = 2 * entries < lane.n_samples * lane.n_features
    return paired(vectors) if sparse else (vectors, np.zeros(vectors.shape))


def _add_ridge_fit(
    f: np.ndarray, columns: Columns, ridge: Ridge, at: slice, residual: np.ndarray
) -> None:
    columns.add_product(f, ridge.d[at], residual)
    if len(ridge.centre):
        columns.add_to(f, ridge.centre[:, at])


def ridge_fit(lane: Lane, ridge: Ridge, residual: np.ndarray) -> np.ndarray:
    """X times the ridge's coefficients at this residual."""
    residual, f = _for_product(lane, residual)
    for at, columns in lane.columns():
        _add_ridge_fit(f, columns, ridge, at, residual)
    return f


def product(lane: Lane, d: PerFeature, vectors: np.ndarray) -> np.ndarray:
    """One step of conjugate gradients: ``X @ diag(d) @ X.T`` times each of `vectors`."""
    vectors, f = _for_product(lane, vectors)
    for at, columns in lane.columns():
        columns.add_product(f, d[at], vectors)
    return f


def push(lane: Lane, scale: PerFeature, ridge: Ridge, residual: np.ndarray) -> Pushed:
    """The second half of a round: the ridge's coefficients at this residual, and their heat."""
    beta = correlate(lane, residual)
    beta *= ridge.d
    if len(ridge.centre):
        beta += ridge.centre
    beta *= scale
    return Pushed(beta, heat_of(lane, beta, len(ridge.centre) > 0))


def heat_of(lane: Lane, beta: PerFeature, smooth: bool) -> Heat:
    pusher = Pusher(lane.n_terms, len(beta) if smooth else 0)
    for at, rows in lane.rows_as_kept():
        pusher.push(rows, beta[:, at])
    return pusher.heat()


def correlate(lane: Lane, vectors: np.ndarray) -> PerFeature:
    """``vectors @ X``."""
    dots = np.empty((len(vectors), lane.n_features))
    for at, columns in lane.columns():
        dots[:, at] = columns.correlate(vectors)
    return dots


def scaled_gradient(lane: Lane, scale: PerFeature, residual: np.ndarray) -> PerFeature:
    """Minus the loss's gradient in `beta`."""
    return correlate(lane, residual) / scale


def respond(lane: Lane, gradient: PerFeature, majoriser: Majoriser, alpha: float) -> Responded:
    """A whole round for a gradient that is held fixed, in one read of the endpoints."""
    inverse_weight = np.empty(lane.n_features)
    pusher = Pusher(lane.n_terms, majoriser.n_smooth_rows)
    for at, rows in lane.rows_as_kept():
        (weight, pulled), beta = pull_block(rows, majoriser), gradient[:, at] / alpha
        inverse_weight[at] = 1 / weight
        for row, g_mu in zip(beta, pulled, strict=False):
            row += g_mu
        pusher.push(rows, beta * inverse_weight[at])
    return Responded(inverse_weight, pusher.heat())


def predict(lane: Lane, beta: PerFeature, scale: PerFeature | None) -> np.ndarray:
    """X times the coefficients. With no `scale`, they are in the units of X already."""
    f = np.zeros((len(beta), lane.n_samples))
    for at, columns in lane.columns():
        columns.add_to(f, beta[:, at] if scale is None else beta[:, at] / scale[at])
    return f


def column_curvature(lane: Lane, weights: np.ndarray, centred: bool) -> PerFeature:
    """Each column's weighted sum of squares, for each row of `weights`."""
    sums = np.empty((len(weights), lane.n_features))
    for at, columns in lane.columns():
        for row, row_weights in zip(sums, weights, strict=True):
            means, spreads = columns.moments(row_weights / (row_weights.sum() or 1.0))
            row[at] = row_weights.sum() * (spreads**2 if centred else spreads**2 + means**2)
    return sums


def total_curvature(lane: Lane, scale: PerFeature, weights: np.ndarray, centred: bool) -> float:
    return float((column_curvature(lane, weights, centred) / scale**2).sum())


def zeros(lane: Lane, n_rows: int) -> PerFeature:
    return np.zeros((n_rows, lane.n_features))


def scaled(lane: Lane, coef: PerFeature, scale: PerFeature) -> PerFeature:
    return coef * scale


def unscaled(lane: Lane, beta: PerFeature, scale: PerFeature) -> PerFeature:
    return beta / scale


def mix(lane: Lane, last: PerFeature, before: PerFeature, share: float) -> PerFeature:
    """``last + share * (last - before)``."""
    return last + share * (last - before)


def tidy(
    lane: Lane, beta: PerFeature, scaling: Scaling, ridge: Ridge, least_inverse_weight: float
) -> Tidied:
    """Zero the coefficients that the ridge holds tightly, and those of useless columns."""
    blurred = ridge.d * scaling.scale**2 < least_inverse_weight
    if not len(ridge.centre):  # with smoothness, a constant column follows its neighbours
        blurred |= scaling.squares == 0
    return Tidied(np.where(blurred, 0.0, beta), int(np.count_nonzero(beta[:, blurred])))


def extract(lane: Lane, ranks: PerFeature) -> Extracted:
    """The columns of the features whose rank is not 0, and those ranks."""
    taken = [columns.take(np.flatnonzero(ranks[at])) for at, columns in lane.columns()]
    return Extracted(taken, [ranks[ranks > 0]])
