"""Checking that JSON has the expected keys and types, which its checksum cannot show."""

from collections.abc import Callable
from typing import Any

import numpy as np

JsonObject = dict[str, Any]  # each key has a type of its own, which `fits` checks


def fits(value: Any, shape: Any) -> bool:
    """Whether `value` has `shape`: a dict of shapes, a type, a range, a tuple of choices or a test.

    Keys that a dict of shapes does not name are free.
    """
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(
            key in value and fits(value[key], inner) for key, inner in shape.items()
        )
    if isinstance(shape, type):
        return type(value) is shape
    if isinstance(shape, range):
        return type(value) is int and value in shape
    return value in shape if isinstance(shape, tuple) else bool(shape(value))


COUNT = range(2**63)
ENTRY = {"path": str, "bytes": range(2**40), "checksum": str}


def amount(value: Any) -> bool:
    """Whether this is a finite number that is not negative."""
    return fits(value, COUNT) or (type(value) is float and 0 <= value < np.inf)


def or_null(shape: Any) -> Callable[[Any], bool]:
    return lambda value: value is None or fits(value, shape)


def list_of(shape: Any) -> Callable[[Any], bool]:
    return lambda items: isinstance(items, list) and all(fits(item, shape) for item in items)


def raw_columns(**dtypes: str) -> Callable[[Any], bool]:
    """The shape of an entry that has just these raw columns, all within its file."""
    places = {name: {"offset": COUNT, "dtype": (dtype,)} for name, dtype in dtypes.items()}

    def test(entry: Any) -> bool:
        return (
            fits(entry, {"rows": COUNT, "raw": places})
            and len(entry["raw"]) == len(places)
            and all(
                at["offset"] + entry["rows"] * np.dtype(at["dtype"]).itemsize <= entry["bytes"]
                for at in entry["raw"].values()
            )
        )

    return test
