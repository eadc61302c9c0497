"""Streaming a Matrix Market file as edges. SciPy's reader would hold all of it in memory."""

import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..._runtime.errors import InputError
from ..files.sniff import Head
from ..rows.delimited import TextPart
from ..rows.dialect import Dialect
from ..rows.lines import spans
from ..rows.pieces import RowBlock, TablePart
from ..rows.values import block_floats
from .objects import EDGE_NAMES, range_parts

_BANNER = re.compile(
    r"\s*%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)"
    r"\s+(general|symmetric)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class MarketPart:
    """A whole file, so that its entries can be counted against its size line."""

    text: TextPart
    size: int
    entries: int
    dense: bool
    symmetric: bool

    @property
    def load(self) -> float:
        return self.text.load

    def blocks(self) -> Iterator[RowBlock]:
        seen = 0
        for block in self.text.blocks():
            first, seen = seen, seen + len(block.columns[0])
            if seen > self.entries:
                raise InputError(
                    f"{block.locate(self.entries - first)}: the size line promises only "
                    f"{self.entries:,} entries. Export the file again."
                )
            ends = self._positions(np.arange(first, seen)) if self.dense else self._ends(block)
            columns = [*map(pa.array, ends), *block.columns[0 if self.dense else 2 :]]
            yield dataclasses.replace(block, columns=columns, names=EDGE_NAMES)
        if seen < self.entries:
            raise InputError(
                f"{self.text.span.file.name} is cut off after entry {seen:,} of "
                f"{self.entries:,}. Copy or export it again."
            )

    def _ends(self, block: RowBlock) -> list[np.ndarray]:
        ends = block_floats(block, [0, 1])
        bad = (ends < 1) | (ends > self.size) | (ends != np.floor(ends))
        if bad.any():
            row, column = divmod(int(bad.argmax()), 2)
            raise block.error(row, column, f"the index must be from 1 to {self.size:,}.")
        return [ends[:, 0].astype(np.int64), ends[:, 1].astype(np.int64)]

    def _positions(self, entry: np.ndarray) -> list[np.ndarray]:
        """Dense values go down the columns, from the diagonal if the matrix is symmetric."""
        if not self.symmetric:
            return [entry % self.size + 1, entry // self.size + 1]
        j = np.arange(min(self.size, entry[-1] + 1))
        starts = j * self.size - j * (j - 1) // 2
        column = np.searchsorted(starts, entry, "right") - 1
        return [entry - starts[column] + column + 1, column + 1]


def market_parts(head: Head) -> tuple[list[TablePart], bool]:
    """The parts of a Matrix Market file, and whether it has values."""
    name = head.file.name
    banner = _BANNER.match(head.text)
    if not banner:
        raise InputError(
            f"{name} must be a real, integer or pattern matrix, general or symmetric, and its "
            f"first row says {head.text.strip().splitlines()[0][:80]!r}."
        )
    form, values, symmetry = (word.lower() for word in banner.groups())
    dense, symmetric = form == "array", symmetry == "symmetric"
    lines = enumerate(line.strip() for line in head.text.split("\n"))
    number, line = next(((n, text) for n, text in lines if text and text[0] != "%"), (0, ""))
    if not re.fullmatch(rf"[0-9]{{1,18}}([ \t]+[0-9]{{1,18}}){{{1 if dense else 2}}}", line):
        raise InputError(
            f"{name}, row {number + 1}: expected the matrix's size, not {line[:80]!r}."
        )
    size, n_columns, *count = map(int, line.split())
    if size != n_columns:
        raise InputError(f"{name} is {size:,} by {n_columns:,}, but an adjacency matrix is square.")
    entries = count[0] if count else size * (size + 1) // 2 if symmetric else size * size
    width = 1 if dense else 2 if values == "pattern" else 3
    dialect = Dialect(" ", number + 1, width, width, marked="comment")
    names = ("value",) if dense else ("row", "column", "value")[:width]
    text = TextPart(spans(head, divisible=False)[0], dialect, tuple(range(width)), names)
    part = MarketPart(text, size, entries, dense, symmetric)
    return [part, *range_parts(1, size, entries, name)], width != 2
