"""Reading Parquet files by runs of row groups."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from ..._runtime.errors import InputError
from ..._runtime.store.urls import is_local, resolve
from ..files.find import File, damaged, open_raw
from .pieces import RowBlock, block_rows, piece_rows, rows_from

_BUFFER = 2**20  # for each column
_REMOTE_BUFFERS = 2**24  # for all columns together, as each refill is a request


@dataclass(frozen=True)
class Footer:
    """What a Parquet file says about itself."""

    file: File
    names: list[str]
    index: list[str]  # the columns that hold a pandas index
    group_rows: list[int]

    def parts(self, names: tuple[str, ...]) -> Iterator["ParquetPart"]:
        """Runs of row groups, each about one task's worth."""
        most = piece_rows(len(names))
        start = first_row = rows = 0
        for group, size in enumerate(self.group_rows):
            rows += size
            last = group + 1 == len(self.group_rows)
            if rows and (last or rows + self.group_rows[group + 1] > most):
                load = max(rows / most, 0.001)
                yield ParquetPart(self.file, range(start, group + 1), first_row, names, load)
                start, first_row, rows = group + 1, first_row + rows, 0


@dataclass(frozen=True)
class ParquetPart:
    """Some columns of some row groups."""

    file: File
    groups: range
    first_row: int
    names: tuple[str, ...]
    load: float

    def blocks(self) -> Iterator[RowBlock]:
        row = self.first_row
        with _open(self.file, len(self.names)) as parquet:
            present = set(parquet.schema_arrow.names)
            keys = {key: value for key, value in self.file.keys if key not in present}
            stored = [name for name in dict.fromkeys(self.names) if name not in keys]
            if not present.issuperset(stored) or self.groups.stop > parquet.num_row_groups:
                raise InputError(f"{self.file.name} changed while it was being read. Run again.")
            size = block_rows(len(self.names))
            for batch in parquet.iter_batches(size, self.groups, stored, use_threads=False):
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                for key in keys.keys() & self.names:
                    columns[key] = pa.repeat(_typed(keys[key]), len(batch))
                chosen = [columns[name] for name in self.names]
                yield RowBlock(chosen, self.names, rows_from(self.file.url, row))
                row += len(batch)


def read_footer(file: File) -> Footer:
    """Read the columns and row groups of `file`."""
    with _open(file) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
        try:
            index = (schema.pandas_metadata or {}).get("index_columns", [])
        except ValueError as error:
            raise damaged(file, error) from None
        return Footer(
            file,
            schema.names,
            [name for name in index if isinstance(name, str)],
            [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)],
        )


@contextmanager
def _open(file: File, n_columns: int = 1) -> Iterator[pq.ParquetFile]:
    fs, path = resolve(file.url)
    with open_raw(file) as raw:
        # Arrow reads a local path without the GIL. The buffer keeps a huge row group on disk.
        source = path if is_local(fs) else raw
        buffer = _BUFFER if is_local(fs) else max(_REMOTE_BUFFERS // max(n_columns, 2), _BUFFER)
        try:
            with pq.ParquetFile(
                source, buffer_size=buffer, pre_buffer=False, page_checksum_verification=True
            ) as parquet:
                yield parquet
        except UnicodeDecodeError as error:
            raise damaged(file, error) from None


def _typed(key: str | None) -> pa.Scalar:
    """A hive folder's value. A name has no type, so a canonical integer is taken as one."""
    if key and re.fullmatch(r"0|-?[1-9][0-9]{0,18}", key) and -(2**63) <= int(key) < 2**63:
        return pa.scalar(int(key))
    return pa.scalar(key, pa.string())
