"""Choosing the few features on which more work pays, and solving for them in memory."""

import numpy as np

from .descent import Descent, Steps
from .newton import newton
from .problem import Certificate, Point, Problem

_LARGEST_SHARE = 0.3  # of all features; beyond it, full passes are about as cheap
_LASSO_SHARE = 0.6
_ENTRY_BYTES = 40  # an entry of X or P, while a working set is put together
_MOST_PASSES = 300


def choose(
    problem: Problem,
    point: Point,
    certificate: Certificate,
    slack: float,
    settled: bool,
    budget: int,
) -> np.ndarray | None:
    """A mask of the features that are, or want to be, away from zero. None if they are many.

    Once the objective has `settled`, what holds up the certificate is a few terms whose ratio
    is above ``1 + slack``. Then the features that heat those terms are enough.
    """
    blocks, ratio = problem.blocks, certificate.ratio
    dense = blocks.whole is not None and blocks.whole.columns.rows is None
    fits = 1.0 if dense else budget / (_ENTRY_BYTES * blocks.n_entries)
    # The lasso's working set needs no full passes around it, so a larger one still pays.
    most = min(_LASSO_SHARE if problem.is_lasso else _LARGEST_SHARE, fits) * blocks.n_features
    # A feature whose terms all sit at the floor has a ridge weight of about 1 / floor.
    active = (certificate.weight < 0.3) & (point.beta != 0)
    count = int(active.sum())
    worst = np.flatnonzero(ratio > 1 + slack)
    if count > 0.9 * most:  # which leaves no room to grow
        if not settled or len(worst) > len(ratio) // 100:
            return None
        active, count = np.zeros(len(active), bool), len(worst)
    if len(worst) > (limit := max(2 * count, len(ratio) // 1000, 100)):
        worst = worst[np.argpartition(ratio[worst], -limit)[-limit:]]
    chosen = active
    if len(worst):
        urge = np.zeros(len(ratio))
        urge[worst] = 1
        urge = problem.pull(urge)
        room = max(int(most) - int(active.sum()), 1)
        urge[active] = 0
        near = np.flatnonzero(urge)
        chosen[near if len(near) <= room else near[np.argpartition(urge[near], -room)[-room:]]] = (
            True
        )
    return chosen if chosen.any() else None


def improve(
    descent: Descent, chosen: np.ndarray, precision: float, null_loss: float, second_order: bool
) -> int:
    """Move `descent` to the best point in the chosen features. Returns the steps taken."""
    problem, point, alpha = descent.problem, descent.point, descent.alpha
    smaller, start, terms = problem.restrict(point, chosen)
    share = smaller.blocks.n_entries / problem.blocks.n_entries
    descent.floor = floor = descent.least_floor
    if second_order:
        found, steps = newton(smaller, start, alpha, floor, precision, precision * null_loss, 60)
    else:
        inner = Descent(smaller, start, alpha, floor, Steps(), descent.rng)
        while inner.n_passes < min(_MOST_PASSES, (15 if problem.is_lasso else 6) / share):
            inner.step()
            # A gap is about the root of the distance to the optimum.
            if inner.drift < precision and inner.fall < precision**2 * null_loss:
                break
        found, steps = inner.point, inner.n_passes
    point.beta[chosen] = found.beta
    point.heat[terms] = smaller.outside_heat + found.heat
    descent.move_to(Point(point.beta, found.gamma, found.f, point.heat), terms)
    return steps
