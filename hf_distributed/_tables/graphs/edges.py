"""Edge lists, from any source, as batches of ids and weights."""

import re
import sys
from dataclasses import dataclass, field, replace

import dask
import numpy as np
import pyarrow as pa
from scipy import sparse

from ..._runtime.errors import InputError, some
from ..files.find import are_paths, find_files
from ..files.forms import edge_form, graph_form
from ..files.sniff import Head
from ..options import GUESS, TextOptions
from ..rows.frames import is_frame, with_row_labels
from ..rows.headers import edge_header, names_neighbours
from ..rows.pieces import Input, TablePart, announce, pack
from ..rows.table import Table, open_files, open_table
from ..user_types import GraphLike
from .adjacency import adjacency_parts, graph_header
from .documents import DOCUMENTS, document_parts
from .ends import (
    check_brackets,
    check_first_row,
    check_numeric_ids,
    choose_ends,
    database_columns,
    marks_two_sides,
    names_users_and_items,
    users_first,
)
from .lists import Spelling, find_spelling
from .market import market_parts
from .objects import (
    gmt_parts,
    igraph_parts,
    matrix_parts,
    networkx_parts,
    read_array,
    sif_parts,
)
from .reading import FIRST_SIDE, Reading, read_edges
from .vertices import has_plain_names, open_names, open_vertices, sort_files, vertex_header

__all__ = ["EdgeInput", "graph_library", "open_edges", "read_edges"]


@dataclass(frozen=True)
class EdgeInput(Input):
    """An opened edge list."""

    weighted: bool
    two_sided: bool = False
    names: Input | None = None
    # The guesses that the first two releases did not make, so that what they misread is stale.
    read_as: list[str] = field(default_factory=list)


def open_edges(
    edges: GraphLike,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = None,
    vertices: GraphLike = None,
    options: TextOptions = GUESS,
    names: GraphLike = None,
    bipartite: bool = False,
) -> EdgeInput:
    """Plan the reading of `edges`, of `vertices`, which are further ids, and of their `names`."""
    guessing = source is None and target is None and weight is None
    rule = graph_header if guessing and not bipartite else edge_header
    more_vertices = [] if vertices is None else [vertices]
    if library := graph_library(edges):
        _refuse_columns("A graph object", source=source, target=target, bipartite=bipartite or None)
        weighted = weight is not None
        parts = (networkx_parts if library == "networkx" else igraph_parts)(edges, weight)
        opened = EdgeInput(pack(parts, Reading(weighted)), [], [], [], weighted)
    elif sparse.issparse(edges) or isinstance(edges, np.ndarray):
        _refuse_columns(
            "A matrix", source=source, target=target, weight=weight, bipartite=bipartite or None
        )
        opened = EdgeInput(pack(matrix_parts(edges), Reading(True)), [], [], [], True)
    elif is_frame(edges):
        table = open_table(with_row_labels(edges) if guessing else edges, options, rule)
        opened = _open_table(table, source, target, weight, bipartite)
    elif are_paths(edges):
        files, roots = find_files(edges)
        folder = sort_files(files)
        forms = graph_form if source is None and target is None else edge_form
        table = open_files(folder.edges, roots, options, rule, forms=forms)
        table.notes += folder.notes
        opened = _open_table(table, source, target, weight, bipartite)
        if folder.vertices:
            plain = TextOptions(encoding=options.encoding)
            beside = open_files(folder.vertices, roots, plain, vertex_header, least=1)
            if names is None and has_plain_names(beside):
                names = beside
            else:
                more_vertices.insert(0, beside)
            opened.read_as.append("edges beside vertices")
    else:
        raise InputError(
            "edges must be a file, folder or glob, a data frame, a SciPy matrix, or a NetworkX or "
            f"igraph graph, not {type(edges).__name__}. For pairs, pass pandas.DataFrame(edges)."
        )
    for ids in more_vertices:
        extra = open_vertices(ids, options, opened.weighted)
        opened = replace(
            opened,
            pieces=opened.pieces + extra.pieces,
            files=opened.files + extra.files,
            roots=opened.roots + extra.roots,
            notes=opened.notes + extra.notes,
        )
    if names is None:
        return opened
    named = open_names(names, options, lambda: _is_numbered(opened))
    return replace(
        opened, names=named, roots=opened.roots + named.roots, notes=opened.notes + named.notes
    )


def _is_numbered(opened: EdgeInput) -> bool:
    """Whether the first edges' targets are integers."""
    batches = (batch for piece in opened.pieces for batch in read_edges(dask.compute(piece)[0]))
    first = next((batch.target for batch in batches if len(batch.target)), pa.array([0]))
    return all(str(id).isdecimal() for id in first[:1000].to_pylist())


def graph_library(graph: object) -> str | None:
    """Which of "networkx" and "igraph" the object is a graph of, if either."""
    for name in ("networkx", "igraph"):
        # Whoever has such a graph has imported its library.
        if name in sys.modules and isinstance(graph, sys.modules[name].Graph):
            return name
    return None


def _refuse_columns(what: str, **columns: object) -> None:
    for option, value in columns.items():
        if value is not None:
            raise InputError(f"{what} has no columns to choose. Leave out {option}= (--{option}).")


def _open_table(
    table: Table, source: object, target: object, weight: object, bipartite: bool
) -> EdgeInput:
    reading, pieces = Reading(weight is not None), []
    read_as: list[str] = []
    guessing = source is None and target is None and weight is None and not bipartite
    if table.others:
        name = table.others[0].file.name
        _refuse_columns(name, source=source, target=target, bipartite=bipartite or None)
        parts, weighted = _graph_files(table, weight)
        reading = Reading(weighted)
        pieces = pack(parts, reading)
    elif table.framed:
        raise InputError(f"{table.label} is a table of features. Give it to fit or estimate-graph.")
    elif guessing and (matrix := adjacency_parts(table)):
        reading = Reading(True)
        pieces = pack(matrix, reading)
    elif table.names:
        table.number_twins([column for column in (source, target, weight) if column])
        weights = [] if weight is None else [table.find(weight, "weight")]
        ends = choose_ends(table, source, target, weights, read_as)
        if table.form:
            read_as.append(table.form.name.partition(",")[0])
        if bipartite and source is None and target is None:
            ends = users_first(table, ends)
        reading = _plan_reading(table, ends, bool(weights), bipartite)
        if reading.listed is not None and not table.form:
            read_as.append("lists")
        nodes = database_columns(table)[2:] if reading.nodes else []
        pieces = table.pieces(ends + weights + nodes, weights, reading)
    notes = announce(table.label, table.notes)
    return EdgeInput(
        pieces, table.files, table.roots, notes, reading.weighted, reading.two_sided, None, read_as
    )


def _plan_reading(table: Table, ends: list[int], weighted: bool, bipartite: bool) -> Reading:
    nodes = database_columns(table)[:2] in (ends, ends[::-1])
    # A Dask partition may be dear to compute, and a row group dear to fetch.
    plain = table.holds_integers(ends) and not names_users_and_items(table, ends)
    rows = [] if table.lazy or plain else table.peek(ends)
    rows += table.later_rows(ends)
    listed, spelling = (None, None) if nodes else _find_lists(table, ends, rows)
    two_sided = bipartite or marks_two_sides(table, ends, rows)
    if listed is None:
        check_brackets(table)
        check_numeric_ids(table, ends)
        check_first_row(table, ends)
    if two_sided:
        first, second = (table.names[end] for end in ends)
        table.notes.append(
            f"read as two-sided. Column {second!r} keeps its ids, and those of column {first!r} "
            f"get {FIRST_SIDE!r} before them. If the features are the latter, swap source= "
            "(--source) and target= (--target)."
        )
    if not weighted and len(table.ordinary()) > 2:
        table.notes.append("read as unweighted, as weight= (--weight) names no column.")
    return Reading(weighted, two_sided, listed, spelling, nodes)


def _find_lists(
    table: Table, ends: list[int], rows: list[list[str]]
) -> tuple[int | None, Spelling | None]:
    """Which end has lists of neighbours, if either has, and how they are spelt."""
    for end in (1, 0):
        owners, cells = ([row[k] for row in rows] for k in (1 - end, end))
        if table.form and table.form.listing:
            name = "neighbours" if ends[end] == 1 else ""
        elif ends[end] > ends[1 - end] or names_neighbours(table.names[ends[end]]):
            name = table.names[ends[end]]
        else:  # an adjacency list has its vertex first
            continue
        if spelling := name and find_spelling(table.label, name, owners, cells):
            if not (table.named or table.form) and table.options.header is None:
                _check_header(table, rows)
            table.notes.append(f"read column {table.names[ends[end]]!r} as lists of neighbours.")
            return end, spelling
    return None, None


def _check_header(table: Table, rows: list[list[str]]) -> None:
    """Refuse a first row of two words that are in no list below it."""
    below = {word for row in rows[1:] for cell in row for word in re.findall(r"\w+", cell)}
    if all(cell.isidentifier() and cell not in below for cell in rows[0]):
        raise InputError(
            f"{table.label}: {some(rows[0])} could be a header or data. Pass header=True "
            "(--header) or header=False (--no-header)."
        )


def _graph_files(table: Table, weight: object) -> tuple[list[TablePart], bool]:
    parts: list[TablePart] = []
    kinds = set()
    for head in table.others:
        table.notes += head.notes
        more, weighted = _graph_file(table, head, weight)
        parts += more
        kinds.add((head.kind, weighted))
    if table.names or len(kinds) > 1:
        raise InputError(f"{table.label} has files of different kinds. Name only the edges.")
    return parts, weighted


def _graph_file(table: Table, head: Head, weight: object) -> tuple[list[TablePart], bool]:
    """The parts of a file that is not a table, and whether they have weights."""
    name = head.file.name
    if head.kind in DOCUMENTS:
        parts, notes = document_parts(head, weight)
        table.notes += notes
        return parts, weight is not None
    _refuse_columns(name, weight=weight)
    if head.kind == "matrix":
        return market_parts(head)
    if head.kind in ("npy", "npz"):
        return matrix_parts(read_array(head), name), True
    if head.kind == "gmt":
        table.notes.append("read as GMT, with each set's name joined to its members.")
        return gmt_parts(head, table.options), False
    if head.kind == "sif":
        return sif_parts(head, table.options.skip_rows or 0), False
    raise InputError(
        f"{name} is HDF5 or LIBSVM, which is read only as features. Export the graph as an edge "
        "list, or with scipy.sparse.save_npz."
    )
