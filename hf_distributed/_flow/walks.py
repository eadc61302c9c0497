"""Compiled continuous-time random walks (Algorithm 1).

Randomness is counter-based. A walk's key is a hash of (seed, source id, walk number), and its
k-th draw is a hash of the key plus k steps. So a walk can be stopped, moved to another machine
and continued, and always ends at the same vertex.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from .._graph.hashing import GOLDEN, mix
from .._graph.oracle import NeighborOracle
from .._runtime.jit import VECTOR, count_below, kernel, prefetch
from .jumps import DRAW_BITS, JumpTable, bar_of, bisect, misses, overshoots, ties, window

LAPLACIANS = ("random-walk", "combinatorial")

_LANES = 128  # walks in flight: enough to hide a cache miss, few enough to stay in L1
_LAG = 24  # lanes between asking for a window of a weighted list and looking at it
_GUIDE = 1024  # cells of the table that starts the search for a jump count


class Walkers(NamedTuple):
    """Walks under way. `left` is jumps to go, or time to go if the waits depend on degree."""

    key: np.ndarray
    vertex: np.ndarray
    left: np.ndarray


@dataclass(frozen=True)
class Walk:
    """The parameters that, with the graph, fix every endpoint."""

    t: float
    n_walks: int
    laplacian: str
    seed: int

    @property
    def timed(self) -> bool:
        return self.laplacian == "combinatorial"

    @cached_property
    def _poisson(self) -> tuple[int, np.ndarray, np.ndarray]:
        # With Exp(1) waits the number of jumps is Poisson, so one draw replaces all the waits.
        reach = 10 * np.sqrt(self.t) + 30
        least = int(max(self.t - reach, 0))
        cdf = np.r_[pdtr(np.arange(least, int(self.t + reach)), self.t), 2.0]
        return least, cdf, np.searchsorted(cdf, np.arange(_GUIDE) / _GUIDE, "right")

    def start(self, id_hashes: np.ndarray, vertices: np.ndarray) -> Walkers:
        """`n_walks` new walkers at each of `vertices`."""
        keys = _keys(np.uint64(self.seed), id_hashes, self.n_walks)
        if self.timed:
            left = np.full(len(keys), self.t)
        else:
            least, cdf, guide = self._poisson
            left = np.empty(len(keys), np.uint8 if least + len(cdf) < 256 else np.int32)
            _count_jumps(keys, least, cdf, guide, left)
        return Walkers(keys, np.repeat(vertices.astype(np.int32), self.n_walks), left)

    def within(self, lists: JumpTable, first: int, walkers: Walkers) -> None:
        """Advance walkers until they end, or leave the vertices from `first` that `lists` has."""
        self._advance(
            lists, first, len(lists.offsets) - 1, walkers, walkers.vertex - np.int32(first)
        )

    def finish(self, oracle: NeighborOracle, walkers: Walkers) -> None:
        """Advance walkers to their ends, asking the oracle once a jump for where they all are."""
        going = np.flatnonzero(walkers.left > 0)
        while len(going):
            some = Walkers(walkers.key[going], walkers.vertex[going], walkers.left[going])
            vertices, rows = np.unique(some.vertex, return_inverse=True)
            self._advance(
                JumpTable.of(oracle.neighborhoods(vertices)), 0, 0, some, rows.astype(np.int32)
            )
            for column, values in zip(walkers, some, strict=True):
                column[going] = values
            going = going[some.left > 0]

    def _advance(
        self, lists: JumpTable, first: int, count: int, walkers: Walkers, rows: np.ndarray
    ) -> None:
        clock = walkers.left if self.timed else None
        _advance(*lists, clock, first, count, *walkers, rows)


@kernel
def _draw(key: np.uint64) -> np.int64:
    return np.int64(mix(key) >> np.uint64(64 - DRAW_BITS))


@kernel
def _uniform(key: np.uint64) -> float:
    return _draw(key) * 2.0**-DRAW_BITS


@kernel
def _keys(seed: np.uint64, id_hashes: np.ndarray, n_walks: int) -> np.ndarray:
    keys = np.empty(len(id_hashes) * n_walks, np.uint64)
    for k in range(len(id_hashes)):
        source = mix(mix(seed + GOLDEN) ^ mix(id_hashes[k]))
        for walk in range(n_walks):
            keys[k * n_walks + walk] = mix(source + np.uint64(walk + 1) * GOLDEN)
    return keys


@kernel
def _count_jumps(
    keys: np.ndarray, least: int, cdf: np.ndarray, guide: np.ndarray, counts: np.ndarray
) -> None:
    for w in range(len(keys)):
        u = _uniform(keys[w])
        k = guide[np.uint64(np.int64(u * _GUIDE))]
        while cdf[np.uint64(k)] <= u:
            k += 1
        counts[w] = least + k


@kernel
def _advance(
    offsets: np.ndarray,
    words: np.ndarray,
    fine: np.ndarray | None,
    degrees: np.ndarray | None,
    clock: np.ndarray | None,
    first: int,
    count: int,
    key: np.ndarray,
    vertex: np.ndarray,
    left: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Walker w starts at list ``rows[w]``, and goes on while at ``first:first + count``.

    A jump is two dependent cache misses: the list's offsets, then the target. Each of the two
    loops below serves one of them for all lanes and prefetches the other. With weights, the first
    also searches the window around the edge that equal weights would give, and the lanes that miss
    are bisected. `fine`, `degrees` and `clock` are None when unused, so that numba compiles their
    branches away. Unsigned indices spare it the test for negative ones.
    """
    walker, row = np.empty(_LANES, np.uint64), np.empty(_LANES, np.uint64)
    edge, draws = np.empty(_LANES, np.int64), np.empty(_LANES, np.int64)
    lows, highs = np.empty(_LANES, np.int64), np.empty(_LANES, np.int64)
    missed = np.empty(_LANES, np.uint64)
    active, waiting = 0, 0
    while active or waiting < len(key):
        while active < _LANES and waiting < len(key):
            walker[active], row[active] = waiting, rows[waiting]
            prefetch(offsets, rows[waiting])
            active += (left[waiting] > 0) & (0 <= rows[waiting] < len(offsets) - 1)
            waiting += 1

        n_missed = 0
        for step in range(active if fine is None else active + _LAG):
            if step < active:
                lane = np.uint64(step)
                low, high = offsets[row[lane]], offsets[row[lane] + np.uint64(1)]
                key[walker[lane]] += GOLDEN
                draw = _draw(key[walker[lane]])
                at = low + np.int64(draw * 2.0**-DRAW_BITS * (high - low))
                if fine is not None:
                    at, draws[lane] = window(at, low, high), draw
                    lows[lane], highs[lane] = low, high
                    prefetch(words, at + VECTOR - 1)
                prefetch(words, at)
                edge[lane] = at
                if degrees is not None and clock is not None:
                    prefetch(degrees, row[lane])
            if fine is not None and step >= _LAG:  # this overlaps the waits for memory above
                lane = np.uint64(step - _LAG)
                start = edge[lane]
                passed = count_below(words, start, bar_of(draws[lane]))
                edge[lane], missed[np.uint64(n_missed)] = start + passed, lane
                n_missed += misses(passed, start, lows[lane], highs[lane])
        if fine is not None:
            bisect(words, draws, lows, highs, edge, missed, n_missed)

        kept = np.uint64(0)
        for step in range(active):
            lane = np.uint64(step)
            w, at = walker[lane], edge[lane]
            low, high = offsets[row[lane]], offsets[row[lane] + np.uint64(1)]
            if low == high:  # an isolated vertex
                left[w] = 0
                continue
            if clock is None:
                rest = left[w] - 1
            else:
                key[w] += GOLDEN
                degree = float(high - low)
                if degrees is not None:
                    degree = degrees[row[lane]]
                rest = left[w] + np.log(1.0 - _uniform(key[w])) / degree
                if rest <= 0:
                    left[w] = rest
                    continue
            # Once in millions of jumps, the top of a threshold does not settle the choice.
            if fine is not None and ties(words[np.uint64(at)], draws[lane]):
                while overshoots(words[at], fine[at], draws[lane]):
                    at += 1
            target = np.int32(words[np.uint64(at)])
            vertex[w], left[w] = target, rest
            next_row = np.uint64(target - first)
            walker[kept], row[kept] = w, next_row
            going = (rest > 0) & (next_row < np.uint64(count))
            prefetch(offsets, next_row * np.uint64(going))
            kept += np.uint64(going)
        active = int(np.int64(kept))
