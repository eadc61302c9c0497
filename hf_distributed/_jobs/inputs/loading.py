"""A command's DATA, read into what the estimators take."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from ..._graph.dictionary import flat
from ..._model.inputs.features import Counts, Features, Matrix, RowChunks, Run, check_matrix
from ..._model.inputs.ids import IdTest, look_up
from ..._model.inputs.long_table import LongFeatures, code_entries, code_rows
from ..._runtime.cluster.memory import driver_memory
from ..._runtime.cluster.scratch import scratch_folder
from ..._runtime.cluster.tasks import Opaque, run_tasks
from ..._runtime.errors import InputError, some, suggestion, warn
from ..._runtime.store.folder import Folder
from ..._runtime.store.spill import get_slot_of_each, put_slots
from ..._tables.features.long import LongInput
from ..._tables.features.matrices import LabelledMatrix, MatrixInput
from ..._tables.features.nested import NestedInput
from ..._tables.features.transposed import TransposedInput, read_labels, read_values
from ..._tables.features.wide import SideColumn, WideInput, read_wide, stack_sides
from ..._tables.rows.ids import as_ids, spelt_ids, text_ids
from ..._tables.rows.pieces import Piece, piece_rows
from .joining import BySample, count_matches, join, open_second, read_by_sample, strings
from .open import Data, Request, feature_ids

_HELD_BYTES = 32  # for each entry of X, with the copies that a fit makes


@dataclass(frozen=True)
class LoadedData:
    """The features, and the other columns that were asked for, such as the response.

    If those came from a second file, `counts` says how many samples the two files shared, and
    `second_rows` has each sample's place among the rows there that have a response.
    `ids` name the samples, if the files do.
    """

    features: Features
    columns: list[np.ndarray]
    counts: Counts | None = None
    second_rows: np.ndarray | None = None
    ids: pa.Array | None = None


def load_data(data: Data) -> LoadedData:
    """Read DATA by tasks. A small table is kept, and a large one is left in files.

    The samples keep the order of DATA. A long table has none, and takes that of the responses.
    """
    opened, request, responses = data.opened, data.request, data.responses
    if isinstance(opened, MatrixInput):
        return _read_matrix(opened.read(), request)
    if isinstance(opened, TransposedInput):
        return _read_transposed(opened, request, responses)
    if isinstance(opened, LongInput):
        assert responses is not None
        return _read_long(opened, request.data, responses)
    if isinstance(opened, NestedInput):
        return _read_nested(opened, request.data, responses)
    return _read_wide(opened, request.data, responses)


def _joined(
    ids: pa.Array, responses: BySample, label: str
) -> tuple[np.ndarray, list, Counts, np.ndarray]:
    """Which of the data's samples have a response; their side columns; the counts; their rows."""
    places, counts = join(ids, responses, label)
    rows = places[places >= 0]
    return places >= 0, [column[rows] for column in responses.columns], counts, rows


def _samples(
    parts: list[pa.Table], n_rows: int, n_blank: int, label: str, responses: BySample | None
) -> tuple[np.ndarray, list, Counts | None, np.ndarray | None, pa.Array | None]:
    """As `_joined`, and then the ids, for a table whose rows' sides and "id" are in `parts`."""
    if not n_rows:
        raise InputError(f"{label} has no rows{' with a response' if n_blank else ''}.")
    sides, ids = stack_sides(parts, label), None
    if responses is not None:
        keep, columns, counts, second_rows = _joined(flat(sides.column(0)), responses, label)
        return keep, columns, counts, second_rows, responses.ids.take(second_rows)
    if "id" in sides.column_names:
        ids, sides = text_ids(flat(sides["id"]), label), sides.drop_columns("id")
    columns = [flat(column).to_numpy(zero_copy_only=False) for column in sides.columns]
    return np.ones(n_rows, bool), columns, count_blank(n_rows, n_blank, label), None, ids


def _read_nested(opened: NestedInput, label: str, responses: BySample | None) -> LoadedData:
    coded, scan = code_rows(opened, None if responses is None else responses.ids)
    n_read = scan.n_rows if responses is None else sum(map(len, scan.sides))
    _, columns, counts, rows, ids = _samples(scan.sides, n_read, scan.n_blank, label, responses)
    if 2 * scan.n_empty > n_read:
        warn(
            f"{scan.n_empty:,} of the {n_read:,} rows of {label} have an empty list, map or "
            "vector. They are kept, with those features 0."
        )
    return LoadedData(LongFeatures(coded, as_ids(range(scan.n_rows))), columns, counts, rows, ids)


def _read_wide(opened: WideInput, label: str, responses: BySample | None) -> LoadedData:
    most = driver_memory() // _HELD_BYTES // max(len(opened.pieces), 1)
    jobs = [(piece, most, responses is not None) for piece in opened.pieces]
    by_piece = run_tasks("read table", _scan, jobs)
    rows, n_blank = [scan.rows for scan in by_piece], sum(scan.n_blank for scan in by_piece)
    sides = [side for scan in by_piece for side in scan.sides]
    keep, columns, counts, second_rows, ids = _samples(sides, sum(rows), n_blank, label, responses)
    names = strings(opened.feature_names)
    if all(scan.kept is not None for scan in by_piece):
        X = np.concatenate([matrix for scan in by_piece for matrix in scan.kept or ()])
        X = X if keep.all() else X[keep]
        _warn_of_total(X, "row")
        return LoadedData(Matrix(X, names), columns, counts, second_rows, ids)
    masks = np.split(keep, np.cumsum(rows)[:-1])
    pairs = zip(opened.pieces, masks, strict=True)
    runs = [Opaque((piece, None if mask.all() else mask)) for piece, mask in pairs]
    sizes = [int(mask.sum()) for mask in masks]
    return LoadedData(_in_chunks(_kept_rows, runs, sizes, names), columns, counts, second_rows, ids)


def count_blank(n_kept: int, n_blank: int, label: str) -> Counts | None:
    """Count and report the rows of DATA whose own response is empty, if there are any."""
    if not n_blank:
        return None
    warn(f"{n_kept:,} samples have a response. Left out: {n_blank:,} in {label} with none.")
    return Counts(matched=n_kept, without_response=n_blank, without_features=0)


class _Scan(NamedTuple):
    """A piece's rows with and without a response, its ids and sides, and any small matrices."""

    rows: int
    n_blank: int
    sides: list[pa.Table]
    kept: list[np.ndarray] | None


def _scan(piece: Piece, most: int, ids: bool) -> _Scan:
    rows, n_blank, sides = 0, 0, []
    kept: list[np.ndarray] | None = []
    for batch in read_wide(piece):
        n_blank += batch.n_blank
        if not len(batch.X):
            continue
        rows += len(batch.X)
        columns = [as_ids(batch.ids).cast(pa.large_string())] if ids else batch.sides
        named = {str(k): column for k, column in enumerate(columns)}
        if not ids and batch.ids is not None:
            named["id"] = spelt_ids(batch.ids)
        sides.append(pa.table(named))
        if kept is not None and rows * batch.X.shape[1] <= most:
            kept.append(check_matrix(batch.X))
        else:
            kept = None
    return _Scan(rows, n_blank, sides, kept)


def _kept_rows(run: Opaque) -> Iterator[np.ndarray]:
    """The rows of a piece that its mask marks, or all of them if it has none."""
    (piece, keep), start = run.value, 0
    for batch in read_wide(piece):
        X = batch.X if keep is None else batch.X[keep[start : start + len(batch.X)]]
        start += len(batch.X)
        if len(X):
            yield check_matrix(X)


def _warn_of_total(X: np.ndarray, line: str) -> None:
    if len(X) > 3 and X[-1].any() and np.allclose(X[-1], X[:-1].sum(axis=0), 1e-6, 0):
        message = f"The last {line} is the sum of the others. If it is a total, remove it."
        warnings.warn(message, UserWarning, stacklevel=2)


def _in_chunks(
    read: Callable[[Run], Iterator[np.ndarray]],
    runs: Sequence[Run],
    rows: list[int],
    names: pa.Array,
) -> RowChunks:
    """Runs of rows that stay in files, and a Dask array of them to estimate a graph from."""
    import dask.array as da

    width = len(names)
    features = RowChunks(read, runs, [(n, n * width) for n in rows], width, names)
    features.matrix = da.concatenate(
        [
            da.from_delayed(dask.delayed(_stacked)(read, run), (count, width), float)
            for run, count in zip(runs, rows, strict=True)
            if count
        ]
    )
    return features


def _stacked(read: Callable[[Run], Iterator[np.ndarray]], run: Run) -> np.ndarray:
    return np.concatenate(list(read(run)))


def _read_transposed(
    opened: TransposedInput, request: Request, responses: BySample | None
) -> LoadedData:
    columns: list[np.ndarray] = []
    counts = second_rows = ids = None
    if responses is not None:
        listed = strings(opened.samples + opened.skipped)
        _, columns, counts, second_rows = _joined(listed, responses, opened.label)
        ids = responses.ids.take(second_rows)
    names, starts = transposed_ids(opened, request.features)
    # A copy of the response among the features would predict it perfectly.
    keep = look_up(names, strings(responses.names if responses else [])) < 0
    names, masks = names.filter(keep), np.split(keep, starts)
    if len(names) * len(opened.samples) * _HELD_BYTES <= driver_memory():
        X = transpose_in_memory(opened, masks)
        _warn_of_total(X.T, "row")
        return LoadedData(Matrix(X, names), columns, counts, second_rows, ids)
    runs = transpose_by_spills(opened, masks)
    features = _in_chunks(read_run, runs, [run.n_samples for run in runs], names)
    return LoadedData(features, columns, counts, second_rows, ids)


def _read_long(opened: LongInput, label: str, responses: BySample) -> LoadedData:
    known, count = responses.listed, len(responses.ids)
    coded = code_entries(opened, known, np.arange(len(known)) < count)
    # A long table leaves out its zeros, so a sample with no rows is all zeros.
    counts = count_matches(
        coded.strays, coded.used[:count], responses, label, True, n_strays=coded.n_strays
    )
    features = LongFeatures(coded, responses.ids)
    return LoadedData(features, responses.columns, counts, np.arange(count), responses.ids)


def _read_matrix(matrix: LabelledMatrix, request: Request) -> LoadedData:
    label, X, counts, second_rows = request.data, matrix.X, None, None
    names = feature_ids(matrix.labels, request.options.feature, request.features, label)
    ids = sample_ids(matrix, request.id)
    if request.responses is None:
        blank = blank_samples(matrix, request.sides)
        if blank.any() and not blank.all():
            rows = np.flatnonzero(~blank)
            counts = count_blank(len(rows), int(blank.sum()), label)
            matrix, X = replace(matrix, columns=matrix.columns.iloc[rows]), X[rows]
            ids = None if ids is None else ids.take(rows)
        columns = [sample_column(matrix, side, label) for side in request.sides]
    else:
        second = open_second(request.responses, [request.id, *request.side_names], request.options)
        key_in_matrix = request.id in matrix.columns and request.id not in second.names
        responses = read_by_sample(
            second, request.sides, None if key_in_matrix else request.id, (), ids
        )
        keep, columns, counts, second_rows = _joined(ids, responses, label)
        X = X if keep.all() else X[np.flatnonzero(keep)]
        ids = responses.ids.take(second_rows)
    return LoadedData(Matrix(check_matrix(X), names), columns, counts, second_rows, ids)


def blank_samples(matrix: LabelledMatrix, sides: Sequence[SideColumn]) -> np.ndarray:
    """Which of a matrix's samples lack one of the responses among `sides`."""
    targets = [side.name for side in sides if side.is_response]
    return np.asarray(matrix.columns.filter(targets).isna().any(axis=1))


def sample_ids(matrix: LabelledMatrix, key: str | None) -> pa.Array | None:
    """A matrix's column `key` about its samples if it has one, and otherwise their own ids."""
    return as_ids(matrix.columns[key]) if key in matrix.columns else matrix.samples


def sample_column(matrix: LabelledMatrix, side: SideColumn, label: str) -> np.ndarray:
    """A side column from what a matrix's own file says about its samples."""
    known = matrix.columns
    if side.name not in known:
        raise InputError(
            f"{label} has no column {side.name!r} about its samples, given as --{side.option}."
            f"{suggestion(side.name, known)} It has [{some(known, 8)}]."
        )
    column = known[side.name]
    if (gaps := column.isna().to_numpy()).any():
        raise InputError(
            f"{label}: {side.name!r} is missing for {gaps.sum():,} samples, such as "
            f"{some(known.index[gaps], 3)}. Fill it in, or give it in --responses FILE."
        )
    values = pd.Series(column.tolist()).to_numpy()  # plain values, whatever pandas kept them as
    if side.holds == "numbers" and values.dtype.kind not in "biuf":
        raise InputError(f"{label}: --{side.option} needs numbers, not {some(values, 3)}.")
    return values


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
    slots = get_slot_of_each(run.folder, run.spills, run.slot)
    parts = [slot["value"].to_numpy() for slot in slots]
    yield check_matrix(np.hstack([part.reshape(run.n_samples, -1) for part in parts]))
