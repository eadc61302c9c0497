"""Fitting a path on each fold, and scoring it on the rows held out.

A fold is the same data with zero weight on its held-out rows. So X is laid out once, scaling
and graph estimation see only the training rows, and the held-out predictions come for free.
"""

from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from .._runtime.progress import progress
from .._runtime.tasks import current_client, run_tasks
from .._solve.fit import Checkpoints, Recipe, fit_path
from .._solve.problem import Problem
from .design import Design
from .estimators import alpha_grid
from .features import Matrix
from .study import Study

Fold = tuple[np.ndarray, np.ndarray]  # training rows and held-out rows


@dataclass
class Search:
    """`plain` lacks an estimated graph, which each fold must find for itself."""

    plain: Study
    study: Study
    design: Design
    recipe: Recipe
    folds: list[Fold]
    checkpoints: Checkpoints | None

    def run(self, ts: list[float], alphas: Any) -> tuple[np.ndarray, np.ndarray, int]:
        """The alphas at each t, the held-out losses, and how many fits did not converge."""
        small = self.design.small and isinstance(self.study.features, Matrix)
        grids, found = (self._as_tasks if small else self._in_turn)(ts, alphas)
        results = np.array(found).reshape(len(ts), len(self.folds), -1)
        return np.array(grids), results[:, :, 1:].transpose(0, 2, 1), int(results[:, :, 0].sum())

    def _as_tasks(self, ts: list[float], alphas: Any) -> tuple[list, list]:
        """Each path is a task, since a worker can hold the whole problem."""
        plain: Any = self.plain
        if current_client() is not None:  # so that the data is sent once, not with every task
            plain = dask.delayed(_Opaque(plain), traverse=False, pure=False).study
        whole, matches = None, [None] * len(self.folds)  # a given graph travels with the data
        if self.plain.match is not self.study.match:
            whole = self.study.match
            matches = run_tasks(
                "estimate graphs", _fold_graph, [(plain, f, ts) for f in self.folds]
            )
        grids = [alphas] * len(ts)
        if not isinstance(alphas, np.ndarray):
            grids = run_tasks("find alpha_max", _grid, [(plain, whole, t, alphas) for t in ts])
        jobs = [
            (plain, match, fold, t, grid, self.recipe, self.checkpoints, f"{i}-{k}")
            for i, (t, grid) in enumerate(zip(ts, grids, strict=True))
            for k, (fold, match) in enumerate(zip(self.folds, matches, strict=True))
        ]
        return grids, run_tasks("cross-validate", _fold_task, jobs)

    def _in_turn(self, ts: list[float], alphas: Any) -> tuple[list, list]:
        """One path at a time, each with its passes on the cluster."""
        grids, found = [], []
        estimated = [_training(self.plain, f).with_graph(ts) for f in self.folds]
        with progress("cross-validate", len(ts) * len(self.folds)) as bar:
            for i, t in enumerate(ts):
                blocks = self.design.blocks(self.design.flows(t))
                grids.append(alpha_grid(alphas, self.study.problems(self.design, None, blocks)))
                for k, (fold, study) in enumerate(zip(self.folds, estimated, strict=True)):
                    if t == 0 or study.match is self.study.match:
                        problems = study.problems(self.design, None, blocks)
                    else:
                        design = study.design()
                        problems = study.problems(design, design.flows(t))
                    held = _weights_on(self.plain, fold[1])
                    found.append(
                        _score(problems, held, grids[-1], self.recipe, self.checkpoints, f"{i}-{k}")
                    )
                    bar.advance()
        return grids, found


class _Opaque:
    """Hides a dataclass from Dask, which would take it apart."""

    def __init__(self, study: Study) -> None:
        self.study = study


def _weights_on(study: Study, rows: np.ndarray) -> np.ndarray:
    return study.weights * np.bincount(rows, minlength=len(study.weights))


def _training(study: Study, fold: Fold) -> Study:
    return replace(study, weights=_weights_on(study, fold[0]))


def _problems(study: Study, match: Any, t: float) -> list[Problem]:
    study = replace(study, match=match or study.match)
    design = study.design()
    return study.problems(design, design.flows(t))


def _fold_graph(study: Study, fold: Fold, ts: list[float]) -> Any:
    return _training(study, fold).with_graph(ts).match


def _grid(study: Study, match: Any, t: float, count: int) -> np.ndarray:
    return alpha_grid(count, _problems(study, match, t))


def _fold_task(study: Study, match: Any, fold: Fold, t: float, *rest: Any) -> np.ndarray:
    return _score(_problems(_training(study, fold), match, t), _weights_on(study, fold[1]), *rest)


def _score(
    problems: list[Problem],
    held: np.ndarray,
    grid: np.ndarray,
    recipe: Recipe,
    checkpoints: Checkpoints | None,
    name: str,
) -> np.ndarray:
    """How many fits fell short, and then the held-out loss at each alpha."""
    if checkpoints is not None and (saved := checkpoints.load(name)) is not None:
        return saved
    short, losses = np.zeros(len(grid), bool), np.zeros(len(grid))
    for problem in problems:
        for k, fit in enumerate(fit_path(problem, grid, recipe)):
            short[k] |= not fit.converged
            losses[k] += np.average(problem.loss.value(fit.f), weights=held)
    found = np.r_[short.sum(), losses]
    if checkpoints is not None:
        checkpoints.save(name, found)
    return found
