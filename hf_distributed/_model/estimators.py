"""The estimators at one alpha and one penalty, and their regularisation paths."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._graph.dictionary import to_numpy
from .._runtime.cluster.tasks import one_blas_thread
from .._runtime.errors import InputError, check_integer, check_number
from .._runtime.progress import log, progress
from .._runtime.store.manifest import JsonObject
from .._solve.objective.penalty import Penalty
from .._tables.user_types import FeaturesLike, SideLike
from .base import HeatFlowModel
from .documentation import documented
from .fit.final import finish, warn_unless_converged
from .fit.huber import Thresholds
from .fit.path import Courses, FitOptions, Path, alpha_grid, first_alpha
from .fit.selection import select, union
from .fit.start import courses_from
from .fit.training import TrainingData
from .nearby import with_scratch_nearby
from .outcomes import Classification, Regression
from .record.coefficients import Coefficients
from .record.earlier import Earlier
from .record.search import Candidate
from .survival import Survival


def check_alphas(alphas: ArrayLike) -> int | np.ndarray:
    """A count, or the values in descending order."""
    if np.ndim(alphas) == 0:
        return check_integer("alphas, unless it is a list of values,", alphas, 1, 10_000)
    if not (values := list(cast(Iterable[float], alphas))):
        raise InputError("alphas is empty. Give some values, or how many to try.")
    return -np.sort([-check_number("Each of alphas", alpha) for alpha in values])


class _Prepared(NamedTuple):
    """The checked arguments of a fit. `inherited` has the parameters that `earlier` filled in."""

    data: TrainingData
    options: FitOptions
    t: float
    penalty: Penalty
    earlier: Earlier | None
    inherited: JsonObject


@dataclass(repr=False, eq=False, kw_only=True)
class _AtOnePoint(HeatFlowModel):
    alpha: float | None = None
    t: float | None = None

    @with_scratch_nearby
    def fit(
        self,
        X: FeaturesLike,
        y: SideLike,
        sample_weight: SideLike = None,
        offset: SideLike = None,
        coef_init: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched to vertices by name, and unnamed ones by position.
        y : array-like
            The response, with a row for each sample. For a LongTable, index it by sample id.
        sample_weight : array-like of shape (n_samples,), optional
            An integer weight is the same as repeating the row.
        offset : array-like of shape (n_samples,), optional
            A known part of the linear predictor, such as the logarithm of an exposure.
        coef_init : array-like, optional
            Where to start, shaped like `coef_`. It takes the place of `start_from`'s coefficients.

        Returns
        -------
        self
        """
        alpha = None if self.alpha is None else check_number("alpha", self.alpha)
        with self._prepared(X, y, sample_weight, offset) as prepared:
            data, options, t, penalty, earlier, inherited = prepared
            alpha, start = inherited.get("alpha", alpha), cast(np.ndarray | Courses | None, None)
            if coef_init is not None:
                shape = data.response.n_rows, data.design.features.n_features
                start = np.atleast_2d(np.asarray(coef_init, float))
                if start.shape != shape or not np.isfinite(start).all():
                    raise InputError(f"coef_init must be finite and shaped like coef_: {shape}.")
            elif earlier is not None:
                start = partial(courses_from, earlier, data, options.n_reweights)
            return self._fit_at(data, options, alpha, Candidate(t, penalty), start, None, inherited)

    @contextmanager
    def _prepared(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike, offset: SideLike
    ) -> Iterator[_Prepared]:
        if self.t is not None:
            check_number("t", self.t)
        earlier = self._earlier()
        inherited = {} if earlier is None else earlier.filling(self.get_params())
        filled = self._with(inherited)
        options = filled._options()
        with one_blas_thread():
            seed = options.settings.seed
            data, _ = filled._data(X, seed, y=y, sample_weight=sample_weight, offset=offset)
            if (flows := data.design.given) is not None:  # they have their own walks and time
                for name in ("n_walks", "laplacian"):
                    inherited.pop(name, None)
                if inherited.get("t", 0) not in (0, flows.t):
                    log.info("fit: t=%g, as in the flows, and not %g", flows.t, inherited.pop("t"))
            t = inherited.get("t", self.t)
            with closing(data.with_graph([t])) as data:
                t = data.design.time(t)
                yield _Prepared(data, options, t, filled._penalty(), earlier, inherited)

    @with_scratch_nearby
    def alpha_max(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike = None, offset: SideLike = None
    ) -> float:
        """The least alpha at which every penalised coefficient is zero.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`. The estimator is left as it is.

        Returns
        -------
        float
            Infinity for a pure ridge, which never makes a coefficient zero.
        """
        with self._prepared(X, y, sample_weight, offset) as prepared:
            return first_alpha(prepared.data.problems(prepared.t, prepared.penalty))

    @with_scratch_nearby
    def path(
        self,
        X: FeaturesLike,
        y: SideLike,
        alphas: int | ArrayLike = 30,
        sample_weight: SideLike = None,
        offset: SideLike = None,
    ) -> Bunch:
        """Fit at a descending series of alphas, each starting from the last.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`. The estimator is left as it is.
        alphas : int or array-like, default 30
            The values, or how many, spaced evenly in logarithm from `alpha_max` to a thousandth
            of it. A feature whose `penalty_factor` is tiny does not raise the first value.

        Returns
        -------
        sklearn.utils.Bunch
            ``alphas``; ``coefs``, ``intercepts``, ``supports`` and ``dual_gaps``, each with a
            first axis along the alphas; and the ids of the ``features``.
        """
        alphas = check_alphas(alphas)
        with self._prepared(X, y, sample_weight, offset) as (data, options, t, penalty, _, _):
            thresholds, problems = Thresholds(data), data.problems(t, penalty)
            grid, steps = alpha_grid(alphas, problems), []
            paths = [Path(problem, options) for problem in problems]
            ids = data.feature_ids()
            with progress("path", len(grid)) as bar:
                for alpha in grid:
                    if data.response.default_delta:  # each alpha has a loss of its own
                        paths = [
                            Path(thresholds.at(t, penalty, alpha).problems(t, penalty)[0], options)
                        ]
                    fits = [path.fit(alpha) for path in paths]
                    warn_unless_converged(fits, self.max_iter)
                    supports = select(fits, data.factor)
                    rows, intercept, _ = finish(data, paths, fits, supports, alpha)
                    coefficients = Coefficients(ids, rows, data.support_in_columns(union(supports)))
                    gap = max(fit.gap for fit in fits)
                    steps.append((coefficients.matrix(), intercept, coefficients.support(), gap))
                    bar.advance()
        coefs, intercepts, selected, gaps = (np.array(part) for part in zip(*steps, strict=True))
        shown = 0 if data.response.classes is None and data.response.n_rows == 1 else slice(None)
        return Bunch(
            alphas=grid,
            coefs=coefs[:, shown],
            intercepts=intercepts[:, shown],
            supports=selected,
            dual_gaps=gaps,
            features=to_numpy(ids.whole()),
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
    {regression_attributes}
    {attributes}
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowClassifier(Classification, _AtOnePoint):
    """Logistic regression that selects communities of a graph of the features.

    {objective}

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

    __module__ = "hf_distributed"  # the path by which a pickle names it


@documented
@dataclass(repr=False, eq=False, kw_only=True)
class HeatFlowSurvival(Survival, _AtOnePoint):
    """Cox's proportional hazards model, selecting communities of a graph of the features.

    {cox}

    {objective}

    Parameters
    ----------
    {graph}
    {single}
    {survival}
    {shared}

    Attributes
    ----------
    {survival_attributes}
    {attributes}
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it
