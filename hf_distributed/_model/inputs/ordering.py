"""Sorting the columns of X into the solver's order, shard by shard.

Each column gets a *key*: the rank of its vertex if it has one and is penalised, and otherwise a
larger number, by its role and then its index. The keys are counted in *cells* of equal width, and
neighbouring cells make a *run*, which one task sorts. A table's sorted ids are nearly in the order
of their vertices, so a run draws on few shards.
"""

import uuid
from dataclasses import dataclass

import numpy as np

from ..._runtime.limits import MAX_VERTICES
from ..._runtime.store.folder import Folder
from .column_roles import ColumnRoles
from .sharded import Sharded, VectorShard, over_shards, put_shard

_CELL_BITS = 18  # a run has at most twice a cell's width in columns
_ROLE_BITS = 31  # a key's lower bits hold a rank or a column's index, and its upper bits the role
_ALONE, _FREE, _DROPPED = 1, 2, 3


@dataclass(frozen=True)
class Ordering:
    """`order` has the column at each place, and `place` is its inverse.

    The `n_linked` penalised columns that have a vertex come first, and `ranks` starts with their
    vertices' ranks, which ascend. Then come the other penalised columns, the free ones and the
    dropped ones.
    """

    order: Sharded
    place: Sharded
    ranks: Sharded
    n_linked: int
    n_penalised: int

    @classmethod
    def of(cls, order: np.ndarray) -> "Ordering":
        """The columns in this order, with none of them linked."""
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))
        there, back, ranks = map(Sharded.of, (order.astype(np.int32), place, place[:0]))
        return cls(there, back, ranks, 0, len(order))

    def linked_below(self, ranks: np.ndarray) -> np.ndarray:
        """How many linked columns have a rank under each of `ranks`."""
        limits = ranks.astype(np.int32)
        return np.asarray(sum(np.searchsorted(shard, limits) for shard in self.ranks))


def sort_columns(ranks: Sharded, roles: ColumnRoles) -> Ordering:
    """`ranks` has the rank of each column's vertex, or -1."""
    folder, stem, stored = ranks.folder, f"keys-{uuid.uuid4().hex}", ranks.folder is not None
    spans = zip(ranks.shards, ranks.spans, strict=True)
    jobs = [(shard, low, roles.between(low, high)) for shard, (low, high) in spans]
    keyed = over_shards("key columns", _key, jobs, folder, stem, _CELL_BITS, stored=stored)
    key_shards, shard_cells, shard_counts = zip(*keyed, strict=True)
    cells, which = np.unique(np.concatenate(shard_cells), return_inverse=True)
    counts = np.bincount(which, np.concatenate(shard_counts)).astype(int)
    # A shard that is held in memory gains nothing from being sorted in parts.
    before = (np.cumsum(counts) - counts) >> _CELL_BITS if stored else 0 * counts
    firsts = cells[np.unique(before, return_index=True)[1]]
    runs_of = [np.unique(np.searchsorted(firsts, part, "right") - 1) for part in shard_cells]
    sources: list[list[tuple[VectorShard, int]]] = [[] for _ in firsts]
    for keys, (low, _), runs in zip(key_shards, ranks.spans, runs_of, strict=True):
        for run in runs:
            sources[run].append((keys, low))
    edges = np.r_[firsts, cells[-1] + 1] << _CELL_BITS
    wanted = list(zip(sources, edges[:-1], edges[1:], strict=True))
    by_run = over_shards("sort columns", _sort_run, wanted, folder, stored=stored)
    order, ordered = (Sharded(shards, folder) for shards in zip(*by_run, strict=True))
    back = [
        ([(order.shards[run], order.starts[run]) for run in runs], *span)
        for runs, span in zip(runs_of, ranks.spans, strict=True)
    ]
    place = Sharded(over_shards("place columns", _invert, back, folder, stored=stored), folder)
    if folder is not None:
        folder.remove(stem)
    role = cells >> (_ROLE_BITS - _CELL_BITS)
    n_linked, n_penalised = (int(counts[role < bound].sum()) for bound in (_ALONE, _FREE))
    return Ordering(order, place, ordered, n_linked, n_penalised)


def _key(
    shard: VectorShard,
    low: int,
    roles: ColumnRoles,
    folder: Folder | None,
    stem: str,
    cell_bits: int,
) -> tuple[VectorShard, np.ndarray, np.ndarray]:
    """One shard's keys, the cells that they fall in, and how many fall in each."""
    ranks = shard.load()
    role = np.where(roles.penalised(len(ranks)), np.where(ranks < 0, _ALONE, 0), _DROPPED)
    role[roles.free] = _FREE
    keys = np.where(role, role << _ROLE_BITS | np.arange(low, low + len(ranks)), ranks)
    return put_shard(folder, keys, stem), *np.unique(keys >> cell_bits, return_counts=True)


def _sort_run(
    sources: list[tuple[VectorShard, int]], first: int, last: int, folder: Folder | None
) -> tuple[VectorShard, VectorShard]:
    """The columns whose keys are in ``first:last`` in the order of those, and their ranks."""
    keys, columns = [], []
    for shard, low in sources:
        loaded = shard.load()
        inside = np.flatnonzero((loaded >= first) & (loaded < last))
        keys.append(loaded[inside])
        columns.append((inside + low).astype(np.int32))
    joined = np.concatenate(keys)
    order = np.argsort(joined, kind="stable")
    ranks = np.minimum(joined[order], MAX_VERTICES).astype(np.int32)  # which is above every rank
    return put_shard(folder, np.concatenate(columns)[order]), put_shard(folder, ranks)


def _invert(
    runs: list[tuple[VectorShard, int]], low: int, high: int, folder: Folder | None
) -> VectorShard:
    """The places of the columns ``low:high``."""
    place = np.empty(high - low, np.int32)
    for shard, start in runs:
        columns = shard.load()
        inside = np.flatnonzero((columns >= low) & (columns < high))
        place[columns[inside] - low] = inside + start
    return put_shard(folder, place)
