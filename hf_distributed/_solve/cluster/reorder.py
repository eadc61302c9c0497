"""Lanes that take the features in an order of their own, which makes their passes quicker.

Only the methods that move a field in or out know of it. To a pass, any order is as good.
"""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.cluster.memory import worker_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import run_tasks, worker_threads
from ..._runtime.stage.overlap import run_overlapped
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slots, is_concurrent, put_slots, read_concurrently
from ..blocks.columns import Columns
from ..blocks.executor import Block, Lane, Source
from ..blocks.heat_rows import HeatRows, length_order
from ..blocks.roles import ForLanes, Listed, PerFeature
from .label_propagation import Buckets, WalkedRows, group, with_homes
from .lanes import Lanes
from .sharing import shelve_packed
from .shelves import Deferred, Shelf, Shelved
from .station import Each

# Ordering by community costs about three rounds. It pays once the lanes' vectors over the terms
# together outgrow the processor's cache, provided that X does not far outweigh the endpoints.
_SCATTERED_TERMS = 2**23
_MOST_X = 2.0
_SHUFFLE_BYTES = 32  # for each entry that a task of the shuffle holds, with its copies
_SHUFFLE_ENTRIES = 2**22, 2**26  # the least and the most that it is given
_BLOCK_ENTRIES = 3 * 2**20  # of X and P together
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over the unit interval


def _returned(
    folder: Folder, names: list[str], slot: int, width: int, n_rows: int | None
) -> np.ndarray:
    """One old block's part of a field, of which each lane has written some."""
    places, *rows = (column.to_numpy() for column in get_slots(folder, names, slot).columns)
    values = np.empty((len(rows), width), rows[0].dtype)
    values[:, places] = rows
    return values[0] if n_rows is None else values


class Reordered(Lanes):
    """`origins` has each new block's places in the old order, and `sizes` the old blocks' sizes."""

    def __init__(
        self,
        blocks: Sequence[Block],
        n_samples: int,
        n_terms: int,
        scratch: Folder | None,
        origins: Sequence[Shelved | range],
        sizes: Sequence[int],
        stored: Folder | None = None,
    ) -> None:
        """`stored` is kept for the new blocks' sake."""
        super().__init__(blocks, n_samples, n_terms, scratch)
        self.origins, self.stored = list(origins), stored
        self.old_bounds = np.array(list(accumulate(sizes, initial=0)))

    def _origins_by_lane(self) -> list[list[Shelved | range]]:
        firsts = list(accumulate((block.n_features for block in self.blocks), initial=0))
        return [self.origins[a:b] for a, b in pairwise(np.searchsorted(firsts, self.bounds))]

    def collect(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        if not self.is_per_feature(values):
            return super().collect(values, places)
        ordered = super().collect(values)
        restored = np.empty_like(ordered)
        restored[..., _joined(self.origins)] = ordered
        return restored if places is None else restored.take(places, -1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return super().spread(values.take(_joined(self.origins), -1))

    def places(self) -> np.ndarray:
        return self.over_features(_old_places, Each.of(self._origins_by_lane()))

    def _given_spans(self) -> list[tuple[int, int]]:
        return list(pairwise(self.old_bounds.tolist()))

    def _shelved_blocks(self, values: np.ndarray, shelf: Shelf) -> list[Source[np.ndarray]]:
        origins = Each.of(self._origins_by_lane())
        sent = self.over_features(_send_back, values, origins, self.old_bounds, shelf)
        names, n_rows = [name for name, _ in sent], sent[0][1]
        sources = [
            Deferred(_returned, (self.scratch, names, k, high - low, n_rows), high - low, shelf)
            for k, (low, high) in enumerate(self._given_spans())
        ]
        if shelf.folder is None or not is_concurrent(shelf.folder):
            return list(sources)
        # A block takes a request for each lane, which is too many for the driver to make.
        jobs = [(source, shelf) for source in sources]
        pieces = run_overlapped("return coefficients", _shelve, jobs, shelf.folder)
        pairs = zip(pieces, sources, strict=True)
        return [Deferred(np.asarray, (piece,), source.n_entries, shelf) for piece, source in pairs]


def _shelve(source: Source[np.ndarray], shelf: Shelf) -> Shelved:
    return shelf.put(source.load())


def _joined(origins: Sequence[Shelved | range]) -> np.ndarray:
    return np.concatenate(
        [
            np.arange(run.start, run.stop, dtype=np.uint32)
            if isinstance(run, range)
            else run.load()
            for run in origins
        ]
    )


def _old_places(lane: Lane, origins: list[Shelved | range]) -> PerFeature:
    return _joined(origins).astype(np.int64)


def _send_back(
    lane: Lane,
    values: PerFeature,
    origins: list[Shelved | range],
    bounds: np.ndarray,
    shelf: Shelf,
) -> Listed:
    assert shelf.folder is not None
    # Sorting one word that holds both the old place and the new one is fastest.
    keys = _joined(origins).astype(np.int64) << 32
    keys |= np.arange(len(keys), dtype=np.uint32)
    keys.sort()
    cuts, name = np.searchsorted(keys, bounds << 32), f"{shelf.stem}/{uuid.uuid4().hex}"
    places = (keys >> 32).astype(np.uint32) - np.repeat(
        bounds[:-1].astype(np.uint32), np.diff(cuts)
    )
    keys &= 2**32 - 1
    rows = {str(k): row[keys] for k, row in enumerate(np.atleast_2d(values))}
    put_slots(shelf.folder, name, {"place": places} | rows, cuts)
    return [(name, len(values) if values.ndim > 1 else None)]


def by_length(columns: Columns, rows: HeatRows, n_terms: int, count: int) -> Reordered:
    """`count` lanes of threads for a sparse problem in memory, with like features together."""
    order = length_order(columns, rows)
    work = np.r_[0, np.cumsum(np.diff(columns.starts + rows.starts)[order])]
    cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
    runs = [order[low:high] for low, high in pairwise(cuts)]
    blocks = [Block.of(columns.take(run), rows.take(run)) for run in runs]
    origins = [Shelved(run) for run in runs]
    return Reordered(blocks, columns.n_samples, n_terms, None, origins, [len(order)])


def is_scattered(n_terms: int, n_lanes: int, x_entries: int, endpoints: int) -> bool:
    """Whether a fit of this size is worth ordering, if its graph has communities."""
    return n_terms * n_lanes >= _SCATTERED_TERMS and x_entries <= _MOST_X * endpoints


def by_community(
    blocks: list[Block], n_samples: int, n_terms: int, scratch: Folder | None
) -> Lanes:
    """Lanes for these blocks, with the features ordered by community if that pays.

    The terms must be the graph's vertices, and then those of the features that have no walks.
    The blocks of those features must come last.
    """
    walked = [
        replace(block, rows=Deferred(with_homes, (rows,), rows.n_entries + block.n_features))
        for block in blocks
        if isinstance(rows := block.rows, WalkedRows)
    ]
    lone, homes = blocks[len(walked) :], sum(block.n_features for block in walked)
    heated = n_terms - sum(block.n_features for block in lone)
    x_entries, endpoints = np.sum([(b.columns.n_entries, b.rows.n_entries) for b in blocks], axis=0)
    if is_scattered(heated, len(worker_threads()), x_entries, endpoints):
        unordered = Lanes(walked, n_samples, heated, scratch, keep_blocks=False)
        if (grouping := group(unordered)) is not None:
            (room, threads), stored = worker_memory(), scratch_folder()
            most = int(np.clip(room // (threads * _SHUFFLE_BYTES), *_SHUFFLE_ENTRIES))
            new, origins = zip(*_reshuffle(unordered, grouping, stored, most), strict=True)
            firsts = accumulate((block.n_features for block in lone), initial=homes)
            places = [*origins, *(range(*span) for span in pairwise(firsts))]
            sizes = [block.n_features for block in blocks]
            return Reordered([*new, *lone], n_samples, n_terms, scratch, places, sizes, stored)
        unordered.close()
    return Lanes(blocks, n_samples, n_terms, scratch)


def _columns(n_samples: int, lengths: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Columns:
    """Columns are kept with their lengths, which take a byte each where starts would take eight."""
    starts = np.zeros(len(lengths) + 1, np.uint64)
    starts[1:] = lengths
    return Columns(n_samples, starts.cumsum(out=starts), rows, values)


class _Batch(NamedTuple):
    """Some features on their way: their places in the old order, buckets, endpoints and columns."""

    origins: np.ndarray
    buckets: np.ndarray
    table: np.ndarray
    columns: Columns

    @classmethod
    def join(cls, parts: "Sequence[_Batch]") -> "_Batch":
        *arrays, columns = zip(*parts, strict=True)
        origins, buckets, table = map(np.concatenate, arrays)
        return cls(origins, buckets, table, Columns.join(list(columns)))

    def take(self, which: np.ndarray) -> "_Batch":
        origins, buckets, table = (array.take(which, 0) for array in self[:3])
        return _Batch(origins, buckets, table, self.columns.take(which))


def _reshuffle(
    lanes: Lanes, grouping: Buckets, folder: Folder, most: int
) -> list[tuple[Block, Shelved]]:
    """The blocks written afresh in the order of the buckets, each with its features' old places.

    Each lane sends its features to *groups* of buckets, and a task for each group sorts them and
    cuts them into blocks. A task holds about `most` entries.
    """
    # A bucket that is larger than a group is spread over several.
    edges = np.r_[0, np.cumsum(grouping.entries)] / grouping.entries.sum()
    count = max(-(-lanes.n_entries // most), len(lanes.lanes))  # so that each lane gets a block
    arguments = grouping.numbers, grouping.buckets, Each.of(lanes.bounds), edges * count
    names = lanes.over_features(_send, *arguments, folder, most)
    lanes.close()
    jobs = [(folder, names, k, lanes.n_samples) for k in range(count)]
    built = run_tasks("order features", _build, jobs, local=lanes.scratch is None)
    folder.remove("sent")
    return [pair for pairs in built for pair in pairs]


def _send(
    lane: Lane,
    numbers: ForLanes,
    buckets: PerFeature,
    first: int,
    edges: np.ndarray,
    folder: Folder,
    most: int,
) -> Listed:
    names, waiting, entries = [], [], 0
    for (at, rows), (_, columns) in zip(lane.rows(), lane.columns(), strict=True):
        if columns.rows is None:
            columns = Columns.of(sp.csc_array(columns.matrix()))
        origins = np.arange(first + at.start, first + at.stop, dtype=np.uint32)
        waiting.append(_Batch(origins, buckets[at], rows.renamed(numbers, 1), columns))
        entries += rows.n_entries + columns.n_entries
        if entries >= most or at.stop == lane.n_features:
            batch, waiting, entries = _Batch.join(waiting), [], 0
            low, high = edges[batch.buckets], edges[batch.buckets + 1]
            count = round(edges[-1])
            groups = np.minimum(low + batch.origins * _GOLDEN % 1 * (high - low), count - 1)
            groups = groups.astype(np.min_scalar_type(count))  # short keys get a radix sort
            bounds = np.r_[0, np.cumsum(np.bincount(groups, minlength=count))]
            batch = batch.take(np.argsort(groups, kind="stable"))
            names.append(_write(folder, batch, bounds))
    return names


def _write(folder: Folder, batch: _Batch, bounds: np.ndarray) -> str:
    name, columns = f"sent/{uuid.uuid4().hex}", batch.columns
    lengths = np.diff(columns.starts).astype(np.uint32)
    features = {"origin": batch.origins, "bucket": batch.buckets, "length": lengths}
    put_slots(folder, f"{name}/features", features, bounds)
    put_slots(folder, f"{name}/P", {"term": batch.table.ravel()}, bounds * batch.table.shape[1])
    cells = {"row": columns.rows, "value": columns.values}
    put_slots(folder, f"{name}/X", cells, columns.starts[bounds].astype(np.int64))
    return name


def _read(folder: Folder, name: str, slot: int, n_samples: int) -> _Batch:
    (origins, buckets, lengths), (terms,), (rows, values) = (
        [column.to_numpy() for column in get_slots(folder, [f"{name}/{part}"], slot).columns]
        for part in ("features", "P", "X")
    )
    table = terms.reshape(len(origins), len(terms) // max(len(origins), 1))
    return _Batch(origins, buckets, table, _columns(n_samples, lengths, rows, values))


def _build(
    folder: Folder, names: list[str], slot: int, n_samples: int
) -> list[tuple[Block, Shelved]]:
    parts = read_concurrently(folder, lambda name: _read(folder, name, slot, n_samples), names)
    parts = [part for part in parts if len(part.origins)]
    if not parts:
        return []
    batch, shelf, built = _Batch.join(parts), Shelf(folder, f"blocks/{slot}"), []
    del parts
    # Columns of one length go together, so that the processor foresees where each loop ends.
    lengths = np.diff(batch.columns.starts).astype(np.int64)
    order = np.lexsort([np.minimum(lengths, 255).astype(np.uint8), batch.buckets])
    work = np.r_[0, np.cumsum(lengths[order] + batch.table.shape[1])]
    even = np.linspace(0, work[-1], -(-work[-1] // _BLOCK_ENTRIES) + 1)
    for low, high in pairwise(np.unique(np.searchsorted(work, even))):
        origins, _, table, columns = batch.take(order[low:high])
        sizes = np.diff(columns.starts)
        arrays = sizes.astype(np.min_scalar_type(sizes.max())), columns.rows, columns.values
        pieces = [shelf.put(np.asarray(array)) for array in arrays]
        source = Deferred(_columns, (n_samples, *pieces), columns.n_entries)
        block = Block(len(origins), source, shelve_packed(shelf, table))
        built.append((block, shelf.put(origins)))
    return built
