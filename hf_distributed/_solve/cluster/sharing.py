"""Sharing the blocks out among lanes, and the terms among owners, within the memory there is."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask.utils import format_bytes

from ..._runtime.errors import InputError
from ..blocks.executor import Block
from ..blocks.heat_rows import HeatRows
from ..blocks.packed_rows import PackedRows
from .exchange import Deferred, Shelf, Shelved

_BLOCK_BYTES = 64 * 2**20  # a block, while it is read and used
_OWNER_TERMS = 2**20  # at about 100 bytes a term, an owner then needs less than a lane
_OWN_NUMBERS = 0.6  # a lane that heats more than this share of the terms uses everyone's numbers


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


class Reach(NamedTuple):
    """The terms that a lane heats. Its terms ``cuts[k]:cuts[k + 1]`` belong to owner k.

    `places` has their places among that owner's terms, or None if they are all of them.
    """

    cuts: list[int]
    places: list[Shelved | None]

    @classmethod
    def everything(cls, owners: list[int]) -> "Reach":
        return cls(owners, [None] * (len(owners) - 1))


def localise(blocks: list[Block], owners: list[int], shelf: Shelf) -> tuple[list[Block], Reach]:
    """Number a lane's terms from 0, so that its vectors need be no longer than they are many."""
    heated = np.zeros(owners[-1], bool)
    for block in blocks:
        heated[block.rows.load().load().terms] = True  # the second load unpacks
    if np.count_nonzero(heated) > _OWN_NUMBERS * len(heated):
        return blocks, Reach.everything(owners)
    places = [np.flatnonzero(heated[low:high]).astype(np.int32) for low, high in pairwise(owners)]
    rank, renumbered = np.cumsum(heated, dtype=np.uint32) - np.uint32(1), []
    for block in blocks:
        kept = block.rows.load()
        rows = kept.load()
        rows = replace(rows, terms=rank[rows.terms])
        if isinstance(kept, PackedRows):  # terms that were near stay near
            renumbered.append(replace(block, rows=shelve_packed(shelf, rows.table)))
        else:
            renumbered.append(replace(block, rows=shelve_rows(shelf, rows)))
    cuts = np.cumsum([0] + [len(of_owner) for of_owner in places]).tolist()
    return renumbered, Reach(cuts, [shelf.put(of_owner) for of_owner in places])
