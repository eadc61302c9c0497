"""A sorted table of ids in several files, searched without reading all of it."""

import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .._runtime.store.folder import Entry, Folder, checksum
from .._runtime.store.manifest import fits
from .._runtime.store.parquet import get_table, to_parquet
from .._runtime.store.spill import read_ahead
from .dictionary import ID_TYPES, convert, cuts, factorize, flat, id_type

T = TypeVar("T")

_GROUP_ROWS = 8192
_FILES_AT_ONCE = 8


def put_vertices(folder: Folder, name: str, positions: np.ndarray, ids: pa.Array) -> Entry:
    """Write one file of a vertex table."""
    fences = [ids[k].as_py() for k in range(0, len(ids), _GROUP_ROWS)]
    table = pa.table({"position": positions.astype(np.int32), "id": ids})
    integers = id_type(ids) == "integer"
    ascending = ["position", "id"] if integers else ["position"]
    data = to_parquet(
        table.replace_schema_metadata({"fences": json.dumps(fences)}),
        row_group_size=_GROUP_ROWS,
        use_dictionary=False,
        write_page_checksum=True,
        column_encoding=dict.fromkeys(ascending, "DELTA_BINARY_PACKED"),
    )
    footer = len(data) - 8 - int.from_bytes(data[-8:-4].to_pybytes(), "little")
    return folder.put(name, data) | {
        "rows": len(ids),
        "first": fences[0] if fences else None,
        "consecutive": bool(integers and fences and ids[-1].as_py() - fences[0] == len(ids) - 1),
        "footer": {"offset": footer, "checksum": checksum(data[footer:])},
    }


def describes_vertices(entries: Sequence[Entry], kind: str) -> bool:
    """Whether these manifest entries are the files of one vertex table, in order."""
    if not all(fits(entry, {"rows": range(2**31)}) for entry in entries):
        return False
    filled = [entry for entry in entries if entry["rows"]]
    for entry in filled:
        shape = {
            "first": range(-(2**63), 2**63 - entry["rows"] + 1) if kind == "integer" else str,
            "consecutive": bool if kind == "integer" else (False,),
            "footer": {"offset": range(entry["bytes"]), "checksum": str},
        }
        if not fits(entry, shape):
            return False
    return all(a["first"] < b["first"] for a, b in pairwise(filled))


class VertexTable:
    """Sorted ids. An id's *rank* is its row, counted over all the files."""

    def __init__(self, folder: Folder, entries: Sequence[Entry], kind: str) -> None:
        self.folder, self.kind = folder, kind
        self.entries = [entry for entry in entries if entry["rows"]]
        self.starts = np.cumsum([0] + [entry["rows"] for entry in self.entries])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def _each(self, read: Callable[[int], T], files: Iterable[int]) -> Iterator[T]:
        return read_ahead(self.folder, read, list(files), _FILES_AT_ONCE)

    def ids(self) -> pa.Array:
        files = range(len(self.entries))
        return self._join(list(self._each(lambda k: self._read(self.entries[k], None), files)))

    def _positions_in(self, k: int) -> np.ndarray:
        return np.asarray(get_table(self.folder, self.entries[k], ["position"])[0].to_numpy())

    def positions(self) -> np.ndarray:
        """The graph position of every row."""
        columns = self._each(self._positions_in, range(len(self.entries)))
        return np.concatenate([np.empty(0, np.int32), *columns]).astype(np.int64)

    def positions_at(self, ranks: np.ndarray) -> np.ndarray:
        """The graph positions at ascending `ranks`."""
        bounds, picked = np.searchsorted(ranks, self.starts), np.empty(len(ranks), np.int64)
        files = np.flatnonzero(np.diff(bounds))
        for k, positions in zip(files, self._each(self._positions_in, files), strict=True):
            run = slice(bounds[k], bounds[k + 1])
            picked[run] = positions[ranks[run] - self.starts[k]]
        return picked

    def take(self, ranks: np.ndarray) -> pa.Array:
        """The ids at ascending `ranks`."""
        bounds = np.searchsorted(ranks, self.starts)

        def take_from(k: int) -> pa.Array:
            entry, rows = self.entries[k], ranks[bounds[k] : bounds[k + 1]] - self.starts[k]
            if entry["consecutive"]:
                return pa.array(rows.astype(np.int64) + entry["first"])
            groups, slot = np.unique(rows // _GROUP_ROWS, return_inverse=True)
            return self._read(entry, groups).take(slot * _GROUP_ROWS + rows % _GROUP_ROWS)

        return self._join(list(self._each(take_from, np.flatnonzero(np.diff(bounds)))))

    def find(self, ids: pa.Array) -> np.ndarray:
        """The rank of each id, or -1 if it is absent."""
        ids = convert(ids, self.kind)
        wanted, codes = factorize(ids.drop_null())
        ranks = np.full(len(wanted), -1, np.int64)
        bounds = np.r_[cuts(wanted, [entry["first"] for entry in self.entries]), len(wanted)]
        files = np.flatnonzero(np.diff(bounds))
        found = self._each(
            lambda k: self._find_in(self.entries[k], wanted[bounds[k] : bounds[k + 1]]), files
        )
        for k, rows in zip(files, found, strict=True):
            ranks[bounds[k] : bounds[k + 1]] = np.where(rows < 0, -1, rows + self.starts[k])
        id_ranks = np.full(len(ids), -1, np.int64)
        id_ranks[ids.is_valid().to_numpy(zero_copy_only=False)] = ranks[codes]
        return id_ranks

    def _find_in(self, entry: Entry, wanted: pa.Array) -> np.ndarray:
        if entry["consecutive"]:
            values = wanted.to_numpy()
            return np.where(
                values <= entry["first"] + entry["rows"] - 1, values - entry["first"], -1
            )
        footer = self._footer(entry)
        bounds = np.r_[cuts(wanted, json.loads(footer.metadata[b"fences"])), len(wanted)]
        groups = np.flatnonzero(np.diff(bounds))
        at = pc.index_in(wanted, self._read(entry, groups, footer)).fill_null(-1).to_numpy()
        return np.where(at < 0, -1, groups[at // _GROUP_ROWS] * _GROUP_ROWS + at % _GROUP_ROWS)

    def _footer(self, entry: Entry) -> pq.FileMetaData:
        start = entry["footer"]["offset"]
        data = self.folder.get_ranges(entry["path"], [start], [entry["bytes"]])[0]
        if checksum(data) != entry["footer"]["checksum"]:
            raise self.folder.damaged(entry["path"])
        return pq.read_metadata(pa.BufferReader(b"PAR1" + data))

    def _read(
        self, entry: Entry, groups: np.ndarray | None, footer: pq.FileMetaData | None = None
    ) -> pa.Array:
        """The ids of some row groups of a file, or of all."""
        if groups is None or len(groups) * _GROUP_ROWS >= entry["rows"]:
            return flat(get_table(self.folder, entry, ["id"])[0])
        file = pq.ParquetFile(
            _Ranged(self.folder, entry),
            metadata=footer or self._footer(entry),
            page_checksum_verification=True,
        )
        try:
            ids = flat(file.read_row_groups(groups.tolist(), ["id"], use_threads=False)[0])
        except (OSError, pa.ArrowException):
            self.folder.get(entry)  # names the damage, if that is the cause
            raise
        rows = np.minimum(entry["rows"] - groups * _GROUP_ROWS, _GROUP_ROWS).sum()
        if len(ids) != rows or ids.null_count:
            raise self.folder.damaged(entry["path"])
        return ids

    def _join(self, arrays: list[pa.Array]) -> pa.Array:
        return flat(pa.chunked_array(arrays, ID_TYPES[self.kind]))


class _Ranged(io.RawIOBase):
    """A stored file as a file object that fetches only what is read."""

    def __init__(self, folder: Folder, entry: Entry) -> None:
        self.folder, self.entry, self.at = folder, entry, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.at = offset + (0, self.at, self.entry["bytes"])[whence]
        return self.at

    def read(self, size: int = -1) -> bytes:
        start, end = self.at, self.entry["bytes"]
        self.at = end if size < 0 else min(start + size, end)
        return self.folder.get_ranges(self.entry["path"], [start], [self.at])[0]
