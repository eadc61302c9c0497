"""Graph files that are parsed whole: GraphML, GEXF and GML by NetworkX, and Pajek.

NetworkX's reader of Pajek passes over ``*Edgeslist`` sections, merges vertices that share a label
and needs a row for every vertex, so it would lose edges without a word.
"""

import io
import re
import warnings
from array import array
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ..._runtime.errors import InputError, some
from ..._runtime.limits import MAX_DOCUMENT_BYTES, MAX_IMPLIED_VERTICES
from ..files.guards import check_size, parsing, refuse_entities
from ..files.sniff import Head
from ..rows.ids import text_ids
from ..rows.lines import spans, utf8_chunks
from ..rows.pieces import TablePart
from .objects import edge_weights, indexed_parts, node_pairs

if TYPE_CHECKING:
    import networkx as nx


DOCUMENTS = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML", "pajek": "Pajek"}
_GRAPHML_NAMESPACE = b"http://graphml.graphdrawing.org/xmlns"
_GEXF_NAMESPACE = b"http://www.gexf.net/1.2draft"
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SECTIONS = ("*network", "*vertices", "*edges", "*arcs", "*edgeslist", "*arcslist", "*matrix")
# A project file goes on to describe the vertices.
_IGNORED = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")


def document_parts(head: Head, weight: object) -> tuple[list[TablePart], list[str]]:
    """The parts of a graph file, weighted by the attribute that `weight` names, and any notes."""
    name, content = head.file.name, _content(head)
    if head.kind == "pajek":
        if weight not in (None, "weight"):
            raise InputError(f"The edges of {name} have only a 'weight'. Pass --weight weight.")
        labels, ends, values = parse_pajek(name, content.decode())
        ids = _first_distinct(name, {"label": labels}) or ("number", range(1, len(labels) + 1))
        weights, has_weights = values if weight else None, bool((values != 1).any())
    else:
        with parsing(name, DOCUMENTS[head.kind]):
            graph = _parse(head, content)
        ids, ends = _node_ids(head, graph), node_pairs(graph)
        edges = graph.edges(data=True)
        default = graph.graph.get("edge_default", {}) if head.kind == "graphml" else {}
        if head.kind == "gexf":
            default = {"weight": 1.0}
        described = ((a, b, default | data) for a, b, data in edges)
        weights = None if weight is None else edge_weights(described, weight)
        has_weights = any("weight" in data or "value" in data for _, _, data in edges)
    notes = [f"read as {DOCUMENTS[head.kind]}, with each node's {ids[0]} as its vertex id."]
    if has_weights and weight is None:
        notes.append("read as unweighted, as weight= (--weight) names no attribute.")
    vertices = text_ids(pa.array([str(id).strip() for id in ids[1]], pa.large_string()), name)
    if len(vertices.unique()) < len(vertices):
        raise InputError(f"{name} has two nodes with one id. Rename them.")
    return indexed_parts(vertices, ends, weights), notes


def _content(head: Head) -> bytes:
    content = bytearray()
    cure = "Export its edges as CSV or Parquet, which are read in pieces."
    for chunk in utf8_chunks(spans(head, divisible=False)[0]):
        content += chunk
        check_size(head.file.name, len(content), MAX_DOCUMENT_BYTES, cure)
    with parsing(head.file.name, "UTF-8"):
        content.decode()
    return bytes(content)


def _parse(head: Head, content: bytes) -> "nx.Graph":
    import networkx as nx

    if head.kind == "gml":
        text = content.decode().encode("ascii", "xmlcharrefreplace").decode()
        text = re.sub(r"(?ms)\A.*?^\s*(?=graph\s*\[)", "", text, count=1)  # any title
        # NetworkX refuses a repeated edge unless the file says that it may have some.
        if not re.search(r"\bmultigraph\s+1", text):
            text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
        return nx.parse_gml(text, label=None)
    # The content is UTF-8 by now, whatever its declaration says.
    content = re.sub(rb"\A\s*<\?xml[^>]*\?>", b"", content, count=1)
    refuse_entities(head.file.name, io.BytesIO(content))
    if head.kind == "gexf":
        # The versions agree on nodes and edges, but NetworkX knows only some by their names.
        known = b'xmlns="%b"' % _GEXF_NAMESPACE
        content = re.sub(rb"""xmlns=["'][^"']*gexf[^"']*["']""", known, content, count=1)
        return nx.read_gexf(io.BytesIO(content))
    content = content.replace(b"<graphml>", b'<graphml xmlns="%b">' % _GRAPHML_NAMESPACE, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="networkx")  # about ports and untyped keys
        graphs = list(nx.GraphMLReader(force_multigraph=True)(string=content))
    if len(graphs) != 1:
        raise InputError(f"{head.file.name} holds {len(graphs)} graphs. Export one to a file.")
    return graphs[0]


def _node_ids(head: Head, graph: "nx.Graph") -> tuple[str, list[object]]:
    """The nodes' names or labels where the file's ids only number them, and otherwise those ids."""
    nodes = list(graph)
    serials = {re.sub(r"^n|\.0$", "", str(node)) for node in nodes}
    counted = any(serials == set(map(str, range(s, s + len(nodes)))) for s in (0, 1))
    from_cytoscape = any("SUID" in data for _, data in graph.nodes(data=True))
    if not (counted or from_cytoscape or head.kind == "gml"):
        return "id", nodes
    keys = ("name", "label") if head.kind == "graphml" else ("label", "name")
    columns = {key: [data.get(key) for _, data in graph.nodes(data=True)] for key in keys}
    if head.kind == "gml" and columns["label"] == list(map(str, nodes)) and all(columns["name"]):
        del columns["label"]  # it only repeats the number
    return _first_distinct(head.file.name, columns) or ("id", nodes)


def _first_distinct(name: str, columns: dict[str, list]) -> tuple[str, list[object]] | None:
    """The first of `columns` that tells all the nodes apart."""
    faults = []
    for key, labels in columns.items():
        counts = Counter(str(label).strip() for label in labels if label not in (None, ""))
        if len(counts) == len(labels):
            return key, labels
        if repeated := [label for label, count in counts.items() if count > 1]:
            faults.append(f"share a {key}, such as {some(repeated, 3)}")
        elif counts:
            faults.append(f"have no {key}")
    if faults:
        warnings.warn(
            f"{name}: some nodes {faults[0]}, so the vertices go by their numbers in the file. "
            "To match features by name, give each node a name of its own.",
            UserWarning,
            stacklevel=2,
        )
    return None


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
