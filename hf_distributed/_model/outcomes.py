"""What differs between regression and classification: the loss, and what is predicted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from .._runtime.errors import InputError, check_choice, check_number, some
from .._solve.losses import Huber, Logistic, Poisson, Squared
from .base import HeatFlowModel, Outcome
from .study import per_sample


@dataclass(repr=False, eq=False, kw_only=True)
class Regression(RegressorMixin, HeatFlowModel):
    """A model of a numeric response."""

    loss: str = "squared"
    huber_delta: float | None = None

    def _outcome(self, y: np.ndarray, weights: np.ndarray) -> Outcome:
        loss = check_choice("loss", self.loss, ("squared", "huber", "poisson"))
        if y.dtype.kind in "US" or (y.dtype.kind == "O" and isinstance(y[0], str)):
            raise InputError(
                f"y holds text, such as {some(y[:1])}. For classes, use HeatFlowClassifier "
                "(--loss logistic)."
            )
        y = per_sample("y", y, len(y), 0.0)
        if loss == "huber":
            given = self.huber_delta
            delta = (
                _robust_delta(y, weights)
                if given is None
                else check_number("huber_delta", given, positive=True)
            )
            return [Huber(y, delta)], None, weights
        if loss == "poisson" and (y.min() < 0 or not weights @ y):
            raise InputError("The Poisson loss needs counts: y must be at least 0, and not all 0.")
        return [Poisson(y) if loss == "poisson" else Squared(y)], None, weights

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Predict the response: with the Poisson loss, its mean.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched by name, and extra ones are ignored.
        offset : array-like of shape (n_samples,), optional
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples,)
            For a LongTable, a Series indexed by sample id.
        """
        scores, index = self._scores(X, offset)
        return _indexed(self._respond(scores), index)

    def _respond(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores[:, 0]) if self._loss == "poisson" else scores[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination of the predictions.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        scores, weights = self._scores_for(X, y, sample_weight)
        return float(r2_score(np.asarray(y), self._respond(scores), sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class Classification(ClassifierMixin, HeatFlowModel):
    """A logistic model of two classes, or one for each of several against the rest."""

    class_weight: Any = None

    def _outcome(self, y: np.ndarray, weights: np.ndarray) -> Outcome:
        check_classification_targets(y)
        classes = np.unique(y[weights > 0])
        if self.class_weight is not None:
            kept = weights > 0
            factors = compute_class_weight(
                self.class_weight, classes=classes, y=y[kept], sample_weight=weights[kept]
            )
            if not (factors > 0).all():
                raise InputError("Every class_weight must be above 0.")
            weights = weights * factors[np.minimum(np.searchsorted(classes, y), len(classes) - 1)]
        if len(classes) < 2:
            raise InputError(
                f"y has only one class, {some(classes)}. A classifier needs two or more."
            )
        positives = classes[1:] if len(classes) == 2 else classes
        return [Logistic((y == label).astype(float)) for label in positives], classes, weights

    def decision_function(self, X: Any, offset: Any = None) -> Any:
        """The log-odds of the second class or, with several, of each against the rest.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
        """
        scores, index = self._scores(X, offset)
        return _indexed(scores[:, 0] if scores.shape[1] == 1 else scores, index, self.classes_)

    def predict_proba(self, X: Any, offset: Any = None) -> Any:
        """The probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        scores, index = self._scores(X, offset)
        return _indexed(probabilities(scores), index, self.classes_)

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Predict the most likely class.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched by name, and extra ones are ignored.
        offset : array-like of shape (n_samples,), optional
            Added to the log-odds.

        Returns
        -------
        ndarray of shape (n_samples,)
            For a LongTable, a Series indexed by sample id.
        """
        scores, index = self._scores(X, offset)
        return _indexed(self._respond(scores), index)

    def _respond(self, scores: np.ndarray) -> np.ndarray:
        best = (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[best])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the samples whose class is predicted.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
        """
        scores, weights = self._scores_for(X, y, sample_weight)
        return float(accuracy_score(np.asarray(y), self._respond(scores), sample_weight=weights))


def probabilities(scores: np.ndarray) -> np.ndarray:
    """Class probabilities from a column of log-odds for each model."""
    if scores.shape[1] == 1:
        return np.asarray(expit(scores * [-1, 1]))
    return np.asarray(softmax(log_expit(scores), axis=1))


def _indexed(values: np.ndarray, index: pd.Index | None, columns: Any = None) -> Any:
    if index is None:
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)


def _robust_delta(y: np.ndarray, weights: np.ndarray) -> float:
    """1.345 robust standard deviations of y, which is 95% efficient on normal data."""
    distance = np.abs(y - np.quantile(y, 0.5, weights=weights, method="inverted_cdf"))
    spread = np.quantile(distance, 0.5, weights=weights, method="inverted_cdf") / 0.6745
    return 1.345 * float(spread or np.average(distance, weights=weights) or 1.0)
