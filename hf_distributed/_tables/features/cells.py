"""Cells that hold many features: Spark ML's vectors, lists and maps."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError
from ..rows.ids import block_ids
from ..rows.pieces import RowBlock
from ..rows.values import block_floats
from .roles import column_kind, names_values

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


class Unpacked(NamedTuple):
    """The entries of a column's cells, each with its row in the block."""

    rows: np.ndarray
    features: pa.Array
    values: np.ndarray


def is_vector(kind: pa.DataType) -> bool:
    """Whether this is how Spark ML stores a vector, whether sparse or dense."""
    if not pa.types.is_struct(kind) or kind.get_field_index("values") < 0:
        return False
    known = {field.name for field in kind} <= {"type", "size", "indices", "values"}
    return known and pa.types.is_nested(kind.field("values").type)


def is_plain_list(kind: pa.DataType) -> bool:
    """Whether this is a list of single ids or numbers."""
    listed = pa.types.is_nested(kind) and not pa.types.is_map(kind) and hasattr(kind, "value_type")
    return listed and not pa.types.is_nested(kind.value_type)


def items_of(lists: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """The length of each list or map, and their items end to end. A null one is empty."""
    lengths = np.zeros(len(lists), np.int64)
    if pa.types.is_null(lists.type) or lists.null_count == len(lists):
        return lengths, pa.nulls(0)
    present, lists = np.asarray(lists.is_valid()), lists.drop_null()
    if pa.types.is_map(lists.type):
        lists = pa.ListArray.from_arrays(lists.offsets, lists.values)
    lengths[present] = pc.list_value_length(lists).to_numpy()
    return lengths, lists.flatten()


def _spread(block: RowBlock, column: int, lengths: np.ndarray, *items: pa.Array) -> RowBlock:
    """Items as the columns of a block of their own, whose errors name the rows that they are in."""

    def locate(item: int) -> str:
        return block.locate(int(np.searchsorted(np.cumsum(lengths), item, "right")))

    return RowBlock(items, [block.names[column]] * len(items), locate)


def _rows(lengths: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)


def _positions(lengths: np.ndarray) -> np.ndarray:
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _numbers(block: RowBlock, column: int, lengths: np.ndarray, items: pa.Array) -> np.ndarray:
    if not len(items):
        return np.empty(0)
    advice = " To count each feature as 1, pass --value none."
    return block_floats(_spread(block, column, lengths, items), [0], advice)[:, 0]


def _refuse(block: RowBlock, column: int, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise block.error(int(bad.argmax()), column, problem)


def unpack_vectors(block: RowBlock, column: int) -> Unpacked:
    """The entries of Spark's vectors that are not 0, by their indices."""
    vectors = block.columns[column]
    fields = dict(zip((field.name for field in vectors.type), vectors.flatten(), strict=True))
    absent = pa.nulls(len(vectors))
    kinds, sizes = (fields.get(name, absent).cast(pa.int64()) for name in ("type", "size"))
    lengths, items = items_of(fields["values"])
    counts, indices = items_of(fields.get("indices", absent))
    sparse = np.asarray(pc.equal(kinds, 0).fill_null(pa.array(counts > 0)))
    problem = "the vector's indices and values differ in number. Write the table again."
    _refuse(block, column, counts != np.where(sparse, lengths, 0), problem)
    rows, positions = _rows(lengths), _positions(lengths)
    values = _numbers(block, column, lengths, items)
    positions[sparse[rows]] = indices.cast(pa.int64()).fill_null(-1).to_numpy()
    outside = (positions < 0) | (positions >= sizes.fill_null(2**62).to_numpy()[rows])
    problem = "an index lies outside the vector. Write the table again."
    _refuse(_spread(block, column, lengths, items), 0, outside, problem)
    kept = values != 0
    return Unpacked(rows[kept], pa.array(positions[kept]), values[kept])


def unpack_dense(block: RowBlock, column: int, width: int) -> Unpacked:
    """The entries of lists of `width` numbers that are not 0, by their positions."""
    lengths, items = items_of(block.columns[column])
    problem = (
        f"the list does not have {width:,} numbers, as the others do. If the lists hold the "
        "features' ids, name the column with feature= (--feature)."
    )
    _refuse(block, column, (lengths != width) & (lengths > 0), problem)
    values = _numbers(block, column, lengths, items)
    kept = np.flatnonzero(values)
    return Unpacked(_rows(lengths)[kept], pa.array(kept % width), values[kept])


def unpack_ids(block: RowBlock, column: int, beside: int | None, counted: bool) -> Unpacked:
    """The entries of lists of ids, of maps, or of lists of pairs.

    The values of plain ids are in the lists of the column `beside`, or else are 1, as all are
    if they are `counted`.
    """
    cells, numbers = block.columns[column], None
    if pa.types.is_struct(cells.type):
        return _unpack_fields(block, column, counted)
    lengths, ids = items_of(cells)
    if pa.types.is_struct(ids.type) and len(ids):
        ids, numbers = _pair(block, column, ids, counted)
    if beside is not None:
        counts, numbers = items_of(block.columns[beside])
        problem = f"the list is not as long as that of {block.names[column]!r}. Mend the row."
        _refuse(block, beside, counts != lengths, problem)
    features = block_ids(_spread(block, column, lengths, ids), 0)
    if numbers is None:
        return Unpacked(_rows(lengths), features, np.ones(len(ids)))
    values = _numbers(block, column if beside is None else beside, lengths, numbers)
    return Unpacked(_rows(lengths), features, values)


def _pair(
    block: RowBlock, column: int, pairs: pa.Array, counted: bool
) -> tuple[pa.Array, pa.Array | None]:
    """The ids and any values of a map's items, or of structs such as (item, count, time)."""
    fields = dict(zip((field.name for field in pairs.type), pairs.flatten(), strict=True))
    cells = {name: list(map(str, items[:100].to_pylist())) for name, items in fields.items()}
    kinds = {name: column_kind(name, cells[name]) for name in fields}
    if pa.types.is_map(block.columns[column].type):
        key, value = fields  # whose names say nothing, unlike that of the column
        amounts = names_values(block.names[column])
        kinds = {key: "label", value: "number" if amounts else column_kind("", cells[value])}
    names = [name for name in fields if kinds[name] != "time"]
    names.sort(key=lambda name: kinds[name] != "label")
    if len(names) == 2 and names_values(names[0]) and kinds[names[0]] != "label":
        names.reverse()
    if len(names) == 1 or (counted and names):
        return fields[names[0]], None
    if len(names) != 2 or kinds[names[1]] != "number":
        problem = (
            f"its items, such as {pairs[0].as_py()!r:.100}, are not plainly an id and a value. "
            "Pass --value none to count each as 1, or give the ids and the values as two lists."
        )
        raise block.error(0, column, problem)
    return fields[names[0]], fields[names[1]]


def _unpack_fields(block: RowBlock, column: int, counted: bool) -> Unpacked:
    """A struct of numbers, as Spark and polars read a JSON object. A null field has no entry."""
    cells, rows, values = block.columns[column], [], []
    for items in cells.flatten():
        present = np.asarray(items.is_valid())
        rows.append(np.flatnonzero(present))
        values.append(
            np.ones(present.sum())
            if counted
            else _numbers(block, column, present, items.drop_null())
        )
    names = pa.array([field.name for field in cells.type], pa.large_string())
    features = names.take(_rows(np.array([len(part) for part in rows], int)))
    return Unpacked(
        np.concatenate([np.empty(0, int), *rows]), features, np.concatenate([[], *values])
    )


@lru_cache(2)
def vector_names(schema: bytes | None, column: str) -> tuple[np.ndarray, pa.Array] | None:
    """The indices that the `ml_attr` of a Spark schema names, in order, and their names."""
    try:
        fields = json.loads(schema or "{}").get("fields", [])
        notes = {field["name"]: field.get("metadata", {}) for field in fields}.get(column, {})
        groups = notes.get("ml_attr", {}).get("attrs", {}).values()
        named = sorted(
            (one["idx"], one["name"]) for each in groups for one in each if "name" in one
        )
        indices = np.array([index for index, _ in named], np.int64)
        names = pa.array([name for _, name in named], pa.large_string())
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise InputError(
            f"Spark's notes on the column {column!r} are damaged. To know its features by their "
            "indices, name it with value= (--value)."
        ) from None
    return (indices, names) if named else None


def with_names(entries: Unpacked, indices: np.ndarray, names: pa.Array) -> Unpacked:
    """Entries by the names of their indices. An index that has none stands for itself."""
    positions = entries.features.to_numpy()
    at = np.minimum(np.searchsorted(indices, positions), len(indices) - 1)
    features = names.take(at)
    if not (named := indices[at] == positions).all():
        features = pc.if_else(named, features, entries.features.cast(pa.large_string()))
    return entries._replace(features=features)


def holds_many(cell: object) -> bool:
    """Whether a cell of a pandas frame is a list, a map or a vector of PySpark's."""
    many = Mapping | list | tuple | set | frozenset | np.ndarray
    return isinstance(cell, many) or hasattr(cell, "toArray")


def pack_cells(cells: pd.Series) -> pa.Array:
    """A column of such objects for Arrow, which by itself would give each key a dense column."""
    filled = [_or_none(cell, cells.name) for cell in cells]
    first: Any = next((cell for cell in filled if cell is not None and len(cell)), [])
    try:
        if hasattr(first, "toArray"):
            return pa.array([None if cell is None else _vector(cell) for cell in filled])
        if isinstance(first, Mapping) and holds_many(first.get("values")):
            return pa.array(filled)
        if isinstance(first, Mapping) or isinstance(next(iter(first), None), tuple):
            pairs = [cell.items() if isinstance(cell, Mapping) else cell for cell in filled]
            pairs = [() if cell is None else cell for cell in pairs]
            offsets = np.cumsum([0, *map(len, pairs)], dtype=np.int32)
            keys = pa.array([key for cell in pairs for key, _ in cell])
            values = pa.array([value for cell in pairs for _, value in cell])
            return pa.MapArray.from_arrays(offsets, keys, values)
        return pa.array([list(c) if isinstance(c, set | frozenset) else c for c in filled])
    except (pa.ArrowException, ValueError, TypeError, OverflowError, AttributeError) as error:
        raise InputError(
            f"The cells of the column {cells.name!r} must be all lists, all maps or all vectors, "
            f"with ids of one type: {str(error)[:200]}."
        ) from None


def _or_none(cell: Any, name: object) -> Any:
    if holds_many(cell):
        return cell
    if not pd.isna(cell):
        raise InputError(f"The column {name!r} has {cell!r:.80} among its lists. Put it in a list.")
    return None


def _vector(cell: Any) -> dict[str, object]:
    return {"indices": getattr(cell, "indices", None), "values": cell.values}
