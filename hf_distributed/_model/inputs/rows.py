"""Which row of y, the weights, the offsets or the groups belongs to each row of X."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._runtime.errors import InputError, some, warn
from ..._tables.rows.ids import as_ids
from ..._tables.user_types import SideLike
from .ids import look_up

_MOSTLY_SHARED = 0.9  # row numbers seldom overlap this much after a usual split into two sets
UNREPEATABLE = (
    "comes from a shuffle or merge of a Dask frame, whose rows can come in another order each "
    "time that it is computed"
)


@dataclass(frozen=True)
class Rows:
    """A container's index, if it has one, and the Dask shuffles that left its order to chance."""

    ids: pd.Index | None = None
    shuffles: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Side:
    """An argument with a row for each sample, such as y, the weights or the groups."""

    values: SideLike
    rows: Rows


def line_up(rows: Rows, sides: Mapping[str, Side]) -> dict[str, SideLike]:
    """The values of each side, in the order of X's `rows`.

    If X's index cannot be compared with a side's, the index of an earlier side, such as y, is used.
    """
    anchors, ordered = {"X": rows.ids}, {}
    for name, side in sides.items():
        values, by_id = side.values, False
        for anchor, ids in anchors.items():
            if (order := _order(anchor, ids, name, side.rows.ids)) is not None:
                values = values if isinstance(order, slice) else values.iloc[order]
                by_id = anchor == "X" and ids is not None and ids.is_unique and not only_counts(ids)
                break
        if side.rows.shuffles != rows.shuffles and not by_id and _has_rows(values):
            warn(
                f"{'X' if rows.shuffles else name} {UNREPEATABLE}, so the rows of {name} may not "
                "be those of X. Pass both as columns of one Dask frame, or persist() it first."
            )
        anchors[name] = None if side.rows.ids is None else values.index
        ordered[name] = values
    return ordered


def _has_rows(values: SideLike) -> bool:
    return values is not None and not np.isscalar(values)


def _order(
    anchor: str, ours: pd.Index | None, name: str, theirs: pd.Index | None
) -> np.ndarray | slice | None:
    """The rows of `name` to take, a slice to take them as they are, or None if ids cannot tell."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return None
    if ours.equals(theirs):
        return None if only_counts(ours) and anchor == "X" else slice(None)
    left, right = _codes(ours, theirs)
    if (left == right).all():
        return slice(None)
    same_set = np.array_equal(np.sort(left), np.sort(right))
    by_position = f"To match by position without this warning, pass {name}.to_numpy()."
    if same_set and ours.is_unique and not (only_counts(ours) or only_counts(theirs)):
        warn(
            f"{name} has the sample ids of {anchor} in another order, so its rows were matched by "
            f"id. To say so yourself, pass {name}.loc[{anchor}.index]. {by_position}"
        )
        return np.asarray(pd.Index(right).get_indexer(left))
    if same_set:
        why = "one of the two only counts the rows" if ours.is_unique else "some of them repeat"
        problem = f"has the index values of {anchor} in another order, but {why}"
    elif _one_was_reset(ours, theirs, float(np.isin(right, left).mean())):
        return None
    else:
        left, right = _codes(*(ids.map(str).str.strip().str.casefold() for ids in (ours, theirs)))
        if not (moved := np.isin(right, left) & (left != right)).any():
            return None
        problem = (
            f"has some sample ids of {anchor} in other rows, such as {some(theirs[moved], 3)}, but "
            "the two do not hold the same ids"
        )
    warn(
        f"{name} {problem}. The rows were matched by position. If the index names the samples, "
        f"put both in one order first. {by_position}"
    )
    return slice(None)


def _codes(ours: pd.Index, theirs: pd.Index) -> list[np.ndarray]:
    """A number for each id, which is the same on both sides. The integer 7 matches "7"."""
    both = [ids.to_flat_index() for ids in (ours, theirs)]
    if both[0].dtype != both[1].dtype and not all(ids.dtype.kind in "iufM" for ids in both):
        both = [ids.map(str) for ids in both]
    return np.split(pd.factorize(both[0].append(both[1]), use_na_sentinel=False)[0], 2)


def _one_was_reset(ours: pd.Index, theirs: pd.Index, shared: float) -> bool:
    """Whether the indexes may differ just because one was reset, after a filter or a split."""
    if not (_are_row_numbers(ours) or _are_row_numbers(theirs)):
        return False
    if only_counts(ours) or only_counts(theirs) or shared < _MOSTLY_SHARED:
        return True
    return np.array_equal(ours.argsort(), theirs.argsort())


def _are_row_numbers(ids: pd.Index) -> bool:
    return ids.name is None and ids.dtype.kind in "iu"


def only_counts(ids: pd.Index) -> bool:
    """Whether this is the index that pandas gives by default."""
    return _are_row_numbers(ids) and ids.equals(pd.RangeIndex(len(ids)))


def by_id(values: SideLike, samples: pd.Index) -> SideLike:
    """A Series in the order of a long table's samples, which have only their ids."""
    if not isinstance(values, pd.Series):
        return values
    if values.index.has_duplicates:
        repeated = values.index[values.index.duplicated()]
        raise InputError(f"A Series repeats the samples {some(repeated)}. Give each one value.")
    places = look_up(as_ids(samples), as_ids(values.index))
    if (places < 0).any():
        raise InputError(
            f"A Series has no value for the samples {some(samples[places < 0])}. With a long "
            "table, index weights, offsets and groups by sample id."
        )
    return values.iloc[places]


def by_response(sides: Mapping[str, Side]) -> tuple[pd.Index, dict[str, SideLike]]:
    """A long table's samples, which are those of y, and each side in their order."""
    y = sides["y"]
    samples = pd.RangeIndex(len(y.values)) if y.rows.ids is None else y.rows.ids
    if samples.has_duplicates:
        raise InputError(
            f"The samples {some(samples[samples.duplicated()])} have several responses."
        )
    return samples, {name: by_id(side.values, samples) for name, side in sides.items()}
