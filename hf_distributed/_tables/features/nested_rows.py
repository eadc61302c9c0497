"""Reading the rows of a nested table as sparse matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from ..rows.parquet import BLOCK_ITEMS, ParquetBlock
from ..rows.pieces import Piece, RowBlock
from ..rows.values import block_floats
from . import cells
from .cells import SPARK_SCHEMA, Unpacked, is_plain_list, is_vector, vector_names
from .repeats import RepeatedEntry, combine_cells, repeats_advice
from .wide import (
    Gaps,
    answered,
    present,
    read_side,
)


class NestedBatch(NamedTuple):
    """Some samples, as in a `WideBatch`. `features` name the columns of `X` in this batch alone.

    `n_empty` of the rows have nothing in their nested cell.
    """

    ids: pa.Array | None
    X: sparse.csr_array
    sides: list[pa.Array]
    features: pa.Array
    n_blank: int = 0
    n_empty: int = 0


@dataclass(frozen=True)
class NestedPlan:
    """Blocks hold one or two nested columns, the plain features, the sides and the id, in order.

    The features are known by their "ids", by their "positions", or by a vector's "names".
    """

    known_by: str
    width: int | None  # of a dense list
    n_nested: int
    counted: bool
    n_plain: int
    kinds: tuple[str, ...]
    has_id: bool
    gaps: Gaps
    repeats: str | None
    schema: bytes | None  # Spark's, if a table in memory has kept it
    first_row: int = 0  # of the piece, where the rows' numbers serve as their ids


def spark_schema(block: RowBlock, otherwise: bytes | None) -> bytes | None:
    # Each file has its own, as a vocabulary may change from day to day.
    return block.metadata.get(SPARK_SCHEMA) if isinstance(block, ParquetBlock) else otherwise


def names_in(block: RowBlock, schema: bytes | None) -> tuple[np.ndarray, pa.Array]:
    if (names := vector_names(spark_schema(block, schema), block.names[0])) is None:
        raise block.error(
            0,
            0,
            "these vectors have no names, unlike those that were read before. Write them with "
            "their ml_attr metadata, or fit by their indices with value= (--value).",
        )
    return names


def read_nested(piece: Piece) -> Iterator[NestedBatch]:
    """Read one piece of a `NestedInput`. The repeats within a row are combined."""
    plan: NestedPlan = piece.plan
    first_side = plan.n_nested + plan.n_plain
    for whole in piece.blocks():
        block, blank = answered(whole, plan.gaps)
        if blank.any():
            nothing = pa.array([], pa.int64())
            yield NestedBatch(None, sparse.csr_array((0, 0)), [], nothing, int(blank.sum()))
        for part in _in_runs(block):
            entries, count = _unpack(part, plan), len(part.columns[0])
            n_empty = count - np.count_nonzero(np.bincount(entries.rows))
            X, features = _matrix(part, _with_plain(part, entries, plan), plan.repeats)
            sides = [read_side(part, i, kind) for i, kind in enumerate(plan.kinds, first_side)]
            ids = present(part, len(part.columns) - 1) if plan.has_id else None
            yield NestedBatch(ids, X, sides, features, 0, int(n_empty))


def _in_runs(block: RowBlock) -> Iterator[RowBlock]:
    """A block in runs of rows that take little memory once they are unpacked."""
    count = len(block.columns[0])
    n_runs = min(count, 1 + block.columns[0].nbytes // (16 * BLOCK_ITEMS))
    for low, high in pairwise(np.linspace(0, count, n_runs + 1).astype(int).tolist()):
        yield replace(
            block,
            columns=[column[low:high] for column in block.columns],
            locate=lambda row, low=low: block.locate(low + row),  # type: ignore[misc]
        )


def _unpack(block: RowBlock, plan: NestedPlan) -> Unpacked:
    column = block.columns[0]
    if column.null_count == len(column):
        return Unpacked(np.empty(0, np.int32), pa.array([], pa.int64()), np.empty(0))
    if is_vector(column.type):
        entries = cells.unpack_vectors(block, 0)
        if plan.known_by == "names":
            entries = cells.with_names(entries, *names_in(block, plan.schema))
        return entries._replace(values=np.ones(len(entries.rows))) if plan.counted else entries
    if plan.width is not None and is_plain_list(column.type):
        return cells.unpack_dense(block, 0, plan.width)
    if not all(pa.types.is_nested(each.type) for each in block.columns[: plan.n_nested]):
        raise block.error(0, 0, "it holds no lists here, unlike the rows before. Write it again.")
    return cells.unpack_ids(block, 0, 1 if plan.n_nested > 1 else None, plan.counted)


def _with_plain(block: RowBlock, entries: Unpacked, plan: NestedPlan) -> Unpacked:
    if not plan.n_plain:
        return entries
    columns = range(plan.n_nested, plan.n_nested + plan.n_plain)
    names = pa.array([block.names[i] for i in columns], pa.large_string())
    features = entries.features.cast(pa.large_string())
    if (twice := pc.is_in(features, names)).true_count:
        item = pc.index(twice, True).as_py()
        problem = f"{features[item].as_py()!r} is also the name of a column. Rename the column."
        raise block.error(int(entries.rows[item]), 0, problem)
    values = block_floats(block, columns, " Encode the column as numbers.")
    kept = values != 0
    kept[0] = True  # so that a column of zeros is still a feature
    rows, at = np.nonzero(kept)
    return Unpacked(
        np.r_[entries.rows, rows],
        pa.concat_arrays([features, names.take(at)]),
        np.r_[entries.values, values[kept]],
    )


def _matrix(
    block: RowBlock, entries: Unpacked, repeats: str | None
) -> tuple[sparse.csr_array, pa.Array]:
    coded = pc.dictionary_encode(entries.features)
    order = pc.sort_indices(coded.dictionary).to_numpy()
    features, columns = coded.dictionary.take(order), np.argsort(order)[coded.indices.to_numpy()]
    shape = len(block.columns[0]), len(features)
    X = sparse.csr_array((entries.values, (entries.rows, columns)), shape)
    if X.nnz < len(columns) and repeats != "sum":  # SciPy has summed them
        try:
            rows, columns, values = combine_cells(entries.rows, columns, entries.values, repeats)
        except RepeatedEntry as repeat:
            row, column = repeat.args
            problem = (
                f"it has {features[column].as_py()!r} more than once. {repeats_advice(repeats)}"
            )
            raise block.error(row, 0, problem) from None
        X = sparse.csr_array((values, (rows, columns)), shape)
    return X, features
