"""Refusing a long table that gives a cell twice, as a fit does when it lays out its columns."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import factorize, flat
from ..._graph.hashing import hash_ids
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slot, put_slots
from ..._tables.features.long import read_long
from ..._tables.rows.ids import same_type
from ..._tables.rows.pieces import Piece
from ..inputs.long_table import repeated_cell

_BUCKET_ROWS = 2**21  # that one process compares

Cells = tuple[pa.Array, pa.Array]  # samples and features


def refuse_repeated_cells(pieces: Sequence[Piece], n_rows: int) -> None:
    """Compare a small table's ids on the driver, and a large one's by a shuffle in scratch."""
    label = "look for repeats"
    if n_rows <= _BUCKET_ROWS:
        parts = run_tasks(label, _cells, [(piece,) for piece in pieces])
        _compare([cells for part in parts for cells in part])
        return
    folder, n_buckets = scratch_folder(), -(-n_rows // _BUCKET_ROWS)
    jobs = [(folder, k, piece, n_buckets) for k, piece in enumerate(pieces)]
    spills = [name for names in run_tasks(label, _spill, jobs) for name in names]
    run_tasks(label, _compare_bucket, [(folder, spills, k) for k in range(n_buckets)])


def _cells(piece: Piece) -> list[Cells]:
    return [(batch.sample, batch.feature) for batch in read_long(piece)]


def _spill(folder: Folder, k: int, piece: Piece, n_buckets: int) -> list[str]:
    names: list[str] = []
    for batch in read_long(piece):
        # Hashed as text, since one batch may hold 7 where another holds "7".
        hashes = hash_ids(batch.feature.cast(pa.large_string()))
        buckets = (hashes % np.uint64(n_buckets)).astype(np.int32)
        order = np.argsort(buckets)
        columns = {"sample": batch.sample.take(order), "feature": batch.feature.take(order)}
        names.append(f"cells/{k}-{len(names)}")
        put_slots(folder, names[-1], columns, np.searchsorted(buckets[order], range(n_buckets + 1)))
    return names


def _compare_bucket(folder: Folder, spills: list[str], bucket: int) -> None:
    slots = (get_slot(folder, name, bucket) for name in spills)
    _compare([(flat(slot["sample"]), flat(slot["feature"])) for slot in slots])


def _compare(parts: list[Cells]) -> None:
    samples, rows = factorize(pa.concat_arrays(same_type([ids for ids, _ in parts])))
    features, columns = factorize(pa.concat_arrays(same_type([ids for _, ids in parts])))
    cells = np.sort(columns.astype(np.int64) * len(samples) + rows)
    if len(repeated := cells[1:][cells[1:] == cells[:-1]]):
        column, row = divmod(int(repeated[0]), len(samples))
        raise repeated_cell(samples[row], features[column])
