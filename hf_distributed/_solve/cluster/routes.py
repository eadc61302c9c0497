"""Which terms one worker's lanes exchange with each of the other workers.

The lanes of a worker exchange as one. A term that several of them heat is fetched once, and their
shares of its sum are added before they are sent.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .sharing import dealt

_SPAN_TERMS = 2**19  # at most, in one message, unless one owner has more


class Span(NamedTuple):
    """Some owners of one worker, whose terms ``low:high`` travel in one message."""

    seat: int
    owners: range
    low: int
    high: int


class Routes:
    """`lanes` has the ascending terms of each of this worker's lanes, or None if it heats all."""

    def __init__(
        self, lanes: Sequence[np.ndarray | None], owners: list[int], n_workers: int
    ) -> None:
        # A lone worker sends nothing, and its threads can then add up an owner each.
        step = max(_SPAN_TERMS // max(owners[1], 1), 1) if n_workers > 1 else 1
        self.spans = [
            Span(seat, run, owners[run.start], owners[run.stop])
            for seat in range(n_workers)
            for share in [dealt(len(owners) - 1, n_workers, seat)]
            for run in (share[k : k + step] for k in range(0, len(share), step))
        ]
        edges = np.array([0, *(span.high for span in self.spans)], np.uint32)
        self.terms = _union(lanes, owners[-1])
        cuts = edges if self.terms is None else np.searchsorted(self.terms, edges).astype(np.uint32)
        self.cuts: list[int] = cuts.tolist()  # where each span lies among `terms`
        self.within = [self._within(terms) for terms in lanes]
        self.lane_cuts = [cuts if at is None else np.searchsorted(at, cuts) for at in self.within]

    def _within(self, terms: np.ndarray | None) -> np.ndarray | None:
        """Where a lane's terms lie among the worker's, or None if they are all of them."""
        if terms is None or self.terms is None:
            return terms
        if len(terms) == len(self.terms):
            return None
        return np.searchsorted(self.terms, terms).astype(np.uint32)

    def heated(self) -> list[tuple[int, slice]]:
        """The spans in which this worker heats a term, and where each lies among its terms."""
        return [(k, slice(*cut)) for k, cut in enumerate(pairwise(self.cuts)) if cut[0] < cut[1]]

    def places(self, k: int) -> np.ndarray | None:
        """The places in span k of this worker's terms, or None if they are all of the span's."""
        if self.terms is None:
            return None
        return self.terms[self.cuts[k] : self.cuts[k + 1]] - np.uint32(self.spans[k].low)

    def for_lane(self, lane: int, values: np.ndarray) -> np.ndarray:
        """A lane's part of an array over the worker's terms."""
        within = self.within[lane]
        return values if within is None else values.take(within, -1)

    def combined(self, k: int, shares: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of the lanes' shares, at the worker's terms in span k."""
        low, high = self.cuts[k : k + 2]
        if len(shares) == 1:
            return shares[0][..., low:high]
        total = np.zeros((*shares[0].shape[:-1], high - low), shares[0].dtype)
        for share, within, cuts in zip(shares, self.within, self.lane_cuts, strict=True):
            part = slice(cuts[k], cuts[k + 1])
            add_at(total, None if within is None else within[part] - low, share[..., part])
        return total


def add_at(total: np.ndarray, places: np.ndarray | None, part: np.ndarray) -> None:
    if places is None:
        total += part
        return
    # `np.add.at` is far slower on an array that is unaligned, or whose dtype was unpickled.
    part = np.require(part.view(total.dtype), requirements="A")
    for row, values in zip(np.atleast_2d(total), np.atleast_2d(part), strict=True):
        np.add.at(row, places, values)


def _union(lanes: Sequence[np.ndarray | None], n_terms: int) -> np.ndarray | None:
    if len(lanes) == 1:
        return lanes[0]
    heated = np.zeros(n_terms, bool)
    for terms in lanes:
        if terms is None:
            return None
        heated[terms] = True
    return None if heated.all() else np.flatnonzero(heated).astype(np.uint32)
