"""Splitting a line into cells, and telling what separates them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

from ..._runtime.errors import InputError
from .headers import is_number

T = TypeVar("T")

PADDING = " \t\xa0\u200b\u202f\u3000"
NO_SEP = "\x1f"  # for a file of one column
# In order of precedence: a comma is likelier to occur within a cell than a tab is.
SEP_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}


def split(line: str, sep: str) -> list[str]:
    """The cells of one row."""
    line = line.strip(" \t\n") if sep == " " else line.rstrip("\n")
    if '"' not in line:
        cells = re.split("[ \t]+", line) if sep == " " else line.split(sep)
    else:
        line = line.replace("\t", " ") if sep == " " else line
        try:
            cells = next(csv.reader([line], delimiter=sep, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip(PADDING) for cell in cells]


def usual_width(widths: Sequence[int]) -> int:
    """The commonest of the rows' widths."""
    counts = Counter(_body(widths))
    return max(counts, key=lambda width: (counts[width], widths.count(width), width))


def guess_separator(name: str, lines: Sequence[str], least: int) -> str:
    """The separator that cuts `lines` most evenly. With `least` 1, there may be none."""
    scores = {}
    for sep in SEP_NAMES:
        if not any(sep in line for line in lines):
            continue
        widths = [len(split(line, sep)) for line in lines]
        width = usual_width(widths)
        if width > 1:
            share = _body(widths).count(width) / len(_body(widths))
            scores[sep] = (share, 0 if sep == " " else widths.count(width))
        elif least > 1 and widths[0] > 1:
            scores[sep] = (0, 0)  # so that the short rows are the ones reported
    if " " in scores:
        _weigh_spaces(name, scores, [split(line, " ") for line in _body(lines)], least)
    return max(scores, key=lambda sep: scores[sep], default=NO_SEP)


def _weigh_spaces(
    name: str, scores: dict[str, tuple[float, int]], rows: list[list[str]], least: int
) -> None:
    """Spaces also occur within cells, so their score alone does not settle it."""
    cells = [cell for row in rows for cell in row]
    with_commas = [cell for cell in cells if "," in cell]
    if len(rows[-1]) > 2 and all(re.fullmatch(r"-?\d+,\d+", cell) for cell in with_commas):
        scores.pop(",", None)  # a b 0,5
    share = {sep: scores.get(sep, (0, 0))[0] for sep in SEP_NAMES}
    names = least == 1 and not all(is_number(row[0]) or is_number(row[-1]) for row in rows)
    only_tabs = share["\t"] > 0.5 and not all(map(is_number, cells))
    if names or max(share[","], share[";"]) > 0.5 or (only_tabs and max(map(len, rows)) > 2):
        del scores[" "]
    elif share["|"] == share[" "] > share["\t"] and all(c.strip("|") == c for c in cells):
        raise InputError(f"{name} could be split at bars or at spaces. Pass sep= (--sep).")


def _body(rows: Sequence[T]) -> Sequence[T]:
    """Leave out the first rows, which may be titles."""
    return rows[min(3, len(rows) // 2) :]
