"""Writing a fit's blocks afresh, with the features in the order of their buckets.

It is one shuffle. Each lane sends its features to *groups* of buckets, and a task for each group
sorts them and cuts them into blocks.
"""

import uuid
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slots, put_slots
from ..blocks.columns import Columns
from ..blocks.executor import Block, Lane
from ..blocks.roles import ForLanes, Listed, PerFeature
from .exchange import Deferred, Shelf, Shelved
from .label_propagation import Buckets
from .lanes import Each, Lanes
from .sharing import shelve_packed

_BLOCK_ENTRIES = 3 * 2**20  # of X and P together
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over the unit interval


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


def reshuffle(
    lanes: Lanes, grouping: Buckets, folder: Folder, most: int
) -> list[tuple[Block, Shelved]]:
    """The new blocks, each with its features' old places. A task holds about `most` entries."""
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
    parts = [part for name in names if len((part := _read(folder, name, slot, n_samples)).origins)]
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
