"""Wide tables: a row for each sample, with its features and side columns such as its response."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import dask
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError, some, suggestion, warn
from ..options import GUESS, TextOptions
from ..rows.headers import MISSING, is_number, is_numeric, wide_header
from ..rows.ids import decoded, first_true, is_text
from ..rows.pieces import Input, Piece, RowBlock, announce
from ..rows.table import Table, open_table, require_columns
from ..rows.values import block_floats
from ..user_types import TableLike

# How R, pandas, Excel and databases write a gap. Words such as "none" and "?" may be classes.
_NO_LABEL = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# For each response's column in a block, the labels that mean a gap, or None if it holds numbers.
Gaps = dict[int, tuple[str, ...] | None]


@dataclass(frozen=True)
class SideColumn:
    """A column that the user named with the flag ``--option``.

    It `holds` numbers, labels (which are kept as written), or whichever its cells suggest.
    """

    name: str | int
    option: str = "response"
    holds: Literal["numbers", "labels", "any"] = "any"

    @property
    def is_response(self) -> bool:
        """Whether it is a part of y, so that a sample with a gap in it is left out."""
        return self.option in ("response", "event")


def open_named(data: TableLike, names: Sequence[object], options: TextOptions = GUESS) -> Table:
    """Open a table whose first row is a header if it has any of `names`."""
    table = open_table(data, options, wide_header([n for n in names if isinstance(n, str)]))
    require_columns(table)
    return table


def read_columns(data: TableLike, sides: Sequence[SideColumn]) -> pa.Table:
    """Read some columns of a small table whole. They must have no gaps."""
    return read_answered(data, sides, leave_out=False)[0]


def read_answered(
    data: TableLike, sides: Sequence[SideColumn], leave_out: bool = True
) -> tuple[pa.Table, list[pa.Array]]:
    """Like `read_columns` for the rows that have a response, and then the others' first cells."""
    table = open_named(data, [side.name for side in sides])
    columns, kinds = find_sides(table, sides)
    gaps = response_gaps(table, sides) if leave_out else {}
    pieces = table.pieces(
        columns, [i for i, k in zip(columns, kinds, strict=True) if k != "stored"]
    )
    announce(table.label, table.notes)
    names, parts, blank = [str(k) for k in range(len(sides))], [], []
    for piece in dask.compute(*pieces):
        for whole in piece.blocks():
            block, left_out = answered(whole, gaps)
            if left_out.any():
                blank.append(decoded(whole.columns[0]).filter(left_out))
            if not left_out.all():
                parts.append(pa.table([read_side(block, i, k) for i, k in enumerate(kinds)], names))
    if not parts:
        raise InputError(f"{table.label} has no rows{' with a response' if blank else ''}.")
    read = stack_sides(parts, table.label).rename_columns([table.names[i] for i in columns])
    return read, blank


def response_gaps(table: Table, sides: Sequence[SideColumn], first: int = 0) -> Gaps:
    """The gaps of the responses among `sides`, which a block has from its column `first` on."""
    gaps: Gaps = {}
    for k, (side, column, kind) in enumerate(zip(sides, *find_sides(table, sides), strict=True)):
        if not side.is_response:
            continue
        labels = set(table.sample(column)) - {""}
        if kind != "stored":
            gaps[first + k] = None
        elif len(labels) > 1 and all(re.fullmatch("[A-Z]{2}", label) for label in labels):
            gaps[first + k] = ("",)  # NA is then North America, or Namibia
        else:
            gaps[first + k] = _NO_LABEL
    return gaps


def answered(block: RowBlock, gaps: Gaps) -> tuple[RowBlock, np.ndarray]:
    """The rows of a block that have every response, and a mask of those that do not."""
    blank = np.zeros(len(block.columns[0]), bool)
    for column, words in gaps.items():
        array = decoded(block.columns[column])
        blank |= np.asarray(array.is_null(nan_is_null=True))
        if is_text(array.type):
            text = array.cast(pa.large_string())
            if words is None:
                text, words = pc.utf8_lower(text), (*MISSING, "<na>")
            listed = pa.array(words if block.text else [""], text.type)
            blank |= np.asarray(pc.is_in(text, listed))
    if not blank.any():
        return block, blank
    rows = np.flatnonzero(~blank)
    columns = [column.take(rows) for column in block.columns]
    return replace(block, columns=columns, locate=lambda row: block.locate(int(rows[row]))), blank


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
    if table.rows and not cells:
        cells = _first_present(table, column)
    if cells and all(cell.lower() in ("true", "false") for cell in cells):
        return "boolean"
    # Two classes are labels, even if the common one is written as a number.
    if not is_numeric(cells) or (len(set(cells)) <= 2 and not all(map(is_number, cells))):
        return "stored"
    return "integer" if all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells) else "float"


def _first_present(table: Table, column: int) -> list[str]:
    """The first cells that are not gaps, in a table that starts with rows that have no response."""
    for piece in table.pieces([column], []):
        for block in piece.blocks():
            cells = map(str, block.columns[0].drop_null().unique()[:1000].to_pylist())
            if filled := [cell for cell in cells if cell.lower() not in MISSING]:
                return filled
    return []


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
        raise block.error(row, column, "the value is missing. Fill it in.")
    return array.cast(pa.int64()) if pa.types.is_signed_integer(array.type) else array


@dataclass(frozen=True)
class WideInput(Input):
    """An opened wide table."""

    feature_names: list[str]
    id_name: str | None


class WideBatch(NamedTuple):
    """Some samples. `X` is finite float64, and `sides` has each side column in its own type.

    `n_blank` more rows were left out, as they have no response.
    """

    ids: pa.Array | None
    X: np.ndarray
    sides: list[pa.Array]
    n_blank: int = 0


@dataclass(frozen=True)
class _Plan:
    """Blocks hold the features, the side columns and the id, in that order."""

    n_features: int
    kinds: tuple[str, ...]  # of the side columns
    has_id: bool
    gaps: Gaps


def open_wide(
    data: TableLike,
    *,
    id: str | int | None = None,
    sides: Sequence[SideColumn] = (),
    features: Sequence[str] | None = None,
    ignored: Collection[str] = (),
    leave_out: bool = False,
    options: TextOptions = GUESS,
) -> WideInput:
    """Plan the reading of a table. Without `id`, an index saved with it serves as the id.

    Without `features`, every other column is one, unless its name is `ignored`. A row with no
    response is refused, unless `leave_out` is set.
    """
    features = None if features is None else [str(name) for name in features]
    table = open_named(data, [id, *(side.name for side in sides), *(features or ())], options)
    ids = [] if id is None else [table.find(id, "id")]
    extras, kinds = find_sides(table, sides)
    left_out = [i for i, name in enumerate(table.names) if name in ignored]
    table.notes += [f"left out {table.names[i]!r}, which the responses have too." for i in left_out]
    taken = {*ids, *extras, *left_out}
    if any([i] == ids and side.option == "response" for i, side in zip(extras, sides, strict=True)):
        raise InputError("id= (--id) and response= (--response) must be different columns.")
    if features is None:
        columns = [i for i in table.ordinary() if i not in taken]
        warn_of_later_columns(table, ignored)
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
    numeric = columns + [i for i, kind in zip(extras, kinds, strict=True) if kind != "stored"]
    gaps = response_gaps(table, sides, len(columns)) if leave_out else {}
    plan = _Plan(len(columns), tuple(kinds), bool(ids), gaps)
    pieces = table.pieces(columns + extras + ids, numeric, plan)
    return WideInput(
        pieces,
        table.files,
        table.roots,
        announce(table.label, table.notes),
        [table.names[i] for i in columns],
        table.names[ids[0]] if ids else None,
    )


def later_columns(table: Table) -> list[str]:
    """The columns that some file has and the first lacks. They are not among the table's names."""
    known = set(table.names)
    later: dict[str, None] = {}
    for member in table._members:
        if member.names is not table.names:
            index = getattr(member, "index", ())
            later |= {
                name: None for name in member.names if name not in known and name not in index
            }
    return list(later)


def warn_of_later_columns(table: Table, ignored: Collection[str] = ()) -> None:
    if later := [name for name in later_columns(table) if name not in ignored]:
        warn(
            f"Left out: {len(later):,} columns of {table.label} that its first file lacks "
            f"({some(later)}). To use them, add them to every file, or give a long table."
        )


def read_wide(piece: Piece) -> Iterator[WideBatch]:
    """Read one piece of a `WideInput`."""
    plan: _Plan = piece.plan
    advice = (
        " If each row is an event, name its columns with --sample and --feature, and give the "
        "responses in --responses FILE. If the column is a feature, encode it as numbers."
    )
    if not plan.has_id:
        advice = f" If this column names the samples, pass it as id= (--id).{advice}"
    for whole in piece.blocks():
        block, blank = answered(whole, plan.gaps)
        if blank.all():
            yield WideBatch(None, np.empty((0, plan.n_features)), [], len(blank))
            continue
        yield WideBatch(
            present(block, len(block.columns) - 1) if plan.has_id else None,
            block_floats(block, range(plan.n_features), advice),
            [read_side(block, i, kind) for i, kind in enumerate(plan.kinds, plan.n_features)],
            int(blank.sum()),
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
