"""X as the estimators take it: checked, named, and able to give its columns in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias, TypedDict, TypeVar

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp
from dask.delayed import Delayed
from sklearn.utils import check_array

from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import Opaque, run_tasks
from ..._runtime.errors import InputError, some
from ..._runtime.stage.output import Site
from ..._runtime.store.folder import Folder
from ..._solve.blocks.columns import Columns
from ..._solve.blocks.executor import Source
from ..._tables.features.long import Reading
from ..._tables.user_types import FeaturesLike, SideLike
from .column_blocks import Entries, StoredColumns, store, store_blocks
from .containers import open_features, unmasked
from .dask_input import (
    is_dask,
    is_shuffled,
    pieces_of,
    read_sides,
    read_together,
    whole_rows,
    width_of,
)
from .ordering import Ordering
from .rows import Rows, Side
from .sharded import Sharded

Run = TypeVar("Run")  # whatever describes a run of rows to the function that reads it
Numbers: TypeAlias = np.ndarray | sp.csr_array | sp.csc_array  # a checked matrix
Reader = Callable[[Run], Iterator[Numbers]]

_BATCH_ENTRIES = 2**21
_ENTRY_BYTES = 16  # of X or P, with the copies that a fit makes
_USUAL_WALKS = 32


class Counts(TypedDict):
    """How many samples have both features and a response, and how many lack each."""

    matched: int
    without_response: int
    without_features: int


class Features(ABC):
    """X, wherever it is held. `names` are integers or strings, or None if its columns have none."""

    n_samples: int
    n_features: int
    n_entries: int
    names: pa.Array | None
    matrix: FeaturesLike = None  # what a graph can be estimated from, if anything
    matrix_rows: np.ndarray | None = None  # the rows of `matrix` that are in use, if not all
    bare = False  # whether the names are a frame's default ones, such as 0, 1, 2 ...
    long = False  # whether it is a long table, whose features are only those that have a row
    reading: Reading | None = None  # how a long or nested table was read
    join: Counts | None = None  # if samples were left out for want of a response
    n_beside = 0  # how many of the last columns came from another file

    @property
    def name_shards(self) -> Sharded | None:
        """The names, for a reader that need not hold them all."""
        return None if self.names is None else Sharded.of(self.names)

    @property
    def is_sparse(self) -> bool:
        """Whether most cells are zero, however they are held."""
        return 2 * self.n_entries < self.n_samples * self.n_features

    @abstractmethod
    def on_rows(self, kept: np.ndarray) -> "Features":
        """Only the rows that the mask `kept` marks."""

    @abstractmethod
    def blocks(self, ordering: Ordering, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        """The columns at the places ``bounds[k]:bounds[k + 1]`` for each k."""

    def column_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Where runs of columns start, and about how many entries a column of each run has."""
        return np.zeros(1, int), np.array([self.n_entries / self.n_features])

    def extended(self, extend: Callable[["Features"], "Features"]) -> "Features":
        """The result of `extend`, followed by any columns that came from another file."""
        return extend(self)

    def in_memory(self) -> "Matrix":
        (block,) = self.blocks(Ordering.of(np.arange(self.n_features)), [0, self.n_features])
        return Matrix(block.load().matrix().astype(float), self.names)


def fits_driver(entries: float) -> bool:
    """Whether this many entries of X and P are few enough to hold on the driver at once."""
    return _ENTRY_BYTES * entries <= driver_memory()


def is_small(features: Features, n_added: int = 0) -> bool:
    """Whether the driver has room for X twice over, as it is copied, and for its walks."""
    return fits_driver(2 * features.n_entries + _USUAL_WALKS * (features.n_features + n_added))


class Matrix(Features):
    """A checked array or SciPy matrix."""

    def __init__(self, X: FeaturesLike, names: pa.Array | None, bare: bool = False) -> None:
        self.matrix, self.names, self.bare = X, names, bare
        self.n_samples, self.n_features = X.shape
        self.n_entries = X.nnz if sp.issparse(X) else X.size

    @property
    def is_sparse(self) -> bool:
        values = self.matrix.data if sp.issparse(self.matrix) else self.matrix
        return bool(2 * np.count_nonzero(values) < self.n_samples * self.n_features)

    def on_rows(self, kept: np.ndarray) -> "Matrix":
        return Matrix(self.matrix[np.flatnonzero(kept)], self.names, self.bare)

    def blocks(self, ordering: Ordering, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        whole, order = Columns.of(self.matrix), ordering.order.whole()
        if len(bounds) == 2 and bounds[1] == len(whole) and (np.diff(order) == 1).all():
            return [whole]
        return [whole.take(order[low:high]) for low, high in pairwise(bounds)]


class RowChunks(Features):
    """Runs of rows that tasks read: ``read(piece)`` yields checked matrices."""

    def __init__(
        self,
        read: Reader[Run],
        pieces: Sequence[Run],
        sizes: Sequence[tuple[int, int]],
        n_features: int,
        names: pa.Array | None,
    ) -> None:
        """`sizes` has the rows and the entries of each piece."""
        self.read, self.pieces, self.names, self.n_features = read, pieces, names, n_features
        self.firsts = np.cumsum([0] + [rows for rows, _ in sizes]).tolist()
        self.n_samples, self.n_entries = self.firsts[-1], sum(entries for _, entries in sizes)

    def on_rows(self, kept: np.ndarray) -> "RowChunks":
        masks, density = np.split(kept, self.firsts[1:-1]), self.n_entries / self.n_samples
        sizes = [(int(mask.sum()), round(density * mask.sum())) for mask in masks]
        pieces = [
            (dask.delayed(_with_mask) if isinstance(piece, Delayed) else _with_mask)(piece, mask)
            for piece, mask in zip(self.pieces, masks, strict=True)
        ]
        chunks = RowChunks(
            partial(_read_masked, self.read), pieces, sizes, self.n_features, self.names
        )
        chunks.matrix, chunks.matrix_rows, chunks.bare = self.matrix, kept, self.bare
        return chunks

    def blocks(self, ordering: Ordering, bounds: Sequence[int]) -> Sequence[Source[Columns]]:
        jobs = [(self.read, *job) for job in zip(self.pieces, self.firsts[:-1], strict=True)]
        return store_blocks(
            Site(scratch_folder(), "X"), _entries, jobs, self.n_samples, ordering.place, bounds
        )

    def in_memory(self) -> Matrix:
        by_piece = run_tasks(
            "read features", _matrices, [(self.read, piece) for piece in self.pieces]
        )
        return _stacked([matrix for matrices in by_piece for matrix in matrices], self)


def _stacked(parts: list[Numbers], like: Features) -> Matrix:
    sparse = any(sp.issparse(part) for part in parts)
    return Matrix(
        sp.vstack(parts, "csr") if sparse else np.concatenate(parts), like.names, like.bare
    )


def _with_mask(piece: Any, kept: np.ndarray) -> Opaque:
    return Opaque((piece, kept))


def _read_masked(read: Reader[Run], masked: Opaque) -> Iterator[Numbers]:
    (piece, kept), first = masked.value, 0
    for matrix in read(piece):
        if len(rows := np.flatnonzero(kept[first : first + matrix.shape[0]])):
            yield matrix[rows]
        first += matrix.shape[0]


def _matrices(read: Reader[Run], piece: Run) -> list[Numbers]:
    return list(read(piece))


def _entries(read: Reader[Run], piece: Run, first: int) -> Entries:
    for matrix in read(piece):
        step = max(_BATCH_ENTRIES * matrix.shape[0] // max(matrix.size, 1), 1)
        for at in range(0, matrix.shape[0], step):
            part = sp.coo_array(matrix[at : at + step])
            part.sum_duplicates()
            yield part.row + (first + at), part.col, part.data
        first += matrix.shape[0]


def read_part(part: FeaturesLike) -> Iterator[Numbers]:
    """One partition of a Dask collection, unless it is empty."""
    if part.shape[0]:
        yield check_matrix(part)


def _size(part: FeaturesLike, _: int) -> tuple[int, int]:
    return part.shape[0], sum(matrix.size for matrix in read_part(part))


def read_features(
    X: FeaturesLike, given: Mapping[str, SideLike]
) -> tuple[Features, Rows, dict[str, Side]]:
    """Check X, and read what is `given` beside it."""
    if isinstance(X, Features):
        return X, Rows(), read_sides(given)
    opened = open_features(X)
    if not is_dask(opened.values):
        matrix = Matrix(check_matrix(opened.values), opened.names, opened.bare)
        return matrix, Rows(opened.ids), read_sides(given)
    X, shuffled = whole_rows(opened.values), is_shuffled(opened.values)
    sizes, rows, sides = read_together("check features", _size, X, (), {} if shuffled else given)
    features = RowChunks(read_part, pieces_of(X), sizes, width_of(X), opened.names)
    features.matrix, features.bare = opened.values, opened.bare
    if not features.n_samples or not features.n_features:
        raise InputError(
            f"X is empty: it has {features.n_samples} rows and {features.n_features} columns."
        )
    if shuffled:
        return _read_once(features, X, given)
    return features, rows if opened.ids is None else Rows(opened.ids), sides


def _read_once(
    lazy: RowChunks, X: FeaturesLike, given: Mapping[str, SideLike]
) -> tuple[Features, Rows, dict[str, Side]]:
    """Keep one computation of a shuffled X, in memory or in files, so that its rows stay put."""
    import dask.array as da

    folder = None if is_small(lazy) else scratch_folder()
    kept, rows, sides = read_together("read features", _keep, X, (folder,), given)
    if folder is None:
        return _stacked([part for part in kept if part is not None], lazy), rows, sides
    # The folder is deleted once the driver drops this object, so the parts must refer to it.
    parts = [replace(part, folder=folder) for part in kept if isinstance(part, StoredColumns)]
    sizes = [(part.n_samples, part.n_entries) for part in parts]
    features = RowChunks(_read_stored, parts, sizes, lazy.n_features, lazy.names)
    loads = [dask.delayed(partial(_load, part))() for part in parts]
    shapes = [(part.n_samples, part.n_features) for part in parts]
    blocks = [da.from_delayed(*pair, float) for pair in zip(loads, shapes, strict=True)]
    features.matrix, features.bare = da.concatenate(blocks), lazy.bare
    return features, rows, sides


def _keep(part: FeaturesLike, k: int, folder: Folder | None) -> Numbers | StoredColumns | None:
    matrix = next(read_part(part), None)
    if matrix is None or folder is None:
        return matrix
    return store(folder, f"rows/{k}", Columns.of(matrix))


def _load(stored: StoredColumns) -> Numbers:
    return stored.load().matrix().astype(float)


def _read_stored(stored: StoredColumns) -> Iterator[Numbers]:
    yield _load(stored)


def check_matrix(X: FeaturesLike) -> Numbers:
    """X as finite float64, dense or sparse as it came."""
    X = unmasked("X", X)
    labels = getattr(X, "columns", None)
    if isinstance(X, pd.DataFrame):
        odd = [k for k, dtype in enumerate(X.dtypes) if dtype.kind not in "biufc"]
        numbers = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
        if odd := [
            X.columns[k] for k in odd if pd.api.types.infer_dtype(X.iloc[:, k]) not in numbers
        ]:
            raise InputError(
                f"The columns {some(odd)} of X do not hold numbers. Encode them. A column "
                "that names the samples belongs in the index (--id on the command line). If each "
                "row is an event, pass LongTable(X, sample=..., feature=...)."
            )
    X = check_array(X, ["csr", "csc"], dtype=np.float64, ensure_all_finite=False, input_name="X")
    values = X.data if sp.issparse(X) else X
    if values.size and not -1e150 < values.min() <= values.max() < 1e150:
        cells = sp.coo_array(X)
        at = np.flatnonzero(~(np.abs(cells.data) < 1e150))[0]
        column = int(cells.col[at]) if labels is None else labels[cells.col[at]]
        value = "NaN" if np.isnan(cells.data[at]) else f"{cells.data[at]:g}"
        raise InputError(
            f"X has {value} in column {some([column])}, row {cells.row[at]}. Fill in "
            "missing values, and rescale infinite or huge ones."
        )
    return X
