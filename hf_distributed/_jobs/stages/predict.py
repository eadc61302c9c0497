"""The stage that applies a stored model to a table, and streams the result to a file."""

import posixpath
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._graph.dictionary import to_numpy
from ..._model.base import fitted_record
from ..._model.inputs.long_table import LongTable
from ..._model.load import load
from ..._model.record.fitted import Fitted
from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_COLUMNS
from ..._runtime.stage.fingerprints import check_files_seen, fingerprint_files
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import fingerprint, read_manifest
from ..._runtime.store.shapes import fits
from ..._runtime.store.urls import absolute, contains, redact
from ..._tables.features.long import long_columns, open_long
from ..._tables.features.matrices import open_matrix
from ..._tables.features.side import SideColumn, open_named, read_columns
from ..._tables.files.find import find_files
from ..._tables.rows.headers import is_number, long_header
from ..._tables.rows.ids import as_ids
from ..._tables.rows.table import Table, open_table
from ..._tables.rows.write import write_table
from ..cluster import joined, scratch_at
from ..describe import Facts
from ..flags import PredictFlags
from ..inputs.covariates import add_covariates, split_off
from ..inputs.joining import id_columns, strings
from ..inputs.layouts import UnclearLayout, as_long, given_layout, names_long
from .graphs import text_options
from .predictor import Predictor, Scored, read_offsets, score_matrix, score_transposed, score_wide

_ROLES = ("sample", "feature", "value")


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
    alone, effects = split_off(model, covariates, options)
    predictor = Predictor(alone.coefficients, alone.named, alone.intercept, fitted)
    scored = _score(options, alone, predictor, "long" if info.get("long") else info.get("layout"))
    if covariates:
        scored = add_covariates(scored, options, predictor, covariates, effects)
    rows: list[int] = []

    def tables() -> Iterator[pa.Table]:
        for ids, scores in scored:
            rows.append(len(scores))
            yield _table(model, ids, scores)
        if not sum(rows):
            raise InputError(f"{options.data} has no rows.")

    with scratch_at(posixpath.dirname(absolute(options.out))) if joined() else nullcontext():
        write_table(tables(), options.out)
    return {"kind": "predictions", "path": redact(absolute(options.out)), "n_samples": sum(rows)}


def _score(
    options: PredictFlags, model: Fitted, predictor: Predictor, was: object
) -> Iterator[Scored]:
    """Score DATA, whatever its form. `was` is the layout that the model was fitted on."""
    text = text_options(options)
    if matrix := open_matrix(options.data, text):
        return score_matrix(options, predictor, matrix)
    # These may show that the first row is a header. No table has more columns than this.
    features = predictor.coefficients.ids.head(MAX_COLUMNS).cast(pa.large_string()).to_pylist()
    ids, offset = (
        [options.id, predictor.columns.get("id")],
        [side.name for side in predictor.offset],
    )
    try:
        table = open_named(options.data, [*ids, *offset, *features], text)
    except InputError:  # a long table needs no header, and its own reader may do better
        if options.layout == "long" or was == "long" or _names_a_role(options):
            return _score_long(options, model, predictor)
        raise
    layout = (
        "transposed" if table.framed else options.layout or _layout(options, predictor, table, was)
    )
    if layout == "long":
        return _score_long(options, model, predictor)
    if layout == "transposed":
        return score_transposed(options, predictor, table)
    if was in ("transposed", "matrix") and predictor.named:  # such a fit named no column of ids
        found = next(iter(id_columns(table, ["sample"], [*offset, *features])), None)
        predictor = replace(predictor, columns=predictor.columns | ({"id": found} if found else {}))
    return score_wide(options, predictor, table)


def _names_a_role(options: PredictFlags) -> bool:
    return bool(options.sample or options.feature or options.value or options.offsets)


def _layout(options: PredictFlags, predictor: Predictor, table: Table, was: object) -> str:
    """The layout of a table, from where the model's features are found in it."""
    names, count = table.names, len(predictor.coefficients.ids)
    across = int(predictor.knows(strings(names)).sum())
    complete = across == count and table.named
    fitted_roles = all(predictor.columns.get(role) in names for role in _ROLES)
    if options.value or (not complete and (names_long(names) or fitted_roles)):
        return "long"
    if _names_a_role(options) and not complete and as_long(options.data, options, predictor.knows):
        return "long"
    down, rows = _features_down(
        options, predictor, table, look_further=not across and was != "long"
    )
    if across == count:
        # Ids that are numbers may be found in both places.
        only_down = down == rows == across < len(table.ordinary()) - 1 and was != "wide"
        if down == min(across, rows) and (was == "transposed" or only_down):
            raise UnclearLayout(table.label)
        return "wide"
    if down > across or options.feature:
        return "transposed"
    # A long table with no header has the columns 0, 1 and 2, which may be features too.
    return "long" if was == "long" and (len(names) <= len(_ROLES) or not across) else "wide"


def _features_down(
    options: PredictFlags, predictor: Predictor, table: Table, look_further: bool
) -> tuple[int, int]:
    """The most features that any column of ids names once each, and the rows looked at."""
    if not (table.named and predictor.named):
        return 0, 0
    columns = id_columns(table, [options.feature])
    if len(table.names) <= len(_ROLES):  # it may be a long table of one sample, or of one feature
        columns = {name: cells for name, cells in columns.items() if name == table.names[0]}
        rows = table.peek(range(len(table.names)))
        if all(cell.isdigit() for row in rows for cell in row[:2]) and len(table.names) > 2:
            return 0, 0
    found = [
        (int(predictor.knows(strings(cells)).sum()), len(cells))
        for cells in columns.values()
        if len(set(cells)) == len(cells) or not all(map(is_number, cells))
    ]
    most = max(found, default=(0, 0))
    if not most[0] and look_further and columns:  # a small model's features may be far down
        with suppress(InputError):
            ids = read_columns(table, [SideColumn(next(iter(columns)), "feature", "labels")])[0]
            return int(predictor.knows(as_ids(ids).unique()).sum()), len(ids)
    return most


def _table(model: Fitted, ids: dict[str, pa.Array], scores: np.ndarray) -> pa.Table:
    found = model.predictions(scores)
    names, columns = [*ids, "prediction"], [*ids.values(), found]
    if found.ndim == 2:
        names[-1:], columns[-1:] = [f"prediction_{name}" for name in model.row_names or ()], found.T
    if model.classes is not None:
        names += [f"probability_{label}" for label in model.classes]
        columns += list(model.probabilities(scores).T)
    return pa.table(columns, names)


def _score_long(options: PredictFlags, model: Fitted, predictor: Predictor) -> Iterator[Scored]:
    table = open_table(options.data, text_options(options), long_header)
    fitted = {role: name for role, name in predictor.columns.items() if name in table.names}
    roles: dict[str, Any] = {role: getattr(options, role) or fitted.get(role) for role in _ROLES}
    opened, sample = open_long(table, **roles), long_columns(table, **roles)[0]
    seen = strings([row[0] for row in table.peek([sample])] if options.offsets else [])
    offset = None
    if offsets := read_offsets(replace(options, sample=roles["sample"]), predictor, seen):
        offset = pd.Series(offsets.columns[0], to_numpy(offsets.ids))
    scores, index = model.scores(LongTable(opened), offset)
    name = table.names[sample]
    yield {"sample" if name.isdigit() else name: pa.array(index)}, scores
