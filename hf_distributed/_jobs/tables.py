"""A command's tables, read into what the estimators take."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pyarrow as pa

from .._graph.dictionary import flat
from .._model.features import Features, Matrix, RowChunks, check_matrix
from .._model.long_table import LongTable
from .._runtime.errors import InputError, some
from .._runtime.memory import driver_memory
from .._runtime.tasks import run_tasks
from .._tables.ids import as_ids
from .._tables.options import TextOptions
from .._tables.side import column_names, read_columns
from .._tables.wide import WideInput, read_wide
from .graphs import text_options
from .options import Long, Text

_HELD_BYTES = 32  # for each entry of X, with the copies that a fit makes


@dataclass(frozen=True)
class Samples:
    """The features, and a row of `columns` for each sample: its response, and any others."""

    features: Features
    columns: list[np.ndarray]


def long_table(data: str, options: Long) -> LongTable:
    table = LongTable(data, options.sample, options.feature, options.value)
    table._options = text_options(options)
    return table


def looks_long(data: str, text: TextOptions) -> bool:
    """Whether a table's columns are named as a long one's are."""
    try:
        return {"feature", "value"} <= {name.casefold() for name in column_names(data, text)}
    except InputError:
        return False


def read_by_sample(
    file: str, key: str | None, likely: str | None, columns: list[str], options: Text
) -> tuple[pa.Array, list[np.ndarray]]:
    """The sample ids in a long table's side file, and its `columns`.

    The ids are in the column `key`; or else one called `likely` or "sample"; or else the first.
    """
    # The two files often come from different tools, so the layout of this one is guessed.
    text = TextOptions(encoding=options.encoding, decimal=options.decimal)
    if key is None:
        names, wanted = column_names(file, text), {name.casefold() for name in columns}
        spare = [name for name in names if name.casefold() not in wanted]
        if not spare:
            raise InputError(f"{file} has only the columns {some(names)}. Add the sample ids.")
        key = next((n for n in spare if n == likely or n.casefold() == "sample"), spare[0])
    table = read_columns(file, [key, *columns], text)
    samples = as_ids(table.column(0))
    counts = samples.value_counts()
    if len(counts) < len(samples):
        repeated = counts.field("values").filter(np.asarray(counts.field("counts")) > 1)
        raise InputError(
            f"{file} repeats the samples {some(repeated[:6].to_pylist())} in its column {key!r}. "
            "Give each one row, or name the column of ids with --id."
        )
    return samples, [column.to_numpy() for column in table.columns[1:]]


def read_samples(opened: WideInput) -> Samples:
    """Read a wide table by tasks. A small one is kept, and a large one left in its files."""
    most = driver_memory() // _HELD_BYTES // max(len(opened.pieces), 1)
    found = run_tasks("read table", _scan, [(piece, most) for piece in opened.pieces])
    rows, width = [count for count, _, _ in found], len(opened.feature_names)
    if not sum(rows):
        raise InputError(f"{opened.roots[0]} has no rows.")
    try:
        sides = pa.concat_tables(
            [side for _, sides, _ in found for side in sides], promote_options="permissive"
        )
    except pa.ArrowException as error:
        raise InputError(f"The files of {opened.roots[0]} differ in their types: {error}") from None
    columns = [flat(column).to_numpy(zero_copy_only=False) for column in sides.columns]
    names = pa.array(opened.feature_names, pa.large_string())
    if all(kept is not None for _, _, kept in found):
        X = np.concatenate([matrix for _, _, kept in found for matrix in kept or ()])
        if len(X) > 3 and X[-1].any() and np.allclose(X[-1], X[:-1].sum(axis=0), 1e-6, 0):
            message = "The last row is the sum of the others. If it is a total, remove it."
            warnings.warn(message, UserWarning, stacklevel=2)
        return Samples(Matrix(X, names), columns)
    features = RowChunks(_matrices, opened.pieces, [(n, n * width) for n in rows], width, names)
    features.matrix = _lazy_matrix(opened.pieces, rows, width)
    return Samples(features, columns)


def _scan(piece: Any, most: int) -> tuple[int, list[pa.Table], list[np.ndarray] | None]:
    rows, sides = 0, []
    kept: list[np.ndarray] | None = []
    for batch in read_wide(piece):
        if not len(batch.X):
            continue
        rows += len(batch.X)
        columns = ([] if batch.y is None else [batch.y]) + list(batch.others.T)
        sides.append(pa.table({str(k): column for k, column in enumerate(columns)}))
        if kept is not None and rows * batch.X.shape[1] <= most:
            kept.append(check_matrix(batch.X))
        else:
            kept = None
    return rows, sides, kept


def _matrices(piece: Any) -> Iterator[np.ndarray]:
    return (check_matrix(batch.X) for batch in read_wide(piece) if len(batch.X))


def _stacked(piece: Any) -> np.ndarray:
    return np.concatenate(list(_matrices(piece)))


def _lazy_matrix(pieces: list[Any], rows: list[int], width: int) -> Any:
    """The table as a Dask array, from which a graph can be estimated."""
    import dask.array as da

    return da.concatenate(
        [
            da.from_delayed(dask.delayed(_stacked)(piece), (count, width), float)
            for piece, count in zip(pieces, rows, strict=True)
            if count
        ]
    )
