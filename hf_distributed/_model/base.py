"""What all four estimators share: parameters, fitting at a chosen alpha and t, and results."""

import numbers
import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from threadpoolctl import ThreadpoolController

from .._flow.flows import Flows
from .._flow.plan import make_walk
from .._graph.dictionary import to_numpy
from .._runtime.errors import InputError, check_choice, check_integer, check_number, some
from .._runtime.output import Site
from .._runtime.summary import html_summary
from .._runtime.tasks import inside_task
from .._runtime.urls import PathLike
from .._solve.descent import Steps
from .._solve.fit import Checkpoints, Fit, Recipe, first_alpha, fit_path
from .._solve.losses import Loss
from .._solve.solver import SOLVERS, Settings
from .._tables.ids import as_ids
from .communities import community_table, find_links, label_communities
from .design import Design, Walking, simulate_for
from .features import is_bare
from .long_table import look_up
from .matching import match_columns
from .prediction import Linear
from .storage import save_model
from .study import (
    Study,
    align,
    by_sample_id,
    check_graph_options,
    check_weights,
    free_columns,
    per_sample,
    read_data,
    sample_ids,
)

# The loss of each model to fit, the classes if there are any, and the final sample weights.
Outcome = tuple[list[Loss], np.ndarray | None, np.ndarray]


@dataclass(repr=False, eq=False)
class HeatFlowModel(BaseEstimator):
    """The base of the estimators. Subclasses supply `_outcome` and `fit`."""

    graph: Any = None
    _: KW_ONLY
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

    def _outcome(self, y: np.ndarray, weights: np.ndarray) -> Outcome:
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        for name in ("fit_intercept", "standardize", "threshold", "refit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        solver = check_choice("solver", self.solver, SOLVERS)
        if solver == "auto" and (self.learning_rate is not None or self.block_size is not None):
            raise InputError("learning_rate and block_size need solver='cd' or solver='sd'.")
        size = 1 if self.block_size is None else check_integer("block_size", self.block_size, 1)
        steps = Steps(None if solver == "sd" else size, _schedule(self.learning_rate))
        tol, most = check_number("tol", self.tol), check_integer("max_iter", self.max_iter, 1)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        settings = Settings(
            tol, most, steps, solver == "auto", check_integer("random_state", seed, 0)
        )
        rounds = check_integer("n_reweights", self.n_reweights, 0, 100)
        return Recipe(settings, rounds, bool(self.threshold), bool(self.refit))

    def _study(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> tuple[Study, Recipe]:
        recipe, options = self._recipe(), check_graph_options(self.graph_options)
        walking = Walking(self.n_walks, self.laplacian, recipe.settings.seed)
        make_walk(0.0, walking.n_walks, walking.laplacian, walking.seed, 1.0)  # checks them
        features, values = read_data(X, y, type(self).__name__)
        weights = check_weights(by_sample_id(sample_weight, X, y), len(values))
        offset = per_sample("offset", by_sample_id(offset, X, y), len(values), 0.0)
        losses, classes, weights = self._outcome(values, weights)
        free = free_columns(self.unpenalized, features.names, features.n_features)
        match = None
        if self.graph is not None:
            match = match_columns(self.graph, features, free, is_bare(X))
        data = features, losses, classes, weights, offset, free, match
        flags = bool(self.fit_intercept), bool(self.standardize)
        return Study(*data, options, walking, self.solver, *flags), recipe

    def _checkpoints(self, prefix: str) -> Checkpoints | None:
        return None if self._site is None else Checkpoints(self._site, prefix)

    def _fit_at(
        self,
        study: Study,
        design: Design,
        recipe: Recipe,
        alpha: float | None,
        t: float | None,
        start: Any = None,
    ) -> Self:
        t = design.time(t)
        flows = design.flows(t)
        problems = study.problems(design, flows)
        if alpha is None:
            alpha = first_alpha(problems) / 20
        fits: list[Fit] = []
        for k, problem in enumerate(problems):
            first = None if start is None else start[k, design.order]
            fits += fit_path(problem, [alpha], recipe, first, self._checkpoints(f"class-{k}"))
        problem.blocks.close()
        del problems, problem
        coefs, intercepts, supports = zip(
            *(study.coefficients(design, fit) for fit in fits), strict=True
        )
        support, worst = np.any(supports, axis=0), max(fits, key=lambda fit: fit.gap)
        ids, links = feature_ids(study, self.graph is not None), find_links(study.match, support)
        warn_unless_converged(fits, self.max_iter)
        # Nothing below can fail, so an error leaves the last fit whole.
        named = study.features.names is not None
        self._keep(ids, named, study.classes, np.array(coefs), np.array(intercepts))
        self.support_, self._links, self._loss = support, links, getattr(self, "loss", "logistic")
        self.alpha_, self.t_, self._flows = float(alpha), t, flows or design.given
        self._lasso_graph: Any = (
            None if self._flows or not study.match else (study.match.source, design.ranks)
        )
        self.dual_gap_, self.n_iter_ = float(worst.gap), max(fit.n_iter for fit in fits)
        self._certificate = {
            "converged": all(fit.converged for fit in fits),
            "target": min(float(worst.target), np.finfo(float).max),
            "history": [[int(passes), float(gap)] for passes, gap in worst.history],
            "n_samples": len(study.weights),
        }
        return self

    def _keep(
        self, ids: pa.Array, named: bool, classes: Any, coefs: np.ndarray, intercepts: np.ndarray
    ) -> None:
        """Set the coefficients, which have a row for each model, in scikit-learn's shapes."""
        self._ids, self._named, self.n_features_in_ = ids, named, len(ids)
        if not (single := classes is None):
            self.classes_: np.ndarray = classes
        self.coef_: np.ndarray = coefs[0] if single else coefs
        self.intercept_: Any = float(intercepts[0]) if single else intercepts

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns of X, as strings, if it had any."""
        if not getattr(self, "_named", False):
            raise AttributeError("X had no feature names.")
        return to_numpy(self._ids.cast(pa.large_string()))

    @property
    def flows_(self) -> Flows | None:
        """The flows of the fit. None for a loaded model, and for the lasso with no graph."""
        if not hasattr(self, "_flows"):
            raise AttributeError("The model is not fitted.")
        if self._flows is None and self._lasso_graph is not None:
            graph, positions = self._lasso_graph  # the lasso needs no walks, so none were made
            walk = make_walk(0.0, self.n_walks, self.laplacian, 0, 1.0)
            self._flows = simulate_for(graph, walk, positions, True)
        return self._flows

    def _scores(self, X: Any, offset: Any) -> tuple[np.ndarray, pd.Index | None]:
        check_is_fitted(self)
        linear = Linear(self._ids, self._named, np.atleast_2d(self.coef_).T, type(self).__name__)
        scores, index = linear.times(X)
        if index is not None and isinstance(offset, pd.Series):
            offset = align(offset, index)
        offset = per_sample("offset", offset, len(scores), 0.0)
        return scores + self.intercept_ + offset[:, None], index

    def _scores_for(self, X: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, Any]:
        """The scores and weights in the order of `y`, which a long table does not know."""
        scores, index = self._scores(X, None)
        if index is not None:
            rows = look_up(as_ids(sample_ids(y)), as_ids(index))
            # A sample with no row in the table is all zeros.
            scores = np.where(rows[:, None] < 0, self.intercept_, scores[rows])
        weights = by_sample_id(sample_weight, X, y)
        return scores, None if weights is None else np.asarray(weights)

    def _labels(self) -> np.ndarray:
        return label_communities(np.atleast_2d(self.coef_), self.support_, self._links)

    def communities(self) -> pd.DataFrame:
        """The selected features, grouped into the connected pieces that they form in the graph.

        Returns
        -------
        pandas.DataFrame
            A row for each community, strongest first: its ``size``, its ``strength`` (the norm
            of its coefficients), its ``mean_coef``, and its ``features``, largest first.
        """
        check_is_fitted(self)
        return community_table(self._ids, np.atleast_2d(self.coef_), self._labels())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the fitted model. `load` opens it, and it predicts without its graph.

        Parameters
        ----------
        path : path or URL
            The folder to write.
        overwrite : bool, default False
            Replace a different stored result.
        """
        check_is_fitted(self)
        save_model(self, path, overwrite)

    def _facts(self) -> dict[str, Any]:
        return {
            "estimator": type(self).__name__,
            "loss": self._loss,
            "n_samples": self._certificate["n_samples"],
            "n_features": self.n_features_in_,
            "n_selected": int(self.support_.sum()),
            "n_communities": int(self._labels().max()) + 1,
            "alpha": self.alpha_,
            "t": self.t_,
            "dual_gap": self.dual_gap_,
            "converged": self._certificate["converged"],
            "n_iter": self.n_iter_,
        }

    def _repr_html_inner(self) -> str:
        diagram = str(super()._repr_html_inner())
        if not self.__sklearn_is_fitted__():
            return diagram
        strongest = self.communities().head()
        strongest["features"] = [some(members, 8) for members in strongest["features"]]
        table = strongest.to_html(float_format="{:.4g}".format)
        return html_summary("Fitted model", self._facts()) + table + diagram

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_inner()}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_certificate")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """Dask supplies the threads, and BLAS's own only slow down matrices as small as ours."""
    return nullcontext() if inside_task() else _libraries().limit(limits=1, user_api="blas")


def warn_unless_converged(fits: list[Fit], max_iter: int) -> None:
    if short := [fit for fit in fits if not fit.converged]:
        warnings.warn(
            f"The fit stopped within max_iter={max_iter} passes with a duality gap of "
            f"{short[0].gap:.2g}, where tol asks for {short[0].target:.2g}. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=4,
        )


def _schedule(learning_rate: Any) -> Any:
    if learning_rate is None:
        return None
    if not callable(learning_rate):
        check_number("learning_rate", learning_rate, positive=True)

    def rate(number: int) -> float:
        value = learning_rate(number) if callable(learning_rate) else learning_rate
        return check_number("learning_rate", value, positive=True)

    return rate


def feature_ids(study: Study, given: bool) -> pa.Array:
    """The columns' names; failing those their vertices' ids; failing those their indices."""
    features, match = study.features, study.match
    if features.names is not None:
        return features.names
    if match is None or not given:
        return pa.array(np.arange(features.n_features))
    ids = match.table().ids()
    if not len(study.free):
        return ids.take(match.ranks)
    names = to_numpy(ids.cast(pa.large_string()))[match.ranks]
    names[study.free] = [f"unpenalized_{column}" for column in study.free]
    return pa.array(names, pa.large_string())
