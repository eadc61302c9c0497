"""Lining the columns of X up with the shards of the flows, as blocks for the solver."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._flow.flows import Flows
from .._flow.plan import make_walk
from .._flow.shards import Shard, shard_bounds
from .._flow.simulate import simulate_positions
from .._graph.graph import Graph
from .._runtime.errors import InputError
from .._runtime.folder import MemoryFolder
from .._runtime.memory import driver_memory
from .._runtime.scratch import scratch_folder
from .._runtime.tasks import current_client
from .._solve.blocks import Block, Blocks, StreamedBlocks
from .._solve.heat import Heat
from .._solve.lanes import WorkerBlocks
from .._solve.layout import store
from .features import Features, Matrix
from .matching import Match

_BLOCK_ENTRIES = 2**21
_ALONE_WIDTH = 2**16


def fits_driver(entries: float) -> bool:
    """Whether this many entries of X and P are few enough to hold on the driver at once."""
    return 16 * entries <= driver_memory()


@dataclass(frozen=True)
class Walking:
    """The estimator's parameters for the walks that it simulates itself."""

    n_walks: int | None
    laplacian: str
    seed: int


@dataclass(frozen=True)
class BlockSource:
    """Some columns, and the rows of one shard. With no shard, each column keeps its own heat."""

    columns: Any
    n_features: int
    n_entries: int
    shard: Shard | None
    rows: slice | np.ndarray  # a run, or a packed bit for each row, which is quick to send
    first_term: int
    terms: np.ndarray | None = None  # the vertices that get heat, if they are renumbered
    solo: np.ndarray | None = None  # the features that share no heat, if that is known

    def heat(self) -> Heat:
        if self.shard is None:
            return Heat.alone(self.first_term, self.n_features)
        endpoints, shares = self.shard.read()
        heat = Heat.of(self._own(endpoints), None if shares is None else self._own(shares))
        if self.terms is None:
            return heat
        return replace(heat, terms=np.searchsorted(self.terms, heat.terms).astype(np.uint32))

    def _own(self, table: np.ndarray) -> np.ndarray:
        if isinstance(self.rows, slice):
            return table[self.rows]
        return table.take(np.flatnonzero(np.unpackbits(self.rows)), axis=0, mode="clip")

    def load(self) -> Block:
        solo = np.full(self.n_features, self.shard is None) if self.solo is None else self.solo
        return Block(self.columns.load(), self.heat(), solo)


class Design:
    """X in the solver's order: columns in the graph by position, then the other penalised ones."""

    def __init__(
        self,
        features: Features,
        match: Match | None,
        free: np.ndarray,
        walking: Walking,
        solver: str,
        centre: bool,
    ) -> None:
        self.features, self.match, self.free = features, match, free
        self.walking, self.solver = walking, solver
        ranks = np.full(features.n_features, -1, np.int32) if match is None else match.ranks
        alone = ranks < 0
        alone[free] = False
        linked = np.flatnonzero(ranks >= 0)
        linked = linked[np.argsort(ranks[linked], kind="stable")]
        self.order = np.concatenate([linked, np.flatnonzero(alone)], dtype=np.int32)
        self.n_linked = len(linked)
        # The intercept absorbs the means. Taking them out first saves digits.
        self.centre, self.means = centre, None
        if centre and isinstance(features, Matrix) and not sp.issparse(features.matrix):
            self.means = features.matrix.mean(axis=0)

    @property
    def ranks(self) -> np.ndarray:
        return (
            np.empty(0, int)
            if self.match is None
            else self.match.ranks[self.order[: self.n_linked]]
        )

    @property
    def given(self) -> Flows | None:
        source = self.match and self.match.source
        return source if isinstance(source, Flows) else None

    @property
    def width(self) -> int:
        """Entries of P for each feature."""
        source = self.match and self.match.source
        walks = self.given.n_walks if self.given else self.walking.n_walks
        return walks or getattr(source, "n_vertices", 1)

    @cached_property
    def small(self) -> bool:
        unread = 0 if isinstance(self.features, Matrix) else self.features.n_entries
        return fits_driver(unread + self.n_linked * self.width)

    def time(self, t: float | None) -> float:
        """The checked time of the flow, or its default."""
        if self.given is not None:
            if t is not None and t not in (0, self.given.t):
                raise InputError(
                    f"t={t!r} was asked for, but the flows were simulated with t={self.given.t:g}. "
                    "Leave t out, or give the graph in place of the flows."
                )
            return self.given.t if t is None else float(t)
        return self._walk(t).t

    def _walk(self, t: float | None) -> Any:
        degree = getattr(self.match and self.match.source, "_mean_degree", 1.0)
        return make_walk(t, self.walking.n_walks, self.walking.laplacian, self.walking.seed, degree)

    def flows(self, t: float) -> Flows | None:
        """The flows at time `t`, simulated if they were not given. None stands for the lasso."""
        if t == 0 or self.match is None:
            return None
        source = self.match.source
        if isinstance(source, Flows):
            return source
        return simulate_for(source, self._walk(t), self.ranks, self.small)

    def _shard_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each shard starts among the flows' sources, and each linked column's row there."""
        if self.given is not None:
            return self.given._sources.starts, self.ranks
        walks = self.walking.n_walks
        bounds = (
            shard_bounds(self.n_linked, walks or 1, None if walks else 1) if self.n_linked else []
        )
        return np.array([0] + [high for _, high in bounds]), np.arange(self.n_linked)

    @cached_property
    def _bounds(self) -> list[int]:
        """Blocks end where shards do, and sooner where the columns are long."""
        count = len(self.order)
        if self.small and self.solver != "cd":
            return [0, count]
        starts, rows = self._shard_rows()
        cuts: list[Any] = [
            np.searchsorted(rows, starts),
            np.arange(self.n_linked, count, _ALONE_WIDTH),
            [count],
        ]
        if not isinstance(self.features, Matrix):
            sizes = np.cumsum(self.features.column_sizes()[self.order])
            for low, high in pairwise(np.unique(np.concatenate(cuts)).astype(int)):
                if (pieces := int(sizes[high - 1] - sizes[low]) // _BLOCK_ENTRIES + 1) > 1:
                    cuts.append(
                        np.searchsorted(
                            sizes, np.linspace(sizes[low], sizes[high - 1], pieces + 1)[1:-1]
                        )
                    )
        return np.unique(np.concatenate(cuts)).astype(int).tolist()

    @cached_property
    def _columns(self) -> list[Any]:
        """The blocks of columns, laid out once for every fit. Unpenalised ones are the last."""
        features = self.features
        if self.means is not None:
            features = Matrix(np.subtract(features.matrix, self.means, order="F"), None)
        ends = [features.n_features] * bool(len(self.free))
        return features.blocks(np.concatenate([self.order, self.free]), self._bounds + ends)

    @cached_property
    def covariates(self) -> tuple[np.ndarray, np.ndarray]:
        """The unpenalised columns, centred whatever the form of X, and what that took off."""
        if not len(self.free):
            return np.empty((self.features.n_samples, 0)), np.empty(0)
        matrix = self._columns[-1].load().matrix()
        matrix = np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix, float)
        means = matrix.mean(axis=0) * self.centre
        return matrix - means, means

    def absorbed(self, coef: np.ndarray) -> float:
        """What centring has added to the intercept."""
        rest = self.covariates[1] @ coef[self.free]
        return float(rest if self.means is None else rest + self.means @ coef)

    def blocks(self, flows: Flows | None) -> Blocks:
        """Everything in memory if it is small; otherwise blocks for the workers or the driver."""
        if self.small and self.solver != "cd":
            heat, terms = self._whole_heat(flows).renumbered()
            return Blocks(Block(self._columns[0].load(), heat, _solo(heat)), len(terms))
        sources, n_terms = self._sources(flows, self._bounds, self._columns)
        if self.small:
            parts = np.split(_solo(self._whole_heat(flows).renumbered()[0]), self._bounds[1:-1])
            sources = [replace(s, solo=solo) for s, solo in zip(sources, parts, strict=True)]
        if self.solver == "cd" or current_client() is None:
            return StreamedBlocks(sources, n_terms, driver_memory())
        scratch = scratch_folder()
        if isinstance(self.features, Matrix):
            sources = [
                replace(s, columns=store(scratch, f"X/{k}", s.columns.load()))
                for k, s in enumerate(sources)
            ]
        return WorkerBlocks(sources, n_terms, self.features.n_samples, scratch)

    def _whole_heat(self, flows: Flows | None) -> Heat:
        if flows is None:
            return Heat.alone(0, len(self.order))
        starts, rows = self._shard_rows()
        bounds = np.unique(np.r_[np.searchsorted(rows, starts), len(self.order)]).tolist()
        sources, _ = self._sources(flows, bounds, None)
        return Heat.join([source.heat() for source in sources])

    def _sources(
        self, flows: Flows | None, bounds: list[int], columns: Any
    ) -> tuple[list[BlockSource], int]:
        starts, rows = self._shard_rows()
        linked, sources = self.n_linked if flows else 0, []
        for k, (low, high) in enumerate(pairwise(bounds)):
            block, count = columns and columns[k], high - low
            source = BlockSource(
                block,
                count,
                count + (block.n_entries if block else 0),
                None,
                slice(0),
                low - linked,
            )
            if flows is not None and low < linked:
                shard = int(np.searchsorted(starts, rows[low], "right")) - 1
                local = rows[low:high] - starts[shard]
                run: Any = slice(local[0], local[-1] + 1)
                if local[-1] - local[0] >= count:
                    run = np.packbits(np.bincount(local))
                entries = source.n_entries + count * (self.width - 1)
                source = replace(source, shard=flows._shards[shard], rows=run, n_entries=entries)
            sources.append(source)
        heated, terms = flows.n_vertices if flows else 0, None
        if columns and 4 * linked * self.width < heated:  # few features on a large graph
            terms = np.unique(
                np.concatenate([np.unique(s.heat().terms) for s in sources if s.shard])
            )
            heated = len(terms)
        sources = [replace(s, terms=terms, first_term=s.first_term + heated) for s in sources]
        return sources, heated + len(self.order) - linked


def simulate_for(graph: Graph, walk: Any, positions: np.ndarray, held: bool) -> Flows:
    """Flows that nobody asked to store: in memory if `held`, and otherwise temporary."""
    folder = MemoryFolder() if held else scratch_folder()
    return simulate_positions(graph, folder, walk, positions.astype(np.int64))


def _solo(heat: Heat) -> np.ndarray:
    """The features that share their heat with no other, and so can be soft-thresholded."""
    return heat.pull((np.bincount(heat.terms) > 1).astype(float)) == 0
