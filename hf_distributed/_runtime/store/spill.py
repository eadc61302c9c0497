"""Temporary files for shuffles: one task writes a slot for each task that reads.

A file is a table of (start, stop, checksum) for each slot, then the slots as Arrow streams.
A reader fetches its own slot alone, so the bytes read equal the bytes written.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np
import pyarrow as pa

from .folder import Folder, checksum

_ROW_BYTES = 24


def put_slots(
    folder: Folder,
    name: str,
    columns: Mapping[str, np.ndarray | pa.Array],
    bounds: np.ndarray | None = None,
) -> None:
    """Write rows ``bounds[k]:bounds[k + 1]`` of `columns` as slot k; with no bounds, as slot 0."""
    batch = pa.record_batch(dict(columns))
    cuts = [0, batch.num_rows] if bounds is None else bounds.tolist()
    # A stream is its schema and then its rows. A large shuffle has a million slots, and
    # opening a stream writer for each would take longer than writing them.
    head, pool = batch.schema.serialize(), pa.system_memory_pool()
    index, at = [], _ROW_BYTES * (len(cuts) - 1)
    buffers: list[pa.Buffer] = []
    for low, high in pairwise(cuts):
        rows = batch.slice(low, high - low).serialize(pool)
        stop = at + head.size + rows.size
        index.append((at, stop, int(checksum(head, rows), 16)))
        buffers += head, rows
        at = stop
    folder.write(name, np.array(index, "<u8").tobytes(), *buffers)


def get_slot(folder: Folder, name: str, slot: int = 0) -> pa.Table:
    """Read and verify one slot."""
    row = folder.get_ranges(name, [slot * _ROW_BYTES], [(slot + 1) * _ROW_BYTES])[0]
    start, stop, expected = np.frombuffer(row, "<u8").tolist()
    if not 0 < start < stop < start + 2**34:
        raise folder.damaged(name)
    data = folder.get_ranges(name, [start], [stop])[0]
    if int(checksum(data), 16) != expected:
        raise folder.damaged(name)
    return pa.ipc.open_stream(data).read_all()


def get_slots(folder: Folder, names: Iterable[str], slot: int) -> pa.Table:
    """The same slot of several files, end to end."""
    return pa.concat_tables([get_slot(folder, name, slot) for name in names])
