"""A feature matrix as standardised pieces, from which tasks form blocks of its correlations."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse as sp

from .._runtime.cluster.scratch import scratch_folder
from .._runtime.cluster.tasks import run_tasks
from .._runtime.errors import InputError, some
from .._runtime.limits import MAX_COLUMNS
from .._runtime.rounding import only_rounding
from .._runtime.store.folder import Folder, checksum
from .._runtime.store.manifest import fingerprint
from .._runtime.store.spill import get_slot, put_slots
from .._tables.rows.frames import native_frame
from .._tables.user_types import FeaturesLike, SideLike

BLOCK = 1024  # columns; fixed, so that rounding never depends on the workers
_CHUNK_ROWS = 8192


class _Spilled(NamedTuple):
    """A piece in a scratch folder."""

    folder: Folder
    name: str
    shape: tuple[int, int]

    def load(self) -> Any:
        table = get_slot(self.folder, self.name)
        values, *places = (column.to_numpy() for column in table.columns)
        return sp.csc_array((values, places), self.shape) if places else values.reshape(self.shape)


class _Chunk(NamedTuple):
    """Some rows: a piece for each block of columns, and the columns' moments over them."""

    pieces: list[Any]
    weights: np.ndarray | None
    total: float
    moments: np.ndarray  # rows: mean, sum of squared deviations, least, greatest
    digest: str


@dataclass(frozen=True)
class Standardized:
    """The varying columns of X, centred and scaled on demand. Its pieces may be in files."""

    pieces: list[list[Any]]  # by chunk of rows, then by block of columns
    weights: list[np.ndarray | None]
    n_samples: float  # the total weight
    mean: np.ndarray
    scale: np.ndarray  # 0 for a constant column
    digest: str
    folder: Folder | None  # held so that it is not removed

    @property
    def n_blocks(self) -> int:
        return len(self.pieces[0])

    def varying(self, block: int) -> np.ndarray:
        """The positions in X of the block's columns that are not constant."""
        return block * BLOCK + np.flatnonzero(self.scale[block * BLOCK : (block + 1) * BLOCK])

    def correlations(self, i: int, j: int) -> np.ndarray:
        """Between the varying columns of two blocks."""
        result = np.zeros((len(self.varying(i)), len(self.varying(j))))
        for chunk in range(len(self.pieces)):
            left, left_rest, root = self._piece(chunk, i)
            right, right_rest = (left, left_rest) if i == j else self._piece(chunk, j)[:2]
            if sp.issparse(left):
                result += (left.T @ right).toarray()
                result -= np.outer(left_rest, root @ right - (root @ root) * right_rest)
                result -= np.outer(root @ left, right_rest)
            else:
                result += left.T @ right
        return result

    def fourth_moment(self, chunk: int, scale: np.ndarray) -> float:
        """A chunk's share of the mean of ``norm(row) ** 4``, were the columns of this scale."""
        norms: Any = 0.0
        for block in range(self.n_blocks):
            piece, rest, root = self._piece(chunk, block)
            variance = scale[self.varying(block)] ** 2
            norms += (piece * piece) @ variance - 2 * root * (piece @ (rest * variance))
            norms += root**2 * (rest**2 @ variance)
        return float(np.sum((norms / root) ** 2))

    def _piece(self, chunk: int, block: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """`piece`, `rest` and `root`, where ``piece - outer(root, rest)`` is standardised.

        `root` is the square root of each row's share of the weight.
        """
        piece, weights = self.pieces[chunk][block], self.weights[chunk]
        piece = piece.load() if isinstance(piece, _Spilled) else piece
        root = np.sqrt((np.ones(piece.shape[0]) if weights is None else weights) / self.n_samples)
        columns = self.varying(block)
        mean, scale = self.mean[columns], self.scale[columns]
        if len(columns) < piece.shape[1]:
            piece = piece[:, columns - block * BLOCK]
        if not sp.issparse(piece):
            piece = piece - mean
            piece /= scale
            piece *= root[:, None]
            return piece, np.zeros(len(columns)), root
        # A large mean would cancel badly later. Its column is mostly filled, so centre it now.
        shift = np.where(np.abs(mean) > scale, mean, 0)
        piece = piece - sp.csc_array(np.ones((len(root), 1))) @ sp.csc_array(shift[None])
        return sp.csc_array(piece * (1 / scale) * root[:, None]), (mean - shift) / scale, root


def as_matrix(X: FeaturesLike) -> tuple[Any, Sequence[Hashable]]:
    """Check what can be checked without reading X. Returns it and its column names."""
    X = native_frame(X)
    X = X.to_pandas() if isinstance(X, pa.Table) else X
    lazy, frame = dask.is_dask_collection(X), hasattr(X, "columns") and hasattr(X, "dtypes")
    if not (lazy or frame or sp.issparse(X)):
        try:
            X = X if np.ma.is_masked(X) else np.asarray(X)
        except ValueError:
            raise InputError("The rows of X differ in length. Pass a rectangular table.") from None
    if getattr(X, "ndim", 0) != 2:
        raise InputError(
            "X must be an array, sparse matrix or data frame with a row for each sample and a "
            f"column for each feature, but it has {getattr(X, 'ndim', 0)} dimensions."
        )
    if lazy and not frame and np.isnan(X.shape[1]):
        X = X.copy().compute_chunk_sizes()
    names: Any = X.columns if frame else range(X.shape[1])
    if not 0 < len(names) <= MAX_COLUMNS:
        raise InputError(f"X has {len(names):,} columns, and must have 1 to {MAX_COLUMNS:,}.")
    if frame and names.has_duplicates:
        repeated = some(names[names.duplicated()].unique())
        raise InputError(f"X has repeated column names: {repeated}. Rename or drop them.")
    return X, names


def standardize(
    X: FeaturesLike, names: Sequence[Hashable], sample_weight: SideLike, spill: bool
) -> Standardized:
    """Read X once, checking its values. With `spill`, as for Dask input, tasks get paths."""
    lazy = dask.is_dask_collection(X)
    strips = _strips(X)
    weights: list[Any] = [None] * len(strips)
    if sample_weight is not None:
        counts = run_tasks("count rows", np.shape, [s[:1] for s in strips], local=not lazy)
        weights = _split_weights(sample_weight, [shape[0] for shape in counts])
    folder = scratch_folder() if lazy or spill else None
    jobs = [(folder, k, names, weights[k], *strip) for k, strip in enumerate(strips)]
    chunks = [chunk for part in run_tasks("read X", _read, jobs, local=not lazy) for chunk in part]
    if not chunks:
        raise InputError("X has no rows, or none with a weight above 0. Pass some samples.")
    totals = np.array([chunk.total for chunk in chunks])
    means, squares, lows, highs = np.stack([chunk.moments for chunk in chunks], axis=1)
    varies = ~only_rounding(lows.min(axis=0), highs.max(axis=0))
    with np.errstate(over="ignore", invalid="ignore"):
        mean = (totals / totals.sum()) @ means
        scale = np.sqrt((squares.sum(axis=0) + totals @ (means - mean) ** 2) / totals.sum())
    extreme = varies & ~((scale > 1e-150) & (scale < 1e150))
    _refuse(names, extreme, "values too large or small to square", "Rescale them.")
    return Standardized(
        [chunk.pieces for chunk in chunks],
        [chunk.weights for chunk in chunks],
        float(totals.sum()),
        mean,
        np.where(varies, scale, 0),
        fingerprint([chunk.digest for chunk in chunks]),
        folder,
    )


def _refuse(names: Sequence[Hashable], bad: Any, what: str, cure: str) -> None:
    if np.any(bad):
        shown = some(names[k] for k in np.flatnonzero(bad).tolist())
        raise InputError(f"X has {what}, in these columns: {shown}. {cure}")


def _strips(X: FeaturesLike) -> list[tuple]:
    """Runs of rows, each as its parts from left to right."""
    if not dask.is_dask_collection(X):
        return [(X,)]
    if hasattr(X, "columns"):
        return [(partition,) for partition in X.to_delayed()]
    dense = isinstance(X._meta, np.ndarray) and X.dtype != object
    if dense and X.numblocks[1] > 1 and X.shape[0] > 0:  # false too if the rows are not counted
        X = X.rechunk({0: "auto", 1: -1})
    return [tuple(row) for row in X.to_delayed()]


def _split_weights(sample_weight: SideLike, counts: list[int]) -> list[np.ndarray]:
    weights = np.asarray(sample_weight, float)
    if weights.shape != (sum(counts),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"sample_weight must be {sum(counts):,} finite numbers of at least 0, one a row of X."
        )
    return np.split(weights, np.cumsum(counts)[:-1])


def _numbers(part: FeaturesLike, names: Sequence[Hashable]) -> Any:
    """A NumPy or CSC array of real numbers."""
    if np.ma.is_masked(part):
        _refuse(names, part.mask.any(axis=0), "masked cells", "Fill them in, or drop their rows.")
    if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
        return np.asarray(part)
    if sp.issparse(part):
        _refuse(names, [part.dtype.kind == "c"] * len(names), "complex values", "Use real ones.")
        part = sp.csc_array(part, dtype=float, copy=True)
        part.sum_duplicates()
        return part
    frame = pd.DataFrame(part).infer_objects()
    kinds = list(frame.dtypes)
    text = [len(frame) > 0 and kind.kind not in "biuf" for kind in kinds]
    _refuse(names, text, "values that are not real numbers", "Drop or encode those columns.")
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return _numbers(frame.sparse.to_coo(), names)
    return frame.to_numpy(float, na_value=np.nan)


def _read(
    folder: Folder | None, k: int, names: Sequence[Hashable], weights: Any, *parts: Any
) -> list[_Chunk]:
    stack = sp.hstack if sp.issparse(parts[0]) else np.hstack
    rows = _numbers(parts[0] if len(parts) == 1 else stack(parts), names)
    if weights is not None and not weights.all():
        rows, weights = rows[weights > 0], weights[weights > 0]
    step = max(rows.shape[0], 1) if sp.issparse(rows) else _CHUNK_ROWS
    chunks = []
    for low in range(0, rows.shape[0], step):
        count = min(step, rows.shape[0] - low)
        shares = np.ones(count) if weights is None else weights[low : low + step]
        pieces, moments, digests = [], [], []
        for start in range(0, len(names), BLOCK):
            piece = rows[low : low + step, start : start + BLOCK]
            moments.append(_moments(piece, shares))
            arrays = _arrays(piece)
            digests.append(checksum(*(array.view(np.uint8) for array in arrays.values())))
            if folder is not None:
                piece = _Spilled(folder, f"{k}-{low}-{start}", piece.shape)
                put_slots(folder, piece.name, arrays)
            pieces.append(piece)
        joined = np.hstack(moments)
        missing = ~np.isfinite(joined[2:]).all(axis=0)
        _refuse(names, missing, "NaN or infinite values", "Fill them in, or drop those rows.")
        kept = None if weights is None else shares
        chunks.append(_Chunk(pieces, kept, shares.sum(), joined, fingerprint(digests)))
    return chunks


def _arrays(piece: Any) -> dict[str, np.ndarray]:
    if not sp.issparse(piece):
        return {"value": np.ascontiguousarray(piece, float).ravel()}
    entries = piece.tocoo()
    return {"value": entries.data, "row": entries.row, "column": entries.col}


@np.errstate(over="ignore", invalid="ignore")  # such columns are refused by name afterwards
def _moments(piece: Any, weights: np.ndarray) -> np.ndarray:
    mean = weights @ piece / weights.sum()
    if not sp.issparse(piece):
        squares = weights @ (piece - mean) ** 2
        return np.array([mean, squares, piece.min(axis=0), piece.max(axis=0)], float)
    counts = np.diff(piece.indptr)
    column, stored = np.repeat(np.arange(len(mean)), counts), weights[piece.indices]
    absent = weights.sum() - np.bincount(column, stored, len(mean))
    absent[counts >= len(weights)] = 0
    squares = np.bincount(column, stored * (piece.data - mean[column]) ** 2, len(mean))
    ends = [end(axis=0).toarray().ravel() for end in (piece.min, piece.max)]
    return np.array([mean, squares + absent * mean**2, *ends])
