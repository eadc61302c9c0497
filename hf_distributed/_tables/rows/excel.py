"""An Excel sheet as delimited text, so that it meets the same guesses and checks as a CSV file."""

import csv
import datetime
import io
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from ..._runtime.errors import InputError, some
from ..._runtime.limits import MAX_EXPANSION, MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES
from ..files.find import File, open_raw
from ..files.guards import check_size, expanded_bytes, import_extra, parsing, refuse_entities
from ..files.sniff import HEAD_BYTES, Head

SHEET_SEP = "\t"
_CURE = "Save the sheet as CSV."
_SMALL_BYTES = 2**24  # a workbook that expands to less may be compressed to any degree
_EXCEL_ROWS = 2**20
_HEAD_ROWS = 10


def read_sheet(file: File, decimal: str) -> Head:
    """The first visible sheet that has a table, with `decimal` as its decimal mark."""
    import_extra("openpyxl", "excel", f"the workbook {file.name}")
    check_size(file.name, file.size, MAX_WORKBOOK_BYTES, _CURE)
    with open_raw(file) as raw:
        content, title, cautions = _convert(file.name, raw.read(), decimal)
    for caution in cautions:
        warnings.warn(caution, UserWarning, stacklevel=2)
    end = 0
    for _ in range(_HEAD_ROWS):
        end = content.find(b"\n", end) + 1 or len(content)
    end = content.find(b"\n", max(end, HEAD_BYTES)) + 1 or len(content)
    notes = (f"read the sheet {title!r}.",)
    text, whole = content[:end].decode(), end == len(content)
    return Head(file, "excel", text, whole=whole, notes=notes, content=content)


@lru_cache(maxsize=2)  # a command opens its data and its responses several times
def _convert(name: str, stored: bytes, decimal: str) -> tuple[bytes, str, list[str]]:
    from openpyxl import load_workbook

    with parsing(name, "Excel (xlsx)"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        _check_archive(name, stored)
        book = load_workbook(io.BytesIO(stored), read_only=True, data_only=True, keep_links=False)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in visible if any(_rows(name, sheet))]
        # A sheet of notes has one cell to a row, but so has a list of ids.
        filled = [sheet for sheet in filled if _has_columns(name, sheet)] or filled
        if not filled:
            raise InputError(f"{name} has no visible sheet with values in it. {_CURE}")
        content, dates = _as_text(_rows(name, filled[0]), decimal)
    title, cautions = filled[0].title, []
    if len(filled) > 1:
        cautions.append(
            f"{name}: only the first sheet, {title!r}, is read, and not "
            f"{some(sheet.title for sheet in filled[1:])}. To read another, move it to the front."
        )
    if dates:
        cautions.append(
            f"{name} has dates among names, such as {some(dates, 3)}. Excel turns names such as "
            "SEPT2 and MARCH1 into dates. If it did so here, restore them as text."
        )
    return content, title, cautions


def _check_archive(name: str, stored: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(stored)) as archive:
        limit = min(MAX_WORKBOOK_BYTES, max(_SMALL_BYTES, MAX_EXPANSION * len(stored)))
        check_size(name, expanded_bytes(archive), limit, _CURE)
        for member in archive.infolist():
            with archive.open(member) as stream:
                refuse_entities(name, stream)


def _rows(name: str, sheet: Any) -> Iterator[Sequence[object]]:
    """Every row of an openpyxl sheet, without the empty cells at its end."""
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    widest = cells = 0
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        end = len(row)
        while end and row[end - 1] in (None, ""):
            end -= 1
        widest, cells = max(widest, end), cells + len(row)
        if max(cells, widest * count if end else 0) > MAX_SHEET_CELLS or count > _EXCEL_ROWS:
            raise InputError(
                f"{name} spans more than the limit of {MAX_SHEET_CELLS:,} cells. Delete any "
                f"stray cells far from the table. {_CURE}"
            )
        yield row[:end]


def _has_columns(name: str, sheet: Any) -> bool:
    return any(len(row) - row.count(None) > 1 for row in _rows(name, sheet))


def _as_text(rows: Iterator[Sequence[object]], decimal: str) -> tuple[bytes, list[str]]:
    """The rows as text, and any dates that are in a row or column that mostly holds names."""
    lines: list[tuple[str, int]] = []
    words: Counter[int] = Counter()
    dates: dict[int, list[str]] = {}
    in_header: list[str] = []
    margin = _EXCEL_ROWS  # the empty columns to the left of the table
    for row in rows:
        cells = [_cell(value, decimal) for value in row]
        texts = [k for k, value in enumerate(row) if isinstance(value, str)]
        days = [k for k, value in enumerate(row) if isinstance(value, datetime.date)]
        if len(words) < 2 and len(texts) > len(days):
            in_header += [cells[k] for k in days if len(texts) + len(days) == len(row)]
        words.update(texts)
        for k in days:
            dates.setdefault(k, []).append(cells[k])
        margin = min(margin, next((k for k, cell in enumerate(cells) if cell), margin))
        line = io.StringIO()
        csv.writer(line, delimiter=SHEET_SEP, lineterminator="").writerow(cells)
        lines.append((line.getvalue(), max(len(cells), 1)))
    width = max(count for _, count in lines)
    padded = ((line + SHEET_SEP * (width - count))[margin:] + "\n" for line, count in lines)
    strays = (days for k, days in dates.items() if words[k] > len(days))
    return b"".join(map(str.encode, padded)), list(chain(in_header, *strays))


def _cell(value: object, decimal: str) -> str:
    if isinstance(value, float):
        # Excel keeps the id 7157 as a float.
        whole = value.is_integer() and abs(value) < 2**53
        return str(int(value)) if whole else repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else " ".join(str(value).splitlines())
