"""What all the estimators share: their parameters, the fit at a chosen penalty, and its results."""

import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted
from threadpoolctl import ThreadpoolController

from .._flow.flows import Flows
from .._flow.plan import make_walk
from .._graph.dictionary import to_numpy
from .._graph.graph import Graph
from .._runtime.errors import InputError, check_choice, check_integer, check_number, warn
from .._runtime.output import Site
from .._runtime.summary import html_summary
from .._runtime.tasks import inside_task
from .._runtime.urls import PathLike
from .._solve.goal import SOLVERS, Settings
from .._solve.losses import Huber
from .._solve.penalty import Penalty
from .checkpoints import Checkpoints
from .column_roles import column_roles
from .communities import find_links
from .coverage import measure_coverage
from .data import Response, TrainingData, check_graph_options
from .design import Design, WalkSettings, simulate_for
from .findings import group, with_stability
from .fitted import Certificate, Fitted
from .graphml import write_graphml
from .huber import Thresholds, at_widest
from .matching import match_columns
from .path import Fit, FitOptions, Path, default_alpha, select
from .samples import Samples, read_data
from .search_record import SearchRecord
from .separation import warn_if_separated
from .storage import check_unsaved, from_pickled, save_model
from .summary import Summary, summarise


@dataclass(repr=False, eq=False)
class HeatFlowModel(BaseEstimator):
    """The base of the estimators. Subclasses supply `_read_y`, `_response` and `fit`."""

    graph: Any = None
    _: KW_ONLY
    balance: bool = False
    l1_ratio: float = 1.0
    smoothness: float = 0.0
    penalty_factor: Any = None
    n_walks: int | None = 32
    laplacian: str = "random-walk"
    solver: str = "auto"
    tol: float = 1e-4
    max_iter: int = 10_000
    fit_intercept: bool = True
    standardize: bool = True
    threshold: bool = False
    refit: bool = False
    n_reweights: int = 0
    unpenalized: Any = None
    graph_options: dict[str, Any] | None = None
    learning_rate: Any = None
    block_size: int | None = None
    random_state: Any = 0

    _site = cast(Site | None, None)  # where a job lets this fit keep checkpoints
    _unsaved = cast(tuple[str, ...] | None, ())  # of a loaded model: see `Fitted.unsaved`

    def _read_y(self, y: Any) -> np.ndarray:
        """y as an array with a row for each sample."""
        raise NotImplementedError

    def _response(self, values: np.ndarray, weights: np.ndarray, y: Any) -> Response:
        raise NotImplementedError

    def _completed(self, record: Fitted, data: TrainingData, f: np.ndarray) -> Fitted:
        """The record with what this kind of response adds, given the training predictions."""
        return record

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        raise NotImplementedError

    def _has_intercept(self) -> bool:
        return bool(self.fit_intercept)

    def _penalty(self) -> Penalty:
        l1_ratio, smoothness = (
            check_number(n, getattr(self, n)) for n in ("l1_ratio", "smoothness")
        )
        if l1_ratio > 1:
            raise InputError(f"l1_ratio must be from 0 to 1, not {self.l1_ratio!r}.")
        if smoothness >= 1:
            raise InputError(f"smoothness must be under 1, such as 0.99, not {self.smoothness!r}.")
        return Penalty(_check_flag("balance", self.balance), l1_ratio, smoothness)

    def _options(self) -> FitOptions:
        """Check the parameters that need no data."""
        self._penalty()
        for name in ("fit_intercept", "standardize", "threshold", "refit"):
            _check_flag(name, getattr(self, name))
        solver = check_choice("solver", self.solver, SOLVERS)
        if solver == "auto" and (self.learning_rate is not None or self.block_size is not None):
            raise InputError("learning_rate and block_size need solver='cd' or solver='sd'.")
        size = 1 if self.block_size is None else check_integer("block_size", self.block_size, 1)
        tol, most = check_number("tol", self.tol), check_integer("max_iter", self.max_iter, 1)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        seed, schedule = check_integer("random_state", seed, 0), _schedule(self.learning_rate)
        rounds = check_integer("n_reweights", self.n_reweights, 0, 100)
        settings = Settings(tol, most, solver, size, schedule, seed)
        return FitOptions(settings, rounds, bool(self.threshold), bool(self.refit))

    def _data(self, X: Any, seed: int, **given: Any) -> tuple[TrainingData, Samples]:
        """Check the arguments of `fit` against each other, and against the graph."""
        check_unsaved(self._unsaved, self.get_params(deep=False))
        estimating = check_graph_options(self.graph_options)
        walks = WalkSettings(self.n_walks, self.laplacian, seed)
        make_walk(0.0, walks.n_walks, walks.laplacian, walks.seed, 1.0)  # checks them
        features, samples = read_data(X, given, type(self).__name__, self._read_y)
        response, offset = (
            self._response(samples.y, samples.weights, samples.sides["y"]),
            samples.offset,
        )
        if response.losses[0].name == "multinomial" and offset.any():
            raise InputError("An offset shared by all the classes cancels in a multinomial model.")
        roles = column_roles(
            self.unpenalized, self.penalty_factor, features.names, features.n_features
        )
        match = None
        if self.graph is not None:
            match = match_columns(self.graph, features, roles.covariates)
        intercept, weights = self._has_intercept(), response.weights
        centring = weights if intercept else None
        data = TrainingData(
            Design(features, match, roles, walks, self.solver == "cd", centring),
            response,
            weights,
            offset,
            estimating if match is None else None,
            self.solver,
            intercept,
            bool(self.standardize),
        )
        return at_widest(data), samples

    def _checkpoints(self, prefix: str) -> Checkpoints | None:
        return None if self._site is None else Checkpoints(self._site, prefix)

    def _fit_at(
        self,
        data: TrainingData,
        options: FitOptions,
        alpha: float | None,
        t: float,
        penalty: Penalty,
        start: np.ndarray | None = None,
        search: SearchRecord | None = None,
    ) -> Self:
        """Fit all the data. An error leaves the last fit whole."""
        design, thresholds = data.design, Thresholds(data)
        problems = data.problems(t, penalty)
        alpha = default_alpha(problems) if alpha is None else alpha
        if data.response.default_delta:
            data = thresholds.at(t, penalty, alpha)
            problems = data.problems(t, penalty)
        starts = (
            [None] * len(problems)
            if start is None
            else np.split(start[:, design.order], len(problems))
        )
        paths = [
            Path(problem, options, starts[k], self._checkpoints(f"class-{k}"))
            for k, problem in enumerate(problems)
        ]
        tol, count = (None, None) if search is None else (search.tol, search.n_selected)
        fits = [path.fit(alpha, tol=tol) for path in paths]
        supports = select(fits, data.factor, count)
        coef, intercept, f = finish(data, paths, fits, supports, alpha)
        support, flows = data.support_in_columns(np.any(supports, axis=0)), data.place(t).flows
        source = design.match and design.match.source
        lasso_graph = source if flows is None and isinstance(source, Graph) else None
        record = Fitted(
            type(self).__name__,
            problems[0].loss.name,
            data.feature_ids(),
            design.features.names is not None,
            coef,
            intercept,
            support,
            find_links(design.match, support),
            float(alpha),
            t,
            penalty,
            _certificate(fits),
            len(data.weights),
            classes=data.response.classes,
            search=search,
            unsaved=self._unsaved if self.graph is None else (),
            huber_delta=loss.delta if isinstance(loss := problems[0].loss, Huber) else None,
            coverage=measure_coverage(data),
            flows=flows or design.given,
            graph=lasso_graph,
            positions=None if lasso_graph is None else design.ranks,
        )
        warn_unless_converged(fits, self.max_iter)
        self._keep(self._completed(record, data, f))
        return self

    def _keep(self, record: Fitted) -> None:
        """Take a record as this estimator's own, and show it in scikit-learn's shapes."""
        self._fitted, self.n_features_in_ = record, len(record.ids)
        single = record.classes is None and len(record.coef) == 1
        if record.classes is not None:
            self.classes_: np.ndarray = record.classes
        self.coef_: np.ndarray = record.coef[0] if single else record.coef
        self.intercept_: Any = float(record.intercept[0]) if single else record.intercept
        self.support_, self.alpha_, self.t_ = record.support, record.alpha, record.t
        self.dual_gap_, self.n_iter_ = record.certificate.gap, record.certificate.n_iter
        if record.unsaved != self._unsaved:
            self._unsaved = record.unsaved

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as for any scikit-learn estimator.

        Parameters
        ----------
        **params
            The new values. A loaded model needs its `graph` set before it is fitted again.

        Returns
        -------
        self
        """
        if self._unsaved or (self._unsaved is None and "graph" in params):
            self._unsaved = tuple(name for name in self._unsaved or () if name not in params)
        return cast(Self, super().set_params(**params))

    def __sklearn_clone__(self) -> Self:
        copy = cast(Self, super().__sklearn_clone__())
        if self._unsaved != ():
            copy._unsaved = self._unsaved
        return copy

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        record = from_pickled(type(self).__name__, state)
        super().__setstate__(state)
        if record is not None:
            self._keep(record)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns of X, as strings, if it had any."""
        if not (self.__sklearn_is_fitted__() and self._fitted.named):
            raise AttributeError("X had no feature names.")
        return to_numpy(self._fitted.ids.cast(pa.large_string()))

    @property
    def flows_(self) -> Flows | None:
        """The flows of the fit. None for a loaded model, and for the lasso with no graph."""
        if not self.__sklearn_is_fitted__():
            raise AttributeError("The model is not fitted.")
        record = self._fitted
        if record.flows is None and record.graph is not None and record.positions is not None:
            walk = make_walk(0.0, self.n_walks, self.laplacian, 0, 1.0)  # the lasso made no walks
            flows = simulate_for(record.graph, walk, record.positions, True)
            self._fitted = replace(record, flows=flows)
        return self._fitted.flows

    def _scores_for(
        self, X: Any, y: Any, sample_weight: Any, offset: Any
    ) -> tuple[np.ndarray, Samples]:
        given = {"y": y, "sample_weight": sample_weight, "offset": offset}
        return fitted_record(self).scores_beside(X, given, self._read_y)

    def communities(
        self, *, cohesive: bool = False, stability: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The selected features, grouped into the connected pieces that they form in the graph.

        Parameters
        ----------
        cohesive : bool, default False
            Also split the pieces where neighbours push opposite ways, and where only a few stray
            edges join two groups. The summary and the report show these communities.
        stability : pandas.DataFrame, optional
            What `stability` returned for this model. By default, the shares that are stored with
            the model or, failing those, the shares of its search's folds.

        Returns
        -------
        pandas.DataFrame
            A row for each community, strongest first: its ``size``, its ``strength`` (the norm
            of its coefficients), its ``mean_coef``, and its ``features``, largest first. With
            either argument, also the ``direction`` in which it pushes, and its ``stability``: the
            mean share of refits that select its features, or NaN if there were none.
        """
        record = with_stability(fitted_record(self), stability)
        if _check_flag("cohesive", cohesive) or stability is not None:
            return group(record, cohesive).table
        return record.communities()

    def summary(self, *, stability: pd.DataFrame | None = None) -> Summary:
        """How well the model predicts, whether the graph helped, what it found, and what is next.

        Parameters
        ----------
        stability : pandas.DataFrame, optional
            As for `communities`.

        Returns
        -------
        Summary
            It prints as text, and a notebook shows it as HTML. ``to_dict()`` gives its figures.
        """
        record = with_stability(fitted_record(self), stability)
        return summarise(record, self.threshold or self.refit)

    def report(self, path: PathLike, *, stability: pd.DataFrame | None = None) -> str:
        """Write the summary, with its plots and tables, as one HTML page.

        Parameters
        ----------
        path : path or URL
            The ``.html`` file to write or replace.
        stability : pandas.DataFrame, optional
            As for `communities`.

        Returns
        -------
        str
            Where the page is.
        """
        from .._jobs.report import report_on  # only here, since the plots import this module

        return report_on(self, path, stability)

    def to_graphml(self, path: PathLike, *, stability: pd.DataFrame | None = None) -> str:
        """Write the selected features, their coefficients and their edges, for Cytoscape or Gephi.

        Parameters
        ----------
        path : path or URL
            The ``.graphml`` file to write or replace.
        stability : pandas.DataFrame, optional
            As for `communities`.

        Returns
        -------
        str
            Where the file is.
        """
        return write_graphml(with_stability(fitted_record(self), stability), path)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the fitted model. `load` opens it, and it predicts without its graph.

        Parameters
        ----------
        path : path or URL
            The folder to write.
        overwrite : bool, default False
            Replace a different stored result.
        """
        save_model(fitted_record(self), self.get_params(deep=False), path, overwrite)

    def _repr_html_inner(self) -> str:
        diagram = str(super()._repr_html_inner())
        if not self.__sklearn_is_fitted__():
            return diagram
        facts = html_summary("Fitted model", fitted_record(self).facts())
        details = f"<details><summary>Details</summary>{facts}</details>"
        return self.summary()._repr_html_() + details + diagram

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def fitted_record(model: HeatFlowModel) -> Fitted:
    """A fitted model's record, with any change that its user has made to the coefficients."""
    check_is_fitted(model)
    coef, intercept = np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)
    return replace(model._fitted, coef=coef, intercept=intercept, support=model.support_)


def check_parameters(model: HeatFlowModel) -> None:
    """Refuse the parameters that would be wrong for any data."""
    model._options()


def keep_checkpoints(model: HeatFlowModel, site: Site) -> None:
    """Let the model's next fit keep its checkpoints at a job's site."""
    model._site = site


def finish(
    data: TrainingData, paths: list[Path], fits: list[Fit], supports: list[np.ndarray], alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, intercepts and training predictions, after any threshold or refit."""
    points = list(map(Path.finish, paths, fits, supports))
    coef = np.vstack([path.problem.coef(point) for path, point in zip(paths, points, strict=True)])
    gamma, f = np.vstack([p.gamma for p in points]), np.vstack([p.f for p in points])
    warn_if_separated(paths, supports, alpha, f)
    if fits[0].problem.loss.name == "multinomial":  # only the differences between classes matter
        coef, gamma = coef - coef.mean(axis=0), gamma - gamma.mean(axis=0)
    if fits[0].problem.loss.name == "cox":  # the baseline hazard is that of the average sample
        mean = np.average(f - data.offset, axis=1, weights=data.weights)[:, None]
        gamma[:, :1], f = gamma[:, :1] - mean, f - mean
    return *data.in_columns(coef, gamma), f


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Dask supplies the threads, and BLAS's own only slow down matrices as small as ours."""
    with nullcontext() if inside_task() else _libraries().limit(limits=1, user_api="blas"):
        yield


def _certificate(fits: list[Fit]) -> Certificate:
    worst = max(fits, key=lambda fit: fit.gap)
    return Certificate(
        all(fit.converged for fit in fits),
        float(worst.gap),
        min(float(worst.target), np.finfo(float).max),
        [[int(passes), float(gap)] for passes, gap in worst.history],
        max(int(fit.history[-1][0]) for fit in fits),
    )


def warn_unless_converged(fits: list[Fit], max_iter: int) -> None:
    if short := [fit for fit in fits if not fit.converged]:
        warn(
            f"The fit stopped within max_iter={max_iter} passes with a duality gap of "
            f"{short[0].gap:.2g}, where tol asks for {short[0].target:.2g}. Raise max_iter or tol.",
            ConvergenceWarning,
        )


def _check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _schedule(learning_rate: Any) -> Callable[[int], float] | None:
    if learning_rate is None:
        return None
    if not callable(learning_rate):
        check_number("learning_rate", learning_rate, positive=True)

    def rate(number: int) -> float:
        value = learning_rate(number) if callable(learning_rate) else learning_rate
        return check_number("learning_rate", value, positive=True)

    return rate
