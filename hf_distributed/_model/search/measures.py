"""Each held-out sample's part in a loss, and in the share of pairs that are rightly ordered."""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, xlogy

from ..._runtime.jit import kernel
from ..._solve.objective.losses import Cox, Loss, Separable


def squared_error(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return (y - mean) ** 2


def poisson_deviance(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.asarray(xlogy(y, y) - xlogy(y, mean) - y + mean)


def sample_losses(loss: Loss, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The loss of each of `rows`, for any loss that is a sum over the samples."""
    if isinstance(loss, Separable):
        return np.asarray(replace(loss, y=loss.y[:, rows]).values(f[:, rows]).sum(axis=0))
    return np.asarray(-(loss.y[:, rows] * log_softmax(f[:, rows], axis=0)).sum(axis=0))


class CoxLosses:
    """Cox's loss couples the samples. Given Breslow's baseline hazard, it is a sum over them."""

    def __init__(self, loss: Cox) -> None:
        self.order = np.argsort(loss.times, kind="stable")
        self.places, self.events = np.argsort(self.order), loss.y[0, self.order]
        times = loss.times[self.order]
        self.first_tied = np.searchsorted(times, times)

    def of(self, f: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The loss of each of `rows`, under the baseline of all the samples that have `weights`."""
        f, weights, at = f[self.order], weights[self.order], self.places[rows]
        events = np.bincount(self.first_tied, self.events * weights, len(f))
        with np.errstate(divide="ignore", invalid="ignore"):
            at_risk = np.logaddexp.accumulate((f + np.log(weights))[::-1])[::-1]
            steps = np.where(events > 0, np.log(events) - at_risk, -np.inf)
        expected = np.exp(f[at] + np.logaddexp.accumulate(steps)[at])
        return expected - np.where(self.events[at] > 0, steps[self.first_tied[at]] + f[at] + 1, 0)


class Pairs:
    """The pairs of samples in which one is known to fail first, and so should be rated riskier.

    With all times equal, these are the pairs that the AUC counts. Each pair is shared between its
    two samples. `shares` has each sample's part of the pairs, and sums to the samples' weight.
    """

    def __init__(self, times: np.ndarray, events: np.ndarray, weights: np.ndarray) -> None:
        # A sample that is censored at an event's time outlasts it.
        self.levels = 2 * np.unique(times, return_inverse=True)[1] + np.where(events, 0, 1)
        self.order, self.unit = np.argsort(self.levels, kind="stable"), 1.0
        self.weights = weights / weights.max()
        self.event_weights = np.where(events, self.weights, 0.0)
        halves = self.right(np.zeros(len(times)))  # since a tie counts a half
        self.exist = bool(halves.any())
        self.unit = weights.sum() / (2 * halves.sum()) if self.exist else 0.0
        self.shares = 2 * self.unit * halves

    def right(self, risks: np.ndarray) -> np.ndarray:
        """The part of each sample's share that `risks` puts in the right order."""
        ranks = np.unique(risks, return_inverse=True)[1]
        safer = _outranked(self.order[::-1].copy(), self.levels, ranks, self.weights)
        riskier = _outranked(self.order, self.levels, ranks.max() - ranks, self.event_weights)
        return np.asarray(self.unit * (self.event_weights * safer + self.weights * riskier))


@kernel
def _outranked(
    order: np.ndarray, levels: np.ndarray, ranks: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For each sample, the weight of those of a lower rank, at the levels before it in `order`.

    An equal rank counts a half. The samples that have been passed wait in a Fenwick tree.
    """
    tree, at_rank, below = np.zeros(len(order) + 1), np.zeros(len(order)), np.empty(len(order))
    entered = 0
    for sample in order:
        while levels[order[entered]] != levels[sample]:
            passed = order[entered]
            node = ranks[passed] + 1
            while node < len(tree):
                tree[node] += weights[passed]
                node += node & -node
            at_rank[ranks[passed]] += weights[passed]
            entered += 1
        node, total = ranks[sample], at_rank[ranks[sample]] / 2
        while node > 0:
            total += tree[node]
            node -= node & -node
        below[sample] = total
    return below
