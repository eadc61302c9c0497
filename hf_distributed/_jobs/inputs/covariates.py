"""Covariates: unpenalised features that come from a second file, and not from DATA."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
from scipy import sparse

from ..._model.inputs.features import Features, Matrix, Numbers, check_matrix
from ..._model.inputs.ids import look_up
from ..._model.inputs.ordering import Ordering
from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.progress import log
from ..._solve.blocks.columns import Columns
from ..._solve.blocks.executor import Source
from ..._tables.features.wide import SideColumn, read_answered
from ..flags import FitFlags
from .joining import open_second, strings
from .loading import LoadedData

_SUGGESTED = 100_000  # features, when looking for another spelling of a name


def with_covariates(
    loaded: LoadedData, options: FitFlags, targets: Sequence[SideColumn]
) -> tuple[LoadedData, list[str]]:
    """Add the `--unpenalized` columns that only the responses' file has. Also return their names.

    `targets` are the columns that make up y.
    """
    features, wanted = loaded.features, list(dict.fromkeys(options.unpenalized or ()))
    if not (wanted and options.responses) or features.names is None:
        return loaded, []
    absent = look_up(strings(wanted), features.names) < 0
    if not (names := [name for name, lacked in zip(wanted, absent, strict=True) if lacked]):
        return loaded, []
    table = open_second(options.responses, [options.id, *(side.name for side in targets)], options)
    in_y = {table.names[table.find(side.name, side.option)] for side in targets}
    for name in names:
        if name in in_y:
            raise InputError(f"--unpenalized names {name!r}, which is what the model predicts.")
        if not table.named or name not in table.names:
            known = [*table.names, *map(str, features.names[:_SUGGESTED].to_pylist())]
            raise InputError(
                f"--unpenalized names {name!r}, which is neither a feature of {options.data} nor a "
                f"column of {table.label}.{suggestion(name, known)}"
            )
    sides = [SideColumn(name, "unpenalized", "numbers") for name in names]
    read = read_answered(table, [*sides, *targets])[0].columns[: len(sides)]
    values = np.column_stack([column.to_numpy() for column in read])[loaded.second_rows]
    log.info("%s: took the covariates %s.", table.label, some(names))
    widened = _Widened(features, np.asarray(check_matrix(values)), names)
    held = isinstance(features, Matrix)
    return replace(loaded, features=widened.in_memory() if held else widened), names


class _Widened(Features):
    """Features of any size, followed by a few unpenalised columns that the driver holds."""

    def __init__(self, inner: Features, values: np.ndarray, added: list[str]) -> None:
        assert inner.names is not None
        self.inner, self.values, self.added = inner, values, added
        self.names = pa.concat_arrays([inner.names.cast(pa.large_string()), strings(added)])
        self.n_samples, self.n_features = inner.n_samples, inner.n_features + len(added)
        self.n_entries = inner.n_entries + values.size
        # No graph is estimated from unpenalised columns, so the matrix can do without them.
        self.matrix, self.matrix_rows = inner.matrix, inner.matrix_rows
        self.long, self.n_beside = inner.long, len(added)

    def extended(self, extend: Callable[[Features], Features]) -> "_Widened":
        inner = extend(self.inner)
        if len(twice := np.array(self.added)[look_up(strings(self.added), inner.names) >= 0]):
            raise InputError(
                f"The covariates {some(twice.tolist())} have the names of vertices. Rename them, "
                "or pass --no-all-vertices."
            )
        return _Widened(inner, self.values, self.added)

    def on_rows(self, kept: np.ndarray) -> "_Widened":
        return _Widened(self.inner.on_rows(kept), self.values[kept], self.added)

    def column_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        starts, sizes = self.inner.column_sizes()
        return np.r_[starts, self.inner.n_features], np.r_[sizes, self.n_samples]

    def in_memory(self) -> Matrix:
        inner = self.inner if isinstance(self.inner, Matrix) else self.inner.in_memory()
        return Matrix(_side_by_side(inner.matrix, self.values), self.names)

    def blocks(self, ordering: Ordering, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        order, count = ordering.order.whole(), self.inner.n_features
        places = np.flatnonzero(order >= count)
        cuts = np.unique(np.array(bounds) - np.searchsorted(places, bounds)).tolist()
        stored = iter(self.inner.blocks(Ordering.of(np.delete(order, places)), cuts))
        blocks: list[Source[Columns]] = []
        for low, high in pairwise(bounds):
            added = order[low:high] >= count
            if not added.any():
                blocks.append(next(stored))
                continue
            X: Numbers = self.values[:, order[low:high][added] - count]
            if not added.all():
                X = _side_by_side(next(stored).load().matrix(), X)
            came_from = np.argsort(added, kind="stable")
            blocks.append(Columns.of(X).take(np.argsort(came_from)))
        return blocks


def _side_by_side(X: Numbers, values: np.ndarray) -> Numbers:
    if sparse.issparse(X):
        return sparse.hstack([sparse.csc_array(X), sparse.csc_array(values)], "csc", float)
    return np.hstack([X, values])
