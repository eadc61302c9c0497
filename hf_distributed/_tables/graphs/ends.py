"""Choosing the two columns of a table that hold its edges' ends, and checking the choice."""

import re
from collections.abc import Sequence

from ..._runtime.errors import InputError, some, warn
from ..rows.headers import (
    endpoint_columns,
    is_id_name,
    is_number,
    is_serial,
    names_items,
    names_neighbours,
    names_users,
    shape_of,
)
from ..rows.table import Table
from .adjacency import NAME_THEM

_ARROWS = {"pp", "pd", "->", "--", "-", "<->", "interacts"}
_TIME = re.compile(r"(?i)(\w*[_ ])?(ts|time|timestamp|date|datetime|day|year|at)|creationdate")
_CLOCK = re.compile(r"(?i)time|date|stamp|epoch|utc|created|when")  # if its numbers agree
_AMOUNT = re.compile(r"(?i)weight|score|rating|count")
_LAST_AMOUNT = re.compile(r"(?i)value|n|w")  # which among the first two columns may be an end
_SUBJECT = re.compile(r"(?i)h|s|e1|entity_?1")
_OBJECT = re.compile(r"(?i)t|o|m|e2|entity_?2")
_RELATION = re.compile(r"(?i)r|p|rel|relation(ship)?(_?(type|id|name))?|predicate|:?type")
_PREDICATE = re.compile(
    r"_[a-z]\w+|/\w+/.+|P\d+|(rdfs?|owl|db[op]|wdt|foaf|skos|schema):\w+|<.+>|"
    r"(has|is)[_A-Z]\w+|[a-z]\w*(_of|_by|_in|_to|Of|By|In|To)"
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?")
_EPOCH = re.compile(r"(9\d{8}|1\d{9})(\d{3}|\.\d+)?")
_SESSION = re.compile(r"(?i)session[_. ]?(id)?")
_ID_SPACE = re.compile(r":(?:START|END)_ID(\(.+\)|$)")  # with no name, the space is the global one
_KIND = re.compile(r"([A-Z][A-Za-z]+)\.id")  # as in LDBC's headers
_MANY_ROWS = 200


def choose_ends(
    table: Table, source: object, target: object, weights: list[int], read_as: list[str]
) -> list[int]:
    """The columns of the two ends. A guess that passes over others is added to `read_as`."""
    names = table.names
    given = [
        None if wanted is None else table.find(wanted, option)
        for wanted, option in ((source, "source"), (target, "target"))
    ]
    taken = [i for i in given if i is not None] + weights
    if len(set(taken)) < len(taken):
        raise InputError("source, target and weight must be different columns.")
    known = database_columns(table)[:2] or endpoint_columns(names) or ()
    free = [i for i in dict.fromkeys([*known, *table.ordinary()]) if i not in taken]
    if len(free) < given.count(None):
        shown = some(names if table.named else table.rows[0])
        raise InputError(
            f"{table.label} needs two columns of ids, and has {shown}. "
            "If the rows were split in the wrong places, pass sep= (--sep)."
        )
    if given == [None, None] and not known and len(free) > 2:
        if set(table.sample(free[1]) or [""]) <= _ARROWS:
            del free[1]
        elif (likeliest := _likeliest(table, free))[:2] != free[:2]:
            free = likeliest
            read_as.append("ends in later columns")
    ends = [free.pop(0) if i is None else i for i in given]
    if None in given and (table.files or len(names) > 2):
        table.notes.append(
            f"took the edges from columns {names[ends[0]]!r} and {names[ends[1]]!r}."
        )
    return ends


def database_columns(table: Table) -> list[int]:
    """The columns of the two ends and of the vertex, in Neo4j's export of a whole database."""
    if table.names[:2] == ["type", "id"] and table.peek([0], 1) in ([["node"]], [["relationship"]]):
        raise InputError(f"{table.label} is Neo4j's JSON export. Use apoc.export.csv.all instead.")
    wanted, names = ("_start", "_end", "_id"), [name.lower() for name in table.names]
    return [names.index(name) for name in wanted] if set(wanted) <= set(names) else []


def _likeliest(table: Table, free: list[int]) -> list[int]:
    """With no well-known names, look for signs that the first two columns are not the ends."""
    first, second, third = (table.sample(i) for i in free[:3])
    names = [table.names[i] for i in free]
    if is_id_name(names[0]) and (listed := _list_column(table, free[1:])) is not None:
        return [free[0], listed]
    # In `l,r,w`, the second column is the right end.
    related = _RELATION.fullmatch(names[1]) and (len(names[1]) > 1 or _SUBJECT.fullmatch(names[0]))
    weighted = all(map(is_number, third)) and _is_time_or_amount(table, free[2])
    if related and not weighted and _is_other_end(table, free[0], free[2]):
        return [free[0], free[2]]
    if _has_ranks(first, second, third):
        return [free[0], free[2]]
    others = [i for i in free if not _is_time_or_amount(table, i)]
    if len(others) > 1 and others[:2] != free[:2]:
        if others[0] != free[0] or _is_other_end(table, others[0], others[1]):
            return others
        raise _unclear(table)
    if _are_triples(first, second, third):
        raise InputError(
            f"{table.label} looks like triples of a subject, a relation and an object. To join "
            "subjects to objects, pass source=0, target=2 (--source 0 --target 2). If its ends "
            "are other columns, name those."
        )
    numbered = len(first) > 2 and is_serial(first) and not any(map(is_number, second + third))
    if numbered or (is_id_name(names[0]) and not is_id_name(names[1])):
        raise _unclear(table)
    if not table.named and _starts_with_times(first, second, third):
        raise _unclear(table, ", as the first column looks like times")
    return free


def _unclear(table: Table, why: str = "") -> InputError:
    return InputError(f"The ends of the edges in {table.label} are not clear{why}. {NAME_THEM}")


def _list_column(table: Table, columns: list[int]) -> int | None:
    """The first column that has a name such as `neighbors`, and lists in it."""
    for column in columns:
        cells = table.peek([column]) if names_neighbours(table.names[column]) else []
        if any(re.search(r"[\[,;| ]", cell) for (cell,) in cells):
            return column
    return None


def _is_other_end(table: Table, first: int, column: int) -> bool:
    """Whether a column has the name of an end, or shares ids with the `first` end."""
    name = table.names[column]
    named = any(suits(name) for suits in (is_id_name, _OBJECT.fullmatch, _acts, names_items))
    return named or bool(set(table.sample(first)) & set(table.sample(column)))


def _is_time_or_amount(table: Table, column: int) -> bool:
    name, cells = table.names[column], table.sample(column)
    if (name, column) == ("t", 0) or (column > 1 and _LAST_AMOUNT.fullmatch(name)):
        return True
    dates = bool(cells) and all(map(_DATE.fullmatch, cells))
    clock = bool(cells and _CLOCK.search(name)) and all(map(_EPOCH.fullmatch, cells))
    return dates or clock or bool(_TIME.fullmatch(name) or _AMOUNT.fullmatch(name))


def _has_ranks(first: list[str], second: list[str], third: list[str]) -> bool:
    """Whether a row is a vertex, a fraction and its neighbours, as in PageRank's input."""
    listed = {item for cell in third if "," in cell for item in cell.split(",")}
    ranked = all(re.fullmatch(r"\d+\.\d+(E-\d+)?", cell) for cell in second)
    return ranked and not set(first) & set(second) and len(listed & set(first)) > 1


def _starts_with_times(first: list[str], second: list[str], third: list[str]) -> bool:
    if len(first) > 2 and all(map(_EPOCH.fullmatch, first)):
        return not any(map(_EPOCH.fullmatch, second + third))
    # A clock of its own, as in contact data: it never goes back, and the other columns share ids.
    if not all(cell.isdecimal() and len(cell) < 20 for cell in first):
        return False
    shared, either = set(second) & set(third), set(second) | set(third)
    linked = len(shared) >= 10 and 3 * len(shared) > len(either) and not either & set(first)
    return linked and first == sorted(first, key=int)


def _are_triples(first: list[str], second: list[str], third: list[str]) -> bool:
    relations = set(second)
    if len(second) < 3 or any(map(is_number, second)) or relations & set(first + third):
        return False
    if set(first) & set(third):
        return True
    if 2 * len(relations) > len(second):
        return False
    shapes = [
        {re.sub(r"[^\W\d]+", "a", shape_of(c)) for c in cells} for cells in (first, second, third)
    ]
    coded = shapes[0] == shapes[2] and not shapes[0] & shapes[1] and not any(map(is_number, third))
    worded = 2 * sum(bool(_PREDICATE.fullmatch(cell)) for cell in relations) > len(relations)
    if worded and not all(map(_PREDICATE.fullmatch, first)):
        return len(relations) < len(set(third)) and not all(map(is_number, third))
    return (worded and shapes[2] <= shapes[0]) or (coded and len(relations) <= len(set(third)))


def _acts(name: str) -> bool:
    return names_users(name) or bool(_SESSION.fullmatch(name))


def users_first(table: Table, ends: list[int]) -> list[int]:
    """The ends of a two-sided graph, turned so that users are never the side that keeps its ids."""
    first, second = (_acts(table.names[end]) for end in ends)
    return ends[::-1] if second and not first else ends


def marks_two_sides(table: Table, ends: list[int], rows: Sequence[Sequence[str]]) -> bool:
    """Whether KONECT's or Neo4j's marks say that equal ids in the two columns are two vertices."""
    if re.match(r"\W*%\s*bip\b", table.preamble) and not table.options.skip_rows:
        return True
    names = [table.names[end] for end in ends]
    shared = {row[0] for row in rows} & {row[1] for row in rows}
    spaces = {space[1] if (space := _ID_SPACE.search(name)) else None for name in names}
    if len(spaces) == 2 and None not in spaces and (shared or all(spaces)):
        # Ids of different shapes, such as u1 and i1, cannot meet, and so need no prefix.
        first, second = ({shape_of(row[end]) for row in rows} for end in (0, 1))
        return bool(first & second) or not rows
    kinds = {kind[1] for name in names if (kind := _KIND.fullmatch(name))}
    if shared and (len(kinds) == 2 or names_users_and_items(table, ends)):
        warn(
            f"{table.label} has the id {min(shared)[:80]!r} under both {names[0]!r} and "
            f"{names[1]!r}, and it is one vertex. If they are two, pass bipartite=True "
            "(--bipartite)."
        )
    return False


def names_users_and_items(table: Table, ends: list[int]) -> bool:
    names = [table.names[end] for end in ends]
    return any(map(_acts, names)) and any(map(names_items, names))


def check_first_row(table: Table, ends: list[int]) -> None:
    """Warn if the first row is probably the counts of the vertices and of the edges."""
    headed = table.named and not table.preamble.startswith(("#", "%"))
    if headed or len(table.rows) < 4 or table.options.header is False:
        return
    top, *rest = table.rows
    cells = [row[end] for row in rest for end in ends]
    if not all(cell.isdecimal() and len(cell) < 20 for cell in top + cells):
        return
    counts, ids = [int(cell) for cell in top], set(map(int, cells))
    if len(rest) < _MANY_ROWS:
        sizes = {len(ids)} if set(counts) <= ids and len(counts) == 2 else {len(ids), max(ids) + 1}
        pairs = ((counts[0], counts[-1]), (min(counts), max(counts)))  # the edges may come first
        counted = any(n_edges == len(rest) and size in sizes for size, n_edges in pairs)
    else:  # only the start is in view; a list in descending order also starts with its largest
        apart = abs(counts[0] - int(cells[0])) > counts[0] / 100
        counted = apart and min(counts[0], counts[-1] + 1) >= max(ids) and counts[-1] >= len(rest)
    if counted:
        warn(
            f"{table.label}: the first row, {' '.join(top)!r}, looks like the counts of the "
            "vertices and the edges, but is read as an edge. If it is the counts, pass "
            f"skip_rows={table.first_line + 1} (--skip-rows {table.first_line + 1}), and "
            "otherwise header=False (--no-header)."
        )


def check_brackets(table: Table) -> None:
    """Refuse tuples that were split as cells, which would leave brackets in the ids."""
    cells = [cell for row in table.rows for cell in row]
    opened = sum(bool(re.fullmatch(r"[(\[][^()\[\]]+", cell)) for cell in cells)
    closed = sum(bool(re.fullmatch(r"[^()\[\]]+[)\]]", cell)) for cell in cells)
    if 2 * min(opened, closed) > len(table.rows) and table.rows[-1][0].startswith(("(", "[")):
        raise InputError(
            f"{table.label} has tuples that are cut into cells, as in {some(table.rows[-1])}. "
            "Give the file as it was printed and without sep= (--sep), or remove the brackets."
        )


def check_numeric_ids(table: Table, ends: list[int]) -> None:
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
