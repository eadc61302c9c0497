"""The objective, and the certificate that bounds its minimum from below.

F = sum(weights * loss(f)) + alpha * sum(cost * sqrt(heat))
f = offset + free @ gamma + X @ beta,    heat = P.T @ (scale * beta)**2
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from . import passes
from .blocks import Block, Blocks
from .free import FreeTerms
from .losses import Loss

_NARROW_TERMS = 2**21


@dataclass
class Point:
    """Coefficients, with the predictions and heat that they give."""

    beta: np.ndarray
    gamma: np.ndarray
    f: np.ndarray
    heat: np.ndarray

    def copy(self) -> "Point":
        return Point(self.beta.copy(), self.gamma.copy(), self.f.copy(), self.heat.copy())


@dataclass
class Certificate:
    """`bound` is at most min F. It is tight when no term's `ratio` is above 1."""

    bound: float
    ratio: np.ndarray
    weight: np.ndarray  # each feature's ridge weight, in units of 1 / floor; 0 if it is solo
    hope: float  # what `bound` would be if no ratio were above 1


@dataclass
class Problem:
    """Everything but alpha. `weights` sum to 1."""

    blocks: Blocks
    loss: Loss
    weights: np.ndarray
    offset: np.ndarray
    free: FreeTerms
    scale: np.ndarray
    constant: np.ndarray  # columns that the intercept makes useless
    cost: np.ndarray
    solo_terms: np.ndarray  # terms that only a solo feature heats ...
    solo_eta: np.ndarray  # ... and the eta at which its ridge weight is its lasso weight
    outside_heat: Any = 0.0  # from features that a restricted problem holds fixed
    memo: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        loss: Loss,
        weights: np.ndarray,
        offset: np.ndarray,
        free: FreeTerms,
        standardize: bool,
    ) -> "Problem":
        common = {"weights": weights, "n_terms": blocks.n_terms}
        sums, each = blocks.run(passes.measure_columns, common, _index(blocks))
        spread, solo = each["spread"], np.flatnonzero(sums["solo_heat"])
        constant = np.flatnonzero((spread == 0) & free.intercept)
        scale = np.where(spread > 0, spread, 1.0) if standardize else np.ones(len(spread))
        cost, eta = np.ones(blocks.n_terms), np.sqrt(sums["solo_heat"][solo])
        return cls(blocks, loss, weights, offset, free, scale, constant, cost, solo, eta)

    @property
    def is_lasso(self) -> bool:
        return len(self.solo_terms) == len(self.cost)

    def point(self, beta: np.ndarray | None = None, gamma: np.ndarray | None = None) -> Point:
        """The point at `beta` (0 by default), with the best unpenalised coefficients."""
        gamma = np.zeros(len(self.free)) if gamma is None else gamma.copy()
        f, heat = self.offset + self.free.matrix @ gamma, np.zeros(self.blocks.n_terms)
        if beta is None:
            beta = np.zeros(self.blocks.n_features)
        elif beta.any():
            common = {"n_samples": len(f), "n_terms": len(heat)}
            sums, _ = self.blocks.run(passes.evaluate, common, {"beta": beta, "scale": self.scale})
            f, heat = f + sums["f"], sums["heat"]
        self.free.fit(self.loss, self.weights, f, gamma)
        return Point(beta, gamma, f, heat)

    def mean_loss(self, f: np.ndarray) -> float:
        return float(self.weights @ self.loss.value(f))

    def null_loss(self) -> float:
        """The objective of the all-zero model."""
        if "null_loss" not in self.memo:
            self.memo["null_loss"] = self.mean_loss(self.point().f)
        return float(self.memo["null_loss"])

    def fits_already(self) -> bool:
        """Whether the all-zero model leaves nothing but rounding to explain."""
        if "fits" not in self.memo:
            f = self.point().f
            error = 1e-14 * (np.abs(f) + np.abs(self.offset))
            blur = self.weights @ (self.loss.curvature(f) * error**2)
            self.memo["fits"] = self.null_loss() <= blur + self.loss.rounding(self.weights)
        return bool(self.memo["fits"])

    def objective(self, point: Point, alpha: float, floor: float = 0.0) -> float:
        """F, or with a `floor` the smooth version of it that the solvers descend."""
        return self.mean_loss(point.f) + alpha * float(self.cost @ self.eta(point.heat, floor))

    def eta(self, heat: np.ndarray, floor: float) -> np.ndarray:
        eta = heat + (self.outside_heat + floor**2)
        return np.sqrt(eta, out=eta)

    def grip(self, eta: np.ndarray) -> np.ndarray:
        """``cost / eta``, in place."""
        eta[self.solo_terms] = self.solo_eta
        return np.divide(self.cost, eta, out=eta)

    def narrowed(self, grip: np.ndarray, floor: float) -> np.ndarray | None:
        """``grip * floor`` in single precision, if that is allowed and the vector is long.

        Look-ups in a long vector miss the cache less at half the size. Any positive grip is
        valid, so the rounding only limits how small a gap can get.
        """
        if not (self.memo.get("coarse") and len(grip) > _NARROW_TERMS and 1e-20 < floor < 1e20):
            return None
        return np.multiply(grip, floor, out=np.empty(len(grip), np.float32), casting="same_kind")

    def pull(self, values: np.ndarray) -> np.ndarray:
        return self.blocks.run(passes.pull_back, {"values": values}, _index(self.blocks))[1][
            "pulled"
        ]

    def norm_bounds(
        self, dual: np.ndarray, grip: np.ndarray, unit: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each term, a number whose maximum bounds the dual norm of ``X.T @ dual``.

        That holds for any positive `grip`. Also returns the ridge weights, times `unit`.
        """
        common = {"grip": grip, "dual": self.weights * dual, "unit": unit}
        sums, each = self.blocks.run(passes.certify, common, {"scale": self.scale})
        bounds = np.sqrt(sums["heat"], out=sums["heat"])
        bounds *= grip
        bounds /= self.cost
        return bounds, each["weight"]

    def certify(self, point: Point, alpha: float, floor: float) -> Certificate:
        """Shrink the loss's gradient until it is dual feasible, and evaluate the dual there."""
        self.free.fit(self.loss, self.weights, point.f, point.gamma)
        dual = self.free.dual_point(self.loss, self.weights, point.f)
        grip, unit = self.grip(self.eta(point.heat, floor)), floor
        if (narrow := self.narrowed(grip, floor)) is not None:
            grip, unit = narrow, 1.0
        ratio, weight = self.norm_bounds(dual, grip, unit)
        ratio /= alpha
        bound = self.dual_value(dual / max(ratio.max(), 1.0))
        return Certificate(bound, ratio, weight, self.dual_value(dual))

    def dual_value(self, dual: np.ndarray) -> float:
        value = float(self.weights @ (dual * self.offset - self.loss.conjugate(dual)))
        return value if np.isfinite(value) else 0.0  # no loss is negative, so 0 is a bound

    def extract(self, chosen: np.ndarray) -> Block:
        """The chosen features in memory."""
        return Block.join(self.blocks.run(passes.extract, {}, {"chosen": chosen})[0]["blocks"])

    def restrict(self, point: Point, chosen: np.ndarray) -> "tuple[Problem, Point, np.ndarray]":
        """The problem in the chosen features alone, `point` in it, and its terms' numbers here."""
        block = self.extract(chosen)
        heat, terms = block.heat.renumbered()
        beta, scale = point.beta[chosen], self.scale[chosen]
        own = heat.push(beta * scale, np.zeros(len(terms)))
        solo_heat = heat.push(block.solo.astype(float), np.zeros(len(terms)))
        offset = point.f - self.free.matrix @ point.gamma
        block.columns.add_to(offset, -beta)
        outside = point.heat[terms] - own
        outside[outside < 1e-13 * own] = 0  # rounding, which would act as a floor
        smaller = replace(
            self,
            blocks=Blocks(replace(block, heat=heat), len(terms)),
            offset=offset,
            scale=scale,
            constant=np.empty(0, int),
            cost=self.cost[terms],
            solo_terms=np.flatnonzero(solo_heat),
            solo_eta=np.sqrt(solo_heat[solo_heat > 0]),
            outside_heat=outside,
        )
        return smaller, Point(beta, point.gamma.copy(), point.f.copy(), own), terms


def _index(blocks: Blocks) -> dict[str, np.ndarray]:
    """A cheap vector from which a pass learns how many features it has."""
    return {"index": np.zeros(blocks.n_features, bool)}
