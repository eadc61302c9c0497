"""A model's measures on new labelled samples, and how it differs from another model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._runtime.errors import InputError, some, warn
from ..._runtime.store.manifest import JsonObject
from ..._solve.objective.free import FreeColumns
from ..._solve.objective.losses import LOSSES, Cox, Huber, Loss, Poisson
from ..._solve.objective.problem import NullModel
from ..inputs.ids import look_up
from ..inputs.samples import Samples, per_sample
from ..record.fitted import Fitted, class_numbers, class_scores, log_probabilities
from ..search.concordance import concordance
from ..search.measures import CoxLosses, poisson_deviance, sample_losses

_UNKNOWN_CLASS = np.log(1e-15)  # the chance that a model gives to a class that it never saw
_LISTED = 10


@dataclass(frozen=True)
class Judge:
    """Measures linear predictors on `samples`. Every model is judged by the loss of `first`."""

    first: Fitted
    samples: Samples

    def __post_init__(self) -> None:
        if self.first.kind == "survival" and not self.samples.y[:, 1].any():
            raise InputError("Every sample is censored, so there is nothing to evaluate.")
        if self.first.classes is None:
            return
        if len(unknown := pd.unique(self.samples.y[self._classes(self.first) < 0])):
            message = f"The model does not know the classes {some(unknown)}"
            if (self._classes(self.first) < 0).all():
                raise InputError(f"{message}. Its own are {some(self.first.classes)}.")
            warn(f"{message}. It counts as giving them a chance of 1e-15.")

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.samples.weights))

    def difference(self, losses: np.ndarray, others: np.ndarray) -> JsonObject:
        """The mean of the samples' paired differences, and its standard error."""
        gaps, shares = losses - others, self.samples.weights / self.samples.weights.sum()
        mean, count = self.mean(gaps), len(gaps)
        variance = np.sum((shares * (gaps - mean)) ** 2) * count / np.float64(count - 1)
        return {"difference": mean, "standard_error": float(np.sqrt(variance))}

    def losses(self, record: Fitted, scores: np.ndarray) -> np.ndarray:
        """Each sample's loss. `scores` are the linear predictors of `record`."""
        rows = np.arange(len(scores))
        if record.classes is not None:
            classes, chances = self._classes(record), log_probabilities(record.loss, scores)
            return -np.where(classes < 0, _UNKNOWN_CLASS, chances[rows, classes])
        if isinstance(self._loss, Cox):
            return CoxLosses(self._loss).of(scores[:, 0], self.samples.weights, rows)
        return sample_losses(self._loss, scores.T, rows)

    def without_features(self) -> np.ndarray:
        """The linear predictors of the best intercepts for these very samples, with the offsets."""
        first, offset, count = self.first, self.samples.offset, len(self.samples.y)
        if first.classes is None:
            loss = self._loss
        else:
            numbers = np.arange(len(first.classes))[-first.n_rows :]  # two classes share one row
            indicators = (self._classes(first) == numbers[:, None]).astype(float)
            loss = LOSSES[first.loss](indicators, self.samples.weights / self.samples.weights.sum())
        if loss.survival:
            return offset[:, None]
        return NullModel.of(loss, FreeColumns(count, True, np.empty((count, 0))), offset).f.T

    def share_fitted(self, record: Fitted, scores: np.ndarray) -> float:
        """Estimate the share of the samples that are rows which `record` was fitted to."""
        if record.training is None:
            return 0.0
        if record.classes is None:
            y = self._loss.y
        else:  # as the first row of the loss had it
            y = (self._classes(record) == (1 if record.n_rows == 1 else 0))[None].astype(float)
        seen = record.training.share_seen(scores.T, y)
        return min(seen * record.n_samples / len(scores), 1.0)

    def measures(self, record: Fitted, scores: np.ndarray) -> dict[str, float]:
        """The field's measures. One that the samples leave undefined is NaN."""
        y, weights = self.samples.y, self.samples.weights
        if record.kind == "survival":
            return {"concordance": concordance(y[:, 0], y[:, 1], scores[:, 0], weights)}
        if record.kind == "classification":
            return self._of_classes(record, scores)
        names = [f" of {name}" for name in record.row_names or ()] or [""]
        predicted = record.predictions(scores).reshape(scores.shape).T
        return {
            measure + name: value
            for name, truth, means in zip(names, self._loss.y, predicted, strict=True)
            for measure, value in self._of_numbers(truth, means).items()
        }

    def _of_numbers(self, y: np.ndarray, means: np.ndarray) -> dict[str, float]:
        error, level = self.mean((y - means) ** 2), np.full(len(y), self.mean(y))
        measures = {
            "R2": 1 - error / self.mean((y - level) ** 2) if np.ptp(y) else np.nan,
            "RMSE": error**0.5,
            "MAE": self.mean(np.abs(y - means)),
        }
        if not isinstance(self._loss, Poisson):
            return measures
        deviance, total = (2 * self.mean(poisson_deviance(y, each)) for each in (means, level))
        explained = 1 - deviance / total if np.ptp(y) else np.nan
        return {"deviance": deviance, "deviance explained": explained} | measures

    def _of_classes(self, record: Fitted, scores: np.ndarray) -> dict[str, float]:
        classes, ranked = self._classes(record), class_scores(record.loss, scores)
        present = np.flatnonzero(np.bincount(classes[classes >= 0]))
        areas = [self._auc(classes == k, ranked[:, k]) for k in present]
        chances = record.probabilities(scores)
        errors = (chances - (classes[:, None] == np.arange(chances.shape[1]))) ** 2
        binary = record.n_rows == 1
        return {
            "AUC" if binary else "mean AUC": float(np.mean(areas)) if areas else np.nan,
            "accuracy": self.mean(class_numbers(scores) == classes),
            "log loss": self.mean(self.losses(record, scores)),
            "Brier score": self.mean(errors[:, 1] if binary else errors.sum(axis=1)),
        }

    def _auc(self, positive: np.ndarray, risks: np.ndarray) -> float:
        ranks, weights = np.unique(risks, return_inverse=True)[1], self.samples.weights
        hits, misses = (np.bincount(ranks, weights * side) for side in (positive, ~positive))
        return float(hits @ (np.cumsum(misses) - misses / 2) / (hits.sum() * misses.sum()))

    @cached_property
    def _labels(self) -> tuple[np.ndarray, list[str]]:
        codes, labels = pd.factorize(self.samples.y)
        return codes, list(map(_spelt, labels))

    def _classes(self, record: Fitted) -> np.ndarray:
        """The number of each sample's class among those of `record`, or -1."""
        assert record.classes is not None
        codes, labels = self._labels
        numbers = {_spelt(label): k for k, label in enumerate(record.classes)}
        return np.array([numbers.get(label, -1) for label in labels])[codes]

    @cached_property
    def _loss(self) -> Loss:
        first, y, count = self.first, self.samples.y, len(self.samples.y)
        shares = self.samples.weights / self.samples.weights.sum()
        if first.kind == "survival":
            return Cox(y[:, 1][None], shares, y[:, 0])
        rows = np.array([per_sample("y", row, count, 0.0) for row in y.reshape(count, -1).T])
        if first.loss == Poisson.name and rows.min() < 0:
            raise InputError("The Poisson loss needs counts: y must be at least 0.")
        if first.huber_delta is not None:
            return Huber(rows, shares, first.huber_delta)
        return LOSSES[first.loss](rows, shares)


def _spelt(label: object) -> str:
    """A class as text, so that 1, 1.0, "1" and True are alike, whatever file they came through."""
    word = str(label)
    if isinstance(label, float):
        word = word.removesuffix(".0")
    return {"True": "1", "true": "1", "False": "0", "false": "0"}.get(word, word)


def check_comparable(record: Fitted, other: Fitted) -> None:
    """Refuse two models whose linear predictors do not mean the same."""
    alike = record.kind == other.kind
    if alike and record.kind == "regression":
        same_link = LOSSES[record.loss].inverse_link is LOSSES[other.loss].inverse_link
        alike = same_link and record.row_names == other.row_names
    if not alike:
        first, second = (
            f"the {each.loss} loss" + (f" for {some(each.row_names)}" if each.row_names else "")
            for each in (record, other)
        )
        raise InputError(f"The models cannot be compared: one has {first}, and the other {second}.")


def unknown_classes(record: Fitted, other: Fitted) -> list[object]:
    """The classes of `record` that `other` never saw."""
    if record.classes is None or other.classes is None:
        return []
    known = set(other.classes.tolist())
    return [label for label in record.classes.tolist() if label not in known]


def changes(record: Fitted, other: Fitted) -> JsonObject:
    """The selected features and the communities that came with `record`, and went with `other`."""
    came, went = _only_in(record, other), _only_in(other, record)
    return {
        name: {"kept": count - came[name]["count"], "came": came[name], "went": went[name]}
        for name, count in (
            ("features", record.n_selected),
            ("communities", int(record.pieces.max(initial=-1)) + 1),
        )
    }


def _only_in(record: Fitted, other: Fitted) -> JsonObject:
    """Counts, and the strongest few. A community counts if `other` selects under half of it."""
    (ids, coef), pieces = record.coefficients.selection, record.pieces
    alone = look_up(ids, other.coefficients.selection.ids) < 0
    order, sizes = np.argsort(-np.linalg.norm(coef, axis=0), kind="stable"), np.bincount(pieces)
    communities = np.flatnonzero(2 * np.bincount(pieces, alone) > sizes)

    def strongest(among: np.ndarray) -> list[object]:
        return list(ids.take(order[among[order]][:_LISTED]).to_pylist())

    listed = [
        {"size": int(sizes[k]), "features": strongest(pieces == k)} for k in communities[:_LISTED]
    ]
    return {
        "features": {"count": int(alone.sum()), "strongest": strongest(alone)},
        "communities": {"count": len(communities), "strongest": listed},
    }
