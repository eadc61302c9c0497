"""The objective, and the certificate that bounds its minimum from below.

F = loss(f) + alpha * penalty(beta),    f = offset + gamma @ Z.T + (beta / scale) @ X.T
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._runtime.errors import warn
from ..blocks.columns import Columns
from ..blocks.executor import Executor
from ..blocks.roles import PerFeature
from . import passes
from . import penalty as terms_pass
from .free import FreeColumns
from .losses import Loss
from .penalty import Assessment, MajorisationPoint, Penalty, Survey, Terms

MOST_STRETCH = 1.01  # a residual with slack to spare is stretched, but by no more than this
_FAR_BELOW = 0.099  # of the usual penalty factor, so that a tenth of it is still ordinary
_LOST_BELOW = 1e-7  # of it: at the other features' alphas, rounding would swamp such a coefficient


@dataclass(frozen=True)
class Point:
    """Coefficients, the predictions that they give, and where the ridge touches the penalty."""

    beta: PerFeature
    gamma: np.ndarray
    f: np.ndarray
    majorised_at: MajorisationPoint


class NullModel(NamedTuple):
    """The best fit with every penalised coefficient at zero."""

    gamma: np.ndarray
    f: np.ndarray
    value: float

    @classmethod
    def of(cls, loss: Loss, free: FreeColumns, offset: np.ndarray) -> "NullModel":
        gamma, f = np.zeros((loss.shape[0], len(free))), offset + np.zeros(loss.shape)
        free.fit(loss, f, gamma)
        return cls(gamma, f, max(loss.value(f), 0.0))


@dataclass(frozen=True)
class Problem:
    """Everything but alpha."""

    executor: Executor
    loss: Loss
    penalty: Penalty
    terms: Terms
    free: FreeColumns
    offset: np.ndarray
    scaling: passes.Scaling
    levelling: PerFeature | None = None  # multiplies the scales in `levelled`

    @classmethod
    def of(
        cls,
        executor: Executor,
        loss: Loss,
        free: FreeColumns,
        offset: np.ndarray,
        standardize: bool,
        factor: np.ndarray | None = None,
    ) -> "Problem":
        """Measure the columns, for the default penalty. `factor` multiplies each coefficient."""
        levelling = None if factor is None else _levelling(factor)
        factor, levelling = (v if v is None else executor.spread(v) for v in (factor, levelling))
        scaling = executor.over_features(
            passes.measure_columns, loss.weights, free.intercept, standardize, factor
        )
        terms = executor.over_terms(terms_pass.make_terms, Penalty(), None, executor.n_features)
        return cls(executor, loss, Penalty(), terms, free, offset, scaling, levelling)

    def levelled(self) -> "Problem":
        """With each penalty factor that is far below the usual one raised to it.

        Such a feature is nearly free, so the alpha at which it enters says nothing of the others.
        Default alphas are therefore those of this problem.
        """
        if self.levelling is None:
            return self
        scale = self.executor.over_features(passes.scaled, self.scaling.scale, self.levelling)
        return replace(self, scaling=self.scaling._replace(scale=scale), levelling=None)

    def with_penalty(self, penalty: Penalty, survey: Survey | None) -> "Problem":
        """The same problem under another penalty. `survey` is given if that needs it."""
        executor = self.executor
        terms = executor.over_terms(terms_pass.make_terms, penalty, survey, executor.n_features)
        return replace(self, penalty=penalty, terms=terms)

    @property
    def n_smooth_rows(self) -> int:
        """How many rows `mu` has."""
        return self.loss.shape[0] if self.penalty.smoothness else 0

    @cached_property
    def is_lasso_in_memory(self) -> bool:
        """Whether it is a lasso or an elastic net, and is one block in this process."""
        whole = self.executor.whole
        return whole is not None and self.penalty.l1_ratio > 0 and whole[1].is_identity

    @cached_property
    def null(self) -> NullModel:
        return NullModel.of(self.loss, self.free, self.offset)

    @cached_property
    def nothing_to_fit(self) -> bool:
        """Whether the all-zero model leaves only rounding to explain, or no column varies."""
        error = 1e-14 * (np.abs(self.null.f) + np.abs(self.offset))
        blur = np.vdot(self.loss.diagonal(self.null.f), error**2) + self.loss.rounding()
        return self.null.value <= blur or self.scaling.n_constant == self.executor.n_features

    def mean_curvature(self) -> float:
        """The loss's curvature in one coefficient at the all-zero model, averaged over those."""
        scale = self.levelled().scaling.scale
        weights = self.loss.diagonal(self.null.f).mean(axis=0, keepdims=True)
        total = self.executor.over_features(
            passes.total_curvature, scale, weights, self.free.intercept
        )
        return total / (self.executor.n_features - self.scaling.n_constant)

    def zero(self) -> Point:
        """The all-zero model."""
        beta = self.executor.over_features(passes.zeros, self.loss.shape[0])
        majorised_at = self.executor.over_terms(terms_pass.even_point, 0.0, self.n_smooth_rows)
        return Point(beta, self.null.gamma, self.null.f, majorised_at)

    def evaluate(
        self, beta: PerFeature, gamma: np.ndarray | None = None, terms: Terms | None = None
    ) -> tuple[Point, float]:
        """The point at `beta` with the best unpenalised coefficients, and its penalty."""
        executor = self.executor
        gamma = np.zeros_like(self.null.gamma) if gamma is None else gamma.copy()
        f = executor.over_features(passes.predict, beta, self.scaling.scale)
        f += self.offset + self.free.times(gamma)
        self.free.fit(self.loss, f, gamma)
        heat = executor.over_features(passes.heat_of, beta, self.n_smooth_rows > 0)
        ratio, terms = self.penalty.l1_ratio, terms or self.terms
        majorised_at, value = executor.over_terms(terms_pass.measure, ratio, terms, heat)
        return Point(beta, gamma, f, majorised_at), value

    def point_at(self, coef: np.ndarray, gamma: np.ndarray | None = None) -> Point:
        """The point whose coefficients are `coef`, in the units of X. It makes no copy here."""
        return self.point_from(self.executor.spread(coef), gamma)

    def point_from(self, coef: PerFeature, gamma: np.ndarray | None = None) -> Point:
        """`point_at`, for coefficients that are with the lanes already."""
        beta = self.executor.over_features(passes.scaled, coef, self.scaling.scale)
        return self.evaluate(beta, gamma)[0]

    def coef(self, point: Point) -> PerFeature:
        """A point's coefficients in the units of X."""
        return self.executor.over_features(passes.unscaled, point.beta, self.scaling.scale)

    def null_gradient(self) -> tuple[PerFeature, np.ndarray]:
        """Minus the loss's gradient in `beta` at the all-zero model, and the residual there."""
        residual, scale = self.free.residual(self.loss, self.null.f), self.scaling.scale
        return self.executor.over_features(passes.scaled_gradient, scale, residual), residual

    def extrapolate(self, last: Point, before: Point, share: float) -> Point:
        """A guess of the next point of a path."""
        executor = self.executor
        return Point(
            executor.over_features(passes.mix, last.beta, before.beta, share),
            last.gamma + share * (last.gamma - before.gamma),
            last.f + share * (last.f - before.f),
            executor.over_terms(
                terms_pass.extrapolated, last.majorised_at, before.majorised_at, share
            ),
        )

    def lower_bound(self, alpha: float, residual: np.ndarray, assessment: Assessment) -> float:
        """A bound on min F, from a residual that is orthogonal to the free columns.

        The residual is dual feasible once it is shrunk until no term exceeds its limit. With a
        ridge part it is feasible as it is, at a price. The better of the two is returned.
        """
        l1_ratio, most = self.penalty.l1_ratio, self.loss.largest_share(-residual)
        feasible = min(l1_ratio / assessment.ratio if assessment.ratio else np.inf, most)
        bound = self.dual_value(min(feasible, MOST_STRETCH) * residual)
        if feasible > 1:
            bound = max(bound, self.dual_value(residual))
        elif l1_ratio < 1:
            price = alpha * assessment.excess / (2 * (1 - l1_ratio))
            bound = max(bound, self.dual_value(min(most, 1.0) * residual) - price)
        return bound

    def dual_value(self, residual: np.ndarray) -> float:
        value = -self.loss.conjugate(-residual) - float((residual * self.offset).sum())
        return value if np.isfinite(value) else 0.0  # no loss is negative, so 0 is a bound

    def unpenalised(self, chosen: np.ndarray) -> "Problem":
        """With the chosen features among the free columns. They must fit in memory."""
        ranks = self.executor.spread(np.where(chosen, np.cumsum(chosen, dtype=np.uint32), 0))
        extracted = self.executor.over_features(passes.extract, ranks)
        # The lanes may have the features in an order of their own.
        columns = Columns.join(extracted.columns).take(np.argsort(np.concatenate(extracted.ranks)))
        return replace(self, free=self.free.widened(columns.matrix()))


def _levelling(factor: np.ndarray) -> np.ndarray | None:
    """What raises the penalty factors that are far below the usual one to it, if any are.

    The usual one is their median, or 1 if that is less. An adaptive lasso gives most features
    huge factors, and its alphas are meant for the few others.
    """
    usual = min(np.quantile(factor, 0.5, method="higher"), 1.0) if len(factor) else 1.0
    if (lost := factor < _LOST_BELOW * usual).any():
        warn(
            f"A penalty_factor of {factor.min():.2g} is too small to be fitted beside the others, "
            "so the default alphas may not reach their features. Give 0, which frees a feature."
        )
    far = (factor < _FAR_BELOW * usual) & ~lost
    return np.where(far, usual / factor, 1.0) if far.any() else None
