"""The neighbourhood oracle, which is the walker's only view of a graph, and a user's own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pyarrow as pa

from .._runtime.errors import InputError
from .._runtime.jit import kernel
from .dictionary import ID_TYPES, Id

_BATCH = 10_000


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


@runtime_checkable
class Oracle(Protocol):
    """What `simulate` needs of a graph that it cannot see whole.

    The object is pickled and sent to workers, so open connections inside `edges_from`.
    Give it a string attribute ``fingerprint`` that changes whenever the graph does, and
    repeated calls will reuse their finished work. Without one nothing is reused.
    """

    def edges_from(self, ids: Sequence[Any]) -> Iterable[tuple]:
        """List the edges at some vertices.

        Parameters
        ----------
        ids : list of int or list of str
            Up to 10,000 distinct vertex ids.

        Returns
        -------
        iterable of tuples
            ``(id, neighbour)`` or ``(id, neighbour, weight)`` for every neighbour of every id,
            in any order. The graph is undirected, so an edge must be listed from both ends.
        """
        ...


class Adapter:
    """Makes a user's `Oracle`, which knows ids, into a `NeighborOracle`, which knows numbers.

    Each id gets the next number when it is first met.
    """

    def __init__(self, oracle: Oracle, kind: str) -> None:
        self.oracle, self.kind = oracle, kind
        self.numbers: dict[Id, int] = {}
        self.ids: list[Id] = []
        self.lists: dict[Id, list[tuple[Id, float]]] = {}  # so that the oracle is asked once

    def number(self, ids: Iterable[Id]) -> np.ndarray:
        numbers = []
        for id in ids:
            if id not in self.numbers:
                self.numbers[id] = len(self.ids)
                self.ids.append(id)
            numbers.append(self.numbers[id])
        return np.array(numbers, np.int32)

    def ids_of(self, numbers: np.ndarray) -> pa.Array:
        return pa.array(self.ids, ID_TYPES[self.kind]).take(numbers)

    def neighborhoods(self, vertices: np.ndarray) -> Neighborhoods:
        ids = [self.ids[number] for number in vertices]
        new = [id for id in ids if id not in self.lists]
        for start in range(0, len(new), _BATCH):
            self._ask(new[start : start + _BATCH])
        lists = [self.lists[id] for id in ids]
        return Neighborhoods.of(
            np.cumsum([0] + [len(edges) for edges in lists]),
            self.number(other for edges in lists for other, _ in edges),
            np.array([weight for edges in lists for _, weight in edges], float),
        )

    def _ask(self, ids: list[Id]) -> None:
        """Fetch lists, and clean them by the rules of `ingest`."""
        edges_of: dict[Any, dict[Any, float]] = {id: {} for id in ids}
        expected = (int, np.integer) if self.kind == "integer" else str
        for row in self.oracle.edges_from(list(ids)):
            try:
                id, other, weight = row if len(row) == 3 else (*row, 1.0)
                valid = id in edges_of and isinstance(other, expected) and 0 <= weight < np.inf
                valid = valid and (isinstance(other, str) or -(2**63) <= other < 2**63)
            except (TypeError, ValueError):
                valid = False
            if not valid:
                raise InputError(
                    f"The oracle returned {row!r:.100}. A row must be (an id that was asked for, "
                    f"a neighbour's {self.kind} id) and, if weighted, a finite weight >= 0."
                )
            if other != id and weight > edges_of[id].get(other, 0):
                edges_of[id][other] = weight
        self.lists |= {id: sorted(edges.items()) for id, edges in edges_of.items()}
