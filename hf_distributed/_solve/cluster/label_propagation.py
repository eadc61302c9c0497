"""Finding an order of the terms and features in which each community lies together.

With scattered ids, every endpoint of a pass is a read from main memory, and every lane heats most
of the terms. A rough grouping is enough to mend both. In a pass of label propagation, each feature
takes its endpoints' commonest label, and gives it to its *home*, which is its own vertex's term.
The labels are then hashed into *buckets*, which are small enough to stay in the processor's cache.

Only the walks that left home are counted. Most short walks do not, and would outvote the others.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..._runtime.jit import kernel, prefetch
from ..blocks.executor import Lane, Source
from ..blocks.heat_rows import HeatRows
from ..blocks.roles import ForLanes, ForOwners, Listed, PerFeature, PerTerm
from .lanes import Each, Lanes

_MOST_PASSES = 7  # of label propagation, after the one that gives the first labels
_LEAST_STEP = 0.05  # in the share of endpoints that agree, below which another pass would not pay
_POLLED = 16  # endpoints of each feature whose labels are counted
_HOME_VOTES = 2  # of those, the ones for its own label, which slow a label that would take over
_BUCKET_TERMS, _MOST_BUCKETS = 2**13, 2**12
_LEAST_GAIN = 0.25  # in the share of endpoints that lie near their feature
_FLOODED = 0.75  # of the terms: with no communities to stop it, one label takes over
_AHEAD = 3  # features to prefetch ahead
_MIX = np.uint32(0x9E3779B1)  # Knuth's multiplicative hash


@runtime_checkable
class WalkedRows(Source[HeatRows], Protocol):
    """A source of rows of P that has equally many endpoints for each feature."""

    def homes(self) -> np.ndarray: ...


def with_homes(source: WalkedRows) -> HeatRows:
    """Rows that start with each feature's home, so that a lane numbers it with its other terms."""
    rows, homes = source.load(), source.homes().astype(np.uint32)
    return HeatRows.of(np.hstack([homes[:, None], rows.table]).view(np.int32))


class Buckets(NamedTuple):
    """Each term's new number, each feature's bucket, and the entries of X and P in each bucket."""

    numbers: ForLanes
    buckets: PerFeature
    entries: np.ndarray


class _Labels(NamedTuple):
    of_features: PerFeature
    of_terms: ForOwners  # 0 at a term that is no feature's home
    together: float  # the sum over the features of the share of their counted endpoints that agree


class _TermBuckets(NamedTuple):
    buckets: PerTerm
    sizes: Listed


class _FeatureBuckets(NamedTuple):
    buckets: PerFeature
    entries: np.ndarray


def group(lanes: Lanes) -> Buckets | None:
    """Group blocks whose rows are `with_homes`. Returns None if the new order would gain little."""
    count = int(np.clip(lanes.n_terms // _BUCKET_TERMS, 1, _MOST_BUCKETS))
    labels = lanes.over_features(_seed, lanes.n_terms // count)
    needed = labels.together + _LEAST_GAIN * lanes.n_features
    if needed > lanes.n_features:
        return None
    before = 0.0
    for _ in range(_MOST_PASSES):
        labels = lanes.over_features(_propagate, lanes.over_terms(_share, labels.of_terms))
        if labels.together - before < _LEAST_STEP * lanes.n_features:
            break
        before = labels.together
    if labels.together < needed:
        return None
    terms = lanes.over_terms(_bucket_terms, labels.of_terms, count)
    sizes = np.array(terms.sizes).T  # a bucket's terms are numbered owner by owner
    if sizes.sum(axis=1).max() > _FLOODED * lanes.n_terms:
        return None
    firsts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape).T
    numbers = lanes.over_terms(_number, terms.buckets, Each.of(firsts))
    features = lanes.over_features(_bucket_features, labels.of_features, count)
    return Buckets(numbers, features.buckets, features.entries)


def _seed(lane: Lane, width: int) -> _Labels:
    """The first labels are the endpoints' least hashes. Terms agree if they are within `width`."""
    ids = None if lane.term_ids is None else lane.term_ids()
    adopted, near = np.empty(lane.n_features, np.uint32), 0.0
    claimed = np.zeros(lane.n_terms, np.uint32)
    for at, rows in lane.rows():
        near += _least_hashes(rows.table if ids is None else ids[rows.table], width, adopted[at])
        claimed[rows.table[:, 0]] = adopted[at]
    return _Labels(adopted, claimed, near)


def _propagate(lane: Lane, labels: ForLanes) -> _Labels:
    adopted, labels, agreed = np.empty(lane.n_features, np.uint32), labels.copy(), 0.0
    claimed = np.zeros(lane.n_terms, np.uint32)
    for at, rows in lane.rows():
        agreed += _adopt_commonest(rows.table, labels, adopted[at])
        claimed[rows.table[:, 0]] = adopted[at]
    return _Labels(adopted, claimed, agreed)


def _share(count: int, labels: ForOwners) -> ForLanes:
    return labels


def _buckets(labels: np.ndarray, count: int) -> np.ndarray:
    return (((labels * _MIX) >> 8) % count).astype(np.uint16)


def _bucket_terms(count: int, labels: ForOwners, n_buckets: int) -> _TermBuckets:
    buckets = _buckets(labels, n_buckets)
    return _TermBuckets(buckets, [np.bincount(buckets, minlength=n_buckets)])


def _bucket_features(lane: Lane, labels: PerFeature, n_buckets: int) -> _FeatureBuckets:
    buckets, entries = _buckets(labels, n_buckets), np.zeros(n_buckets)
    for at, block in zip(lane.places, lane.blocks, strict=True):
        each = block.n_entries / block.n_features
        entries += each * np.bincount(buckets[at], minlength=n_buckets)
    return _FeatureBuckets(buckets, entries)


def _number(count: int, buckets: PerTerm, firsts: np.ndarray) -> ForLanes:
    return _count_off(buckets, firsts.copy())


@kernel
def _least_hashes(table: np.ndarray, width: int, adopted: np.ndarray) -> float:
    together = 0.0
    for j in range(len(table)):
        least, home, near, at_home = np.uint32(2**32 - 1), np.int64(table[j, 0]), 0, 0
        for k in range(1, table.shape[1]):
            least = min(least, np.uint32((table[j, k] + np.uint32(1)) * _MIX))
            near += int(abs(np.int64(table[j, k]) - home) < width)
            at_home += int(table[j, k] == home)
        adopted[j], away = least, table.shape[1] - 1 - at_home
        together += (near - at_home) / away if away else 1.0
    return together


@kernel
def _adopt_commonest(table: np.ndarray, labels: np.ndarray, adopted: np.ndarray) -> float:
    """A home takes its new label at once, so that the later features of the lane see it."""
    polled, terms, agreed = np.zeros(_POLLED, np.uint32), np.empty(_POLLED, np.uint32), 0.0
    for j in range(len(table)):
        later, count = min(j + _AHEAD, len(table) - 1), _HOME_VOTES
        for k in range(_HOME_VOTES):
            terms[k] = table[j, 0]
        for k in range(1, table.shape[1]):
            prefetch(labels, table[later, k])
            terms[count] = table[j, k]
            count += table[j, k] != table[j, 0]
            if count == _POLLED:
                break
        for k in range(_POLLED):
            polled[k] = labels[terms[k]] if k < count else 0
        best = np.uint64(0)  # the votes, and then the label, which settles ties
        for k in range(count):
            votes = np.uint32(0)
            for other in range(_POLLED):  # a fixed length, so that this is vectorised
                votes = np.uint32(votes + np.uint32(polled[other] == polled[k]))
            if polled[k]:
                best = max(best, np.uint64(votes) << np.uint64(32) | np.uint64(~polled[k]))
        adopted[j] = labels[table[j, 0]] = ~np.uint32(best)
        agreed += int(best >> np.uint64(32)) / count
    return agreed


@kernel
def _count_off(buckets: np.ndarray, nexts: np.ndarray) -> np.ndarray:
    numbers = np.empty(len(buckets), np.uint32)
    for i in range(len(buckets)):
        numbers[i] = nexts[buckets[i]]
        nexts[buckets[i]] += 1
    return numbers
