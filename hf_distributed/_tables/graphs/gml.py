"""GML, which is nested lists of keys and values.

NetworkX's reader takes ``1e-05`` for 1 and refuses ``Inf``, and igraph writes both.
"""

import re
from typing import Any

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_DOCUMENT_ITEM_BYTES
from ..files.sniff import HEAD_BYTES
from .network import Network, check_depth, past_limit, second_graph, unescaped

_GAP = rb"(?:\s++|#[^\n]*+)*+"
_WORD = rb'[^\s\[\]"#]'
# A key with its value, the end of a list or of the file, or else a mark that is out of place.
_ITEM = re.compile(
    rb'%b(?:([A-Za-z_\x80-\xff]%b*+)%b(\[|"[^"]*+"|%b++)|(\]|\Z)|.)' % (_GAP, _WORD, _GAP, _WORD)
)
# Whatever is above this is a title, or says which program wrote the file.
_START = re.compile(
    rb'(?m)^(?:[ \t]*+\w++[ \t]++(?:"[^"]*+"|[-+.\d]++))*+[ \t]*+(?=graph\b%b\[)' % _GAP
)
_INTEGER = re.compile(rb"[-+]?\d{1,100}")
_REAL = re.compile(rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
_LISTS = {("file", b"graph"): "graph", ("node", b"graph"): "graph"}
_LISTS |= {("graph", b"node"): "node", ("graph", b"edge"): "edge"}
_MEND = "Mend the row, or if the file is cut off, copy or export it again."


class _Reader:
    """The lists that are open, each with its kind and, for a node or an edge, its attributes."""

    def __init__(self, weight: object) -> None:
        self.network = Network(weight)
        self.open: list[tuple[str, dict[str, Any]]] = [("file", {})]
        self.undeclared: set[object] = set()  # the nodes that only edges have named so far
        self.has_graph = False

    def start(self, key: bytes) -> None:
        check_depth(len(self.open))
        outer = self.open[-1][0]
        if (outer, key) == ("file", b"graph"):
            if self.has_graph:
                raise second_graph()
            self.has_graph = True
        self.open.append((_LISTS.get((outer, key), "other"), {}))

    def add(self, key: str, word: bytes) -> None:
        kind, values = self.open[-1]
        if kind in ("node", "edge"):
            if key in values and key in ("id", "source", "target", self.network.weight):
                raise InputError(f"this {kind} has {key!r} twice. Delete one.")
            values[key] = _value(word)

    def end(self) -> None:
        kind, values = self.open.pop()
        if kind == "file":
            raise InputError(f"this is not valid GML: a ] closes no list. {_MEND}")
        known = self.network.positions
        try:
            if kind == "edge":
                ends = values.pop("source"), values.pop("target")
                self.undeclared.update(node for node in ends if node not in known)
                self.network.add_edge(*ends, values)
            elif kind == "node":
                if values["id"] in known and values["id"] not in self.undeclared:
                    raise InputError(f"two nodes have the id {values['id']!r:.80}. Renumber one.")
                self.undeclared.discard(values["id"])
                self.network.add_node(values["id"], values)
        except KeyError as key:
            raise InputError(f"this {kind} has no {key}. Add it, or delete the {kind}.") from None


def read_gml(name: str, content: bytes, weight: object) -> Network:
    """The one graph in UTF-8 `content`."""
    reader, start = _Reader(weight), _START.search(content, 0, HEAD_BYTES)
    try:
        for item in _ITEM.finditer(content, start.end() if start else 0):
            key, word, closing = item.groups()
            if word == b"[":
                reader.start(key)
            elif key:
                if len(word) > MAX_DOCUMENT_ITEM_BYTES:
                    raise past_limit(MAX_DOCUMENT_ITEM_BYTES, "bytes in a value")
                reader.add(key.decode(), word)
            elif closing:
                reader.end()
            elif closing is None:
                raise InputError(f"this is not valid GML: a key and a value are expected. {_MEND}")
            elif len(reader.open) > 1:
                raise InputError(f"this is not valid GML: a list is never closed. {_MEND}")
    except (InputError, UnicodeError) as error:
        row = content.count(b"\n", 0, item.end() - 1) + 1
        problem = error if isinstance(error, InputError) else f"a &#...; is no character. {_MEND}"
        raise InputError(f"{name}, row {row}: {problem}") from None
    if reader.undeclared:
        node = min(reader.undeclared, key=str)
        raise InputError(
            f"{name} has an edge to {node!r:.80}, and no node with that id. Add the node, or "
            "delete the edge."
        )
    return reader.network


def _value(word: bytes) -> object:
    if word.startswith(b'"'):
        text = word[1:-1].decode()
        if "\n" in text:  # a long string may be wrapped
            text = " ".join(line.strip() for line in text.split("\n"))
        return unescaped(text)
    if _INTEGER.fullmatch(word):
        return int(word)
    return float(word) if _REAL.fullmatch(word) else word.decode()
