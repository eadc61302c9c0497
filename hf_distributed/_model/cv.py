"""Cross-validation over alpha and t.

A fold is the same data with zero weight on its held-out rows. So X is laid out once, scaling
and graph estimation see only the training rows, and the held-out predictions come for free.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv

from .._flow.plan import time_of
from .._runtime.errors import InputError, check_number
from .._runtime.progress import progress
from .._runtime.tasks import current_client, run_tasks
from .._solve.fit import Checkpoints, Recipe, fit_path
from .._solve.problem import Problem
from .base import HeatFlowModel, one_blas_thread
from .design import Design
from .documentation import documented
from .estimators import alpha_grid, check_alphas
from .features import Matrix
from .outcomes import Classification, Regression
from .study import Study

_JUMPS = (0.0, 0.5, 2.0, 8.0)

Fold = tuple[np.ndarray, np.ndarray]  # training rows and held-out rows


@dataclass(repr=False, eq=False, kw_only=True)
class _Searching(HeatFlowModel):
    alphas: Any = 30
    ts: Any = None
    cv: Any = 5
    one_se: bool = False

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Choose alpha and t by held-out loss, and fit all the data with them.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched to vertices by name, and unnamed ones by position.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight, offset : array-like of shape (n_samples,), optional
            Weights of the rows, and a known part of the linear predictor.
        groups : array-like of shape (n_samples,), optional
            For splitters that keep groups together.

        Returns
        -------
        self
        """
        alphas = check_alphas(self.alphas)
        ts = (
            None
            if self.ts is None
            else [check_number("Each of ts", t) for t in np.atleast_1d(self.ts)]
        )
        if ts == []:
            raise InputError("ts is empty. Give some times, or leave it out.")
        with one_blas_thread():
            plain, recipe = self._study(X, y, sample_weight, offset)
            folds = self._folds(plain, groups)
            study = plain.with_graph(ts or [None])
            design = study.design()
            ts = [design.time(t) for t in ts or _default_times(design)]
            search = _Search(plain, study, design, recipe, folds, self._checkpoints("folds"))
            grids, losses, short = search.run(ts, alphas)
            if short:
                warnings.warn(
                    f"{short} of the {losses.size} fits in cross-validation did not reach tol "
                    f"within max_iter={self.max_iter} passes. Raise max_iter or tol.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            weights = [plain.weights[held].sum() for _, held in folds]
            best_t, best_alpha = _choose(losses, np.array(weights), self.one_se)
            self._fit_at(study, design, recipe, grids[best_t, best_alpha], ts[best_t])
        self.ts_, self.alphas_, self.cv_loss_ = np.array(ts), grids, losses
        return self

    def _folds(self, study: Study, groups: Any) -> list[Fold]:
        count, classifier = len(study.weights), is_classifier(self)
        y = (
            study.losses[0].y
            if len(study.losses) == 1
            else np.argmax([loss.y for loss in study.losses], axis=0)
        )
        try:
            splitter = check_cv(self.cv, y, classifier=classifier)
            folds = list(
                splitter.split(
                    np.empty((count, 0)), y, None if groups is None else np.asarray(groups)
                )
            )
        except ValueError as error:
            raise InputError(
                f"Cannot split {count} samples (rows) into folds with cv={self.cv!r:.80}: {error}"
            ) from None
        rows = np.arange(count)
        folds = [(rows[train], rows[held]) for train, held in folds if study.weights[held].any()]
        for train, _ in folds:
            seen = np.unique(y[train][study.weights[train] > 0])
            if len(seen) < (len(np.unique(y[study.weights > 0])) if classifier else 1):
                raise InputError(
                    "A training fold is empty, or lacks one of the classes. Use fewer folds or a "
                    "stratified splitter, or drop the rarest class."
                )
        if not folds:
            raise InputError("cv gave no fold with rows to hold out.")
        return folds


def _default_times(design: Design) -> list[float]:
    if design.given is not None:
        return sorted({0.0, design.given.t})
    degree = getattr(design.match and design.match.source, "_mean_degree", 1.0)
    return [time_of(jumps, design.walking.laplacian, degree) for jumps in _JUMPS]


def _choose(losses: np.ndarray, weights: np.ndarray, one_se: bool) -> tuple[int, int]:
    """The indices of the best t and alpha. Of those that tie, the first."""
    mean = np.average(losses, axis=2, weights=weights)
    t, alpha = np.unravel_index(np.argmax(mean <= mean.min() * (1 + 1e-9)), mean.shape)
    if one_se and len(weights) > 1:
        spread = np.average((losses[t, alpha] - mean[t, alpha]) ** 2, weights=weights)
        alpha = np.argmax(mean[t] <= mean[t, alpha] + np.sqrt(spread / (len(weights) - 1)))
    return int(t), int(alpha)


@dataclass
class _Search:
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
        matches = [self.study.match] * len(self.folds)
        if self.plain.match is None:
            matches = run_tasks(
                "estimate graphs", _fold_graph, [(plain, f, ts) for f in self.folds]
            )
        grids = run_tasks(
            "find alpha_max", _grid, [(plain, self.study.match, t, alphas) for t in ts]
        )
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
                    if study.match is self.study.match:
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
    study = replace(study, match=match)
    design = study.design()
    return study.problems(design, design.flows(t))


def _fold_graph(study: Study, fold: Fold, ts: list[float]) -> Any:
    return _training(study, fold).with_graph(ts).match


def _grid(study: Study, match: Any, t: float, alphas: Any) -> np.ndarray:
    return (
        alphas if isinstance(alphas, np.ndarray) else alpha_grid(alphas, _problems(study, match, t))
    )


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


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowRegressorCV(Regression, _Searching):
    """`HeatFlowRegressor` with alpha and t chosen by cross-validation.

    {objective}

    Parameters
    ----------
    {graph}
    {search}
    {regression}
    {shared}

    Attributes
    ----------
    {search_attributes}
    {attributes}
    """


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowClassifierCV(Classification, _Searching):
    """`HeatFlowClassifier` with alpha and t chosen by cross-validation.

    {objective} Three or more classes are each fitted against the rest.

    Parameters
    ----------
    {graph}
    {search}
    {classification}
    {shared}

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    {search_attributes}
    {attributes}
    """
