"""Graph files that one process reads whole: GraphML, GEXF, GML and Pajek."""

import codecs
import io
import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError, some, warn
from ..._runtime.limits import (
    MAX_DOCUMENT_BYTES,
    MAX_DOCUMENT_ID_BYTES,
    MAX_DOCUMENT_NODES,
    MAX_EXPANSION,
)
from ..files.guards import check_size
from ..files.sniff import Head, undecodable
from ..rows.ids import text_ids
from ..rows.lines import spans, utf8_chunks
from ..rows.pieces import TablePart
from .gml import read_gml
from .markup import GexfReader, GraphmlReader
from .network import EXPORT, Network, past_limit
from .objects import indexed_parts
from .pajek import read_pajek

DOCUMENTS = {"graphml": "GraphML", "gexf": "GEXF", "gml": "GML", "pajek": "Pajek"}
_SMALL_BYTES = 16 * 2**20  # so small a file may be compressed by any factor
_SERIAL = re.compile(r"n?(0|[1-9][0-9]{0,8})(\.0)?")


def document_parts(head: Head, weight: object) -> tuple[list[TablePart], list[str]]:
    """The parts of a graph file, weighted by the attribute that `weight` names, and any notes."""
    name = head.file.name
    try:
        network = _read(head, weight)
        key, ids = _vertex_ids(head, network)
        ends = np.frombuffer(network.ends, np.intc).reshape(-1, 2)
        if ids.type != pa.int64():  # each edge gets a copy of its two ids
            size = pc.binary_length(ids).to_numpy().astype(np.int32)[ends].sum(dtype=np.int64)
            check_size(f"The list of edges in {name}", int(size), MAX_DOCUMENT_ID_BYTES, EXPORT)
        parts = indexed_parts(ids, ends, None if weight is None else np.asarray(network.weights))
    except MemoryError:
        raise InputError(f"{name} is too large for this process's memory. {EXPORT}") from None
    notes = [f"read as {DOCUMENTS[head.kind]}, with each node's {key} as its vertex id."]
    if network.has_weights and weight is None:
        notes.append("read as unweighted, as weight= (--weight) names no attribute.")
    return parts, notes + network.notes


def _read(head: Head, weight: object) -> Network:
    name, content = head.file.name, _content(head)
    if head.kind == "pajek":
        return read_pajek(name, content, weight)
    # The usual spelling is counted first, as parsing up to the limit takes a while.
    if content.count(b"node [" if head.kind == "gml" else b"<node ") > MAX_DOCUMENT_NODES:
        raise InputError(f"{name}: {past_limit(MAX_DOCUMENT_NODES, 'nodes')}")
    if head.kind == "gml":
        return read_gml(name, content, weight)
    return (GexfReader() if head.kind == "gexf" else GraphmlReader()).read(name, content, weight)


def _content(head: Head) -> bytes:
    """The file in UTF-8. All of it is measured before any is parsed."""
    name, content = head.file.name, io.BytesIO()
    decoder = codecs.getincrementaldecoder("utf-8")()
    for chunk in utf8_chunks(spans(head, divisible=False)[0]):
        size = content.tell() + len(chunk)
        check_size(name, size, MAX_DOCUMENT_BYTES, EXPORT)
        if size > max(_SMALL_BYTES, MAX_EXPANSION * head.file.size):
            raise InputError(
                f"{name} expands to more than the limit of {MAX_EXPANSION} times its stored "
                "size. If you trust it, decompress it first."
            )
        try:
            decoder.decode(chunk)
        except UnicodeDecodeError as error:
            row = content.getvalue().count(b"\n") + chunk.count(b"\n", 0, error.start) + 1
            raise undecodable(f"{name}, row {row}", "UTF-8") from None
        content.write(chunk)
    return content.getvalue()


def _vertex_ids(head: Head, network: Network) -> tuple[str, pa.Array]:
    """The nodes' names or labels where the file's ids only number them, and otherwise those ids."""
    name, nodes, labels = head.file.name, network.positions, network.labels
    keys = ["name", "label"] if head.kind == "graphml" else ["label", "name"]
    if head.kind == "pajek":
        keys = ["label"]
    elif head.kind == "gml":
        pairs = zip(labels["label"], nodes, strict=True)
        if all(labels["name"]) and all(label == str(node) for label, node in pairs):
            keys.remove("label")  # it only repeats the number
    elif not (network.from_cytoscape or _only_count(nodes)):
        keys = []
    own, columns = _as_text(nodes), {key: _as_text(labels[key]) for key in keys}
    nodes.clear()  # these objects take most of the memory
    labels.clear()
    if chosen := _first_distinct(name, columns):
        return chosen
    if head.kind == "pajek":
        return "number", pa.array(np.arange(1, len(columns["label"]) + 1))
    ids = text_ids(own, name)
    if _repeated(ids):
        raise InputError(f"{name} has two nodes with one id. Rename them.")
    return "id", ids


def _only_count(nodes: Collection) -> bool:
    """Whether the ids are such as 0, 1, 2 or n1, n2, n3, in any order."""
    matches = map(_SERIAL.fullmatch, nodes)
    numbers = np.sort(np.fromiter((int(match[1]) if match else -1 for match in matches), np.int64))
    return any(np.array_equal(numbers, np.arange(len(nodes)) + first) for first in (0, 1))


def _as_text(values: Collection) -> pa.Array:
    words = ("" if value is None else str(value).strip() for value in values)
    return pa.array(words, pa.large_string(), size=len(values))


def _repeated(ids: pa.Array) -> list:
    """A few of the ids that occur twice. Arrow's hash table would take ten times their memory."""
    ordered = ids.sort()
    repeats = ordered[1:].filter(pc.equal(ordered[1:], ordered[:-1]))
    return repeats[:1000].unique().to_pylist()


def _first_distinct(name: str, columns: dict[str, pa.Array]) -> tuple[str, pa.Array] | None:
    """The first of `columns` that tells all the nodes apart."""
    faults = []
    for key, labels in columns.items():
        words = labels.filter(pc.not_equal(labels, ""))
        repeated = _repeated(words)
        if len(words) == len(labels) and not repeated:
            return key, text_ids(labels, name)
        if repeated:
            faults.append(f"share a {key}, such as {some(repeated, 3)}")
        elif len(words):
            faults.append(f"have no {key}")
    if faults:
        warn(
            f"{name}: some nodes {faults[0]}, so the vertices go by their numbers in the file. "
            "To match features by name, give each node a name of its own."
        )
    return None
