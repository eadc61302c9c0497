"""Long tables: a row for each sample, feature and value."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.cluster.scratch import Parcel
from ..._runtime.errors import InputError, some
from ..options import GUESS, TextOptions
from ..rows.headers import long_header
from ..rows.ids import block_ids
from ..rows.pieces import Input, Piece, announce
from ..rows.table import Table, open_table, require_columns
from ..rows.values import block_floats
from ..user_types import TableLike


@dataclass(frozen=True)
class LongInput(Input):
    """An opened long table."""


class LongBatch(NamedTuple):
    """Some cells of the feature matrix. Each column of ids is int64 or large_string."""

    sample: pa.Array
    feature: pa.Array
    value: np.ndarray


def open_long(
    data: TableLike,
    *,
    sample: str | int | None = None,
    feature: str | int | None = None,
    value: str | int | None = None,
    options: TextOptions = GUESS,
) -> LongInput:
    """Plan the reading of a long table. Columns not given go by their names, then their order."""
    if isinstance(data, LongInput):
        return data
    table = open_table(data, options, long_header)
    columns = long_columns(table, sample, feature, value)
    pieces = table.pieces(columns, columns[2:])
    return LongInput(pieces, table.files, table.roots, announce(table.label, table.notes))


def long_columns(table: Table, sample: object, feature: object, value: object) -> list[int]:
    """The positions of the three columns of a long table."""
    require_columns(table)
    given = {"sample": sample, "feature": feature, "value": value}
    positions = {role: table.find(name, role) for role, name in given.items() if name is not None}
    if len(set(positions.values())) < len(positions):
        raise InputError("sample, feature and value must be different columns.")
    for i, name in enumerate(table.names):
        if name.strip().lower() in given and i not in positions.values():
            positions.setdefault(name.strip().lower(), i)
    if left := [role for role in given if role not in positions]:
        free = [i for i in table.ordinary() if i not in positions.values()]
        if len(free) != len(left):
            flags = ", ".join(f"{role}= (--{role})" for role in left)
            raise InputError(
                f"A long table has the columns sample, feature and value, and {table.label} has "
                f"{some(table.names, 8)}. Name them with {flags}."
            )
        positions.update(zip(left, free, strict=True))
        taken = ", ".join(f"{table.names[positions[role]]!r} as the {role}" for role in left)
        table.notes.append(f"took column {taken}.")
    return [positions[role] for role in given]


def only_samples(opened: LongInput, samples: Parcel) -> LongInput:
    """The rows of a long table in files whose sample is in the column "id" of `samples`."""
    return replace(opened, pieces=[Piece(piece.parts, samples) for piece in opened.pieces])


def read_long(piece: Piece) -> Iterator[LongBatch]:
    """Read one piece of a `LongInput`."""
    kept = None if piece.plan is None else piece.plan.open()["id"].cast(pa.large_string())
    for block in piece.blocks():
        sample, feature, value = block_ids(block, 0), block_ids(block, 1), block_floats(block, [2])
        if kept is None:
            yield LongBatch(sample, feature, value[:, 0])
        else:
            rows = np.asarray(pc.is_in(sample.cast(pa.large_string()), kept))
            yield LongBatch(sample.filter(rows), feature.filter(rows), value[rows, 0])
