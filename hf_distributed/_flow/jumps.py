"""Choosing the edge along which a walk jumps, in a weighted graph.

A draw is an integer m under 2**53. It picks the first edge whose running weight exceeds
``m / 2**53`` times the total, or else the last. That test is monotone in m, so each edge has a
*threshold*: the least draw that passes it by. Comparing draws with thresholds gives the same
edges to the last bit, and needs no total. The top of a threshold shares a word with the edge's
target, so a jump usually reads one small part of its list.
"""

from typing import NamedTuple

import numpy as np

from .._graph.oracle import Neighborhoods
from .._runtime.jit import VECTOR, count_below, kernel, prefetch

DRAW_BITS = 53
_DRAWS = 2**DRAW_BITS
_FINE_BITS = 23  # this leaves 30 bits, so a word stays positive even with a threshold of 2**53
_FINE = 2**_FINE_BITS - 1
_SLACK = 4  # a threshold found by division is out by less than this, but for subnormal weights


class JumpTable(NamedTuple):
    """Neighbour lists in the form that walks read. Without weights, `words` are the targets."""

    offsets: np.ndarray
    words: np.ndarray  # the top of each edge's threshold, above its target's 32 bits
    fine: np.ndarray | None  # the rest of each threshold
    degrees: np.ndarray | None

    @classmethod
    def of(cls, lists: Neighborhoods) -> "JumpTable":
        """Convert `lists`, whose memory is reused."""
        if not len(lists.cumulative):
            return cls(lists.offsets, lists.targets, None, None)
        degrees = lists.degrees()
        words = lists.cumulative.view(np.int64)
        _pack(lists.offsets, lists.cumulative, lists.targets, words)
        if len(words) < VECTOR:
            words = np.pad(words, (0, VECTOR))
        return cls(lists.offsets, words, lists.targets, degrees)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self if array is not None)


@kernel
def _stops(draw: int, running: float, total: float) -> bool:
    """Whether this draw picks an edge no later than the one with this running weight."""
    return not running <= draw * 2.0**-DRAW_BITS * total


@kernel
def _threshold(running: float, total: float) -> int:
    share = running / total
    low = int((share if share < 1 else 1.0) * _DRAWS) - _SLACK
    stopped = 0
    for step in range(2 * _SLACK):
        stopped += _stops(low + step, running, total)
    if 0 < stopped < 2 * _SLACK:
        return min(max(low + stopped, 0), _DRAWS)
    low, high = 0, _DRAWS
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if _stops(middle, running, total) else (low, middle)
    return low


@kernel
def _pack(offsets: np.ndarray, running: np.ndarray, targets: np.ndarray, words: np.ndarray) -> None:
    """Overwrite `targets` with the fine bits. `words` may share its memory with `running`."""
    for k in range(len(offsets) - 1):
        last = offsets[k + 1] - 1
        total = running[last]
        for edge in range(offsets[k], last + 1):
            at = np.uint64(edge)
            threshold = _threshold(running[at], total) if edge < last else _DRAWS
            words[at] = (threshold >> _FINE_BITS << 32) | targets[at]
            targets[at] = threshold & _FINE


@kernel
def bar_of(draw: int) -> int:
    """The value below which a word's threshold is surely no more than `draw`."""
    return draw >> _FINE_BITS << 32


@kernel
def ties(word: int, draw: int) -> bool:
    """Whether the top of an edge's threshold equals that of `draw`."""
    return word >> 32 == draw >> _FINE_BITS


@kernel
def overshoots(word: int, fine: int, draw: int) -> bool:
    """Whether `draw` reaches the whole threshold of an edge."""
    return (word >> 32 << _FINE_BITS) + fine <= draw


@kernel
def window(guess: int, low: int, high: int) -> int:
    """The start of the `VECTOR` words around `guess`, which are within ``low:high`` if they fit."""
    # Masks stand in for min and max, which compile to branches that the processor cannot foresee.
    over = high - VECTOR // 2 - guess
    ahead = guess - VECTOR // 2 + (over & (over >> 63)) - low
    return low + (ahead & ~(ahead >> 63))


@kernel
def misses(passed: int, start: int, low: int, high: int) -> bool:
    """Whether the edge may lie outside a window in which `passed` words were below the bar.

    A list's last word is above every bar, so only the count for an empty list runs past its end.
    """
    return ((passed == VECTOR) & (low < high)) | ((passed == 0) & (start > low))


@kernel
def bisect(
    words: np.ndarray,
    draws: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    edges: np.ndarray,
    lanes: np.ndarray,
    count: int,
) -> None:
    """For the first `count` of `lanes`, move ``edges[lane]`` to the first word not below the bar.

    It starts at the end of a window that missed. A round narrows each lane's bounds and prefetches
    the window at their middle, and only then looks at them all.
    """
    while count:
        for k in range(count):
            lane = lanes[k]
            at = edges[lane]
            if words[np.uint64(at - 1)] < bar_of(draws[lane]):
                lows[lane] = at
            else:
                highs[lane] = at
            edges[lane] = window((lows[lane] + highs[lane]) >> 1, lows[lane], highs[lane])
            prefetch(words, edges[lane])
            prefetch(words, edges[lane] + VECTOR - 1)
        missed = 0
        for k in range(count):
            lane = lanes[k]
            start = edges[lane]
            passed = count_below(words, start, bar_of(draws[lane]))
            edges[lane], lanes[np.uint64(missed)] = start + passed, lane
            missed += misses(passed, start, lows[lane], highs[lane])
        count = missed
