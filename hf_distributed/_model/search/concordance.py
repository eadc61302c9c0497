"""Harrell's concordance, in time proportional to ``n log n``."""

import numpy as np

from ..._runtime.jit import kernel


def concordance(
    times: np.ndarray, events: np.ndarray, risks: np.ndarray, weights: np.ndarray | None = None
) -> float:
    """Of the pairs in which one sample is known to fail first, the share that rates it riskier.

    A tie in risk counts a half. A sample censored at an event's time outlasts it. With no such
    pair, the result is that of chance.
    """
    events = np.asarray(events, bool)
    weights = np.ones(len(times)) if weights is None else np.asarray(weights, float)
    order = np.lexsort((events, -np.asarray(times, float)))
    ranks = np.unique(risks, return_inverse=True)[1]
    right, pairs = _count(
        np.asarray(times, float)[order], events[order], ranks[order], weights[order]
    )
    return right / pairs if pairs else 0.5


@kernel
def _count(
    times: np.ndarray, events: np.ndarray, ranks: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """Go back in time, with those who lasted longer in a Fenwick tree over the ranks of risk."""
    tree, at_rank = np.zeros(len(times) + 1), np.zeros(len(times))
    right = pairs = later = 0.0
    entered = 0
    for i in range(len(times)):
        if not events[i]:
            continue
        while times[entered] > times[i] or not events[entered]:
            node = ranks[entered] + 1
            while node < len(tree):
                tree[node] += weights[entered]
                node += node & -node
            at_rank[ranks[entered]] += weights[entered]
            later, entered = later + weights[entered], entered + 1
        node, safer = ranks[i], at_rank[ranks[i]] / 2
        while node > 0:
            safer += tree[node]
            node -= node & -node
        right, pairs = right + weights[i] * safer, pairs + weights[i] * later
    return right, pairs
