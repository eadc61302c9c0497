"""Pajek's networks.

NetworkX's reader passes over ``*Edgeslist`` sections, merges vertices that share a label and needs
a row for every vertex, so it would lose edges without a word.
"""

import io
import re

from ..._runtime.errors import InputError, warn
from ..._runtime.limits import MAX_DOCUMENT_EDGES, MAX_DOCUMENT_ITEM_BYTES, MAX_PAJEK_VERTICES
from .network import Network, past_limit, unescaped
from .objects import edge_weight

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EDGES = re.compile(rb"(?i)\n\*(?:edges|arcs)(list)?[^\n]*+([^*]*+)")
_SECTIONS = ("*network", "*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# A project file also describes the vertices, in parts that have a *Vertices row of their own.
_IGNORED = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_NOT_FINITE = ("inf", "infinity", "nan", "na")


class _Reader:
    """What has been read so far. Vertices count from 0 here, and from 1 in the file."""

    def __init__(self, weight: object) -> None:
        self.network = Network(weight)
        self.labels = self.network.labels["label"]
        self.section = ""  # none in a title, or in a part that is ignored
        self.first_mode = 0  # the vertices of the first kind, in a two-mode network
        self.cells = 0  # of the current matrix

    def start(self, words: list[str]) -> None:
        self.finish()
        self.section = words[0].lower()
        if self.section not in _SECTIONS:
            raise ValueError(f"the section {words[0][:40]} is not known")
        if self.section == "*vertices":
            if self.labels:
                raise ValueError("a second network starts here")
            if (count := int(words[1])) > MAX_PAJEK_VERTICES:
                raise past_limit(MAX_PAJEK_VERTICES, "vertices")
            self.labels += [None] * count
            self.first_mode = int(words[2]) if len(words) > 2 else 0
            if not 0 <= self.first_mode <= count:
                raise ValueError("the counts of vertices are not possible")

    def finish(self) -> None:
        rows, columns = self._matrix_shape()
        if self.section == "*matrix" and self.cells != rows * columns:
            raise ValueError(f"the matrix has {self.cells:,} of its {rows * columns:,} values")
        self.section, self.cells = "", 0

    def add(self, words: list[str]) -> None:
        if self.section == "*vertices":
            self.labels[self._vertex(words[0])] = unescaped(words[1]) if len(words) > 1 else None
        elif self.section == "*matrix":
            width = max(self._matrix_shape()[1], 1)
            for cell, value in enumerate(map(float, words), self.cells):
                if value:
                    self._join(cell // width, self.first_mode + cell % width, value)
            self.cells += len(words)
        elif self.section.endswith("list"):
            source = self._vertex(words[0])
            for word in words[1:]:
                self._join(source, self._vertex(word), 1.0)
        else:
            words = words[1:] if words[0].endswith(":") else words  # the number of a relation
            self._join(self._vertex(words[0]), self._vertex(words[1]), _weight(words))

    def _matrix_shape(self) -> tuple[int, int]:
        return self.first_mode or len(self.labels), len(self.labels) - self.first_mode

    def _vertex(self, word: str) -> int:
        if not word.isdigit() or not 1 <= (number := int(word)) <= len(self.labels):
            raise ValueError(f"{word[:40]!r} is not a vertex from 1 to {len(self.labels):,}")
        return number - 1

    def _join(self, source: int, target: int, weight: float) -> None:
        network = self.network
        network.join(source, target)
        network.has_weights |= weight != 1
        if network.weight is not None:
            network.weights.append(
                edge_weight(source + 1, target + 1, {"weight": weight}, "weight")
            )


def _weight(words: list[str]) -> float:
    """An edge's third word. Drawing options or [times] may stand in its place."""
    if len(words) < 3:
        return 1.0
    if words[2].lower() in _NOT_FINITE:
        return float("inf" if words[2].lower().startswith("inf") else "nan")
    return 1.0 if words[2][0].isalpha() or words[2][0] == "[" else float(words[2])


def _usual_edges(content: bytes) -> int:
    """How many edges are written in the usual way. Parsing up to the limit would take a minute."""
    return sum(
        content.count(b"%b%d" % (b" " if section[1] else b"\n", digit), *section.span(2))
        for section in _EDGES.finditer(content)
        for digit in range(1, 10)
    )


def read_pajek(name: str, content: bytes, weight: object) -> Network:
    """The network in UTF-8 `content`, or the first of a project's. Its nodes have no ids."""
    if weight not in (None, "weight"):
        raise InputError(f"The edges of {name} have only a 'weight'. Pass --weight weight.")
    if len(content) > 2 * MAX_DOCUMENT_EDGES and _usual_edges(content) > MAX_DOCUMENT_EDGES:
        raise InputError(f"{name}: {past_limit(MAX_DOCUMENT_EDGES, 'edges')}")
    reader, number, ignoring = _Reader(weight), 0, False
    try:
        for number, row in enumerate(io.BytesIO(content), 1):
            if len(row) > MAX_DOCUMENT_ITEM_BYTES:
                raise past_limit(MAX_DOCUMENT_ITEM_BYTES, "bytes in a row")
            line = row.decode()
            words = [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
            if not words or words[0].startswith("%"):
                continue
            first = words[0].lower()
            if first in _IGNORED:
                reader.finish()
                ignoring = True
            elif ignoring and first == "*network" and reader.labels:
                warn(f"{name}, row {number}: a second network starts here, and is not read.")
                break
            elif first.startswith("*") and not (ignoring and first == "*vertices"):
                reader.start(words)
                ignoring = False
            elif reader.section:
                reader.add(words)
        reader.finish()
    except InputError as error:
        raise InputError(f"{name}, row {number}: {error}") from None
    except (ValueError, IndexError, OverflowError) as error:
        cause = "the row is too short" if isinstance(error, IndexError) else str(error)[:200]
        raise InputError(
            f"{name}, row {number}: {cause}. Mend the Pajek file, or export its edges as CSV."
        ) from None
    return reader.network
