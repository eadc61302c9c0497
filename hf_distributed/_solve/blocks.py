"""Blocks of features, and running a pass over them on the driver."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._runtime.memory import Cache
from .columns import Columns
from .heat import Heat

Vectors = dict[str, Any]


@dataclass(frozen=True)
class Block:
    """Some features: their columns and their heat. A `solo` one shares its heat with no other."""

    columns: Columns
    heat: Heat
    solo: np.ndarray

    @classmethod
    def join(cls, parts: "list[Block]") -> "Block":
        columns = Columns.join([part.columns for part in parts])
        heat = Heat.join([part.heat for part in parts])
        return cls(columns, heat, np.concatenate([part.solo for part in parts]))

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.heat.nbytes + self.solo.nbytes

    def take(self, which: np.ndarray) -> "Block":
        return Block(self.columns.take(which), self.heat.take(which), self.solo[which])


Visits = Iterable[tuple[slice, Block]]
# A pass gets blocks, with where each lies in the vectors of its third argument. It returns
# what adds up over blocks, and what has a value for each feature.
Pass = Callable[[Visits, Vectors, Vectors], tuple[Vectors, Vectors]]


class Source(Protocol):
    """Where a block is stored. Small enough to send to a worker."""

    @property
    def n_features(self) -> int: ...

    @property
    def n_entries(self) -> int:
        """Of X and P together."""

    def load(self) -> Block: ...


class Blocks:
    """All the features, held in memory as one block. Subclasses keep them in storage."""

    lanes = 1  # how many parts of a pass run at once, blind to each other

    def __init__(self, block: Block, n_terms: int) -> None:
        self.whole: Block | None = block
        self.n_features, self.n_terms = len(block.solo), n_terms
        self.n_entries = len(block.columns.values) + len(block.heat.terms)

    def visits(self, rng: np.random.Generator | None) -> Visits:
        assert self.whole is not None
        return [(slice(None), self.whole)]

    def run(
        self, function: Pass, common: Vectors, features: Vectors, rng: Any = None
    ) -> tuple[Vectors, Vectors]:
        """Run a pass. With `rng`, the blocks come in random order."""
        return function(self.visits(rng), common, features)

    def close(self) -> None:
        """Free whatever other processes hold."""


class StreamedBlocks(Blocks):
    """Blocks that the driver fetches as it samples them, and keeps within `budget` bytes."""

    def __init__(self, sources: Sequence[Source], n_terms: int, budget: int) -> None:
        self.whole, self.sources, self.budget = None, sources, budget
        self.bounds = np.cumsum([0] + [source.n_features for source in sources]).tolist()
        self.n_features, self.n_terms = self.bounds[-1], n_terms
        self.n_entries = sum(source.n_entries for source in sources)
        self.cache = Cache()

    def visits(self, rng: np.random.Generator | None) -> Iterator[tuple[slice, Block]]:
        count = len(self.sources)
        order = list(range(count)) if rng is None else rng.permutation(count).tolist()
        if len(self.cache.items) == count:
            yield from ((self._place(k), self.cache.items[k]) for k in order)
            return
        with ThreadPoolExecutor(1, "heatflow-fetch") as pool:
            ahead = pool.submit(self._fetch, order[0])
            for k, following in zip(order, [*order[1:], None], strict=True):
                block = ahead.result()
                if following is not None:
                    ahead = pool.submit(self._fetch, following)
                yield self._place(k), block

    def _place(self, k: int) -> slice:
        return slice(self.bounds[k], self.bounds[k + 1])

    def _fetch(self, k: int) -> Block:
        return self.cache.get(None, k, self.sources[k].load, self.budget)
