"""Cox's model of the time to an event: its baseline, its curves and its score."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._runtime.errors import InputError, some
from .._solve.objective.losses import Cox
from .._tables.user_types import FeaturesLike, SideLike
from .base import HeatFlowModel, fitted_record
from .fit.training import Response, TrainingData
from .inputs.events import event_coding, in_days, read_events
from .inputs.samples import Samples
from .nearby import with_scratch_nearby
from .outcomes import Predictions, predict
from .record.fitted import Baseline, Fitted
from .search.concordance import concordance


@dataclass(repr=False, eq=False, kw_only=True)
class Survival(HeatFlowModel):
    """A proportional hazards model."""

    event_value: str | float | None = None

    _kind = "survival"

    def _has_intercept(self) -> bool:
        return True  # the baseline hazard absorbs any constant, as an intercept would

    def _read_y(self, y: SideLike) -> np.ndarray:
        return read_events(y, self.event_value)

    def _read_new_y(self, y: SideLike) -> np.ndarray:
        return read_events(y, self.event_value, self._fitted.event_coding)

    def _response(self, samples: Samples) -> Response:
        (times, events), weights = np.ascontiguousarray(samples.y.T), samples.weights
        if not events @ weights:
            raise InputError(
                "y has no event: every sample is censored. If its codes mean otherwise, say which "
                "is the event with event_value (--event-value)."
            )
        labels = np.empty(len(times), [("event", bool), ("time", float)])
        labels["event"], labels["time"] = events, times
        loss = Cox(events[None], weights / weights.sum(), times)
        coding = event_coding(samples.raw_y, self.event_value)
        return Response([loss], labels, weights, strata=events.astype(int), event_coding=coding)

    def _completed(self, record: Fitted, data: TrainingData, f: np.ndarray) -> Fitted:
        kept = data.weights > 0
        y = data.response.labels[kept]
        baseline = breslow(y["time"], y["event"], f[0, kept], data.weights[kept])
        return replace(record, baseline=baseline, event_coding=data.response.event_coding)

    def _baseline(self) -> Baseline:
        baseline = fitted_record(self).baseline
        assert baseline is not None
        return baseline

    @property
    def baseline_survival_(self) -> pd.Series:
        """The chance that the average training sample lasts beyond each event time."""
        baseline = self._baseline()
        curve = baseline.survival(np.zeros(1), baseline.times)[0]
        return pd.Series(curve, pd.Index(baseline.times, name="time"), name="survival")

    def predict(self, X: FeaturesLike, offset: SideLike = None) -> Predictions:
        """The log hazard ratio against the average training sample. Higher is riskier.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Dask collection or LongTable
            Named columns are matched by name, and extra ones are ignored.
        offset : array-like of shape (n_samples,), optional
            Added to the log hazard ratio.

        Returns
        -------
        ndarray of shape (n_samples,)
            For a LongTable, a Series indexed by sample id.
        """
        return predict(self, X, offset)

    @with_scratch_nearby
    def predict_survival_function(
        self, X: FeaturesLike, times: ArrayLike | None = None, offset: SideLike = None
    ) -> pd.DataFrame:
        """Each sample's chance of lasting beyond some times.

        Parameters
        ----------
        X, offset
            As for `predict`.
        times : array-like, optional
            By default, the event times of the training data. The chance is 1 before the first
            of those, and keeps its last value after the last. Durations count in days, as in y.

        Returns
        -------
        pandas.DataFrame
            A row for each sample, and a column for each time.
        """
        baseline, (scores, index) = self._baseline(), fitted_record(self).scores(X, offset)
        asked = in_days(pd.Series(np.ravel(baseline.times if times is None else times)))
        if asked.dtype.kind not in "iuf" or asked.isna().any():
            raise InputError(f"times must be numbers or durations, and no NaN: {some(asked)}.")
        when = asked.to_numpy(float)
        index = X.index if isinstance(X, pd.DataFrame) else index
        curves = baseline.survival(scores[:, 0], when)
        return pd.DataFrame(curves, index, pd.Index(when, name="time"))

    def score(
        self, X: FeaturesLike, y: SideLike, sample_weight: SideLike = None, offset: SideLike = None
    ) -> float:
        """Harrell's concordance: the share of comparable pairs that are put in the right order.

        Parameters
        ----------
        X, y, sample_weight, offset
            As for `fit`. If the model was fitted on the event codes 1 and 2, then a column of
            nothing but 1s is all censored.

        Returns
        -------
        float
            0.5 if no pair is comparable.
        """
        scores, samples = self._scores_for(X, y, sample_weight, offset)
        times, events = samples.y.T
        return concordance(times, events, scores[:, 0], samples.weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def breslow(times: np.ndarray, events: np.ndarray, f: np.ndarray, weights: np.ndarray) -> Baseline:
    """The baseline hazard, worked out in logarithms so that no risk can overflow."""
    order = np.argsort(times, kind="stable")
    at_risk = np.logaddexp.accumulate((f + np.log(weights))[order][::-1])[::-1]
    when, which = np.unique(times[events], return_inverse=True)
    steps = (
        np.log(np.bincount(which, weights[events])) - at_risk[np.searchsorted(times[order], when)]
    )
    return Baseline(when, np.logaddexp.accumulate(steps), int(events.sum()))
