"""Telling a table's layout from where its ids are found.

A *wide* table has a row for each sample, a *transposed* one a row for each feature, and a *long*
one a row for each cell.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ..._model.inputs.ids import IdTest
from ..._model.record.prediction import Found, Linear
from ..._runtime.errors import InputError, check_choice
from ..._tables.features.long import is_nested, open_cells
from ..._tables.features.roles import ROLES, Reading, find_roles, names_ids
from ..._tables.features.wide import SideColumn, read_columns
from ..._tables.rows.headers import is_id_name, is_number
from ..._tables.rows.ids import as_ids
from ..._tables.rows.table import Table
from ..flags import LAYOUTS, DataFlags, text_options
from .joining import id_columns, strings

_CLEAR = 2  # times the evidence that one layout needs over the other
_LIST_MARKS = re.compile(r"""[\s,;|:=()\[\]{}'"\x02\x03]+""")
_LISTS_TRIED = 10  # each is a search of the graph


class UnclearLayout(InputError):
    """The ids fit two layouts."""

    def __init__(self, label: str) -> None:
        super().__init__(
            f"{label} could have a row for each sample or a row for each feature, as its ids fit "
            "both. Pass --layout wide or --layout transposed."
        )


def given_layout(layout: str | None) -> str | None:
    return None if layout is None else check_choice("--layout", layout, LAYOUTS)


def share(cells: Sequence[str], knows: IdTest | None) -> float:
    """The share of `cells` that are known. It is 1 if there is no test to apply."""
    return 1.0 if knows is None else float(knows(strings(cells)).mean()) if cells else 0.0


def names_long(names: Sequence[str]) -> bool:
    """Whether a table's columns are named as a long one's are."""
    return {"feature", "value"} <= {name.casefold() for name in names}


def says_long(options: DataFlags) -> bool:
    return options.layout == "long" or bool(options.value or options.repeats)


def as_long(
    data: str | Table, options: DataFlags, features: IdTest | None
) -> tuple[Table, list[int]] | None:
    """DATA and its columns of samples, features and any values, unless it is no long table."""
    said = says_long(options)
    try:
        table = open_cells(data, text_options(options))
        said = said or names_long(table.names)
        # Guessing the columns adds a note to the table, so a copy is used in case it is not long.
        roles = find_roles(replace(table, notes=[]), options.sample, options.feature, options.value)
    except InputError:
        if said:
            raise
        return None
    if said or (options.sample and options.feature):
        return table, roles.columns
    if _unlike_long(table, roles.columns, features):
        return None
    return (
        (table, roles.columns) if roles.plain or _is_log(table, roles.columns, features) else None
    )


def _is_log(table: Table, columns: list[int], features: IdTest | None) -> bool:
    """Whether a table that is not just three columns shows that it is no wide or transposed one."""
    rows, names = table.peek(columns[:2]), [table.names[i] for i in columns[:2]]
    if features is not None and table.named and share(names, features):
        return False
    cells = [feature for _, feature in rows]
    amounts = any(is_number(cell) or cell.lower() in ("true", "false") for cell in cells)
    if not amounts or len({sample for sample, _ in rows}) < len(rows):
        return True
    if features is None:
        return names_ids(names[1]) and names[1].lower().endswith("id")
    return names_ids(names[1]) or share(cells, features) > 0.5


def _unlike_long(table: Table, columns: list[int], features: IdTest | None) -> bool:
    """Whether a table with the columns of a long one is really a narrow wide or transposed one."""
    index = [i for i, name in enumerate(table.names) if name in table.index and i not in columns]
    rows = table.peek(columns + index[:1])
    if table.framed or not rows:
        return bool(table.framed)
    names = [table.names[i] for i in columns] if table.named else rows[0]
    in_header = features is not None and share(names[1:3], features) == 1
    headed = not table.named and (not names[0] or is_id_name(names[0]))
    fractions = [row[1] for row in rows if is_number(row[1]) and not row[1].lstrip("-").isdigit()]
    measured = bool(fractions) and not (features and share(fractions, features))
    if index:
        labelled = not any(is_number(row[-1]) for row in rows)
        return in_header or measured or (labelled and all(is_number(row[1]) for row in rows))
    distinct = len({row[0] for row in rows}) == len(rows) > 1
    return distinct and (headed or measured or (in_header and table.named))


def refuse_lists(table: Table, reading: Reading, features: IdTest) -> None:
    """Refuse a row for each sample with its features listed in text, which is not a long table."""
    rows = table.peek([table.names.index(reading[role]) for role in ROLES[:2]])
    marked = [cell for _, cell in rows if _LIST_MARKS.search(cell)]
    if len({sample for sample, _ in rows}) < len(rows) or 10 * len(marked) < len(rows):
        return
    tried = list(dict.fromkeys(marked))[:_LISTS_TRIED]
    lists = [cell for cell in tried if _lists_features(cell, features)]
    if len(lists) > max(1, len(tried) / 2):
        raise InputError(
            f"The column {reading['feature']!r} of {table.label} has lists of features as text, "
            f"such as {lists[0][:80]!r}. Store them as lists, maps or vectors in Parquet, ORC or "
            "JSON Lines, or write a row for each item, as explode does in Spark and pandas."
        )


def _lists_features(cell: str, features: IdTest) -> bool:
    """Whether it is no vertex, and vertices are at least half of its words, as in a map."""
    words = [word for word in _LIST_MARKS.split(cell) if not re.fullmatch(r"(-?\d+\.\d+)?", word)]
    return share(words, features) >= 0.5 and not share([cell], features)


def samples_elsewhere(table: Table, columns: list[int], samples: IdTest) -> bool:
    """Whether the sample ids show that a table of whole numbers is not long after all.

    `columns` are those of its samples, features and values, if it is long.
    """
    index = [i for i, name in enumerate(table.names) if name in table.index]
    rows = table.peek(columns + [i for i in index if i not in columns][:1])
    if not rows or (table.named and share(table.names[1:], samples)):
        return bool(rows)
    first = [row[0] for row in rows]
    indexed = len(rows[0]) > len(columns)
    if indexed and share([row[-1] for row in rows], samples) > share(first, samples):
        return True
    top = [table.names[i] for i in columns] if table.named else rows[0]
    numbered = all(map(str.isdigit, top[1 : len(columns)])) and not is_number(top[0])
    return numbered and len(set(first)) == len(first) and not share(top[:1], samples)


def orientation(
    table: Table, ids: dict[str, list[str]], features: IdTest | None, samples: IdTest
) -> str:
    """Whether a table is "wide" or "transposed". `ids` has the columns that may label its rows."""
    header = [table.names[i] for i in table.ordinary() if table.names[i] not in ids]
    header = header if table.named else []

    def down(knows: IdTest | None) -> float:
        return max((share(cells, knows) for cells in ids.values()), default=0.0)

    by_samples = down(samples), share(header, samples)
    by_features = share(header, features), down(features)
    both = by_samples[0] * by_features[0], by_samples[1] * by_features[1]
    # Where one kind of id matches nothing, the other decides, and the mismatch is reported later.
    wide, transposed = next((pair for pair in (both, by_samples) if any(pair)), (0.0, 0.0))
    if not (wide or transposed):
        return "transposed" if by_features[1] > by_features[0] else "wide"
    if max(wide, transposed) < _CLEAR * min(wide, transposed):
        raise UnclearLayout(table.label)
    return "wide" if wide > transposed else "transposed"


def layout_for_model(
    options: DataFlags,
    table: Table,
    data: str,
    model: Linear,
    found: Found,
    was: object,
    joined: bool,
) -> str:
    """The layout of a table that has no responses to look for, from where the features are.

    Those that are `found` in its header are counted against those in a column. `was` is the layout
    of the fit, and `joined` whether a second file is about the same samples.
    """
    names, knows, reading = table.names, model.coefficients.knows, model.reading or {}
    across, nested = int(found.known.sum()), "known_by" in reading
    fitted_roles = not nested and all(reading.get(role) in names for role in ROLES[:2])
    complete = table.named and not found.n_absent
    enough = table.named and found.coef.any() and not (found.n_needed or options.feature)
    feature = options.feature or (reading["feature"] if fitted_roles else None)
    if (nested or not complete) and is_nested(table, feature):
        return "long" if reading.get("long") else "nested"
    if says_long(options) or (not complete and (names_long(names) or fitted_roles)):
        return "long"
    long = None if complete or enough else as_long(data, options, knows)
    if long and (options.sample or options.feature or joined):
        return "long"
    down, rows = _features_down(table, options.feature, model, not across and was != "long")
    if enough or not found.n_absent:
        # Ids that are numbers may be found in both places.
        only_down = down == rows == across < len(table.ordinary()) - 1 and was != "wide"
        as_before = down >= min(across, rows) and was == "transposed"
        if only_down or as_before or (found.n_absent and down > across):
            raise UnclearLayout(table.label)
        return "wide"
    if down > across or options.feature:
        return "transposed"
    # A long table with no header has the columns 0, 1 and 2, which may be features too.
    if was == "long" and (len(names) <= len(ROLES) or not across):
        return "long"
    return "long" if long and _names_cells(*long, knows) else "wide"


def _names_cells(table: Table, columns: list[int], features: IdTest) -> bool:
    """Whether three columns show that they are long, with no responses to confirm it.

    Numbers could be a narrow table's values, and ids that never repeat two labels of its rows.
    """
    rows = table.peek(columns[:2])
    repeats = any(len(set(cells)) < len(rows) for cells in zip(*rows, strict=True))
    return repeats and share([name for _, name in rows if not is_number(name)], features) > 0


def _features_down(
    table: Table, given: str | None, model: Linear, look_further: bool
) -> tuple[int, int]:
    """The most features that any column of ids names once each, and the rows looked at."""
    if not (table.named and model.named):
        return 0, 0
    columns, knows = id_columns(table, [given]), model.coefficients.knows
    if len(table.names) <= len(ROLES):  # it may be a long table of one sample, or of one feature
        columns = {name: cells for name, cells in columns.items() if name == table.names[0]}
        rows = table.peek(range(len(table.names)))
        if all(cell.isdigit() for row in rows for cell in row[:2]) and len(table.names) > 2:
            return 0, 0
    counts = [
        (int(knows(strings(cells)).sum()), len(cells))
        for cells in columns.values()
        if len(set(cells)) == len(cells) or not all(map(is_number, cells))
    ]
    most = max(counts, default=(0, 0))
    if not most[0] and look_further and columns:  # a small model's features may be far down
        with suppress(InputError):
            ids = read_columns(table, [SideColumn(next(iter(columns)), "feature", "labels")])[0]
            return int(knows(as_ids(ids).unique()).sum()), len(ids)
    return most
