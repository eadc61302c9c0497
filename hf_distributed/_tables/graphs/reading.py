"""What a task does with the rows of a graph's table: turning them into batches of edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..rows.ids import block_ids, decoded, first_true, is_text, same_type
from ..rows.pieces import Piece, RowBlock
from ..rows.values import block_floats
from .lists import Spelling, explode, is_list, rows_of

FIRST_SIDE = "source:"  # put before the ids of a two-sided graph's first column


@dataclass(frozen=True)
class Reading:
    """How to read blocks, whose columns are a vertex, or two ends and then any weight."""

    weighted: bool
    two_sided: bool = False
    listed: int | None = None  # the end whose cells are lists of neighbours
    spelling: Spelling | None = None
    nodes: bool = False  # whether a last column has the vertex of each row that has no ends


class EdgeBatch(NamedTuple):
    """Edges, and vertices that need none. The ids share one type: int64 or large_string."""

    source: pa.Array
    target: pa.Array
    weight: np.ndarray | None
    vertices: pa.Array


def read_edges(piece: Piece) -> Iterator[EdgeBatch]:
    """Read one piece of an `EdgeInput`."""
    reading: Reading = piece.plan
    for block in piece.blocks():
        if len(block.columns) == 1:
            yield from _vertices(block, reading, side=1)
            continue
        typed = [end for end in (0, 1) if is_list(block.columns[end].type)]
        listed = typed[-1] if typed else reading.listed
        if reading.nodes:
            block, alone = _nodes_apart(block)
            yield from _vertices(alone, reading, side=1)
        elif listed is not None:
            block, alone = explode(block, listed, reading.spelling)
            yield from _vertices(alone, reading, side=1 - listed)
        if len(block.columns[0]):
            source, target = same_type([_ids(block, end, reading, end) for end in (0, 1)])
            weight = _weights(block) if reading.weighted else None
            yield EdgeBatch(source, target, weight, pa.array([], source.type))


def _vertices(block: RowBlock, reading: Reading, side: int) -> Iterator[EdgeBatch]:
    if len(block.columns[0]):
        ids = _ids(block, 0, reading, side)
        none = pa.array([], ids.type)
        yield EdgeBatch(none, none, np.empty(0) if reading.weighted else None, ids)


def _ids(block: RowBlock, column: int, reading: Reading, side: int) -> pa.Array:
    ids = block_ids(block, column)
    if reading.two_sided and side == 0:
        return pc.binary_replace_slice(ids.cast(pa.large_string()), 0, 0, FIRST_SIDE)
    if reading.two_sided and is_text(ids.type):
        row = first_true(pc.starts_with(ids, FIRST_SIDE))
        if row is not None:
            problem = f"{FIRST_SIDE!r} marks the ids of the other side. Swap source and target."
            raise block.error(row, column, problem)
    return ids


def _weights(block: RowBlock) -> np.ndarray:
    weight = block_floats(block, [2])[:, 0]
    if (negative := weight < 0).any():
        row = int(negative.argmax())
        problem = (
            f"the weight {weight[row]} is negative. Take its size, or set it to 0 for no edge."
        )
        raise block.error(row, 2, problem)
    return weight


def _nodes_apart(block: RowBlock) -> tuple[RowBlock, RowBlock]:
    """The rows that are edges, and those that are vertices."""
    ends = (decoded(column).cast(pa.large_string()).fill_null("") for column in block.columns[:2])
    is_node = np.logical_and(*(np.asarray(pc.equal(end, "")) for end in ends))
    edges, nodes = np.flatnonzero(~is_node), np.flatnonzero(is_node)
    return (
        rows_of(block, edges, [column.take(edges) for column in block.columns[:-1]]),
        rows_of(block, nodes, [block.columns[-1].take(nodes)]),
    )
