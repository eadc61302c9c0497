"""Wide tables: a row for each sample and a column for each feature."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._runtime.errors import InputError, some, suggestion
from ..options import GUESS, TextOptions
from ..rows.pieces import Input, Piece, announce
from ..rows.table import Table
from ..rows.values import block_floats
from ..user_types import TableLike
from .side import SideColumn, find_sides, open_named, present, read_side


@dataclass(frozen=True)
class WideInput(Input):
    """An opened wide table."""

    feature_names: list[str]
    id_name: str | None


class WideBatch(NamedTuple):
    """Some samples. `X` is finite float64, and `sides` has each side column in its own type."""

    ids: pa.Array | None
    X: np.ndarray
    sides: list[pa.Array]


@dataclass(frozen=True)
class _Plan:
    """Blocks hold the features, the side columns and the id, in that order."""

    n_features: int
    kinds: tuple[str, ...]  # of the side columns
    has_id: bool


def open_wide(
    data: TableLike,
    *,
    id: str | int | None = None,
    sides: Sequence[SideColumn] = (),
    features: Sequence[str] | None = None,
    ignored: Collection[str] = (),
    options: TextOptions = GUESS,
) -> WideInput:
    """Plan the reading of a table. Without `id`, an index saved with it serves as the id.

    Without `features`, every other column is one, unless its name is `ignored`.
    """
    features = None if features is None else [str(name) for name in features]
    table = open_named(data, [id, *(side.name for side in sides), *(features or ())], options)
    ids = [] if id is None else [table.find(id, "id")]
    extras, kinds = find_sides(table, sides)
    left_out = [i for i, name in enumerate(table.names) if name in ignored]
    table.notes += [f"left out {table.names[i]!r}, which the responses have too." for i in left_out]
    taken = {*ids, *extras, *left_out}
    if any([i] == ids and side.option == "response" for i, side in zip(extras, sides, strict=True)):
        raise InputError("id= (--id) and response= (--response) must be different columns.")
    if features is None:
        columns = [i for i in table.ordinary() if i not in taken]
    else:
        columns = _named(table, features)
    if not columns:
        raise InputError(
            f"{table.label} has no columns of features, only {some(table.names)}. If the rows "
            "were split in the wrong places, pass sep= (--sep)."
        )
    if not ids:
        used = taken.union(columns)
        ids = [i for i, n in enumerate(table.names) if n in table.index and i not in used][:1]
        table.notes += [f"took the index column {table.names[i]!r} as the ids." for i in ids]
    numeric = columns + [i for i, kind in zip(extras, kinds, strict=True) if kind != "stored"]
    plan = _Plan(len(columns), tuple(kinds), bool(ids))
    pieces = table.pieces(columns + extras + ids, numeric, plan)
    return WideInput(
        pieces,
        table.files,
        table.roots,
        announce(table.label, table.notes),
        [table.names[i] for i in columns],
        table.names[ids[0]] if ids else None,
    )


def read_wide(piece: Piece) -> Iterator[WideBatch]:
    """Read one piece of a `WideInput`."""
    plan: _Plan = piece.plan
    advice = " Drop the column, or encode it as numbers."
    if not plan.has_id:
        advice = " If this column names the samples, pass it as id= (--id); otherwise drop it."
    for block in piece.blocks():
        yield WideBatch(
            present(block, len(block.columns) - 1) if plan.has_id else None,
            block_floats(block, range(plan.n_features), advice),
            [read_side(block, i, kind) for i, kind in enumerate(plan.kinds, plan.n_features)],
        )


def _named(table: Table, features: list[str]) -> list[int]:
    position = {name: i for i, name in enumerate(table.names)}
    if missing := [name for name in features if name not in position]:
        raise InputError(
            f"{table.label} lacks {len(missing):,} of the {len(features):,} features: "
            f"{some(missing)}.{suggestion(missing[0], position.keys() - set(features))} Its "
            f"columns are {some(table.names)}."
        )
    return [position[name] for name in features]
