"""Applying a scikit-learn scorer to a fold's fit, whose held-out predictions are known already."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import isfunction, signature

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, get_scorer, get_scorer_names, r2_score
from sklearn.utils import ClassifierTags, Tags

from ..._runtime.errors import InputError, some, suggestion
from ..._solve.objective.problem import Point, Problem
from ..._tables.user_types import FeaturesLike, SideLike
from ..fit.path import coef_of
from ..fit.training import TrainingData
from ..inputs.events import in_days
from ..inputs.features import Matrix
from ..record.fitted import Baseline, log_probabilities, predictions, probabilities
from .concordance import concordance

# From the times, the events, the linear predictors and the weights of the training rows.
BaselineOf = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Baseline]


class _FoldModel(BaseEstimator):
    """Stands in for a fold's model. Its predictions are always of the held-out rows."""

    def __init__(
        self,
        data: TrainingData,
        problems: Sequence[Problem],
        points: Sequence[Point],
        rows: np.ndarray,
    ) -> None:
        self.data, self.problems, self.points, self.rows = data, problems, points, rows
        self.loss, self.classes_ = problems[0].loss.name, data.response.classes
        self.scores = np.vstack([point.f[:, rows] for point in points]).T

    def _linear(self) -> tuple[np.ndarray, np.ndarray]:
        coef = list(map(coef_of, self.problems, self.points))
        rows, intercept = self.data.in_columns(coef, np.vstack([p.gamma for p in self.points]))
        whole, single = np.vstack([row.whole() for row in rows]), len(rows) == 1
        return (whole[0], intercept[0]) if self.classes_ is None and single else (whole, intercept)

    @property
    def coef_(self) -> np.ndarray:
        return self._linear()[0]

    @property
    def intercept_(self) -> np.ndarray:
        return self._linear()[1]

    def _scores_of(self, X: FeaturesLike) -> np.ndarray:
        if X.shape[0] != len(self.scores):
            raise InputError("A scorer must predict all the rows that it is given, and no others.")
        return self.scores

    def predict(self, X: FeaturesLike) -> np.ndarray:
        return predictions(self.loss, self.classes_, self._scores_of(X))

    def decision_function(self, X: FeaturesLike) -> np.ndarray:
        scores = self._scores_of(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: FeaturesLike) -> np.ndarray:
        return probabilities(self.loss, self._scores_of(X))

    def predict_log_proba(self, X: FeaturesLike) -> np.ndarray:
        return log_probabilities(self.loss, self._scores_of(X))

    def score(
        self, X: FeaturesLike, y: np.ndarray, sample_weight: np.ndarray | None = None
    ) -> float:
        if self.problems[0].loss.survival:
            return concordance(y["time"], y["event"], self.predict(X), sample_weight)
        metric = r2_score if self.classes_ is None else accuracy_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor" if self.classes_ is None else "classifier"
        tags.classifier_tags = None if self.classes_ is None else ClassifierTags()
        return tags


class _SurvivalFoldModel(_FoldModel):
    """A fold's Cox model, whose baseline hazard comes from the fold's training rows."""

    def __init__(
        self,
        data: TrainingData,
        problems: Sequence[Problem],
        points: Sequence[Point],
        rows: np.ndarray,
        baseline_of: BaselineOf,
    ) -> None:
        super().__init__(data, problems, points, rows)
        self.baseline_of = baseline_of
        self.average = np.average(points[0].f[0] - data.offset, weights=data.weights)
        self.scores = self.scores - self.average

    def _baseline(self) -> Baseline:
        kept = self.data.weights > 0
        y, f = self.data.response.labels[kept], self.points[0].f[0, kept] - self.average
        return self.baseline_of(y["time"], y["event"], f, self.data.weights[kept])

    @property
    def baseline_survival_(self) -> pd.Series:
        baseline = self._baseline()
        curve = baseline.survival(np.zeros(1), baseline.times)[0]
        return pd.Series(curve, pd.Index(baseline.times, name="time"), name="survival")

    def predict_survival_function(
        self, X: FeaturesLike, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        baseline = self._baseline()
        asked = in_days(pd.Series(np.ravel(baseline.times if times is None else times)))
        curves = baseline.survival(self._scores_of(X)[:, 0], asked.to_numpy(float))
        return pd.DataFrame(curves, columns=pd.Index(asked.to_numpy(float), name="time"))


def _default_score(
    model: _FoldModel, X: FeaturesLike, y: np.ndarray, sample_weight: SideLike = None
) -> float:
    return model.score(X, y, sample_weight)


@dataclass(frozen=True)
class Scorer:
    """The scorer that the user chose with `scoring`, called as scikit-learn would call it."""

    function: Callable[..., float]
    baseline_of: BaselineOf | None  # for a Cox model

    @classmethod
    def of(
        cls, scoring: str | Callable[..., float] | None, baseline_of: BaselineOf | None
    ) -> "Scorer | None":
        """Check the estimator's `scoring`. None means that the search goes by the held-out loss."""
        if isfunction(scoring) and scoring.__module__.startswith("sklearn.metrics."):
            raise InputError(
                f"scoring is the metric {scoring.__name__}, and not a scorer. Wrap it with "
                "sklearn.metrics.make_scorer, or give a scorer's name."
            )
        if scoring is None or callable(scoring):
            return None if scoring is None else cls(scoring, baseline_of)
        survival = baseline_of is not None
        names = ["concordance"] if survival else get_scorer_names()
        if not isinstance(scoring, str) or scoring not in names:
            known = "'concordance'" if survival else "one of sklearn.metrics.get_scorer_names()"
            raise InputError(
                f"scoring must be a scorer or {known}, not {scoring!r}.{suggestion(scoring, names)}"
            )
        return cls(_default_score if survival else get_scorer(scoring), baseline_of)

    def _takes_weights(self) -> bool:
        # A scorer of scikit-learn's takes any argument, but the metric inside it may not.
        metric = getattr(self.function, "_score_func", self.function)
        return "sample_weight" in signature(metric).parameters

    def __call__(
        self,
        data: TrainingData,
        weights: np.ndarray,
        problems: Sequence[Problem],
        points: Sequence[Point],
    ) -> float:
        """The score on the rows that have `weights`."""
        rows, features = np.flatnonzero(weights), data.design.features
        # scikit-learn's own scorers only pass X on, so they are spared a copy of it.
        theirs = type(self.function).__module__.startswith("sklearn.")
        real = isinstance(features, Matrix) and not theirs
        X, y = (
            features.matrix[rows] if real else np.empty((len(rows), 0)),
            data.response.labels[rows],
        )
        weighted = np.ptp(weights[rows]) > 0 and self._takes_weights()
        extra = {"sample_weight": weights[rows]} if weighted else {}
        model = _FoldModel(data, problems, points, rows)
        if self.baseline_of is not None:
            model = _SurvivalFoldModel(data, problems, points, rows, self.baseline_of)
        try:
            score = float(self.function(model, X, y, **extra))
            problem = "" if np.isfinite(score) else f"It gave {score}."
        except ValueError as error:
            problem = str(error)
        except AttributeError as error:
            if error.obj is not model:
                raise
            raise InputError(
                f"The scorer asked a fold's model for {error.name}, which it lacks. A scorer may "
                f"use {_offered(data)}. For anything else, use scikit-learn's GridSearchCV."
            ) from None
        if problem:
            raise InputError(f"The scorer failed on a fold. {_cure(data, y)}{problem}")
        return score


def _offered(data: TrainingData) -> str:
    shared = "predict, score, coef_ and intercept_"
    if data.response.losses[0].survival:
        return f"predict_survival_function, baseline_survival_, {shared}"
    if data.response.classes is None:
        return shared
    return f"predict_proba, predict_log_proba, decision_function, classes_, {shared}"


def _cure(data: TrainingData, y: np.ndarray) -> str:
    classes = data.response.classes
    if classes is None or not len(absent := np.setdiff1d(classes, y)):
        return ""
    return (
        f"The fold holds out no sample of the class {some(absent)}. Use fewer folds, drop that "
        "class, or leave scoring out. "
    )
