"""How well a search's choice predicted the rows that it held out, in each field's measure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from ..record.fitted import Fitted, class_numbers, class_scores, predictions
from ..record.search import Appraisal, HeldOut
from ..search.concordance import concordance
from ..search.measures import poisson_deviance, squared_error
from .findings import response_names

_CHANCE = 0.5  # of putting a pair in the right order

# From some rows' linear predictors and their indices. It is NaN if those rows cannot tell.
Measure = Callable[[np.ndarray, np.ndarray], float]


class Score(NamedTuple):
    """A measure of the held-out predictions, its standard error, and the same with no features."""

    measure: str
    value: float
    error: float | None
    no_features: float


def held_out_of(record: Fitted) -> HeldOut | None:
    return None if record.search is None else record.search.held_out


def appraisal_of(record: Fitted) -> Appraisal | None:
    return None if record.search is None else record.search.appraisal


def held_out_scores(record: Fitted) -> list[Score]:
    """The main measure first. One that the data leave undefined is left out."""
    if (appraisal := appraisal_of(record)) is not None:
        return [Score(s.measure, s.value, s.error, s.no_features) for s in appraisal.scores]
    if (held := held_out_of(record)) is None:
        return []
    # A model that was stored without an appraisal has only its mean and error over the folds.
    scores = [_score(name, measure, held) for name, measure in _measures(record, held).items()]
    return [score for score in scores if np.isfinite(score.value)]


def _score(name: str, measure: Measure, held: HeldOut) -> Score:
    # Each fold has its own model, so pairs are compared within folds and never across them.
    order = np.argsort(held.folds, kind="stable")
    folds = np.split(order, np.flatnonzero(np.diff(held.folds[order])) + 1)
    values = np.array([measure(held.scores[rows], rows) for rows in folds])
    if not (usable := np.flatnonzero(np.isfinite(values))).size:  # as with one row in each fold
        return Score(name, measure(held.scores[order], order), None, _CHANCE)
    folds, values = [folds[k] for k in usable], values[usable]
    weights = [held.weights[rows].sum() for rows in folds]
    nulls = [measure(held.null_scores[rows], rows) for rows in folds]
    mean, null = (float(np.average(by_fold, weights=weights)) for by_fold in (values, nulls))
    spread = np.average((values - mean) ** 2, weights=weights)
    error = float(np.sqrt(spread / (len(folds) - 1))) if len(folds) > 1 else None
    return Score(name, mean, error, null)


def _measures(record: Fitted, held: HeldOut) -> dict[str, Measure]:
    y, weights = held.y, held.weights

    def ordered(scores: np.ndarray, rows: np.ndarray) -> float:
        times, events = y[rows, 0], y[rows, 1] > 0
        first = times[events].min(initial=np.inf)
        if not ((times > first) | ((times == first) & ~events)).any():
            return np.nan
        return concordance(times, events, scores[:, 0], weights[rows])

    def auc(scores: np.ndarray, rows: np.ndarray) -> float:
        if len(present := np.unique(y[rows, 0]).astype(int)) < 2:
            return np.nan
        ranked = class_scores(record.loss, scores)
        areas = [
            roc_auc_score(y[rows, 0] == k, ranked[:, k], sample_weight=weights[rows])
            for k in present[int(scores.shape[1] == 1) :]
        ]
        return float(np.mean(areas))

    def accuracy(scores: np.ndarray, rows: np.ndarray) -> float:
        return float(np.average(class_numbers(scores) == y[rows, 0], weights=weights[rows]))

    if record.kind == "survival":
        return {"concordance": ordered}
    if record.kind == "classification":
        return {"AUC" if record.n_rows == 1 else "mean AUC": auc, "accuracy": accuracy}
    errors = {"R2": squared_error}
    if record.loss == "poisson":
        errors = {"deviance explained": poisson_deviance} | errors
    names = [f" of {name}" for name in response_names(record)] if y.shape[1] > 1 else [""]
    return {
        measure + name: _explained(error, record.loss, held, column)
        for measure, error in errors.items()
        for column, name in enumerate(names)
    }


def _explained(
    error: Callable[[np.ndarray, np.ndarray], np.ndarray], loss: str, held: HeldOut, column: int
) -> Measure:
    """The share of the error of the overall mean that is removed. Its mean is the pooled one."""
    y, weights = held.y[:, column], held.weights
    total = np.average(error(y, np.average(y, weights=weights)), weights=weights)

    def measure(scores: np.ndarray, rows: np.ndarray) -> float:
        left = error(y[rows], predictions(loss, None, scores[:, [column]]))
        return float(1 - np.average(left, weights=weights[rows]) / total) if np.ptp(y) else np.nan

    return measure
