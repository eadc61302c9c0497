"""The estimators at one alpha and t, and their regularisation paths."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._graph.dictionary import to_numpy
from .._runtime.errors import InputError, check_integer, check_number
from .._runtime.progress import progress
from .._solve.fit import first_alpha, fit_path
from .base import HeatFlowModel, feature_ids, one_blas_thread, warn_unless_converged
from .documentation import documented
from .outcomes import Classification, Regression

_PATH_SPAN = 1e-3


def check_alphas(alphas: Any) -> int | np.ndarray:
    """A count, or the values in descending order."""
    if np.ndim(alphas) == 0:
        return check_integer("alphas, unless it is a list of values,", alphas, 1, 10_000)
    if not len(alphas):
        raise InputError("alphas is empty. Give some values, or how many to try.")
    return -np.sort([-check_number("Each of alphas", alpha) for alpha in alphas])


def alpha_grid(alphas: int | np.ndarray, problems: list[Any]) -> np.ndarray:
    """The values themselves, or that many from `alpha_max` down."""
    if isinstance(alphas, np.ndarray):
        return alphas
    return first_alpha(problems) * np.geomspace(1, _PATH_SPAN, alphas)


@dataclass(repr=False, eq=False, kw_only=True)
class _AtOnePoint(HeatFlowModel):
    alpha: float | None = None
    t: float | None = None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, coef_init: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched to vertices by name, and unnamed ones by position.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), optional
            An integer weight is the same as repeating the row.
        offset : array-like of shape (n_samples,), optional
            A known part of the linear predictor, such as the logarithm of an exposure.
        coef_init : array-like, optional
            Where to start, shaped like `coef_`.

        Returns
        -------
        self
        """
        alpha = None if self.alpha is None else check_number("alpha", self.alpha)
        with one_blas_thread():
            study, design, recipe = self._prepare(X, y, sample_weight, offset)
            if coef_init is not None:
                shape = len(study.losses), study.features.n_features
                coef_init = np.atleast_2d(np.asarray(coef_init, float))
                if coef_init.shape != shape or not np.isfinite(coef_init).all():
                    raise InputError(f"coef_init must be finite and shaped like coef_: {shape}.")
            return self._fit_at(study, design, recipe, alpha, self.t, coef_init)

    def _prepare(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Any, Any, Any]:
        if self.t is not None:
            check_number("t", self.t)
        study, recipe = self._study(X, y, sample_weight, offset)
        study = study.with_graph([self.t])
        return study, study.design(), recipe

    def alpha_max(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The least alpha at which every penalised coefficient is zero.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`. The estimator is left as it is.

        Returns
        -------
        float
        """
        with one_blas_thread():
            study, design, _ = self._prepare(X, y, sample_weight, offset)
            problems = study.problems(design, design.flows(design.time(self.t)))
            return first_alpha(problems)

    def path(
        self, X: Any, y: Any, alphas: Any = 30, sample_weight: Any = None, offset: Any = None
    ) -> Bunch:
        """Fit at a descending series of alphas, each starting from the last.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`. The estimator is left as it is.
        alphas : int or array-like, default 30
            The values, or how many, spaced evenly in logarithm from `alpha_max` to a thousandth
            of it.

        Returns
        -------
        sklearn.utils.Bunch
            ``alphas``; ``coefs``, ``intercepts``, ``supports`` and ``dual_gaps``, each with a
            first axis along the alphas; and the ids of the ``features``.
        """
        alphas = check_alphas(alphas)
        with one_blas_thread():
            study, design, recipe = self._prepare(X, y, sample_weight, offset)
            problems = study.problems(design, design.flows(design.time(self.t)))
            grid, steps = alpha_grid(alphas, problems), []
            with progress("path", len(grid)) as bar:
                for fits in zip(*(fit_path(p, grid, recipe) for p in problems), strict=True):
                    warn_unless_converged(list(fits), self.max_iter)
                    steps.append([(*study.coefficients(design, fit), fit.gap) for fit in fits])
                    bar.advance()
        coefs, intercepts, supports, gaps = (
            np.array([[m[k] for m in step] for step in steps]) for k in range(4)
        )
        models = 0 if study.classes is None else slice(None)
        return Bunch(
            alphas=grid,
            coefs=coefs[:, models],
            intercepts=intercepts[:, models],
            supports=supports.any(axis=1),
            dual_gaps=gaps.max(axis=1),
            features=to_numpy(feature_ids(study, self.graph is not None)),
        )


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowRegressor(Regression, _AtOnePoint):
    """Regression that selects communities of a graph of the features.

    {objective}

    Parameters
    ----------
    {graph}
    {single}
    {regression}
    {shared}

    Attributes
    ----------
    {attributes}
    """


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowClassifier(Classification, _AtOnePoint):
    """Logistic regression that selects communities of a graph of the features.

    {objective} Three or more classes are each fitted against the rest.

    Parameters
    ----------
    {graph}
    {single}
    {classification}
    {shared}

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    {attributes}
    """
