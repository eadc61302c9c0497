"""Side columns: what is known of each sample beside its features, such as its response."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import dask
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError
from ..options import GUESS, TextOptions
from ..rows.headers import MISSING, is_number, is_numeric, wide_header
from ..rows.ids import decoded, first_true, is_text
from ..rows.pieces import RowBlock, announce
from ..rows.table import Table, open_table, require_columns
from ..rows.values import block_floats
from ..user_types import TableLike


@dataclass(frozen=True)
class SideColumn:
    """A column that the user named with the flag ``--option``.

    It `holds` numbers, labels (which are kept as written), or whichever its cells suggest.
    """

    name: str | int
    option: str = "response"
    holds: Literal["numbers", "labels", "any"] = "any"


def open_named(data: TableLike, names: Sequence[object], options: TextOptions = GUESS) -> Table:
    """Open a table whose first row is a header if it has any of `names`."""
    table = open_table(data, options, wide_header([n for n in names if isinstance(n, str)]))
    require_columns(table)
    return table


def read_columns(
    data: TableLike, sides: Sequence[SideColumn], options: TextOptions = GUESS
) -> pa.Table:
    """Read some columns of a small table whole. They must have no gaps."""
    table = open_named(data, [side.name for side in sides], options)
    columns, kinds = find_sides(table, sides)
    pieces = table.pieces(
        columns, [i for i, k in zip(columns, kinds, strict=True) if k != "stored"]
    )
    announce(table.label, table.notes)
    names = [str(k) for k in range(len(sides))]
    parts = [
        pa.table([read_side(block, i, kind) for i, kind in enumerate(kinds)], names)
        for piece in dask.compute(*pieces)
        for block in piece.blocks()
    ]
    if not parts:
        raise InputError(f"{table.label} has no rows.")
    return stack_sides(parts, table.label).rename_columns([table.names[i] for i in columns])


def stack_sides(tables: Sequence[pa.Table], label: str) -> pa.Table:
    """The side columns of several batches, end to end."""
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise InputError(f"The files of {label} differ in their types: {error}") from None


def find_sides(table: Table, sides: Sequence[SideColumn]) -> tuple[list[int], list[str]]:
    """The position of each side column, and its kind for `read_side`."""
    columns = [table.find(side.name, side.option) for side in sides]
    fixed = {"numbers": "float", "labels": "stored"}
    pairs = zip(sides, columns, strict=True)
    return columns, [fixed.get(side.holds) or _kind(table, i) for side, i in pairs]


def _kind(table: Table, column: int) -> str:
    """What a column of text holds. It is settled once, so that all batches agree."""
    cells = [cell for cell in table.sample(column) if cell.lower() not in MISSING]
    if cells and all(cell.lower() in ("true", "false") for cell in cells):
        return "boolean"
    # Two classes are labels, even if the common one is written as a number.
    if not is_numeric(cells) or (len(set(cells)) <= 2 and not all(map(is_number, cells))):
        return "stored"
    return "integer" if all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells) else "float"


def read_side(block: RowBlock, column: int, kind: str) -> pa.Array:
    """A column as numbers or booleans if `kind` says so, and otherwise as it is stored."""
    if kind == "stored":
        array = present(block, column)
        if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
            return pa.array(block_floats(block, [column])[:, 0])
        return array
    values = block_floats(block, [column])[:, 0]
    if kind == "boolean" and np.isin(values, (0, 1)).all():
        return pa.array(values.astype(bool))
    whole = kind == "integer" and ((values == np.floor(values)) & (np.abs(values) < 2**53)).all()
    return pa.array(values.astype(np.int64) if whole else values)


def present(block: RowBlock, column: int) -> pa.Array:
    """A column as it is stored, which must have no gaps."""
    array = decoded(block.columns[column])
    gaps = array.is_null(nan_is_null=True)
    if is_text(array.type):
        array = array.cast(pa.large_string())
        gaps = pc.or_kleene(gaps, pc.equal(array, ""))
    if (row := first_true(gaps)) is not None:
        raise block.error(row, column, "the value is missing. Fill it in or drop the row.")
    return array.cast(pa.int64()) if pa.types.is_signed_integer(array.type) else array
