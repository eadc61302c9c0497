"""What all the estimators share: their parameters, the steps of a fit, and its record."""

from collections.abc import Collection
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa
from sklearn.utils import Tags

from .._flow.flows import Flows
from .._flow.plan import make_walk
from .._graph.dictionary import to_numpy
from .._runtime.errors import InputError, check_choice, check_integer, check_number
from .._runtime.stage.output import Site
from .._runtime.store.manifest import JsonObject, fingerprint
from .._runtime.store.urls import PathLike, is_path
from .._solve.objective.penalty import Penalty
from .._solve.solvers.goal import SOLVERS, Settings
from .._tables.user_types import FeaturesLike, GraphLike, SideLike
from .fit.checkpoints import Checkpoints
from .fit.columns import settle_columns
from .fit.design import Design, simulate_for
from .fit.final import fit_at
from .fit.huber import at_widest
from .fit.path import Courses, FitOptions
from .fit.training import Response, TrainingData, check_graph_options
from .inputs.ordering import Column, Factors
from .inputs.samples import Samples, read_data
from .nearby import with_scratch_nearby
from .parameter_checks import LearningRate, check_flag, check_penalty, check_schedule, check_seed
from .record.earlier import Earlier
from .record.fitted import Fitted
from .record.search import Candidate, SearchRecord
from .record.storage import check_unsaved, record_from_attributes, record_from_plain, to_plain
from .results import Results

_MOST_REWEIGHTS = 100


@dataclass(repr=False, eq=False)
class HeatFlowModel(Results):
    """The base of the estimators. Subclasses supply `_read_y`, `_response` and `fit`.

    `fit` checks the parameters with `_options` and the data with `_data`, and ends in `_fit_at`.
    """

    graph: GraphLike = None
    _: KW_ONLY
    balance: bool = False
    l1_ratio: float = 1.0
    smoothness: float = 0.0
    penalty_factor: Factors | None = None
    n_walks: int | None = 32
    laplacian: str = "random-walk"
    solver: str = "auto"
    tol: float = 1e-4
    max_iter: int = 10_000
    fit_intercept: bool = True
    standardize: bool = True
    scale_power: float = 1.0
    all_vertices: bool | None = None
    threshold: bool = False
    refit: bool = False
    n_reweights: int = 0
    unpenalized: Column | Collection[Column] | None = None
    graph_options: dict[str, float | str] | None = None
    learning_rate: LearningRate | None = None
    block_size: int | None = None
    random_state: int | np.random.RandomState | None = 0
    start_from: "HeatFlowModel | PathLike | None" = None

    _kind = "regression"  # as in `Fitted.kind`
    _site = cast(Site | None, None)  # where a job lets this fit keep checkpoints
    _unsaved = cast(tuple[str, ...] | None, ())  # of a loaded model: see `Fitted.unsaved`

    def _read_y(self, y: SideLike) -> np.ndarray:
        """y as an array with a row for each sample."""
        raise NotImplementedError

    def _response(self, samples: Samples) -> Response:
        """Check y, and make the losses that the solver minimises."""
        raise NotImplementedError

    def _read_new_y(self, y: SideLike) -> np.ndarray:
        """Like `_read_y`, for a fitted model, which may know more about how y is written."""
        return self._read_y(y)

    def _completed(self, record: Fitted, data: TrainingData, f: np.ndarray) -> Fitted:
        """Add to the record what only this kind of response has. `f` is the training predictors."""
        return record

    def fit(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike = None, offset: SideLike = None
    ) -> Self:
        raise NotImplementedError

    def _has_intercept(self) -> bool:
        return bool(self.fit_intercept)

    def _searches_fast(self) -> bool:
        return False

    def _penalty(self) -> Penalty:
        return check_penalty(self.balance, self.l1_ratio, self.smoothness)

    def _options(self) -> FitOptions:
        """Check the parameters that need no data."""
        self._penalty()
        if not (isinstance(self.start_from, HeatFlowModel | None) or is_path(self.start_from)):
            raise InputError(
                "start_from must be a fitted heat-flow estimator or the path of a stored one, not "
                f"a {type(self.start_from).__name__}."
            )
        for name in ("fit_intercept", "standardize", "threshold", "refit"):
            check_flag(name, getattr(self, name))
        if self.all_vertices is not None:
            check_flag("all_vertices", self.all_vertices)
        if check_number("scale_power", self.scale_power) > 1:
            raise InputError(f"scale_power must be from 0 to 1, not {self.scale_power!r}.")
        solver = check_choice("solver", self.solver, SOLVERS)
        if solver == "auto" and (self.learning_rate is not None or self.block_size is not None):
            raise InputError("learning_rate and block_size need solver='cd' or solver='sd'.")
        size = 1 if self.block_size is None else check_integer("block_size", self.block_size, 1)
        tol, most = check_number("tol", self.tol), check_integer("max_iter", self.max_iter, 1)
        seed, schedule = check_seed(self.random_state), check_schedule(self.learning_rate)
        rounds = check_integer("n_reweights", self.n_reweights, 0, _MOST_REWEIGHTS)
        settings = Settings(tol, most, solver, size, schedule, seed)
        return FitOptions(settings, rounds, bool(self.threshold), bool(self.refit))

    def _earlier(self) -> Earlier | None:
        """Open `start_from`."""
        self._options()
        if (model := self.start_from) is None:
            return None
        if not isinstance(model, HeatFlowModel):
            earlier = Earlier.at(model)
        elif model.__sklearn_is_fitted__():
            earlier = Earlier(fitted_record(model), model.get_params(deep=False))
            if isinstance(
                model.start_from, HeatFlowModel
            ):  # or each night would hold all before it
                self.start_from = model._alone()
        else:
            raise InputError("The model of start_from is not fitted. Fit it, or leave it out.")
        if earlier.record.kind != self._kind:
            raise InputError(
                f"start_from is a {earlier.record.kind} model, so it cannot start a {self._kind} "
                "model. Leave it out."
            )
        return earlier

    def _with(self, inherited: JsonObject | None) -> Self:
        """A shallow copy, with the parameters that an earlier model filled in."""
        filled = copy(self)
        filled.__dict__.update(inherited or {})
        return filled

    def _alone(self) -> Self:
        """A fitted model that has what the earlier model filled in, in place of that model."""
        return self._with((self._fitted.inherited or {}) | {"start_from": None})

    def _data(self, X: FeaturesLike, seed: int, **given: SideLike) -> tuple[TrainingData, Samples]:
        """Check the arguments of `fit` against each other, and against the graph."""
        check_unsaved(self._unsaved, self.get_params(deep=False))
        estimating = check_graph_options(self.graph_options)
        walk = make_walk(0.0, self.n_walks, self.laplacian, seed, 1.0)
        features, samples = read_data(X, given, type(self).__name__, self._read_y)
        response, offset = self._response(samples), samples.offset
        if response.losses[0].relative_rows and offset.any():
            raise InputError("An offset shared by all the classes cancels in a multinomial model.")
        wanted = self.all_vertices
        if wanted is None and not self._searches_fast():
            wanted = False
        matched = settle_columns(
            features, samples.kept, self.graph, wanted, self.unpenalized, self.penalty_factor
        )
        matched = replace(matched, reading=features.reading, join=features.join)
        intercept, weights = self._has_intercept(), response.weights
        centring = weights if intercept else None
        data = TrainingData(
            Design(matched, walk, self.solver == "cd", centring),
            response,
            weights,
            offset,
            estimating if matched.match is None else None,
            self.solver,
            intercept,
            float(self.scale_power) if self.standardize else None,
            int(np.count_nonzero(~samples.kept)),
        )
        return at_widest(data), samples

    def _checkpoints(self, prefix: str, inherited: JsonObject | None = None) -> Checkpoints | None:
        if inherited:  # the earlier model may be replaced before a rerun
            prefix = f"{fingerprint(inherited)}-{prefix}"
        return None if self._site is None else Checkpoints(self._site, prefix)

    def _fit_at(
        self,
        data: TrainingData,
        options: FitOptions,
        alpha: float | None,
        candidate: Candidate,
        start: np.ndarray | Courses | None = None,
        search: SearchRecord | None = None,
        inherited: JsonObject | None = None,
    ) -> Self:
        """Fit all the data, and keep the record. After an error the last record is still kept."""
        checkpoints = partial(self._checkpoints, inherited=inherited)
        record, data, f = fit_at(
            type(self).__name__, data, options, alpha, candidate, start, search, checkpoints
        )
        unsaved = self._unsaved if self.graph is None else ()
        record = replace(
            record, unsaved=unsaved, added=data.design.matched.added, inherited=inherited or None
        )
        self._keep(self._completed(record, data, f))
        return self

    def _keep(self, record: Fitted) -> None:
        """Keep a record, and set from it the attributes that scikit-learn's users expect."""
        self._fitted, self.n_features_in_ = record, record.n_features
        single = record.classes is None and record.n_rows == 1
        if record.classes is not None:
            self.classes_: np.ndarray = record.classes
        for name in ("coef_", "support_"):
            self.__dict__.pop(name, None)
            if record.coefficients.in_memory:  # some tools look for them among the attributes
                getattr(self, name)
        self.intercept_ = float(record.intercept[0]) if single else record.intercept
        self.alpha_, self.t_ = record.alpha, record.t
        self.dual_gap_, self.n_iter_ = record.certificate.gap, record.certificate.n_iter
        if record.unsaved != self._unsaved:
            self._unsaved = record.unsaved

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as for any scikit-learn estimator.

        Parameters
        ----------
        deep : bool, default True
            It changes nothing, since the model of `start_from` is data and not a part to tune.

        Returns
        -------
        dict
        """
        return cast(dict[str, Any], super().get_params(deep=False))

    def set_params(self, **params: object) -> Self:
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
        bare = self._with({"start_from": None})  # a clone of the earlier model would be unfitted
        clone = cast(Self, super(HeatFlowModel, bare).__sklearn_clone__())
        clone.start_from = self.start_from
        if self._unsaved != ():
            clone._unsaved = self._unsaved
        return clone

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)  # pickling would read every shard of the record
        return twin

    def __getstate__(self) -> dict[str, Any]:
        if self.__sklearn_is_fitted__() and isinstance(self.start_from, HeatFlowModel):
            return self._alone().__getstate__()
        state = dict(super().__getstate__())
        state.pop("_site", None)  # the checkpoints belong to the job that is running
        if "_fitted" in state:
            state["_plain_record"] = to_plain(state.pop("_fitted"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)  # the second release pickled `_fitted` as it is, so that needs nothing
        if "_plain_record" in state:
            state["_fitted"] = record_from_plain(state.pop("_plain_record"))
        if "_certificate" in state:
            record = record_from_attributes(type(self).__name__, state)
            super().__setstate__(state)
            self._keep(record)
        else:
            super().__setstate__(state)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns of X, as strings, if it had any."""
        if not (self.__sklearn_is_fitted__() and self._fitted.named):
            raise AttributeError("X had no feature names.")
        return to_numpy(self._fitted.ids.cast(pa.large_string()))

    @property
    @with_scratch_nearby
    def flows_(self) -> Flows | None:
        """The flows of the fit. None for a loaded model, and for the lasso with no graph."""
        if not self.__sklearn_is_fitted__():
            raise AttributeError("The model is not fitted.")
        record = self._fitted
        if record.flows is None and record.graph is not None and record.positions is not None:
            model = self._alone()
            walk = make_walk(0.0, model.n_walks, model.laplacian, 0, 1.0)  # the lasso made no walks
            flows = simulate_for(record.graph, walk, record.positions, True)
            self._fitted = replace(record, flows=flows)
        return self._fitted.flows

    @with_scratch_nearby
    def _scores_for(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike, offset: SideLike
    ) -> tuple[np.ndarray, Samples]:
        given = {"y": y, "sample_weight": sample_weight, "offset": offset}
        return fitted_record(self).scores_beside(X, given, self._read_new_y)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def fitted_record(model: HeatFlowModel) -> Fitted:
    """A fitted model's record, with any change that its user has made to the coefficients."""
    return model._record()


def check_parameters(model: HeatFlowModel) -> None:
    """Refuse the parameters that would be wrong for any data."""
    model._options()


def keep_checkpoints(model: HeatFlowModel, site: Site) -> None:
    """Make the model's next fit keep checkpoints in a job's folder, so that a rerun can resume."""
    model._site = site
