"""An estimator's parameters as JSON, and back."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime.store.manifest import JsonObject
from ..inputs.ordering import Factors

Parameters = Mapping[str, Any]  # an estimator's, as `get_params` gives them

# The parameters are part of what identifies a stored result. These came after format 1 did, and
# are left out at their defaults, so that older results are still known as finished or resumable.
_LATER_DEFAULTS = {
    "balance": False,
    "l1_ratio": 1.0,
    "smoothness": 0.0,
    "penalty_factor": None,
    "search": "paper",
    "scoring": None,
    "selection": None,
    "multi_class": "ovr",
    "scale_power": 1.0,
    "all_vertices": None,
}
# What `start_from` can fill in, each with the value that counts as unset.
INHERITED: JsonObject = {
    "alpha": None,
    "t": None,
    "balance": False,
    "l1_ratio": 1.0,
    "smoothness": 0.0,
    "n_reweights": 0,
    "standardize": True,
    "scale_power": 1.0,
    "all_vertices": None,
    "n_walks": 32,
    "laplacian": "random-walk",
}
_MOST_FACTORS = 1_000_000  # more would swell the manifest, and predictions do not need them


def stored_parameters(parameters: Parameters) -> JsonObject:
    """The parameters that JSON can hold. Graphs, splitters, functions and starts are left out."""
    kept = {}
    for name, value in parameters.items():
        if name in ("graph", "start_from"):
            continue
        if name == "class_weight" and isinstance(value, dict):
            value = list(value.items())  # JSON would turn the labels into strings
        if name == "penalty_factor" and value is not None:
            value = _stored_factors(value)
        try:
            plain = json.loads(json.dumps(value, default=_plain))
        except (AttributeError, TypeError):
            continue
        if name not in _LATER_DEFAULTS or plain != _LATER_DEFAULTS[name]:
            kept[name] = plain
    return kept


def restored_parameters(stored: JsonObject) -> Parameters:
    parameters = dict(stored)
    if isinstance(parameters.get("class_weight"), list):
        parameters["class_weight"] = dict(parameters["class_weight"])
    if (factors := parameters.get("penalty_factor")) is not None:
        values = [np.inf if value is None else value for value in factors["values"]]
        names = factors["names"]
        parameters["penalty_factor"] = (
            values if names is None else dict(zip(names, values, strict=True))
        )
    return parameters


def _stored_factors(given: Factors) -> JsonObject | None:
    if len(given) > _MOST_FACTORS:
        return None
    named = dict(given) if isinstance(given, Mapping | pd.Series) else None
    values = np.asarray(given if named is None else list(named.values()), float).tolist()
    finite = [None if value == np.inf else value for value in values]  # JSON has no infinity
    return {"names": None if named is None else list(named), "values": finite}


def _plain(value: range | np.ndarray | np.generic) -> object:
    return list(value) if isinstance(value, range) else value.tolist()
