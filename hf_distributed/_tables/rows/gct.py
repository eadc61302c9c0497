"""GCT files and GEO series matrices: a table with the features in its rows, below a preamble."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..._runtime.errors import InputError
from ..files.sniff import Head, read_head
from ..options import TextOptions
from .dialect import Sniffed, sniff
from .lines import read_lines, spans

_GEO_BEGIN = re.compile(r'\s*"?!series_matrix_table_begin', re.IGNORECASE)
_GEO_END = "!series_matrix_table_end"
_BLANK = ' \t\n,;"\xa0'


@dataclass(frozen=True)
class Frame:
    """What a preamble says about its table."""

    n_labels: int  # leading columns that describe the features
    n_features: int | None = None


def sniff_framed(head: Head, options: TextOptions, n_rows: int) -> tuple[Sniffed, Frame]:
    """Find the dialect of the table within a GCT or GEO file."""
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
