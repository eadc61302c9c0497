"""Adjacency matrices that come as tables: telling them from edge lists, and reading them."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import dask
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError, some
from ..._runtime.limits import MAX_ADJACENCY_COLUMNS
from ..rows.headers import (
    MISSING,
    Row,
    edge_header,
    endpoint_columns,
    is_number,
    is_serial,
    skeleton,
)
from ..rows.ids import decoded, is_text, label_text
from ..rows.pieces import Piece, RowBlock, TablePart, rows_from
from ..rows.table import Table
from ..rows.values import loose_floats, not_a_number
from .objects import EDGE_NAMES

NAME_THEM = "Name the columns with source= (--source) and target= (--target)."
_MANY = 50  # columns; a wider matrix has more rows than are looked at
_EDGE_COLUMNS = 4  # two ends, a weight and a time: a square table this small may well be edges
_FEW = 8  # columns; an edge list with more seldom has just as many rows
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Shape:
    """How a table holds a matrix."""

    labelled: bool  # whether its first column labels the rows
    ids: str  # "both": rows are matched to columns by label; "rows", "columns" or "positions"
    doubtful: bool = False  # whether it could be an edge list as well
    symmetric: bool = True  # as far as it was looked at


def graph_header(first: Row, rest: Sequence[Row]) -> bool | None:
    """The header rule for a file that is an edge list or an adjacency matrix."""
    shape = find_shape(first, rest)
    names = first[shape.labelled :] if shape else ()
    if shape and not shape.doubtful and len(set(names)) == len(names):
        if shape.ids == "both" or not any(map(_is_value, names)):
            return True
        # Other numbers are a header only above a square that is plainly a matrix.
        if (
            all(map(str.isdigit, names))
            and shape.symmetric
            and not find_shape(None, [first, *rest])
        ):
            return True
    return edge_header(first, rest)


def find_shape(header: Row | None, rows: Sequence[Row], indexed: bool = False) -> Shape | None:
    """The matrix that starts with `rows`, if they do. `indexed` says column 0 is a saved index."""
    if not rows or len(rows[0]) < 3:
        return None
    labels, width = [row[0] for row in rows], len(rows[0])
    numeric = [_holds_values(rows, k) for k in range(min(width, _MANY))]
    indexed = indexed or (header is not None and not header[0])
    above = header[1:] if header and not is_number(header[0]) else ()
    # A stray cell or column is reported when it is read, and must not make this an edge list.
    matched = _labels_columns(labels, above) and 2 * sum(numeric[1:]) > len(numeric[1:])
    # pandas numbers both the rows and the columns of an edge list.
    numbered = indexed and _counts_from_zero(above) and (width <= _FEW + 1 or len(rows) >= width)
    if matched and not numbered:
        return Shape(True, "both")
    if not all(numeric[1:]):
        return None
    labelled = indexed or not numeric[0]
    size = width - labelled
    if size < 3 or not (len(rows) == size or len(rows) < size > _MANY):
        return None
    names = None if header is None else header[labelled:]
    ids = _ids(names, labels if labelled else None)
    known = names is not None and _names_ends(names)
    if ids is None or (known and size <= _EDGE_COLUMNS):
        return None
    order = [(names or ()).index(label) for label in labels] if ids == "both" else range(len(rows))
    corner = np.array([[_value(row[labelled + k]) for k in order] for row in rows])
    symmetric, hollow = np.allclose(corner, corner.T), not corner.diagonal().any()
    ends = [_value(cell) for row in rows for cell in row[labelled : labelled + 2]]
    binary = all(_value(cell) in (0, 1) for row in rows for cell in row[labelled:])
    if binary or any(end % 1 for end in ends) or (symmetric + hollow + (size > 3) > 1):
        return Shape(labelled, ids, False, symmetric)
    sparse = size > _EDGE_COLUMNS and (corner == 0).mean() >= 0.5
    if not known and (symmetric or hollow or sparse or size > _FEW):
        return Shape(labelled, ids, True)
    return None


def _holds_values(rows: Sequence[Row], column: int) -> bool:
    return 2 * sum(_is_value(row[column]) for row in rows) > len(rows)


def _labels_columns(labels: Row, names: Row) -> bool:
    """Whether most of the rows have the name of a column as their label."""
    shared = len(set(labels) & set(names))
    return shared > 1 and 2 * shared > len(labels)


def _names_ends(names: Row) -> bool:
    """Whether two columns are named as an edge's ends. gene1 and gene2 are not, among gene3."""
    return bool(endpoint_columns(names)) and len({re.sub(r"\d+|.$", "", n) for n in names}) > 1


def _ids(names: Row | None, labels: Row | None) -> str | None:
    """Which labels name the vertices, or `None` if those of the rows and columns disagree."""
    if names is None:
        return "positions" if labels is None else "rows"
    if labels is None:
        return "columns"
    if set(labels) <= set(names):
        return "both"
    if is_serial(labels):
        return "columns"
    # R rewrites column names, so that HLA-A is HLA.A and 7157 is X7157.
    mangled = all(skeleton(a) == skeleton(b) for a, b in zip(labels, names, strict=False))
    return "rows" if mangled or is_serial([name.lstrip("VX") for name in names]) else None


def _counts_from_zero(names: Row) -> bool:
    return bool(names) and names[0] == "0" and is_serial(names)


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in MISSING or cell.lower() in _TRUTH


def _value(cell: str) -> float:
    try:
        return float(cell.replace(",", ".")) if is_number(cell) else _TRUTH.get(cell.lower(), 0.0)
    except ValueError:  # thousands separators
        return np.inf


def adjacency_parts(table: Table) -> list[TablePart] | None:
    """The parts of `table` if it is an adjacency matrix. One that only might be is refused."""
    index = [i for i, name in enumerate(table.names) if name in table.index][:1]
    columns = index + table.ordinary()
    if len(columns) < 3:
        return None
    try:
        rows = table.peek(columns, max(len(columns) + 1, _MANY))
    except InputError:  # an edge list may have columns of any kind that are never read
        return None
    header = [table.names[i] for i in columns] if table.named else None
    last = [row[-1] for row in rows if not _is_value(row[-1])]
    if (
        header and len(last) == len(rows) and _labels_columns(last, header[:-1])
    ):  # labels at the end
        columns, header = columns[-1:] + columns[:-1], header[-1:] + header[:-1]
        rows, index = [row[-1:] + row[:-1] for row in rows], []
    shape = find_shape(header, rows, bool(index))
    if shape is None:
        _refuse_lookalike(table, header, [row[len(index) :] for row in rows])
        return None
    if shape.doubtful:
        raise InputError(
            f"{table.label} could be an adjacency matrix or an edge list. For a matrix, put the "
            f"vertex ids in its first row and first column. For edges: {NAME_THEM}"
        )
    values = columns[shape.labelled :]
    if len(values) > MAX_ADJACENCY_COLUMNS:
        raise InputError(
            f"{table.label} is an adjacency matrix of {len(values):,} columns, and the limit is "
            f"{MAX_ADJACENCY_COLUMNS:,}. Export it as an edge list."
        )
    names = [table.names[i] for i in values]
    if shape.ids == "columns" and not shape.symmetric and not _counts_from_zero(names):
        warnings.warn(
            f"{table.label} is not symmetric and its rows have no ids, so they are taken to be "
            "in the order of its columns. To be sure, put the ids in a first column.",
            UserWarning,
            stacklevel=2,
        )
    by = {"both": "rows and columns"}.get(shape.ids, shape.ids)
    table.notes.append(f"read as an adjacency matrix, with the ids from its {by}.")
    if shape.ids == "positions":
        names = [str(k) for k in range(len(values))]
    # A Dask frame is gathered here, as a task must not wait on others. A dense matrix is small.
    pieces = dask.compute(*table.pieces(values + columns[: shape.labelled], values))
    return [AdjacencyPart(tuple(pieces), tuple(names), shape.ids, table.label)]


def _refuse_lookalike(table: Table, header: Row | None, rows: Sequence[Row]) -> None:
    """Refuse a table of values that is not square, or whose row and column labels differ."""
    if len(rows) < 3 or len(rows[0]) < 4:
        return
    square = len(rows) > _EDGE_COLUMNS and len(rows[0]) - len(rows) in (0, 1)
    if header and _names_ends(header[1:] if table.index else header) and not square:
        return
    if not all(_holds_values(rows, k) for k in range(1, min(len(rows[0]), _MANY))):
        return
    values = np.array([[_value(cell) for cell in row[1:_MANY]] for row in rows])
    second = values[:, 0]
    # An edge list may start with the many edges of vertex 0, and its weights may all be 1.
    varied = len(set(second)) > 1 or len(rows[0]) > _FEW
    empty = np.isin(values, (0, 1)).all() or (values == 0).mean() >= 0.5 < (second == 0).mean()
    first = [row[0] for row in rows]
    like_rest = set(first) <= {"0", "1"} or 2 * first.count("0") > len(rows)
    no_sources = like_rest or len(set(first)) == len(rows)
    if any(value % 1 for value in second.tolist()) or (varied and empty and no_sources):
        raise InputError(
            f"{table.label} looks like a matrix, but an adjacency matrix is square, with the same "
            "ids on its rows and columns. Mend it, or export it as an edge list. If its rows are "
            f"edges: {NAME_THEM}"
        )


@dataclass(frozen=True, eq=False)
class AdjacencyPart:
    """A whole matrix, streamed by one task so that its rows can be counted and matched."""

    pieces: tuple[Piece, ...]
    names: tuple[str, ...]
    ids: str
    label: str
    load: float = 1.0

    def blocks(self) -> Iterator[RowBlock]:
        size = len(self.names)
        ids = pa.array(self.names, pa.large_string())
        if self.ids == "rows":  # an edge may name a row that is yet to come
            ids = pa.concat_arrays([label_text(block, size) for block in self._table()])
            if len(ids.unique()) != size or len(ids) != size:
                raise self._not_square(f"{len(ids.unique()):,} distinct rows")
        seen = np.zeros(size, bool)
        for block in self._table():
            rows = self._rows(block, ids, seen)
            seen[rows] = True
            yield self._edges(block, ids, rows)
        if not seen.all():
            raise self._not_square(f"no row for {some(ids.filter(~seen)[:6].to_pylist())}")
        yield RowBlock([ids], ["vertex"], rows_from(self.label, 0), text=True)

    def _table(self) -> Iterator[RowBlock]:
        for piece in self.pieces:
            yield from piece.blocks()

    def _rows(self, block: RowBlock, ids: pa.Array, seen: np.ndarray) -> np.ndarray:
        """Which vertex each row of the block is."""
        if self.ids != "both":
            rows = seen.sum() + np.arange(len(block.columns[0]))
            if len(rows) and rows[-1] >= len(ids):
                raise self._not_square("more rows than that")
            return rows
        labels = label_text(block, len(ids))
        rows = pc.index_in(labels, ids).fill_null(-1).to_numpy()
        first = np.zeros(len(rows), bool)
        first[np.unique(rows, return_index=True)[1]] = True
        if (bad := (rows < 0) | seen[rows] | ~first).any():
            at = int(bad.argmax())
            problem = "names no column" if rows[at] < 0 else "comes twice"
            raise InputError(
                f"{block.locate(at)}: {labels[at].as_py()!r:.80} {problem}. An adjacency matrix "
                "has each id on one row and one column. Mend the id."
            )
        return rows

    def _edges(self, block: RowBlock, ids: pa.Array, rows: np.ndarray) -> RowBlock:
        values = loose_floats(block, range(len(ids)))
        values[np.arange(len(rows)), rows] = 0  # the diagonal often holds a dash or NA
        for column in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
            cells = decoded(block.columns[column])
            empty = cells.is_null(nan_is_null=True)
            if is_text(cells.type):
                empty = pc.or_kleene(empty, pc.equal(cells.cast(pa.large_string()), ""))
            values[np.asarray(empty), column] = 0
            if (bad := ~np.isfinite(values[:, column])).any():
                raise not_a_number(block, int(bad.argmax()), column, "")
        at, columns = np.nonzero(values)
        return RowBlock(
            [ids.take(rows[at]), ids.take(columns), pa.array(values[at, columns])],
            EDGE_NAMES,
            lambda k: f"{block.locate(int(at[k]))}, under {self.names[columns[k]]!r}",
            text=True,
        )

    def _not_square(self, shape: str) -> InputError:
        return InputError(
            f"{self.label} looks like an adjacency matrix, but has {len(self.names):,} columns "
            f"and {shape}. It may be cut off. If its rows are edges: {NAME_THEM}"
        )
