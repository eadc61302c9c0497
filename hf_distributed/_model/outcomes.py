"""What differs between regression and classification: the loss, and what is predicted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._runtime.errors import InputError, check_choice, check_number, some
from .._runtime.limits import MAX_CLASSES
from .._solve.objective.losses import LOSSES, Huber, Logistic, Loss, Multinomial, Poisson
from .._tables.user_types import FeaturesLike, SideLike
from .base import HeatFlowModel, fitted_record
from .fit.training import Response, TrainingData
from .inputs.samples import Samples, per_sample
from .nearby import with_scratch_nearby
from .record.fitted import Fitted, log_probabilities

# The predictions for a long table come in pandas, so that they carry their sample ids.
Predictions: TypeAlias = np.ndarray | pd.Series | pd.DataFrame

REGRESSION_LOSSES = [
    name for name, loss in LOSSES.items() if not (loss.classifies or loss.survival)
]


@dataclass(repr=False, eq=False, kw_only=True)
class Regression(RegressorMixin, HeatFlowModel):
    """A model of a numeric response, or of several that share their communities."""

    loss: str = "squared"
    huber_delta: float | Sequence[float] | None = None

    def _read_y(self, y: SideLike) -> np.ndarray:
        values = np.asarray(y)
        several = values.ndim == 2 and values.shape[1] > 1
        return values if several else np.asarray(column_or_1d(y, warn=True))

    def _response(self, samples: Samples) -> Response:
        values, weights, y = samples.y, samples.weights, samples.sides["y"]
        name = check_choice("loss", self.loss, REGRESSION_LOSSES)
        if values.dtype.kind in "US" or any(isinstance(v, str) for v in values[:1].ravel()):
            raise InputError(
                f"y holds text, such as {some(values[:1].ravel())}. For classes, use "
                "HeatFlowClassifier (--loss logistic)."
            )
        count, shares = len(values), weights / weights.sum()
        rows = np.array([per_sample("y", row, count, 0.0) for row in values.reshape(count, -1).T])
        if name == Poisson.name and (rows.min() < 0 or not (rows @ weights).all()):
            raise InputError("The Poisson loss needs counts: y must be at least 0, and not all 0.")
        default = name == Huber.name and self.huber_delta is None
        if name == Huber.name:
            deltas = _deltas(1.0 if default else self.huber_delta, len(rows))
            loss: Loss = Huber(rows, shares, deltas)
        else:
            loss = LOSSES[name](rows, shares)
        if len(rows) == 1:
            (title,) = getattr(y, "columns", [getattr(y, "name", None)])
            named = isinstance(title, str) and title != ""
            return Response(
                [loss], rows[0], weights, name=title if named else None, default_delta=default
            )
        names = [str(name) for name in getattr(y, "columns", range(len(rows)))]
        if len(set(names)) < len(names):
            raise InputError("y repeats the name of a response. Give each a name of its own.")
        return Response([loss], rows.T, weights, names=names, default_delta=default)

    @property
    def huber_delta_(self) -> float | list[float]:
        """Where the Huber loss of the fit turned linear, for each response if there are several."""
        if not self.__sklearn_is_fitted__() or (delta := self._fitted.huber_delta) is None:
            raise AttributeError("The model has no Huber threshold on record.")
        return float(delta[0]) if len(delta) == 1 else delta.tolist()

    def _completed(self, record: Fitted, data: TrainingData, f: np.ndarray) -> Fitted:
        if (names := data.response.names) is None:
            return replace(record, response_name=data.response.name)
        y, predicted = data.response.labels, record.predictions(f.T)
        shares = r2_score(y, predicted, sample_weight=data.weights, multioutput="raw_values")
        return replace(
            record, response_r2=dict(zip(names, np.nan_to_num(shares).tolist(), strict=True))
        )

    def predict(self, X: FeaturesLike, offset: SideLike = None) -> Predictions:
        """Predict the response: with the Poisson loss, its mean.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched by name, and extra ones are ignored.
        offset : array-like of shape (n_samples,), optional
            Added to the linear predictor.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_responses)
            For a LongTable, a Series or data frame indexed by sample id.
        """
        return predict(self, X, offset)

    def score(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike = None, offset: SideLike = None
    ) -> float:
        """The coefficient of determination of the predictions.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`.

        Returns
        -------
        float
        """
        scores, samples = self._scores_for(X, y, sample_weight, offset)
        if isinstance(table := samples.sides["y"], pd.DataFrame):
            scores = _in_order_of(table.columns, scores, self._fitted.row_names or [])
        predicted = self._fitted.predictions(scores)
        return float(r2_score(samples.y, predicted, sample_weight=samples.weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == Poisson.name
        tags.target_tags.multi_output = True
        return tags


@dataclass(repr=False, eq=False, kw_only=True)
class Classification(ClassifierMixin, HeatFlowModel):
    """A logistic model of two classes; for more, one against the rest for each, or a softmax."""

    class_weight: dict[Any, float] | str | None = None
    multi_class: str = "ovr"

    _kind = "classification"

    def _read_y(self, y: SideLike) -> np.ndarray:
        return np.asarray(column_or_1d(y, warn=True))

    def _response(self, samples: Samples) -> Response:
        softmax = check_choice("multi_class", self.multi_class, ("ovr", "multinomial")) != "ovr"
        y, weights, count = samples.y, samples.weights, len(pd.unique(samples.y))
        if count > MAX_CLASSES and not (y.dtype.kind == "f" and (y % 1).any()):
            raise InputError(
                f"y has {count:,} classes; the limit is {MAX_CLASSES:,}. If it is a quantity, use "
                "HeatFlowRegressor (--loss squared). If it names the samples, it is no response."
            )
        check_classification_targets(y)
        classes = np.unique(y)
        if self.class_weight is not None:
            factors = compute_class_weight(
                self.class_weight, classes=classes, y=y, sample_weight=weights
            )
            if not ((factors > 0) & (factors < np.inf)).all():
                raise InputError("Every class_weight must be above 0, and finite.")
            weights = weights * factors[np.searchsorted(classes, y)]
        if len(classes) < 2:
            raise InputError(
                f"y has only one class, {some(classes)}. A classifier needs two or more."
            )
        positives = classes[1:] if len(classes) == 2 else classes
        rows, shares = np.array([y == label for label in positives], float), weights / weights.sum()
        losses: list[Loss] = [Logistic(row[None], shares) for row in rows]
        if softmax and len(rows) > 1:
            losses = [Multinomial(rows, shares)]
        strata = rows[0] if len(rows) == 1 else rows.argmax(axis=0)
        return Response(losses, y, weights, classes, strata)

    @with_scratch_nearby
    def decision_function(self, X: FeaturesLike, offset: SideLike = None) -> Predictions:
        """The log-odds of the second class or, with several, each class's linear predictor.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
        """
        scores, index = fitted_record(self).scores(X, offset)
        return indexed(scores[:, 0] if scores.shape[1] == 1 else scores, index, self.classes_)

    @with_scratch_nearby
    def predict_proba(self, X: FeaturesLike, offset: SideLike = None) -> Predictions:
        """The probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        scores, index = fitted_record(self).scores(X, offset)
        return indexed(self._fitted.probabilities(scores), index, self.classes_)

    @with_scratch_nearby
    def predict_log_proba(self, X: FeaturesLike, offset: SideLike = None) -> Predictions:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0.

        Parameters
        ----------
        X, offset
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        scores, index = fitted_record(self).scores(X, offset)
        return indexed(log_probabilities(self._fitted.loss, scores), index, self.classes_)

    def predict(self, X: FeaturesLike, offset: SideLike = None) -> Predictions:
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
        return predict(self, X, offset)

    def score(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike = None, offset: SideLike = None
    ) -> float:
        """The share of the samples whose class is predicted.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`.

        Returns
        -------
        float
        """
        scores, samples = self._scores_for(X, y, sample_weight, offset)
        predicted = self._fitted.predictions(scores)
        return float(accuracy_score(samples.y, predicted, sample_weight=samples.weights))


@with_scratch_nearby
def predict(model: HeatFlowModel, X: FeaturesLike, offset: SideLike) -> Predictions:
    record = fitted_record(model)
    scores, index = record.scores(X, offset)
    return indexed(record.predictions(scores), index, record.row_names)


def indexed(
    values: np.ndarray, index: pd.Index | None, columns: ArrayLike | None = None
) -> Predictions:
    if index is None:
        return values
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)


def _in_order_of(columns: pd.Index, scores: np.ndarray, names: list[str]) -> np.ndarray:
    """The scores of several responses in the order of y's columns, if those name them."""
    given = [str(column) for column in columns]
    return scores[:, [names.index(n) for n in given]] if sorted(given) == sorted(names) else scores


def _deltas(given: Any, count: int) -> np.ndarray:
    values = list(given) if np.ndim(given) else [given] * count
    if len(values) != count:
        raise InputError(f"huber_delta must be a number, or one for each of {count} responses.")
    return np.array([check_number("huber_delta", value, positive=True) for value in values])
