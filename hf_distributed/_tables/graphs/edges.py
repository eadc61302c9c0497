"""Edge lists, from any source, as batches of ids and weights."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from ..._runtime.errors import InputError, some
from ..files.find import are_paths
from ..files.sniff import Head
from ..options import GUESS, TextOptions
from ..rows.frames import is_frame, with_row_labels
from ..rows.headers import (
    edge_header,
    endpoint_columns,
    is_id_name,
    is_number,
    is_serial,
    list_header,
)
from ..rows.ids import as_ids, block_ids, same_type
from ..rows.pieces import Input, Piece, TablePart, announce, pack
from ..rows.table import Table, open_table
from ..rows.values import block_floats
from ..user_types import GraphLike
from .adjacency import NAME_THEM, adjacency_parts, graph_header
from .documents import DOCUMENTS, document_parts
from .market import market_parts
from .objects import (
    gmt_parts,
    igraph_parts,
    matrix_parts,
    networkx_parts,
    read_array,
    sif_parts,
    table_parts,
)


@dataclass(frozen=True)
class EdgeInput(Input):
    """An opened edge list."""

    weighted: bool


class EdgeBatch(NamedTuple):
    """Edges, and vertices that need none. The ids share one type: int64 or large_string."""

    source: pa.Array
    target: pa.Array
    weight: np.ndarray | None
    vertices: pa.Array


def open_edges(
    edges: GraphLike,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = None,
    vertices: GraphLike = None,
    options: TextOptions = GUESS,
) -> EdgeInput:
    """Plan the reading of `edges`, and of `vertices`: a file or a sequence of further ids."""
    if library := graph_library(edges):
        _refuse_columns("A graph object", source=source, target=target)
        weighted = weight is not None
        parts = (networkx_parts if library == "networkx" else igraph_parts)(edges, weight)
        opened = EdgeInput(pack(parts, weighted), [], [], [], weighted)
    elif sparse.issparse(edges) or isinstance(edges, np.ndarray):
        _refuse_columns("A matrix", source=source, target=target, weight=weight)
        opened = EdgeInput(pack(matrix_parts(edges), True), [], [], [], True)
    elif are_paths(edges) or is_frame(edges):
        if source is None and target is None and weight is None:
            table = open_table(with_row_labels(edges), options, graph_header)
        else:
            table = open_table(edges, options, edge_header)
        opened = _open_table(table, source, target, weight)
    else:
        raise InputError(
            "edges must be a file, folder or glob, a data frame, a SciPy matrix, or a NetworkX or "
            f"igraph graph, not {type(edges).__name__}. For pairs, pass pandas.DataFrame(edges)."
        )
    if vertices is None:
        return opened
    extra = open_vertices(vertices, options, opened.weighted)
    return EdgeInput(
        opened.pieces + extra.pieces,
        opened.files + extra.files,
        opened.roots + extra.roots,
        opened.notes + extra.notes,
        opened.weighted,
    )


def graph_library(graph: object) -> str | None:
    """Which of "networkx" and "igraph" the object is a graph of, if either."""
    for name in ("networkx", "igraph"):
        # Whoever has such a graph has imported its library.
        if name in sys.modules and isinstance(graph, sys.modules[name].Graph):
            return name
    return None


def read_edges(piece: Piece) -> Iterator[EdgeBatch]:
    """Read one piece of an `EdgeInput`."""
    weighted = piece.plan
    for block in piece.blocks():
        if not len(block.columns[0]):
            continue
        if len(block.columns) == 1:
            ids = block_ids(block, 0)
            none = pa.array([], ids.type)
            yield EdgeBatch(none, none, np.empty(0) if weighted else None, ids)
            continue
        source, target = same_type([block_ids(block, 0), block_ids(block, 1)])
        weight = None
        if weighted:
            weight = block_floats(block, [2])[:, 0]
            if (negative := weight < 0).any():
                row = int(negative.argmax())
                problem = f"the weight {weight[row]} is negative. Drop the row or take its size."
                raise block.error(row, 2, problem)
        yield EdgeBatch(source, target, weight, pa.array([], source.type))


def _refuse_columns(what: str, **columns: object) -> None:
    for option, value in columns.items():
        if value is not None:
            raise InputError(f"{what} has no columns to choose. Leave out {option}= (--{option}).")


def _open_table(table: Table, source: object, target: object, weight: object) -> EdgeInput:
    weighted = weight is not None
    pieces = []
    guessing = source is None and target is None and not weighted
    if table.others:
        _refuse_columns(table.others[0].file.name, source=source, target=target)
        parts, weighted = _graph_files(table, weight)
        pieces = pack(parts, weighted)
    elif table.framed:
        raise InputError(f"{table.label} is a table of features. Give it to fit or estimate-graph.")
    elif guessing and (matrix := adjacency_parts(table)):
        pieces, weighted = pack(matrix, True), True
    elif table.names:
        weights = [table.find(weight, "weight")] if weighted else []
        ends = _choose_ends(table, source, target, weights)
        _check_numeric_ids(table, ends)
        if not weighted and len(table.ordinary()) > 2:
            table.notes.append("read as unweighted, as weight= (--weight) names no column.")
        pieces = table.pieces(ends + weights, weights, weighted)
    return EdgeInput(pieces, table.files, table.roots, announce(table.label, table.notes), weighted)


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


def _choose_ends(table: Table, source: object, target: object, weights: list[int]) -> list[int]:
    names = table.names
    given = [
        None if wanted is None else table.find(wanted, option)
        for wanted, option in ((source, "source"), (target, "target"))
    ]
    taken = [i for i in given if i is not None] + weights
    if len(set(taken)) < len(taken):
        raise InputError("source, target and weight must be different columns.")
    known = endpoint_columns(names) or ()
    free = [i for i in dict.fromkeys([*known, *table.ordinary()]) if i not in taken]
    if len(free) < given.count(None):
        shown = some(names if table.named else table.rows[0])
        raise InputError(
            f"{table.label} needs two columns of ids, and has {shown}. "
            "If the rows were split in the wrong places, pass sep= (--sep)."
        )
    if given == [None, None] and not known and len(free) > 2:
        free = _check_first_two(table, free)
    ends = [free.pop(0) if i is None else i for i in given]
    if None in given and (table.files or len(names) > 2):
        table.notes.append(
            f"took the edges from columns {names[ends[0]]!r} and {names[ends[1]]!r}."
        )
    return ends


def _check_first_two(table: Table, free: list[int]) -> list[int]:
    """With no names to go by, look for signs that the first two columns are not the ends."""
    first, second, third = (table.sample(i) for i in free[:3])
    names = [table.names[i] for i in free]
    if second and set(second) <= {"pp", "pd", "->", "--", "-", "<->", "interacts"}:
        return [free[0], free[2]]
    numbered = len(first) > 2 and is_serial(first) and not any(map(is_number, second + third))
    relation = set(first) & set(third) and not any(map(is_number, second))
    relation = relation and not set(second) & set(first + third) and len(second) > 2
    if numbered or relation or (is_id_name(names[0]) and not is_id_name(names[1])):
        raise InputError(f"The ends of the edges in {table.label} are not clear. {NAME_THEM}")
    return free


def _check_numeric_ids(table: Table, ends: list[int]) -> None:
    """Say when ids that look like numbers stay text, in which `1.0` and `1` are two vertices."""
    samples = [table.sample(i) for i in ends]
    cells = samples[0] + samples[1]
    odd = [cell for cell in cells if not re.fullmatch(r"0|-?[1-9]\d*", cell, re.ASCII)]
    if not odd or 2 * sum(map(is_number, cells)) < len(cells):
        return
    if sorted(odd) in map(sorted, samples) and all(re.fullmatch(r"-?\d+\.0", c) for c in odd):
        raise InputError(
            f"{table.label} has integer ids in one column and ids such as {odd[0]!r} in the "
            "other. Write both as integers."
        )
    table.notes.append(f"read the ids as text, as {odd[0][:60]!r} is not a plain integer.")


def open_vertices(vertices: GraphLike, options: TextOptions, weighted: bool) -> Input:
    if isinstance(vertices, list | tuple) or not (are_paths(vertices) or is_frame(vertices)):
        parts = table_parts(pa.table({"vertex": as_ids(vertices)}), "the vertices")
        return Input(pack(parts, weighted), [], [], [])
    # The other options describe the edge file, whose dialect this one need not share.
    table = open_table(vertices, TextOptions(encoding=options.encoding), list_header, least=1)
    if table.others:
        raise InputError(f"{table.label} is a graph, but vertices= (--vertices) is a list of ids.")
    pieces = []
    if table.names:
        columns = table.ordinary() or [0]
        named = [i for i, name in enumerate(table.names) if re.search(r"(?i)(^|:)id\b", name)]
        column = (named or columns)[0]
        if len(table.names) > 1:
            table.notes.append(f"took the vertices from column {table.names[column]!r}.")
        pieces = table.pieces([column], [], weighted)
    return Input(pieces, table.files, table.roots, announce(table.label, table.notes))
