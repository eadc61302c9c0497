"""Blocks of features, a lane of them, and running a pass in one process."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np

from ..._runtime.cluster.memory import Cache
from ..._runtime.store.pool import in_order
from .columns import Columns
from .heat_rows import HeatRows, length_order
from .packed_rows import PackedRows

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Loaded = TypeVar("Loaded", covariant=True)


class Source(Protocol[Loaded]):
    """Anything that is loaded whole, from memory or storage: part of a block, or a shard."""

    @property
    def n_entries(self) -> int: ...

    def load(self) -> Loaded: ...


@dataclass(frozen=True)
class Block:
    """A run of features: their columns of X, and their rows of P."""

    n_features: int
    columns: Source[Columns]
    rows: Source[HeatRows | PackedRows]

    @classmethod
    def of(cls, columns: Columns, rows: HeatRows) -> "Block":
        return cls(len(columns), columns, rows)

    @property
    def n_entries(self) -> int:
        return self.columns.n_entries + self.rows.n_entries


def _load(key: tuple[str, int], source: Source[Result]) -> Result:
    return source.load()


@dataclass(frozen=True)
class Lane:
    """The blocks that one task of a pass works through. `fetch` loads a source, or recalls it."""

    blocks: Sequence[Block]
    n_samples: int
    n_terms: int
    fetch: Callable = field(default=_load)
    term_ids: Callable[[], np.ndarray] | None = None  # loads its terms' numbers, if it has its own
    at_once: int = 1  # blocks that are being fetched, which hides a store's latency

    @cached_property
    def places(self) -> list[slice]:
        """Where each block lies in a vector over this lane's features."""
        bounds = accumulate((block.n_features for block in self.blocks), initial=0)
        return [slice(low, high) for low, high in pairwise(bounds)]

    @property
    def n_features(self) -> int:
        return int(self.places[-1].stop)

    def columns(self) -> Iterator[tuple[slice, Columns]]:
        return self._fetched("columns", [block.columns for block in self.blocks])

    def rows_as_kept(self) -> Iterator[tuple[slice, HeatRows | PackedRows]]:
        """The rows of P, for a pass that only pulls and pushes."""
        return self._fetched("rows", [block.rows for block in self.blocks])

    def _fetched(self, kind: str, sources: Sequence[Source]) -> Iterator[tuple[slice, Any]]:
        def fetch(k: int) -> tuple[slice, Any]:
            return self.places[k], self.fetch((kind, k), sources[k])

        numbers = range(len(sources))
        return map(fetch, numbers) if self.at_once == 1 else in_order(fetch, numbers, self.at_once)

    def rows(self) -> Iterator[tuple[slice, HeatRows]]:
        return ((at, rows.load()) for at, rows in self.rows_as_kept())

    def sample(self, order: Sequence[int]) -> Iterator[tuple[slice, Columns, HeatRows]]:
        """The blocks of `order`. Each is read alone, while the one before is being worked on."""
        if len(order) == 1:
            yield self.read(order[0])
            return
        with ThreadPoolExecutor(1, "heatflow-fetch") as pool:
            ahead = pool.submit(self.read, order[0])
            for following in [*order[1:], None]:
                loaded = ahead.result()
                if following is not None:
                    ahead = pool.submit(self.read, following)
                yield loaded

    def read(self, k: int) -> tuple[slice, Columns, HeatRows]:
        block = self.blocks[k]
        rows = self.fetch(("rows", k), block.rows).load()
        return self.places[k], self.fetch(("columns", k), block.columns), rows


@dataclass(frozen=True)
class HeldShard:
    """A shard in memory: an Arrow array, or a NumPy array with the features on its last axis."""

    values: Any

    @property
    def n_entries(self) -> int:
        return self.values.shape[-1] if isinstance(self.values, np.ndarray) else len(self.values)

    def load(self) -> Any:
        return self.values


class Executor(Protocol):
    """Runs passes. `roles` says what becomes of their results."""

    n_samples: int
    n_features: int
    n_terms: int
    n_entries: int  # of X and P together
    local_lane: Lane | None  # the only lane, if the passes run in the calling thread
    whole: tuple[Columns, HeatRows] | None  # all of X and P, if that lane is one block in memory

    def over_features(
        self,
        function: Callable[Concatenate[Lane, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """Call `function` on each lane."""

    def over_terms(
        self,
        function: Callable[Concatenate[int, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """Call `function` for each owner, with the number of its terms."""

    def collect(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        """A field that stayed with the lanes or the owners: all of it, or some ascending places."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """An array over the features, as a field that stays with the lanes."""

    def places(self) -> np.ndarray:
        """A field over the features: each one's place among the blocks that were given."""

    def in_blocks(self, values: np.ndarray) -> list[Source[np.ndarray]]:
        """A field over the features, as a loader for each block that was given, in their order.

        A loader's `n_entries` is its block's number of features. It works until `close`.
        """

    def rebalance(self) -> None:
        """Follow the cluster's size."""

    def release(self) -> None:
        """Free the blocks that other processes cache. The fields stay, and passes can go on."""

    def close(self) -> None:
        """Free whatever other processes hold."""


class InProcess:
    """One lane and one owner, in the calling thread."""

    def __init__(self, lane: Lane) -> None:
        self.lane, self.n_samples = lane, lane.n_samples
        self.local_lane: Lane | None = lane
        self.n_features, self.n_terms = lane.n_features, lane.n_terms
        self.n_entries = sum(block.n_entries for block in lane.blocks)
        self.whole: tuple[Columns, HeatRows] | None = None
        block, *others = lane.blocks
        if not others and isinstance(block.columns, Columns) and isinstance(block.rows, HeatRows):
            self.whole = block.columns, block.rows

    @cached_property
    def by_length(self) -> tuple[np.ndarray, Columns, HeatRows]:
        """The `length_order` of `whole`, and a copy in it that all folds and penalties share."""
        assert self.whole is not None
        columns, rows = self.whole
        order = length_order(columns, rows)
        return order, columns.take(order), rows.take(order)

    @classmethod
    def holding(cls, columns: Columns, rows: HeatRows, n_terms: int) -> "InProcess":
        """For a problem that is small enough to be one block in memory."""
        return cls(Lane([Block.of(columns, rows)], columns.n_samples, n_terms))

    @classmethod
    def streaming(
        cls, blocks: Sequence[Block], n_samples: int, n_terms: int, budget: int
    ) -> "InProcess":
        """For stored blocks, of which it keeps as many as fit in `budget` bytes."""
        cache = Cache()

        def fetch(key: tuple[str, int], source: Source) -> object:
            return cache.get(None, key, source.load, budget)

        return cls(Lane(blocks, n_samples, n_terms, fetch))

    def over_features(
        self,
        function: Callable[Concatenate[Lane, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return function(self.lane, *arguments, **keywords)

    def over_terms(
        self,
        function: Callable[Concatenate[int, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        return function(self.n_terms, *arguments, **keywords)

    def collect(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        return values if places is None else values.take(places, -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values

    def places(self) -> np.ndarray:
        return np.arange(self.n_features)

    def in_blocks(self, values: np.ndarray) -> list[Source[np.ndarray]]:
        return [HeldShard(values[..., at]) for at in self.lane.places]

    def rebalance(self) -> None:
        """One process has nothing to rebalance."""

    def release(self) -> None:
        """No other process caches anything."""

    def close(self) -> None:
        """No other process holds anything."""
