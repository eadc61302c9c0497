"""Nested tables: a row for each sample, with many of its features in the cells of one column."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError, some
from ..rows.headers import is_id_name
from ..rows.ids import decoded, is_text
from ..rows.parquet import Footer
from ..rows.pieces import Input, RowBlock, announce
from ..rows.table import Table
from . import cells
from .cells import SPARK_SCHEMA, is_plain_list, is_vector, items_of, vector_names
from .nested_rows import NestedPlan, names_in, spark_schema
from .repeats import check_repeats
from .roles import NO_VALUE, Reading, column_kind, names_ids, names_sample
from .wide import (
    SideColumn,
    find_sides,
    response_gaps,
    warn_of_later_columns,
)

_LOOKED_AT = 1000  # rows, to tell what a list holds


@dataclass(frozen=True)
class NestedInput(Input):
    """An opened nested table."""

    id_name: str | None
    reading: Reading


def nested_columns(table: Table) -> list[str]:
    """The columns whose cells are vectors, lists or maps."""
    frame, columns = table._frame, table.ordinary()
    if table.rows or not columns:
        return []
    if frame is not None:
        return [str(name) for name in nested_in_frame(frame)]
    if not table._members:
        return []
    if isinstance(first := table._members[0], Footer):
        return list(first.items)
    block = next(_blocks(table, columns), None)
    pairs = zip(block.names, block.columns, strict=True) if block else ()
    return [name for name, column in pairs if pa.types.is_nested(column.type)]


def nested_in_frame(frame: object) -> list:
    """Such columns of an Arrow table, or of a pandas or Dask frame. Anything else has none."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return [field.name for field in frame.schema if pa.types.is_nested(field.type)]
    if not isinstance(meta := getattr(frame, "_meta", frame), pd.DataFrame):
        return []
    odd = [k for k, dtype in enumerate(meta.dtypes) if dtype.kind in "OV"]
    if not odd:
        return []
    top = frame.iloc[:, odd]  # type: ignore[attr-defined]
    top = top.partitions[0].compute() if dask.is_dask_collection(top) else top
    return [name for name, column in top.items() if any(map(cells.holds_many, column.dropna()[:1]))]


def _blocks(table: Table, columns: list[int]) -> Iterator[RowBlock]:
    for piece in table.pieces(columns, []):
        yield from dask.compute(piece)[0].blocks()


def _packed(table: Table, names: Sequence[str]) -> Table:
    """A pandas frame's Python objects as Arrow's lists and maps."""
    if not isinstance(frame := table._frame, pd.DataFrame):
        return table
    frame = frame.copy(deep=False)
    for k in map(table.names.index, names):
        if frame.dtypes.iloc[k] == np.dtype(object):
            frame.isetitem(k, pd.arrays.ArrowExtensionArray(cells.pack_cells(frame.iloc[:, k])))
    return replace(table, _frame=frame)


def open_nested(
    table: Table,
    *,
    id: str | int | None = None,
    sides: Sequence[SideColumn] = (),
    feature: str | int | None = None,
    value: str | int | None = None,
    repeats: str | None = None,
    ignored: Collection[str] = (),
    like: Reading | None = None,
    plain: Sequence[str] | None = None,
) -> NestedInput:
    """Plan the reading of a nested table. What is not given is `like` an earlier reading.

    `feature` names a column that has the features' ids, and `value` one that has their values.
    The `plain` features are by default the other columns of numbers that are not `ignored`.
    """
    nested, earlier = nested_columns(table), like if like and "known_by" in like else {}
    if feature is None and value is None and earlier:
        feature, value = (n if n in (*nested, NO_VALUE) else None for n in _columns_of(earlier))
    counted = value == NO_VALUE and NO_VALUE not in table.names
    given = {"feature": feature, "value": None if counted else value}
    named = {role: table.find(name, role) for role, name in given.items() if name is not None}
    columns = _chosen(table, nested, named)
    table = _packed(table, [table.names[i] for i in columns])
    schema = _frame_schema(table)
    known_by, width = _form(table, columns, named, counted, schema, earlier)
    extras, kinds = find_sides(table, sides)
    spare = [
        i for i in table.ordinary() if i not in extras and table.names[i] not in (*nested, *ignored)
    ]
    if id is None and (like or {}).get("sample") in table.names:
        id = (like or {})["sample"]
    plain = earlier.get("plain") if plain is None else plain
    ids, others = _id_and_plain(table, spare, id, plain, strict=not named)
    if known_by == "names" and plain is None:  # VectorAssembler leaves its inputs in the table
        assembled = names_in(next(_blocks(table, columns)), schema)[1]
        inside = pc.is_in(pa.array([table.names[i] for i in others], assembled.type), assembled)
        others = [i for i, twice in zip(others, inside.to_pylist(), strict=True) if not twice]
    if plain is None:
        warn_of_later_columns(table, ignored)
    names = [table.names[i] for i in columns]
    reading: Reading = {
        "sample": table.names[ids[0]] if ids else None,
        "feature": None if known_by == "positions" else names[0],
        "value": names[-1] if known_by == "positions" or len(names) > 1 else None,
        "repeats": check_repeats(repeats or (like or {}).get("repeats")),
        "known_by": known_by,
        "width": width,
        "plain": [table.names[i] for i in others],
    }
    if counted:
        reading["value"] = NO_VALUE
    plan = NestedPlan(
        known_by=known_by,
        width=width,
        n_nested=len(columns),
        counted=counted,
        n_plain=len(others),
        kinds=tuple(kinds),
        has_id=bool(ids),
        gaps=response_gaps(table, sides, len(columns) + len(others)),
        repeats=reading["repeats"],
        schema=schema,
    )
    table.notes.append(f"took the features in {names[0]!r} by their {known_by}.")
    pieces = table.pieces(columns + others + extras + ids, [], plan)
    notes = announce(table.label, table.notes)
    return NestedInput(pieces, table.files, table.roots, notes, reading["sample"], reading)


def _columns_of(reading: Reading) -> list[str | None]:
    return [reading.get("feature"), reading.get("value")]


def _chosen(table: Table, nested: list[str], named: dict[str, int]) -> list[int]:
    """The nested column to read, and any other that has its values."""
    for role, i in named.items():
        if table.names[i] not in nested:
            raise InputError(
                f"{role}= (--{role}) names {table.names[i]!r}, but the features of {table.label} "
                f"are in {some(nested)}. Name that, or give both --feature and --sample."
            )
    if not named and len(nested) > 1:
        raise InputError(
            f"{table.label} has several columns of lists, maps or vectors: {some(nested, 8)}. Name "
            "the one that has the features with feature= (--feature), and any list of their values "
            "with value= (--value). To use several, join them into one."
        )
    return list(dict.fromkeys(named.values())) or [table.names.index(nested[0])]


def _frame_schema(table: Table) -> bytes | None:
    held = isinstance(table._frame, pa.Table | pa.RecordBatch)
    return (table._frame.schema.metadata or {}).get(SPARK_SCHEMA) if held else None


def _form(
    table: Table,
    columns: list[int],
    named: dict[str, int],
    counted: bool,
    schema: bytes | None,
    earlier: Reading,
) -> tuple[str, int | None]:
    """What the features are known by, and the width if they are dense lists."""
    name, by_position = table.names[columns[0]], list(named) == ["value"]
    lengths, items = np.empty(0, int), pa.nulls(0)
    for block in _blocks(table, columns[:1]):
        column = block.columns[0]
        if is_vector(column.type):
            if by_position:
                return "positions", None
            labelled = vector_names(spark_schema(block, schema), name) is not None
            if earlier.get("known_by") in ("names", "positions"):
                return earlier["known_by"], None
            return "names" if labelled else "positions", None
        if len(columns) > 1 or not (is_plain_list(column.type) or pa.types.is_null(column.type)):
            return "ids", None
        counts, listed = items_of(column)
        lengths = np.r_[lengths, counts[counts > 0]]
        if len(listed) and not (len(items) and pa.types.is_floating(items.type)):
            items = decoded(listed[:_LOOKED_AT]).drop_null()  # JSON's 1 may be followed by 1.5
        if len(lengths) >= _LOOKED_AT:
            break
    if not len(lengths):
        return earlier.get("known_by", "ids"), earlier.get("width")
    dense = "positions", earlier.get("width") or int(lengths[0])
    if is_text(items.type) or pa.types.is_binary(items.type):
        return "ids", None
    if by_position or pa.types.is_boolean(items.type):
        return dense
    even, whole = (lengths == lengths[0]).all(), pa.types.is_integer(items.type)
    if earlier.get("known_by") == "ids" or counted or (whole and (named or not even)):
        return "ids", None
    if not whole and (even or not named):
        return dense
    if named or name.lower().endswith("ids"):
        return "ids", None
    raise InputError(
        f"Each list in the column {name!r} of {table.label} has {lengths[0]:,} whole numbers, such "
        f"as {some(items[: min(lengths[0], 6)].to_pylist())}. If they are the features' ids, pass "
        f"--feature {name}. If they are the values of features 0, 1, 2 ..., pass --value {name}. "
        "In Python, these are arguments of LongTable."
    )


def _id_and_plain(
    table: Table, spare: list[int], id: str | int | None, plain: Sequence[str] | None, strict: bool
) -> tuple[list[int], list[int]]:
    """The column of ids if there is one, and the `spare` columns that are features.

    If it is `strict`, a column of text is refused, where otherwise it is passed over.
    """
    names = table.names
    if missing := [name for name in plain or () if name not in names]:
        raise InputError(f"{table.label} lacks the model's features {some(missing)}. Add them.")
    ids = [] if id is None else [table.find(id, "id")]
    spare = [i for i in spare if i not in ids and names[i] not in (plain or ())]
    rows = table.peek(spare) if spare else []
    # Only a name that says so makes numbers ids or times, since "page" may well be a feature.
    kinds = {i: column_kind("", [row[k] for row in rows]) for k, i in enumerate(spare)}
    for i in spare:
        if names_sample(names[i]) or (names_ids(names[i]) and names[i].lower().endswith("id")):
            kinds[i] = "label"
        elif column_kind(names[i], []) == "time":
            kinds[i] = "time"
    labels = [i for i in spare if kinds[i] == "label"]
    if not ids:
        index = [i for i, name in enumerate(names) if name in table.index]
        likely = [i for i in labels if names_sample(names[i]) or is_id_name(names[i])]
        ids = (likely or index or labels)[:1]
        table.notes += [f"took the sample ids from column {names[i]!r}." for i in ids]
    if plain is not None:
        return ids, [names.index(name) for name in plain]
    if strict and (text := [names[i] for i in labels if i not in ids]):
        raise InputError(
            f"{table.label} has the columns {some(text)}, which hold no amounts. If they are "
            "features, encode them as numbers. To pass them over, name the column of lists, maps "
            "or vectors with --feature. If each row is an event, name its columns with --sample "
            "and --feature."
        )
    others = [i for i in spare if kinds[i] not in ("label", "time")]
    if passed := [names[i] for i in spare if i not in (*ids, *others)]:
        table.notes.append(f"passed over the columns {some(passed)}.")
    return ids, others
