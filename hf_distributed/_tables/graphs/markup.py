"""GraphML and GEXF, streamed through Expat.

NetworkX's readers build the whole tree, drop nested graphs and edges that share an id, and refuse
mixed directions and any attribute whose type they do not know.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.parsers import expat

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_DOCUMENT_ITEM_BYTES
from .network import Network, check_depth, past_limit, second_graph
from .objects import edge_weight

_STEP_BYTES = 2**20
_GRAPHML = "http://graphml.graphdrawing.org/xmlns"
_YED_SHAPES = ("GenericNode", "ShapeNode", "SVGNode", "ImageNode")
_INTEGERS = ("int", "integer", "long", "short", "byte", "biginteger")
_FLOATS = ("float", "double", "bigdecimal")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


class _Key(NamedTuple):
    """The declaration of an attribute."""

    name: str
    type: str = "string"

    def value(self, text: str) -> object:
        """The value, or the text if that is not of this type: it may never be used."""
        with suppress(ValueError, KeyError, OverflowError):
            if self.type in _FLOATS:
                # graph-tool writes hexadecimal, to lose no digit.
                return float.fromhex(text) if "0x" in text else float(text)
            if self.type in _INTEGERS:
                return int(text)
            if self.type == "boolean":
                return _TRUTHS[text.strip().lower()]
        return text


@dataclass(slots=True)
class _Element:
    """An open element, and the attributes of the graph's own that its children have given it."""

    tag: str
    xml: dict[str, str]
    foreign: bool = False  # whether it belongs to another vocabulary, such as yEd's drawings
    values: dict[str, Any] = field(default_factory=dict)
    text: list[str] | None = None  # up to the first child, where it is wanted
    has_children: bool = False

    def required(self, name: str) -> str:
        if name not in self.xml:
            raise InputError(f"this <{self.tag}> has no {name!r}. Add it, or delete the element.")
        return self.xml[name]


class _Reader:
    """The part that the two formats share. Every version and prefix of a namespace is read."""

    form: str
    declaration: bytes  # how the declaration of an attribute starts
    with_text: tuple[str, ...]

    def __init__(self) -> None:
        self.keys: dict[tuple[str, str], _Key] = {}  # by "node" or "edge", and id
        self.defaults: dict[str, object] = {}  # of the edges
        self.namespaces: tuple[str, ...] = ()  # those that count as the format's own

    def read(self, name: str, content: bytes, weight: object) -> Network:
        """Parse UTF-8 `content`, whatever encoding it declares."""
        if content.rfind(self.declaration) > content.find(b"<node ") >= 0:
            self._parse(name, content, None)  # to learn of attributes that are declared late
        self._parse(name, content, weight)
        if not self.has_graph:
            raise InputError(f"{name} has no <graph> element. Export a graph to it.")
        return self.network

    def _parse(self, name: str, content: bytes, weight: object) -> None:
        self.network, self.has_graph = Network(weight), False
        self.open: list[_Element] = []
        parser = expat.ParserCreate("utf-8", " ")
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._characters
        parser.EntityDeclHandler = parser.SkippedEntityHandler = _refuse_entity
        first = content.find(b"<")  # Expat allows no blank line above the declaration
        parsed = 0
        try:
            for start in range(first, len(content), _STEP_BYTES):
                # Expat scans an unfinished tag again at every step.
                parsed = max(parsed, parser.CurrentByteIndex)
                if start - first - parsed > MAX_DOCUMENT_ITEM_BYTES:
                    raise past_limit(MAX_DOCUMENT_ITEM_BYTES, "bytes in a tag")
                parser.Parse(content[start : start + _STEP_BYTES])
            parser.Parse(b"", True)
        except (InputError, expat.ExpatError) as error:
            row = content.count(b"\n", 0, first) + parser.CurrentLineNumber
            problem = str(error)
            if isinstance(error, expat.ExpatError):
                problem = (
                    f"this is not valid {self.form}: {expat.ErrorString(error.code)}. Mend the "
                    "row, or if the file is cut off, copy or export it again."
                )
            raise InputError(f"{name}, row {row}: {problem}") from None

    def _start(self, name: str, xml: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        element = _Element(tag, xml, text=[] if tag in self.with_text else None)
        if self.open:
            check_depth(len(self.open))
            parent = self.open[-1]
            parent.has_children = True
            within_value = parent.foreign or parent.text is not None
            element.foreign = within_value or namespace not in self.namespaces
        else:
            self.namespaces = (namespace, "", _GRAPHML)
        if tag == "graph" and len(self.open) == 1 and not element.foreign:
            if self.has_graph:
                raise second_graph()
            self.has_graph = True
        self.open.append(element)

    def _characters(self, text: str) -> None:
        element = self.open[-1]
        if element.text is not None and not element.has_children:
            element.text.append(text)

    def _end(self, _: str) -> None:
        element = self.open.pop()
        if self.open:
            self._take(element, self.open[-1])

    def _take(self, element: _Element, parent: _Element) -> None:
        """Use an element that has just closed."""
        raise NotImplementedError

    def _key(self, owner: str, id: str) -> _Key:
        # Neo4j uses keys that it does not declare.
        return self.keys.get((owner, id)) or _Key(id)


def _refuse_entity(entity: str, *_: object) -> None:
    raise InputError(
        f"{entity[:40]!r} is an XML entity, and the limit is none, as they can expand without "
        "bound. If you trust the file, replace them with `xmllint --noent --loaddtd --dropdtd`."
    )


class GraphmlReader(_Reader):
    """Nested graphs are flattened, and an edge to a port is an edge to its node."""

    form, declaration = "GraphML", b"<key "
    with_text = ("data", "default", "NodeLabel", "EdgeLabel")

    def _take(self, element: _Element, parent: _Element) -> None:
        tag = element.tag
        if element.foreign:
            self._take_drawing(element, parent)
        elif tag == "data":
            if element.has_children:
                parent.values |= element.values
            elif parent.tag in ("node", "edge", "hyperedge"):
                key = self._key("node" if parent.tag == "node" else "edge", element.required("key"))
                parent.values[key.name] = key.value("".join(element.text or ()))
        elif tag == "edge":
            ends = element.required("source"), element.required("target")
            self.network.add_edge(*ends, self.defaults | element.values)
        elif tag == "node":
            self.network.add_node(element.required("id"), element.values)
        elif tag == "default" and not element.has_children:
            parent.values["default"] = "".join(element.text or ())
        elif tag == "key":
            self._declare(element)
        elif tag == "endpoint":
            self._add_endpoint(element.required("node"), parent)
        elif tag == "hyperedge" and "source" in element.xml:
            source = element.xml["source"]
            target = element.xml.get("target", source)
            self.network.add_edge(source, target, self.defaults | element.values)
        elif tag == "locator":
            raise InputError(
                "a <locator> points to another file, and no such link is followed. Put that "
                "file's nodes and edges in its place."
            )

    def _take_drawing(self, element: _Element, parent: _Element) -> None:
        """yEd keeps a label two levels down in the drawing. The first one counts."""
        if element.tag == "EdgeLabel" or (element.tag == "NodeLabel" and parent.tag in _YED_SHAPES):
            self.open[-2].values.setdefault("label", "".join(element.text or ()))

    def _declare(self, element: _Element) -> None:
        id, domain = element.required("id"), element.xml.get("for", "all")
        key = _Key(element.xml.get("attr.name", id), element.xml.get("attr.type", "string"))
        for owner in ("node", "edge"):
            # Writers use one id for both kinds, or declare it for the wrong one.
            if domain in (owner, "all") or (owner, id) not in self.keys:
                self.keys[owner, id] = key
        if "default" in element.values and domain in ("edge", "all"):
            self.defaults[key.name] = key.value(element.values["default"])

    def _add_endpoint(self, node: str, hyperedge: _Element) -> None:
        if "target" in hyperedge.xml:
            raise InputError(
                "a hyperedge joins more than two nodes, and an edge cannot. Replace it with an "
                "edge for each pair of them, or with a new node that has an edge to each."
            )
        hyperedge.xml["target" if "source" in hyperedge.xml else "source"] = node


class GexfReader(_Reader):
    """Time is ignored, so the graph has every edge that ever exists, at its largest weight."""

    form, declaration = "GEXF", b"<attribute "
    with_text = ("default",)

    def _take(self, element: _Element, parent: _Element) -> None:
        tag = element.tag
        if element.foreign:
            return
        if tag == "attvalue" and parent.tag == "attvalues":
            self._add_value(element, self.open[-2])
        elif tag == "edge":
            self._add_edge(element)
        elif tag == "node":
            label = {"label": element.xml.get("label")}
            self.network.add_node(element.required("id"), element.values | label)
        elif tag == "default":
            parent.values["default"] = "".join(element.text or ())
        elif tag == "attribute":
            id, owner = element.required("id"), parent.xml.get("class", "node")
            key = _Key(element.xml.get("title", id), element.xml.get("type", "string"))
            self.keys[owner, id] = key
            if owner == "edge" and "default" in element.values:
                self.defaults[key.name] = key.value(element.values["default"])
        elif tag == "attributes" and self.network.weight in (None, "weight"):
            self._find_weight()
        elif tag == "graph" and element.xml.get("mode") == "dynamic":
            self.network.notes.append("took every edge that ever exists, at its largest weight.")

    def _find_weight(self) -> None:
        """An attribute stands for the weight by its id, or as Gephi's "Weight"."""
        keys = {id: key for (owner, id), key in self.keys.items() if owner == "edge"}
        if all(key.name != "weight" for key in keys.values()):
            for id, key in keys.items():
                if "weight" in (id, key.name.lower()):
                    self.keys["edge", id] = _Key("weight", key.type)
                    if key.name in self.defaults:
                        self.defaults["weight"] = self.defaults[key.name]

    def _add_value(self, element: _Element, owner: _Element) -> None:
        id = element.xml.get("for", element.xml.get("id", ""))  # version 1.0 has the second
        key = self._key(owner.tag, id)
        value = key.value(element.xml.get("value", ""))
        if owner.tag == "edge" and key.name == self.network.weight:
            ends = owner.required("source"), owner.required("target")
            if element.xml.keys() - {"for", "id", "value"}:  # it has a time
                owner.xml.pop(key.name, None)  # which outranks the edge's fixed weight
            if key.name in owner.values:
                both = value, owner.values[key.name]
                value = max(edge_weight(*ends, {key.name: one}, key.name) for one in both)
        owner.values[key.name] = value

    def _add_edge(self, edge: _Element) -> None:
        values = self.defaults | edge.values
        for name in ("weight", "label", "id"):
            if name in edge.xml:
                values[name] = edge.xml[name]
        if self.network.weight == "weight":
            values.setdefault("weight", 1.0)  # the format's own default, which Gephi leaves out
        self.network.add_edge(edge.required("source"), edge.required("target"), values)
