"""The neighbourhood oracle: the walker's only view of a graph."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._runtime.jit import kernel


@dataclass
class Neighborhoods:
    """Neighbour lists end to end: list k is ``targets[offsets[k]:offsets[k + 1]]``.

    Each list is in id order, which makes a walk independent of how the graph is stored.
    `cumulative` holds the running sum of each list's weights, and is empty if unweighted.
    """

    offsets: np.ndarray
    targets: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, offsets: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> "Neighborhoods":
        """From plain weights, which are overwritten."""
        if len(weights):
            _accumulate(offsets, weights)
        return cls(offsets, targets, weights)

    @property
    def nbytes(self) -> int:
        return self.offsets.nbytes + self.targets.nbytes + self.cumulative.nbytes

    def degrees(self) -> np.ndarray:
        """The weighted degree of each list."""
        counts = np.diff(self.offsets)
        if not len(self.cumulative):
            return counts.astype(float)
        return np.where(counts > 0, self.cumulative[self.offsets[1:] - 1], 0.0)


class NeighborOracle(Protocol):
    """Answers for a batch of vertices at a time, which it numbers as it likes."""

    def neighborhoods(self, vertices: np.ndarray) -> Neighborhoods:
        """The neighbour lists of distinct, ascending `vertices`."""
        ...


@kernel
def _accumulate(offsets: np.ndarray, weights: np.ndarray) -> None:
    for k in range(len(offsets) - 1):
        for at in range(offsets[k] + 1, offsets[k + 1]):
            weights[at] += weights[at - 1]
