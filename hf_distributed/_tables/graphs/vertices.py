"""Tables of vertices and of their names, and published folders that have them beside the edges."""

import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from ..._runtime.errors import InputError, some
from ..files.find import File, are_paths
from ..options import TextOptions
from ..rows.frames import is_frame
from ..rows.headers import Row, edge_header, is_number, is_serial, list_header
from ..rows.ids import as_ids
from ..rows.pieces import Input, announce, pack
from ..rows.table import Table, open_table
from ..user_types import GraphLike
from .objects import table_parts
from .reading import Reading

_ABOUT = re.compile(r"((?i:readme|licen[cs]e)|CITATION|COPYING)(\.(?!csv|tsv|parquet).*)?|.*\.md")
_KONECT = re.compile(r"(out|meta|ent|rel)\.")
_EDGES = re.compile(r"(?i)(?<![a-z])(edges?|links|relationships|rels|arcs)(?![a-z])|\.e$|^e/")
_VERTICES = re.compile(
    r"(?i)(?<![a-z])(vertices|vertex|nodes?|names|labels|index)(?![a-z])|\.v$|^v/"
)
_ID = re.compile(r"(?i)(^|:)id\b")
_NAME = re.compile(r"(?i)(\w+[_ ])?(name|label|title|symbol|host|domain|url)(:string)?")


@dataclass(frozen=True)
class Published:
    """The files of a folder, sorted by what they hold."""

    edges: list[File]
    vertices: list[File]
    notes: list[str]


def sort_files(files: list[File]) -> Published:
    """Tell the edges from a table of vertices, and from files that only describe the data."""
    base = {file: posixpath.basename(file.url) for file in files}
    data = [file for file in files if not _ABOUT.fullmatch(base[file])] or files
    outs = [file for file in data if base[file].startswith("out.")]
    described = any(base[file].startswith(("meta.", "ent.")) for file in data)
    if len(outs) == 1 and described and all(_KONECT.match(base[file]) for file in data):
        data = outs
    kept = set(data)
    others = [base[file] for file in files if file not in kept]
    notes = [f"passed over {some(others)}, as no part of the edges."] if others else []

    start = posixpath.commonprefix([file.url for file in data]).rfind("/") + 1
    edges = [file for file in data if _EDGES.search(file.url[start:])]
    rest = [file for file in data if not _EDGES.search(file.url[start:])]
    vertices = [file for file in rest if _VERTICES.search(file.url[start:])]
    if not edges or not vertices:
        return Published(data, [], notes)
    if len(vertices) < len(rest):
        raise InputError(
            f"{edges[0].name} has edges, {vertices[0].name} has vertices, and there are other "
            "files too. Name only the edges, and give the vertices as names= (--names) or "
            "vertices= (--vertices)."
        )
    return Published(edges, vertices, notes)


def has_plain_names(table: Table) -> bool:
    """Whether a table has no header, and numbers beside distinct names, as Common Crawl's has."""
    if table.named or len(table.names) < 2:
        return False
    ids, names = table.sample(0), table.sample(1)
    if not all(map(str.isdecimal, ids)) and is_serial(names):  # as in Web Data Commons' index
        ids, names = names, ids
    words = not all(map(is_number, names))
    return all(map(str.isdecimal, ids)) and words and len(set(names)) == len(names)


def vertex_header(first: Row, rest: Sequence[Row]) -> bool:
    """The rule for a table of vertices, in which a name may be a word such as `user`."""
    if len(first) > 1 and any(map(is_number, first)):
        return list(first) == ["0", "1"] and not any(is_number(row[-1]) for row in rest)
    return not first[0] or bool(list_header(first, rest))


def open_vertices(vertices: GraphLike, options: TextOptions, weighted: bool) -> Input:
    """Plan the reading of a file or a sequence of ids."""
    listed = isinstance(vertices, list | tuple)
    if listed or not (are_paths(vertices) or is_frame(vertices) or isinstance(vertices, Table)):
        parts = table_parts(pa.table({"vertex": as_ids(vertices)}), "the vertices")
        return Input(pack(parts, Reading(weighted)), [], [], [])
    # The other options describe the edge file, whose dialect this one need not share.
    table = open_table(vertices, TextOptions(encoding=options.encoding), list_header, least=1)
    if table.others:
        raise InputError(f"{table.label} is a graph, but vertices= (--vertices) is a list of ids.")
    pieces = []
    if table.names:
        named = [i for i, name in enumerate(table.names) if _ID.search(name)]
        column = (named or table.ordinary() or [0])[0]
        if len(table.names) > 1:
            table.notes.append(
                f"took the vertices from column {table.names[column]!r}. To know them by the "
                "names in another column, give this table as names= (--names)."
            )
        pieces = table.pieces([column], [], Reading(weighted))
    return Input(pieces, table.files, table.roots, announce(table.label, table.notes))


def open_names(names: GraphLike, options: TextOptions, numbered: Callable[[], bool]) -> Input:
    """Plan the reading of ids and their names. `numbered` says if the edges' ids are integers."""
    if isinstance(names, Mapping | pd.Series):
        ids, values = names.keys(), names.values() if isinstance(names, Mapping) else names
        names = pa.table({"id": as_ids(ids), "name": as_ids(values)})
    if not (are_paths(names) or is_frame(names) or isinstance(names, Table)):
        raise InputError(
            "names= (--names) must be a table of ids and their names, or a mapping from one to "
            f"the other, not {type(names).__name__}."
        )

    def rule(first: Row, rest: Sequence[Row]) -> bool:
        words = len(first) > 1 and not any(map(is_number, first))
        return vertex_header(first, rest) or (words and edge_header(first, rest) is None)

    table = open_table(names, TextOptions(encoding=options.encoding), rule)
    columns = table.ordinary()
    if len(columns) == 1:  # the ids may be a saved index
        columns = [i for i, name in enumerate(table.names) if name in table.index][:1] + columns
    if table.others or len(columns) < 2:
        raise InputError(
            f"{table.label} needs a column of ids and a column of names. If a name's id is its "
            "line's number from 0, add those with `awk '{print NR - 1 \"\\t\" $0}'`."
        )
    id_column = next((i for i, name in enumerate(table.names) if _ID.search(name)), None)
    if id_column is None:
        first, second = ([row[k] for row in table.peek(columns[:2], 50)] for k in (0, 1))
        turned = all(map(str.isdecimal, second)) and not all(map(is_number, first))
        id_column = columns[1] if turned and numbered() else columns[0]
    others = [i for i in columns if i != id_column]
    exact = [i for i in others if table.names[i].lower() == "name"]
    name_column = (exact or [i for i in others if _NAME.fullmatch(table.names[i])] or others)[0]
    table.notes.append(
        f"the vertices are known by the names in column {table.names[name_column]!r}, whose ids "
        f"are in column {table.names[id_column]!r}."
    )
    pieces = table.pieces([id_column, name_column], [])
    return Input(pieces, table.files, table.roots, announce(table.label, table.notes))
