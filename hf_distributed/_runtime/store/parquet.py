"""Parquet files whose bulk columns can also be read as plain arrays.

A *raw* column is required, uncompressed, PLAIN-encoded and in a single page, so its values lie
end to end at an offset that the manifest records. Any Parquet reader reads it as usual. We read
it with no decoding, or fetch just the bytes of a few rows.
"""

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .folder import Entry, Folder
from .spill import read_concurrently


def put_columns(
    folder: Folder,
    name: str,
    raw: Mapping[str, np.ndarray],
    ascending: Mapping[str, np.ndarray] | None = None,
) -> Entry:
    """Write `raw` columns after `ascending` ones, which pack small and are for other readers."""
    columns = {**(ascending or {}), **raw}
    schema = pa.schema(
        pa.field(key, pa.from_numpy_dtype(values.dtype), nullable=False)
        for key, values in columns.items()
    )
    table = pa.Table.from_arrays(list(columns.values()), schema=schema)
    rows = max(table.num_rows, 1)
    space = pa.py_buffer(np.empty(table.nbytes + table.nbytes // 8 + 2**16, np.uint8))
    sink = pa.FixedSizeBufferWriter(space)
    pq.write_table(
        table,
        sink,
        row_group_size=rows,
        max_rows_per_page=rows,
        write_batch_size=rows,
        data_page_size=2**31 - 1,
        compression="none",
        use_dictionary=False,
        write_statistics=False,
        column_encoding={key: "PLAIN" if key in raw else "DELTA_BINARY_PACKED" for key in columns},
    )
    data = space[: sink.tell()]
    entry = folder.put(name, data)
    entry |= {"rows": table.num_rows, "raw": {}}
    footer = pq.read_metadata(pa.BufferReader(data))
    for key, values in raw.items():
        offset = 0
        if len(values):
            chunk = footer.row_group(0).column(list(columns).index(key))
            offset = chunk.data_page_offset + chunk.total_compressed_size - values.nbytes
        # A second page would shift the first values, so looking at those is enough.
        head = values[:64].tobytes()
        if footer.num_row_groups > 1 or data[offset : offset + len(head)].to_pybytes() != head:
            raise RuntimeError(f"pyarrow {pa.__version__} did not write {name} as one plain page.")
        entry["raw"][key] = {"offset": offset, "dtype": values.dtype.name}
    return entry


def get_columns(folder: Folder, entry: Entry) -> dict[str, np.ndarray]:
    """Read and verify a file, and view its raw columns. The views may not be aligned."""
    data = folder.get(entry)
    try:
        return {
            key: np.frombuffer(data, _numeric(place["dtype"]), entry["rows"], place["offset"])
            for key, place in entry["raw"].items()
        }
    except (ValueError, TypeError, KeyError):
        raise folder.damaged(entry["path"], "is not as its manifest describes") from None


def get_rows(
    folder: Folder,
    entries: Sequence[Entry],
    column: str,
    files: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
) -> np.ndarray:
    """The rows ``starts[k]:stops[k]`` of a raw column of ``entries[files[k]]``, end to end.

    The ranges must ascend. Nothing is verified here, as a checksum covers a whole file.
    """
    dtype = _numeric(entries[0]["raw"][column]["dtype"])
    far = (starts[1:] - stops[:-1]) * dtype.itemsize > folder.seek_bytes
    opens = np.r_[True, far | (files[1:] != files[:-1])]
    low, high, owners = starts[opens], stops[np.r_[opens[1:], True]], files[opens]
    origins = np.array([entry["raw"][column]["offset"] for entry in entries])[owners]
    first, last = ((origins + edge * dtype.itemsize).tolist() for edge in (low, high))
    cuts = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(owners)]
    asked = [(entries[owners[a]]["path"], first[a:b], last[a:b]) for a, b in pairwise(cuts)]
    data = chain.from_iterable(read_concurrently(folder, lambda at: folder.get_ranges(*at), asked))
    shift = (np.cumsum(high - low) - high)[np.cumsum(opens) - 1]
    return np.frombuffer(b"".join(data), dtype)[ranges(starts + shift, stops - starts)]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``arange(start, start + length)`` for each pair, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def _numeric(name: str) -> np.dtype:
    if name not in ("int32", "int64", "float32", "float64"):
        raise TypeError(name)
    return np.dtype(name)


def to_parquet(table: pa.Table, **options: object) -> pa.Buffer:
    """An ordinary Parquet file, in memory."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **options)
    return sink.getvalue()


def get_table(folder: Folder, entry: Entry, columns: Sequence[str] | None = None) -> pa.Table:
    """Read and verify an ordinary Parquet file."""
    file = pq.ParquetFile(pa.BufferReader(pa.py_buffer(folder.get(entry))))
    return file.read(columns, use_threads=False)
