"""``X @ coef`` for a nested table. A row has all of its sample's entries, so none is shuffled."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._tables.features.nested import NestedInput
from ..._tables.features.nested_rows import read_nested
from ..._tables.rows.pieces import Piece
from .coefficient_table import ModelPart, keys_of, over_parts
from .coefficients import Coefficients
from .long_scores import Sums, count_having


class NestedSums(NamedTuple):
    """The sums of a batch of rows, their side columns, and how many more rows had no response."""

    sums: Sums
    sides: list[pa.Array]
    n_blank: int


def times_nested(opened: NestedInput, model: Coefficients, watched: pa.Array) -> list[NestedSums]:
    """Score the rows in order, and count those that have each of the `watched` features."""
    jobs = [(piece, keys_of(watched)) for piece in opened.pieces]
    parts = over_parts(_score, jobs, model)
    batches = [batch for piece in next(parts) for batch in piece]
    for by_piece in parts:
        more = (batch.sums for piece in by_piece for batch in piece)
        batches = [
            batch._replace(sums=batch.sums.plus(sums))
            for batch, sums in zip(batches, more, strict=True)
        ]
    return batches


def _score(part: ModelPart, piece: Piece, watched: np.ndarray) -> list[NestedSums]:
    batches = []
    for batch in read_nested(piece):
        X = batch.X.tocoo()
        keys = keys_of(batch.features)[X.col]
        scores, n_known = part.times(X.row, keys, X.data, X.shape[0])
        sums = Sums(batch.ids, scores, X.nnz, n_known, count_having(X.row, keys, watched))
        batches.append(NestedSums(sums, batch.sides, batch.n_blank))
    return batches
