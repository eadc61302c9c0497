"""Reading a Dask collection by partitions, in step with what comes beside it.

A shuffle, as in a merge, can order the rows differently each time that it is computed, even
under equal indexes. So collections that stem from a shuffle are read in one computation.
"""

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.errors import InputError
from ..._tables.user_types import FeaturesLike, SideLike
from .containers import open_side
from .rows import Rows, Side

T = TypeVar("T")

# These match the start of a Dask task's name. The first finds the tasks that move rows between
# partitions, the second those that leave rows in their order of arrival, and the third a sort.
_MOVES_ROWS = re.compile(r"(disk|p2p|task|simple)shuffle|hashjoin|broadcastjoin|blockwisemerge")
_BY_ARRIVAL = re.compile(r"(disk|p2p)shuffle|hashjoin")
_SORTS = re.compile(r"set_partitions_pre")


def is_dask(X: FeaturesLike) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "to_delayed")


def is_shuffled(X: FeaturesLike) -> bool:
    """Whether X is a Dask collection whose rows have passed through a shuffle or a merge."""
    return any(map(_MOVES_ROWS.match, _steps(X)))


def _steps(X: FeaturesLike) -> set[str]:
    keys = X.__dask_graph__() if is_dask(X) else ()
    return {str(key[0] if isinstance(key, tuple) else key) for key in keys}


def _rows(X: FeaturesLike, ids: pd.Index | None) -> Rows:
    steps = _steps(X)
    # A sort puts the rows back in order, unless the index that it sorts by has ties.
    tied = ids is not None and ids.name is not None and ids.has_duplicates
    settled = any(map(_SORTS.match, steps)) and not tied
    return Rows(ids, frozenset() if settled else frozenset(filter(_BY_ARRIVAL.match, steps)))


def whole_rows(X: FeaturesLike) -> FeaturesLike:
    """X with known width, and with all of a row in one partition."""
    if hasattr(X, "columns"):
        return X
    if X.ndim != 2:
        raise InputError(f"X must have two dimensions, not {X.ndim}.")
    if np.isnan(X.shape[1]) or (X.numblocks[1] > 1 and np.isnan(X.shape[0])):
        X = X.copy().compute_chunk_sizes()
    return X.rechunk({1: -1})


def width_of(X: FeaturesLike) -> int:
    return len(X.columns) if hasattr(X, "columns") else int(X.shape[1])


def pieces_of(X: FeaturesLike) -> list[Delayed]:
    """A delayed object for each partition."""
    # Optimising would give each collection a shuffle of its own, of only the columns that it needs.
    pieces = X.to_delayed(optimize_graph=not is_shuffled(X))
    return pieces if isinstance(pieces, list) else list(pieces.ravel())


def read_sides(given: Mapping[str, SideLike]) -> dict[str, Side]:
    """Bring the sides into memory: y, and the other arguments with a row for each sample."""
    shuffled = _shuffled_pieces(given)
    parts = run_tasks("read responses", _listed, [tuple(shuffled)])[0] if shuffled else []
    return _sides(given, parts)


def read_together(
    label: str,
    task: Callable[..., T],
    X: FeaturesLike,
    arguments: tuple,
    given: Mapping[str, SideLike],
) -> tuple[list[T], Rows, dict[str, Side]]:
    """Run ``task(partition, k, *arguments)`` on X's partitions, and read the sides in step."""
    shuffled = _shuffled_pieces(given)
    jobs = [
        (task, arguments, k, piece, *(() if k else shuffled))
        for k, piece in enumerate(pieces_of(X))
    ]
    visits = run_tasks(label, _visit, jobs)
    indexes = [index for _, index, _ in visits if index is not None and len(index)]
    ids = indexes[0].append(indexes[1:]) if indexes else None
    return [result for result, _, _ in visits], _rows(X, ids), _sides(given, visits[0][2])


def _shuffled_pieces(given: Mapping[str, SideLike]) -> list[Delayed]:
    return [
        dask.delayed(_joined)(pieces_of(values if values.ndim == 1 else whole_rows(values)))
        for values in given.values()
        if is_shuffled(values)
    ]


def _sides(given: Mapping[str, SideLike], shuffled: list[SideLike]) -> dict[str, Side]:
    computed, sides = iter(shuffled), {}
    for name, source in given.items():
        values = source
        if is_dask(source):
            values = next(computed) if is_shuffled(source) else source.compute()
        values = open_side(name, values)
        ids = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
        sides[name] = Side(values, _rows(source, ids))
    return sides


def _visit(
    task: Callable[..., T], arguments: tuple, k: int, part: FeaturesLike, *sides: SideLike
) -> tuple[T, pd.Index | None, list[SideLike]]:
    ids = part.index if isinstance(part, pd.DataFrame) else None
    return task(part, k, *arguments), ids, list(sides)


def _listed(*sides: SideLike) -> list[SideLike]:
    return list(sides)


def _joined(parts: list[SideLike]) -> SideLike:
    if isinstance(parts[0], pd.Series | pd.DataFrame):
        return pd.concat([part for part in parts if len(part)] or parts)
    return np.ma.concatenate(parts)
