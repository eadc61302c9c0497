"""Transposed tables: a row for each feature and a column for each sample."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError, some
from ..rows.headers import MISSING, is_id_name, is_number, is_serial
from ..rows.ids import decoded
from ..rows.pieces import Input, Piece, RowBlock, announce
from ..rows.table import Table
from ..rows.values import loose_floats, not_a_number
from .wide import warn_of_later_columns

# Columns of numbers that cBioPortal, featureCounts and others put before the samples.
_ANNOTATION = re.compile(r"(?i).*(entrez|gene.?id).*|chr(om(osome)?)?|start|end|length|gweight")
_ADVICE = " Write the numbers plainly, or if this column names the features, pass --feature."


@dataclass(frozen=True)
class TransposedInput(Input):
    """An opened transposed table. Its blocks have the `samples` and then the `label_names`."""

    label: str
    label_names: list[str]  # the columns that name or describe the features
    samples: list[str]
    skipped: list[str]  # samples that were not asked for
    n_features: int | None  # if the file declares it


def open_transposed(
    table: Table, feature: str | None = None, wanted: Collection[str] | None = None
) -> TransposedInput:
    """Plan the reading of the samples that are `wanted`, or of all. `feature` names the ids."""
    if not table.named:
        raise InputError(f"{table.label} has no header to name its samples. Pass --header.")
    labels = _label_columns(table, wanted or ())
    chosen = labels if feature is None else [table.find(feature, "feature")]
    if not chosen:
        raise InputError(
            f"{table.label} has no column of feature ids. Add one, or name it with --feature."
        )
    taken = {*labels, *chosen}
    columns = [i for i in table.ordinary() if i not in taken]
    if not columns:
        raise InputError(f"{table.label} has no columns of samples, only {some(table.names)}.")
    kept = [i for i in columns if wanted is None or table.names[i] in wanted]
    skipped = [table.names[i] for i in columns if not (wanted is None or table.names[i] in wanted)]
    warn_of_later_columns(table)
    table.notes.append("read with a row for each feature and a column for each sample.")
    return TransposedInput(
        table.pieces(kept + chosen, kept, len(kept)),
        table.files,
        table.roots,
        announce(table.label, table.notes),
        table.label,
        [table.names[i] for i in chosen],
        [table.names[i] for i in kept],
        skipped,
        table.framed.n_features if table.framed else None,
    )


def _label_columns(table: Table, samples: Collection[str]) -> list[int]:
    if table.framed:
        return list(range(table.framed.n_labels))
    index = [i for i, name in enumerate(table.names) if name in table.index]
    columns = table.ordinary()
    rows = table.peek(columns)
    labels, leading = [], True
    for k, i in enumerate(columns):
        name = table.names[i]
        cells = [row[k] for row in rows if row[k].lower() not in MISSING]
        text = bool(cells) and not any(
            is_number(c) or c.lower() in ("true", "false") for c in cells
        )
        known = is_id_name(name) or (leading and _ANNOTATION.fullmatch(name))
        first = k == 0 and not index and all(c.isdigit() or not is_number(c) for c in cells)
        if name not in samples and (text or known or first):
            labels.append(i)
        else:
            leading = False
    counters = [i for i in index if is_serial([row[0] for row in table.peek([i])])]
    return [i for i in index if i not in counters] + labels + counters


def read_labels(piece: Piece) -> list[list[pa.Array]]:
    """For each block of one piece, its columns of labels as text."""
    return [
        [_as_text(column) for column in block.columns[piece.plan :]] for block in piece.blocks()
    ]


def _as_text(column: pa.Array) -> pa.Array:
    return pc.fill_null(decoded(column).cast(pa.large_string()), "")


def read_values(piece: Piece, keep: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of one piece that `keep` marks, as finite arrays of (features, samples)."""
    start = 0
    for block in piece.blocks():
        start, rows = start + len(block.columns[0]), keep[start : start + len(block.columns[0])]
        yield _finite_rows(block, piece.plan, np.flatnonzero(rows))


def _finite_rows(block: RowBlock, n_samples: int, rows: np.ndarray) -> np.ndarray:
    values = loose_floats(block, range(n_samples), _ADVICE)[rows]
    if not (finite := np.isfinite(values)).all():
        row, column = divmod(int(finite.argmin(axis=None)), n_samples)
        raise not_a_number(block, int(rows[row]), column, _ADVICE)
    return values
