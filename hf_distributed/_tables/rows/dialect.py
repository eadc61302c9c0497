"""Working out a delimited file's dialect from its first lines: separator, header and comments."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from ..._runtime.errors import InputError, some
from ..._runtime.limits import MAX_COLUMNS
from ..files.forms import NAME_IT_ADJLIST, Form, FormRule, table_form
from ..files.sniff import Head, read_head
from ..options import TextOptions
from .headers import HeaderRule, Row, edge_header, endpoint_columns, is_number, is_numeric
from .lines import read_lines, spans

SAMPLE_BYTES = 2**18
# This matches the attributes that networkx.write_edgelist puts after the two ids.
ATTRIBUTES = r"[ \t,;|]\{(?:'.*)?\}\s*$"
# These start with a comment mark, but stand in a row where a value should be.
SPREADSHEET_ERROR = r"^#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"

Line = tuple[int, str]  # with its number, from 0
T = TypeVar("T")

PADDING = " \t\xa0\u200b\u202f\u3000"
NO_SEP = "\x1f"  # for a file of one column
# In order of precedence: a comma is likelier to occur within a cell than a tab is.
SEP_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_RARE_SEP_NAMES = {"\x01": "Hive's \\x01", "::": "double colons"}
_GEO_BEGIN = re.compile(r'\s*"?!series_matrix_table_begin', re.IGNORECASE)
_GEO_END = "!series_matrix_table_end"
_BLANK = ' \t\n,;"\xa0'


@dataclass(frozen=True)
class Dialect:
    """How to parse the rows of one file."""

    sep: str  # a space stands for any run of spaces and tabs
    skip: int  # lines above the first row of data
    width: int  # cells in a typical row, with any empty ones at its end
    n_columns: int
    header_line: str | None = None
    attributes: tuple[str, ...] | None = None
    marked: str = "unclear"  # what a row such as `#a,b` is: "comment", "data" or "unclear"
    footer: str | None = None  # the line that must end the rows
    form: Form | None = None
    advice: str = ""  # for a row of the wrong length


@dataclass(frozen=True)
class Sniffed:
    """A dialect, with the evidence for it."""

    dialect: Dialect
    names: list[str] | None
    rows: list[list[str]]
    divisible: bool
    notes: list[str]


def sniff(
    head: Head,
    options: TextOptions,
    rule: HeaderRule,
    least: int,
    n_rows: int,
    forms: FormRule = table_form,
) -> Sniffed | None:
    """Guess the dialect from `n_rows` rows of at least `least` columns. None if there is no row."""
    name = head.file.name
    lines = _records(head.text, options.skip_rows or 0, n_rows)
    sep = options.sep
    if lines and (declared := re.fullmatch(r'(?i)"?sep=([\t -!#-/:-@^|~])"?[,;\t]*', lines[0][1])):
        sep, lines = sep or declared[1], lines[1:]
    marked_ids = _has_marked_ids([line for _, line in lines])
    comments = [(n, line) for n, line in lines if _is_comment(line, marked_ids)]
    lines = [(n, line) for n, line in lines if not _is_comment(line, marked_ids)]
    if not lines:
        if not head.whole:
            raise InputError(f"{name} has no rows near its start. Pass skip_rows= (--skip-rows).")
        return None

    attributes = None
    if all(re.search(ATTRIBUTES, line) for _, line in lines):
        keys = (key for _, line in lines for key in re.findall(r"[{ ]'(\w+)': ", line))
        attributes = tuple(dict.fromkeys(keys))
        lines = [(n, re.sub(ATTRIBUTES, "", line)) for n, line in lines]
    notes, raw = list(head.notes), dict(lines)
    texts = list(raw.values())
    form = forms(head.file, texts) if sep is None and least > 1 and attributes is None else None
    if form:
        sep, lines = form.sep, form.rewrite_sample(name, lines)
        notes.append(f"took the rows to be {form.name}.")
        if len(lines) < len(raw) or (form.sep == "\t" and options.header is None):
            options = replace(options, header=False)
    if sep is None:
        sep = guess_separator(name, [line for _, line in lines], least)
        if sep != NO_SEP and not (sep == "," and ".csv" in name.lower()):
            notes.append(f"took the cells to be separated by {(SEP_NAMES | _RARE_SEP_NAMES)[sep]}.")
    top, width, rows = _grid(name, lines, sep, titles=options.skip_rows is None and not form)
    number, line = lines[top]
    comment = next((text for n, text in reversed(comments) if n < number), "")
    names, in_row = _header(name, lines[top], rows, comment, sep, options, rule)
    data = rows[in_row:]
    numeric = is_numeric([row[0] for row in data])
    starts = {row[0] for row in data}
    listing = forms is not table_form and not in_row and len(starts) == len(data)
    advice = NAME_IT_ADJLIST if listing else ""
    if top:
        # Without a header or numbers below it, a title looks just like a row with a cell missing.
        counted = any(re.match(r"\W*\d", text) for _, text in lines[:top])
        if not in_row and (not numeric or counted):
            raise _unclear_title(name, lines[0], advice)
        notes.append(f"passed over the title {lines[0][1][:60]!r}.")
    if options.header is None:
        notes.append(f"took the header to be {some(names, 4)}." if names else "found no header.")

    dialect = Dialect(
        sep,
        number + (line.count("\n") + 1 if in_row else 0),
        width,
        len(rows[0]),
        raw[number] if in_row else None,
        attributes,
        "comment" if numeric else "data" if marked_ids else "unclear",
        form=form,
        advice=advice,
    )
    return Sniffed(dialect, names, data, all("\n" not in text for _, text in lines), notes)


def _grid(name: str, lines: list[Line], sep: str, titles: bool) -> tuple[int, int, list[list[str]]]:
    """The number of titles, the usual width, and the other rows without empty last columns."""
    rows = [_uncomment(split(line, sep), sep) for _, line in lines]
    width = usual_width([len(row) for row in rows])
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    if len(rows) == 2:
        width = max(map(len, rows))
    top = _count_titles(rows, width) if titles else 0
    first = rows[top]
    filled = _filled(first)
    rest = [_fit(row, width) for row in rows[top + 1 :] if len(row) >= min(filled, width)]
    longer = sum(_filled(row) > filled for row in rest)
    # R leaves the column of row names out of the header.
    named = not any(map(is_number, first)) or lines[top][1].startswith('"')
    named = named or (width > 3 and all(map(str.isdigit, first)) and len(set(first)) == len(first))
    distinct = len({row[0] for row in rest}) == len(rest)
    if named and distinct and len(first) == width - 1 > 0 and 2 * longer > len(rest):
        first = ["", *first]
    rows = [_fit(first, width), *rest]
    # One row with a stray cell is a bad row, and not a column.
    n_columns = filled if longer == 1 < len(rest) else max(map(_filled, rows))
    return top, width, [row[: max(n_columns, 1)] for row in rows]


def _header(
    name: str,
    line: Line,
    rows: list[list[str]],
    comment: str,
    sep: str,
    options: TextOptions,
    rule: HeaderRule,
) -> tuple[list[str] | None, bool]:
    """The column names, if any, and whether they are in the first row (or else in `comment`)."""
    if options.header is False:
        return None, False
    first, *rest = rows
    verdict = rule(first, rest)
    if verdict:
        return first, True
    # SNAP, STRING and numpy.savetxt put the names in a comment just above the rows.
    names = split(comment.lstrip("#% \t"), sep)
    fits = len(names) == len(set(names)) == len(first) > 1 and all(names)
    if fits and not all(map(is_number, names)):
        attached = not _is_comment(comment, marked_ids=True)
        if options.header is None or attached or rule(names, rows):
            return names, False
    if options.header:
        return first, True
    if verdict is None:
        raise InputError(
            f"{name}, row {line[0] + 1}: {line[1][:80]!r} could be a header or data. Pass "
            "header=True (--header) or header=False (--no-header)."
        )
    words = len(rest) > 1 and not any(map(is_number, first + rest[0]))
    if words and options.skip_rows is None and rule(rest[0], rest[1:]):
        raise _unclear_title(name, line)
    return None, False


def _records(text: str, skip: int, n_rows: int) -> list[Line]:
    """The first rows that are not blank, with their line numbers."""
    lines = text.split("\n")
    records: list[Line] = []
    size, n = 0, skip
    while n < len(lines) and (len(records) < 10 or size < SAMPLE_BYTES):
        line, end = lines[n], n
        if line.count('"') % 2 and re.search(r'(^|[,;\t |])"[^"]*$', line.replace('""', "")):
            closing = (k for k in range(n + 1, min(n + 50, len(lines))) if lines[k].count('"') % 2)
            end = n if line[0] in "#%" else next(closing, n)
            line = "\n".join(lines[n : end + 1])
        if line.strip(PADDING + ',;|"\x1a'):
            records.append((n, line))
            size += 0 if line[0] in "#%" else max(len(line), SAMPLE_BYTES // n_rows)
        n = end + 1
    return records


def _is_comment(line: str, marked_ids: bool) -> bool:
    mark = r"\s*[#%](\s|$|[#%])" if marked_ids else r"\s*[#%]"
    return bool(re.match(mark, line)) and not re.match(SPREADSHEET_ERROR, line)


def _has_marked_ids(lines: Sequence[str]) -> bool:
    """Whether ids start with a comment mark, as hashtags do."""
    rows = [line for line in lines if not _is_comment(line, True)]
    marked = [line for line in rows if re.match(r"[#%]\w", line)]
    # A comment mark at the start of a second cell cannot start a comment.
    second = any(re.match(r"[^\s,;]++[\s,;]++[#%]\w++($|[,;\t])", line) for line in rows)
    return second or (len(marked) > 2 and len(marked) >= len(rows) - 1 and rows[-1] in marked)


def _uncomment(cells: list[str], sep: str) -> list[str]:
    return cells[: cells.index("#", 1)] if sep == " " and "#" in cells[1:] else cells


def _filled(row: Row) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _fit(row: Row, width: int) -> list[str]:
    return list(row[:width]) + [""] * (width - len(row))


def _count_titles(rows: Sequence[Row], width: int) -> int:
    """How many rows at the top are not part of the table."""
    for i, row in enumerate(rows[:5]):
        if any(map(is_number, row)):
            break
        if endpoint_columns(row):
            # Whatever is above a well-known header is a title, unless its cells come again.
            above = {cell for title in rows[:i] for cell in title if cell}
            alone = not any(above.intersection(later) for later in rows[i:])
            rest = [_fit(later, width) for later in rows[i + 1 :]]
            if alone and len(row) == width and edge_header(row, rest):
                return i
            break
    full = usual_width([_filled(row) for row in rows])
    for i, row in enumerate(rows[:20]):
        lone = _filled(row) == 1 < full
        short = _filled(row) < full - 1 and len(row) != width
        sparse = 2 * sum(map(bool, row)) < full and full > 4
        if not (lone or short or sparse or _filled(row) > width) or i == len(rows) - 1:
            return i
    return 0


def _unclear_title(name: str, line: Line, advice: str = "") -> InputError:
    return InputError(
        f"{name}, row {line[0] + 1}: {line[1][:80]!r} does not fit the rows below it.{advice} If "
        "it is a title, and holds no data, pass skip_rows= (--skip-rows); otherwise mend the row."
    )


def split(line: str, sep: str) -> list[str]:
    """The cells of one row."""
    line = line.strip(" \t\n") if sep == " " else line.rstrip("\n")
    if '"' not in line:
        cells = re.split("[ \t]+", line) if sep == " " else line.split(sep)
    elif len(sep) > 1:
        cells = [cell.replace(NO_SEP, sep) for cell in split(line.replace(sep, NO_SEP), NO_SEP)]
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
    if all("\x01" in line for line in _body(lines)[:20]):
        return "\x01"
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
    # Double colons are also found within ids, as in Gene::7157, so they are a last resort.
    numbered = all(re.match(r"\d+::", line) for line in _body(lines))
    uneven = all(share < 1 for share, _ in scores.values())
    if (numbered and uneven) or (least > 1 and not scores and "::" in lines[-1]):
        return "::"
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


@dataclass(frozen=True)
class Frame:
    """What a preamble says about its table."""

    n_labels: int  # leading columns that describe the features
    n_features: int | None = None


def sniff_framed(head: Head, options: TextOptions, n_rows: int) -> tuple[Sniffed, Frame]:
    """Find the dialect of the table below the preamble of a GCT or GEO file."""
    name, lines = head.file.name, _lines(head)
    n_samples, n_described = None, 0
    if head.kind == "geo":
        frame = Frame(1)
        if not any(_GEO_BEGIN.match(line) for _, line in lines):
            raise InputError(f"{name} has no !series_matrix_table_begin. Download it again.")
    else:
        any(line.strip(_BLANK) in ("#1.2", "#1.3") for _, line in lines)
        sizes = [int(size) for size in re.findall(r"\d{1,18}", next(lines, (0, ""))[1])]
        if len(sizes) not in (2, 4):
            raise InputError(f"{name} must give its size below #1.2 or #1.3. Export it again.")
        # Version 1.3 counts the columns that describe features, and the rows that describe samples.
        n_features, n_samples, n_extra, n_described = [*sizes, 1, 0][:4]
        frame = Frame(1 + n_extra, n_features)
    top = [number for _, (number, _) in zip(range(1 + n_described), lines, strict=False)]
    first_row = next(lines, None)
    if first_row is None or _GEO_END in first_row[1].lower():
        raise InputError(
            f"{name} has no rows of values. For sequencing data, GEO keeps them in the series' "
            "supplementary files."
        )
    head = read_head(head.file, options.encoding, first_row[0])
    text = head.text.split("\n")
    for number in top[1:]:
        text[number] = ""
    kept = "\n".join(line for line in text if _GEO_END not in line.lower())
    options = replace(options, header=True, skip_rows=top[0])
    sniffed = sniff(replace(head, text=kept), options, lambda *_: True, 2, n_rows)
    assert sniffed is not None
    if n_samples not in (None, columns := sniffed.dialect.n_columns - frame.n_labels):
        raise InputError(
            f"{name} declares {n_samples:,} samples and has {columns:,}. Mend its second row."
        )
    footer = _GEO_END if head.kind == "geo" else None
    dialect = replace(sniffed.dialect, skip=top[-1] + 1, footer=footer)
    return replace(sniffed, dialect=dialect, divisible=sniffed.divisible and not footer), frame


def _lines(head: Head) -> Iterator[tuple[int, str]]:
    """The lines that are not blank. A preamble can be longer than the head."""
    for lines, numbers in read_lines(spans(head, divisible=False)[0]):
        for number, line in zip(numbers.tolist(), lines, strict=True):
            if (text := line.as_py()).strip(_BLANK):
                yield number, text
