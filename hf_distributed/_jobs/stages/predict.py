"""The stage that applies a stored model to a table, and streams the result to a file."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._model.base import fitted_record
from ..._model.inputs.ids import look_up
from ..._model.inputs.long_table import LongTable
from ..._model.load import load
from ..._model.record.coefficients import Coefficients
from ..._model.record.fitted import Fitted
from ..._model.record.prediction import UNSEEN_VERTICES, Linear, in_waves, product
from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.errors import InputError, some, warn
from ..._runtime.limits import MAX_COLUMNS
from ..._runtime.progress import progress
from ..._runtime.stage.output import check_files_seen, fingerprint_files
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import fingerprint, fits, read_manifest
from ..._runtime.store.urls import absolute, contains, redact
from ..._tables.features.long import long_columns, open_long
from ..._tables.features.matrices import MatrixInput, open_matrix
from ..._tables.features.transposed import open_transposed, read_values
from ..._tables.features.wide import SideColumn, open_named, open_wide, read_wide
from ..._tables.files.find import find_files
from ..._tables.rows.headers import long_header
from ..._tables.rows.ids import as_ids
from ..._tables.rows.pieces import Piece
from ..._tables.rows.table import Table, open_table
from ..._tables.rows.write import write_table
from ..describe import Facts
from ..flags import PredictFlags, text_options
from ..inputs.joining import id_columns, open_second, read_by_sample, strings
from ..inputs.loading import sample_column, sample_ids, transposed_ids
from ..inputs.open import ROLES, feature_ids, given_layout, layout_for_model

OFFSETS_NEEDED = "--offsets FILE is needed if, and only if, the model was fitted with --offset."


class Scored(NamedTuple):
    """Some samples' ids if they have any, the name of that column, and a row of scores for each."""

    ids: pa.Array | None
    id_name: str | None
    scores: np.ndarray


@dataclass(frozen=True)
class Scoring:
    """What `predict` is asked to do.

    `columns` maps each role, such as "id" or "offset", to the column that had it in the fit, and
    `was` is that fit's layout. A model that was fitted in Python has neither.
    """

    options: PredictFlags
    model: Fitted
    columns: dict[str, str]
    was: object

    @cached_property
    def linear(self) -> Linear:
        model = self.model
        return Linear(model.coefficients, model.named, model.estimator, model.added)

    def linear_for(self, table: Table) -> Linear:
        """For a wide table, whose responses are no features even if vertices have their names."""
        sides = {*self.columns.values(), *(self.model.response_r2 or ()), self.options.id}
        return self.linear.narrowed(strings([name for name in table.names if name not in sides]))

    @property
    def offset(self) -> list[SideColumn]:
        name = self.columns.get("offset")
        return [] if name is None else [SideColumn(name, "offset", "numbers")]

    @property
    def offset_in_data(self) -> list[SideColumn]:
        return [] if self.options.offsets else self.offset


def products(scoring: Scoring) -> Iterator[Scored]:
    """``X @ coef`` for DATA, plus any offsets that DATA holds."""
    options, model, was = scoring.options, scoring.model, scoring.was
    if matrix := open_matrix(options.data, text_options(options)):
        if options.layout or options.sample or options.value:  # released, so not refused
            warn(
                f"The format of {options.data} fixes its layout, so --layout, "
                "--sample and --value are ignored."
            )
        return _of_matrix(scoring, matrix)
    # These may show that the first row is a header. No table has more columns than this.
    features = model.coefficients.ids.head(MAX_COLUMNS).cast(pa.large_string()).to_pylist()
    values = [*(side.name for side in scoring.offset), *features]
    key = scoring.columns.get("id")
    try:
        table = open_named(options.data, [options.id, key, *values], text_options(options))
    except InputError:  # a long table needs no header, and its own reader may do better
        roles = options.sample or options.feature or options.value or options.offsets
        if roles or "long" in (options.layout, was):
            return _of_long(scoring)
        raise
    fitted_roles = all(scoring.columns.get(role) in table.names for role in ROLES)
    layout = "transposed" if table.framed else options.layout
    expected = replace(model, coefficients=scoring.linear_for(table).coefficients)
    layout = layout or layout_for_model(options, table, expected, was, fitted_roles)
    if layout == "long":
        return _of_long(scoring)
    if layout == "transposed":
        return _of_transposed(scoring, table)
    if was in ("transposed", "matrix") and model.named:  # such a fit named no column of ids
        key = next(iter(id_columns(table, ["sample"], values)), None) or key
    return _of_wide(scoring, table, key)


def _of_wide(scoring: Scoring, table: Table, fitted_key: str | None) -> Iterator[Scored]:
    options, linear, sides = scoring.options, scoring.linear_for(table), scoring.offset_in_data
    known, key = {name.casefold() for name in table.names}, options.sample or options.id
    features = linear.ids.cast(pa.large_string()).to_pylist()
    if key is None and fitted_key is not None and fitted_key.casefold() in known:
        key = fitted_key
    if options.offsets or options.covariates:  # a join needs the ids
        key = key or next(iter(id_columns(table, [key], features)), None)
    if sides and str(sides[0].name).casefold() not in known:
        raise InputError(
            f"The model needs the offset {sides[0].name!r}. Add it to {options.data}, or pass "
            "--offsets FILE."
        )
    in_order = not linear.named and not set(features) <= set(table.names)  # fitted on an array
    opened = open_wide(table, id=key, sides=sides, features=None if in_order else features)
    if len(opened.feature_names) != len(features):
        raise InputError(
            f"The model has {len(features):,} unnamed features, and {options.data} has "
            f"{len(opened.feature_names):,} columns. Give one for each, in order, and any --id."
        )
    with progress("predict", len(opened.pieces)) as bar:
        for wave in in_waves(_times_rows, opened.pieces, linear.coefficients.for_tasks()):
            for batches in wave:
                yield from (Scored(ids, opened.id_name, scores) for ids, scores in batches)
                bar.advance()


def _times_rows(piece: Piece, sent: Coefficients) -> list[tuple[pa.Array | None, np.ndarray]]:
    coef = sent.matrix().T
    return [
        (batch.ids, product(batch.X, coef) + sum(side.to_numpy()[:, None] for side in batch.sides))
        for batch in read_wide(piece)
        if len(batch.X)
    ]


def _of_transposed(scoring: Scoring, table: Table) -> Iterator[Scored]:
    if scoring.offset_in_data:
        raise InputError(OFFSETS_NEEDED)
    opened, linear = open_transposed(table, scoring.options.feature), scoring.linear
    names, starts = transposed_ids(opened, linear.coefficients.knows)
    linear = linear.narrowed(names)
    linear.require(names, opened.label)
    known, coef = linear.match(names)
    masks = np.split(known, starts)
    coefs = np.split(coef, np.cumsum([mask.sum() for mask in masks])[:-1])
    jobs = list(zip(opened.pieces, masks, coefs, strict=True))
    scores = np.sum(run_tasks("predict", _times_columns, jobs), axis=0)
    yield Scored(strings(opened.samples), "sample", scores)


def _times_columns(piece: Piece, keep: np.ndarray, coef: np.ndarray) -> np.ndarray:
    total, start = np.zeros((piece.plan, coef.shape[1])), 0
    for values in filter(len, read_values(piece, keep)):
        total += product(values.T, coef[start : start + len(values)])
        start += len(values)
    return total


def _of_long(scoring: Scoring) -> Iterator[Scored]:
    if scoring.offset_in_data:
        raise InputError(OFFSETS_NEEDED)
    options = scoring.options
    table = open_table(options.data, text_options(options), long_header)
    fitted = {role: name for role, name in scoring.columns.items() if name in table.names}
    sample, feature, value = (getattr(options, role) or fitted.get(role) for role in ROLES)
    opened = open_long(table, sample=sample, feature=feature, value=value)
    name = table.names[long_columns(table, sample, feature, value)[0]]
    scores, ids = scoring.linear.times_long(LongTable(opened))
    yield Scored(ids, "sample" if name.isdigit() else name, scores)


def _of_matrix(scoring: Scoring, opened: MatrixInput) -> Iterator[Scored]:
    options, linear = scoring.options, scoring.linear
    matrix, label = opened.read(), options.data
    names = feature_ids(matrix.labels, options.feature, linear.coefficients.knows, label)
    linear = linear.narrowed(names)
    known, coef = linear.match(names)
    if opened.kind != "libsvm" or not known.any():
        linear.require(names, label)
    elif len(unknown := np.intersect1d(np.flatnonzero(~known), matrix.X.nonzero()[1])):
        # An absent index is a zero, so a count from 0 in place of 1 shows only in this way.
        warnings.warn(
            f"{label} has {len(unknown):,} features that the model does not know, which are "
            f"ignored: {some(names.take(unknown[:6]).to_pylist())}. The model's are "
            f"{some(linear.ids[:6].to_pylist())}. {UNSEEN_VERTICES}",
            UserWarning,
            stacklevel=2,
        )
    scores = product(matrix.X if known.all() else matrix.X[:, np.flatnonzero(known)], coef)
    for side in scoring.offset_in_data:
        if side.name not in matrix.columns:
            raise InputError(OFFSETS_NEEDED)
        scores = scores + sample_column(matrix, side, label)[:, None]
    yield Scored(sample_ids(matrix, options.id), "sample", scores)


def check_predict(options: PredictFlags) -> list[str]:
    """Refuse a wrong output, and return the files to read."""
    text_options(options)
    given_layout(options.layout)
    places = filter(None, [options.data, options.offsets, options.covariates])
    files, roots = find_files(list(dict.fromkeys(places)))
    if not options.out.lower().endswith((".csv", ".parquet")):
        raise InputError(f"The output {options.out} must end in .csv or .parquet.")
    for root in (*roots, options.model):
        if contains(root, options.out):
            raise InputError(
                f"The output {options.out} would replace or lie inside the input {root}. "
                "Choose a file elsewhere."
            )
    return [file.url for file in files]


def predict_key(options: PredictFlags) -> str:
    """A hash of the model, the data and the flags. While it is the same, so are the predictions."""
    manifest = read_manifest(open_folder(options.model), "model")
    paths = ("model", "data", "offsets", "covariates")
    settings = {k: v for k, v in vars(options).items() if k not in paths}
    data = fingerprint_files(check_predict(options))
    return fingerprint([manifest.info, manifest.parts, data, settings | {"out": None}])


def run_predict(options: PredictFlags, overwrite: bool) -> Facts:
    """Write the predictions. They are one file, which is replaced whatever `overwrite` is."""
    info = read_manifest(open_folder(options.model), "model").info
    check_files_seen(check_predict(options))
    model, fitted = fitted_record(load(options.model)), {}
    if fits(info, {"columns": dict}):  # only a model fitted by a command knows its columns
        fitted = {role: name for role, name in info["columns"].items() if isinstance(name, str)}
    covariates = (
        [str(name) for name in info["covariates"]] if fits(info, {"covariates": list}) else []
    )
    alone, effects = _split_off(model, covariates, options)
    scoring = Scoring(options, alone, fitted, "long" if info.get("long") else info.get("layout"))
    scored = products(scoring)
    if options.offsets:
        if not scoring.offset:
            raise InputError(OFFSETS_NEEDED)
        scored = _add_from(options.offsets, scoring.offset, np.ones((1, 1)), scored, scoring)
    if options.covariates:
        sides = [SideColumn(name, "covariates", "numbers") for name in covariates]
        scored = _add_from(options.covariates, sides, effects, scored, scoring)
    rows: list[int] = []

    def tables() -> Iterator[pa.Table]:
        for batch in scored:
            rows.append(len(batch.scores))
            yield _table(model, batch)
        if not sum(rows):
            raise InputError(f"{options.data} has no rows.")

    write_table(tables(), options.out)
    return {"kind": "predictions", "path": redact(absolute(options.out)), "n_samples": sum(rows)}


def _split_off(model: Fitted, names: list[str], options: PredictFlags) -> tuple[Fitted, np.ndarray]:
    """The model that scores DATA alone, and a row of coefficients for each of the covariates."""
    if options.covariates and not names:
        raise InputError(
            "The model took no covariates from the responses' file. Leave out --covariates."
        )
    if not names:
        return model, np.empty((0, len(model.intercept)))
    if not options.covariates:
        raise InputError(
            f"The model needs the covariates {some(names)}, which its fit took from the responses' "
            "file. Pass --covariates FILE, with those columns and the sample ids."
        )
    ids, coef = model.ids, model.coef
    places = look_up(strings(names), ids)
    if (places < 0).any():
        raise InputError(f"{options.model} lists covariates that it does not have. Fit it again.")
    rest = np.delete(np.arange(len(ids)), places)
    alone = Coefficients.of(ids.take(rest), coef[:, rest], model.support[rest])
    if added := model.added:
        added = range(*np.searchsorted(rest, [added.start, added.stop]))
    return replace(model, coefficients=alone, added=added), coef[:, places].T


def _add_from(
    file: str, sides: list[SideColumn], coef: np.ndarray, scored: Iterator[Scored], scoring: Scoring
) -> Iterator[Scored]:
    """Add the columns `sides` of a second file, times `coef`, to the scores of the same samples."""
    options, second = scoring.options, None
    table = open_second(file, [options.id, *(side.name for side in sides)], options)
    key = options.id if str(options.id).casefold() in map(str.casefold, table.names) else None
    for batch in scored:
        if batch.ids is None:
            raise InputError(f"The data has no sample ids to join {table.label} on. Pass --id.")
        ids = as_ids(batch.ids)
        if second is None:  # the first samples show which of its columns has the ids
            likely = [scoring.columns.get("id"), options.sample, scoring.columns.get("sample")]
            second = read_by_sample(table, sides, key, likely, ids)
        if ((rows := look_up(ids, second.ids)) < 0).any():
            raise InputError(
                f"{second.file} has no {sides[0].option} for the samples "
                f"{some(ids.filter(rows < 0)[:6].to_pylist())}. Add them."
            )
        values = np.column_stack([column[rows] for column in second.columns])
        yield batch._replace(scores=batch.scores + values @ coef)


def _table(model: Fitted, batch: Scored) -> pa.Table:
    scores = batch.scores + model.intercept
    predictions = model.predictions(scores)
    names, columns = ["prediction"], [predictions]
    if predictions.ndim == 2:
        names, columns = (
            [f"prediction_{name}" for name in model.row_names or ()],
            list(predictions.T),
        )
    if model.classes is not None:
        names += [f"probability_{label}" for label in model.classes]
        columns += list(model.probabilities(scores).T)
    if batch.ids is not None and batch.id_name:
        return pa.table([batch.ids, *columns], [batch.id_name, *names])
    return pa.table(columns, names)
