"""Bringing the containers that users hold their data in down to NumPy, SciPy, pandas and Dask."""

from collections.abc import Callable
from dataclasses import dataclass

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.lib.recfunctions import structured_to_unstructured

from ..._graph.dictionary import to_numpy
from ..._runtime.errors import InputError, some
from ..._tables.features.long import open_cells
from ..._tables.features.matrices import from_anndata, is_anndata
from ..._tables.features.nested import NestedInput, nested_in_frame, open_nested
from ..._tables.features.roles import Reading
from ..._tables.rows.frames import native_frame, saved_index
from ..._tables.user_types import FeaturesLike, SideLike, TableLike

_POLARS_PREFIX = "column_"  # of the names that polars makes up for the columns of an array


@dataclass(frozen=True)
class Opened:
    """X's values, the names of its columns and the ids of its rows.

    The names are `bare` if they are a library's defaults, such as 0, 1, 2 ..., which may not be
    meant as the ids of vertices.
    """

    values: FeaturesLike
    names: pa.Array | None = None
    ids: pd.Index | None = None
    bare: bool = False

    def columns(self, which: np.ndarray) -> FeaturesLike:
        """The values of some columns."""
        return self.values.iloc[:, which] if hasattr(self.values, "iloc") else self.values[:, which]


def open_features(X: FeaturesLike) -> Opened:
    """Separate X's values from its labels. A Dask frame's ids are read later, by partition."""
    if is_anndata(X):
        matrix, names, ids = from_anndata(X)
        return Opened(matrix, names, _obs_ids(ids), _only_count(X.var_names, ""))
    X = as_pandas(X)
    if not hasattr(X, "columns"):
        return Opened(X)
    labels = pd.Index(X.columns)
    bare = labels.equals(pd.RangeIndex(len(labels))) or _only_count(labels, _POLARS_PREFIX)
    return Opened(X, _names(labels), X.index if isinstance(X, pd.DataFrame) else None, bare)


def open_nested_frame(
    X: FeaturesLike, like: Reading | None = None, suffice: Callable[[pa.Array], bool] | None = None
) -> NestedInput | None:
    """X as a nested table, if it is a frame that has a column of lists, maps or vectors.

    Such a column is just an extra one if the names of X `suffice`, as those of a model's features.
    """
    if not nested_in_frame(X := native_frame(X)):
        return None
    table = open_cells(X)
    if suffice and suffice(pa.array(table.names, pa.large_string())):
        return None
    return open_nested(table, like=like)


def row_ids(X: FeaturesLike) -> pd.Index | None:
    """The index of a pandas or Dask frame, or the one that an Arrow table has saved."""
    if isinstance(X, pa.Table | pa.RecordBatch):
        return X.select(saved_index(X)).to_pandas().index if saved_index(X) else None
    if (index := getattr(X, "index", None)) is None:
        return None
    return index.compute() if hasattr(index, "compute") else index


def as_pandas(table: TableLike) -> TableLike:
    """An Arrow table, or a frame of another library, as a pandas frame. All else is unchanged."""
    table = native_frame(table)
    if not isinstance(table, pa.Table | pa.RecordBatch):
        return table
    frame, index = table.to_pandas(), saved_index(table)
    return frame.set_axis([name for name in table.schema.names if name not in index], axis=1)


def open_side(name: str, values: SideLike) -> SideLike:
    """Convert y, or another argument with a row for each sample, to pandas or NumPy."""
    if is_anndata(values):
        return values.to_df().set_axis(_obs_ids(from_anndata(values)[2]))
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values.to_pandas().to_numpy()
    if not isinstance(values, pd.Series | pd.Index):
        series = nw.from_native(values, pass_through=True, allow_series=True)
        if isinstance(series, nw.Series):
            return series.to_numpy()
    return unmasked(name, as_pandas(values))


def unmasked(name: str, values: SideLike) -> SideLike:
    """A masked array's data. What lies under a mask is no value, so a masked cell is refused."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    if not np.ma.isMaskedArray(values):
        return values
    mask: np.ndarray = np.atleast_1d(np.ma.getmaskarray(values))
    cells = np.argwhere(mask if mask.dtype.names is None else structured_to_unstructured(mask))
    if len(cells):
        column = f", column {cells[0, 1]}" if mask.ndim > 1 else ""
        raise InputError(
            f"{name} has masked cells, which are missing values, first in row {cells[0, 0]}"
            f"{column}. Fill them in, or drop their rows."
        )
    return np.asarray(values.data)


def _names(labels: pd.Index) -> pa.Array:
    """The names of the columns, as integers if all are, and otherwise as strings."""
    whole = labels.inferred_type == "integer"
    labels = labels if whole else labels.map(str)
    if labels.has_duplicates:
        raise InputError(
            f"X repeats the column names {some(labels[labels.duplicated()])}. Rename them."
        )
    return pa.array(labels.to_numpy(), pa.int64() if whole else pa.large_string())


def _only_count(labels: pd.Index, prefix: str) -> bool:
    return all(label == f"{prefix}{k}" for k, label in enumerate(labels))


def _obs_ids(ids: pa.Array) -> pd.Index:
    """An AnnData object's sample ids. Row numbers, which it writes as text, become integers."""
    index = pd.Index(to_numpy(ids))
    if index.inferred_type == "string" and index.str.fullmatch(r"0|[1-9]\d{0,17}").all():
        return index.astype(np.int64)
    return index
