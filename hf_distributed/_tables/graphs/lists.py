"""Adjacency lists: telling that a column holds lists of neighbours, and splitting them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError, warn
from ..files.forms import ITEM_SEP, LIST_OPENER
from ..rows.headers import is_number, names_neighbours, shape_of
from ..rows.ids import decoded, first_true, is_text
from ..rows.pieces import RowBlock

_BRACKETS = rf"(?:{LIST_OPENER}|\()(.*)[\])}}]"
_QUOTED_SEP = r"""['"][,\s]+u?['"]"""
_INTEGER = re.compile(r"0|-?[1-9]\d*")
_LEAST_ROWS = 3  # fewer are too little to go by
_MARKS = (ITEM_SEP, ",", ";", "|", " ")


@dataclass(frozen=True)
class Spelling:
    """How a list is written in a cell of text."""

    sep: str  # a regular expression
    bracketed: bool = False
    quoted: bool = False


def find_spelling(label: str, name: str, owners: list[str], cells: list[str]) -> Spelling | None:
    """The spelling of `cells`, if they list the neighbours of `owners`. `name` heads them."""
    filled = [cell for cell in cells if cell]
    lists = [inner[1] for cell in filled if (inner := re.fullmatch(_BRACKETS, cell, re.DOTALL))]
    if filled and len(lists) == len(filled) and not any(re.fullmatch(_BRACKETS, o) for o in owners):
        return _in_brackets(label, name, set(owners), filled, lists)
    mark = next((mark for mark in _MARKS if any(mark in cell for cell in filled)), None)
    if mark is None or any(mark in owner for owner in owners):
        return None
    rows = [[item.strip() for item in cell.split(mark) if item.strip()] for cell in filled]
    items, known = [item for row in rows for item in row], set(owners)
    in_lists = [item for row in rows if len(row) > 1 for item in row]
    if not in_lists:
        return None
    if len(known) < len(owners):  # an edge list, or else lists that run over several rows
        if all(map(_INTEGER.fullmatch, [*owners, *items])):
            _warn_of_lists(label, filled)
        return None
    if mark == ITEM_SEP or (names_neighbours(name) and mark != " "):
        return _checked(label, items, Spelling(re.escape(mark)))
    if len(owners) < _LEAST_ROWS and not names_neighbours(name):
        return _checked(label, items, None)
    shapes = {"0" if is_number(owner) else shape_of(owner) for owner in owners}
    numbered = all(re.search(r"\d", owner) for owner in owners)
    alike = numbered and all(shape_of(item) in shapes for item in items)
    grouped = any(re.fullmatch(r"0\d+", item) for item in in_lists)  # as 1,000 is
    if len(set(in_lists)) > 1 and ((alike and not grouped) or known.issuperset(in_lists)):
        return Spelling(re.escape(mark))
    _checked(label, items, None)
    words = mark == " " or any(f"{mark} " in cell for cell in filled)
    linked = 2 * sum(item in known for item in in_lists) > len(in_lists)
    if linked and not words and len(set(in_lists)) > 2:
        return Spelling(re.escape(mark))
    if linked or (not words and len({len(row) for row in rows}) > 2):
        _warn_of_lists(label, filled)
    return None


def _warn_of_lists(label: str, cells: list[str]) -> None:
    warn(
        f"{label} has ids such as {max(cells, key=len)[:80]!r}, which look like lists. If it is an "
        "adjacency list, put each list in brackets, or end the file's name in .adjlist."
    )


def _in_brackets(
    label: str, name: str, owners: set[str], cells: list[str], lists: list[str]
) -> Spelling | None:
    filled = [text.strip() for text in lists if text.strip()]
    if filled and all(re.fullmatch(r"""u?['"].*['"],?""", text) for text in filled):
        return Spelling(_QUOTED_SEP, bracketed=True, quoted=True)
    mark = next((mark for mark in _MARKS if any(mark in text for text in filled)), None)
    items = [item.strip() for text in filled for item in text.split(mark or ",")]
    numbers = all(map(_INTEGER.fullmatch, filter(None, items)))
    # An id may be in brackets, and a pair in round ones may be a point of a grid.
    words = mark == " " and not owners & set(items) and not all(re.search(r"\d", i) for i in items)
    single = (mark is None or words) and not numbers and len(filled) == len(lists)
    points = all(cell[0] == "(" for cell in cells) and len({t.count(",") for t in lists}) == 1
    if (single or points) and not names_neighbours(name):
        return None
    sep = rf"[\s,;|{ITEM_SEP}]+" if numbers else f"{ITEM_SEP}|{re.escape(mark or ',')}"
    return _checked(label, items, Spelling(sep, bracketed=True))


def _checked(label: str, items: list[str], spelling: Spelling | None) -> Spelling | None:
    weighted = items and all(re.fullmatch(r"[^\s:]+: ?\d+\.\d+|\d+: ?[\d.]+", i) for i in items)
    if weighted or (spelling and any(re.match(r"[\[({]|np\.\w+\(", item) for item in items)):
        raise InputError(
            f"{label} is an adjacency list whose neighbours have weights or other values, as in "
            f"{items[0][:80]!r}. Write a row for each edge, as explode does in Spark and pandas."
        )
    return spelling


def is_list(kind: pa.DataType) -> bool:
    """Whether this is one of Arrow's list types."""
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def explode(block: RowBlock, column: int, spelling: Spelling | None) -> tuple[RowBlock, RowBlock]:
    """A row for each item of the lists in `column`, which is 0 or 1; and the rows with no item."""
    cells = decoded(block.columns[column])
    text = spelling is not None and is_text(cells.type)
    if spelling is not None and text:
        cells = _split(block, column, cells.cast(pa.large_string()), spelling)
    elif not is_list(cells.type):
        cells = pa.ListArray.from_arrays(np.arange(len(cells) + 1), cells, mask=cells.is_null())
    items = pc.list_flatten(cells)
    owners = np.repeat(np.arange(len(cells)), pc.list_value_length(cells).fill_null(0).to_numpy())
    if text:
        items = pc.utf8_trim_whitespace(items)
        if (cut := first_true(pc.equal(items, "..."))) is not None:
            raise block.error(owners[cut], column, "the list was shortened. Export it as Parquet.")
        filled = np.asarray(pc.not_equal(items, ""))
        items, owners = items.filter(filled), owners[filled]
    columns = [items if k == column else c.take(owners) for k, c in enumerate(block.columns)]
    alone = np.flatnonzero(np.bincount(owners, minlength=len(cells)) == 0)
    return rows_of(block, owners, columns), rows_of(
        block, alone, [block.columns[1 - column].take(alone)]
    )


def rows_of(block: RowBlock, rows: np.ndarray, columns: Sequence[pa.Array]) -> RowBlock:
    """A block of `columns`, whose cells come from the `rows` of another."""
    return RowBlock(
        columns,
        block.names,
        lambda row: block.locate(int(rows[row])),
        block.decimal,
        block.grouped,
        block.text,
    )


def _split(block: RowBlock, column: int, cells: pa.Array, spelling: Spelling) -> pa.Array:
    if spelling.bracketed:
        if (
            row := first_true(pc.invert(pc.match_substring_regex(cells, f"^({_BRACKETS})?$")))
        ) is not None:
            raise block.error(row, column, "the list is not in brackets, as the first ones are.")
        cells = pc.replace_substring_regex(cells, r"^\w*[\[({]|.$", "")
    if spelling.quoted:
        cells = pc.replace_substring_regex(cells, r"""^\s*u?['"]|['"],?\s*$""", "")
    return pc.split_pattern_regex(cells, spelling.sep)
