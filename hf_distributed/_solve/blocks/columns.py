"""A block of columns of X, dense or sparse, and the kernels that pass over it.

One kernel serves both layouts: `rows` is None for dense columns, and numba compiles the other
branch away. Index arrays are unsigned, which spares it a test for negative indices.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._runtime.jit import kernel, prefetch, vector_kernel

_AHEAD = np.uint64(48)  # entries to prefetch ahead, tuned on planted data
_CACHED = 2**16  # a vector this short is near enough not to need prefetching
ROUNDING = 1e-12  # a column that varies by less than this share of its mean is constant

RowIndices = np.ndarray | None


@dataclass(frozen=True)
class Columns:
    """Column j is ``values[starts[j]:starts[j + 1]]``, at `rows` unless it is dense."""

    n_samples: int
    starts: np.ndarray
    rows: np.ndarray | None
    values: np.ndarray

    @classmethod
    def of(cls, X: Any) -> "Columns":
        """From an array or a SciPy matrix, without a copy if it is column-major float64."""
        n, p = X.shape
        if not sp.issparse(X):
            values = np.require(np.asarray(X, float).ravel("F"), requirements=["A", "W"])
            return cls(n, np.arange(p + 1, dtype=np.uint64) * np.uint64(n), None, values)
        X = sp.csc_array(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        rows, values = (
            np.require(a, t, ["C", "A", "W"]) for a, t in ((X.indices, "i4"), (X.data, "f8"))
        )
        return cls(n, X.indptr.astype(np.uint64), rows.view(np.uint32), values)

    @classmethod
    def join(cls, parts: "list[Columns]") -> "Columns":
        """Side by side."""
        if len(parts) == 1:
            return parts[0]
        if all(part.rows is not None for part in parts):
            lengths = np.concatenate([np.zeros(1, np.uint64), *(np.diff(p.starts) for p in parts)])
            _, rows, values = zip(*(part.arrays for part in parts), strict=True)
            starts = lengths.cumsum()
            return cls(parts[0].n_samples, starts, np.concatenate(rows), np.concatenate(values))
        matrices = [part.matrix() for part in parts]
        if all(part.rows is None for part in parts):
            return cls.of(np.concatenate([matrix.T for matrix in matrices]).T)
        return cls.of(sp.hstack([sp.csc_array(matrix) for matrix in matrices], "csc"))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.values.nbytes + getattr(self.rows, "nbytes", 0)

    @property
    def n_entries(self) -> int:
        return len(self.values)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """The first three arguments of every kernel."""
        return self.starts, self.rows, self.values

    def load(self) -> "Columns":
        """Itself, so that a block in memory can stand in for a stored one."""
        return self

    def matrix(self) -> Any:
        if self.rows is None:
            return self.values.reshape(len(self), self.n_samples).T
        starts = self.starts.astype(np.int32 if len(self.values) < 2**31 else np.int64)
        return sp.csc_array(
            (self.values, self.rows.view(np.int32), starts), (self.n_samples, len(self))
        )

    def take(self, which: np.ndarray) -> "Columns":
        if self.rows is None:
            return Columns.of(self.matrix().T[which].T)
        starts, rows = take_lists(self.starts, which, self.rows)
        return Columns(self.n_samples, starts, rows, take_lists(self.starts, which, self.values)[1])

    def _by_blas(self, vectors: np.ndarray) -> bool:
        return self.rows is None and len(vectors) > 1

    def correlate(self, vectors: np.ndarray) -> np.ndarray:
        """``vectors @ X``."""
        if self._by_blas(vectors):
            return np.asarray(vectors @ self.matrix())
        return np.stack([correlate(*self.arrays, vector) for vector in vectors])

    def add_to(self, f: np.ndarray, coef: np.ndarray) -> None:
        """``f += coef @ X.T``."""
        if self._by_blas(f):
            f += coef @ self.matrix().T
        else:
            for row, coef_row in zip(f, coef, strict=True):
                add_to(*self.arrays, row, np.ascontiguousarray(coef_row))

    def add_product(self, f: np.ndarray, d: np.ndarray, vectors: np.ndarray) -> None:
        """``f += (d * (vectors @ X)) @ X.T``, reading each column once."""
        if self._by_blas(f):
            self.add_to(f, d * self.correlate(vectors))
        else:
            for row, vector in zip(f, vectors, strict=True):
                add_product(*self.arrays, row, d, vector, None)

    def add_squares(self, total: np.ndarray, d: np.ndarray, means: np.ndarray) -> None:
        """``total += (X - means)**2 @ d``."""
        add_squares(*self.arrays, total, d, means)

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean and standard deviation, under weights that sum to 1."""
        return _moments(self.starts, self.rows, self.values, weights)


def paired(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`vectors`, and zeros to add a product to, laid out for sparse columns.

    A product reads and writes the same few entries of each. If they outgrow the cache, putting
    them side by side halves the trips to main memory.
    """
    if vectors.shape[1] <= _CACHED:
        return vectors, np.zeros(vectors.shape)
    both = np.zeros((*vectors.shape, 2))
    both[..., 0] = vectors
    return both[..., 0], both[..., 1]


@kernel
def take_lists(
    starts: np.ndarray, which: np.ndarray, items: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the items of some of the lists that `starts` delimits."""
    new = np.zeros(len(which) + 1, np.uint64)
    for k in range(len(which)):
        new[k + 1] = new[k] + (starts[which[k] + 1] - starts[which[k]])
    taken = np.empty(np.int64(new[-1]), items.dtype)
    for k in range(len(which)):
        old = starts[which[k]]
        for at in range(new[k + 1] - new[k]):
            taken[new[k] + at] = items[old + at]
    return new, taken


@vector_kernel
def row_at(rows: RowIndices, at: np.uint64, start: np.uint64) -> np.uint64:
    if rows is None:
        return at - start
    return np.uint64(rows[at])


@vector_kernel
def fetch_ahead(rows: RowIndices, at: np.uint64, vector: np.ndarray) -> None:
    """Prefetch what a later entry of sparse columns will use, if `vector` outgrows the cache."""
    if rows is not None and len(vector) > _CACHED:
        prefetch(vector, rows[min(at + _AHEAD, np.uint64(len(rows) - 1))])


@vector_kernel
def correlate(
    starts: np.ndarray, rows: RowIndices, values: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    dots = np.empty(len(starts) - 1)
    for j in range(len(dots)):
        start, stop, total = starts[j], starts[j + 1], 0.0
        for at in range(start, stop):
            fetch_ahead(rows, at, vector)
            total += values[at] * vector[row_at(rows, at, start)]
        dots[j] = total
    return dots


@vector_kernel
def add_to(
    starts: np.ndarray, rows: RowIndices, values: np.ndarray, f: np.ndarray, beta: np.ndarray
) -> None:
    for j in range(len(beta)):
        start, coefficient = starts[j], beta[j]
        if coefficient != 0:
            for at in range(start, starts[j + 1]):
                f[row_at(rows, at, start)] += values[at] * coefficient


@vector_kernel
def add_product(
    starts: np.ndarray,
    rows: RowIndices,
    values: np.ndarray,
    f: np.ndarray,
    d: np.ndarray,
    vector: np.ndarray,
    dots: np.ndarray | None,
) -> None:
    """``f += X @ (d * (X.T @ vector))``. The inner product is kept in `dots`, if that is given.

    Only `vector` is prefetched, which brings `f` with it if they are `paired`.
    """
    for j in range(len(d)):
        start, stop, total = starts[j], starts[j + 1], 0.0
        for at in range(start, stop):
            fetch_ahead(rows, at, vector)
            total += values[at] * vector[row_at(rows, at, start)]
        if dots is not None:
            dots[j] = total
        total *= d[j]
        for at in range(start, stop):
            f[row_at(rows, at, start)] += values[at] * total


@vector_kernel
def add_squares(
    starts: np.ndarray,
    rows: RowIndices,
    values: np.ndarray,
    total: np.ndarray,
    d: np.ndarray,
    means: np.ndarray,
) -> None:
    everywhere = 0.0  # what the columns would add if they stored nothing
    for j in range(len(d)):
        start, stop, twice, weight = starts[j], starts[j + 1], 2 * means[j], d[j]
        everywhere += weight * means[j] ** 2
        for at in range(start, stop):
            fetch_ahead(rows, at, total)
            total[row_at(rows, at, start)] += weight * values[at] * (values[at] - twice)
    for i in range(len(total)):
        total[i] += everywhere


@vector_kernel
def _moments(
    starts: np.ndarray, rows: RowIndices, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means, spreads = correlate(starts, rows, values, weights), np.empty(len(starts) - 1)
    for j in range(len(means)):
        start, mean, squares, seen = starts[j], means[j], 0.0, 0.0
        for at in range(start, starts[j + 1]):
            weight = weights[row_at(rows, at, start)]
            squares += weight * (values[at] - mean) ** 2
            seen += weight
        if 1 - seen > 1e-11:  # the zeros that are not stored
            squares += (1 - seen) * mean**2
        spreads[j] = np.sqrt(squares) if squares > (ROUNDING * mean) ** 2 else 0.0
    return means, spreads
