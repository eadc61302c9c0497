"""A smaller form of the rows of P, for features that are ordered by community.

Most of a feature's terms then have numbers that are near each other, and those are kept as 16-bit
offsets. Short walks mostly end where they began, and that term is kept once, with a count. A fit
whose endpoints outgrow memory reads them twice in every round, so their size decides its speed.
"""

from dataclasses import dataclass

import numpy as np

from ..._runtime.jit import kernel, prefetch, vector_kernel
from .heat_rows import HeatRows

_SPAN = 2**16
_POLLED = 5  # the median of this many of a feature's terms nearly always lies in its community
_COMMON = 4  # a term that this many walks end at is a better centre than that median
_AHEAD = np.uint64(48)  # far terms to prefetch ahead


@dataclass(frozen=True)
class PackedRows:
    """Feature j has `width` endpoints, of which ``repeats[j]`` are at ``centres[j]``.

    Another ``counts[j]`` are in `near`, as offsets in a span around the centre, and the others are
    in `far`. Both arrays list the features in order.
    """

    centres: np.ndarray
    repeats: np.ndarray
    counts: np.ndarray
    near: np.ndarray
    far: np.ndarray
    width: int

    @classmethod
    def of(cls, table: np.ndarray) -> "PackedRows":
        """From a row of terms for each feature."""
        polled, width = np.sort(table[:, :_POLLED], axis=1), table.shape[1]
        centres = polled[:, polled.shape[1] // 2].astype(np.uint32)
        repeats, counts = (np.empty(len(table), np.min_scalar_type(width)) for _ in range(2))
        near, far = _pack(table, centres, repeats, counts)
        return cls(centres, repeats, counts, near, far, width)

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.centres, self.repeats, self.counts, self.near, self.far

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
def _base(centre: np.uint32) -> np.uint64:
    """The first term of the span around a centre."""
    return np.uint64(np.maximum(np.int64(centre) - _SPAN // 2, 0))


@kernel
def _majority(terms: np.ndarray) -> tuple[np.uint32, int]:
    """Boyer and Moore's candidate for a term that most of `terms` are, and its count."""
    leader, lead = np.uint32(0), 0
    for term in terms:
        leader = np.uint32(term) if lead == 0 else leader
        lead += 1 if term == leader else -1
    count = 0
    for term in terms:
        count += term == leader
    return leader, count


@kernel
def _pack(
    table: np.ndarray, centres: np.ndarray, repeats: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    near, far = np.empty(table.size, np.uint16), np.empty(table.size, np.uint32)
    n_near = n_far = np.uint64(0)
    for j in range(len(table)):
        commonest, count = _majority(table[j])
        centres[j] = centre = commonest if count >= _COMMON else centres[j]
        before, base, at_centre = n_near, np.uint32(_base(centre)), 0
        for term in table[j]:
            # Each is written to both lists and kept in one, since a branch would be unpredictable.
            offset = np.uint32(term - base)
            near[n_near], far[n_far] = offset, term
            at_centre += term == centre
            n_near += np.uint64((offset < _SPAN) & (term != centre))
            n_far += np.uint64(offset >= _SPAN)
        repeats[j], counts[j] = at_centre, n_near - before
    return near[:n_near].copy(), far[:n_far].copy()


@kernel
def _unpack(
    centres: np.ndarray,
    repeats: np.ndarray,
    counts: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    width: np.uint64,
) -> np.ndarray:
    table = np.empty((len(centres), np.int64(width)), np.uint32)
    n_near = n_far = np.uint64(0)
    for j in range(len(centres)):
        count, base = np.uint64(counts[j]), _base(centres[j])
        n_others = width - count - np.uint64(repeats[j])
        for k in range(count):
            table[j, k] = base + near[n_near + k]
        for k in range(n_others):
            table[j, count + k] = far[n_far + k]
        for k in range(count + n_others, width):
            table[j, k] = centres[j]
        n_near, n_far = n_near + count, n_far + n_others
    return table


@vector_kernel
def _pull(
    centres: np.ndarray,
    repeats: np.ndarray,
    counts: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    width: np.uint64,
    values: np.ndarray,
) -> np.ndarray:
    pulled, last, unit = np.empty(len(centres), values.dtype), np.uint64(len(far) - 1), 1 / width
    n_near = n_far = np.uint64(0)
    for j in range(len(centres)):
        count, base = np.uint64(counts[j]), _base(centres[j])
        total, n_others = values[centres[j]] * repeats[j], width - count - np.uint64(repeats[j])
        for at in range(n_near, n_near + count):
            total += values[base + near[at]]
        for at in range(n_far, n_far + n_others):
            prefetch(values, far[min(at + _AHEAD, last)])
            total += values[far[at]]
        pulled[j] = total * unit
        n_near, n_far = n_near + count, n_far + n_others
    return pulled


@vector_kernel
def _push(
    centres: np.ndarray,
    repeats: np.ndarray,
    counts: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    width: np.uint64,
    amounts: np.ndarray,
    total: np.ndarray,
) -> None:
    last, unit = np.uint64(len(far) - 1), 1 / width
    n_near = n_far = np.uint64(0)
    for j in range(len(centres)):
        amount, count, base = amounts[j] * unit, np.uint64(counts[j]), _base(centres[j])
        n_others = width - count - np.uint64(repeats[j])
        total[centres[j]] += amount * repeats[j]
        for at in range(n_near, n_near + count):
            total[base + near[at]] += amount
        for at in range(n_far, n_far + n_others):
            prefetch(total, far[min(at + _AHEAD, last)])
            total[far[at]] += amount
        n_near, n_far = n_near + count, n_far + n_others
