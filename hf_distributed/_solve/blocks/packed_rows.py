"""A smaller form of the rows of P, for features that are ordered by community.

Most of a feature's terms then have numbers that are near each other, and those are kept as 16-bit
offsets. A fit whose endpoints outgrow memory reads them twice in every round, so their size
decides its speed.
"""

from dataclasses import dataclass

import numpy as np

from ..._runtime.jit import kernel, prefetch, vector_kernel
from .heat_rows import HeatRows

_SPAN = 2**16
_POLLED = 5  # the median of this many of a feature's terms nearly always lies in its community
_AHEAD = np.uint64(48)  # far terms to prefetch ahead


@dataclass(frozen=True)
class PackedRows:
    """Feature j has `width` endpoints: ``counts[j]`` in `near`, and the others in `far`.

    Those in `near` are offsets from ``bases[j]``. Both arrays list the features in order.
    """

    bases: np.ndarray
    counts: np.ndarray
    near: np.ndarray
    far: np.ndarray
    width: int

    @classmethod
    def of(cls, table: np.ndarray) -> "PackedRows":
        """From a row of terms for each feature."""
        polled, width = np.sort(table[:, :_POLLED], axis=1), table.shape[1]
        middles = polled[:, polled.shape[1] // 2].astype(np.int64)
        bases = np.maximum(middles - _SPAN // 2, 0).astype(np.uint32)
        counts = np.empty(len(table), np.min_scalar_type(width))
        near, far = _pack(table, bases, counts)
        return cls(bases, counts, near, far, width)

    def __len__(self) -> int:
        return len(self.bases)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.bases, self.counts, self.near, self.far

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def load(self) -> HeatRows:
        """The same rows in their plain form, with each feature's endpoints in another order."""
        return HeatRows.of(_unpack(*self.arrays, np.uint64(self.width)).view(np.int32))

    def pull(self, values: np.ndarray) -> np.ndarray:
        """``P @ values``."""
        return _pull(*self.arrays, np.uint64(self.width), values)

    def push(self, amounts: np.ndarray, total: np.ndarray) -> None:
        """``total += P.T @ amounts``."""
        _push(*self.arrays, np.uint64(self.width), np.ascontiguousarray(amounts), total)

    def pull_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """``P @ pairs``."""
        return self.pull(pairs)

    def push_pairs(self, beta: np.ndarray, total: np.ndarray) -> None:
        """``total += P.T @ (beta**2 + 1j * beta)``."""
        self.push(beta * (beta + 1j), total)


@kernel
def _pack(
    table: np.ndarray, bases: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    near, far = np.empty(table.size, np.uint16), np.empty(table.size, np.uint32)
    n_near = n_far = np.uint64(0)
    for j in range(len(table)):
        before = n_near
        for term in table[j]:
            # Each is written to both lists and kept in one, since a branch would be unpredictable.
            offset = np.uint32(term - bases[j])
            near[n_near], far[n_far] = offset, term
            n_near += np.uint64(offset < _SPAN)
            n_far += np.uint64(offset >= _SPAN)
        counts[j] = n_near - before
    return near[:n_near].copy(), far[:n_far].copy()


@kernel
def _unpack(
    bases: np.ndarray, counts: np.ndarray, near: np.ndarray, far: np.ndarray, width: np.uint64
) -> np.ndarray:
    table = np.empty((len(bases), np.int64(width)), np.uint32)
    n_near = n_far = np.uint64(0)
    for j in range(len(bases)):
        count = np.uint64(counts[j])
        for k in range(count):
            table[j, k] = bases[j] + near[n_near + k]
        for k in range(width - count):
            table[j, count + k] = far[n_far + k]
        n_near, n_far = n_near + count, n_far + width - count
    return table


@vector_kernel
def _pull(
    bases: np.ndarray,
    counts: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    width: np.uint64,
    values: np.ndarray,
) -> np.ndarray:
    pulled, last, unit = np.zeros(len(bases), values.dtype), np.uint64(len(far) - 1), 1 / width
    n_near = n_far = np.uint64(0)
    for j in range(len(bases)):
        total, count, base = pulled[j], np.uint64(counts[j]), np.uint64(bases[j])
        for at in range(n_near, n_near + count):
            total += values[base + near[at]]
        for at in range(n_far, n_far + width - count):
            prefetch(values, far[min(at + _AHEAD, last)])
            total += values[far[at]]
        pulled[j] = total * unit
        n_near, n_far = n_near + count, n_far + width - count
    return pulled


@vector_kernel
def _push(
    bases: np.ndarray,
    counts: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    width: np.uint64,
    amounts: np.ndarray,
    total: np.ndarray,
) -> None:
    last, unit = np.uint64(len(far) - 1), 1 / width
    n_near = n_far = np.uint64(0)
    for j in range(len(bases)):
        amount, count, base = amounts[j] * unit, np.uint64(counts[j]), np.uint64(bases[j])
        for at in range(n_near, n_near + count):
            total[base + near[at]] += amount
        for at in range(n_far, n_far + width - count):
            prefetch(total, far[min(at + _AHEAD, last)])
            total[far[at]] += amount
        n_near, n_far = n_near + count, n_far + width - count
