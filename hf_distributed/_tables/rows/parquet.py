"""Reading Parquet files by runs of row groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from ..._runtime.errors import InputError
from ..._runtime.store.urls import is_local, resolve
from ..files.find import File, damaged, open_raw
from .pieces import RowBlock, block_rows, folder_value, piece_rows, rows_from

BLOCK_ITEMS = 2**20  # of the lists, maps or vectors in one block
MAX_CELL_ITEMS = 2**24  # on average, as a row is read whole and its file may be far smaller
_BUFFER = 2**20  # for each column
_REMOTE_BUFFERS = 2**24  # for all columns together, as each refill is a request


@dataclass(frozen=True)
class Footer:
    """What a Parquet file says about itself."""

    file: File
    names: list[str]
    index: list[str]  # the columns that hold a pandas index
    group_rows: list[int]
    items: dict[str, list[int]] = field(default_factory=dict)  # of each nested column, by row group
    integers: frozenset[int] = frozenset()  # the positions of the columns of that type

    def parts(self, names: tuple[str, ...]) -> Iterator["ParquetPart"]:
        """Runs of row groups, each about one task's worth."""
        most, nested = piece_rows(len(names)), [self.items[n] for n in names if n in self.items]
        # A row of a nested column is as much work as its items.
        sizes = list(map(max, zip(self.group_rows, *nested, strict=True)))
        step = block_rows(len(names))
        for rows, size in zip(self.group_rows, sizes, strict=True):
            if size > MAX_CELL_ITEMS * rows:
                raise InputError(
                    f"{self.file.name} has lists of more than the limit of {MAX_CELL_ITEMS:,} "
                    "items. Explode them into a long table."
                )
            if size > rows:
                step = min(step, max(BLOCK_ITEMS * rows // size, 1))
        start = first_row = rows = work = 0
        for group, size in enumerate(sizes):
            rows, work = rows + self.group_rows[group], work + size
            if rows and (group + 1 == len(sizes) or work + sizes[group + 1] > most):
                groups, load = range(start, group + 1), max(work / most, 0.001)
                yield ParquetPart(self.file, groups, first_row, names, load, step)
                start, first_row, rows, work = group + 1, first_row + rows, 0, 0


@dataclass(frozen=True)
class ParquetBlock(RowBlock):
    """Rows, with what their file's writer noted about the columns."""

    metadata: dict[bytes, bytes] = field(default_factory=dict)


@dataclass(frozen=True)
class ParquetPart:
    """Some columns of some row groups."""

    file: File
    groups: range
    first_row: int
    names: tuple[str, ...]
    load: float
    step: int  # the rows of a block

    def blocks(self) -> Iterator[RowBlock]:
        row = self.first_row
        with _open(self.file, len(self.names)) as parquet:
            present = set(parquet.schema_arrow.names)
            keys = {key: value for key, value in self.file.keys if key not in present}
            stored = [name for name in dict.fromkeys(self.names) if name not in keys]
            if not present.issuperset(stored) or self.groups.stop > parquet.num_row_groups:
                raise InputError(f"{self.file.name} changed while it was being read. Run again.")
            metadata = parquet.schema_arrow.metadata or {}
            for batch in parquet.iter_batches(self.step, self.groups, stored, use_threads=False):
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                for key in keys.keys() & self.names:
                    columns[key] = pa.repeat(folder_value(keys[key]), len(batch))
                chosen = [columns[name] for name in self.names]
                yield ParquetBlock(
                    chosen, self.names, rows_from(self.file.url, row), metadata=metadata
                )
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
            _count_items(parquet),
            frozenset(k for k, kind in enumerate(schema.types) if pa.types.is_integer(kind)),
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


def _count_items(parquet: pq.ParquetFile) -> dict[str, list[int]]:
    """For each nested column, the most items that one of its fields has in each row group."""
    nested = [field.name for field in parquet.schema_arrow if pa.types.is_nested(field.type)]
    metadata = parquet.metadata
    paths = [parquet.schema.column(k).path for k in range(metadata.num_columns if nested else 0)]
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups if nested else 0)]
    items = {}
    for name in nested:
        leaves = [k for k, path in enumerate(paths) if path.startswith(f"{name}.")]
        items[name] = [max((g.column(k).num_values for k in leaves), default=0) for g in groups]
    return items
