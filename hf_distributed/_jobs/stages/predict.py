"""The stage that applies a stored model to a table, and streams the result to a file."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..._model.inputs.ids import look_up
from ..._model.record.fitted import Fitted
from ..._model.record.prediction import warn_of_no_entries
from ..._runtime.errors import InputError, check_number, some
from ..._runtime.stage.output import check_files_seen, fingerprint_files
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import fingerprint, read_manifest
from ..._runtime.store.urls import absolute, contains, redact
from ..._tables.features.wide import SideColumn
from ..._tables.files.find import find_files
from ..._tables.rows.ids import as_ids
from ..._tables.rows.write import write_table
from ..describe import Facts
from ..flags import PredictFlags, text_options
from ..inputs.joining import strings
from ..inputs.layouts import given_layout
from .scoring import Scored, Scoring, products, read_second
from .stored_model import StoredModel

_LATER_FLAGS = ("repeats", "times")


def check_predict(options: PredictFlags) -> list[str]:
    """Refuse a wrong output, and return the files to read."""
    text_options(options)
    given_layout(options.layout)
    _times(options)
    places = filter(None, [options.data, options.offsets, options.covariates, options.samples])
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


def _times(options: PredictFlags) -> list[float]:
    words = [word for given in options.times or () for word in given.split(",")]
    try:
        return list(dict.fromkeys(check_number("Each time", float(word)) for word in words))
    except ValueError:
        raise InputError(
            f"--times must be numbers of at least 0, with commas between them, not {some(words)}."
        ) from None


def predict_key(options: PredictFlags) -> str:
    """A hash of the model, the data and the flags. While it is the same, so are the predictions."""
    manifest = read_manifest(open_folder(options.model), "model")
    paths = ("model", "data", "offsets", "covariates", "samples")
    # These count only if they are given, so that older predictions stay up to date.
    unused = [name for name in _LATER_FLAGS if getattr(options, name) is None]
    settings = {k: v for k, v in vars(options).items() if k not in (*paths, *unused)}
    settings |= {"out": None} | ({"samples": True} if options.samples else {})
    data = fingerprint_files(check_predict(options))
    return fingerprint([manifest.info, manifest.parts, data, settings])


def run_predict(options: PredictFlags, overwrite: bool) -> Facts:
    """Write the predictions. They are one file, which is replaced whatever `overwrite` is."""
    model, times = StoredModel.at(options.model), _times(options)
    check_files_seen(check_predict(options))
    _check_against(model, options)
    offset = [] if model.offset is None else [SideColumn(model.offset, "offset", "numbers")]
    joined = bool(options.offsets or options.covariates)
    cure = "Add it, or pass --offsets FILE."
    scoring = Scoring(options, [model], [] if options.offsets else offset, joined, cure)
    scored = products(scoring)
    if options.samples:
        scored = (_listed(options.samples, batch, scoring) for batch in scored)
    featureless: list[int] = []
    scored = _counting_zeros(scored, featureless)
    if options.offsets:
        scored = _add_from(options.offsets, offset, np.ones((1, 1)), scored, scoring)
    if options.covariates and model.effects:
        sides = [SideColumn(name, "covariates", "numbers") for name in model.effects]
        effects = np.array(list(model.effects.values()))
        scored = _add_from(options.covariates, sides, effects, scored, scoring)
    rows: list[int] = []

    def tables() -> Iterator[pa.Table]:
        for batch in scored:
            if len(batch.scores):
                rows.append(len(batch.scores))
                yield _table(model.record, batch, times)
        if not rows:
            raise InputError(f"{options.data} has no rows.")

    write_table(tables(), options.out)
    counts = {"n_samples": sum(rows), "n_featureless": sum(featureless)}
    return {"kind": "predictions", "path": redact(absolute(options.out)), **counts}


def _counting_zeros(scored: Iterator[Scored], counts: list[int]) -> Iterator[Scored]:
    """Add to `counts` how many samples of each batch have no feature that the model uses."""
    for batch in scored:
        counts.append(int(np.count_nonzero(~batch.scores.any(axis=1))))
        yield batch


def _check_against(model: StoredModel, options: PredictFlags) -> None:
    if options.offsets and model.offset is None:
        raise InputError("The model has no record of an offset in its fit. Leave out --offsets.")
    if options.covariates and not model.covariates:
        raise InputError(
            "The model took no covariates from the responses' file. Leave out --covariates."
        )
    if model.effects and not options.covariates:
        raise InputError(
            f"The model needs the covariates {some(model.effects)}, which its fit took from the "
            "responses' file. Pass --covariates FILE, with those columns and the sample ids."
        )
    if options.times and model.record.baseline is None:
        raise InputError("--times is for a model of survival (--loss cox). Leave it out.")


def _listed(file: str, batch: Scored, scoring: Scoring) -> Scored:
    """The samples that a file lists, in its order."""
    if not batch.long:
        raise InputError("--samples is for a long table, which cannot list them. Leave it out.")
    listed = read_second(file, [], batch, scoring)
    ids, theirs = listed.ids, as_ids(batch.ids)
    if listed.named and look_up(strings([listed.key]), theirs)[0] >= 0:
        raise InputError(
            f"The first row of {file} is the sample {listed.key!r}, but looks like a header. Put "
            "a row with the word id above it."
        )
    if ((rows := look_up(ids, theirs)) < 0).all():
        raise InputError(
            f"No sample of {file} is in {scoring.options.data}. The first has "
            f"{some(ids[:6].to_pylist())}, and the second has {some(theirs[:6].to_pylist())}."
        )
    scores = np.where(rows[:, None] < 0, 0.0, batch.scores[rows])  # with no row, it is all zeros
    return batch._replace(ids=ids, scores=scores, long=False)


def _add_from(
    file: str, sides: list[SideColumn], coef: np.ndarray, scored: Iterator[Scored], scoring: Scoring
) -> Iterator[Scored]:
    """Add the columns `sides` of a second file, times `coef`, to the scores of the same samples."""
    second = None
    for batch in scored:
        second = second or read_second(file, sides, batch, scoring)
        ids = as_ids(batch.ids)
        if ((rows := look_up(ids, second.ids)) < 0).any():
            raise InputError(
                f"{second.file} has no {sides[0].option} for the samples "
                f"{some(ids.filter(rows < 0)[:6].to_pylist())}. Add them."
            )
        if batch.long:
            warn_of_no_entries(second.ids, ids, second.file, "List them in --samples FILE.")
        values = np.column_stack([column[rows] for column in second.columns])
        yield batch._replace(scores=batch.scores + values @ coef)


def _table(model: Fitted, batch: Scored, times: list[float]) -> pa.Table:
    scores = batch.scores + model.intercept + sum(offset[:, None] for offset in batch.sides)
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
    if model.baseline is not None and times:
        names += [f"survival_{time:.15g}" for time in times]
        columns += list(model.baseline.survival(scores[:, 0], np.array(times)).T)
    if batch.ids is not None and batch.id_name:
        return pa.table([batch.ids, *columns], [batch.id_name, *names])
    return pa.table(columns, names)
