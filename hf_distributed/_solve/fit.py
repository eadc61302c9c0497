"""A whole fit at one alpha: the convex solve, reweighting, selection and what follows it."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np

from .._runtime.errors import DamagedError
from .._runtime.output import Site
from .._runtime.progress import log
from .._runtime.spill import get_slot, put_slots
from .alpha_max import alpha_max
from .problem import Point, Problem
from .selection import term_costs, two_means
from .solver import Settings, Solution, least_squares, minimise


@dataclass(frozen=True)
class Recipe:
    """How to solve, and what to do afterwards."""

    settings: Settings
    n_reweights: int = 0
    threshold: bool = False
    refit: bool = False


@dataclass
class Fit:
    """`gap` and `target` are of the last convex round; `converged` is of all of them."""

    beta: np.ndarray
    gamma: np.ndarray
    f: np.ndarray
    support: np.ndarray
    gap: float
    target: float
    converged: bool
    n_iter: int
    history: list[tuple[int, float]]


def first_alpha(problems: Sequence[Problem]) -> float:
    """The least alpha at which every one of these problems has all-zero coefficients."""
    # If all columns are constant the gradient is rounding, and no fit converges on that scale.
    live = [problem for problem in problems if len(problem.constant) < len(problem.scale)]
    return max(map(alpha_max, live), default=0.0)


def fit_path(
    problem: Problem,
    alphas: Sequence[float] | np.ndarray,
    recipe: Recipe,
    start: np.ndarray | None = None,
    checkpoints: "Checkpoints | None" = None,
) -> Iterator[Fit]:
    """Fit at each alpha in turn, starting from the fit before."""
    first: Point | None = None if start is None else problem.point(start)
    for alpha in alphas:
        solution = _solve(problem, alpha, recipe.settings, first, checkpoints, 0)
        first = solution.point if len(alphas) > 1 else None
        converged, n_iter, history = solution.converged, solution.n_iter, solution.history
        for round in range(1, recipe.n_reweights + 1 if alpha else 0):
            eased = replace(
                problem, cost=term_costs(solution.point.heat, problem.blocks.n_features)
            )
            # With the penalty eased on the signal, twice the alpha can hold down the rest.
            solution = _solve(eased, 2 * alpha, recipe.settings, solution.point, checkpoints, round)
            history = history + [(n_iter + passes, gap) for passes, gap in solution.history]
            converged, n_iter = converged and solution.converged, n_iter + solution.n_iter
        point = solution.point
        support = two_means(point.beta * problem.scale)
        if recipe.refit and support.any():
            smaller = problem.restrict(problem.point(), support)[0]
            found = least_squares(smaller, recipe.settings).point
            point = Point(np.zeros(len(support)), found.gamma, found.f, found.heat)
            point.beta[support] = found.beta
        elif recipe.threshold:
            point = problem.point(np.where(support, point.beta, 0.0), point.gamma)
        gap, target = solution.gap, solution.target
        yield Fit(
            point.beta, point.gamma, point.f, support, gap, target, converged, n_iter, history
        )


def _solve(
    problem: Problem,
    alpha: float,
    settings: Settings,
    start: Point | None,
    checkpoints: "Checkpoints | None",
    round: int,
) -> Solution:
    if problem.fits_already():
        return Solution(problem.point(), problem.null_loss(), np.inf, 0, [(0, 0.0)])
    if alpha == 0:
        return least_squares(problem, settings)
    if checkpoints is None:
        return minimise(problem, alpha, settings, start)
    name = f"round-{round}"
    if (saved := checkpoints.load(name)) is not None:
        log.info("fit: resuming from a checkpoint")
        start = problem.point(saved)
    return minimise(
        problem, alpha, settings, start, lambda point: checkpoints.offer(name, point.beta)
    )


class Checkpoints:
    """Vectors kept beside an unfinished model. The place is keyed by the data and parameters."""

    def __init__(self, site: Site, prefix: str) -> None:
        self.folder, self.stem = site.folder, f"{site.work}/checkpoints/{prefix}"
        self.interval = float(dask.config.get("heatflow.checkpoint-seconds", 30))
        self.due = time.monotonic() + self.interval

    def load(self, name: str) -> np.ndarray | None:
        try:
            return np.array(get_slot(self.folder, f"{self.stem}-{name}")["value"])
        except DamagedError:  # or not written yet
            return None

    def save(self, name: str, values: np.ndarray) -> None:
        put_slots(self.folder, f"{self.stem}-{name}", {"value": values})

    def offer(self, name: str, values: np.ndarray) -> None:
        """Save, if the last time was long enough ago."""
        if time.monotonic() >= self.due:
            self.save(name, values)
            self.due = time.monotonic() + self.interval
