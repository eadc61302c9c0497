"""Our errors, and checks of arguments. The command line exits with status 2 on bad input."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The `ValueError` that is raised for bad input.

    The message names the cause and the cure. A missing file is a `FileNotFoundError`.
    """

    __module__ = "hf_distributed"  # the path by which a pickle names it


class DamagedError(InputError):
    """A stored file is missing or does not match its checksum."""


class StoreError(ConnectionError):
    """A store kept failing. That says nothing of the input, nor of whether a file is there."""


class RejectedError(Exception):
    """A model failed its evaluation. The command line exits with status 3."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package, however deep the cause lies."""
    frame, level, ours = inspect.currentframe(), 1, (__name__.partition(".")[0], "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(values: Iterable[object], most: int = 5) -> str:
    """Show the first few of `values` in a message."""
    shown: list[str] = []
    for value in values:
        if len(shown) == most:
            return ", ".join(shown) + ", ..."
        shown.append(repr(value.item() if hasattr(value, "item") else value)[:80])
    return ", ".join(shown)


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that names the known word closest to `word`, or nothing."""
    by_lower = {str(name).lower(): str(name) for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(
            f"{name} must be one of {some(known, 10)}, not {value!r}.{suggestion(value, known)}"
        )
    return value


def check_integer(name: str, value: Any, low: int, high: int = 2**63 - 1) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= int(value) <= high:
        span = f"of at least {low:,}" if high == 2**63 - 1 else f"from {low:,} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` if it is a finite number that is not negative (or zero, if `positive`)."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 <= float(value) < float("inf") or (positive and value == 0):
        least = "above 0" if positive else "of at least 0"
        raise InputError(f"{name} must be a finite number {least}, not {value!r}.")
    return float(value)
