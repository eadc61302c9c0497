"""The one reader: any source of rows as named columns, from which pieces are made."""

import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import Any

import dask

from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.limits import MAX_COLUMNS
from ..._runtime.store.urls import redact
from ..files.find import File, are_paths, find_files
from ..files.forms import Form, FormRule, table_form
from ..files.sniff import Head, read_head
from ..options import TextOptions
from ..user_types import TableLike
from .delimited import TextPart
from .dialect import Dialect, Frame, Sniffed, sniff, sniff_framed
from .excel import SHEET_SEP, read_sheet
from .frames import frame_names, frame_pieces, is_frame, native_frame, saved_index
from .headers import HeaderRule, Row
from .json_lines import JsonFile, read_json_lines
from .lines import Span, spans
from .orc import OrcFile, read_orc
from .parquet import Footer, read_footer
from .pieces import TablePart, pack
from .values import guess_decimal

_LOOKS_AT_ONCE = 16
# What pandas, Dask, R and Spark call a saved index.
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__")
_SAMPLE_ROWS = 1000
# There may be thousands of files after the first, so less of each is looked at and kept.
_LATER_ROWS = 50
_LATER_CELLS = 100
_PEEK_CELLS = 2**17
_LEAST_ROWS = 10
_NOT_TABLES = {
    "h5ad": "an HDF5 file",
    "libsvm": "a LIBSVM file",
    "matrix": "a Matrix Market file, which outside a 10x folder is read only as a graph",
    "npy": "a NumPy array, which has no names and is read only as a graph",
    "npz": "a NumPy or SciPy array, which has no names and is read only as a graph",
}


@dataclass
class _Text:
    spans: list[Span]
    dialect: Dialect
    names: list[str]
    rows: list[list[str]]


@dataclass
class Table:
    """An opened source. Columns are known by their positions in `names`."""

    label: str
    options: TextOptions
    names: list[str] = field(default_factory=list)  # empty if the source has no rows at all
    named: bool = True
    index: set[str] = field(default_factory=set)  # columns that label rows
    keys: set[str] = field(default_factory=set)  # columns that come from folder names
    rows: list[list[str]] = field(default_factory=list)  # the first ones, of text only
    files: list[str] = field(default_factory=list)
    roots: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    others: list[Head] = field(default_factory=list)  # files that are not tables
    framed: Frame | None = None  # set by a format that has the features in its rows
    form: Form | None = None  # of the first file of text, as are the next two
    first_line: int = 0  # the number of lines above its first row of data
    preamble: str = ""  # the start of its text
    _frame: TableLike = None
    _members: list[_Text | Footer | OrcFile | JsonFile] = field(default_factory=list)

    @property
    def lazy(self) -> bool:
        """Whether the source is a Dask frame."""
        return bool(dask.is_dask_collection(self._frame))

    def ordinary(self) -> list[int]:
        """The columns that hold data of their own."""
        special = self.index | self.keys
        return [i for i, name in enumerate(self.names) if name not in special]

    def has(self, name: str | None) -> bool:
        """Whether there is a column of this name, in any case."""
        return name is not None and name.casefold() in map(str.casefold, self.names)

    def holds_integers(self, columns: Sequence[int]) -> bool:
        """Whether the first file is Parquet, and declares these columns to be integers."""
        first = next(iter(self._members), None)
        return isinstance(first, Footer) and first.integers.issuperset(columns)

    def sample(self, column: int) -> list[str]:
        """The first cells of a column of text."""
        return [row[column] for row in self.rows if column < len(row)]

    def peek(self, columns: Sequence[int], count: int = _SAMPLE_ROWS) -> list[list[str]]:
        """Up to `count` of the first rows of some columns, as text, from any kind of source."""
        if self.rows:
            width = len(self.rows[0])
            return [[row[i] if i < width else "" for i in columns] for row in self.rows[:count]]
        count = min(count, max(_LEAST_ROWS, _PEEK_CELLS // len(columns)))
        names = tuple(self.names[i] for i in columns)
        if self._frame is None:
            pieces = self.pieces(list(columns), [])
        else:
            top = self._frame if self.lazy else _first_rows(self._frame, count)
            pieces = frame_pieces(top, list(columns), names, None)
        rows: list[list[str]] = []
        for piece in pieces:
            for block in dask.compute(piece)[0].blocks():
                cells = [column[: count - len(rows)].to_pylist() for column in block.columns]
                rows += [list(map(_spelt, row)) for row in zip(*cells, strict=True)]
                if len(rows) == count:
                    return rows
        return rows

    def later_rows(self, columns: Sequence[int]) -> list[list[str]]:
        """Some rows from the files of text after the first, which may be too short to go by."""
        texts = (member for member in self._members[1:_LATER_ROWS] if isinstance(member, _Text))
        alike = (text for text in texts if text.names == self.names[: len(text.names)])
        rows = (row for text in alike for row in text.rows if max(columns) < len(row))
        return [[row[i] for i in columns] for row in rows]

    def find(self, wanted: object, option: str) -> int:
        """The column that the user means by a name or a position."""
        flag = f"{option}= (--{option})"
        if isinstance(wanted, bool) or not isinstance(wanted, str | numbers.Integral):
            raise InputError(f"{flag} must be a column's name or position, not {wanted!r:.80}.")
        if isinstance(wanted, str):
            if wanted in self.names:
                return self.names.index(wanted)
            folded = wanted.strip().casefold()
            alike = [i for i, name in enumerate(self.names) if name.strip().casefold() == folded]
            if len(alike) == 1:
                return alike[0]
        # Where the names are numbers, a mistyped name must not pass for a position.
        position = not isinstance(wanted, str) or not any(map(str.isdigit, self.names))
        if position and re.fullmatch(r"\d{1,9}", str(wanted)) and int(wanted) < len(self.names):
            return int(wanted)
        listed = f"Its columns are {some(self.names, 8)}."
        if not self.named:
            listed = (
                f"It was read as having no header, and its {len(self.names)} columns count from "
                "0. Give a position, or pass header=True (--header)."
            )
        raise InputError(
            f"{self.label} has no column {wanted!r}, given as {flag}."
            f"{suggestion(wanted, self.names)} {listed}"
        )

    def number_twins(self, wanted: Sequence[object]) -> None:
        """Rename the second of two columns of text with one name, unless that name is `wanted`."""
        counts = Counter(self.names)
        twins = [name for name, count in counts.items() if count == 2 and name not in wanted]
        for member in [self, *self._members] if self.rows else []:
            if isinstance(member, Table | _Text):
                member.names = [
                    f"{name}.1" if name in twins and name in member.names[:i] else name
                    for i, name in enumerate(member.names)
                ]

    def pieces(self, columns: list[int], numeric: Sequence[int], plan: Any = None) -> list[Any]:
        """Pieces whose blocks have `columns`, of which those in `numeric` hold numbers."""
        names = tuple(self.names[i] for i in columns)
        _refuse_repeats(self.label, self.names, names)
        if self._frame is not None:
            return frame_pieces(self._frame, columns, names, plan)
        return pack(self._parts(names, [self.names[i] for i in numeric]), plan)

    def _parts(self, names: tuple[str, ...], numeric: list[str]) -> Iterator[TablePart]:
        decimal = self.options.decimal
        for member in self._members:
            file = member.spans[0].file if isinstance(member, _Text) else member.file
            file_names = member.names + [key for key, _ in file.keys if key not in member.names]
            position = {name: i for i, name in enumerate(file_names)}
            missing = [name for name in names if name not in position]
            if missing and not isinstance(member, JsonFile):
                raise InputError(
                    f"{file.name} has no column {some(missing)}, unlike the files before it. Its "
                    f"columns are {some(file_names, 8)}. Name only files that belong together."
                )
            _refuse_repeats(file.name, file_names, names)
            if isinstance(member, JsonFile):
                yield from member.parts(names, wide=len(numeric) > 1)
                continue
            if not isinstance(member, _Text):
                yield from member.parts(names)
                continue
            if self.options.decimal is None:
                at = [position[name] for name in numeric]
                cells = [row[i] for row in member.rows for i in at if i < len(row)]
                # The first file that shows a decimal mark decides it for all.
                if decimal is None and any("," in cell or "." in cell for cell in cells):
                    decimal = guess_decimal(file.name, cells, member.dialect.sep)
                    if decimal == ",":
                        self.notes.append("took the comma to be the decimal mark.")
            columns = tuple(position[name] for name in names)
            grouped = self.options.decimal is not None
            for span in member.spans:
                yield TextPart(span, member.dialect, columns, names, decimal or ".", grouped)

    def _add_parquet(self, footer: Footer) -> None:
        # An empty part's columns count only until there is a part with rows.
        if not self._members and (any(footer.group_rows) or not self.names):
            self.names, self.index = footer.names, set(footer.index)
        if any(footer.group_rows):
            same = footer.names == self.names  # one list for all the parts of a wide table
            self._members.append(replace(footer, names=self.names) if same else footer)

    def _add_typed(self, member: OrcFile | JsonFile) -> None:
        filled = isinstance(member, JsonFile) or member.n_rows > 0
        if not self._members and (filled or not self.names):
            self.names = member.names
        elif isinstance(member, JsonFile) and isinstance(self._members[0], JsonFile):
            self.names = list(dict.fromkeys(self.names + member.names))
        if filled:
            self._members.append(member)

    def _add_text(self, head: Head, rule: HeaderRule, least: int, forms: FormRule) -> None:
        def known_header(first: Row, rest: Sequence[Row]) -> bool | None:
            if self.named and sorted(_fill(first)) == sorted(self.names):
                return True
            return bool(rule(first, rest))

        later = bool(self._members)
        options = replace(self.options, sep=SHEET_SEP) if head.kind == "excel" else self.options
        if head.kind in ("gct", "geo") or self.framed:
            if later:
                raise InputError(f"{self.label} has a GCT or GEO file among others. Name just one.")
            sniffed: Sniffed | None
            sniffed, self.framed = sniff_framed(head, options, _SAMPLE_ROWS)
        elif later:
            # A graph's lists are split, or not, in all of its files alike.
            same = forms if forms is table_form else lambda *_: self.form
            sniffed = sniff(head, options, known_header, least, _LATER_ROWS, same)
        else:
            sniffed = sniff(head, options, rule, least, _SAMPLE_ROWS, forms)
        if sniffed is not None:
            self._add_sniffed(head, sniffed, later)

    def _add_sniffed(self, head: Head, sniffed: Sniffed, later: bool) -> None:
        dialect = sniffed.dialect
        names = (
            _fill(sniffed.names) if sniffed.names else [str(i) for i in range(dialect.n_columns)]
        )
        names += dialect.attributes or ()
        if not later:
            self.names, self.named, self.rows = names, sniffed.names is not None, sniffed.rows
            self.form, self.first_line, self.preamble = dialect.form, dialect.skip, head.text[:80]
        elif not sniffed.names or (not self.named and dialect.header_line is None):
            if len(names) != len(self.names) and dialect.attributes is None:
                raise InputError(
                    f"{head.file.name} has {len(names)} columns, and the files before it have "
                    f"{len(self.names)}. Name only files that belong together."
                )
            names = self.names[: dialect.n_columns] + list(dialect.attributes or ())
        self.notes += head.notes if later else sniffed.notes
        rows = sniffed.rows
        if later:
            rows = [row[:_LATER_CELLS] for row in rows[: 1 + _LATER_CELLS // len(names)]]
            names = self.names if names == self.names else names
        self._members.append(_Text(spans(head, sniffed.divisible), dialect, names, rows))


def open_table(source: TableLike, options: TextOptions, rule: HeaderRule, least: int = 2) -> Table:
    """Open files or a frame. `rule` tells a header from data; `least` columns are expected."""
    if isinstance(source, Table):
        return source
    if is_frame(source):
        frame = native_frame(source)
        names, levels = frame_names(frame)
        index = {*levels, *saved_index(frame)}
        return _checked(Table("the table", options, names + levels, index=index, _frame=frame))
    if are_paths(source):
        files, roots = find_files(source)
        return open_files(files, roots, options, rule, least)
    raise InputError(
        f"Expected a path, a list of paths, a data frame or an Arrow table, not "
        f"{type(source).__name__}."
    )


def open_files(
    files: list[File],
    roots: list[str],
    options: TextOptions,
    rule: HeaderRule,
    least: int = 2,
    forms: FormRule = table_form,
) -> Table:
    """Open files that were found under `roots`. `forms` tells lines that need rewriting."""
    label = redact(roots[0] if len(roots) == 1 else f"{roots[0]} and {len(roots) - 1} more")
    table = Table(label, options, files=[file.url for file in files], roots=roots)
    for start in _look_at(files, lambda file: _start(file, options)):
        if isinstance(start, Footer):
            table._add_parquet(start)
        elif not isinstance(start, Head):
            table._add_typed(start)
        elif start.delimited:
            table._add_text(start, rule, least, forms)
        else:
            table.others.append(start)
    if table.names:
        keys = [key for key, _ in files[0].keys if key not in table.names]
        table.names, table.keys = table.names + keys, set(keys)
    return _checked(table)


def _checked(table: Table) -> Table:
    if len(table.names) > MAX_COLUMNS:
        raise InputError(f"{table.label} has more than the limit of {MAX_COLUMNS:,} columns.")
    table.index |= {name for name in table.names if _INDEX.fullmatch(name)}
    return table


def require_columns(table: Table) -> None:
    """Refuse a source that is not a table with columns."""
    if table.others:
        head = table.others[0]
        what = _NOT_TABLES.get(head.kind, "a graph")
        raise InputError(f"{head.file.name} is {what}. Give this table as CSV or Parquet.")
    if not table.names:
        raise InputError(f"{table.label} is empty. Export it again.")


def _start(file: File, options: TextOptions) -> Head | Footer | OrcFile | JsonFile:
    head = read_head(file, options.encoding, options.skip_rows or 0)
    if head.kind == "excel":
        return read_sheet(file, options.decimal or ".")
    if head.kind == "orc":
        return read_orc(file)
    if head.kind == "jsonl":
        return read_json_lines(head, options.skip_rows or 0)
    return read_footer(file) if head.kind == "parquet" else head


def _first_rows(frame: TableLike, count: int) -> TableLike:
    return (frame.iloc if hasattr(frame, "iloc") else frame)[:count]


def _look_at(files: list[File], look: Callable[[File], Any]) -> Iterator[Any]:
    # Threads hide an object store's latency. A few at a time, as each holds the head of a file.
    with ThreadPoolExecutor(_LOOKS_AT_ONCE) as pool:
        for start in range(0, len(files), _LOOKS_AT_ONCE):
            batch = files[start : start + _LOOKS_AT_ONCE]
            # The context has what this stage remembers of the store, and a thread starts with none.
            looks = [pool.submit(copy_context().run, look, file) for file in batch]
            yield from (future.result() for future in looks)


def _spelt(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _fill(names: Row) -> list[str]:
    return [name or f"Unnamed: {i}" for i, name in enumerate(names)]


def _refuse_repeats(label: str, names: Sequence[str], chosen: Sequence[str]) -> None:
    counts = Counter(names)
    if repeated := [name for name in dict.fromkeys(chosen) if counts[name] > 1]:
        raise InputError(f"{label} has more than one column named {some(repeated)}. Rename them.")
