"""The stage that measures a stored model on new labelled data, and compares it with another."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._model.explain.evaluation import Judge, changes, check_comparable, unknown_classes
from ..._model.inputs.events import is_doubtful, read_events
from ..._model.inputs.samples import Samples, check_samples
from ..._runtime.errors import InputError, check_number, some, warn
from ..._runtime.stage.output import check_files_seen
from ..._tables.features.matrices import LABEL, open_matrix
from ..._tables.features.wide import SideColumn
from ..._tables.files.find import find_files
from ..._tables.rows.ids import as_ids, same_type
from ..describe import Facts
from ..flags import EvaluateFlags, text_options
from ..inputs.joining import join, open_second
from ..inputs.layouts import given_layout
from ..inputs.loading import count_blank
from .scoring import Scoring, products, read_second
from .stored_model import StoredModel

_NOTABLY_FITTED = 0.1  # of the samples
Columns = dict[SideColumn, np.ndarray]


def check_evaluate(options: EvaluateFlags) -> list[str]:
    """Refuse wrong flags, and return the files to read."""
    text_options(options)
    given_layout(options.layout)
    if options.max_loss_ratio is not None:
        check_number("--max-loss-ratio", options.max_loss_ratio, positive=True)
        if options.against is None:
            raise InputError("--max-loss-ratio needs a model to compare with. Add --against.")
    places = dict.fromkeys(filter(None, [options.data, options.responses]))
    return [file.url for file in find_files(list(places))[0]]


def run_evaluate(options: EvaluateFlags, overwrite: bool) -> Facts:
    """The measures. `rejected` says why the model must not be used, or else is None."""
    models = [StoredModel.at(options.model)]
    if options.against is not None:
        models.append(StoredModel.at(options.against, lenient=True))
        check_comparable(models[0].record, models[1].record)
    check_files_seen(check_evaluate(options))
    targets, weight = _targets(options, models[0]), _weight(options, models[0])
    offsets = [_numbers(_offset(options, model, models[0]), "offset") for model in models]
    covariates = [_numbers(name, "covariate") for model in models for name in model.effects]
    sides = list(dict.fromkeys(filter(None, [*targets, weight, *offsets, *covariates])))
    products, columns, counts = _read(options, models, sides)
    samples = _samples(models[0], len(products), targets, columns, weight, offsets[0])
    by_model = np.split(products, [models[0].record.n_rows], axis=1)
    scores = [
        _completed(model, part, columns, offset)[samples.kept]
        for model, part, offset in zip(models, by_model, offsets, strict=False)
    ]
    with np.errstate(all="ignore"):  # what overflows is reported as no number
        facts = _compare(Judge(models[0].record, samples), models, scores)
    facts = {"kind": "evaluation", "n_samples": len(samples.y), "samples": counts} | facts
    facts["max_loss_ratio"], facts["rejected"] = options.max_loss_ratio, None
    if options.max_loss_ratio is not None:
        facts["rejected"] = _too_lossy(facts, options.max_loss_ratio)
    return dict(_as_json(facts))


def _numbers(name: str | None, option: str) -> SideColumn | None:
    return None if name is None else SideColumn(name, option, "numbers")


def _targets(options: EvaluateFlags, model: StoredModel) -> list[SideColumn]:
    """The columns that make up y. By default, they have the names that they had in the fit."""
    record, names = model.record, options.response or model.responses
    if not options.response and (matrix := open_matrix(options.data, text_options(options))):
        names = [LABEL] if matrix.kind == "libsvm" else names
    if len(names) != (count := record.n_rows if record.kind == "regression" else 1):
        raise InputError(f"Name the model's {count} response(s), each with --response COLUMN.")
    if sorted(names) == sorted(model.responses):
        names = model.responses  # in the model's order
    event = options.event or model.columns.get("event")
    if (record.kind == "survival") != (event is not None):
        raise InputError("--event COLUMN is needed if, and only if, the model is of survival.")
    words = record.classes is not None and record.classes.dtype.kind in "UO"
    sides = [SideColumn(name, "response", "labels" if words else "any") for name in names]
    return sides if event is None else [*sides, SideColumn(event, "event")]


def _weight(options: EvaluateFlags, model: StoredModel) -> SideColumn | None:
    name = options.sample_weight or model.columns.get("sample_weight")
    if name and not options.sample_weight:
        with suppress(InputError):  # it is no table, or will be refused later
            table = open_second(options.responses or options.data, [name], options)
            if not table.has(name):
                warn(
                    f"{table.label} lacks the fit's weights, {name!r}, so all samples count alike."
                )
                return None
    return _numbers(name, "sample-weight")


def _offset(options: EvaluateFlags, model: StoredModel, first: StoredModel) -> str | None:
    """A model that was fitted without an offset is given none, unless it is too old to tell."""
    if model.offset is None and model.record.training is not None:
        if options.offset and model is first:
            raise InputError("The model was fitted without an offset. Leave out --offset.")
        return None
    fallback = model.offset and (model.columns.get("offset") or first.offset or model.offset)
    return options.offset or fallback


def _read(
    options: EvaluateFlags, models: list[StoredModel], sides: Sequence[SideColumn]
) -> tuple[np.ndarray, Columns, object]:
    """``X @ coef`` for the samples that have a response, their `sides`, and the join's counts."""
    file, label = options.responses, options.data
    cure = "Name the right column, or pass --responses FILE."
    scoring = Scoring(options, models, [] if file else sides, bool(file), cure)
    batches = list(products(scoring))
    n_blank = sum(batch.n_blank for batch in batches)
    if not (batches := [batch for batch in batches if len(batch.scores)]):
        raise InputError(f"{label} has no rows with a response, so there is nothing to evaluate.")
    scores = np.concatenate([batch.scores for batch in batches])
    if file is None:
        columns = map(np.concatenate, zip(*(batch.sides for batch in batches), strict=True))
        counts = count_blank(len(scores), n_blank, label)
        return scores, dict(zip(sides, columns, strict=True)), counts
    second = read_second(file, sides, batches[0], scoring)
    ids = pa.concat_arrays(same_type([as_ids(batch.ids) for batch in batches]))
    rows, counts = join(ids, second, label, absent_is_zero=batches[0].long)
    if batches[0].long:  # as in a fit, a sample with a response and no entries is all zeros
        listed = np.zeros((len(second.ids), scores.shape[1]))
        listed[rows[rows >= 0]] = scores[rows >= 0]
        return listed, dict(zip(sides, second.columns, strict=True)), counts
    matched = [column[rows[rows >= 0]] for column in second.columns]
    return scores[rows >= 0], dict(zip(sides, matched, strict=True)), counts


def _samples(
    model: StoredModel,
    count: int,
    targets: list[SideColumn],
    columns: Columns,
    weight: SideColumn | None,
    offset: SideColumn | None,
) -> Samples:
    record, y = model.record, pd.DataFrame(dict(enumerate(columns[side] for side in targets)))
    if record.kind == "survival":  # the flags say which is which, whatever the names suggest
        y = y.set_axis(
            ["time", targets[1].name if is_doubtful(targets[1].name) else "event"], axis=1
        )

    def read_y(y: pd.DataFrame) -> np.ndarray:
        if record.kind == "survival":
            event_value = model.manifest.info["estimator_parameters"].get("event_value")
            return read_events(y, event_value, record.event_coding)
        return np.asarray(y if y.shape[1] > 1 else y.iloc[:, 0])

    given = {"y": y, "sample_weight": weight and columns[weight]}
    return check_samples(given | {"offset": offset and columns[offset]}, count, read_y)


def _completed(
    model: StoredModel, products: np.ndarray, columns: Columns, offset: SideColumn | None
) -> np.ndarray:
    """The linear predictors."""
    scores = products + model.record.intercept
    for name, effect in model.effects.items():
        scores += np.outer(columns[SideColumn(name, "covariate", "numbers")], effect)
    return scores if offset is None else scores + columns[offset][:, None]


def _compare(judge: Judge, models: list[StoredModel], scores: list[np.ndarray]) -> Facts:
    record = models[0].record
    losses = [judge.losses(model.record, f) for model, f in zip(models, scores, strict=True)]
    facts, *others = map(_facts, [judge] * len(models), models, scores, losses)
    plain = judge.losses(record, judge.without_features())
    facts["no_features"] = {"loss": judge.mean(plain)} | judge.difference(losses[0], plain)
    for other in others:
        other["ratio"] = float(np.divide(facts["loss"], other["loss"]))
        other |= judge.difference(losses[0], losses[1]) | changes(record, models[1].record)
        other["unknown_classes"] = unknown_classes(record, models[1].record)
        facts["against"] = other
    return facts


def _facts(judge: Judge, model: StoredModel, scores: np.ndarray, losses: np.ndarray) -> Facts:
    if (share := judge.share_fitted(model.record, scores)) >= _NOTABLY_FITTED:
        warn(
            f"About {share:.0%} of the samples are rows that {model.path} was fitted to, which "
            "flatter it. Evaluate on samples that the fit did not see."
        )
    finite = np.isfinite(scores).all()
    return {
        "model": model.path,
        "recipe": model.manifest.key,
        "loss": judge.mean(losses) if finite else math.nan,
        "measures": judge.measures(model.record, scores) if finite else {},
        "share_fitted": share,
    }


def _too_lossy(facts: Facts, most: float) -> str | None:
    loss, other = facts["loss"], facts["against"]
    if not math.isfinite(loss) or math.isnan(other["loss"]):
        return f"The losses are {some([loss, other['loss']])}, so the models cannot be compared."
    if unknown := other["unknown_classes"]:  # they would make any new model look the better one
        return (
            f"{facts['model']} has the classes {some(unknown)}, which {other['model']} lacks, so "
            "their losses cannot be compared. Check the spelling of the labels. If the classes are "
            "meant, start afresh with no model to compare with."
        )
    if loss <= most * other["loss"]:
        return None
    return (
        f"The loss of {facts['model']} is {loss:.6g} on {facts['n_samples']:,} samples. That is "
        f"{other['ratio']:.4g} times the {other['loss']:.6g} of {other['model']}, and "
        f"the max-loss-ratio allows {most:g}."
    )


def _as_json(facts: Facts) -> Facts:
    """JSON has no NaN and no infinity, so they become None."""
    plain = {k: _as_json(v) if isinstance(v, dict) else v for k, v in facts.items()}
    return plain | {
        k: None for k, v in facts.items() if isinstance(v, float) and not math.isfinite(v)
    }
