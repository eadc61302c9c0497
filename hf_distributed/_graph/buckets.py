"""A counting sort of rows into ranges: the sending half of a shuffle."""

import numpy as np

from .._runtime.jit import kernel

_TABLE_BITS = 14


def sort_into(
    columns: dict[str, np.ndarray],
    values: np.ndarray,
    starts: np.ndarray,
    keep: np.ndarray | None = None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Order rows by the range ``starts[k]:starts[k + 1]`` in which their value falls.

    Returns the columns, without the rows that `keep` leaves out, and each range's bounds in them.
    """
    shift = max(int(starts[-1]).bit_length() - _TABLE_BITS, 0)
    coarse = np.searchsorted(starts, np.arange(0, starts[-1], 2**shift), "right") - 1
    keep = np.ones(len(values), bool) if keep is None else keep
    goals, bounds = _goals(values, keep, starts, coarse.astype(np.uint32), shift)
    return {name: _move(column, goals, bounds[-1]) for name, column in columns.items()}, bounds


@kernel
def _goals(
    values: np.ndarray, keep: np.ndarray, starts: np.ndarray, coarse: np.ndarray, shift: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row goes. Those not kept all go just past the end, which spares a branch."""
    goals, counts = np.empty(len(values), np.uint32), np.zeros(len(starts), np.uint32)
    last = np.uint32(len(starts) - 1)
    for row in range(len(values)):
        k = np.uint64(coarse[np.uint64(values[row] >> shift)])
        while values[row] >= starts[k + np.uint64(1)]:
            k += np.uint64(1)
        goals[row] = k * keep[row] + last * (not keep[row])
        counts[goals[row]] += 1
    bounds = np.zeros(len(starts), np.int64)
    for at in range(len(starts) - 1):
        bounds[at + 1] = bounds[at] + counts[at]
    ends = bounds.astype(np.uint32)
    for row in range(len(values)):
        place = goals[row]
        goals[row] = ends[place]
        ends[place] += keep[row]
    return goals, bounds


@kernel
def _move(column: np.ndarray, goals: np.ndarray, count: int) -> np.ndarray:
    moved = np.empty(count + 1, column.dtype)
    for row in range(len(column)):
        moved[goals[row]] = column[row]
    return moved[:count]
