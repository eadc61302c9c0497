"""Small side tables, such as the responses of a long table, read whole."""

from collections.abc import Sequence
from typing import Any

import dask
import pyarrow as pa

from .._runtime.errors import InputError
from .headers import wide_header
from .options import GUESS, TextOptions
from .pieces import announce
from .table import open_table, require_columns
from .wide import read_response, response_kind


def column_names(data: Any, options: TextOptions = GUESS) -> list[str]:
    """The names of a table's columns. Those of a file with no header are "0", "1" and so on."""
    table = open_table(data, options, wide_header([]))
    require_columns(table)
    return table.names


def read_columns(data: Any, names: Sequence[str | int], options: TextOptions = GUESS) -> pa.Table:
    """Read the columns `names`, which must have no gaps.

    The first is a key, and comes back as written. The rest are typed as responses are.
    """
    table = open_table(data, options, wide_header([n for n in names if isinstance(n, str)]))
    require_columns(table)
    columns = [table.find(name, "response" if i else "sample") for i, name in enumerate(names)]
    kinds = ["stored", *(response_kind(table, i) for i in columns[1:])]
    numeric = [i for i, kind in zip(columns, kinds, strict=True) if kind != "stored"]
    pieces = table.pieces(columns, numeric)
    announce(table.label, table.notes)
    found = [
        pa.table([read_response(block, i, kind) for i, kind in enumerate(kinds)], list(block.names))
        for piece in dask.compute(*pieces)
        for block in piece.blocks()
    ]
    if not found:
        raise InputError(f"{table.label} has no rows.")
    try:
        return pa.concat_tables(found, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The files of {table.label} differ in their types: {error}") from None
