"""A block of columns of X, dense or sparse, and the kernels that pass over it.

One kernel serves both layouts: `rows` is None for dense columns, and numba compiles the other
branch away. Index arrays are unsigned, which spares it a test for negative indices.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._runtime.jit import prefetch, vector_kernel
from .._runtime.parquet import ranges

_AHEAD = np.uint64(32)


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
        matrices = [part.matrix() for part in parts]
        if all(part.rows is None for part in parts):
            return cls.of(np.concatenate([matrix.T for matrix in matrices]).T)
        return cls.of(sp.hstack([sp.csc_array(matrix) for matrix in matrices], "csc"))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.values.nbytes + getattr(self.rows, "nbytes", 0)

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
        starts, at = take_lists(self.starts, which)
        return Columns(self.n_samples, starts, self.rows[at], self.values[at])

    def correlate(self, vector: np.ndarray) -> np.ndarray:
        """``X.T @ vector``."""
        return _correlate(self.starts, self.rows, self.values, vector)

    def add_to(self, f: np.ndarray, beta: np.ndarray) -> None:
        """``f += X @ beta``."""
        _add_to(self.starts, self.rows, self.values, f, beta)

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean and standard deviation, under weights that sum to 1."""
        return _moments(self.starts, self.rows, self.values, weights)

    def descend(self, *arguments: Any) -> tuple[float, float, float]:
        """See `_descend`."""
        return _descend(self.starts, self.rows, self.values, *arguments)


def take_lists(starts: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some of the lists that `starts` delimits: their new starts, and their old places."""
    low, high = starts[which].astype(np.int64), starts[which + 1].astype(np.int64)
    return np.r_[0, np.cumsum(high - low)].astype(np.uint64), ranges(low, high - low)


@vector_kernel
def _row(rows: Any, at: np.uint64, start: np.uint64) -> np.uint64:
    if rows is None:
        return at - start
    return np.uint64(rows[at])


@vector_kernel
def _fetch_ahead(rows: Any, start: np.uint64, stop: np.uint64, vector: np.ndarray) -> None:
    """Prefetch what the next few sparse columns will read, if `vector` outgrows the cache."""
    if rows is not None and len(vector) > 2**16:
        for at in range(start + _AHEAD, min(stop + _AHEAD, np.uint64(len(rows)))):
            prefetch(vector, rows[at])


@vector_kernel
def _correlate(starts: np.ndarray, rows: Any, values: np.ndarray, vector: np.ndarray) -> np.ndarray:
    found = np.empty(len(starts) - 1)
    for j in range(len(found)):
        start, stop, total = starts[j], starts[j + 1], 0.0
        _fetch_ahead(rows, start, stop, vector)
        for at in range(start, stop):
            total += values[at] * vector[_row(rows, at, start)]
        found[j] = total
    return found


@vector_kernel
def _add_to(
    starts: np.ndarray, rows: Any, values: np.ndarray, f: np.ndarray, beta: np.ndarray
) -> None:
    for j in range(len(beta)):
        start, coefficient = starts[j], beta[j]
        if coefficient != 0:
            for at in range(start, starts[j + 1]):
                f[_row(rows, at, start)] += values[at] * coefficient


@vector_kernel
def _moments(
    starts: np.ndarray, rows: Any, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means, spreads = _correlate(starts, rows, values, weights), np.empty(len(starts) - 1)
    for j in range(len(means)):
        start, mean, squares, seen = starts[j], means[j], 0.0, 0.0
        for at in range(start, starts[j + 1]):
            weight = weights[_row(rows, at, start)]
            squares += weight * (values[at] - mean) ** 2
            seen += weight
        if 1 - seen > 1e-11:  # the zeros that are not stored
            squares += (1 - seen) * mean**2
        spreads[j] = np.sqrt(squares) if squares > (1e-12 * mean) ** 2 else 0.0
    return means, spreads


@vector_kernel
def _descend(
    starts: np.ndarray,
    rows: Any,
    values: np.ndarray,
    order: np.ndarray,
    beta: np.ndarray,
    strength: np.ndarray,
    solo: np.ndarray,
    fixed_curvature: Any,
    weights: Any,
    centring: float,
    stiffness: float,
    errors: np.ndarray,
    moved: Any,
    shift: float,
) -> tuple[float, float, float]:
    """Minimise over each coordinate of `order` a model of the objective.

    The model is ``sum(weights * errors**2) / 2``, plus ``strength * beta**2 / 2`` or, for `solo`
    coordinates, ``strength * abs(beta)``. Weights of None are all 1.

    With an intercept, `centring` is 1 / sum(weights) and the errors must have mean 0. Each step
    then moves the intercept too, so columns act as if centred while staying sparse.

    If `moved` is None, each step updates `errors` for the next. Otherwise all steps see the same
    errors, their effect is added to `moved`, and curvatures are multiplied by `stiffness`.
    With `fixed_curvature`, each is instead a plain subgradient step of that inverse length.

    `shift` is the change of the intercept so far, which the errors still lack. Returns its new
    value; the model's fall, at least; and the loss's part of the model's second-order term.
    """
    fall = second = 0.0
    for j in order:
        start, stop, old = starts[j], starts[j + 1], beta[j]
        _fetch_ahead(rows, start, stop, errors)
        gradient = total = squares = 0.0
        for at in range(start, stop):
            row = _row(rows, at, start)
            weighted = np.float64(values[at]) if weights is None else values[at] * weights[row]
            gradient += weighted * errors[row]
            total += weighted
            squares += weighted * values[at]
        if moved is None:
            gradient += shift * total
        curvature = squares - total * total * centring
        ridge = 0.0 if solo[j] else strength[j]
        if curvature <= 1e-14 * squares:  # a constant column
            new = curvature = 0.0
        elif fixed_curvature is not None:
            pull = strength[j] * np.sign(old) if solo[j] else ridge * old
            new = old - (gradient + pull) / fixed_curvature[j]
        else:
            curvature *= stiffness
            aim = curvature * old - gradient
            if solo[j]:
                aim = np.sign(aim) * max(abs(aim) - strength[j], 0.0)
            new = aim / (curvature + ridge)
        step = new - old
        if step == 0:
            continue
        beta[j] = new
        shift -= total * centring * step
        fall += (curvature + ridge) * step * step / 2
        second += curvature * step * step / 2
        target = errors if moved is None else moved
        for at in range(start, stop):
            target[_row(rows, at, start)] += values[at] * step
    return shift, fall, second
