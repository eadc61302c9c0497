"""Storing X as blocks of columns, by one shuffle of its entries."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._runtime.cluster.memory import cached, release
from ..._runtime.cluster.tasks import on_every_process
from ..._runtime.stage.output import Site
from ..._runtime.stage.overlap import run_overlapped
from ..._runtime.store.folder import Entry, Folder
from ..._runtime.store.spill import get_slots, put_slots
from ..._solve.blocks.columns import Columns
from ..._tables.features.repeats import combine_cells
from .sharded import Sharded, put_shard

Entries = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]  # rows, columns and values


@dataclass(frozen=True)
class StoredColumns:
    """A block in one file: the starts, then the values, then the rows unless it is dense."""

    folder: Folder
    entry: Entry
    n_samples: int
    n_features: int
    n_entries: int
    dtype: str

    def load(self) -> Columns:
        data = np.require(np.frombuffer(self.folder.get(self.entry), np.uint8), requirements="W")
        first = 8 * (self.n_features + 1)
        second = first + self.n_entries * np.dtype(self.dtype).itemsize
        rows = data[second:].view(np.uint32) if len(data) > second else None
        if not self.n_entries:
            rows = np.empty(0, np.uint32)
        return Columns(
            self.n_samples, data[:first].view(np.uint64), rows, data[first:second].view(self.dtype)
        )


def store_blocks(
    site: Site,
    read: Callable[..., Entries],
    pieces: Sequence[tuple],
    n_samples: int,
    place: Sharded,
    bounds: Sequence[int],
    repeats: str | None = None,
) -> list[StoredColumns]:
    """Store the columns whose places are ``bounds[k]:bounds[k + 1]`` as block k.

    ``read(*piece)`` yields the entries of X, in any order. `place` has each column's place.
    All the entries of a cell meet in one block, where they are combined by the rule `repeats`. A
    `RepeatedEntry` has a place for its column.
    """
    if place.folder is None:  # so that it does not travel with every task
        place = Sharded([put_shard(site.folder, place.whole(), site.spill)])
    edges = np.array(bounds)
    try:
        jobs = [(site, k, place, edges, read, *piece) for k, piece in enumerate(pieces)]
        routed = run_overlapped("route features", _route, jobs, site.folder)
        names = [name for sent in routed for name in sent]
    finally:
        on_every_process(release)
    spans = enumerate(pairwise(edges.tolist()))
    jobs = [(site, k, names, n_samples, low, high, repeats) for k, (low, high) in spans]
    blocks = run_overlapped("write column blocks", _build, jobs, site.folder)
    on_every_process(release)
    site.folder.remove(site.spill)
    # A scratch folder is deleted once the driver drops its object, so the blocks must refer to it.
    return [replace(block, folder=site.folder) for block in blocks]


def _route(
    site: Site,
    k: int,
    shards: Sharded,
    bounds: np.ndarray,
    read: Callable[..., Entries],
    *piece: object,
) -> list[str]:
    place = cached((site.folder.url, site.data), "place", shards.whole, np.inf)
    names: list[str] = []
    for rows, columns, values in read(*piece):
        # Sorting one word that holds both the place and the entry's number is fastest.
        keys = np.sort(place[columns].astype(np.int64) << 32 | np.arange(len(columns)))
        order, places = keys & (2**32 - 1), (keys >> 32).astype(np.int32)
        table = {
            "row": rows[order].astype(np.int32),
            "place": places,
            "value": values[order].astype(float),
        }
        names.append(f"{site.spill}/entries/{k}-{len(names)}")
        put_slots(site.folder, names[-1], table, np.searchsorted(places, bounds))
    return names


def _build(
    site: Site, k: int, names: list[str], n_samples: int, low: int, high: int, repeats: str | None
) -> StoredColumns:
    rows, places, values = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    if names:
        rows, places, values = (c.to_numpy() for c in get_slots(site.folder, names, k).columns)
    X = sp.csc_array((values, (rows, places - low)), (n_samples, high - low))
    if X.nnz < len(values) and repeats != "sum":  # SciPy has summed them
        rows, places, values = combine_cells(rows, places, values, repeats)
        X = sp.csc_array((values, (rows, places - low)), X.shape)
    dense = 3 * X.nnz > 2 * n_samples * (high - low)
    return store(
        site.folder, f"{site.data}/columns/{k}", Columns.of(X.toarray("F") if dense else X)
    )


def store(folder: Folder, name: str, columns: Columns) -> StoredColumns:
    """Write one block, in single precision if that loses nothing."""
    with np.errstate(over="ignore"):
        narrow = columns.values.astype(np.float32)
    values = narrow if (narrow == columns.values).all() else columns.values
    arrays = [columns.starts, values] + ([] if columns.rows is None else [columns.rows])
    entry = folder.put(name, b"".join(array.tobytes() for array in arrays))
    return StoredColumns(
        folder, entry, columns.n_samples, len(columns), len(values), values.dtype.str
    )
