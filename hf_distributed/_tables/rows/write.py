"""Writing a table for the user, as CSV or Parquet."""

import itertools
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from ..._runtime.errors import InputError
from ..._runtime.store.backends import is_folder, open_draft
from ..._runtime.store.urls import PathLike, redact, resolve
from .ids import decoded, is_text


def write_table(batches: Iterable[pa.Table], url: PathLike) -> None:
    """Stream `batches` to a .csv or .parquet file, which appears only once it is whole."""
    fs, path = resolve(url)
    extension = posixpath.splitext(path)[1].lower()
    if extension not in (".csv", ".parquet"):
        raise InputError(f"The output {redact(url)} must end in .csv or .parquet.")
    if is_folder(fs, path):
        raise InputError(f"The output {redact(url)} is a folder. Name a file.")
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open_draft(fs, path))
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"Cannot write {redact(url)}: {redact(error)}.") from None
        if extension == ".csv":
            _write(map(_defused, batches), csv.CSVWriter, file)
        else:
            _write(iter(batches), pq.ParquetWriter, file)


def _write(tables: Iterator[pa.Table], writer_type: type, file: IO[bytes]) -> None:
    first = next(tables, pa.table({}))
    with writer_type(file, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _defused(table: pa.Table) -> pa.Table:
    columns = [_as_text(decoded(column.combine_chunks())) for column in table.columns]
    return pa.table(columns, _as_text(pa.array(table.column_names, pa.string())).to_pylist())


def _as_text(array: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not is_text(array.type):
        return array
    array = array.cast(pa.large_string())
    formula = pc.match_substring_regex(array, r"^(\s*[-+=@]|[\t\r])")
    number = pc.match_substring_regex(array, r"^[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")
    return pc.if_else(pc.and_not(formula, number), pc.utf8_replace_slice(array, 0, 0, "'"), array)
