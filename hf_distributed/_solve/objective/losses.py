"""The losses, and their registry.

A loss owns its responses and its sample weights, which sum to 1. The linear predictor `f` has a
row for each response or class, and a column for each sample. Every loss is 0 at a perfect fit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, log_softmax, logsumexp, softmax, xlogy

from .curvature import Contrasts, Curvature, Diagonal, tail_sums

_LEAST_CURVATURE = 1e-12  # Newton's method divides by the curvature
_CURVATURE_PER_SLOPE = 1e-8  # which also bounds the step that one badly fitted sample asks for
_ROUNDING = 1e-10  # how far below 0 the least curvature can push a chance or a count
_MOST_EXPONENT = 300.0
_HUBER_TAIL = 1e-3  # Newton's curvature in the linear tail, as a share of the bounding parabola's
_SEPARATED_CLASSES = "separate the classes, in all the samples or in some"


@dataclass(frozen=True)
class Loss(ABC):
    """A convex loss. A new one defines the abstract methods, and joins `LOSSES`."""

    y: np.ndarray
    weights: np.ndarray

    name: ClassVar[str]
    quadratic: ClassVar[bool] = False
    classifies: ClassVar[bool] = False
    survival: ClassVar[bool] = False  # whether a baseline hazard takes the place of the intercept
    relative_rows: ClassVar[bool] = False  # whether only the differences between rows of `f` matter
    separation: ClassVar[str | None] = None  # what columns do if they leave it no finite optimum

    @staticmethod
    def inverse_link(f: np.ndarray) -> np.ndarray:
        """The expected response at `f`. A loss that models no mean gives `f` itself."""
        return f

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `f`."""
        return self.y.shape

    def weighted(self, weights: np.ndarray) -> Self:
        """The same loss under other sample weights."""
        return replace(self, weights=weights / weights.sum())

    @abstractmethod
    def value(self, f: np.ndarray) -> float: ...

    @abstractmethod
    def gradient(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def curvature(self, f: np.ndarray) -> Curvature:
        """The Hessian."""

    @abstractmethod
    def diagonal(self, f: np.ndarray) -> np.ndarray:
        """The curvatures of a separable parabola that models the loss, for coordinate steps."""

    @abstractmethod
    def conjugate(self, gradient: np.ndarray) -> float:
        """``max over f of gradient . f - value(f)``: infinite or NaN where that is unbounded."""

    def largest_share(self, gradient: np.ndarray) -> float:
        """The largest multiple of `gradient` that has a finite conjugate, where that is known."""
        return np.inf

    def level(self, f: np.ndarray) -> np.ndarray:
        """A shift of each row of `f`, for a loss on which Newton's method crawls from afar."""
        return np.zeros(len(f))

    def rounding(self) -> float:
        """How far above 0 the value can be at a perfect fit, by cancellation."""
        return 0.0

    def held_out(self, f: np.ndarray, training: np.ndarray, held: np.ndarray) -> float:
        """The mean loss of the held-out samples. Both sets are given by their weights."""
        return self.weighted(held).value(f)


class Separable(Loss):
    """A loss that is a weighted sum over the predictions, and is defined by one of its terms."""

    @abstractmethod
    def values(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def second_derivatives(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def conjugates(self, slopes: np.ndarray) -> np.ndarray: ...

    def value(self, f: np.ndarray) -> float:
        return float((self.values(f) @ self.weights).sum())

    def gradient(self, f: np.ndarray) -> np.ndarray:
        return self.weights * self.slopes(f)

    def curvature(self, f: np.ndarray) -> Diagonal:
        return Diagonal(np.sqrt(self.weights * self.second_derivatives(f)))

    def diagonal(self, f: np.ndarray) -> np.ndarray:
        return self.weights * self.second_derivatives(f)

    def conjugate(self, gradient: np.ndarray) -> float:
        return float((self.conjugates(_unweighted(gradient, self.weights)) @ self.weights).sum())


class Squared(Separable):
    """Half the squared error, summed over the responses."""

    name, quadratic = "squared", True

    def values(self, f: np.ndarray) -> np.ndarray:
        return (f - self.y) ** 2 / 2

    def slopes(self, f: np.ndarray) -> np.ndarray:
        return f - self.y

    def second_derivatives(self, f: np.ndarray) -> np.ndarray:
        return np.ones(f.shape)

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        return slopes * (slopes / 2 + self.y)


class Logistic(Separable):
    """The log-loss, for `y` of 0 or 1."""

    name, classifies, separation = "logistic", True, _SEPARATED_CLASSES
    inverse_link = staticmethod(expit)

    @cached_property
    def _sign(self) -> np.ndarray:
        return 1 - 2 * self.y

    def values(self, f: np.ndarray) -> np.ndarray:
        # This is four times as quick as `np.logaddexp`, which has no vector instructions.
        return np.maximum(self._sign * f, 0) + np.log1p(np.exp(-np.abs(f)))

    def slopes(self, f: np.ndarray) -> np.ndarray:
        return self._sign * expit(self._sign * f)

    def second_derivatives(self, f: np.ndarray) -> np.ndarray:
        wrong = expit(self._sign * f)
        return wrong * np.maximum(1 - wrong, _CURVATURE_PER_SLOPE) + _LEAST_CURVATURE

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        wrong = self._sign * slopes
        return _x_log_x(wrong) + _x_log_x(1 - wrong)


@dataclass(frozen=True)
class Huber(Separable):
    """Squared loss for errors up to `delta`, and linear beyond. Each response has a `delta`."""

    delta: np.ndarray
    name = "huber"

    def values(self, f: np.ndarray) -> np.ndarray:
        slopes = self.slopes(f)
        return slopes * (f - self.y - slopes / 2)

    def slopes(self, f: np.ndarray) -> np.ndarray:
        return np.clip(f - self.y, -self.delta[:, None], self.delta[:, None])

    def _bounding(self, f: np.ndarray) -> np.ndarray:
        """The curvature of the parabola that touches the loss at `f` and lies above it."""
        return self.delta[:, None] / np.maximum(np.abs(f - self.y), self.delta[:, None])

    def second_derivatives(self, f: np.ndarray) -> np.ndarray:
        bounding = self._bounding(f)
        return np.where(bounding < 1, _HUBER_TAIL * bounding, 1.0)

    def diagonal(self, f: np.ndarray) -> np.ndarray:
        return self.weights * self._bounding(f)

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        return slopes * (slopes / 2 + self.y)

    def largest_share(self, gradient: np.ndarray) -> float:
        steepest = np.abs(_unweighted(gradient, self.weights) / self.delta[:, None]).max()
        return 1 / steepest if steepest else np.inf

    def level(self, f: np.ndarray) -> np.ndarray:
        return np.quantile(self.y - f, 0.5, axis=1, weights=self.weights, method="inverted_cdf")


class Poisson(Separable):
    """Half the Poisson deviance, with `f` the logarithm of the mean."""

    name, separation = "poisson", "single out samples whose counts are all 0"

    @staticmethod
    def inverse_link(f: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(f))

    @cached_property
    def _means(self) -> np.ndarray:
        return (self.y @ self.weights)[:, None]

    def values(self, f: np.ndarray) -> np.ndarray:
        return self.slopes(f) - self.y * f + xlogy(self.y, self.y)

    def slopes(self, f: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(f, _MOST_EXPONENT)) - self.y

    def second_derivatives(self, f: np.ndarray) -> np.ndarray:
        least = _CURVATURE_PER_SLOPE * self.y + _LEAST_CURVATURE * self._means + 1e-300
        return np.exp(np.minimum(f, _MOST_EXPONENT)) + least

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        return _x_log_x(self.y + slopes, self._means) - slopes - xlogy(self.y, self.y)

    def level(self, f: np.ndarray) -> np.ndarray:
        means = self._means[:, 0]
        shifts = np.log(np.where(means > 0, means, 1)) - logsumexp(f, axis=1, b=self.weights)
        return np.where(means > 0, shifts, 0.0)

    def rounding(self) -> float:
        return 1e-15 * float(((self.y + np.abs(xlogy(self.y, self.y))) @ self.weights).sum())


class Multinomial(Loss):
    """The log-loss of a softmax. `y` has a row of indicators for each class."""

    name, classifies, separation = "multinomial", True, _SEPARATED_CLASSES
    relative_rows = True

    @staticmethod
    def inverse_link(f: np.ndarray) -> np.ndarray:
        return np.asarray(softmax(f, axis=0))

    def value(self, f: np.ndarray) -> float:
        return -float((self.y * log_softmax(f, axis=0)).sum(axis=0) @ self.weights)

    def gradient(self, f: np.ndarray) -> np.ndarray:
        return self.weights * (softmax(f, axis=0) - self.y)

    def curvature(self, f: np.ndarray) -> Contrasts:
        chances = softmax(f, axis=0) + _LEAST_CURVATURE + _CURVATURE_PER_SLOPE * self.y
        return Contrasts(chances, self.weights * chances, np.zeros(1))

    def diagonal(self, f: np.ndarray) -> np.ndarray:
        chances = softmax(f, axis=0)
        return self.weights * (2 * chances * (1 - chances) + _CURVATURE_PER_SLOPE)

    def conjugate(self, gradient: np.ndarray) -> float:
        chances = self.y + _unweighted(gradient, self.weights)
        return float(_x_log_x(chances).sum(axis=0) @ self.weights)


@dataclass(frozen=True)
class Cox(Loss):
    """Cox's negative log partial likelihood with Breslow's ties, less its least possible value.

    `y` has one row, which is 1 where the event was seen. The private methods list the samples
    in order of time. A set of tied events is counted at the first sample of that time.
    """

    times: np.ndarray
    name, survival = "cox", True
    separation = "put the events in perfect order, in all the samples or in some"

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.times, kind="stable")

    @cached_property
    def _events(self) -> np.ndarray:
        times = self.times[self._order]
        seen = (self.y[0] * self.weights)[self._order]
        return np.bincount(np.searchsorted(times, times), seen, len(times))

    def _risks(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`f` less its top, the weighted relative risks, and the sums of those still at risk."""
        lowered = np.clip(f[0] - f[0, self.weights > 0].max(), -2 * _MOST_EXPONENT, 0)
        odds = (self.weights * np.exp(lowered))[self._order]
        return lowered, odds, np.maximum(tail_sums(odds), 1e-300)

    def _expected(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted relative risks, and each sample's expected events."""
        _, odds, at_risk = self._risks(f)
        return odds, odds * np.cumsum(self._events / at_risk)

    def _unsorted(self, values: np.ndarray) -> np.ndarray:
        unsorted = np.empty(self.shape)
        unsorted[0, self._order] = values
        return unsorted

    def value(self, f: np.ndarray) -> float:
        (lowered, _, at_risk), events = self._risks(f), self._events
        of_events = (self.y[0] * self.weights) @ lowered
        return float(events @ np.log(at_risk) - of_events - xlogy(events, events).sum())

    def gradient(self, f: np.ndarray) -> np.ndarray:
        return self._unsorted(self._expected(f)[1]) - self.y * self.weights

    def curvature(self, f: np.ndarray) -> Contrasts:
        least = _LEAST_CURVATURE * self.weights[self._order]
        odds, expected = self._expected(f)
        return Contrasts(odds, expected, least, self._order)

    def diagonal(self, f: np.ndarray) -> np.ndarray:
        return self._unsorted(self._expected(f)[1]) + _CURVATURE_PER_SLOPE * self.weights

    def conjugate(self, gradient: np.ndarray) -> float:
        # The gradient gives the expected events, and those fix every risk set's sum in turn.
        expected = self.y + _unweighted(gradient, self.weights)
        events, counts = self._events, (expected[0] * self.weights)[self._order]
        at = np.flatnonzero(events)
        unspent = tail_sums(counts)[at]  # the expected events of those still at risk
        surplus = unspent - tail_sums(events)[at]  # the part of it that stems from earlier times
        sets = _x_log_x(surplus) - _x_log_x(surplus + events[at])
        of_samples = _x_log_x(expected[0]) @ self.weights
        return float(of_samples + sets.sum() + xlogy(events, events).sum())

    def rounding(self) -> float:
        return 1e-14

    def held_out(self, f: np.ndarray, training: np.ndarray, held: np.ndarray) -> float:
        # A fold's own risk sets are too small, so take what it adds to the training rows' loss.
        both = self.weighted(training + held).value(f) * (training + held).sum()
        return (both - self.weighted(training).value(f) * training.sum()) / held.sum()


LOSSES: dict[str, type[Loss]] = {
    loss.name: loss for loss in (Squared, Huber, Poisson, Logistic, Multinomial, Cox)
}


def _unweighted(gradient: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return gradient / np.where(weights > 0, weights, np.inf)


def _x_log_x(x: np.ndarray, unit: np.ndarray | float = 1.0) -> np.ndarray:
    """``x * log(x)``, which is NaN if `x` is below 0 by more than rounding."""
    x = np.where(x > -_ROUNDING * unit, np.maximum(x, 0), x)
    return np.asarray(xlogy(x, x))
