"""The stage that applies a stored model to a table, and streams the result to a file."""

import posixpath
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..._model.base import fitted_record
from ..._model.inputs.ids import look_up
from ..._model.load import load
from ..._model.record.coefficients import Coefficients
from ..._model.record.fitted import Fitted
from ..._runtime.errors import InputError, some
from ..._runtime.stage.fingerprints import check_files_seen, fingerprint_files
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import fingerprint, read_manifest
from ..._runtime.store.shapes import fits
from ..._runtime.store.urls import absolute, contains, redact
from ..._tables.features.side import SideColumn
from ..._tables.files.find import find_files
from ..._tables.rows.ids import as_ids
from ..._tables.rows.write import write_table
from ..cluster import joined, scratch_at
from ..describe import Facts
from ..flags import PredictFlags, text_options
from ..inputs.joining import open_second, read_by_sample, strings
from ..inputs.layouts import given_layout
from .products import OFFSETS_NEEDED, Scored, Scoring, products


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

    with scratch_at(posixpath.dirname(absolute(options.out))) if joined() else nullcontext():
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
    return replace(model, coefficients=alone), coef[:, places].T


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
