"""What the readers of GraphML, GEXF, GML and Pajek collect, and the checks that they share."""

import re
from array import array
from collections.abc import Hashable, Mapping
from html.entities import name2codepoint

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_DOCUMENT_DEPTH, MAX_DOCUMENT_EDGES, MAX_DOCUMENT_NODES
from .objects import edge_weight

EXPORT = "Export its edges as CSV or Parquet, which are read in pieces."
_ENTITIES = name2codepoint | {"apos": ord("'")}
_REFERENCE = re.compile(r"&(?:#([0-9]{1,7})|#x([0-9A-Fa-f]{1,6})|([0-9A-Za-z]+));")


class Network:
    """Nodes and edges. Directions are ignored, and of the attributes only those in use are kept."""

    def __init__(self, weight: object) -> None:
        self.weight = weight  # the attribute to take, if any
        self.positions: dict[Hashable, int] = {}
        self.labels: dict[str, list] = {"label": [], "name": []}
        self.ends, self.weights = array("i"), array("d")
        self.has_weights = False
        self.from_cytoscape = False
        self.notes: list[str] = []

    def position(self, node: Hashable) -> int:
        """A node's number, from 0. An edge may name a node before the file declares it."""
        position = self.positions.get(node)
        if position is None:
            position = self.positions[node] = len(self.positions)
            if position == MAX_DOCUMENT_NODES:
                raise past_limit(MAX_DOCUMENT_NODES, "nodes")
            for column in self.labels.values():
                column.append(None)
        return position

    def add_node(self, node: Hashable, attributes: Mapping[str, object]) -> None:
        position = self.position(node)
        for key, column in self.labels.items():
            column[position] = attributes.get(key, column[position])
        self.from_cytoscape |= "SUID" in attributes

    def add_edge(self, source: Hashable, target: Hashable, attributes: Mapping) -> None:
        self.has_weights |= "weight" in attributes or "value" in attributes
        if self.weight is not None:
            self.weights.append(edge_weight(source, target, attributes, self.weight))
        self.join(self.position(source), self.position(target))

    def join(self, source: int, target: int) -> None:
        """Add an edge between two positions."""
        if len(self.ends) == 2 * MAX_DOCUMENT_EDGES:
            raise past_limit(MAX_DOCUMENT_EDGES, "edges")
        self.ends.extend((source, target))


def past_limit(limit: int, what: str) -> InputError:
    """The error for too many of something. The reader adds the file and the row."""
    return InputError(f"there are more than the limit of {limit:,} {what}. {EXPORT}")


def check_depth(depth: int) -> None:
    """Refuse nesting without end, as each open level takes memory."""
    if depth > MAX_DOCUMENT_DEPTH:
        raise past_limit(MAX_DOCUMENT_DEPTH, "levels of nesting")


def second_graph() -> InputError:
    """The error for several graphs in a file, whose ids need not agree."""
    return InputError("a second graph starts here. Delete all but one, or export each to a file.")


def unescaped(text: str) -> str:
    """Text with references such as ``&#233;`` and ``&amp;`` replaced.

    `html.unescape` would also change a name such as ``a&copy``, which has no semicolon.
    """
    if "&" not in text:
        return text
    # Java writes a character beyond 16 bits as two references.
    return _REFERENCE.sub(_character, text).encode("utf-16", "surrogatepass").decode("utf-16")


def _character(reference: re.Match) -> str:
    decimal, hexadecimal, name = reference.groups()
    if name:
        return chr(_ENTITIES[name]) if name in _ENTITIES else reference[0]
    code = int(decimal) if decimal else int(hexadecimal, 16)
    return chr(code) if code <= 0x10FFFF else reference[0]
