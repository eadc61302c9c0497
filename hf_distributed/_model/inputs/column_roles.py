"""Which columns of X the penalty sees, and how strongly."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._graph.dictionary import id_type, to_numpy
from ..._runtime.errors import InputError, suggestion
from .containers import unmasked
from .sharded import Sharded

Column = str | int  # a column of X, by name or by index
Factors: TypeAlias = Sequence[float] | np.ndarray | Mapping[Any, float] | pd.Series


@dataclass(frozen=True)
class ColumnRoles:
    """How the penalty treats each column.

    `covariates` are the `unpenalized` columns, which are not matched to vertices. `factor` has
    each column's penalty factor: 0 makes a column *free* of the penalty, and infinity drops it.
    """

    covariates: np.ndarray
    factor: np.ndarray | None = None

    @property
    def free(self) -> np.ndarray:
        if self.factor is None:
            return self.covariates
        return np.union1d(self.covariates, np.flatnonzero(self.factor == 0))

    def penalised(self, n_features: int) -> np.ndarray:
        """A mask of the columns that the penalty sees."""
        factor = self.factor
        mask = np.ones(n_features, bool) if factor is None else (factor > 0) & (factor < np.inf)
        mask[self.covariates] = False
        return mask

    def between(self, low: int, high: int) -> "ColumnRoles":
        """The roles of the columns ``low:high``, counted from `low`."""
        inside = self.covariates[(self.covariates >= low) & (self.covariates < high)]
        return ColumnRoles(inside - low, None if self.factor is None else self.factor[low:high])


def column_roles(
    unpenalized: Any, penalty_factor: Factors | None, names: Sharded | None, n_features: int
) -> ColumnRoles:
    """Check the estimator's two parameters against the columns."""
    single = isinstance(unpenalized, str) or not np.iterable(unpenalized)
    wanted = [] if unpenalized is None else [unpenalized] if single else list(unpenalized)
    covariates = np.unique(_find("unpenalized", wanted, names, n_features))
    roles = ColumnRoles(covariates, _factors(penalty_factor, names, n_features))
    if len(covariates) == n_features or not (
        roles.factor is None or roles.penalised(n_features).any()
    ):
        raise InputError("Every column is unpenalized or dropped. For no penalty, use alpha=0.")
    return roles


def _factors(given: Any, names: Sharded | None, n_features: int) -> np.ndarray | None:
    if given is None:
        return None
    given, by_name = unmasked("penalty_factor", given), isinstance(given, Mapping | pd.Series)
    try:
        values = np.array(list(dict(given).values()) if by_name else given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"penalty_factor must hold numbers: {error}.") from None
    if not (values >= 0).all():
        raise InputError("Each penalty_factor must be at least 0, and not NaN.")
    if by_name:
        if isinstance(given, pd.Series) and given.index.has_duplicates:
            raise InputError("penalty_factor names a column twice. Give each one factor.")
        positional = isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex)
        if positional and len(given) != n_features:
            raise InputError(
                f"penalty_factor has {len(given):,} values for {n_features:,} columns."
            )
        factor = np.ones(n_features)
        factor[_find("penalty_factor", dict(given), names, n_features)] = values
        return factor
    if values.shape != (n_features,):
        raise InputError(
            f"penalty_factor must have one value for each of the {n_features:,} columns of X, "
            f"not the shape {values.shape}. To set only some, give a dict from name to factor."
        )
    return values


def _find(
    what: str, wanted: Iterable[Column], names: Sharded | None, n_features: int
) -> np.ndarray:
    """The indices of columns given by name or, if X has no integer names, by index."""
    if not (wanted := list(wanted)):
        return np.empty(0, int)
    if any(isinstance(column, bool | np.bool_) for column in wanted):
        raise InputError(f"{what} takes names or indices of columns, not True or False.")
    places = np.full(len(wanted), -1)
    if names is None or id_type(names.head(1)) != "integer":
        for k, column in enumerate(wanted):
            if isinstance(column, int | np.integer) and 0 <= column < n_features:
                places[k] = column
    for ids, low in () if names is None else zip(names, names.starts, strict=False):
        labels = pd.Index(to_numpy(ids))
        for k in np.flatnonzero(places < 0).tolist():
            if wanted[k] in labels:
                places[k] = low + labels.get_loc(wanted[k])
        if (places >= 0).all():
            break
    if (places < 0).any():
        column = wanted[places.argmin()]
        hint = suggestion(column, [] if names is None else names.head(10_000).to_pylist())
        raise InputError(f"The {what} column {column!r} is not a column of X.{hint}")
    return places
