"""GMT files. A row has the name of a set, its description, and its members."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from ..._runtime.errors import InputError
from ..files.signatures import count_titles
from ..files.sniff import Head
from ..options import TextOptions
from ..rows.lines import Span, read_lines, spans
from ..rows.pieces import RowBlock, TablePart
from ..rows.separators import split
from .objects import EDGE_NAMES


@dataclass(frozen=True)
class GmtPart:
    """Each set is a vertex, joined to its members. A clique would take the square of its size."""

    span: Span
    skip: int
    sep: str

    @property
    def load(self) -> float:
        return self.span.load

    def blocks(self) -> Iterator[RowBlock]:
        for lines, numbers in read_lines(self.span, self.skip):
            yield from self._parse(lines.to_pylist(), numbers.tolist())

    def _parse(self, lines: list[str], numbers: list[int]) -> Iterator[RowBlock]:
        sets, members, rows = [], [], []
        for line, number in zip(lines, numbers, strict=True):
            cells = split(line, self.sep)
            if not any(cells) or line.startswith("#"):
                continue
            genes = [cell for cell in cells[2:] if cell]
            if not cells[0] or not any(cells[1:]):
                raise InputError(
                    f"{self.span.locate(number)}: a GMT row has a set's name, its description and "
                    f"its genes, with tabs between, but this is {line.strip()[:80]!r}. Mend the "
                    "row, or if it is a title, pass skip_rows= (--skip-rows)."
                )
            genes = genes or cells[:1]  # a self-loop keeps an empty set as a vertex
            sets += cells[:1] * len(genes)
            members += genes
            rows += [number] * len(genes)
        ends = [pa.array(ids, pa.large_string()) for ids in (sets, members)]
        yield RowBlock(ends, EDGE_NAMES, lambda i: self.span.locate(rows[i]), text=True)


def gmt_parts(head: Head, options: TextOptions) -> list[TablePart]:
    """The parts of a GMT file. A spreadsheet may have saved it with commas or semicolons."""
    sep = options.sep or ("\t" if "\t" in head.text else max(",;", key=head.text.count))
    skip = count_titles(head.text, sep) if options.skip_rows is None else options.skip_rows
    return [GmtPart(span, skip, sep) for span in spans(head)]
