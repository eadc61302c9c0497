"""Long tables: a row for each sample, feature and value."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._runtime.errors import InputError, some
from .headers import long_header
from .ids import block_ids
from .options import GUESS, TextOptions
from .pieces import Input, Piece, announce
from .table import open_table, require_columns
from .values import block_floats


@dataclass(frozen=True)
class LongInput(Input):
    """An opened long table."""


class LongBatch(NamedTuple):
    """Some cells of the feature matrix. Each column of ids is int64 or large_string."""

    sample: pa.Array
    feature: pa.Array
    value: np.ndarray


def open_long(
    data: Any,
    *,
    sample: str | int | None = None,
    feature: str | int | None = None,
    value: str | int | None = None,
    options: TextOptions = GUESS,
) -> LongInput:
    """Plan the reading of a long table. Columns not given go by their names, then their order."""
    table = open_table(data, options, long_header)
    require_columns(table)
    given = {"sample": sample, "feature": feature, "value": value}
    found = {role: table.find(name, role) for role, name in given.items() if name is not None}
    if len(set(found.values())) < len(found):
        raise InputError("sample, feature and value must be different columns.")
    for i, name in enumerate(table.names):
        if name.strip().lower() in given and i not in found.values():
            found.setdefault(name.strip().lower(), i)
    if left := [role for role in given if role not in found]:
        free = [i for i in table.ordinary() if i not in found.values()]
        if len(free) != len(left):
            flags = ", ".join(f"{role}= (--{role})" for role in left)
            raise InputError(
                f"A long table has the columns sample, feature and value, and {table.label} has "
                f"{some(table.names, 8)}. Name them with {flags}."
            )
        found.update(zip(left, free, strict=True))
        taken = ", ".join(f"{table.names[found[role]]!r} as the {role}" for role in left)
        table.notes.append(f"took column {taken}.")
    columns = [found[role] for role in given]
    pieces = table.pieces(columns, columns[2:])
    return LongInput(pieces, table.files, table.roots, announce(table.label, table.notes))


def read_long(piece: Piece) -> Iterator[LongBatch]:
    """Read one piece of a `LongInput`."""
    for block in piece.blocks():
        yield LongBatch(block_ids(block, 0), block_ids(block, 1), block_floats(block, [2])[:, 0])
