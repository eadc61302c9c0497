"""Combining repeated entries that are known by their ids."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import factorize
from ..._tables.features.long import LongBatch
from ..._tables.features.repeats import RepeatedEntry, combine_cells, repeated_cell
from ..._tables.rows.ids import same_type

__all__ = ["RepeatedEntry", "combine_cells", "combine_repeats", "repeated_cell"]


def combine_repeats(batches: Sequence[LongBatch], repeats: str | None) -> LongBatch:
    """One entry for each sample and feature of `batches`, by the rule `repeats`."""
    samples, rows = factorize(pa.concat_arrays(same_type([part.sample for part in batches])))
    features, columns = factorize(pa.concat_arrays(same_type([part.feature for part in batches])))
    values = np.concatenate([part.value for part in batches])
    try:
        rows, columns, values = combine_cells(rows, columns, values, repeats)
    except RepeatedEntry as repeat:
        raise repeated_cell(samples[repeat.args[0]], features[repeat.args[1]], repeats) from None
    return LongBatch(samples.take(rows), features.take(columns), values)
