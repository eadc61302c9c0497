"""Column names that tools commonly write, and whether a first row is a header."""

import re
import unicodedata
from collections.abc import Callable, Sequence

Row = Sequence[str]
# Given the first row and some below it: a header, data, or None where it could be either.
HeaderRule = Callable[[Row, Sequence[Row]], bool | None]

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "?", ".", "-", "\\n"})
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_THING = r"(?:node|vertex|id|index|idx|name|label|gene|protein|user|symbol)*"
_SOURCE = re.compile(rf"{_THING}(?:source|src|from|start|origin|head|parent|subject){_THING}")
_TARGET = re.compile(
    rf"{_THING}(?:target|tgt|trg|dst|dest|destination|to|end|tail|child|object){_THING}"
)
_ID = re.compile(rf"(?:sample|subject|patient|feature|row|edge|key|date)?s?{_THING}s?|vertices")
_ROLE = re.compile(
    r"item|person|friend|followe[rde]|sender|receiver|recipient|author|left|right|first|second|"
    r"bait|prey|regulator|tf|source|target|neighbou?r|pathway|ego|alter"
)
_NEIGHBOURS = re.compile(
    r"(out|in)?(neighbou?rs|neighbou?r(ids|list)|links|edges|friends|followers|followees|targets|"
    r"children|successors|references|citations|adj|adjacency|adj(acency)?list)"
)
_USER = re.compile(r"(user|sample|customer|visitor|member|account|buyer|reviewer)(id)?|uid")
_ITEM = re.compile(
    r"(item|movie|product|page|song|track|artist|article|video|book|ad|tag|post|url|host|domain|"
    r"sku|asin)(id)?|iid"
)


def is_number(cell: str) -> bool:
    """Whether a cell is written as a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_numeric(cells: Sequence[str]) -> bool:
    """Whether a column holds numbers, apart from gaps and the odd bad cell."""
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(present) and sum(map(is_number, present)) >= 0.9 * len(present)


def is_serial(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1, as row numbers do."""
    return any(list(cells) == [str(k) for k in range(s, s + len(cells))] for s in (0, 1))


def skeleton(id: str) -> str:
    """What is left of an id once R, a spreadsheet or a typist has changed it."""
    letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", id.removesuffix(".0")).casefold())
    return re.sub(r"^x?0*(?=\d)", "", letters)


def _plain(name: str) -> str:
    # Neo4j writes name:START_ID(Space).
    name = re.sub(r"^.*:(START_ID|END_ID|ID)(\(.*\))?$", r"\1", name[:200])
    return re.sub(r"[\W_]", "", name.lower())


def is_id_name(name: str) -> bool:
    """Whether a column of this name would hold the ids of the rows."""
    return bool(_plain(name)) and bool(_ID.fullmatch(_plain(name)))


def names_users(name: str) -> bool:
    """Whether a column of this name would hold a log's users."""
    return bool(_USER.fullmatch(_plain(name.partition(":")[0])))


def names_items(name: str) -> bool:
    """Whether a column of this name would hold a log's items."""
    return bool(_ITEM.fullmatch(_plain(name.partition(":")[0])))


def same_ids(name: str, other: str) -> bool:
    """Whether two columns have one name, but for its case and any ending "id"."""
    return "" != _plain(name).removesuffix("id") == _plain(other).removesuffix("id")


def endpoint_columns(names: Row) -> tuple[int, int] | None:
    """The two columns whose names say they are the ends of an edge."""
    plain = [_plain(name) for name in names[:200]]
    pairs = [
        (i, j)
        for i, source in enumerate(plain)
        if _SOURCE.fullmatch(source)
        for j, target in enumerate(plain)
        if _TARGET.fullmatch(target)
    ]
    # In `from, to, source` the last column says where the edge came from.
    pairs.sort(key=lambda pair: abs(pair[1] - pair[0] - 1))
    for i, name in enumerate(plain):
        for one, two in ("12", "ab", "01"):
            stem = name.removesuffix(one)
            twin = stem + two if stem != name else name.replace(one + "id", two + "id")
            known = re.search(r"node|vertex|id|gene|protein|user|interactor|name|^v$|^var$", stem)
            if known and twin != name and twin in plain:
                pairs.append((i, plain.index(twin)))
    return pairs[0] if pairs else None


def names_neighbours(name: str) -> bool:
    """Whether a column of this name would hold lists of neighbours."""
    return bool(_NEIGHBOURS.fullmatch(_plain(name)))


def shape_of(cell: str) -> str:
    """A cell with each run of digits as one 0, so that ids of one kind look alike."""
    return re.sub(r"\d+", "0", cell)


def _stem(cell: str) -> str:
    return re.sub(r"(?<=[_ ])[A-Za-z]$|(?<=[a-z])[A-Z]$", "a", shape_of(cell))


def _text_over_numbers(first: Row, rest: Sequence[Row]) -> bool:
    return any(
        cell.lower() not in MISSING | {"inf", "-inf"}
        and not is_number(cell)
        and is_numeric([row[i] for row in rest[:50]])
        for i, cell in enumerate(first)
    )


def _counts_columns(first: Row) -> bool:
    """Whether this is the header that pandas gives to unnamed columns."""
    return list(first) == [str(i) for i in range(len(first))]


def edge_header(first: Row, rest: Sequence[Row]) -> bool | None:
    """The rule for edge lists, whose first row is an edge unless something says otherwise."""
    below = {cell for row in rest if row != first for cell in row[:2]}
    if pair := endpoint_columns(first):
        # node1 node2 is an edge if node3 follows, as is node_a node_b above node_c.
        stems = {_stem(cell) for row in rest if row != first for cell in row}
        return _text_over_numbers(first, rest) or not all(_stem(first[i]) in stems for i in pair)
    if len(first) > 2 and not first[0] and (_counts_columns(first[1:]) or not is_number(first[1])):
        return True
    if _counts_columns(first) and below and not any(map(is_number, below)):
        return True
    if any(map(is_number, first)) or below.intersection(first[:2]):
        return False
    if _text_over_numbers(first, rest):
        return True
    for end, name in enumerate(first[:2]):
        listed = (re.search(r"[,;|\[]|\S \S+ \S", row[end]) for row in rest)
        if names_neighbours(name) and (is_id_name(first[0]) or any(listed)):
            return True
    if all(re.fullmatch(r"[A-Z][A-Za-z]+\.id", cell) for cell in first[:2]):  # as LDBC's are
        return True
    if all(is_id_name(cell) or _ROLE.fullmatch(_plain(cell)) for cell in first[:2]):
        return None
    # Plain words above ids that are all codes or capitals stand out too much to be taken as ids.
    words = all(re.fullmatch(r"[A-Za-z][a-z_ ]+", cell) for cell in first[:2])
    codes = all(cell.isupper() or re.search(r"\d", cell) for cell in below)
    lower = all(cell.isalpha() and cell.islower() for cell in first[:2])
    capitals = all(cell[:1].isupper() for cell in below)
    return None if len(below) > 1 and ((words and codes) or (lower and capitals)) else False


def long_header(first: Row, rest: Sequence[Row]) -> bool | None:
    """The rule for long tables, where every row of data has a number."""
    if _counts_columns(first) and rest and not any(is_number(row[0]) for row in rest):
        return True
    if not first[0] and len(first) > 3:
        return True
    if any(a == b for row in rest if row != first for a, b in zip(first[:2], row, strict=False)):
        return False
    return not any(is_number(cell) or cell.lower() in MISSING - {""} for cell in first)


def list_header(first: Row, rest: Sequence[Row]) -> bool | None:
    """The rule for a list of ids."""
    return any(map(is_id_name, first[:2])) or _text_over_numbers(first, rest)


def wide_header(wanted: Row) -> HeaderRule:
    """The rule for wide tables, whose names may be numbers. `wanted` are names asked for."""

    def rule(first: Row, rest: Sequence[Row]) -> bool | None:
        cells = {cell.lower() for cell in first}
        if any(name.lower() in cells and not is_number(name) for name in wanted):
            return True
        if not first[0] or is_id_name(first[0]) or _text_over_numbers(first, rest):
            return True
        numbers = [cell for cell in first if is_number(cell)]
        # s1 above s2 is a sample, and a label that comes again is no column name.
        labelled = rest and not is_number(first[0]) and shape_of(first[0]) == shape_of(rest[0][0])
        again = any(row[-1] == first[-1] for row in rest if row != first)
        if not numbers and (labelled or again):
            return False
        if not numbers or (wanted and cells.issuperset(wanted) and len(cells) == len(first)):
            return True
        whole = all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers) > 1
        fractions = (any(is_number(c) and not c.lstrip("-").isdigit() for c in r) for r in rest)
        if whole and all(fractions):
            return True
        return False if labelled else None

    return rule
