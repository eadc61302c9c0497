"""The least alpha at which every coefficient is zero: the dual norm of the gradient there."""

import numpy as np

from .._runtime.memory import driver_memory
from .._runtime.progress import progress
from .problem import Problem

_FULL_ROUNDS = 6
_FEW_ENTRIES = 1_000_000
_MOST_ROUNDS = 2000


def alpha_max(problem: Problem) -> float:
    """Tighten the certificate's bound by its own iteration, ``eta <- eta * bound``.

    This is a power iteration: `eta` gathers on the community that enters the model first. So a
    large problem makes a few full rounds, and continues on the features where it has gathered.
    """
    if problem.fits_already():
        return 0.0
    null = problem.point()
    dual = problem.free.dual_point(problem.loss, problem.weights, null.f)
    eta, blocks = np.ones(problem.blocks.n_terms), problem.blocks
    if blocks.n_entries > _FEW_ENTRIES and len(problem.solo_terms) < len(eta):
        with progress("find alpha_max", _FULL_ROUNDS) as bar:
            for _ in range(_FULL_ROUNDS):
                bounds, weight = _tighten(problem, dual, eta)
                bar.advance()
        solo = bounds[problem.solo_terms].max(initial=0)
        entries = min(_FEW_ENTRIES, driver_memory() / 40)
        count = max(int(blocks.n_features * entries / blocks.n_entries), 1)
        chosen = np.zeros(blocks.n_features, bool)
        chosen[np.argpartition(np.where(weight > 0, weight, np.inf), count - 1)[:count]] = True
        problem, _, terms = problem.restrict(null, chosen)
        return max(_converge(problem, dual, eta[terms]), float(solo))
    return _converge(problem, dual, eta)


def _tighten(problem: Problem, dual: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bounds, weight = problem.norm_bounds(dual, problem.grip(eta.copy()))
    eta *= bounds
    eta[problem.solo_terms] = 0
    eta /= eta.max() or 1.0
    np.maximum(eta, 1e-30, out=eta)
    return bounds, weight


def _converge(problem: Problem, dual: np.ndarray, eta: np.ndarray) -> float:
    found = [np.inf]
    for _ in range(_MOST_ROUNDS if len(problem.solo_terms) < len(eta) else 1):
        found.append(min(float(_tighten(problem, dual, eta)[0].max()), found[-1]))
        if len(found) > 10 and found[-1] >= found[-10] * (1 - 1e-7):
            break
    return found[-1]
