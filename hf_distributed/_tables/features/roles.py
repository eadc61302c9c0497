"""Which columns of a long table or an event log hold its samples, features and values."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._runtime.errors import InputError, some
from ..rows.headers import (
    MISSING,
    Row,
    is_id_name,
    is_number,
    is_numeric,
    long_header,
    names_items,
    names_users,
    same_ids,
)
from ..rows.table import Table, require_columns

NO_VALUE = "none"  # as the name of the column of values, says that each row counts 1
ROLES = ("sample", "feature", "value")
# How a table was read: the name of each role's column, the rule for "repeats", and more if it was
# nested. The "value" is None if there was no such column, and `NO_VALUE` if the user said so.
Reading = dict[str, Any]

# Each of these matches a whole name, once its words are joined by underscores.
_VALUE = re.compile(
    r"(.*_)?(value|val|count|cnt|n|num|freq|frequency|rating|score|weight|amount|quantity|qty|"
    r"price|total|byte|star|duration|spent)s?|(n|num|total)_.*|"
    r"(.*_)?(click|view|play|visit|read)s|click|view|play|visit|read"  # but not last_visit
)
_STAMP = re.compile(
    r"(.*_)?(\w*timestamp|ts|tstamp|datetime|date|dt|epoch|unixtime)(_.*)?|.*(ed_at|ed_on)|"
    r"(event|unix|create|created|creation|start|end|log|server)_?time(_.*)?|created|updated|when"
)
_TIME_OR_LENGTH = re.compile(
    r"t|(event_|log_)?(time|hour|day|week|month|year|period)|(hour|day|week)_of_.*|weekday|"
    r"time_?(step|slot)"
)
_ID = re.compile(
    r"(.*_)?(id|uuid|key|idx)|session|device|"
    r"(session|device|event|order|invoice|transaction|request)_?(id|no)"
)
_DATE = re.compile(
    r"(?i)\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}( .*)?|\d\d?:\d\d(:.*)?|"
    r"(.*[\W\d])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+(.*\W)?(19|20)\d\d\b.*"
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")
_EPOCH_SECONDS = 6e8, 2.3e9  # from 1989 to 2042
_SHEET_DAYS = 36_526, 51_136  # as a spreadsheet counts them, from 2000 to 2040


class Roles(NamedTuple):
    """The positions of the columns, and a `doubt` that the user must settle before reading.

    The table is `plain` if it has just these three columns.
    """

    sample: int
    feature: int
    value: int | None
    doubt: str | None = None
    plain: bool = True

    @property
    def columns(self) -> list[int]:
        return [self.sample, self.feature] + ([] if self.value is None else [self.value])


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name[:200].partition(":")[0])
    return re.sub(r"[\W_]+", "_", spaced).strip("_").lower()


def names_ids(name: str) -> bool:
    """Whether a column of this name would hold ids, even if they are numbers."""
    return bool(_ID.fullmatch(_words(name))) or names_users(name) or names_items(name)


def names_sample(name: str) -> bool:
    """Whether a column of this name would hold the ids of the samples."""
    return names_users(name) or _words(name) in ("id", "row_id")


def names_values(name: str) -> bool:
    """Whether a column of this name would hold amounts."""
    return bool(_VALUE.fullmatch(_words(name)))


def _reads_as_clock(cell: str) -> bool:
    """Whether a number is a date, or the seconds since 1970, or their thousandths, and so on."""
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return False
    if _SHEET_DAYS[0] <= number < _SHEET_DAYS[1]:
        return True
    low, high = _EPOCH_SECONDS
    return bool(_COMPACT_DATE.fullmatch(cell)) or any(
        low < number / 1e3**k < high for k in range(4)
    )


def column_kind(name: str, cells: Sequence[str]) -> str:
    """What a column holds: "time", "label", "number", or "unclear" if it may be times."""
    words, cells = _words(name), [cell for cell in cells if cell.lower() not in MISSING]
    if names_values(name):
        return "number"
    if names_ids(name):
        return "label"
    if cells and all(map(_DATE.fullmatch, cells)):
        return "time"
    stamped = _STAMP.fullmatch(words)
    if not any(is_number(cell) or cell.lower() in ("true", "false") for cell in cells):
        return "time" if stamped else "label" if cells else "number"
    if all(map(_reads_as_clock, cells)):
        timed = stamped or "time" in words or _TIME_OR_LENGTH.fullmatch(words)
        return "time" if timed else "unclear"
    if "timestamp" in words or words in ("ts", "date"):  # a log may count from its own start
        return "time"
    return "unclear" if stamped or _TIME_OR_LENGTH.fullmatch(words) else "number"


def find_roles(
    table: Table, sample: object, feature: object, value: object, key: str | None = None
) -> Roles:
    """The columns that were given, then those named for their roles, and then the likeliest.

    In `item,user`, only the `key` of the responses shows which of the two are the samples.
    """
    require_columns(table)
    counted = value == NO_VALUE and NO_VALUE not in table.names
    given = {"sample": sample, "feature": feature} | ({} if counted else {"value": value})
    positions = {role: table.find(name, role) for role, name in given.items() if name is not None}
    if len(set(positions.values())) < len(positions):
        raise InputError("sample, feature and value must be different columns.")
    for i, name in enumerate(table.names):
        if name.strip().lower() in given and i not in positions.values():
            positions.setdefault(name.strip().lower(), i)
    doubt, plain = None, not counted
    if left := [role for role in given if role not in positions]:
        free = [i for i in table.ordinary() if i not in positions.values()]
        guessed, doubt = _guess(table, left, free)
        if key and table.named and {"sample", "feature"} <= guessed.keys():
            first, second = (table.names[guessed[role]] for role in ROLES[:2])
            if key == second or (same_ids(key, second) and not same_ids(key, first)):
                guessed["sample"], guessed["feature"] = guessed["feature"], guessed["sample"]
        positions |= guessed
        plain = plain and len(guessed) == len(free) == len(left)
        if taken := ", ".join(f"{table.names[i]!r} as the {role}" for role, i in guessed.items()):
            table.notes.append(f"took column {taken}.")
        if "value" in left and "value" not in guessed:
            table.notes.append("has no column of values, so each row counts 1.")
    return Roles(positions["sample"], positions["feature"], positions.get("value"), doubt, plain)


def _guess(table: Table, left: list[str], free: list[int]) -> tuple[dict[str, int], str | None]:
    """Columns among `free` for the roles that are `left`, and any doubt about the values."""
    names, id_roles = table.names, [role for role in left if role != "value"]
    if len(free) == len(left) and ("value" not in left or names_values(names[free[-1]])):
        return dict(zip(left, free, strict=True)), None
    if not len(id_roles) <= len(free) <= 100:  # no log is so wide
        raise _unnamed(table, left)
    rows = table.peek(free) if free else []
    kinds = {i: column_kind(names[i], [row[k] for row in rows]) for k, i in enumerate(free)}
    if len(free) == len(id_roles) or (
        len(free) == len(left) and kinds[free[-1]] in ("number", "unclear")
    ):
        ids = free[: len(id_roles)]  # a day may be a sample
    elif id_roles:
        ids = [i for i in free if kinds[i] != "time"]
        if len(ids) > len(id_roles):
            ids = [i for i in ids if not names_values(names[i])]
        if len(ids) == len(id_roles) + 1 and "value" not in left and kinds[ids[-1]] != "label":
            ids = ids[:-1]  # the column that would have been the values
        if len(ids) > len(id_roles):
            known = [{"sample": names_users, "feature": names_items}[role] for role in id_roles]
            named = [[i for i in ids if suits(names[i])] for suits in known]
            ids = [columns[0] for columns in named if len(columns) == 1]
        if len(ids) != len(id_roles):
            raise _unnamed(table, left)
    else:
        ids = []
    guessed = dict(zip(id_roles, ids, strict=True))
    if "value" not in left:
        return guessed, None
    spare = [i for i in free if i not in ids and kinds[i] != "time"]
    # Text with digits, such as "$5" or "3 stars", may be amounts.
    numbers = [
        i
        for i in spare
        if kinds[i] != "label" or (not names_ids(names[i]) and _amounts(rows, free.index(i)))
    ]
    if not numbers:
        return guessed, None
    first = numbers[0]
    alone = len(free) == len(left) and kinds[first] != "unclear"
    if len(numbers) == 1 and (alone or names_values(names[first])):
        return guessed | {"value": first}, None
    what = "may hold times" if kinds[first] == "unclear" else "may or may not hold the values"
    return guessed | {"value": first}, (
        f"{table.label}: {some(names[i] for i in numbers)} {what}. Name the column of values "
        f"with value= (--value), or pass --value {NO_VALUE} to count each row as 1."
    )


def _amounts(rows: list[list[str]], k: int) -> bool:
    return all(re.fullmatch(r"[^\w]{0,2}\d[\d.,' ]*\D{0,8}", row[k]) for row in rows)


def _unnamed(table: Table, left: list[str]) -> InputError:
    flags = ", ".join(f"{role}= (--{role})" for role in left)
    return InputError(
        f"A long table has the columns sample, feature and, unless each row counts 1, value. "
        f"{table.label} has {some(table.names, 8)}. Name them with {flags}."
    )


def log_header(first: Row, rest: Sequence[Row]) -> bool | None:
    """The rule for long tables. A log may have no numbers, so that its rows look like a header."""
    headed, below = long_header(first, rest), list(zip(*rest[:50], strict=False))
    if not headed or not below or any(map(is_numeric, below)):
        return headed
    for cell, column in zip(first, below, strict=False):
        shapes = {re.sub(r"\d+", "0", other) for other in column}
        if re.search(r"\d", cell) and re.sub(r"\d+", "0", cell) in shapes:
            return False
        if not re.search(r"\d", cell) and all("0" in shape for shape in shapes):
            return True
    known = (is_id_name(cell) or names_ids(cell) or not cell for cell in first)
    return True if any(known) else None
