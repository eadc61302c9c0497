"""``X @ coef`` for a table in each layout and format, with any offsets added."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..._model.inputs.features import check_matrix
from ..._model.inputs.ids import look_up
from ..._model.record.coefficients import Coefficients
from ..._runtime.cluster.scratch import Parcel
from ..._runtime.cluster.tasks import run_tasks, worker_threads
from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.progress import progress
from ..._tables.features.matrices import MatrixInput
from ..._tables.features.side import SideColumn
from ..._tables.features.transposed import open_transposed, read_values
from ..._tables.features.wide import open_wide, read_wide
from ..._tables.rows.ids import as_ids
from ..._tables.rows.pieces import Piece
from ..._tables.rows.table import Table
from ..flags import PredictFlags
from ..inputs.joining import BySample, id_columns, open_second, read_by_sample, strings
from ..inputs.layouts import feature_ids
from ..inputs.loading import own_column, sample_ids
from ..inputs.transposing import transposed_ids

Scored = tuple[dict[str, pa.Array], np.ndarray]  # the id column if there is one, and the scores


@dataclass(frozen=True)
class Predictor:
    """The part of a model that predicts from a table.

    `columns` maps each role, such as "id" or "offset", to the column that had it in the fit.
    """

    coefficients: Coefficients
    named: bool
    intercept: np.ndarray | float
    columns: dict[str, str]

    @cached_property
    def ids(self) -> pa.Array:
        """All the features' ids, which a long table does without."""
        return self.coefficients.ids.whole()

    @cached_property
    def coef(self) -> np.ndarray:
        """All the coefficients, with a row for each feature."""
        return self.coefficients.matrix().T

    def knows(self, ids: pa.Array) -> np.ndarray:
        return self.coefficients.knows(ids)

    @property
    def offset(self) -> list[SideColumn]:
        name = self.columns.get("offset")
        return [] if name is None else [SideColumn(name, "offset", "numbers")]


def read_offsets(options: PredictFlags, predictor: Predictor, seen: pa.Array) -> BySample | None:
    """The offsets of data that does not hold them itself. `seen` has some of its sample ids."""
    if bool(predictor.offset) != bool(options.offsets):
        raise InputError(
            "--offsets FILE is needed if, and only if, the model was fitted with --offset."
        )
    if options.offsets is None:
        return None
    return read_beside(options.offsets, predictor.offset, options, predictor, seen)


def read_beside(
    file: str, sides: list[SideColumn], options: PredictFlags, predictor: Predictor, seen: pa.Array
) -> BySample:
    """Read `sides` from a file that is to be joined to the data, which has the samples `seen`."""
    table = open_second(file, [options.id, *(side.name for side in sides)], options)
    key = options.id if str(options.id).casefold() in map(str.casefold, table.names) else None
    likely = [predictor.columns.get("id"), options.sample]
    return read_by_sample(table, sides, key, likely, seen)


def rows_in(second: BySample, ids: pa.Array | None, what: str) -> np.ndarray:
    """Each sample's row in a second file, which must have `what` for all of them."""
    if ids is None:
        raise InputError(f"The data has no sample ids to join {second.file} on. Pass --id.")
    rows = look_up(as_ids(ids), second.ids)
    if (rows < 0).any():
        missing = some(ids.filter(rows < 0)[:6].to_pylist())
        raise InputError(f"{second.file} has no {what} for the samples {missing}. Add them.")
    return rows


def _offsets_of(ids: pa.Array | None, offsets: BySample | None) -> np.ndarray | float:
    return 0.0 if offsets is None else offsets.columns[0][rows_in(offsets, ids, "offset"), None]


def score_wide(options: PredictFlags, predictor: Predictor, table: Table) -> Iterator[Scored]:
    known, key = {name.casefold() for name in table.names}, options.sample or options.id
    features = predictor.ids.cast(pa.large_string()).to_pylist()
    if key is None and predictor.columns.get("id", "\0").casefold() in known:
        key = predictor.columns["id"]
    offsets, sides = None, predictor.offset
    if options.offsets or options.covariates:  # a join needs the ids
        columns = id_columns(table, [key], features)
        key = key or next(iter(columns), None)
    if options.offsets:
        offsets, sides = read_offsets(options, predictor, strings(columns.get(str(key), []))), []
    elif sides and str(sides[0].name).casefold() not in known:
        raise InputError(
            f"The model needs the offset {sides[0].name!r}. Add it to {options.data}, or pass "
            "--offsets FILE."
        )
    in_order = not predictor.named and not set(features) <= set(table.names)  # fitted on an array
    opened = open_wide(table, id=key, sides=sides, features=None if in_order else features)
    if len(opened.feature_names) != len(features):
        raise InputError(
            f"The model has {len(features):,} unnamed features, and {options.data} has "
            f"{len(opened.feature_names):,} columns. Give one for each, in order, and any --id."
        )
    parcel = Parcel({str(k): coef for k, coef in enumerate(predictor.coef.T)})
    wave = 4 * len(worker_threads())  # so that the driver holds only a few pieces' results
    with progress("predict", len(opened.pieces)) as bar:
        for at in range(0, len(opened.pieces), wave):
            jobs = [(piece, parcel) for piece in opened.pieces[at : at + wave]]
            for batches in run_tasks("predict", _score_rows, jobs):
                for ids, scores in batches:
                    scores = scores + predictor.intercept + _offsets_of(ids, offsets)
                    yield {opened.id_name: ids} if opened.id_name else {}, scores
                bar.advance()


def _score_rows(piece: Piece, parcel: Parcel) -> list[tuple[pa.Array | None, np.ndarray]]:
    coef = np.column_stack([column.to_numpy() for column in parcel.open().columns])
    return [
        (batch.ids, batch.X @ coef + sum(side.to_numpy()[:, None] for side in batch.sides))
        for batch in read_wide(piece)
        if len(batch.X)
    ]


def score_transposed(options: PredictFlags, predictor: Predictor, table: Table) -> Iterator[Scored]:
    opened = open_transposed(table, options.feature)
    samples = strings(opened.samples)
    offsets = _offsets_of(samples, read_offsets(options, predictor, samples))
    names, starts = transposed_ids(opened, predictor.knows)
    _require_features(names, predictor, opened.label)
    rows = np.split(look_up(names, predictor.ids), starts)
    jobs = [
        (p, at >= 0, predictor.coef[at[at >= 0]]) for p, at in zip(opened.pieces, rows, strict=True)
    ]
    scores = np.sum(run_tasks("predict", _score_columns, jobs), axis=0)
    yield {"sample": samples}, scores + predictor.intercept + offsets


def _score_columns(piece: Piece, keep: np.ndarray, coef: np.ndarray) -> np.ndarray:
    total, start = np.zeros((piece.plan, coef.shape[1])), 0
    for values in read_values(piece, keep):
        total += values.T @ coef[start : start + len(values)]
        start += len(values)
    return total


def score_matrix(
    options: PredictFlags, predictor: Predictor, opened: MatrixInput
) -> Iterator[Scored]:
    matrix, label = opened.read(), options.data
    names = feature_ids(matrix.labels, options.feature, predictor.knows, label)
    rows = look_up(names, predictor.ids)
    if opened.kind != "libsvm" or (rows < 0).all():
        _require_features(names, predictor, label)
    elif len(unknown := np.intersect1d(np.flatnonzero(rows < 0), matrix.X.nonzero()[1])):
        # An absent index is a zero, so a count from 0 in place of 1 shows only in this way.
        warnings.warn(
            f"{label} has {len(unknown):,} features that the model does not know, which are "
            f"ignored: {some(names.take(unknown[:6]).to_pylist())}. The model's are "
            f"{some(predictor.ids[:6].to_pylist())}.",
            UserWarning,
            stacklevel=2,
        )
    ids, used = sample_ids(matrix, options.id), np.flatnonzero(rows >= 0)
    if predictor.offset and not options.offsets and predictor.offset[0].name in matrix.columns:
        offsets: np.ndarray | float = own_column(matrix, predictor.offset[0], label)[:, None]
    else:
        offsets = _offsets_of(ids, read_offsets(options, predictor, ids or strings([])))
    X = matrix.X if len(used) == len(rows) else matrix.X[:, used]
    scores = check_matrix(X) @ predictor.coef[rows[used]] + predictor.intercept + offsets
    yield {} if ids is None else {"sample": ids}, scores


def _require_features(names: pa.Array, predictor: Predictor, label: str) -> None:
    if len(missing := predictor.ids.filter(look_up(predictor.ids, names) < 0)):
        others = names.filter(~predictor.knows(names)).to_pylist()
        raise InputError(
            f"{label} lacks {len(missing):,} of the {len(predictor.ids):,} features: "
            f"{some(missing[:6].to_pylist())}.{suggestion(missing[0].as_py(), others)} Its "
            f"features are {some(names[:6].to_pylist())}."
        )
