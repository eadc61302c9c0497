"""Sources that are graphs and not tables: matrices, graph objects, and Cytoscape's SIF.

Their blocks have one column (vertices), two (edges) or three (weighted edges).
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.limits import MAX_IMPLIED_VERTICES, MAX_VERTICES
from ..files.sniff import Head
from ..rows.frames import FramePart, compact
from ..rows.ids import as_ids, first_true
from ..rows.lines import Span, read_lines, spans
from ..rows.pieces import PIECE_ROWS, RowBlock, TablePart, rows_from
from ..rows.separators import PADDING
from ..user_types import GraphLike

if TYPE_CHECKING:
    import networkx as nx

EDGE_NAMES = ("source", "target", "weight")


@dataclass(frozen=True)
class RangePart:
    """Vertices with consecutive ids."""

    start: int
    stop: int

    @property
    def load(self) -> float:
        return (self.stop - self.start) / PIECE_ROWS

    def blocks(self) -> Iterator[RowBlock]:
        ids = pa.array(np.arange(self.start, self.stop))
        yield RowBlock([ids], ["vertex"], rows_from("the vertices", self.start))


@dataclass(frozen=True, eq=False)
class MatrixPart:
    """Entries of a matrix in memory."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def load(self) -> float:
        return len(self.rows) / PIECE_ROWS

    def blocks(self) -> Iterator[RowBlock]:
        arrays = [pa.array(a) for a in (self.rows, self.columns, self.values.astype(float))]
        yield RowBlock(
            arrays, EDGE_NAMES, lambda i: f"the matrix, entry ({self.rows[i]}, {self.columns[i]})"
        )


@dataclass(frozen=True)
class SifPart:
    """Lines of `source relation target target ...`, or of one vertex alone."""

    span: Span
    skip: int
    tabs: bool

    @property
    def load(self) -> float:
        return self.span.load

    def blocks(self) -> Iterator[RowBlock]:
        for lines, numbers in read_lines(self.span, self.skip):
            lines = pc.utf8_trim(lines, PADDING + "\n")
            keep = pc.match_substring_regex(lines, r"^([^#]|#\S)")
            yield from self._parse(lines.filter(keep), pa.array(numbers).filter(keep).to_numpy())

    def _parse(self, lines: pa.Array, numbers: np.ndarray) -> Iterator[RowBlock]:
        cells = pc.split_pattern(lines, "\t") if self.tabs else pc.ascii_split_whitespace(lines)
        lengths = pc.list_value_length(cells)
        if (bad := first_true(pc.equal(lengths, 2))) is not None:
            raise InputError(
                f"{self.span.locate(int(numbers[bad]))}: a SIF row is a source, a relation and "
                f"its targets, but this is {lines[bad].as_py()[:80]!r}. Mend the row."
            )
        sources = pc.utf8_trim(pc.list_element(cells, 0), PADDING)
        targets = pc.list_slice(cells, 2)
        owners = pc.list_parent_indices(targets).to_numpy()
        ends = [sources.take(owners), pc.utf8_trim(pc.list_flatten(targets), PADDING)]
        yield RowBlock(
            ends, EDGE_NAMES, lambda i: self.span.locate(int(numbers[owners[i]])), text=True
        )
        alone = np.flatnonzero(lengths.to_numpy() == 1)
        yield RowBlock(
            [sources.take(alone)],
            ["vertex"],
            lambda i: self.span.locate(int(numbers[alone[i]])),
            text=True,
        )


def sif_parts(head: Head, skip: int) -> list[TablePart]:
    """The parts of a SIF file. As in Cytoscape, tabs separate the cells if there are any."""
    tabs = bool(re.search(r"\S *\t *\S", head.text))
    return [SifPart(span, skip, tabs) for span in spans(head)]


def range_parts(start: int, count: int, entries: int, label: str) -> list[TablePart]:
    """The vertices of a matrix with `count` rows and `entries` stored values."""
    if count > MAX_VERTICES:
        raise InputError(f"{label} has {count:,} vertices, and the limit is {MAX_VERTICES:,}.")
    if count > 2 * entries + MAX_IMPLIED_VERTICES:
        raise InputError(
            f"{label} claims {count:,} vertices for {entries:,} entries, and the limit is "
            f"{MAX_IMPLIED_VERTICES:,} vertices beyond two for each entry. Mend its size, or "
            "give the edges as a table."
        )
    stop = start + count
    return [RangePart(i, min(i + PIECE_ROWS, stop)) for i in range(start, stop, PIECE_ROWS)]


def table_parts(table: pa.Table, label: str) -> list[TablePart]:
    """The parts of vertices or edges that are already in Arrow."""
    return [
        FramePart(
            compact(table, start, PIECE_ROWS),
            tuple(table.column_names),
            label,
            start,
            min(len(table) - start, PIECE_ROWS) / PIECE_ROWS,
        )
        for start in range(0, len(table), PIECE_ROWS)
    ]


def matrix_parts(matrix: GraphLike, label: str = "The matrix") -> list[TablePart]:
    """The parts of a square SciPy or NumPy matrix."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"An adjacency matrix must be square, and this has the shape {matrix.shape}. If its "
            "rows are edges, pass pandas.DataFrame(edges)."
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"An adjacency matrix must hold real numbers, not {matrix.dtype}.")
    vertices = range_parts(0, matrix.shape[0], matrix.size, label)
    if sparse.issparse(matrix):
        if not getattr(matrix, "has_canonical_format", True):
            matrix = matrix.copy()
            matrix.sum_duplicates()  # to SciPy, repeated entries add up
        entries = matrix.tocoo()
        rows, columns, values = entries.row, entries.col, entries.data
    else:
        dense = np.asarray(np.ma.filled(matrix, 0))  # a masked cell is no edge
        rows, columns = np.nonzero(dense)
        values = dense[rows, columns]
    runs = (slice(start, start + PIECE_ROWS) for start in range(0, len(rows), PIECE_ROWS))
    return [*(MatrixPart(rows[run], columns[run], values[run]) for run in runs), *vertices]


def networkx_parts(graph: "nx.Graph", weight: object) -> list[TablePart]:
    """The parts of a NetworkX graph, weighted by the attribute that `weight` names."""
    try:
        ids = as_ids(list(graph))
    except InputError as error:
        raise InputError(
            f"The graph's nodes cannot serve as ids. {error} networkx.relabel_nodes(graph, str) "
            "makes them strings."
        ) from None
    if len(ids.unique()) < len(ids):
        raise InputError("The graph has nodes such as 1 and '1' that are one id. Rename them.")
    weights = None if weight is None else edge_weights(graph.edges(data=True), weight)
    return indexed_parts(ids, node_pairs(graph), weights)


def igraph_parts(graph: GraphLike, weight: object) -> list[TablePart]:
    """The parts of an igraph graph. Its ids are the attribute `name`, or else the indices."""
    named = "name" in graph.vs.attributes()
    ids = as_ids(graph.vs["name"] if named else range(graph.vcount()))
    if len(ids.unique()) < len(ids):
        raise InputError("The graph has two vertices with one name. Rename them.")
    edges = ((ids[e.source].as_py(), ids[e.target].as_py(), e.attributes()) for e in graph.es)
    weights = None if weight is None else edge_weights(edges, weight)
    return indexed_parts(ids, np.array(graph.get_edgelist(), np.int64).reshape(-1, 2), weights)


def node_pairs(graph: "nx.Graph") -> np.ndarray:
    """For each edge of a NetworkX graph, the positions of its two nodes."""
    position = {node: i for i, node in enumerate(graph)}
    ends = np.fromiter((position[node] for edge in graph.edges() for node in edge), np.int64)
    return ends.reshape(-1, 2)


def indexed_parts(ids: pa.Array, ends: np.ndarray, weights: np.ndarray | None) -> list[TablePart]:
    """The parts of a graph whose edges are pairs of positions in `ids`."""
    columns = [ids.take(ends[:, 0]), ids.take(ends[:, 1])]
    if weights is not None:
        columns.append(pa.array(weights))
    edges = pa.table(columns, names=EDGE_NAMES[: len(columns)])
    nodes = pa.table({"vertex": ids})
    return table_parts(edges, "the graph's edges") + table_parts(nodes, "the graph's nodes")


def edge_weights(edges: Iterable[tuple[object, object, Mapping]], name: object) -> np.ndarray:
    """The attribute `name` of each edge, which comes as its two ends and its attributes."""
    return np.fromiter((_weight(*edge, name) for edge in edges), float)


def _weight(source: object, target: object, data: Mapping, name: object) -> float:
    try:
        value = float(data[name])
    except (KeyError, TypeError, ValueError, OverflowError):
        value = np.nan
    if not 0 <= value < np.inf:
        has = f"{name}={data[name]!r:.80}" if name in data else f"only [{some(data)}]"
        raise InputError(
            f"The edge ({source!r}, {target!r}) needs a finite {name!r} of at least 0, and "
            f"has {has}.{'' if name in data else suggestion(name, data)}"
        )
    return value
