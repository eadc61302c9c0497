"""The default threshold of the Huber loss: 1.345 robust standard deviations of the residuals.

The threshold starts at that of the all-zero model, and falls for as long as a fit with it leaves
residuals that ask for less. With many features those can shrink to nothing, so it never falls
below the noise: the error on new rows, as generalised cross-validation estimates it for a lasso.

It falls by whole rungs of a geometric ladder, so that the solver's tolerance, the order of the
rows and the form of X do not change it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..._solve.minimiser import Minimiser
from ..._solve.objective import passes
from ..._solve.objective.losses import Huber, Loss
from ..._solve.objective.penalty import Penalty
from ..._solve.objective.problem import Point, Problem
from ..._solve.solvers.goal import Settings
from .training import TrainingData

_EFFICIENT = 1.345  # standard deviations, at which the loss is 95% efficient on normal noise
_NORMAL_MAD = 0.6745
_RUNG = 2**-0.25
_LOWEST_RUNG = 80  # a millionth of the start, for data with no noise
_SLACK = 0.1  # the part of a rung by which the residuals must clear the next rung down
_NULL_ROUNDS = 20
_NOISE_SHARE = 0.5  # the lasso lets in about this many features of pure noise for each row
_LEAST_SCORE = 0.1  # the lasso's least alpha, in standard errors of a correlation
# A signal that is missed passes for noise. So later tries leap down some rungs, or lower alpha.
_TRIES = ((1.0, 0), (1.0, 12), (0.6, 0))  # tuned on planted sparse signals with 10% of outliers
_TOL, _MOST_ROUNDS = 1e-4, 2000


def at_widest(data: TrainingData) -> TrainingData:
    """Give the data the all-zero model's threshold, which is the widest, if it needs a default."""
    if not data.response.default_delta:
        return data
    loss = _loss(data)
    delta = _asked_for(loss, data.offset + np.zeros(loss.shape))
    free = data.free_columns()
    for _ in range(_NULL_ROUNDS if len(free) > free.intercept else 0):
        f = data.offset + np.zeros(loss.shape)
        free.fit(replace(loss, delta=delta), f, np.zeros((len(f), len(free))))
        before, delta = delta, _asked_for(loss, f)
        if (delta > before * _RUNG ** (_SLACK / 2)).all():
            break
    return with_delta(data, delta, settled=False)


def with_delta(data: TrainingData, delta: np.ndarray, settled: bool = True) -> TrainingData:
    losses: list[Loss] = [replace(_loss(data), delta=delta)]
    return replace(data, response=replace(data.response, losses=losses, default_delta=not settled))


class Thresholds:
    """Gives one data set its threshold at any alpha. Data that needs none is left as it is."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        if data.response.default_delta:
            lasso = replace(data, scale_power=1.0).problems(0.0, Penalty())[0]
            loss, count = _loss(data), _distinct_rows(lasso)
            rows = [slice(k, k + 1) for k in range(len(loss.y))]
            singles = [replace(loss, y=loss.y[row], delta=loss.delta[row]) for row in rows]
            self.lowest = np.array([_noise_rung(lasso, single, count) for single in singles])

    def at(self, t: float, penalty: Penalty, alpha: float) -> TrainingData:
        """The data with its threshold at this penalty.

        A strong penalty leaves large residuals. A threshold far below those would treat them as
        outliers and shrink the fit to nothing, so the threshold stays as high as they ask.
        """
        if not self.data.response.default_delta:
            return self.data
        loss, rungs = _loss(self.data), self.lowest
        if alpha and rungs.any():
            problem = self.data.problems(t, penalty)[0]
            rungs = _descend(problem, loss, 0 * rungs, rungs, lambda _: alpha, lambda _: 1.0)
        return with_delta(self.data, loss.delta * _RUNG**rungs)


def _loss(data: TrainingData) -> Huber:
    (loss,) = data.response.losses
    assert isinstance(loss, Huber)
    return loss.weighted(data.weights)


def _noise_rung(lasso: Problem, loss: Huber, count: int) -> int:
    """The rung of one response's noise. The lasso's alpha falls with the threshold."""
    executor = lasso.executor
    n_features = max(executor.n_features - lasso.scaling.n_constant, 1)
    score = max(-ndtri(min(_NOISE_SHARE * count / n_features, 1.0) / 2), _LEAST_SCORE)

    def alpha(share: float, delta: np.ndarray) -> float:
        return float(share * score * delta[0] / _EFFICIENT / np.sqrt(count))

    def optimism(point: Point) -> float:
        spare = count - len(lasso.free) - np.count_nonzero(executor.collect(point.beta))
        return count / spare if spare > 0 else np.inf

    rungs, lowest = np.zeros(1, int), np.array([_LOWEST_RUNG])
    for share, leap in _TRIES:
        rungs = _descend(lasso, loss, rungs, lowest, partial(alpha, share), optimism, leap)
    return int(rungs[0])


def _descend(
    problem: Problem,
    loss: Huber,
    rungs: np.ndarray,
    lowest: np.ndarray,
    alpha: Callable[[np.ndarray], float],
    optimism: Callable[[Point], float],
    leap: int = 0,
) -> np.ndarray:
    """The rung at which each response's threshold comes to rest."""
    trial, start = np.minimum(rungs + leap, lowest), None
    while (rungs < lowest).any():
        delta = loss.delta * _RUNG**trial
        # The gap is a share of the all-zero model's loss, which dwarfs that of small residuals.
        settings = Settings(_TOL * _RUNG ** trial.max(), _MOST_ROUNDS)
        at_delta = replace(problem, loss=replace(loss, delta=delta))
        start = None if start is None else at_delta.evaluate(start.beta, start.gamma)[0]
        solution = Minimiser(at_delta, settings).solve(alpha(delta), start)
        asked = _asked_for(loss, solution.point.f) * optimism(solution.point)
        wanted = np.ceil(np.log(asked / loss.delta) / np.log(_RUNG) - _SLACK)
        # A step can go too far, to where the residuals have grown again. It is then halved.
        holds = wanted >= trial
        rungs = np.where(holds, trial, rungs)
        lowest = np.where(holds, lowest, np.maximum(trial - 1, rungs))
        trial = np.where(holds, np.minimum(wanted, lowest), (rungs + trial) // 2).astype(int)
        if (trial == rungs).all():
            break
        start = solution.point
    return rungs


def _asked_for(loss: Huber, f: np.ndarray) -> np.ndarray:
    """Each response's threshold for these predictions."""
    distance = _from_median(loss.y - f, loss.weights)
    typical = _median(distance, loss.weights) / _NORMAL_MAD
    # Where most of y is one value, the median would count all the others as outliers.
    tied = _median(_from_median(loss.y, loss.weights), loss.weights) == 0
    spread = np.where(tied | (typical == 0), distance @ loss.weights, typical)
    return _EFFICIENT * np.where(spread > 0, spread, 1.0)


def _from_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(values - _median(values, weights)[:, None]))


def _median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # Just under a half, so that the rounding of the weights cannot choose between two middles.
    return np.quantile(values, 0.5 - 1e-9, axis=1, weights=weights, method="inverted_cdf")


def _distinct_rows(lasso: Problem) -> int:
    """How many samples there are. A repeated row counts once, as a row with a weight does."""
    shape = lasso.loss.shape[0], lasso.executor.n_features
    mix = np.random.default_rng(0).normal(size=shape) / lasso.executor.collect(lasso.scaling.scale)
    beta = lasso.executor.spread(mix)
    sums = lasso.executor.over_features(passes.predict, beta, None)[0]
    marks = np.column_stack([sums.astype(np.float32), lasso.loss.y.T])
    return len(np.unique(marks[lasso.loss.weights > 0], axis=0))
