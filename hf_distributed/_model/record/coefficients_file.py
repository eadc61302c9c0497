"""Writing and reading a stored model's table of coefficients, a run of rows at a time."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..._graph.dictionary import ID_TYPES, flat
from ..._runtime.store.folder import WHOLE_BYTES, Entry, Folder
from ..inputs.sharded import Sharded, VectorShard, put_shard
from .coefficients import Coefficients, folder_for

_GROUP_ROWS = 2**18


def _bounds(n_features: int) -> list[int]:
    return [*range(0, n_features, _GROUP_ROWS), n_features]


@contextmanager
def encoded(
    coefficients: Coefficients, labels: np.ndarray, row_names: dict[str, pa.Array]
) -> Iterator[IO[bytes]]:
    """The table, as a temporary Parquet file.

    `labels` has each selected feature's community. Each of `row_names` is a further column, which
    has one value for each row of the coefficients.
    """
    tables = _tables(coefficients, labels, row_names)
    first = next(tables)
    with tempfile.SpooledTemporaryFile(WHOLE_BYTES) as file:
        with pq.ParquetWriter(file, first.schema, use_dictionary=False) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        yield file


def _tables(
    coefficients: Coefficients, labels: np.ndarray, row_names: dict[str, pa.Array]
) -> Iterator[pa.Table]:
    bounds = _bounds(len(coefficients.ids))
    for k, row in enumerate(coefficients.rows):
        runs = pairwise(bounds), coefficients.ids.windows(bounds), row.windows(bounds)
        for span, ids, coef in zip(*runs, strict=True):
            community = coefficients.spread(labels, -1, span)
            columns = {"feature": ids, "coef": coef, "selected": community >= 0}
            names = {role: pa.repeat(values[k], len(ids)) for role, values in row_names.items()}
            yield pa.table(columns | {"community": community} | names)


def read_coefficients(folder: Folder, entry: Entry, n_rows: int, n_features: int) -> Coefficients:
    """Verify and read the table. Raises `ValueError` or `LookupError` if it makes no sense."""
    with tempfile.SpooledTemporaryFile(WHOLE_BYTES) as file:
        for chunk in folder.get_chunks(entry):
            file.write(chunk)
        try:
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        except (OSError, pa.ArrowException) as error:
            raise ValueError(error) from None
        if parquet.metadata.num_rows != n_rows * n_features:
            raise ValueError("The table has the wrong length.")
        return _decoded(_batches(parquet), n_rows, n_features)


def _batches(parquet: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    try:
        # One reader for the whole file would hold on to what it has read of every row group.
        for group in range(parquet.num_row_groups):
            columns = ["feature", "coef", "selected"]
            yield from parquet.iter_batches(_GROUP_ROWS, [group], columns, use_threads=False)
    except (OSError, pa.ArrowException) as error:  # of the content, as it has been read already
        raise ValueError(error) from None


def _decoded(batches: Iterator[pa.RecordBatch], n_rows: int, n_features: int) -> Coefficients:
    folder, done = folder_for(n_rows, n_features), 0
    rows: list[list[VectorShard]] = [[] for _ in range(n_rows)]
    ids, chosen = [], []
    for batch in batches:
        while len(batch):  # a batch may span several rows of the coefficients
            row, low = divmod(done, n_features)
            run, batch = batch[: n_features - low], batch[n_features - low :]
            coef, names = np.array(run["coef"], float), flat(run["feature"])
            if (
                names.type not in ID_TYPES.values()
                or names.null_count
                or not np.isfinite(coef).all()
            ):
                raise ValueError("The table has a wrong id or coefficient.")
            rows[row].append(put_shard(folder, coef))
            if not row:
                ids.append(put_shard(folder, names))
                chosen.append(low + np.flatnonzero(np.array(run["selected"], bool)))
            done += len(run)
    if done != n_rows * n_features:
        raise ValueError("The table is cut short.")
    coef_rows = [Sharded(shards, folder) for shards in rows]
    return Coefficients(Sharded(ids, folder), coef_rows, np.concatenate(chosen))
