"""Checking what comes with each sample, and lining it up with the rows of X."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._runtime.errors import InputError, some
from .._runtime.limits import MAX_SAMPLES
from .._tables.ids import as_ids
from .design import fits_driver
from .features import Features, Matrix, as_features, is_dask
from .long_table import LongFeatures, LongTable, look_up


def read_data(
    X: Any, y: Any, owner: str, read_y: Callable[[Any], np.ndarray]
) -> tuple[Features, np.ndarray]:
    """Check X and y against each other. X is brought into memory if it is small.

    `read_y` turns y into an array with a row for each sample.
    """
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
    values = read_y(y)
    if len(values) != features.n_samples:
        raise InputError(f"X has {features.n_samples:,} samples but y has {len(values):,}.")
    if len(values) > MAX_SAMPLES:
        raise InputError(f"X has {len(values):,} samples; the limit is {MAX_SAMPLES:,}.")
    if (missing := pd.isna(values).reshape(len(values), -1).any(axis=1)).any():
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


def check_groups(groups: Any, X: Any, y: Any, count: int) -> np.ndarray | None:
    """A label for each sample."""
    if groups is None:
        return None
    labels = np.asarray(by_sample_id(groups, X, y))
    if labels.shape != (count,):
        raise InputError(f"groups must have shape ({count},), not {labels.shape}.")
    if (missing := pd.isna(labels)).any():
        raise InputError(f"groups has a missing value, first in row {missing.argmax()}.")
    return labels
