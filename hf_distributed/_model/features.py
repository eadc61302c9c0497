"""X as the estimators take it: checked, named, and able to give its columns in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp
from sklearn.utils import check_array

from .._runtime.errors import InputError, some
from .._runtime.output import Site
from .._runtime.scratch import scratch_folder
from .._runtime.tasks import run_tasks
from .._solve.columns import Columns
from .._solve.executors import Source
from .layout import Entries, lay_out

_BATCH_ENTRIES = 2**21


class Features(ABC):
    """`names` are integers or strings, or None if the columns have none."""

    n_samples: int
    n_features: int
    n_entries: int
    names: pa.Array | None
    matrix: Any = None  # what a graph can be estimated from, if anything

    @abstractmethod
    def blocks(self, order: np.ndarray, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        """The columns ``order[bounds[k]:bounds[k + 1]]`` for each k."""

    def column_sizes(self) -> np.ndarray:
        """About how many entries each column has."""
        return np.broadcast_to(self.n_entries / self.n_features, self.n_features)

    def in_memory(self) -> "Matrix":
        (block,) = self.blocks(np.arange(self.n_features), [0, self.n_features])
        return Matrix(block.load().matrix().astype(float), self.names)


class Matrix(Features):
    """A checked array or SciPy matrix."""

    def __init__(self, X: Any, names: pa.Array | None) -> None:
        self.matrix, self.names = X, names
        self.n_samples, self.n_features = X.shape
        self.n_entries = X.nnz if sp.issparse(X) else X.size

    def blocks(self, order: np.ndarray, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        whole = Columns.of(self.matrix)
        if len(bounds) == 2 and bounds[1] == len(whole) and (np.diff(order) == 1).all():
            return [whole]
        return [whole.take(order[low:high]) for low, high in pairwise(bounds)]


class RowChunks(Features):
    """Runs of rows that tasks read: ``read(piece)`` yields checked matrices."""

    def __init__(
        self,
        read: Callable[[Any], Iterator[Any]],
        pieces: Sequence[Any],
        sizes: Sequence[tuple[int, int]],
        n_features: int,
        names: pa.Array | None,
    ) -> None:
        """`sizes` has the rows and the entries of each piece."""
        self.read, self.pieces, self.names, self.n_features = read, pieces, names, n_features
        self.firsts = np.cumsum([0] + [rows for rows, _ in sizes]).tolist()
        self.n_samples, self.n_entries = self.firsts[-1], sum(entries for _, entries in sizes)

    def blocks(self, order: np.ndarray, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        jobs = [(self.read, *job) for job in zip(self.pieces, self.firsts[:-1], strict=True)]
        return lay_out(Site(scratch_folder(), "X"), _entries, jobs, self.n_samples, order, bounds)

    def in_memory(self) -> Matrix:
        found = run_tasks("read features", _matrices, [(self.read, piece) for piece in self.pieces])
        parts = [matrix for matrices in found for matrix in matrices]
        sparse = any(sp.issparse(part) for part in parts)
        return Matrix(sp.vstack(parts, "csr") if sparse else np.concatenate(parts), self.names)


def _matrices(read: Any, piece: Any) -> list[Any]:
    return list(read(piece))


def _entries(read: Any, piece: Any, first: int) -> Entries:
    for matrix in read(piece):
        step = max(_BATCH_ENTRIES * matrix.shape[0] // max(matrix.size, 1), 1)
        for at in range(0, matrix.shape[0], step):
            part = sp.coo_array(matrix[at : at + step])
            part.sum_duplicates()
            yield part.row + (first + at), part.col, part.data
        first += matrix.shape[0]


def is_dask(X: Any) -> bool:
    return hasattr(X, "__dask_graph__") and hasattr(X, "to_delayed")


def dask_pieces(X: Any) -> tuple[list[Any], int]:
    """The runs of whole rows of a Dask array or frame, and its number of columns."""
    if hasattr(X, "columns"):
        return list(X.to_delayed()), len(X.columns)
    if X.ndim != 2:
        raise InputError(f"X must have two dimensions, not {X.ndim}.")
    if np.isnan(X.shape[1]) or (X.numblocks[1] > 1 and np.isnan(X.shape[0])):
        X = X.copy().compute_chunk_sizes()
    return list(X.rechunk({1: -1}).to_delayed().ravel()), int(X.shape[1])


def read_part(part: Any) -> Iterator[Any]:
    """One partition of a Dask collection, unless it is empty."""
    if part.shape[0]:
        yield check_matrix(part)


def _size(part: Any) -> tuple[int, int]:
    return part.shape[0], sum(matrix.size for matrix in read_part(part))


def as_features(X: Any) -> Features:
    """Check an array, SciPy matrix, data frame or Dask collection."""
    if isinstance(X, Features):
        return X
    names = column_names(X)
    if not is_dask(X):
        return Matrix(check_matrix(X), names)
    pieces, width = dask_pieces(X)
    sizes = run_tasks("check features", _size, [(piece,) for piece in pieces])
    features = RowChunks(read_part, pieces, sizes, width, names)
    features.matrix = X
    if not features.n_samples or not width:
        raise InputError(f"X is empty: it has {features.n_samples} rows and {width} columns.")
    return features


def column_names(X: Any) -> pa.Array | None:
    """The names of a frame's columns, as integers if all are, and otherwise as strings."""
    if isinstance(X, pa.Table):
        labels = pd.Index(X.column_names)
    elif hasattr(X, "columns"):
        labels = pd.Index(X.columns)
    else:
        return None
    whole = labels.inferred_type == "integer"
    labels = labels if whole else labels.map(str)
    if labels.has_duplicates:
        raise InputError(
            f"X repeats the column names {some(labels[labels.duplicated()])}. Rename or drop them."
        )
    return pa.array(labels.to_numpy(), pa.int64() if whole else pa.large_string())


def is_bare(X: Any) -> bool:
    """Whether X is a frame made from an array, whose columns 0, 1, 2 ... may name nothing."""
    columns = getattr(X, "columns", None)
    return isinstance(columns, pd.Index) and columns.equals(pd.RangeIndex(len(columns)))


def check_matrix(X: Any) -> Any:
    """X as finite float64, dense or sparse as it came."""
    if isinstance(X, pa.Table):
        X = X.to_pandas()
    labels = getattr(X, "columns", None)
    if isinstance(X, pd.DataFrame):
        odd = [k for k, dtype in enumerate(X.dtypes) if dtype.kind not in "biufc"]
        numbers = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
        if odd := [
            X.columns[k] for k in odd if pd.api.types.infer_dtype(X.iloc[:, k]) not in numbers
        ]:
            raise InputError(
                f"The columns {some(odd)} of X do not hold numbers. Drop or encode them. A column "
                "that names the samples belongs in the index (--id on the command line)."
            )
    X = check_array(X, ["csr", "csc"], dtype=np.float64, ensure_all_finite=False, input_name="X")
    values = X.data if sp.issparse(X) else X
    if values.size and not -1e150 < values.min() <= values.max() < 1e150:
        cells = sp.coo_array(X)
        at = np.flatnonzero(~(np.abs(cells.data) < 1e150))[0]
        column = int(cells.col[at]) if labels is None else labels[cells.col[at]]
        value = "NaN" if np.isnan(cells.data[at]) else f"{cells.data[at]:g}"
        raise InputError(
            f"X has {value} in column {some([column])}, row {cells.row[at]}. Fill in or drop "
            "missing values, and rescale infinite or huge ones."
        )
    return X
