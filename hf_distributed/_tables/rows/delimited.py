"""Parsing the rows of a delimited file. Every cell comes out as text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ..._runtime.errors import InputError
from .dialect import ATTRIBUTES, PADDING, SPREADSHEET_ERROR, Dialect, split
from .lines import Span, read_lines, to_offsets
from .pieces import RowBlock, block_rows

_WIDE = 5000  # columns

Lines = tuple[pa.Array, np.ndarray]  # with their numbers


@dataclass(frozen=True)
class TextPart:
    """Some columns of a span of lines. Attributes, then folder keys, are numbered after cells."""

    span: Span
    dialect: Dialect
    columns: tuple[int, ...]
    names: tuple[str, ...]
    decimal: str = "."
    grouped: bool = False

    @property
    def load(self) -> float:
        return self.span.load

    def blocks(self) -> Iterator[RowBlock]:
        step = block_rows(len(self.columns))
        quoting = (
            None if self.dialect.form or self.dialect.attributes is not None else self.dialect.sep
        )
        for lines, numbers in self._above_footer(read_lines(self.span, self.dialect.skip, quoting)):
            keep = self._rows_among(lines, numbers)
            if not keep.all():
                lines, numbers = lines.filter(keep), numbers[keep]
            for start in range(0, len(lines), step):
                yield self._block(lines[start : start + step], numbers[start : start + step])

    def _above_footer(self, chunks: Iterator[Lines]) -> Iterator[Lines]:
        footer = self.dialect.footer
        for lines, numbers in chunks:
            if (
                footer
                and (ends := np.asarray(pc.match_substring(lines, footer, ignore_case=True))).any()
            ):
                if end := int(ends.argmax()):
                    yield lines[:end], numbers[:end]
                return
            yield lines, numbers
        if footer:
            raise InputError(f"{self.span.file.name} is cut off before {footer}. Copy it again.")

    def _rows_among(self, lines: pa.Array, numbers: np.ndarray) -> np.ndarray:
        """Which lines are not blank, comments or repeats of the header."""
        dialect = self.dialect
        data, offsets = to_offsets(lines)
        keep = np.ones(len(lines), bool)
        if dialect.header_line is not None:
            keep &= ~np.asarray(pc.equal(lines, dialect.header_line + "\n"))
        odd = np.zeros(256, bool)
        odd[list(f' \t\n"#%,;|\x1a\xa0{dialect.sep}'.encode())] = True
        suspects = np.flatnonzero(odd[data[offsets[:-1]]] & keep)
        if not len(suspects):
            return keep
        text = pc.utf8_ltrim(lines.take(suspects), PADDING)
        blank = pc.equal(pc.utf8_ltrim(text, f'{PADDING}\n",;|\x1a{dialect.sep}'), "")
        keep[suspects[np.asarray(blank)]] = False
        marked = np.asarray(pc.or_(pc.starts_with(text, "#"), pc.starts_with(text, "%")))
        if (errors := np.asarray(pc.match_substring_regex(text, SPREADSHEET_ERROR))).any():
            raise InputError(
                f"{self.span.locate(int(numbers[suspects[errors.argmax()]]))}: the row starts "
                "with a spreadsheet's error value. Mend or drop it."
            )
        if dialect.marked == "data":
            marked &= np.asarray(pc.match_substring_regex(text, r"^[#%][\s#%]"))
        elif dialect.marked == "unclear":
            for i in np.flatnonzero(marked):
                line = text[i].as_py()
                if (
                    re.match(r"[#%][^\s#%]", line)
                    and len(split(line, dialect.sep)) == dialect.width
                ):
                    raise InputError(
                        f"{self.span.locate(int(numbers[suspects[i]]))}: {line.strip()[:80]!r} "
                        f"could be a comment or a row. Put a space after the {line[0]} of a "
                        "comment, or quotes around an id."
                    )
        keep[suspects[marked]] = False
        return keep

    def _block(self, lines: pa.Array, numbers: np.ndarray) -> RowBlock:
        dialect = self.dialect
        if dialect.form:
            rewritten = dialect.form.rewrite(lines, lambda row: self.span.locate(int(numbers[row])))
            feed, nothing = pa.array(["\n", ""], pa.large_string())
            lines = pc.binary_join_element_wise(rewritten, feed, nothing)
        arrays = {}
        for i, key in enumerate(dialect.attributes or (), dialect.n_columns):
            if i in self.columns:
                pattern = rf"[{{ ]'{key}': (?:np\.\w+\()?'?(?P<value>[^,')}}]*)"
                arrays[i] = pc.struct_field(pc.extract_regex(lines, pattern), "value")
        if dialect.attributes is not None:
            lines = pc.replace_substring_regex(lines, ATTRIBUTES, "\n")
        first_key = dialect.n_columns + len(dialect.attributes or ())
        for i, (_, value) in enumerate(self.span.file.keys, first_key):
            arrays[i] = pa.repeat(pa.scalar(value, pa.large_string()), len(lines))
        wanted = sorted({i for i in self.columns if i < dialect.n_columns}) or [0]
        cells = self._parse(lines, wanted) or self._parse_ragged(lines, numbers, wanted)
        arrays.update(zip(wanted, cells, strict=True))
        block = RowBlock(
            [arrays[i] for i in self.columns],
            self.names,
            lambda row: self.span.locate(int(numbers[row])),
            self.decimal,
            self.grouped,
            text=True,
        )
        if np.count_nonzero(to_offsets(lines)[0] == 10) > len(lines):
            for i, column in enumerate(block.columns):
                if (row := pc.index(pc.match_substring(column, "\n"), True).as_py()) >= 0:
                    raise block.error(row, i, "the cell runs over a line end. Check its quotes.")
        return block

    def _parse(self, lines: pa.Array, wanted: list[int]) -> list[pa.Array] | None:
        """The wanted columns, or `None` unless every row has the usual number of cells."""
        dialect = self.dialect
        data = to_offsets(lines)[0]
        text = (_squeeze(data) if dialect.sep == " " else data).tobytes()
        quoted = b'"' in text
        long_sep = len(dialect.sep) > 1  # which Arrow's CSV reader does not take
        if quoted and (long_sep or f'{dialect.sep} "'.encode() in text):
            return None
        spare = range(dialect.n_columns, dialect.width)
        parse = _split_wide if long_sep or (len(wanted) > _WIDE and not quoted) else _read_csv
        columns = parse(text, dialect, [*wanted, *spare])
        if columns is None or len(columns[0]) != len(lines):
            return None
        pads = (pad.encode() for pad in PADDING if pad != dialect.sep or quoted)
        if any(pad[:1] in text for pad in pads):
            columns = [pc.utf8_trim(column, PADDING) for column in columns]
        if any(len(to_offsets(column)[0]) for column in columns[len(wanted) :]):
            return None
        return columns[: len(wanted)]

    def _parse_ragged(
        self, lines: pa.Array, numbers: np.ndarray, wanted: list[int]
    ) -> list[pa.Array]:
        """Row by row: forgive empty cells and comments at the end, and name any bad row."""
        n = self.dialect.n_columns
        rows = []
        for line, number in zip(lines.to_pylist(), numbers.tolist(), strict=True):
            cells = split(line, self.dialect.sep)
            if len(cells) < n or (any(cells[n:]) and not cells[n].startswith("#")):
                raise InputError(
                    f"{self.span.locate(number)}: expected {n} cells and found {len(cells)} in "
                    f"{line.strip()[:80]!r}. Mend the row (the file may be cut off), or pass "
                    f"sep= (--sep) if it was split in the wrong places.{self.dialect.advice}"
                )
            rows.append(cells)
        return [pa.array([row[i] for row in rows], pa.large_string()) for i in wanted]


def _read_csv(text: bytes, dialect: Dialect, wanted: list[int]) -> list[pa.Array] | None:
    names = [str(i) for i in range(dialect.width)]
    include = [names[i] for i in wanted]
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(use_threads=False, block_size=len(text) + 1, column_names=names),
            csv.ParseOptions(delimiter=dialect.sep, newlines_in_values=b'"' in text),
            csv.ConvertOptions(
                column_types=dict.fromkeys(include, pa.large_string()),
                include_columns=include,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def _split_wide(text: bytes, dialect: Dialect, wanted: list[int]) -> list[pa.Array] | None:
    """Split rows that have no quotes all at once, as `read_csv` pays dearly for each column."""
    lines = pc.split_pattern(pa.array([text[:-1]], pa.large_string()), "\n").flatten()
    rows = pc.split_pattern(lines, dialect.sep)
    if (np.diff(rows.offsets) != dialect.width).any():
        return None
    n = len(rows)
    cells = rows.flatten().take(np.add.outer(wanted, dialect.width * np.arange(n)).ravel())
    return [cells.slice(start, n) for start in range(0, len(cells), n)]


def _squeeze(data: np.ndarray) -> np.ndarray:
    """Make each run of spaces and tabs one space, and drop those at the ends of lines."""
    gap = (data == 32) | (data == 9)
    if (quote := data == 34).any():
        gap &= ~np.logical_xor.accumulate(quote)
    end = data == 10
    data = np.where(gap, np.uint8(32), data) if (data == 9).any() else data
    extra = gap & np.concatenate([[True], (gap | end)[:-1]])
    if extra.any():
        data, gap, end = data[~extra], gap[~extra], end[~extra]
    extra = gap & np.concatenate([end[1:], [True]])
    return data[~extra] if extra.any() else data
