"""Checking those parameters of an estimator that can be judged without any data."""

import numbers
from collections.abc import Callable

import numpy as np
from sklearn.utils import check_random_state

from .._runtime.errors import InputError, check_integer, check_number
from .._solve.objective.penalty import Penalty

LearningRate = float | Callable[[int], float]  # a rate, or a function of the pass's number


def check_penalty(balance: object, l1_ratio: object, smoothness: object) -> Penalty:
    ratio, smooth = check_number("l1_ratio", l1_ratio), check_number("smoothness", smoothness)
    if ratio > 1:
        raise InputError(f"l1_ratio must be from 0 to 1, not {l1_ratio!r}.")
    if smooth >= 1:
        raise InputError(f"smoothness must be under 1, such as 0.99, not {smoothness!r}.")
    return Penalty(check_flag("balance", balance), ratio, smooth)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_seed(random_state: int | np.random.RandomState | None) -> int:
    """The seed, which is drawn if none was given."""
    if not isinstance(random_state, numbers.Integral):
        random_state = check_random_state(random_state).randint(2**31)
    return check_integer("random_state", random_state, 0)


def check_schedule(learning_rate: LearningRate | None) -> Callable[[int], float] | None:
    if learning_rate is None:
        return None
    if not callable(learning_rate):
        check_number("learning_rate", learning_rate, positive=True)

    def rate(number: int) -> float:
        value = learning_rate(number) if callable(learning_rate) else learning_rate
        return check_number("learning_rate", value, positive=True)

    return rate
