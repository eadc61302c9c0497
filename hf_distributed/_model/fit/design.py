"""Lining the columns of X up with the shards of the flows, as blocks for the solver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._flow.flows import Flows, feature_vertices, shards_of
from ..._flow.plan import make_walk, time_of
from ..._flow.shards import Shard, shard_bounds
from ..._flow.simulate import simulate_positions
from ..._flow.walks import Walk
from ..._graph.graph import Graph, mean_degree
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.errors import InputError
from ..._runtime.store.folder import MemoryFolder
from ..._solve.blocks.columns import ROUNDING, Columns
from ..._solve.blocks.executor import Block, Source
from ..._solve.blocks.heat_rows import HeatRows
from ..._solve.cluster.shelves import Deferred
from ..inputs.features import Features, Matrix, fits_driver
from ..inputs.matching import Match
from ..inputs.ordering import sort_columns
from ..inputs.sharded import Sharded, put_shard
from .columns import MatchedColumns

_BLOCK_ENTRIES = 2**21
_ALONE_WIDTH = 2**16  # columns in a block of features that have no vertex
_FAR_FROM_ZERO = 100  # standard deviations; a column with a larger mean is centred first
_SPARSE_TERMS = 4  # with more vertices than this for each endpoint, unreached ones are left out


@dataclass(frozen=True)
class ShardRows:
    """Some rows of one shard, as rows of P, which holds the share of walks from j that end at i."""

    shard: Shard
    rows: slice | np.ndarray  # a run, or a packed bit for each row, which is quick to send
    n_entries: int
    terms: np.ndarray | None = None  # the vertices that get heat, if they are renumbered

    def load(self) -> HeatRows:
        endpoints, shares = self.shard.read()
        rows = HeatRows.of(
            self._chosen(endpoints), None if shares is None else self._chosen(shares)
        )
        if self.terms is None:
            return rows
        return replace(rows, terms=np.searchsorted(self.terms, rows.terms).astype(np.uint32))

    def homes(self) -> np.ndarray:
        """The term at each feature's own vertex."""
        return self._chosen(self.shard.sources())

    def _chosen(self, table: np.ndarray) -> np.ndarray:
        if isinstance(self.rows, slice):
            return table[self.rows]
        return table.take(np.flatnonzero(np.unpackbits(self.rows)), axis=0, mode="clip")


class Design:
    """X, with its columns in the order in which the solver takes them.

    The *linked* columns, which have a vertex, come first and are in the order of their vertices.
    The other penalised columns follow. `ordering` maps their places to the columns of X and back.
    """

    def __init__(
        self,
        matched: MatchedColumns,
        walk: Walk,
        by_shard: bool,
        centring: np.ndarray | None,
    ) -> None:
        """`walk` describes the walks to simulate if no flows are given; its time is not used.

        With `by_shard`, each shard gets its own blocks even if X is small. `centring` has the
        rows' weights for the column means, or is None if the columns must not be centred.
        """
        self.matched = matched
        features, match, roles = matched.features, matched.match, matched.roles
        self.features, self.match, self.roles, self.free = features, match, roles, roles.free
        self.walk, self.by_shard, self.centring = walk, by_shard, centring
        ranks = _no_ranks(features) if match is None else match.ranks
        self.ordering = sort_columns(ranks, roles)
        self.n_linked, self.n_penalised = self.ordering.n_linked, self.ordering.n_penalised
        self.means = np.zeros(0)  # what was taken off dense columns, once they are laid out

    def on(self, match: Match) -> "Design":
        """The same columns on another graph."""
        return Design(replace(self.matched, match=match), self.walk, self.by_shard, self.centring)

    @property
    def order(self) -> np.ndarray:
        """The index in X of each penalised column, all in memory."""
        return np.asarray(self.ordering.order.head(self.n_penalised))

    @property
    def ranks(self) -> np.ndarray:
        """Each linked column's row among the graph's vertices or flows' sources, all in memory."""
        return np.asarray(self.ordering.ranks.head(self.n_linked))

    @property
    def given(self) -> Flows | None:
        source = self.match and self.match.source
        return source if isinstance(source, Flows) else None

    @property
    def width(self) -> int:
        """How many entries of P each linked feature has."""
        walks = self.given.n_walks if self.given else self.walk.n_walks
        return walks or (self.match.source.n_vertices if self.match else 1)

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
        return self._walk_at(t).t

    def times_of(self, jumps: Sequence[float]) -> list[float]:
        """The time of each expected number of jumps. Given flows allow only 0 and their own."""
        if self.given is not None:
            return sorted({self.given.t if count else 0.0 for count in jumps})
        return [time_of(count, self.walk.laplacian, self._mean_degree) for count in jumps]

    @property
    def _mean_degree(self) -> float:
        source = self.match and self.match.source
        return mean_degree(source) if isinstance(source, Graph) else 1.0

    def _walk_at(self, t: float | None) -> Walk:
        walk = self.walk
        return make_walk(t, walk.n_walks or None, walk.laplacian, walk.seed, self._mean_degree)

    def flows(self, t: float) -> Flows | None:
        """The flows at time `t`, simulated if they were not given. None stands for the lasso."""
        if t == 0 or self.match is None or not self.n_linked:
            return None
        source = self.match.source
        if isinstance(source, Flows):
            return source
        positions = None if self.n_linked == source.n_vertices else self.ranks
        return simulate_for(source, self._walk_at(t), positions, self.small)

    @cached_property
    def _shard_starts(self) -> np.ndarray:
        """The place at which each shard's columns start, and then the end of the last."""
        if self.given is not None:
            return self.ordering.linked_below(feature_vertices(self.given).starts)
        walks, count = self.walk.n_walks, self.n_linked
        bounds = shard_bounds(count, walks or 1, None if walks else 1) if count else []
        return np.array([0] + [high for _, high in bounds])

    @cached_property
    def _bounds(self) -> list[int]:
        """Where the places are cut into blocks: at each shard's end, and where a block is large."""
        count = self.n_penalised
        if self.small and not self.by_shard:
            return [0, count]
        alone = np.arange(self.n_linked, count, _ALONE_WIDTH)
        bounds = np.unique(np.r_[self._shard_starts, alone, count]).tolist()
        if isinstance(self.features, Matrix):
            return list(bounds)
        return sorted({*bounds, *self._cuts_by_size(bounds)})

    def _cuts_by_size(self, bounds: list[int]) -> Iterator[int]:
        starts, sizes = self.features.column_sizes()
        if np.diff(bounds).max() * sizes.max() < _BLOCK_ENTRIES:
            return
        for low, columns in zip(bounds, self.ordering.order.windows(bounds), strict=False):
            running = np.cumsum(sizes[np.searchsorted(starts, columns, "right") - 1])
            pieces = int(running[-1] - running[0]) // _BLOCK_ENTRIES + 1
            even = np.linspace(running[0], running[-1], pieces + 1)[1:-1]
            yield from (low + np.searchsorted(running, even)).tolist()

    @cached_property
    def columns(self) -> Sequence[Source[Columns]]:
        """The blocks of columns, which all fits share. The unpenalised columns come last."""
        features, count = self.features, self.n_penalised
        dense = isinstance(features, Matrix) and not sp.issparse(features.matrix)
        if dense and self.centring is not None:
            matrix, self.means = _centred(features.matrix, self.centring, _FAR_FROM_ZERO)
            features = Matrix(matrix, None)
        ends = sorted({count + len(self.free), features.n_features} - {count})
        return features.blocks(self.ordering, self._bounds + ends)

    @cached_property
    def covariates(self) -> tuple[np.ndarray, np.ndarray]:
        """The unpenalised columns as a dense matrix, and the means that were taken off them."""
        if not len(self.free):
            return np.empty((self.features.n_samples, 0)), np.empty(0)
        matrix = self.columns[len(self._bounds) - 1].load().matrix()
        matrix = np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix, float)
        if self.centring is None:
            return matrix, np.zeros(len(self.free))
        return _centred(matrix, self.centring, 0)

    def whole_rows(self, flows: Flows | None) -> tuple[HeatRows, int]:
        """All of P in memory, without the vertices that no walk reaches, and how many are left."""
        if flows is None:
            return HeatRows.alone(0, self.n_penalised), self.n_penalised
        bounds = np.unique(np.r_[self._shard_starts, self.n_penalised]).tolist()
        sources = self._rows(flows, bounds, flows.n_vertices)
        joined, terms = HeatRows.join([source.load() for source in sources]).renumbered()
        return joined, len(terms)

    def blocks(self, flows: Flows | None) -> tuple[list[Block], int]:
        """The blocks, each of which reads one shard; and the number of terms."""
        heated, linked = (flows.n_vertices, self.n_linked) if flows else (0, 0)
        sources = self._rows(flows, self._bounds, heated)
        if _SPARSE_TERMS * linked * self.width < heated:  # few features on a large graph
            walked = [np.unique(s.load().terms) for s in sources if isinstance(s, ShardRows)]
            terms = np.unique(np.concatenate(walked))
            heated = len(terms)
            sources = [
                replace(source, terms=terms) if isinstance(source, ShardRows) else source
                for source in self._rows(flows, self._bounds, heated)
            ]
        parts = zip(np.diff(self._bounds).tolist(), self.columns, sources, strict=False)
        blocks = [Block(width, columns, rows) for width, columns, rows in parts]
        return blocks, heated + self.n_penalised - linked

    def _rows(self, flows: Flows | None, bounds: list[int], heated: int) -> list[Source[HeatRows]]:
        starts, ranks = self._shard_starts, self.ordering.ranks.windows(bounds)
        linked = self.n_linked if flows else 0
        sources: list[Source[HeatRows]] = []
        for low, high in pairwise(bounds):
            if flows is None or low >= linked:
                # Features with no walks each have a term of the penalty to themselves.
                first, count = heated + low - linked, high - low
                sources.append(Deferred(HeatRows.alone, (first, count), count))
                continue
            shard = int(np.searchsorted(starts, low, "right")) - 1
            if self.given is None:  # the walks start at the linked columns, and nowhere else
                local = np.arange(low, high) - starts[shard]
            else:
                local = next(ranks) - feature_vertices(flows).starts[shard]
            run: slice | np.ndarray = slice(int(local[0]), int(local[-1]) + 1)
            if local[-1] - local[0] >= high - low:
                run = np.packbits(np.bincount(local))
            sources.append(ShardRows(shards_of(flows)[shard], run, (high - low) * self.width))
        return sources


def _no_ranks(features: Features) -> Sharded:
    """A rank of -1 for every column, in the shards of their names."""
    names = features.name_shards
    spans, folder = (
        ([(0, features.n_features)], None) if names is None else (names.spans, names.folder)
    )
    shards = [put_shard(folder, np.full(high - low, -1, np.int32)) for low, high in spans]
    return Sharded(shards, folder)


def simulate_for(graph: Graph, walk: Walk, positions: np.ndarray | None, held: bool) -> Flows:
    """Simulate flows for one fit: in memory if `held`, and otherwise in a temporary folder."""
    folder = MemoryFolder() if held else scratch_folder()
    return simulate_positions(
        graph, folder, walk, None if positions is None else positions.astype(np.int64)
    )


def _centred(X: np.ndarray, weights: np.ndarray, far: float) -> tuple[np.ndarray, np.ndarray]:
    """X with the means taken off the columns that are `far` standard deviations from 0.

    The intercept absorbs them, and taking them off first saves digits. A column that is constant
    up to rounding becomes exactly 0, since nothing would then tell its rounding from a signal.
    """
    columns = Columns.of(X)
    means, spreads = columns.moments(weights / weights.sum())
    means[np.abs(means) <= far * spreads] = 0
    centred = columns.matrix()
    if means.any():
        centred = np.subtract(centred, means, order="F")
        flat = np.flatnonzero(spreads <= ROUNDING * np.abs(means))
        centred[np.ix_(np.flatnonzero(weights), flat)] = 0
    return centred, means
