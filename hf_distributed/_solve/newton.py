"""Newton's method on the smoothed objective. It builds a dense Hessian, so few features only.

Each term of the penalty keeps a dual vector, as in the primal-dual method of Chan, Golub and
Mulet. With the duals at zero a step solves the majorising ridge exactly; as they settle it
becomes a full Newton step. That is what makes it safe far from the optimum and fast near it.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dposv

from .._runtime.jit import vector_kernel
from .problem import Point, Problem

MAX_FEATURES = 2500
_MAX_STEPS = 60


def step_seconds(problem: Problem, count: int) -> float:
    """A rough cost of one step on `count` of the features. Only its ratio to a pass matters."""
    entries = problem.blocks.n_entries * count / problem.blocks.n_features
    gram = entries * count / (4e10 if not problem.loss.quadratic else 2e11)
    return 2e-4 + count**3 / 6e10 + 6e-9 * count**2 + gram + 1e-7 * len(problem.weights)


def newton(
    problem: Problem, point: Point, alpha: float, floor: float, tol: float, target: float, most: int
) -> tuple[Point, int]:
    """Descend until the certificate would pass. Returns the point and the steps taken."""
    block, loss, scale = problem.blocks.whole, problem.loss, problem.scale
    assert block is not None
    if "design" not in problem.memo:
        problem.memo |= _prepare(problem)
    design, lists = problem.memo["design"], problem.memo["lists"]
    p, terms = len(scale), len(point.heat)
    x, f, heat = np.r_[point.beta * scale, point.gamma], point.f, point.heat
    eta = problem.eta(heat, floor)
    value = problem.objective(point, alpha, floor)
    duals = x[lists[1]] / np.repeat(eta, np.diff(lists[0]))
    taken = 0
    while taken < min(most, _MAX_STEPS):
        grip = alpha * problem.cost / eta
        ridge = block.heat.pull(grip)
        gradient = design.T @ (problem.weights * loss.slope(f))
        wanted = block.heat.push(gradient[:p] / ridge, np.zeros(terms)) + problem.outside_heat
        gradient[:p] += ridge * x[:p]
        if taken and (wanted / eta**2).max() <= 1 + tol / 2 and abs(gradient @ x) <= target / 4:
            break
        hessian = _loss_hessian(problem, f)
        _add_penalty(*lists, duals, x, eta, grip, hessian)
        step = _solve(hessian, -gradient)
        change, slope, length = design @ step, gradient @ step, 1.0
        taken += 1
        while length > 1e-10:
            moved = x + length * step
            trial = Point(x, x, f + length * change, block.heat.push(moved[:p], np.zeros(terms)))
            found = problem.objective(trial, alpha, floor)
            if found <= value + 1e-4 * length * slope + 1e-15 * value:
                break
            length /= 2
        else:
            break
        _update_duals(*lists, duals, x, step, eta)
        x, f, heat, value, eta = moved, trial.f, trial.heat, found, problem.eta(trial.heat, floor)
        if -slope <= 1e-28 * value:
            break
    return Point(x[:p] / scale, x[p:], f, heat), taken


def _prepare(problem: Problem) -> dict[str, Any]:
    """The scaled columns beside the free ones, and P listed by term."""
    block = problem.blocks.whole
    assert block is not None
    X, free = block.columns.matrix(), problem.free.matrix
    if sp.issparse(X):
        design = sp.hstack([X * (1 / problem.scale), sp.csc_array(free)], "csr")
    else:
        design = np.hstack([X / problem.scale, free])
    heat = block.heat
    order = np.argsort(heat.terms, kind="stable")
    starts = np.searchsorted(heat.terms[order], np.arange(problem.blocks.n_terms + 1))
    return {
        "design": design,
        "lists": (starts, heat.owners()[order].view(np.uint32), heat.shares()[order]),
    }


def _loss_hessian(problem: Problem, f: np.ndarray) -> np.ndarray:
    if "gram" not in problem.memo or not problem.loss.quadratic:
        root = np.sqrt(problem.weights * problem.loss.second_derivative(f))
        weighted = problem.memo["design"] * root[:, None]
        gram = weighted.T @ weighted
        problem.memo["gram"] = gram.toarray() if sp.issparse(gram) else gram
    return np.array(problem.memo["gram"], order="C")


def _solve(hessian: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve with the lower triangle, adding to the diagonal if columns are redundant."""
    diagonal = np.maximum(hessian.diagonal(), 1e-300)
    for jitter in (1e-14, 1e-11, 1e-8, 1e-5, 1e-2):
        np.fill_diagonal(hessian, diagonal * (1 + jitter))
        _, solution, failed = dposv(hessian.T, right)
        if not failed:
            return np.asarray(solution)
    return right / diagonal


@vector_kernel
def _add_penalty(
    starts: Any, members: Any, shares: Any, duals: Any, x: Any, eta: Any, grip: Any, hessian: Any
) -> None:
    for i in range(len(eta)):
        for a in range(starts[i], starts[i + 1]):
            j, weight = members[a], grip[i] * shares[a]
            hessian[j, j] += weight
            with_dual, with_x = weight * x[j] / (2 * eta[i]), weight * duals[a] / (2 * eta[i])
            for b in range(np.uint64(starts[i]), np.uint64(a + 1)):
                k = members[b]
                hessian[j, k] -= shares[b] * (with_dual * duals[b] + with_x * x[k])


@vector_kernel
def _update_duals(
    starts: Any, members: Any, shares: Any, duals: Any, x: Any, step: Any, eta: Any
) -> None:
    """Solve ``eta * dual = x`` to first order, and project each dual into its unit ball."""
    for i in range(len(eta)):
        growth = norm = 0.0
        for a in range(starts[i], starts[i + 1]):
            growth += shares[a] * x[members[a]] * step[members[a]] / eta[i]
        for a in range(starts[i], starts[i + 1]):
            duals[a] = (x[members[a]] + step[members[a]] - duals[a] * growth) / eta[i]
            norm += shares[a] * duals[a] ** 2
        if norm > 1:
            for a in range(starts[i], starts[i + 1]):
                duals[a] /= np.sqrt(norm)
