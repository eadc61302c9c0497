"""Pajek's network files.

NetworkX's reader passes over ``*Edgeslist`` sections, merges vertices that share a label and needs
a row for every vertex, so it would lose edges without a word.
"""

import re
from array import array

import numpy as np

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_IMPLIED_VERTICES

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SECTIONS = ("*network", "*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# A project file goes on to describe the vertices.
_IGNORED = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


class _Network:
    """What has been read so far. Vertices count from 0 here, and from 1 in the file."""

    def __init__(self, most_vertices: int) -> None:
        self.most_vertices = most_vertices
        self.labels: list[str | None] = []
        self.ends, self.weights = array("q"), array("d")
        self.section = ""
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
            if (count := int(words[1])) > self.most_vertices:
                raise ValueError(
                    f"it claims {count:,} vertices, and the limit is {MAX_IMPLIED_VERTICES:,} "
                    "beyond those that the file could name"
                )
            self.labels = [None] * count
            self.first_mode = int(words[2]) if len(words) > 2 else 0

    def finish(self) -> None:
        rows, columns = self._matrix_shape()
        if self.section == "*matrix" and self.cells != rows * columns:
            raise ValueError(f"the matrix has {self.cells:,} of its {rows * columns:,} values")
        self.cells = 0

    def add(self, words: list[str]) -> None:
        if self.section == "*vertices":
            self.labels[self._vertex(words[0])] = words[1] if len(words) > 1 else None
        elif self.section == "*matrix":
            for word in words:
                row, column = divmod(self.cells, max(self._matrix_shape()[1], 1))
                self.cells += 1
                if float(word):
                    self._join(row, self.first_mode + column, float(word))
        elif self.section.endswith("list"):
            for word in words[1:]:
                self._join(self._vertex(words[0]), self._vertex(word), 1.0)
        else:
            words = words[1:] if words[0].endswith(":") else words  # the number of a relation
            # Drawing options, which start with a letter, may stand in the weight's place.
            weight = float(words[2]) if len(words) > 2 and not words[2][0].isalpha() else 1.0
            self._join(self._vertex(words[0]), self._vertex(words[1]), weight)

    def _matrix_shape(self) -> tuple[int, int]:
        return self.first_mode or len(self.labels), len(self.labels) - self.first_mode

    def _vertex(self, word: str) -> int:
        if not word.isdigit() or not 1 <= int(word) <= len(self.labels):
            raise ValueError(f"{word[:40]!r} is not a vertex from 1 to {len(self.labels):,}")
        return int(word) - 1

    def _join(self, source: int, target: int, weight: float) -> None:
        self.ends.extend((source, target))
        self.weights.append(weight)


def parse_pajek(name: str, text: str) -> tuple[list[str | None], np.ndarray, np.ndarray]:
    """Each vertex's label, the positions of each edge's two ends, and each edge's weight."""
    network, number = _Network(MAX_IMPLIED_VERTICES + len(text)), 0
    try:
        for number, line in enumerate(text.split("\n"), 1):  # noqa: B007 (it names a bad row)
            words = [quoted or plain for quoted, plain in _WORD.findall(line)]
            if not words or words[0].startswith("%"):
                continue
            if words[0].lower() in _IGNORED:
                break
            if words[0].startswith("*"):
                network.start(words)
            elif network.section:  # what is above the first section is a title
                network.add(words)
        network.finish()
    except (ValueError, IndexError) as error:
        cause = "the row is too short" if isinstance(error, IndexError) else error
        raise InputError(
            f"{name}, row {number}: {cause}. Mend the Pajek file, or export its edges as CSV."
        ) from None
    return network.labels, np.array(network.ends).reshape(-1, 2), np.array(network.weights)
