"""Temporary files for shuffles: one task writes a slot for each task that reads.

A file is a table of (start, stop, checksum) for each slot, then the slots as Arrow streams.
A reader fetches its own slot alone, so the bytes read equal the bytes written.
"""

from collections.abc import Iterable, Mapping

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
    table = pa.table(dict(columns))
    bounds = np.array([0, table.num_rows]) if bounds is None else bounds
    index = np.zeros((len(bounds) - 1, 3), "<u8")
    slots, at = [], index.nbytes
    for k in range(len(index)):
        rows = table.slice(bounds[k], bounds[k + 1] - bounds[k])
        size = pa.MockOutputStream()
        _stream(rows, size)
        slot = pa.py_buffer(np.empty(size.size(), np.uint8))
        _stream(rows, pa.FixedSizeBufferWriter(slot))
        index[k] = at, at + slot.size, int(checksum(slot), 16)
        slots.append(slot)
        at += slot.size
    folder.write(name, index.tobytes(), *slots)


def _stream(table: pa.Table, sink: pa.NativeFile) -> None:
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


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
