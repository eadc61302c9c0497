"""Compiled continuous-time random walks (Algorithm 1).

Randomness is counter-based. A walk's key is a hash of (seed, source id, walk number), and its
k-th draw is a hash of the key plus k steps. So a walk can be stopped, moved to another machine
and continued, and always ends at the same vertex.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import pdtr

from .._graph.hashing import GOLDEN, mix
from .._graph.oracle import Neighborhoods, NeighborOracle
from .._runtime.jit import kernel, prefetch

LAPLACIANS = ("random-walk", "combinatorial")

_LANES = 256  # walks in flight: enough to hide a cache miss, few enough to stay in L1
_GUIDE = 1024  # cells of the table that starts the search for a jump count
_SHORT = 48  # weighted lists up to this long are scanned, longer ones bisected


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

    def within(self, lists: Neighborhoods, first: int, walkers: Walkers) -> None:
        """Advance walkers until they end, or leave the vertices from `first` that `lists` has."""
        self._advance(
            lists, first, len(lists.offsets) - 1, walkers, walkers.vertex - np.int32(first)
        )

    def finish(self, oracle: NeighborOracle, walkers: Walkers) -> None:
        """Advance walkers to their ends, asking the oracle once a jump for where they all are."""
        going = np.flatnonzero(walkers.left > 0)
        while len(going):
            some = Walkers(*(column[going] for column in walkers))
            vertices, rows = np.unique(some.vertex, return_inverse=True)
            self._advance(oracle.neighborhoods(vertices), 0, 0, some, rows.astype(np.int32))
            for column, values in zip(walkers, some, strict=True):
                column[going] = values
            going = going[some.left > 0]

    def _advance(
        self, lists: Neighborhoods, first: int, count: int, walkers: Walkers, rows: np.ndarray
    ) -> None:
        cumulative = lists.cumulative if len(lists.cumulative) else None
        clock = walkers.left if self.timed else None
        _advance(lists.offsets, lists.targets, cumulative, clock, first, count, *walkers, rows)


@kernel
def _uniform(key: np.uint64) -> float:
    return np.int64(mix(key) >> np.uint64(11)) * 2.0**-53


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
def _pick(cumulative: np.ndarray, low: int, high: int, u: float) -> int:
    """The first edge whose running weight exceeds the share `u` of the total."""
    x = u * cumulative[high - 1]
    high -= 1
    while high - low > _SHORT:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if cumulative[middle] <= x else (low, middle)
    passed = 0
    for at in range(low, high):
        passed += cumulative[np.uint64(at)] <= x
    return low + passed


@kernel
def _advance(
    offsets: np.ndarray,
    targets: np.ndarray,
    cumulative: Any,
    clock: Any,
    first: int,
    count: int,
    key: np.ndarray,
    vertex: np.ndarray,
    left: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Walker w starts at list ``rows[w]``, and goes on while at ``first:first + count``.

    A jump is two dependent cache misses: the list's offsets, then the target. Each of the two
    loops below serves one of them for all lanes and prefetches the other. `cumulative` and
    `clock` are None when unused, so that numba compiles their branches away.
    Unsigned indices spare it the test for negative ones.
    """
    walker, row = np.empty(_LANES, np.uint64), np.empty(_LANES, np.uint64)
    edge = np.empty(_LANES, np.int64)
    active, waiting = 0, 0
    while active or waiting < len(key):
        while active < _LANES and waiting < len(key):
            walker[active], row[active] = waiting, rows[waiting]
            prefetch(offsets, rows[waiting])
            active += (left[waiting] > 0) & (0 <= rows[waiting] < len(offsets) - 1)
            waiting += 1

        for lane in range(active):
            w = walker[lane]
            low, high = offsets[row[lane]], offsets[row[lane] + np.uint64(1)]
            key[w] += GOLDEN
            edge[lane] = low + np.int64(_uniform(key[w]) * (high - low)) if high > low else -1
            prefetch(targets, edge[lane])
            if cumulative is not None:
                prefetch(cumulative, low)
                prefetch(cumulative, (low + high) >> 1)
                prefetch(cumulative, high - 1)

        kept = 0
        for lane in range(active):
            w, at = walker[lane], edge[lane]
            if at < 0:  # an isolated vertex
                left[w] = 0
                continue
            low, high = offsets[row[lane]], offsets[row[lane] + np.uint64(1)]
            degree = float(high - low)
            if cumulative is not None:
                at = _pick(cumulative, low, high, _uniform(key[w]))
                degree = cumulative[high - 1]
            if clock is None:
                left[w] -= 1
            else:
                key[w] += GOLDEN
                left[w] += np.log(1.0 - _uniform(key[w])) / degree
                if left[w] <= 0:
                    continue
            vertex[w] = targets[np.uint64(at)]
            next_row = np.uint64(vertex[w] - first)
            walker[kept], row[kept] = w, next_row
            going = (left[w] > 0) & (next_row < np.uint64(count))
            prefetch(offsets, next_row * np.uint64(going))
            kept += going
        active = kept
