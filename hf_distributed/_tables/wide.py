"""Wide tables: a row for each sample and a column for each feature."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.errors import InputError, some, suggestion
from .headers import MISSING, is_number, is_numeric, wide_header
from .ids import decoded, first_true, is_text
from .options import GUESS, TextOptions
from .pieces import Block, Input, Piece, announce
from .table import Table, open_table, require_columns
from .values import block_floats


@dataclass(frozen=True)
class WideInput(Input):
    """An opened wide table."""

    feature_names: list[str]
    id_name: str | None


class WideBatch(NamedTuple):
    """Some samples. `X` and `others` are finite float64, with a row for each."""

    ids: pa.Array | None
    X: np.ndarray
    y: pa.Array | None
    others: np.ndarray


@dataclass(frozen=True)
class _Plan:
    """Blocks hold the features, the others, the response and the id, in that order."""

    n_features: int
    n_others: int
    response: str | None  # see `response_kind`
    has_id: bool


def open_wide(
    data: Any,
    *,
    id: str | int | None = None,
    response: str | int | None = None,
    features: Sequence[str] | None = None,
    others: Sequence[str] = (),
    options: TextOptions = GUESS,
) -> WideInput:
    """Plan the reading of a table. Without `id`, an index saved with it serves as the id."""
    features = None if features is None else [str(name) for name in features]
    wanted = [name for name in (id, response, *others, *(features or ())) if isinstance(name, str)]
    table = open_table(data, options, wide_header(wanted))
    require_columns(table)
    ids = [] if id is None else [table.find(id, "id")]
    responses = [] if response is None else [table.find(response, "response")]
    extras = [table.find(name, "others") for name in others]
    taken = {*ids, *responses, *extras}
    if ids and ids == responses:
        raise InputError("id= (--id) and response= (--response) must be different columns.")
    if features is None:
        columns = [i for i in table.ordinary() if i not in taken]
    else:
        columns = _named(table, features)
    if not columns:
        raise InputError(
            f"{table.label} has no columns of features, only {some(table.names)}. If the rows "
            "were split in the wrong places, pass sep= (--sep)."
        )
    if not ids:
        used = taken.union(columns)
        ids = [i for i, n in enumerate(table.names) if n in table.index and i not in used][:1]
        table.notes += [f"took the index column {table.names[i]!r} as the ids." for i in ids]
    kind = response_kind(table, responses[0]) if responses else None
    numeric = columns + extras + (responses if kind in ("integer", "float") else [])
    plan = _Plan(len(columns), len(extras), kind, bool(ids))
    pieces = table.pieces(columns + extras + responses + ids, numeric, plan)
    return WideInput(
        pieces,
        table.files,
        table.roots,
        announce(table.label, table.notes),
        [table.names[i] for i in columns],
        table.names[ids[0]] if ids else None,
    )


def read_wide(piece: Piece) -> Iterator[WideBatch]:
    """Read one piece of a `WideInput`."""
    plan: _Plan = piece.plan
    advice = " Drop the column, or encode it as numbers."
    if not plan.has_id:
        advice = " If this column names the samples, pass it as id= (--id); otherwise drop it."
    end = plan.n_features + plan.n_others
    for block in piece.blocks():
        yield WideBatch(
            present(block, len(block.columns) - 1) if plan.has_id else None,
            block_floats(block, range(plan.n_features), advice),
            read_response(block, end, plan.response) if plan.response else None,
            block_floats(block, range(plan.n_features, end)),
        )


def _named(table: Table, features: list[str]) -> list[int]:
    position = {name: i for i, name in enumerate(table.names)}
    if missing := [name for name in features if name not in position]:
        raise InputError(
            f"{table.label} lacks {len(missing):,} of the {len(features):,} features: "
            f"{some(missing)}.{suggestion(missing[0], position.keys() - set(features))} Its "
            f"columns are {some(table.names)}."
        )
    return [position[name] for name in features]


def response_kind(table: Table, column: int) -> str:
    """What a column of text holds. It is settled once, so that all batches agree."""
    cells = [cell for cell in table.sample(column) if cell.lower() not in MISSING]
    if cells and all(cell.lower() in ("true", "false") for cell in cells):
        return "boolean"
    # Two classes are labels, even if the common one is written as a number.
    if not is_numeric(cells) or (len(set(cells)) <= 2 and not all(map(is_number, cells))):
        return "stored"
    return "integer" if all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells) else "float"


def read_response(block: Block, column: int, kind: str) -> pa.Array:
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


def present(block: Block, column: int) -> pa.Array:
    """A column as it is stored, which must have no gaps."""
    array = decoded(block.columns[column])
    gaps = array.is_null(nan_is_null=True)
    if is_text(array.type):
        array = array.cast(pa.large_string())
        gaps = pc.or_kleene(gaps, pc.equal(array, ""))
    if (row := first_true(gaps)) is not None:
        raise block.error(row, column, "the value is missing. Fill it in or drop the row.")
    return array.cast(pa.int64()) if pa.types.is_signed_integer(array.type) else array
