"""A block of rows of the heat kernel P, and the kernels that pass over it.

The penalty has a *term* for each vertex i, which depends on ``heat = P.T @ beta**2`` there.
Feature j needs row j of P alone, both to push its heat out and to pull its ridge weight back.

Smoothness needs two numbers at each term. They are kept side by side as a *pair*, in the two parts
of a complex number, so that one read of the endpoints and one trip to memory serve both.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime.jit import kernel, prefetch, vector_kernel
from .columns import Columns, take_lists

_AHEAD = np.uint64(160)  # entries to prefetch ahead, most of which are near once they are ordered
_CACHED = 2**22  # a vector of this many bytes is near enough not to need prefetching

Counts = np.ndarray | None


@dataclass(frozen=True)
class HeatRows:
    """Feature j sends ``unit * counts[k]`` to ``terms[k]``, for k in ``starts[j]:starts[j + 1]``.

    `counts` is None for endpoints as they are stored, where each counts once.
    """

    starts: np.ndarray
    terms: np.ndarray
    counts: Counts
    unit: float

    @classmethod
    def of(cls, endpoints: np.ndarray, shares: np.ndarray | None = None) -> "HeatRows":
        """From a row of endpoints for each feature, with their shares unless all are equal."""
        count, width = endpoints.shape
        terms = np.ascontiguousarray(endpoints, np.int32).view(np.uint32)
        if shares is None:
            starts = np.arange(count + 1, dtype=np.uint64) * np.uint64(width)
            return cls(starts, terms.ravel(), None, 1 / width)
        kept = shares > 0
        starts = np.r_[0, np.cumsum(kept.sum(axis=1))].astype(np.uint64)
        return cls(starts, terms[kept], shares[kept], 1.0)

    @classmethod
    def alone(cls, first: int, count: int) -> "HeatRows":
        """Features that each keep their heat, in terms numbered from `first`."""
        return cls.of(np.arange(first, first + count)[:, None]).merged()

    @classmethod
    def join(cls, parts: "list[HeatRows]") -> "HeatRows":
        """One after another, merged."""
        parts = [part.merged() for part in parts]
        if len(parts) == 1:
            return parts[0]
        unit = min(part.unit for part in parts)
        lengths = np.concatenate([np.diff(part.starts) for part in parts])
        counts = np.concatenate([np.asarray(p.counts) * round(p.unit / unit) for p in parts])
        starts = np.concatenate([np.zeros(1, np.uint64), np.cumsum(lengths)])
        return cls(starts, np.concatenate([part.terms for part in parts]), counts, unit)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.terms.nbytes + getattr(self.counts, "nbytes", 0)

    @property
    def n_entries(self) -> int:
        return len(self.terms)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, Counts, float]:
        """The first four arguments of `pull` and `push`."""
        return self.starts, self.terms, self.counts, self.unit

    @property
    def table(self) -> np.ndarray:
        """A row of terms for each feature. They must be as they are stored, with no `counts`."""
        return self.terms.reshape(len(self), round(1 / self.unit))

    @property
    def is_identity(self) -> bool:
        """Whether each feature has one term to itself, as in the lasso."""
        return self.n_entries == len(self) and np.bincount(self.terms).max(initial=0) <= 1

    def load(self) -> "HeatRows":
        """Itself, so that a block in memory can stand in for a stored one."""
        return self

    def powered(self, exponent: int) -> "HeatRows":
        """With each entry of P raised to a power. The power 0 counts a term's features."""
        rows = self.merged()
        assert rows.counts is not None
        return replace(rows, counts=rows.counts**exponent, unit=rows.unit**exponent)

    def renamed(self, numbers: np.ndarray, skipped: int) -> np.ndarray:
        """The `table` with new `numbers` for its terms, and without its first `skipped` columns."""
        return _rename(self.table, numbers, skipped)

    def merged(self) -> "HeatRows":
        """With each feature's repeated endpoints counted, which shortens every pass."""
        if self.counts is not None:
            return self
        starts, terms, counts = _merge(np.sort(self.table, axis=1))
        return HeatRows(starts, terms, counts, self.unit)

    def renumbered(self) -> "tuple[HeatRows, np.ndarray]":
        """With only the terms that get heat, numbered from 0; and their old numbers."""
        if (most := int(self.terms.max(initial=0))) > 8 * len(self.terms):
            old, new = np.unique(self.terms, return_inverse=True)
            return replace(self, terms=new.astype(np.uint32)), old
        used = np.zeros(most + 1, bool)
        used[self.terms] = True
        rank = np.cumsum(used, dtype=np.uint32) - np.uint32(1)
        return replace(self, terms=rank[self.terms]), np.flatnonzero(used)

    def take(self, which: np.ndarray) -> "HeatRows":
        starts, terms = take_lists(self.starts, which, self.terms)
        counts = None if self.counts is None else take_lists(self.starts, which, self.counts)[1]
        return HeatRows(starts, terms, counts, self.unit)

    def pull(self, values: np.ndarray) -> np.ndarray:
        """``P @ values``."""
        return pull(*self.arrays, values, _ahead(values))

    def push(self, amounts: np.ndarray, total: np.ndarray) -> None:
        """``total += P.T @ amounts``."""
        push(*self.arrays, np.ascontiguousarray(amounts), total, _ahead(total))

    def pull_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """``P @ pairs``."""
        return pull_pairs(*self.arrays, pairs, _ahead(pairs))

    def push_pairs(self, beta: np.ndarray, total: np.ndarray) -> None:
        """``total += P.T @ (beta**2 + 1j * beta)``."""
        push_pairs(*self.arrays, np.ascontiguousarray(beta), total, _ahead(total))


def length_order(columns: Columns, rows: HeatRows) -> np.ndarray:
    """An order in which features with equally long columns and rows lie together.

    The processor then foresees where each short loop ends, which halves the time of a pass.
    """
    x_key, p_key = (
        np.minimum(np.diff(part.starts), 255).astype(np.uint16) for part in (columns, rows)
    )
    return np.argsort(x_key << 8 | p_key, kind="stable")


def _ahead(vector: np.ndarray) -> np.uint64 | None:
    """How many entries ahead to prefetch. With None, numba compiles the prefetch away."""
    return _AHEAD if vector.nbytes > _CACHED else None


@kernel
def _rename(table: np.ndarray, numbers: np.ndarray, skipped: int) -> np.ndarray:
    renamed = np.empty((len(table), table.shape[1] - skipped), numbers.dtype)
    for j in range(len(table)):
        later = min(j + 2, len(table) - 1)
        for k in range(renamed.shape[1]):
            prefetch(numbers, table[later, k + skipped])
            renamed[j, k] = numbers[table[j, k + skipped]]
    return renamed


@kernel
def _merge(endpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(len(endpoints) + 1, np.uint64)
    terms, counts = np.empty(endpoints.size, np.uint32), np.zeros(endpoints.size, np.float32)
    at = -1
    for j in range(len(endpoints)):
        previous = -1
        for term in endpoints[j]:
            at += term != previous
            terms[at] = previous = term
            counts[at] += 1
        starts[j + 1] = at + 1
    return starts, terms[: at + 1].copy(), counts[: at + 1].copy()


@vector_kernel
def pull(
    starts: np.ndarray,
    terms: np.ndarray,
    counts: Counts,
    unit: float,
    values: np.ndarray,
    ahead: np.uint64 | None,
) -> np.ndarray:
    pulled = np.empty(len(starts) - 1)
    last = np.uint64(len(terms) - 1)
    for j in range(len(pulled)):
        total = 0.0
        for at in range(starts[j], starts[j + 1]):
            if ahead is not None:
                prefetch(values, terms[min(at + ahead, last)])
            total += values[terms[at]] if counts is None else values[terms[at]] * counts[at]
        pulled[j] = total * unit
    return pulled


@vector_kernel
def push(
    starts: np.ndarray,
    terms: np.ndarray,
    counts: Counts,
    unit: float,
    amounts: np.ndarray,
    total: np.ndarray,
    ahead: np.uint64 | None,
) -> None:
    last = np.uint64(len(terms) - 1)
    for j in range(len(amounts)):
        if amounts[j] != 0:
            amount = amounts[j] * unit
            for at in range(starts[j], starts[j + 1]):
                if ahead is not None:
                    prefetch(total, terms[min(at + ahead, last)])
                total[terms[at]] += amount if counts is None else amount * counts[at]


@vector_kernel
def pull_pairs(
    starts: np.ndarray,
    terms: np.ndarray,
    counts: Counts,
    unit: float,
    pairs: np.ndarray,
    ahead: np.uint64 | None,
) -> np.ndarray:
    pulled = np.empty(len(starts) - 1, np.complex128)
    last = np.uint64(len(terms) - 1)
    for j in range(len(starts) - 1):
        left = right = 0.0
        for at in range(starts[j], starts[j + 1]):
            if ahead is not None:
                prefetch(pairs, terms[min(at + ahead, last)])
            pair, count = pairs[terms[at]], 1.0 if counts is None else counts[at]
            left += pair.real * count
            right += pair.imag * count
        pulled[j] = complex(left * unit, right * unit)
    return pulled


@vector_kernel
def push_pairs(
    starts: np.ndarray,
    terms: np.ndarray,
    counts: Counts,
    unit: float,
    beta: np.ndarray,
    total: np.ndarray,
    ahead: np.uint64 | None,
) -> None:
    last = np.uint64(len(terms) - 1)
    for j in range(len(beta)):
        if beta[j] != 0:
            square, amount = beta[j] * beta[j] * unit, beta[j] * unit
            for at in range(starts[j], starts[j + 1]):
                if ahead is not None:
                    prefetch(total, terms[min(at + ahead, last)])
                count = 1.0 if counts is None else counts[at]
                total[terms[at]] += complex(square * count, amount * count)
