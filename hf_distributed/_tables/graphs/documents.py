"""Graph files that are parsed whole: GraphML, GEXF and GML by NetworkX, and Pajek."""

import io
import re
import warnings
from collections import Counter
from typing import TYPE_CHECKING

import pyarrow as pa

from ..._runtime.errors import InputError, some
from ..._runtime.limits import MAX_DOCUMENT_BYTES
from ..files.guards import check_size, parsing, refuse_entities
from ..files.sniff import Head
from ..rows.ids import text_ids
from ..rows.lines import spans, utf8_chunks
from ..rows.pieces import TablePart
from .objects import edge_weights, indexed_parts, node_pairs
from .pajek import parse_pajek

if TYPE_CHECKING:
    import networkx as nx

DOCUMENTS = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML", "pajek": "Pajek"}
_GRAPHML_NAMESPACE = b"http://graphml.graphdrawing.org/xmlns"
_GEXF_NAMESPACE = b"http://www.gexf.net/1.2draft"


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
