"""Sharing the blocks out among lanes, and the terms among owners, within the memory there is."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from dask.utils import format_bytes

from ..._runtime.errors import InputError
from ..blocks.executor import Block
from ..blocks.heat_rows import HeatRows
from ..blocks.packed_rows import PackedRows
from .shelves import Deferred, Shelf, Shelved

_BLOCK_BYTES = 64 * 2**20  # a block, while it is read and used
_OWNER_TERMS = 2**19  # at about 200 bytes a term, an owner then needs less than a lane
_OWN_NUMBERS = 0.6  # a lane that heats more than this share of the terms uses everyone's numbers
_FIELD_BYTES = 150  # for each vertex, in the fields that a round uses


class Run(NamedTuple):
    """A lane's blocks, from number `first`. `terms` has those that they heat, or None for all."""

    blocks: list[Block]
    first: int
    n_terms: int
    terms: Shelved | None = None


class Budgets(NamedTuple):
    """The lanes that a worker runs at once, and the bytes that it keeps of blocks and of fields."""

    lanes: int
    blocks: int
    fields: float


class Layout(NamedTuple):
    """Lane k has ``runs[k]``, and owner k the terms ``owners[k]:owners[k + 1]``."""

    runs: list[Run]
    owners: list[int]
    n_samples: int
    budgets: Budgets

    @property
    def bounds(self) -> list[int]:
        """Where each lane's features start."""
        sizes = (sum(block.n_features for block in run.blocks) for run in self.runs)
        return list(accumulate(sizes, initial=0))

    def budgets_among(self, n_workers: int) -> Budgets:
        """With fewer workers than were planned for, each holds the heat of further lanes."""
        lanes, blocks, fields = self.budgets
        further = max(-(-len(self.runs) // n_workers) - lanes, 0)
        heat = further * 16 * max(run.n_terms for run in self.runs)
        return Budgets(lanes, max(blocks - heat, 0), max(fields - max(heat - blocks, 0), 0))


def dealt(count: int, n_workers: int, seat: int) -> range:
    """One worker's share of so many lanes or owners. Those next to each other stay together."""
    return range(count * seat // n_workers, count * (seat + 1) // n_workers)


def lane_bytes(n_terms: int, n_features: int, n_samples: int) -> int:
    """The memory that one lane needs for each row of coefficients, apart from cached blocks."""
    return 10 * n_terms + 28 * n_features + 40 * n_samples + _BLOCK_BYTES


def count_lanes(
    n_terms: int, n_features: int, n_samples: int, n_workers: int, room: int, threads: int
) -> int:
    """How many lanes each worker can run at once. Refuses if it cannot run one."""
    for lanes in range(threads, 0, -1):
        needed = lanes * lane_bytes(n_terms, n_features // (lanes * n_workers), n_samples)
        if needed <= room:
            return lanes
    raise InputError(
        f"This fit needs {format_bytes(needed)} of working memory on a worker, which has "
        f"{format_bytes(room)} to spare. Raise --memory-limit, or use solver='cd' (--solver cd), "
        "which runs on the driver."
    )


def budgets_for(
    blocks: list[Block], n_terms: int, n_samples: int, n_workers: int, room: int, threads: int
) -> Budgets:
    """Blocks and fields get half of what the lanes leave, unless the blocks alone need more."""
    n_features = sum(block.n_features for block in blocks)
    lanes = count_lanes(n_terms, n_features, n_samples, n_workers, room, threads)
    spare = room - lanes * lane_bytes(n_terms, n_features // (lanes * n_workers), n_samples)
    fields = min(_FIELD_BYTES * max(n_terms, n_features) // n_workers, spare // 2)
    loaded = 16 * n_features + sum(12 * b.columns.n_entries + 4 * b.rows.n_entries for b in blocks)
    cached = min(max(loaded // n_workers, spare // 2), spare - fields)
    return Budgets(lanes, cached, spare - cached)


def lane_cuts(blocks: list[Block], count: int) -> list[int]:
    """Where to cut the blocks into at most `count` runs of about equal work."""
    work = np.cumsum([0] + [block.n_entries for block in blocks])
    even = np.linspace(0, work[-1], count + 1)
    return sorted(set(np.abs(work[:, None] - even).argmin(axis=0).tolist()))


def owner_bounds(n_terms: int, threads: int) -> list[int]:
    count = min(threads * -(-n_terms // (threads * _OWNER_TERMS)), n_terms)
    return [k * n_terms // count for k in range(count + 1)]


def shelve_rows(shelf: Shelf, rows: HeatRows) -> Deferred[HeatRows]:
    if rows.counts is None:  # rows of equally many endpoints need no starts
        return Deferred(HeatRows.of, (shelf.put(rows.table.view(np.int32)),), rows.n_entries)
    arrays = map(shelf.put, (rows.starts, rows.terms, rows.counts))
    return Deferred(HeatRows, (*arrays, rows.unit), rows.n_entries)


def shelve_packed(shelf: Shelf, table: np.ndarray) -> Deferred[PackedRows]:
    arrays = map(shelf.put, PackedRows.of(table).arrays)
    return Deferred(PackedRows, (*arrays, table.shape[1]), table.size)


def localise(run: Run, shelf: Shelf) -> Run:
    """Number a lane's terms from 0, so that its vectors need be no longer than they are many."""
    heated = np.zeros(run.n_terms, bool)
    for block in run.blocks:
        heated[block.rows.load().load().terms] = True  # the second load unpacks
    if np.count_nonzero(heated) > _OWN_NUMBERS * len(heated):
        return run
    rank, renumbered = np.cumsum(heated, dtype=np.uint32) - np.uint32(1), []
    for block in run.blocks:
        kept = block.rows.load()
        rows = kept.load()
        rows = replace(rows, terms=rank[rows.terms])
        if isinstance(kept, PackedRows):  # terms that were near stay near
            renumbered.append(replace(block, rows=shelve_packed(shelf, rows.table)))
        else:
            renumbered.append(replace(block, rows=shelve_rows(shelf, rows)))
    terms = np.flatnonzero(heated).astype(np.uint32)
    return Run(renumbered, run.first, len(terms), shelf.put(terms))
