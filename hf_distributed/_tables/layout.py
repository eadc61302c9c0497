"""Working out how a delimited file is laid out, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .._runtime.errors import InputError
from .._runtime.limits import MAX_COLUMNS
from .formats import Head
from .headers import HeaderRule, Row, is_number, is_numeric
from .options import TextOptions

SAMPLE_ROWS = 1000
SAMPLE_BYTES = 2**18
PADDING = " \t\xa0\u200b\u202f\u3000"
NO_SEP = "\x1f"  # for a file of one column
_SEP_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# What networkx.write_edgelist puts after the two ids.
ATTRIBUTES = r"[ \t,;|]\{(?:'.*)?\}\s*$"


@dataclass(frozen=True)
class Layout:
    """How to parse the rows of one file."""

    sep: str  # a space stands for any run of spaces and tabs
    skip: int  # lines above the first row of data
    width: int  # cells in a typical row, with any empty ones at its end
    n_columns: int
    header_line: str | None = None
    attributes: tuple[str, ...] | None = None
    marked: str = "unclear"  # what a row such as `#a,b` is: "comment", "data" or "unclear"


@dataclass(frozen=True)
class Sniffed:
    """A layout, with the evidence for it."""

    layout: Layout
    names: list[str] | None
    rows: list[list[str]]
    divisible: bool
    notes: list[str]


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


def sniff(head: Head, options: TextOptions, rule: HeaderRule, least: int) -> Sniffed | None:
    """Lay out a file that should have at least `least` columns. `None` if it has no rows."""
    name = head.file.name
    lines = _records(head.text, options.skip_rows or 0)
    sep = options.sep
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t]*', lines[0][1], re.I)):
        sep, lines = sep or declared[1], lines[1:]
    marked_ids = _has_marked_ids([line for _, line in lines])
    comments = [(n, line) for n, line in lines if _is_comment(line, marked_ids)]
    lines = [(n, line) for n, line in lines if not _is_comment(line, marked_ids)]
    if not lines:
        if head.seekable and head.file.size > 4 * len(head.text) + 4:
            raise InputError(f"{name} starts with no rows. Pass skip_rows= (--skip-rows).")
        return None

    attributes = None
    if all(re.search(ATTRIBUTES, line) for _, line in lines):
        keys = (key for _, line in lines for key in re.findall(r"[{ ]'(\w+)': ", line))
        attributes = tuple(dict.fromkeys(keys))
        lines = [(n, re.sub(ATTRIBUTES, "", line)) for n, line in lines]
    notes = list(head.notes)
    if sep is None:
        sep = _separator(name, [line for _, line in lines], least)
        if sep != NO_SEP:
            notes.append(f"took the cells to be separated by {_SEP_NAMES[sep]}.")
    rows = [_uncomment(split(line, sep), sep) for _, line in lines]
    width = _usual([len(row) for row in rows])
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    if len(rows) == 2 and len(rows[0]) > width:
        width = len(rows[0])

    top = 0 if options.skip_rows is not None else _count_titles(rows, width)
    first = rows[top]
    rest = [_fit(row, width) for row in rows[top + 1 :] if len(row) >= _filled(first)]
    # R leaves the column of row names out of the header.
    row_names = (
        len(first) == width - 1 > 0
        and any(row[-1] for row in rest)
        and len({row[0] for row in rest}) == len(rest)
        and (not any(map(is_number, first)) or lines[top][1].startswith('"'))
    )
    first = _fit(["", *first] if row_names else first, width)
    n_columns = max(_filled(row) for row in [first, *rest])
    if _filled(first) < n_columns and sum(_filled(r) > _filled(first) for r in rest) == 1 < len(
        rest
    ):
        n_columns = _filled(first)  # one row with a stray cell is a bad row, not a column
    first, rest = first[:n_columns], [row[:n_columns] for row in rest]
    if not n_columns:
        return None

    header = options.header
    if header is None:
        header = rule(first, rest)
        if not header and top == 0 and len(rest) > 1 and options.skip_rows is None:
            below = rule(rest[0], rest[1:]) and len(rows[1]) >= n_columns
            if below and not any(map(is_number, first + rest[0])):
                raise _unclear_title(name, lines[0])
        if header is None:
            raise InputError(
                f"{name}, row {lines[top][0] + 1}: {lines[top][1][:80]!r} could be a header or "
                "data. Pass header=True (--header) or header=False (--no-header)."
            )
    if top:
        numeric = is_numeric([row[0] for row in [first, *rest]])
        if not header and (not numeric or any(is_number(row[0]) for row in rows[:top])):
            raise _unclear_title(name, lines[0])
        notes.append(f"passed over the title {lines[0][1][:60]!r}.")
    names, data = (first, rest) if header else (None, [first, *rest])
    above = [line for n, line in comments if n < lines[top][0]]
    if above and not header and options.header is None:
        names = _commented_names(above[-1], sep, data)
    elif above and options.header and (found := _commented_names(above[-1], sep, rest)):
        if not rule(first, rest) and rule(found, [first, *rest]):
            names, data, header = found, [first, *rest], False
    if options.header is None:
        taken = f"{', '.join(names[:4])[:80]}{', ...' * (len(names) > 4)}" if names else None
        notes.append(f"took the header to be: {taken}." if names else "found no header.")

    marked = "data" if marked_ids else "unclear"
    if is_numeric([row[0] for row in data]):
        marked = "comment"
    number, line = lines[top]
    skip = number + (line.count("\n") + 1 if header else 0)
    if marked == "unclear" and above and not names and _could_be_row(above[-1], sep, n_columns):
        notes.append(f"took {above[-1][:60]!r} to be a comment.")
    layout = Layout(sep, skip, width, n_columns, line if header else None, attributes, marked)
    return Sniffed(layout, names, data, all("\n" not in line for _, line in lines), notes)


def _records(text: str, skip: int) -> list[tuple[int, str]]:
    """The first rows that are not blank, with their line numbers."""
    lines = text.split("\n")
    records: list[tuple[int, str]] = []
    size, n = 0, skip
    while n < len(lines) and (len(records) < 10 or size < SAMPLE_BYTES):
        line, end = lines[n], n
        if line.count('"') % 2 and re.search(r'(^|[,;\t |])"[^"]*$', line.replace('""', "")):
            closing = (k for k in range(n + 1, min(n + 50, len(lines))) if lines[k].count('"') % 2)
            end = n if line[0] in "#%" else next(closing, n)
            line = "\n".join(lines[n : end + 1])
        if line.strip(PADDING + ',;|"\x1a'):
            records.append((n, line))
            size += max(len(line), SAMPLE_BYTES // SAMPLE_ROWS) * (line[0] not in "#%")
        n = end + 1
    return records


def _is_comment(line: str, marked_ids: bool) -> bool:
    return bool(re.match(r"\s*[#%](\s|$|[#%])" if marked_ids else r"\s*[#%]", line))


def _has_marked_ids(lines: Sequence[str]) -> bool:
    """Whether ids start with a comment mark, as hashtags do."""
    rows = [line for line in lines if not _is_comment(line, True)]
    marked = [line for line in rows if re.match(r"[#%]\w", line)]
    second = any(re.match(r"[^\s,;]+[\s,;]+[#%]\w[^\s,;]*($|[,;\t])", line) for line in marked)
    return second or (len(marked) > 2 and len(marked) >= len(rows) - 1 and rows[-1] in marked)


def _could_be_row(line: str, sep: str, n_columns: int) -> bool:
    return not _is_comment(line, True) and len(split(line, sep)) == n_columns


def _uncomment(cells: list[str], sep: str) -> list[str]:
    return cells[: cells.index("#", 1)] if sep == " " and "#" in cells[1:] else cells


def _usual(widths: Sequence[int]) -> int:
    counts = Counter(widths[min(3, len(widths) // 2) :])  # titles do not vote
    return max(counts, key=lambda width: (counts[width], widths.count(width), width))


def _filled(row: Row) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _fit(row: list[str], width: int) -> list[str]:
    return row[:width] + [""] * (width - len(row))


def _separator(name: str, lines: Sequence[str], least: int) -> str:
    scores = {}
    for sep in _SEP_NAMES:
        if not any(sep in line for line in lines):
            continue
        widths = [len(split(line, sep)) for line in lines]
        width = _usual(widths)
        body = widths[min(3, len(widths) // 2) :]
        if width > 1 or (least > 1 and widths[0] > 1 and sep != " "):
            share = body.count(width) / len(body) if width > 1 else 0
            scores[sep] = (share, (sep != " ") * widths.count(width))
    if " " in scores:
        rows = [split(line, " ") for line in lines[min(3, len(lines) // 2) :]]
        with_commas = [cell for row in rows for cell in row if "," in cell]
        decimals = with_commas and all(re.fullmatch(r"-?\d+,\d+", c) for c in with_commas)
        if decimals and len(rows[-1]) > 2:
            scores.pop(",", None)  # `a b 0,5`
        if least == 1 and not all(is_number(row[0]) or is_number(row[-1]) for row in rows):
            del scores[" "]  # a list of names such as New York
        elif (
            "|" in scores
            and scores["|"][0] == scores[" "][0]
            and max(scores.values()) == scores["|"]
        ):
            if not any(cell.strip("|") != cell for row in rows for cell in row):
                raise InputError(f"{name} could be split at bars or at spaces. Pass sep= (--sep).")
    if not scores:
        return NO_SEP
    # Spaces also occur within cells, so one bad row must not hand them the win.
    marks = [sep for sep in scores if sep not in " \t" and scores[sep][0] > 0.5]
    if marks and " " in scores and scores.get("\t", (0,))[0] < 0.5 and marks != ["|"]:
        del scores[" "]
    return max(scores, key=lambda sep: scores[sep])


def _count_titles(rows: Sequence[Row], width: int) -> int:
    """How many rows at the top are not part of the table."""
    full = _usual([_filled(row) for row in rows])
    for i, row in enumerate(rows[:20]):
        lone = _filled(row) == 1 < full
        short = _filled(row) < full - 1 and len(row) != width
        sparse = 2 * sum(map(bool, row)) < full and full > 4
        if not (lone or short or sparse or _filled(row) > width) or i == len(rows) - 1:
            return i
    return 0


def _unclear_title(name: str, line: tuple[int, str]) -> InputError:
    return InputError(
        f"{name}, row {line[0] + 1}: {line[1][:80]!r} does not fit the rows below it. If it is a "
        "title, pass skip_rows= (--skip-rows); otherwise mend the row."
    )


def _commented_names(comment: str, sep: str, rows: Sequence[Row]) -> list[str] | None:
    """The names in a comment just above the rows, as SNAP, STRING and numpy.savetxt write."""
    cells = split(comment.lstrip("#% \t"), sep)
    fits = rows and len(cells) == len(rows[0]) == len(set(cells)) > 1
    return cells if fits and all(cells) and not all(map(is_number, cells)) else None
