"""Reading pandas and Dask frames, Arrow tables, and through Arrow any frame that narwhals knows."""

import numbers
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from ..._runtime.errors import InputError
from ..user_types import TableLike
from .pieces import Piece, RowBlock, block_rows, piece_rows, rows_from

_INDEX = "__index_level_0__"  # as Arrow calls an index with no name


@dataclass(frozen=True, eq=False)
class FramePart:
    """Rows of a pandas frame or Arrow table that has only the chosen columns."""

    frame: TableLike
    names: tuple[str, ...]
    label: str
    first_row: int = 0
    load: float = 1.0

    def blocks(self) -> Iterator[RowBlock]:
        step = block_rows(len(self.names))
        for start in range(0, len(self.frame), step):
            if isinstance(self.frame, pa.Table):
                columns = [c.combine_chunks() for c in self.frame.slice(start, step).columns]
            else:
                rows = self.frame.iloc[start : start + step]
                columns = [
                    to_arrow(column, f"{self.label}, column {name!r}")
                    for name, (_, column) in zip(self.names, rows.items(), strict=True)
                ]
            yield RowBlock(columns, self.names, rows_from(self.label, self.first_row + start))


def to_arrow(values: Any, label: str) -> pa.Array:
    """Convert one column. A mix of integers and strings becomes strings."""
    if isinstance(getattr(values, "dtype", None), pd.SparseDtype):
        values = np.asarray(values)
    elif isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype):
        values = values.to_numpy()  # Arrow is slow to inspect a Series
    try:
        array = pa.array(values, from_pandas=True)
        # Arrow reads True among numbers as 1.
        if getattr(values, "dtype", object) != object or bool not in set(map(type, values)):  # noqa: E721
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        if pa.types.is_boolean(array.type):
            return array
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    text: list[str | None] = []
    for row, value in enumerate(values):
        if value is None or value is pd.NA or (isinstance(value, float) and value != value):
            text.append(None)
        elif isinstance(value, str | numbers.Integral) and not isinstance(value, bool):
            text.append(str(value))
        else:
            raise InputError(
                f"{label}: item {row + 1} is {value!r:.80}, among values of another kind. "
                "Give them all one type, such as integers or strings."
            )
    try:
        return pa.array(text, pa.large_string())
    except UnicodeError:
        raise InputError(f"{label}: some text is not valid Unicode.") from None


def is_frame(source: object) -> bool:
    """Whether `source` is a data frame or an Arrow table."""
    return _is_native(source) or isinstance(_wrap(source), nw.DataFrame | nw.LazyFrame)


def native_frame(source: TableLike) -> TableLike:
    """A frame of another library, such as polars, as an Arrow table. All else is unchanged."""
    frame = None if _is_native(source) else _wrap(source)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return frame.to_arrow() if isinstance(frame, nw.DataFrame) else source


def _is_native(source: object) -> bool:
    lazy = dask.is_dask_collection(source) and hasattr(source, "columns")
    return lazy or isinstance(source, pd.DataFrame | pa.Table | pa.RecordBatch)


def _wrap(source: TableLike) -> object:
    return nw.from_native(source, pass_through=True)


def with_row_labels(frame: TableLike) -> TableLike:
    """Name the index of a pandas or Dask frame if it has labels, so that it counts as a column."""
    index = getattr(getattr(frame, "_meta", frame), "index", None)
    if not isinstance(index, pd.Index) or index.nlevels > 1 or index.name is not None:
        return frame
    if dask.is_dask_collection(frame):  # each partition may number its own rows
        labelled = index.dtype.kind not in "iu" or frame.columns.dtype.kind in "iu"
        return frame.map_partitions(pd.DataFrame.rename_axis, _INDEX) if labelled else frame
    counted = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return frame if counted else frame.rename_axis(_INDEX)


def frame_names(frame: TableLike) -> tuple[list[str], list[str]]:
    """The names of the columns, and of the named index levels that follow them."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return frame.schema.names, []
    names = [str(name) for name in frame.columns]
    return names, [str(level) for level in _levels(getattr(frame, "_meta", frame))]


def saved_index(frame: TableLike) -> list[str]:
    """The columns of an Arrow table that hold the index of the pandas frame it came from."""
    metadata = (
        frame.schema.pandas_metadata if isinstance(frame, pa.Table | pa.RecordBatch) else None
    )
    return [name for name in (metadata or {}).get("index_columns", []) if isinstance(name, str)]


def frame_pieces(
    frame: TableLike, columns: list[int], names: tuple[str, ...], plan: object
) -> list[Piece | Delayed]:
    """Slices of a frame in memory, or one delayed piece for each Dask partition."""
    if dask.is_dask_collection(frame):
        return [
            dask.delayed(partial(_partition, columns, names, plan), pure=True)(partition, i)
            for i, partition in enumerate(frame.to_delayed())
        ]
    step = piece_rows(len(columns))
    if isinstance(frame, pd.DataFrame):
        chosen = _choose(frame, columns)
        slices = [chosen.iloc[start : start + step] for start in range(0, len(frame), step)]
    else:
        chosen = pa.table(frame).select(columns)
        slices = [compact(chosen, start, step) for start in range(0, len(frame), step)]
    return [
        Piece([FramePart(rows, names, "the table", i * step)], plan)
        for i, rows in enumerate(slices)
    ]


def compact(table: pa.Table, start: int, length: int) -> pa.Table:
    """A slice that pickles without the rest of its table."""
    if len(table) <= length:
        return table
    columns = [pa.concat_arrays(column.chunks) for column in table.slice(start, length).columns]
    return pa.table(columns, names=table.column_names)


def _levels(frame: pd.DataFrame) -> list[Hashable]:
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def _choose(frame: pd.DataFrame, columns: list[int]) -> pd.DataFrame:
    if max(columns) >= frame.shape[1]:
        levels = frame.index.to_frame(index=False)[_levels(frame)]
        frame = pd.concat([frame.reset_index(drop=True), levels], axis=1)
    return frame.iloc[:, columns]


def _partition(
    columns: list[int], names: tuple[str, ...], plan: object, frame: pd.DataFrame, number: int
) -> Piece:
    label = f"partition {number} of the Dask frame"
    return Piece([FramePart(_choose(frame, columns), names, label)], plan)
