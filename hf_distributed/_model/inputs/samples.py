"""Checking what comes with each sample, and leaving out the samples that have no weight."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._runtime.errors import InputError, some, warn
from ..._runtime.limits import MAX_SAMPLES
from ..._tables.rows.ids import as_ids
from ..._tables.user_types import FeaturesLike, SideLike
from .containers import open_nested_frame, row_ids
from .dask_input import is_shuffled, read_sides
from .features import Counts, Features, read_features
from .long_table import LongFeatures, LongTable, code_entries, code_rows
from .rows import UNREPEATABLE, Rows, by_response, line_up, only_counts


@dataclass(frozen=True)
class Samples:
    """The rows that have weight, which `kept` marks among those that were given."""

    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    kept: np.ndarray
    sides: dict[str, SideLike]  # as they were given, in the order of all the rows of X
    raw_y: SideLike  # what `y` was read from: as given, but with the rows of no weight overwritten


def read_data(
    X: FeaturesLike,
    given: Mapping[str, SideLike],
    owner: str,
    read_y: Callable[[SideLike], np.ndarray],
) -> tuple[Features, Samples]:
    """Check X against y and the other arguments of `fit`. The features keep all their rows.

    `read_y` turns y into an array with a row for each sample.
    """
    if given["y"] is None:
        raise InputError(f"{owner} requires y to be passed, but the target y is None.")
    features: Features
    if isinstance(X, LongTable):
        ids, sides = by_response(read_sides(given))
        features, sides = _read_long(X, ids, sides)
    elif nested := open_nested_frame(X):
        if is_shuffled(X):
            raise InputError(f"X {UNREPEATABLE}. Pass LongTable(X, sample=...), or persist() it.")
        coded, scanned = code_rows(nested)
        features = LongFeatures(coded, as_ids(range(scanned.n_rows)))
        sides = line_up(Rows(row_ids(X)), read_sides(given))
        blank, sides = leave_out_blanks(pd.RangeIndex(scanned.n_rows), sides)
        features.join = _counts(features.used, blank, 0) if blank.any() else None
    else:
        features, rows, unordered = read_features(X, given)
        sides = line_up(rows, unordered)
    if features.n_samples > MAX_SAMPLES:
        raise InputError(f"X has {features.n_samples:,} samples; the limit is {MAX_SAMPLES:,}.")
    return features, check_samples(sides, features.n_samples, read_y)


def _read_long(
    table: LongTable, ids: pd.Index, sides: dict[str, SideLike]
) -> tuple[Features, dict[str, SideLike]]:
    """A long table's features, without the samples that y lacks or has no value for."""
    blank, sides = leave_out_blanks(ids, sides)
    key = ids.name if isinstance(ids.name, str) else None
    coded = code_entries(table._open(key=key), as_ids(ids), ~blank)
    by_id = bool(coded.used.any()) and not only_counts(ids)
    check_strays(coded.strays, coded.n_strays, ids, by_id)
    features = LongFeatures(coded, as_ids(ids))
    if blank.any() or coded.n_strays:
        features.join = _counts(features.used, blank, coded.n_strays)
    return features, sides


def _counts(used: np.ndarray, blank: np.ndarray, n_strays: int) -> Counts:
    return Counts(
        matched=int((used & ~blank).sum()),
        without_response=int(blank.sum()) + n_strays,
        without_features=int((~used & ~blank).sum()),
    )


def check_strays(strays: pa.Array, count: int, listed: pd.Index, by_id: bool) -> None:
    """Report a long table's samples that are not `listed` in y.

    They are refused unless y is plainly indexed `by_id`, as its rows might be the wrong samples'.
    """
    shown = some(strays[:6].to_pylist())
    if count and not by_id:
        raise InputError(
            f"The samples {shown} have features but no response. The responses are for "
            f"{some(listed[:6])}. Give y as a pandas Series indexed by sample id. If those are the "
            'ids, say so with y.rename_axis("sample"), and the other samples are left out.'
        )
    if count:
        warn(f"Left out: {count:,} samples with no response, as y does not list them ({shown}).")


def leave_out_blanks(
    ids: pd.Index, sides: dict[str, SideLike]
) -> tuple[np.ndarray, dict[str, SideLike]]:
    """Mark and report the samples whose y is missing, and give them no weight."""
    y, blank = np.asarray(sides["y"]), np.zeros(len(ids), bool)
    if y.shape[:1] == blank.shape:  # otherwise it is refused later
        gaps = np.asarray(pd.isna(pd.DataFrame(y) if y.dtype.names else y))
        blank[np.nonzero(gaps)[0]] = True
    if not blank.any():
        return blank, sides
    if blank.all():
        raise InputError("y contains NaN or a missing value for every sample.")
    given = sides["sample_weight"]
    weights = per_sample("sample_weight", _overwritten(given, ~blank), len(ids), 1.0)
    sides = sides | {"sample_weight": np.where(blank, 0.0, weights)}
    if (blank := blank & (np.asarray(given) != 0)).any():  # the user has left out the others
        warn(f"Left out: {blank.sum():,} samples with no response ({some(ids[blank][:6])}).")
    return blank, sides


def check_samples(
    sides: dict[str, SideLike], count: int, read_y: Callable[[SideLike], np.ndarray]
) -> Samples:
    """Check y, `sample_weight` and `offset`. What a row of no weight holds is never looked at."""
    weights = per_sample("sample_weight", sides["sample_weight"], count, 1.0)
    if weights.min() < 0:
        raise InputError("sample_weight must not be negative.")
    if not (kept := weights > 0).any():
        raise InputError("Every sample weight is zero. At least one must be positive.")
    raw_y = _unboxed(_overwritten(sides["y"], kept))
    y = read_y(raw_y)
    if len(y) != count:
        raise InputError(f"X has {count:,} samples but y has {len(y):,}.")
    if (missing := pd.isna(y).reshape(count, -1).any(axis=1) & kept).any():
        raise InputError(f"y contains NaN or a missing value, first in row {missing.argmax()}.")
    offset = per_sample("offset", _overwritten(sides["offset"], kept), count, 0.0)
    return Samples(y[kept], weights[kept], offset[kept], kept, sides, raw_y)


def _unboxed(y: SideLike) -> SideLike:
    """Booleans and numbers in their own types, where pandas has left them as objects."""
    if isinstance(y, pd.Series | pd.DataFrame):
        return y.infer_objects()
    if isinstance(y, np.ndarray | pd.Index | pd.Categorical) and y.ndim and y.dtype.kind == "O":
        return pd.Series(np.ravel(y), dtype=object).infer_objects().to_numpy().reshape(y.shape)
    return y


def _overwritten(values: SideLike, kept: np.ndarray) -> SideLike:
    """Replace each row of no weight by a kept row. Dropping it would shift the rows in messages."""
    if kept.all() or values is None:
        return values
    table = values if hasattr(values, "iloc") else np.asarray(values)
    if table.shape[:1] != kept.shape:
        return values
    rows = np.where(kept, np.arange(len(kept)), kept.argmax())
    return table.iloc[rows] if hasattr(table, "iloc") else table[rows]


def per_sample(name: str, values: SideLike, count: int, default: float) -> np.ndarray:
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


def check_groups(samples: Samples) -> np.ndarray | None:
    """The group of each sample that has weight."""
    if (groups := samples.sides.get("groups")) is None:
        return None
    labels, kept = np.asarray(groups), samples.kept
    if labels.shape != kept.shape:
        raise InputError(f"groups must have shape {kept.shape}, not {labels.shape}.")
    if (missing := pd.isna(labels) & kept).any():
        raise InputError(f"groups has a missing value, first in row {missing.argmax()}.")
    return np.asarray(labels[kept])
