"""Reading a transposed table by tasks, and transposing it into runs of samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ..._model.inputs.features import check_matrix
from ..._model.inputs.ids import IdTest
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.errors import InputError
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slot, put_slots
from ..._tables.features.transposed import TransposedInput, read_labels, read_values
from ..._tables.rows.pieces import Piece, piece_rows
from .layouts import feature_ids


def transposed_ids(opened: TransposedInput, features: IdTest | None) -> tuple[pa.Array, np.ndarray]:
    """The id of each row, and the row at which each piece after the first starts."""
    by_piece = run_tasks("read feature ids", read_labels, [(piece,) for piece in opened.pieces])
    counts = [sum(len(block[0]) for block in blocks) for blocks in by_piece]
    if not sum(counts):
        raise InputError(f"{opened.label} has no rows.")
    if opened.n_features not in (None, sum(counts)):
        raise InputError(
            f"{opened.label} declares {opened.n_features:,} features and has {sum(counts):,}. It "
            "may be cut off. Copy it again, or mend its second row."
        )
    labels = {
        name: pa.concat_arrays([block[k] for blocks in by_piece for block in blocks])
        for k, name in enumerate(opened.label_names)
    }
    return feature_ids(labels, None, features, opened.label), np.cumsum(counts)[:-1]


def transpose_in_memory(opened: TransposedInput, keep: list[np.ndarray]) -> np.ndarray:
    """The rows that `keep` marks in each piece, as the columns of a small matrix."""
    by_piece = run_tasks("read table", _blocks, list(zip(opened.pieces, keep, strict=True)))
    return check_matrix(np.concatenate([block for blocks in by_piece for block in blocks]).T)


def _blocks(piece: Piece, keep: np.ndarray) -> list[np.ndarray]:
    return list(read_values(piece, keep))


@dataclass(frozen=True)
class SpilledRun:
    """A run of samples, whose values wait in one slot of each spill."""

    folder: Folder
    spills: tuple[str, ...]
    slot: int
    n_samples: int


def transpose_by_spills(opened: TransposedInput, keep: list[np.ndarray]) -> list[SpilledRun]:
    """Like `transpose_in_memory` for a table of any size, by way of files in a scratch folder."""
    step, n_samples = piece_rows(sum(int(rows.sum()) for rows in keep)), len(opened.samples)
    folder, bounds = scratch_folder(), [*range(0, n_samples, step), n_samples]
    pairs = enumerate(zip(opened.pieces, keep, strict=True))
    by_piece = run_tasks("read table", _spill, [(folder, k, *pair, bounds) for k, pair in pairs])
    spills = tuple(name for names in by_piece for name in names)
    return [SpilledRun(folder, spills, k, b - a) for k, (a, b) in enumerate(pairwise(bounds))]


def _spill(folder: Folder, k: int, piece: Piece, keep: np.ndarray, bounds: list[int]) -> list[str]:
    names = []
    for b, values in enumerate(read_values(piece, keep)):
        if len(values):
            names.append(f"transposed/{k}-{b}")
            cuts = len(values) * np.array(bounds)
            put_slots(folder, names[-1], {"value": values.T.ravel()}, cuts)
    return names


def read_run(run: SpilledRun) -> Iterator[np.ndarray]:
    parts = [get_slot(run.folder, name, run.slot)["value"].to_numpy() for name in run.spills]
    yield check_matrix(np.hstack([part.reshape(run.n_samples, -1) for part in parts]))
