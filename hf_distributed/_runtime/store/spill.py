"""Temporary files for shuffles: one task writes a slot for each task that reads.

A file is a table of (start, stop, checksum) for each slot, then the slots as Arrow streams.
A reader fetches its own slot alone, so the bytes read equal the bytes written. On a remote store
a process remembers the part of the table that it has read, so a further slot takes one request.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from ..errors import DamagedError
from .folder import Folder, LocalFolder, checksum
from .pool import in_order
from .urls import resolve

Item = TypeVar("Item")
Content = TypeVar("Content")
Place = Sequence[int]  # a slot's row in its file's table

_ROW_BYTES = 24
_PAGE_ROWS, _KEPT_PAGES = 128, 4096  # of the files' tables, 12 MiB in all
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


def is_remote(folder: Folder) -> bool:
    """Whether each request to `folder` crosses a network."""
    return folder.shared and not isinstance(folder, LocalFolder)


def is_concurrent(folder: Folder) -> bool:
    """Whether `folder` gains by having many requests under way."""
    # A store that is not asynchronous, such as SFTP, would open a connection for each thread.
    return is_remote(folder) and bool(resolve(folder.url)[0].async_impl)


def read_ahead(
    folder: Folder, read: Callable[[Item], Content], items: Sequence[Item], at_once: int
) -> Iterator[Content]:
    """``map(read, items)``, with up to `at_once` requests under way if `folder` gains by it."""
    return in_order(read, items, at_once if len(items) > 1 and is_concurrent(folder) else 1)


def read_concurrently(
    folder: Folder, read: Callable[[Item], Content], items: Sequence[Item]
) -> list[Content]:
    """``[read(item) for item in items]``, with many requests under way if `folder` gains by it."""
    return list(read_ahead(folder, read, items, len(items)))


def put_slots(
    folder: Folder,
    name: str,
    columns: Mapping[str, np.ndarray | pa.Array],
    bounds: np.ndarray | None = None,
) -> list[Place]:
    """Write rows ``bounds[k]:bounds[k + 1]`` of `columns` as slot k; with no bounds, as slot 0.

    A reader that is given a slot's place, which this returns, need not look in the table.
    """
    batch = pa.record_batch(dict(columns))
    cuts = [0, batch.num_rows] if bounds is None else bounds.tolist()
    # A stream is its schema and then its rows. A large shuffle has a million slots, and
    # opening a stream writer for each would take longer than writing them.
    head, pool = batch.schema.serialize(), pa.system_memory_pool()
    index: list[Place] = []
    at = _ROW_BYTES * (len(cuts) - 1)
    buffers: list[pa.Buffer | bytes] = []
    for slot, (low, high) in enumerate(pairwise(cuts)):
        rows, ending = batch.slice(low, high - low).serialize(pool), _ending(slot)
        stop = at + head.size + rows.size + len(ending)
        index.append((at, stop, int(checksum(head, rows, ending), 16)))
        buffers += head, rows, ending
        at = stop
    folder.write(name, np.array(index, "<u8").tobytes(), *buffers)
    return index


def _ending(slot: int) -> bytes:
    """A slot ends with its number, where Arrow does not look. The first two releases wrote none."""
    return _END_OF_STREAM + slot.to_bytes(8, "little")


def get_slot(folder: Folder, name: str, slot: int | Place | None = None) -> pa.Table:
    """Read and verify a slot by its number or place. With no `slot`, the file has only one."""
    data = _only_slot(folder, name) if slot is None else _slot(folder, name, slot)
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


def get_slot_of_each(folder: Folder, names: Iterable[str], slot: int) -> list[pa.Table]:
    """The same slot of several files."""
    return read_concurrently(folder, lambda name: get_slot(folder, name, slot), list(names))


def get_slots(folder: Folder, names: Iterable[str], slot: int) -> pa.Table:
    """The same slot of several files, end to end."""
    return pa.concat_tables(get_slot_of_each(folder, names, slot))


def _only_slot(folder: Folder, name: str) -> memoryview:
    try:
        file = memoryview(folder.read(name)).toreadonly()
    except FileNotFoundError:
        raise folder.damaged(name, "is missing") from None
    return _verified(folder, name, file[:_ROW_BYTES], lambda start, stop: file[start:stop])


def _slot(folder: Folder, name: str, slot: int | Place) -> bytes:
    def fetch(start: int, stop: int) -> bytes:
        return folder.get_ranges(name, [start], [stop])[0]

    if isinstance(slot, Sequence):
        return _verified(folder, name, np.array(slot, "<u8").tobytes(), fetch)
    slot = int(slot)
    if is_remote(folder):
        # The file may have been written anew, so a remembered row is only a guess at the place.
        with suppress(DamagedError, FileNotFoundError):
            page, at = divmod(slot * _ROW_BYTES, _PAGE_ROWS * _ROW_BYTES)
            row = _table_page(folder.url, name, page)[at : at + _ROW_BYTES]
            if (data := _verified(folder, name, row, fetch)).endswith(_ending(slot)):
                return data
    return _verified(folder, name, fetch(slot * _ROW_BYTES, (slot + 1) * _ROW_BYTES), fetch)


@lru_cache(_KEPT_PAGES)
def _table_page(url: str, name: str, page: int) -> bytes:
    # This takes the URL, because a scratch folder is kept for as long as its object is.
    size = _PAGE_ROWS * _ROW_BYTES
    return Folder(url).read_ranges(name, [page * size], [(page + 1) * size])[0]


def _verified(folder: Folder, name: str, row: Any, fetch: Callable[[int, int], Content]) -> Content:
    """The bytes that a row of the file's table describes."""
    if len(row) < _ROW_BYTES:
        raise folder.damaged(name, "is cut short")
    start, stop, expected = np.frombuffer(row, "<u8").tolist()
    if not 0 < start < stop < start + 2**34:
        raise folder.damaged(name)
    data = fetch(start, stop)
    if int(checksum(data), 16) != expected:
        raise folder.damaged(name)
    return data
