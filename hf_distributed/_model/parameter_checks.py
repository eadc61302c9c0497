"""Checking those parameters of an estimator that can be judged without any data."""

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from sklearn.utils import check_random_state

from .._runtime.errors import InputError, check_choice, check_integer, check_number
from .._solve.objective.penalty import Penalty
from .._solve.solvers.goal import SOLVERS, Settings
from .fit.path import FitOptions

if TYPE_CHECKING:
    from .base import HeatFlowModel

LearningRate = float | Callable[[int], float]  # a rate, or a function of the pass's number
_MOST_REWEIGHTS = 100


def check_penalty(balance: object, l1_ratio: object, smoothness: object) -> Penalty:
    ratio, smooth = check_number("l1_ratio", l1_ratio), check_number("smoothness", smoothness)
    if ratio > 1:
        raise InputError(f"l1_ratio must be from 0 to 1, not {l1_ratio!r}.")
    if smooth >= 1:
        raise InputError(f"smoothness must be under 1, such as 0.99, not {smoothness!r}.")
    return Penalty(check_flag("balance", balance), ratio, smooth)


def check_options(model: "HeatFlowModel") -> FitOptions:
    """The solver's settings, and what to do after it. A seed is drawn if none was given."""
    for name in ("fit_intercept", "standardize", "threshold", "refit"):
        check_flag(name, getattr(model, name))
    solver = check_choice("solver", model.solver, SOLVERS)
    if solver == "auto" and (model.learning_rate is not None or model.block_size is not None):
        raise InputError("learning_rate and block_size need solver='cd' or solver='sd'.")
    size = 1 if model.block_size is None else check_integer("block_size", model.block_size, 1)
    tol, most = check_number("tol", model.tol), check_integer("max_iter", model.max_iter, 1)
    seed = model.random_state
    if not isinstance(seed, numbers.Integral):
        seed = check_random_state(seed).randint(2**31)
    seed, schedule = check_integer("random_state", seed, 0), _schedule(model.learning_rate)
    rounds = check_integer("n_reweights", model.n_reweights, 0, _MOST_REWEIGHTS)
    settings = Settings(tol, most, solver, size, schedule, seed)
    return FitOptions(settings, rounds, bool(model.threshold), bool(model.refit))


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _schedule(learning_rate: LearningRate | None) -> Callable[[int], float] | None:
    if learning_rate is None:
        return None
    if not callable(learning_rate):
        check_number("learning_rate", learning_rate, positive=True)

    def rate(number: int) -> float:
        value = learning_rate(number) if callable(learning_rate) else learning_rate
        return check_number("learning_rate", value, positive=True)

    return rate
