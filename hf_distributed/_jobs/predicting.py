"""The stage that applies a stored model to a table, and streams the result to a file."""

import posixpath
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._graph.dictionary import to_numpy
from .._model.load import load
from .._model.long_table import look_up
from .._model.outcomes import probabilities
from .._runtime.errors import InputError
from .._runtime.fingerprints import check_files_seen, fingerprint_files
from .._runtime.folder import open_folder
from .._runtime.manifest import fingerprint, read_manifest
from .._runtime.progress import progress
from .._runtime.scratch import Parcel
from .._runtime.shapes import fits
from .._runtime.tasks import run_tasks, worker_threads
from .._runtime.urls import absolute, contains, redact
from .._tables.files import find_files
from .._tables.side import column_names
from .._tables.wide import open_wide, read_wide
from .._tables.write import write_table
from .cluster import joined, scratch_at
from .describe import Facts
from .graphs import text_options
from .options import Predict
from .tables import long_table, looks_long, read_by_sample

Scored = tuple[dict[str, pa.Array], np.ndarray]  # the id column if there is one, and the scores


def check_predict(options: Predict) -> list[str]:
    """Refuse a wrong output, and return the files to read."""
    text_options(options)
    files, roots = find_files([options.data, *filter(None, [options.offsets])])
    if not options.out.lower().endswith((".csv", ".parquet")):
        raise InputError(f"The output {options.out} must end in .csv or .parquet.")
    for root in (*roots, options.model):
        if contains(root, options.out):
            raise InputError(
                f"The output {options.out} would replace or lie inside the input {root}. "
                "Choose a file elsewhere."
            )
    return [file.url for file in files]


def predict_key(options: Predict) -> str:
    """What tells a rerun that the predictions would be the same."""
    manifest = read_manifest(open_folder(options.model), "model")
    settings = {k: v for k, v in vars(options).items() if k not in ("model", "data", "offsets")}
    data = fingerprint_files(check_predict(options))
    return fingerprint([manifest.info, manifest.parts, data, settings | {"out": None}])


def run_predict(options: Predict, overwrite: bool) -> Facts:
    """The output is one file, which is always replaced."""
    info = read_manifest(open_folder(options.model), "model").info
    check_files_seen(check_predict(options))
    model, fitted = load(options.model), {}
    if fits(info, {"columns": dict}):  # only a model fitted by a command knows its columns
        fitted = {role: name for role, name in info["columns"].items() if isinstance(name, str)}
    names: list[str] = []
    with suppress(InputError):  # the reader says what is wrong, once it knows the kind of table
        names = column_names(options.data, text_options(options))
    long = _is_long(options, model, names, bool(info.get("long")))
    scored = (_score_long if long else _score_wide)(options, model, fitted, names)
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


def _is_long(options: Predict, model: Any, names: list[str], was_long: bool) -> bool:
    if options.sample or options.feature or options.value or options.offsets:
        return True
    shared = (look_up(model._ids, pa.array(names, pa.large_string())) >= 0).sum() if names else 0
    if shared == model.n_features_in_:
        return False
    # A long table with no header has the columns 0, 1 and 2, which may be features too.
    few = len(names) <= 3 or not shared
    return (was_long and few) or looks_long(options.data, text_options(options))


def _table(model: Any, ids: dict[str, pa.Array], scores: np.ndarray) -> pa.Table:
    names, columns = [*ids, "prediction"], [*ids.values(), pa.array(model._respond(scores))]
    if hasattr(model, "classes_"):
        names += [f"probability_{label}" for label in model.classes_]
        columns += list(probabilities(scores).T)
    return pa.table(columns, names)


def _score_wide(
    options: Predict, model: Any, fitted: dict[str, str], names: list[str]
) -> Iterator[Scored]:
    known, key = {name.casefold() for name in names}, options.id
    if key is None and "id" in fitted and fitted["id"].casefold() in known:
        key = fitted["id"]
    features = model._ids.cast(pa.large_string()).to_pylist()
    others = [fitted["offset"]] if "offset" in fitted else []
    if others and names and others[0].casefold() not in known:
        raise InputError(f"The model needs the offset {others[0]!r}. Add it to {options.data}.")
    in_order = not model._named and not set(features) <= set(names)  # it was fitted on an array
    opened = open_wide(
        options.data,
        id=key,
        features=None if in_order else features,
        others=others,
        options=text_options(options),
    )
    if len(opened.feature_names) != len(features):
        raise InputError(
            f"The model has {len(features):,} unnamed features, and {options.data} has "
            f"{len(opened.feature_names):,} columns. Give one for each, in order, and any --id."
        )
    parcel = Parcel({str(k): coef for k, coef in enumerate(np.atleast_2d(model.coef_))})
    wave = 4 * len(worker_threads())  # so that the driver holds only a few pieces' results
    with progress("predict", len(opened.pieces)) as bar:
        for at in range(0, len(opened.pieces), wave):
            jobs = [(piece, parcel) for piece in opened.pieces[at : at + wave]]
            for batches in run_tasks("predict", _score_piece, jobs):
                for ids, scores in batches:
                    yield {opened.id_name: ids} if opened.id_name else {}, scores + model.intercept_
                bar.advance()


def _score_piece(piece: Any, parcel: Parcel) -> list[tuple[Any, np.ndarray]]:
    coef = np.column_stack([column.to_numpy() for column in parcel.open().columns])
    return [
        (batch.ids, batch.X @ coef + batch.others.sum(axis=1, keepdims=True))
        for batch in read_wide(piece)
        if len(batch.X)
    ]


def _score_long(
    options: Predict, model: Any, fitted: dict[str, str], names: list[str]
) -> Iterator[Scored]:
    roles: dict[str, Any] = {
        role: getattr(options, role) or (fitted[role] if fitted.get(role) in names else None)
        for role in ("sample", "feature", "value")
    }
    options = replace(options, **roles)
    offset = None
    if ("offset" in fitted) != bool(options.offsets):
        raise InputError(
            "--offsets FILE is needed if, and only if, the model was fitted with --offset."
        )
    if options.offsets:
        wanted, likely = [fitted["offset"]], fitted.get("id", options.sample)
        ids, (values,) = read_by_sample(options.offsets, options.id, likely, wanted, options)
        offset = pd.Series(values, to_numpy(ids))
    scores, index = model._scores(long_table(options.data, options), offset)
    taken = {"feature", "value", *(str(roles[role]).casefold() for role in ("feature", "value"))}
    spare = [name for name in names if name.casefold() not in taken and not name.isdigit()]
    named = [name for name in spare if name == options.sample or name.casefold() == "sample"]
    yield {(named or spare or ["sample"])[0]: pa.array(index)}, scores
