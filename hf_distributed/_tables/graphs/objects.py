"""Sources that are graphs and not tables: matrices, graph objects, SIF and GMT.

Their blocks have one column (vertices), two (edges) or three (weighted edges).
"""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib import format as npy
from scipy import sparse

from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.limits import MAX_IMPLIED_VERTICES, MAX_VERTICES
from ..files.find import open_bytes, open_raw
from ..files.guards import check_held, expanded_bytes, parsing
from ..files.sniff import Head, count_titles
from ..options import TextOptions
from ..rows.dialect import PADDING, split
from ..rows.frames import FramePart, compact
from ..rows.ids import as_ids, first_true
from ..rows.lines import Span, read_lines, spans
from ..rows.pieces import PIECE_ROWS, RowBlock, TablePart, rows_from
from ..user_types import GraphLike

if TYPE_CHECKING:
    import networkx as nx


EDGE_NAMES = ("source", "target", "weight")
_CURE = "Export the edges as Parquet, which is read in pieces."
_HEADER_BYTES = 2**14  # NumPy refuses a longer one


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
    weights = None if weight is None else _edge_weights(graph.edges(data=True), weight)
    return indexed_parts(ids, _node_pairs(graph), weights)


def igraph_parts(graph: GraphLike, weight: object) -> list[TablePart]:
    """The parts of an igraph graph. Its ids are the attribute `name`, or else the indices."""
    named = "name" in graph.vs.attributes()
    ids = as_ids(graph.vs["name"] if named else range(graph.vcount()))
    if len(ids.unique()) < len(ids):
        raise InputError("The graph has two vertices with one name. Rename them.")
    edges = ((ids[e.source].as_py(), ids[e.target].as_py(), e.attributes()) for e in graph.es)
    weights = None if weight is None else _edge_weights(edges, weight)
    return indexed_parts(ids, np.array(graph.get_edgelist(), np.int64).reshape(-1, 2), weights)


def _node_pairs(graph: "nx.Graph") -> np.ndarray:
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


def _edge_weights(edges: Iterable[tuple[object, object, Mapping]], name: object) -> np.ndarray:
    """The attribute `name` of each edge, which comes as its two ends and its attributes."""
    return np.fromiter((edge_weight(*edge, name) for edge in edges), float)


def edge_weight(source: object, target: object, data: Mapping, name: object) -> float:
    """The attribute `name` among one edge's `data`, which must be fit to be a weight."""
    try:
        value = float(data[name])
    except (KeyError, TypeError, ValueError, OverflowError):
        value = np.nan
    if not 0 <= value < np.inf:
        has = f"{name}={data[name]!r:.80}" if name in data else f"only [{some(data)}]"
        raise InputError(
            f"The edge ({source!r:.80}, {target!r:.80}) needs a finite {name!r} of at least 0, and "
            f"has {has}.{'' if name in data else suggestion(name, data)} Give it one, or leave out "
            "weight= (--weight) for an unweighted graph."
        )
    return value


def read_array(head: Head) -> np.ndarray | sparse.sparray:
    """The one matrix in a .npy or .npz file. Pickled objects are never loaded."""
    name = head.file.name
    if head.kind == "npy":
        with open_bytes(head.file) as (stream, _), parsing(name, ".npy"):
            check_held(name, _claimed_bytes(stream), _CURE)
        with open_bytes(head.file) as (stream, _), parsing(name, ".npy"):
            return npy.read_array(stream, allow_pickle=False)
    with open_raw(head.file) as raw, parsing(name, ".npz"), zipfile.ZipFile(raw) as archive:
        members = archive.namelist()
        claimed = sum(_claimed_bytes(archive.open(member)) for member in members)
        check_held(name, max(claimed, expanded_bytes(archive)), _CURE)
        if len(members) == 1:
            return npy.read_array(archive.open(members[0]), allow_pickle=False)
        if "format.npy" not in members:
            raise InputError(
                f"{name} holds the arrays {some(member[:-4] for member in members)}. Save the "
                "adjacency matrix alone, with scipy.sparse.save_npz or numpy.save."
            )
        raw.seek(0)
        matrix = sparse.load_npz(raw)
        if hasattr(matrix, "check_format"):  # SciPy's kernels trust the indices
            matrix.check_format(full_check=True)
        return matrix


def _claimed_bytes(stream: IO[bytes]) -> int:
    """The size that an array's header gives, which NumPy would allocate before it reads."""
    header = io.BytesIO(stream.read(_HEADER_BYTES))
    old = npy.read_magic(header) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(header)
    return math.prod(shape) * dtype.itemsize


@dataclass(frozen=True)
class GmtPart:
    """Lines of a set's name, its description and its members.

    Each set is a vertex, joined to its members. A clique would take the square of its size.
    """

    span: Span
    skip: int
    sep: str

    @property
    def load(self) -> float:
        return self.span.load

    def blocks(self) -> Iterator[RowBlock]:
        for lines, numbers in read_lines(self.span, self.skip):
            yield from self._parse(lines.to_pylist(), numbers.tolist())

    def _parse(self, lines: list[str], numbers: list[int]) -> Iterator[RowBlock]:
        sets, members, rows = [], [], []
        for line, number in zip(lines, numbers, strict=True):
            cells = split(line, self.sep)
            if not any(cells) or line.startswith("#"):
                continue
            genes = [cell for cell in cells[2:] if cell]
            if not cells[0] or not any(cells[1:]):
                raise InputError(
                    f"{self.span.locate(number)}: a GMT row has a set's name, its description and "
                    f"its genes, with tabs between, but this is {line.strip()[:80]!r}. Mend the "
                    "row, or if it is a title, pass skip_rows= (--skip-rows)."
                )
            genes = genes or cells[:1]  # a self-loop keeps an empty set as a vertex
            sets += cells[:1] * len(genes)
            members += genes
            rows += [number] * len(genes)
        ends = [pa.array(ids, pa.large_string()) for ids in (sets, members)]
        yield RowBlock(ends, EDGE_NAMES, lambda i: self.span.locate(rows[i]), text=True)


def gmt_parts(head: Head, options: TextOptions) -> list[TablePart]:
    """The parts of a GMT file. A spreadsheet may have saved it with commas or semicolons."""
    sep = options.sep or ("\t" if "\t" in head.text else max(",;", key=head.text.count))
    skip = count_titles(head.text, sep) if options.skip_rows is None else options.skip_rows
    return [GmtPart(span, skip, sep) for span in spans(head)]
