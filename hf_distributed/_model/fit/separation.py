"""Noticing that coefficients with no penalty have no finite optimum.

The loss then falls for ever along some direction, and the fit stops far out on it, where the loss
has lost all its curvature along that direction. A strong signal alone leaves some.
"""

from collections.abc import Sequence

import numpy as np

from ..._runtime.errors import warn
from ..._solve.objective.free import FreeColumns, Projection
from ..._solve.objective.losses import Loss
from ..._solve.objective.problem import Problem
from .path import Path

_FAR_OUT = 15.0  # the least range of the linear predictor of a fit that has run off
_FLAT = 1e-9  # a curvature under this share of that at constant predictions counts as none
_MOST_UNKNOWNS = 2000  # with more, the Hessian is too large, so only a perfect fit is noticed
_PERFECT = 1e-8  # a fit is perfect if it leaves this share of the all-zero model's loss


def warn_if_separated(
    paths: Sequence[Path], supports: Sequence[np.ndarray], alpha: float, f: np.ndarray
) -> None:
    """Check the reported fits, whose linear predictors are the rows of `f`."""
    if (cause := paths[0].problem.loss.separation) is None:
        return
    for path, support, scores in zip(paths, supports, np.split(f, len(paths)), strict=True):
        problem, chosen = path.problem, _freed(path, support, alpha)
        if _has_run_off(problem, None, problem.null.f):
            what, cure = "unpenalized columns", "Penalise or drop those columns."
        elif chosen is not None and _has_run_off(problem, chosen, scores):
            what, cure = "features", "Keep a penalty on them: use refit=False and an alpha above 0."
        else:
            continue
        warn(
            f"The {what} {cause} (separation). With no penalty there is then no finite optimum, so "
            f"the size of their coefficients means nothing. {cure}"
        )
        return


def _freed(path: Path, support: np.ndarray, alpha: float) -> np.ndarray | None:
    """The features whose reported coefficients were fitted with no penalty, if any were."""
    if path.options.refit and len(support):
        return path.mask(support)
    return None if alpha else path.problem.executor.collect(path.problem.scaling.squares) > 0


def _has_run_off(problem: Problem, chosen: np.ndarray | None, f: np.ndarray) -> bool:
    loss = problem.loss
    if np.ptp((f - problem.offset)[:, loss.weights > 0], axis=1).max() < _FAR_OUT:
        return False
    if len(f) * (len(problem.free) + (0 if chosen is None else chosen.sum())) > _MOST_UNKNOWNS:
        return loss.value(f) <= _PERFECT * problem.null.value
    free = problem.free if chosen is None else problem.unpenalised(chosen).free
    return _least_curvature(loss, free, f) < _FLAT


def _least_curvature(loss: Loss, free: FreeColumns, f: np.ndarray) -> float:
    """The least ratio, over all directions, of the curvature at `f` to that at a constant."""
    level = np.zeros(f.shape) + loss.level(np.zeros(f.shape))[:, None]
    if not isinstance(free.matrix, np.ndarray):
        free = FreeColumns(f.shape[1], False, free.matrix.toarray())
    directions, curvature = Projection(free, loss.curvature(level)).whitener, loss.curvature(f)
    images = [
        curvature.root(curvature.root_t(free.times(direction.reshape(len(f), -1)))) @ free.matrix
        for direction in directions.T
    ]
    hessian = np.reshape(images, directions.T.shape) @ directions
    return float(np.linalg.eigvalsh(hessian).min(initial=np.inf))
