"""The units in which a table is read.

A *part* is a stretch of one file or frame. A *piece* is the parts that one task reads. The task
takes them one *block* of rows at a time, which bounds its memory.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa

from ..._runtime.errors import InputError
from ..._runtime.progress import log
from ..._runtime.store.urls import redact

PIECE_ROWS = 2**21
PIECE_CELLS = 2**24
BLOCK_CELLS = 2**22  # 32 MB of float64


@dataclass(frozen=True)
class RowBlock:
    """Some rows of the chosen columns, and what it takes to report a bad cell."""

    columns: Sequence[pa.Array]
    names: Sequence[str]
    locate: Callable[[int], str]
    decimal: str = "."
    grouped: bool = False  # whether numbers may have thousands separators
    text: bool = False  # whether the cells come from a text file, which gives them no type

    def error(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell."""
        return InputError(f"{self.locate(row)}, column {self.names[column]!r}: {problem}")


class TablePart(Protocol):
    """A stretch of one file or frame."""

    @property
    def load(self) -> float:
        """The share of one task's work that this part is."""

    def blocks(self) -> Iterator[RowBlock]:
        """Read the rows."""


class Piece:
    """The work of one task. It is not a dataclass, as Dask would take one apart."""

    def __init__(self, parts: Iterable[TablePart], plan: Any = None) -> None:
        self.parts = tuple(parts)
        self.plan = plan

    def blocks(self) -> Iterator[RowBlock]:
        """Read the parts in order."""
        for part in self.parts:
            yield from part.blocks()


@dataclass(frozen=True)
class Input:
    """An opened input: its pieces (or Dask `Delayed` pieces), and where they come from."""

    pieces: list[Any]
    files: list[str]
    roots: list[str]
    notes: list[str]


def pack(parts: Iterable[TablePart], plan: Any = None) -> list[Piece]:
    """Join runs of small parts, so that each task has enough to do."""
    runs: list[list[TablePart]] = []
    load = 0.0
    for part in parts:
        if not runs or load + part.load > 1:
            runs.append([])
            load = 0.0
        runs[-1].append(part)
        load += part.load
    return [Piece(run, plan) for run in runs]


def piece_rows(n_columns: int) -> int:
    """How many rows of this width make a piece."""
    return max(1, min(PIECE_ROWS, PIECE_CELLS // max(1, n_columns)))


def block_rows(n_columns: int) -> int:
    """How many rows of this width make a block."""
    return max(1, min(PIECE_ROWS, BLOCK_CELLS // max(1, n_columns)))


def rows_from(name: str, first: int) -> Callable[[int], str]:
    """Name the rows of a block that has `first` rows before it. Rows count from 1."""
    return lambda row: f"{redact(name)}, row {first + row + 1}"


def folder_value(key: str | None) -> pa.Scalar:
    """A hive folder's value. A name has no type, so a canonical integer is taken as one."""
    if key and re.fullmatch(r"0|-?[1-9][0-9]{0,18}", key) and -(2**63) <= int(key) < 2**63:
        return pa.scalar(int(key))
    return pa.scalar(key, pa.string())


def announce(name: str, notes: Iterable[str]) -> list[str]:
    """Log each distinct guess about the input called `name`, and return them."""
    distinct = [redact(f"{name}: {note}") for note in dict.fromkeys(notes)]
    for note in distinct:
        log.info("%s", note)
    return distinct
