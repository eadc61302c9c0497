"""Joining a table of features to a second file, such as the responses, on the sample ids."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import flat
from ..._model.inputs.features import Counts
from ..._model.inputs.ids import look_up
from ..._runtime.errors import InputError, some, warn
from ..._runtime.progress import log
from ..._tables.features.wide import SideColumn, open_named, read_answered, read_columns
from ..._tables.options import TextOptions
from ..._tables.rows.headers import is_id_name, is_number, is_serial, skeleton
from ..._tables.rows.ids import as_ids, same_type
from ..._tables.rows.table import Table
from ..flags import TextFlags

_END_COLUMNS = 20  # ids are looked for among this many columns at each end of a table
_SHOWN = 6
_FEW_ABSENT = 0.1  # of the samples with a response, which may lack rows without a warning
_MAY_BE_LONG = (
    " If the features of a sample are in several rows, pass --layout long, and name the columns "
    "with --sample and --feature."
)
_COMPARED = 100_000  # unmatched ids, when looking for other spellings


@dataclass(frozen=True)
class BySample:
    """A second file, such as the responses: the sample ids in its column `key`, and its values.

    The samples whose response is empty are not among `ids`, but in `blank`.
    """

    file: str
    key: str
    ids: pa.Array
    columns: list[np.ndarray]
    names: list[str]  # of the columns, if the file has a header
    blank: pa.Array
    named: bool  # whether the file has a header

    @property
    def listed(self) -> pa.Array:
        """The `ids`, and then the `blank` ones."""
        return pa.concat_arrays(same_type([self.ids, self.blank])) if len(self.blank) else self.ids

    def has(self, ids: pa.Array) -> np.ndarray:
        return look_up(ids, self.listed) >= 0


def strings(cells: Sequence[str]) -> pa.Array:
    return pa.array(cells, pa.large_string())


def id_columns(
    table: Table, likely: Collection[str | None] = (), taken: Collection[object] = ()
) -> dict[str, list[str]]:
    """The columns that may hold ids, likeliest first, each with its first cells.

    Those with `likely` names come first, and a saved index that only counts the rows comes last.
    """
    used, hoped = ({str(n).casefold() for n in names if n is not None} for names in (taken, likely))
    spare = [i for i, name in enumerate(table.names) if name.casefold() not in used]
    named = [i for i in spare if table.names[i].casefold() in hoped]
    index = [i for i in spare if table.names[i] in table.index]
    looked = list(dict.fromkeys(named + index + spare[:_END_COLUMNS] + spare[-_END_COLUMNS:]))
    rows = table.peek(looked) if looked else []
    cells = {i: [row[k] for row in rows] for k, i in enumerate(looked)}
    counters = [i for i in index if is_serial(cells[i])]
    first = [i for i in index + spare[:1] if i not in counters]
    by_name = [i for i in looked if _names_ids(table.names[i])]
    text = [i for i in looked if len(set(cells[i])) == len(rows) > sum(map(is_number, cells[i]))]
    return {table.names[i]: cells[i] for i in named + first + by_name + text + counters}


def _names_ids(name: str) -> bool:
    return is_id_name(name) or bool(re.search(r"(?i:[_. ]id|barcode|accession)$|[a-z]I[dD]$", name))


def open_second(file: str, names: Sequence[object], options: TextFlags) -> Table:
    # The two files often come from different tools, so the dialect of this one is guessed.
    return open_named(file, names, TextOptions(encoding=options.encoding, decimal=options.decimal))


def read_by_sample(
    table: Table,
    sides: Sequence[SideColumn],
    key: str | None,
    likely: Collection[str | None],
    seen: pa.Array,
) -> BySample:
    """Read the sample ids and `sides` of a second file.

    The ids are in the column `key`, or else in the likeliest that has any of the ids `seen`.
    """
    if key is None:
        taken = [table.names[table.find(side.name, side.option)] for side in sides]
        if not (names := list(id_columns(table, [*likely, "sample"], taken))):
            raise InputError(
                f"{table.label} has only the columns {some(table.names)}. Add the sample ids."
            )
        key = next(
            (name for name in names if len(names) > 1 and _meets(table, name, seen)), names[0]
        )
        log.info("%s: took the sample ids from column %r.", table.label, key)
    read, blank = read_answered(table, [SideColumn(key, "id", "labels"), *sides])
    ids = as_ids(read.column(0))
    # A row with neither an id nor a response is no sample.
    blank = [part.filter(~part.is_null(nan_is_null=True).to_numpy(False)) for part in blank]
    blank = [as_ids(part.filter(np.asarray(part.cast(pa.string())) != "")) for part in blank]
    columns = [flat(column).to_numpy(zero_copy_only=False) for column in read.columns[1:]]
    names = read.column_names[1:] if table.named else []
    left_out = pa.concat_arrays(same_type([ids[:0], *blank]))
    second = BySample(table.label, key, ids, columns, names, left_out, table.named)
    refuse_repeats(second.listed, table.label, f" in its column {key!r}", "")
    return second


def _meets(table: Table, name: str, seen: pa.Array) -> bool:
    with suppress(InputError):  # a column with gaps or fractions does not hold the ids
        ids = as_ids(read_columns(table, [SideColumn(name, "id", "labels")]).column(0))
        return bool((look_up(seen, ids) >= 0).any())
    return False


def refuse_repeats(ids: pa.Array, label: str, where: str = "", hint: str = _MAY_BE_LONG) -> None:
    if ids.type == pa.int64() and np.diff(np.sort(ids.to_numpy())).all():
        return  # a sort takes far less memory than counting does
    counts = ids.value_counts()
    if len(counts) < len(ids):
        repeated = counts.field("values").filter(np.asarray(counts.field("counts")) > 1)
        raise InputError(
            f"{label} repeats the samples {some(repeated[:_SHOWN].to_pylist())}{where}. Give "
            f"each one row, or name the column of ids with --id.{hint}"
        )


def join(
    ids: pa.Array, second: BySample, label: str, absent_is_zero: bool = False
) -> tuple[np.ndarray, Counts]:
    """The row of `second` for each of the data's `ids`, or -1, and the counts."""
    refuse_repeats(ids, label)
    rows = look_up(ids, second.ids)
    used = np.zeros(len(second.ids), bool)
    used[rows[rows >= 0]] = True
    strays = ids.filter(rows < 0)
    strays = strays.filter(look_up(strays, second.blank) < 0)
    return rows, count_matches(strays, used, second, label, absent_is_zero)


def count_matches(
    strays: pa.Array,
    used: np.ndarray,
    second: BySample,
    label: str,
    absent_is_zero: bool,
    n_strays: int | None = None,
) -> Counts:
    """Count and report the samples that are only in the data (`strays`), or only in `second`.

    If `n_strays` is given, `strays` are just the first of that many.
    """
    unused, matched = second.ids.filter(~used), int(used.sum())
    n_strays = len(strays) if n_strays is None else n_strays
    ours, theirs, blank = (some(ids[:_SHOWN].to_pylist()) for ids in (strays, unused, second.blank))
    hint = _other_spelling(strays, unused)
    if not matched and not n_strays:
        raise InputError(f"Every sample of {label} has an empty response in {second.file}.")
    if not matched:
        raise InputError(
            f"No sample of {label} is in {second.file}. The first has {ours}, and the second has "
            f"{theirs} in its column {second.key!r}.{hint} Write the ids alike in both. If those "
            "are not the ids, name their columns with --id and --sample, or give the --layout."
        )
    lost = []
    if n_strays:
        lost.append(f"{n_strays:,} in {label} with no response ({ours})")
    if len(second.blank):
        lost.append(f"{len(second.blank):,} in {second.file} with an empty response ({blank})")
    if len(unused) and not absent_is_zero:
        lost.append(f"{len(unused):,} in {second.file} with no features ({theirs})")
    if lost:
        warn(f"Left out: {' and '.join(lost)}. The other {matched:,} samples matched.{hint}")
    if absent_is_zero and len(unused) > _FEW_ABSENT * len(used):  # as when a day's log is missing
        warn(
            f"{len(unused):,} of the {len(used):,} samples in {second.file} have no row in {label} "
            f"({theirs}). They are kept, with every feature 0.{hint}"
        )
    n_left_out = n_strays + len(second.blank)
    return Counts(matched=matched, without_response=n_left_out, without_features=len(unused))


def _other_spelling(ours: pa.Array, theirs: pa.Array) -> str:
    known = {skeleton(str(id)): id for id in theirs[:_COMPARED].to_pylist()}
    for id in ours[:_COMPARED].to_pylist() if known else ():
        if (twin := known.get(skeleton(str(id)))) is not None:
            return f" If {id!r:.80} and {twin!r:.80} are one sample, spell them alike."
    return ""
