"""The estimators that choose alpha and t by cross-validation."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv

from .._flow.plan import time_of
from .._runtime.errors import InputError, check_number
from .base import HeatFlowModel, one_blas_thread
from .design import Design
from .documentation import documented
from .estimators import check_alphas
from .features import is_dask
from .folds import Fold, Search
from .outcomes import Classification, Regression
from .study import Study, by_sample_id

_JUMPS = (0.0, 0.5, 2.0, 8.0)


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
            folds = self._folds(plain, X, by_sample_id(groups, X, y))
            study = plain.with_graph(ts or [None])
            design = study.design()
            ts = [design.time(t) for t in ts or _default_times(design)]
            search = Search(plain, study, design, recipe, folds, self._checkpoints("folds"))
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

    def _folds(self, study: Study, X: Any, groups: Any) -> list[Fold]:
        count, classifier = len(study.weights), is_classifier(self)
        y = (
            study.losses[0].y
            if len(study.losses) == 1
            else np.argmax([loss.y for loss in study.losses], axis=0)
        )
        if not hasattr(X, "shape") or is_dask(X):
            X = np.empty((count, 0))  # most splitters only count the rows
        groups = None if groups is None else np.asarray(groups)
        try:
            splitter = check_cv(self.cv, y, classifier=classifier)
            folds = list(splitter.split(X, y, groups))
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
