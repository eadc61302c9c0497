"""Checked training data, and the solver's problems that are made from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils.validation import column_or_1d

from .._estimate.estimate import estimate_adjacency
from .._flow.flows import Flows
from .._graph.dictionary import to_numpy
from .._graph.ingest import graph_in_memory
from .._runtime.errors import InputError, check_choice, some, suggestion
from .._runtime.limits import MAX_SAMPLES
from .._solve.fit import Fit
from .._solve.free import FreeTerms
from .._solve.losses import Loss
from .._solve.problem import Problem
from .._tables.ids import as_ids
from .design import Design, Walking, fits_driver
from .features import Features, Matrix, as_features, is_dask
from .long_table import LongFeatures, LongTable, look_up
from .matching import Match, match_in_order


@dataclass(frozen=True)
class Study:
    """`losses` has one item for each model to fit: one, or one for each of several classes."""

    features: Features
    losses: list[Loss]
    classes: np.ndarray | None
    weights: np.ndarray
    offset: np.ndarray
    free: np.ndarray  # the unpenalised columns
    match: Match | None  # None until a graph is estimated
    graph_options: dict[str, Any]
    walking: Walking
    solver: str
    intercept: bool
    standardize: bool

    def with_graph(self, ts: Sequence[float | None]) -> "Study":
        """With a graph estimated from the rows that have weight, if one is needed."""
        if self.match is not None or all(t == 0 for t in ts):
            return self
        if self.features.matrix is None:
            raise InputError(
                "X is too large to estimate a graph from its files. Give a graph (--graph), or "
                "load X as a Dask array."
            )
        kept = np.setdiff1d(np.arange(self.features.n_features), self.free)
        X = self.features.matrix
        if len(self.free):
            X = X.iloc[:, kept] if hasattr(X, "iloc") else X[:, kept]
        weights = None if np.ptp(self.weights) == 0 else self.weights
        graph = graph_in_memory(estimate_adjacency(X, **self.graph_options, sample_weight=weights))
        return replace(self, match=match_in_order(graph, self.features.n_features, self.free))

    def design(self) -> Design:
        return Design(
            self.features, self.match, self.free, self.walking, self.solver, self.intercept
        )

    def problems(self, design: Design, flows: Flows | None, blocks: Any = None) -> list[Problem]:
        covariates = design.covariates[0]
        if self.intercept:  # which a constant covariate would otherwise take any share of
            covariates = covariates * (np.ptp(covariates[self.weights > 0], axis=0) > 0)
        free = FreeTerms(len(self.weights), self.intercept, covariates)
        weights, blocks = self.weights / self.weights.sum(), blocks or design.blocks(flows)
        first = Problem.of(blocks, self.losses[0], weights, self.offset, free, self.standardize)
        return [replace(first, loss=loss) for loss in self.losses]

    def coefficients(self, design: Design, fit: Fit) -> tuple[np.ndarray, float, np.ndarray]:
        """A fit's coefficients, intercept and support, in the columns and units of X."""
        coef, support = np.zeros(self.features.n_features), np.zeros(self.features.n_features, bool)
        coef[design.order], support[design.order] = fit.beta, fit.support
        coef[self.free] = fit.gamma[int(self.intercept) :]
        intercept = float(fit.gamma[0]) if self.intercept else 0.0
        return coef, intercept - design.absorbed(coef), support


def read_data(X: Any, y: Any, owner: str) -> tuple[Features, np.ndarray]:
    """Check X and y against each other. X is brought into memory if it is small."""
    if y is None:
        raise InputError(f"{owner} requires y to be passed, but the target y is None.")
    y = y.compute() if is_dask(y) else y
    if isinstance(X, LongTable):
        samples = sample_ids(y)
        if samples.has_duplicates:
            raise InputError(
                f"The samples {some(samples[samples.duplicated()])} have several responses."
            )
        features: Features = LongFeatures(X, as_ids(samples))
    else:
        features = as_features(X)
    values = column_or_1d(y, warn=True)
    if len(values) != features.n_samples:
        raise InputError(f"X has {features.n_samples:,} samples but y has {len(values):,}.")
    if len(values) > MAX_SAMPLES:
        raise InputError(f"X has {len(values):,} samples; the limit is {MAX_SAMPLES:,}.")
    if (missing := pd.isna(values)).any():
        raise InputError(f"y contains NaN or a missing value, first in row {missing.argmax()}.")
    # Room for X twice over, as it is copied, and for the usual number of walks.
    if not isinstance(features, Matrix) and fits_driver(
        2 * features.n_entries + 32 * features.n_features
    ):
        features = features.in_memory()
    return features, values


def per_sample(name: str, values: Any, count: int, default: float) -> np.ndarray:
    """A finite number for each sample."""
    if values is None:
        return np.full(count, default)
    try:
        vector = np.array(np.asarray(values), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None
    if vector.shape not in ((), (count,)):
        raise InputError(f"{name} must have shape ({count},), not {vector.shape}.")
    if not (np.abs(vector) < 1e150).all():
        raise InputError(f"{name} contains NaN, infinity or a huge value.")
    return vector if vector.ndim else np.full(count, vector)


def by_sample_id(values: Any, X: Any, y: Any) -> Any:
    """A Series in the order of `y`, if X is a long table, whose samples have only their ids."""
    if not (isinstance(X, LongTable) and isinstance(values, pd.Series)):
        return values
    return align(values, sample_ids(y))


def align(values: pd.Series, samples: pd.Index) -> pd.Series:
    """The values of these samples, in their order."""
    if values.index.has_duplicates:
        repeated = values.index[values.index.duplicated()]
        raise InputError(f"A Series repeats the samples {some(repeated)}. Give each one value.")
    found = look_up(as_ids(samples), as_ids(values.index))
    if (found < 0).any():
        raise InputError(
            f"A Series has no value for the samples {some(samples[found < 0])}. With a long "
            "table, index weights, offsets and groups by sample id."
        )
    return values.iloc[found]


def sample_ids(y: Any) -> pd.Index:
    """The samples of a long table, in the order of their responses."""
    index = y.index if hasattr(y, "loc") else pd.RangeIndex(len(y))
    return index.compute() if is_dask(index) else index


def check_weights(sample_weight: Any, count: int) -> np.ndarray:
    weights = per_sample("sample_weight", sample_weight, count, 1.0)
    if weights.min() < 0:
        raise InputError("sample_weight must not be negative.")
    if not weights.any():
        raise InputError("Every sample weight is zero. At least one must be positive.")
    return weights


def free_columns(unpenalized: Any, names: pa.Array | None, n_features: int) -> np.ndarray:
    """The indices of columns given by name or, if X has no integer names, by index."""
    single = isinstance(unpenalized, str) or not np.iterable(unpenalized)
    wanted = [] if unpenalized is None else [unpenalized] if single else list(unpenalized)
    labels = pd.Index([] if names is None or not wanted else to_numpy(names))
    by_index = labels.inferred_type != "integer"
    found = set()
    for column in wanted:
        if isinstance(column, bool | np.bool_):
            raise InputError("unpenalized takes names or indices of columns, not True or False.")
        if by_index and isinstance(column, int | np.integer) and 0 <= column < n_features:
            found.add(int(column))
        elif column in labels:
            found.add(labels.get_loc(column))
        else:
            hint = suggestion(column, labels[:10_000])
            raise InputError(f"The unpenalized column {column!r} is not a column of X.{hint}")
    if len(found) == n_features:
        raise InputError("Every column is unpenalized. Use alpha=0 for that.")
    return np.array(sorted(found), int)


def check_graph_options(options: Any) -> dict[str, Any]:
    if options is not None and not isinstance(options, dict):
        raise InputError(f"graph_options must be a dict, not {options!r}.")
    for key in options or {}:
        check_choice("A key of graph_options", key, ("quantile", "n_neighbors", "covariance"))
    return dict(options or {})
