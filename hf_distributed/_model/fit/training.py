"""The checked training data, and the solver's problems that are made from it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..._estimate.estimate import estimate_adjacency
from ..._graph.dictionary import to_numpy
from ..._graph.ingest import graph_in_memory
from ..._runtime.errors import InputError, check_choice
from ..._runtime.store.folder import Folder
from ..._solve.blocks.executor import Executor
from ..._solve.objective.free import FreeColumns
from ..._solve.objective.losses import Loss
from ..._solve.objective.penalty import Penalty
from ..._solve.objective.problem import NullModel, Problem
from ..inputs.features import Matrix
from ..inputs.matching import match_in_order
from ..inputs.sharded import HeldShard, Sharded, VectorShard, put_shard
from .design import Design
from .placement import Placed, place
from .scaling import are_constant, with_power, without_rounding


@dataclass(frozen=True)
class Response:
    """y as the solver takes it.

    `losses` has one item, or one for each of several classes that is fitted against the rest.
    `labels` is y as a scorer takes it. Folds and halves keep the shares of the `strata`.
    """

    losses: list[Loss]
    labels: np.ndarray
    weights: np.ndarray
    classes: np.ndarray | None = None
    strata: np.ndarray | None = None
    names: list[str] | None = None  # of several responses
    default_delta: bool = False  # whether the Huber loss has yet to get its threshold
    name: str | None = None  # of a single response
    event_coding: str | None = None  # of a survival response: see `Fitted`

    @property
    def n_rows(self) -> int:
        """How many rows the coefficients have: one for each response or fitted class."""
        return sum(loss.shape[0] for loss in self.losses)


@dataclass(frozen=True)
class TrainingData:
    """X, y and the weights, checked and ready to be made into problems for the solver.

    A fold is the same data with no weight on its held-out rows.
    So X is laid out once, scaling and graph estimation see only the training rows, and the
    held-out predictions come with the fit.
    """

    design: Design
    response: Response
    weights: np.ndarray
    offset: np.ndarray
    graph_options: dict[str, Any] | None  # for estimating a graph; None if one was given
    solver: str
    intercept: bool
    scale_power: float | None  # None if the columns are not standardised
    n_weightless: int  # rows that were given with no weight, and are left out
    placed: dict[float, Placed] = field(default_factory=dict)  # by time, and shared by the folds
    # The problem under the default penalty at each time, whose columns need measuring only once.
    _measured: dict[float, Problem] = field(default_factory=dict, init=False)

    @property
    def small(self) -> bool:
        """Whether one task can hold the whole problem."""
        return self.design.small and isinstance(self.design.features, Matrix)

    def on_rows(self, rows: np.ndarray) -> "TrainingData":
        return replace(self, weights=self.weights_on(rows))

    def weights_on(self, rows: np.ndarray) -> np.ndarray:
        return self.weights * np.bincount(rows, minlength=len(self.weights))

    def with_graph(self, ts: Sequence[float | None]) -> "TrainingData":
        """This data with a graph estimated from the rows that have weight, if `ts` need one."""
        if self.graph_options is None or all(t == 0 for t in ts):
            return self
        features, covariates = self.design.features, self.design.roles.covariates
        if (X := features.matrix) is None:
            raise InputError(
                "X is too large to estimate a graph from its files. Give a graph (--graph), or "
                "load X as a Dask array."
            )
        if len(covariates):
            kept = np.setdiff1d(np.arange(features.n_features), covariates)
            X = X.iloc[:, kept] if hasattr(X, "iloc") else X[:, kept]
        weights = None if np.ptp(self.weights) == 0 else self.weights
        if features.matrix_rows is not None:
            weights = features.matrix_rows.astype(float)
            weights[features.matrix_rows] = 1.0 if np.ptp(self.weights) == 0 else self.weights
        graph = graph_in_memory(estimate_adjacency(X, **self.graph_options, sample_weight=weights))
        match = match_in_order(graph, features.n_features, covariates)
        return replace(self, design=self.design.on(match), placed={})

    def place(self, t: float, kept: Collection[float] = ()) -> Placed:
        """The flows and the executor at time `t`.

        When a large problem is placed at a new time, it drops the others that are not `kept`.
        """
        if t not in self.placed:
            for other in () if self.small else self.placed.keys() - kept:
                self.placed.pop(other).executor.close()
            self.placed[t] = place(self.design, t, self.solver)
        return self.placed[t]

    def close(self) -> None:
        """Free whatever the executors hold."""
        while self.placed:
            self.placed.popitem()[1].executor.close()
        self._measured.clear()

    def free_columns(self) -> FreeColumns:
        covariates, shifts = self.design.covariates
        if self.intercept:  # zero any constant covariate, or it could stand in for the intercept
            shifts = shifts + (self.design.means[self.design.free] if len(self.design.means) else 0)
            covariates = np.where(
                are_constant(covariates[self.weights > 0], shifts), 0.0, covariates
            )
        return FreeColumns(len(self.weights), self.intercept, covariates)

    def null_loss(self) -> float:
        """The loss of the best model that has no penalised features. It needs no pass."""
        free, total = self.free_columns(), 0.0
        for loss in (loss.weighted(self.weights) for loss in self.response.losses):
            total += NullModel.of(loss, free, self.offset).value
        return total

    def problems(self, t: float, penalty: Penalty, power: float | None = None) -> list[Problem]:
        """A problem for each loss. `power` replaces the `scale_power` of standardised columns."""
        placed, power = self.place(t), self.scale_power if power is None else power
        first, *others = (loss.weighted(self.weights) for loss in self.response.losses)
        problem = self._measured.get(t)
        if problem is None or problem.executor is not placed.executor:
            problem = self._measure(placed.executor, first)
            if not self.small:  # a dropped executor's scratch lasts while anything refers to it
                self._measured.clear()
            self._measured[t] = problem
        if penalty != problem.penalty:
            problem = problem.with_penalty(penalty, placed.survey if penalty.needs_survey else None)
        if power is not None and power != 1:
            problem = with_power(problem, power, self.factor)
        return [problem, *(replace(problem, loss=loss) for loss in others)]

    def _measure(self, executor: Executor, loss: Loss) -> Problem:
        factor, standardize = self.factor, self.scale_power is not None
        problem = Problem.of(executor, loss, self.free_columns(), self.offset, standardize, factor)
        shifts = self.design.means[self.design.order] if self.design.means.any() else None
        return without_rounding(problem, shifts, factor, standardize)

    @property
    def factor(self) -> np.ndarray | None:
        """The penalty factors, in the solver's order."""
        factor = self.design.roles.factor
        return None if factor is None else factor[self.design.order]

    def in_columns(
        self,
        coef: Sequence[Sharded],
        gamma: np.ndarray,
        folder: Folder | None = None,
        centred: bool = False,
    ) -> tuple[list[Sharded], np.ndarray]:
        """The problems' coefficients as rows in the columns of X, and the intercepts.

        The rows are put in `folder`. If `centred`, the mean of all the rows is taken off each.
        """
        design, place = self.design, self.design.ordering.place
        gamma = gamma - gamma.mean(axis=0) if centred else gamma
        free = gamma[:, int(self.intercept) :]
        absorbed = free @ design.covariates[1]  # what centring X has added to each intercept
        n_dropped = len(place) - design.n_penalised - len(design.free)
        dropped = np.broadcast_to(0.0, (len(free) // len(coef), n_dropped))
        placed = [  # which are in the same store as `place`, and so are fetched together
            Sharded([*part.shards, HeldShard(rest), HeldShard(dropped)], place.folder)
            for part, rest in zip(coef, np.split(free, len(coef)), strict=True)
        ]
        rows: list[list[VectorShard]] = [[] for _ in gamma]
        for places, (low, high) in zip(place, place.spans, strict=True):
            gathered = np.vstack([part.take(places) for part in placed])
            if centred:
                gathered -= gathered.mean(axis=0)
            if len(design.means):
                absorbed = absorbed + gathered @ design.means[low:high]
            for shards, values in zip(rows, gathered, strict=True):
                shards.append(put_shard(folder, values))
        intercept = gamma[:, 0] if self.intercept else np.zeros(len(gamma))
        return [Sharded(shards, folder) for shards in rows], intercept - absorbed

    def support_in_columns(self, support: np.ndarray) -> np.ndarray:
        """The columns of X at some places, ascending."""
        return np.sort(self.design.ordering.order.take(support)).astype(int)

    def feature_ids(self) -> Sharded:
        """The columns' names; failing those their vertices' ids; failing those their indices."""
        features, match = self.design.features, self.design.match
        if (shards := features.name_shards) is not None:
            return shards
        if match is None or self.graph_options is not None:
            return Sharded.of(pa.array(np.arange(features.n_features)))
        ids, ranks = match.table().ids(), match.ranks.whole()
        covariates = self.design.roles.covariates
        if not len(covariates):
            return Sharded.of(ids.take(ranks))
        names = to_numpy(ids.cast(pa.large_string()))[ranks]
        names[covariates] = [f"unpenalized_{column}" for column in covariates]
        return Sharded.of(pa.array(names, pa.large_string()))


def check_graph_options(options: object) -> dict[str, Any]:
    if options is not None and not isinstance(options, dict):
        raise InputError(f"graph_options must be a dict, not {options!r}.")
    for key in options or {}:
        check_choice("A key of graph_options", key, ("quantile", "n_neighbors", "covariance"))
    return dict(options or {})
