"""Long tables and event logs: a row for each sample and feature, with or without a value."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask
import numpy as np
import pyarrow as pa

from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.errors import InputError, some, warn
from ..options import GUESS, TextOptions
from ..rows.ids import as_ids, block_ids
from ..rows.pieces import Input, Piece, announce
from ..rows.table import Table, open_table
from ..rows.values import block_floats
from ..user_types import TableLike
from .nested import NestedInput, nested_columns, open_nested
from .nested_rows import NestedBatch, NestedPlan, read_nested
from .repeats import check_repeats
from .roles import NO_VALUE, ROLES, Reading, find_roles, log_header
from .wide import later_columns

_ADVICE = f" Name the column of values with value= (--value), or pass --value {NO_VALUE}."


@dataclass(frozen=True)
class LongInput(Input):
    """An opened long table."""

    reading: Reading

    @property
    def repeats(self) -> str | None:
        return self.reading["repeats"]


class LongBatch(NamedTuple):
    """Some entries of the feature matrix. Each column of ids is int64 or large_string."""

    sample: pa.Array
    feature: pa.Array
    value: np.ndarray


def open_cells(data: TableLike, options: TextOptions = GUESS) -> Table:
    """Open a table that may be long."""
    return open_table(data, options, log_header)


def open_long(
    data: TableLike,
    *,
    sample: str | int | None = None,
    feature: str | int | None = None,
    value: str | int | None = None,
    repeats: str | None = None,
    like: Reading | None = None,
    key: str | None = None,
    options: TextOptions = GUESS,
) -> LongInput:
    """Plan the reading of a long table.

    What is not given is `like` an earlier reading, or else goes by the columns' names and order.
    `key` is what the responses call the samples.
    """
    if isinstance(data, LongInput):
        return data
    table, earlier = open_cells(data, options), like or {}
    if is_nested(table, feature or earlier.get("feature")):
        if earlier.get("plain"):
            raise InputError(
                f"The model also needs the columns {some(earlier['plain'])}, which a long table "
                "does not give. Pass the table as it is."
            )
        rows = open_nested(
            table, id=sample, feature=feature, value=value, repeats=repeats, like=like, plain=()
        )
        return as_entries(rows)
    if "known_by" in earlier:  # the columns of a nested table say nothing of these
        earlier = {"sample": earlier["sample"], "repeats": earlier["repeats"]}
    given = {"sample": sample, "feature": feature, "value": value}
    used = {table.names[table.find(c, r)] for r, c in given.items() if c not in (None, NO_VALUE)}
    usable = {*table.names, NO_VALUE} - used
    for role in ROLES:
        if given[role] is None and earlier.get(role) in usable:
            given[role] = earlier[role]
    roles = find_roles(table, given["sample"], given["feature"], given["value"], key)
    if roles.doubt:
        raise InputError(roles.doubt)
    names = [table.names[i] for i in roles.columns]
    reading: Reading = {
        "sample": names[0],
        "feature": names[1],
        "value": NO_VALUE if given["value"] == NO_VALUE else None,
        "repeats": check_repeats(repeats or earlier.get("repeats")),
    }
    if roles.value is not None:
        reading["value"] = names[2]
    if given["value"] is None and "value" in earlier:
        _check_values(table, reading, earlier)
    if reading["value"] is None and (later := later_columns(table)):
        raise InputError(
            f"Later files of {table.label} have the columns {some(later)}, which the first lacks. "
            f"If one has the values, add it to every file. Otherwise pass --value {NO_VALUE}."
        )
    pieces = table.pieces(roles.columns, roles.columns[2:])
    return LongInput(pieces, table.files, table.roots, announce(table.label, table.notes), reading)


def is_nested(table: Table, feature: object = None) -> bool:
    """Whether the features are in a nested column. A log may have one that it does not use."""
    if not (nested := nested_columns(table)):
        return False
    with suppress(InputError):
        return table.names[table.find("feature" if feature is None else feature, "")] in nested
    return True


def as_entries(rows: NestedInput) -> LongInput:
    """A nested table as a long one, in which a sample may have several rows."""
    pieces = rows.pieces if rows.id_name else _numbered(rows.pieces)
    return LongInput(pieces, rows.files, rows.roots, rows.notes, rows.reading | {"long": True})


def _numbered(pieces: list) -> list:
    """Pieces that know the numbers of their rows, which then serve as the samples' ids."""
    counts = run_tasks("count rows", _count_rows, [(piece,) for piece in pieces[:-1]])
    return [
        (dask.delayed(_from_row) if dask.is_dask_collection(piece) else _from_row)(piece, first)
        for piece, first in zip(pieces, np.cumsum([0, *counts]).tolist(), strict=False)
    ]


def _count_rows(piece: Piece) -> int:
    return sum(len(block.columns[0]) for block in piece.blocks())


def _from_row(piece: Piece, first: int) -> Piece:
    return Piece(piece.parts, replace(piece.plan, first_row=first))


def older_reading(columns: Mapping[str, object]) -> Reading:
    """The reading of a fit that kept only its flags. Its long table had values."""
    named: Reading = {role: str(columns[role]) for role in ROLES if columns.get(role) is not None}
    return {"value": "value"} | named


def _check_values(table: Table, reading: Reading, earlier: Reading) -> None:
    column, fitted = reading["value"], earlier["value"]
    if column is None and fitted is not None:
        raise InputError(
            f"The model was fitted on values, and {table.label} has only {some(table.names, 8)}."
            f"{_ADVICE}"
        )
    if column is not None and fitted is None:
        raise InputError(
            f"The model counted each row as 1, and {table.label} has a column {column!r}.{_ADVICE}"
        )
    alike = all(reading[role] == earlier.get(role) for role in ROLES[:2])
    if alike and column != fitted and "value" not in (column, fitted):
        warn(
            f"The model was fitted on the values in {fitted!r}, which {table.label} lacks, so "
            f"{column!r} was taken. If that is meant, name it with value= (--value)."
        )


def read_long(piece: Piece) -> Iterator[LongBatch]:
    """Read one piece of a `LongInput`. Repeats are left as they are."""
    if isinstance(piece.plan, NestedPlan):
        yield from _unnested(piece)
        return
    for block in piece.blocks():
        sample, feature = block_ids(block, 0), block_ids(block, 1)
        if len(block.columns) == 2:
            yield LongBatch(sample, feature, np.ones(len(sample)))
        else:
            yield LongBatch(sample, feature, block_floats(block, [2], _ADVICE)[:, 0])


def empty_samples(piece: Piece) -> list[pa.Array]:
    """The samples of the rows that have no entries, which only a nested table has."""
    rows = _with_ids(piece) if isinstance(piece.plan, NestedPlan) else ()
    return [ids.filter(np.diff(batch.X.indptr) == 0) for ids, batch in rows]


def _unnested(piece: Piece) -> Iterator[LongBatch]:
    for ids, batch in _with_ids(piece):
        if (X := batch.X.tocoo()).nnz:
            yield LongBatch(ids.take(X.row), batch.features.take(X.col), X.data)


def _with_ids(piece: Piece) -> Iterator[tuple[pa.Array, NestedBatch]]:
    first = piece.plan.first_row
    for batch in read_nested(piece):
        count = batch.X.shape[0]
        yield as_ids(range(first, first + count) if batch.ids is None else batch.ids), batch
        first += count
