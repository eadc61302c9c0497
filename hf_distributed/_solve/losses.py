"""Losses. Each is zero at a perfect fit, and works sample by sample on the prediction `f`."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, logsumexp, xlogy

_LEAST_CURVATURE = 1e-8
_MOST_EXPONENT = 300.0


class Loss(ABC):
    """A convex loss. A new one defines the four abstract methods."""

    bounded = False  # whether the parabola of `curvature` always lies above the loss
    quadratic = False

    def __init__(self, y: np.ndarray) -> None:
        self.y = y

    @abstractmethod
    def value(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def curvature(self, f: np.ndarray) -> np.ndarray:
        """The positive curvature of a parabola that models the loss near `f`."""

    @abstractmethod
    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        """``max over f of slope * f - value(f)``: infinite or NaN where that is unbounded."""

    def second_derivative(self, f: np.ndarray) -> np.ndarray:
        return self.curvature(f)

    def level(self, weights: np.ndarray, f: np.ndarray) -> float:
        """A shift of `f` to start from, for a loss on which Newton's method crawls from afar."""
        return 0.0

    def rounding(self, weights: np.ndarray) -> float:
        """How far above 0 the mean of `value` can be at a perfect fit, by cancellation."""
        return 0.0

    def steepest(self) -> float:
        """The largest slope at which `conjugate` is finite, if there is one for all samples."""
        return np.inf


class Squared(Loss):
    bounded = quadratic = True

    def value(self, f: np.ndarray) -> np.ndarray:
        return (f - self.y) ** 2 / 2

    def slope(self, f: np.ndarray) -> np.ndarray:
        return f - self.y

    def curvature(self, f: np.ndarray) -> np.ndarray:
        return np.ones(len(f))

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        return slope * (slope / 2 + self.y)


class Logistic(Loss):
    """The log-loss, for `y` of 0 or 1."""

    def value(self, f: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, (1 - 2 * self.y) * f)

    def slope(self, f: np.ndarray) -> np.ndarray:
        sign = 1 - 2 * self.y
        return sign * expit(sign * f)

    def curvature(self, f: np.ndarray) -> np.ndarray:
        wrong = expit(-np.abs(f))
        return np.maximum(wrong * (1 - wrong), _LEAST_CURVATURE * np.abs(self.slope(f)) + 1e-300)

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        wrong = (1 - 2 * self.y) * slope
        return xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong)


class Huber(Loss):
    """Squared loss for errors up to `delta`, and linear beyond."""

    bounded = True

    def __init__(self, y: np.ndarray, delta: float) -> None:
        super().__init__(y)
        self.delta = delta

    def value(self, f: np.ndarray) -> np.ndarray:
        slope = self.slope(f)
        return slope * (f - self.y - slope / 2)

    def slope(self, f: np.ndarray) -> np.ndarray:
        return np.clip(f - self.y, -self.delta, self.delta)

    def curvature(self, f: np.ndarray) -> np.ndarray:
        return self.delta / np.maximum(np.abs(f - self.y), self.delta)

    def second_derivative(self, f: np.ndarray) -> np.ndarray:
        curvature = self.curvature(f)
        return np.where(curvature < 1, 1e-3 * curvature, 1.0)  # not 0, which may be singular

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        return slope * (slope / 2 + self.y)

    def level(self, weights: np.ndarray, f: np.ndarray) -> float:
        return float(np.quantile(self.y - f, 0.5, weights=weights, method="inverted_cdf"))

    def steepest(self) -> float:
        return self.delta


class Poisson(Loss):
    """Half the Poisson deviance, with `f` the logarithm of the mean."""

    def value(self, f: np.ndarray) -> np.ndarray:
        return self.slope(f) - self.y * f + xlogy(self.y, self.y)

    def slope(self, f: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(f, _MOST_EXPONENT)) - self.y

    def curvature(self, f: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(f, _MOST_EXPONENT)) + _LEAST_CURVATURE * self.y + 1e-300

    def level(self, weights: np.ndarray, f: np.ndarray) -> float:
        mean = weights @ self.y
        return float(np.log(mean) - logsumexp(f, b=weights)) if mean else 0.0

    def rounding(self, weights: np.ndarray) -> float:
        return 1e-15 * float(weights @ (self.y + np.abs(xlogy(self.y, self.y))))

    def conjugate(self, slope: np.ndarray) -> np.ndarray:
        mean = self.y + slope
        return xlogy(mean, mean) - slope - xlogy(self.y, self.y)
