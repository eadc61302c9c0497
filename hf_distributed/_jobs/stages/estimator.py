"""From the flags of a fit to its estimator."""

import posixpath
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa

from ..._flow.flows import Flows
from ..._graph.dictionary import convert
from ..._graph.graph import Graph
from ..._model.base import HeatFlowModel, check_parameters
from ..._model.cv import HeatFlowClassifierCV, HeatFlowRegressorCV, HeatFlowSurvivalCV, Searching
from ..._model.estimators import HeatFlowClassifier, HeatFlowRegressor, HeatFlowSurvival
from ..._model.outcomes import REGRESSION_LOSSES
from ..._runtime.errors import InputError, check_choice, check_integer, check_number, some
from ..._runtime.progress import log
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import NAME
from ..._runtime.store.urls import redact
from ..._solve.objective.losses import LOSSES, Huber
from ..flags import FitFlags
from .graphs import walk_of

_SEARCH_ONLY = {item.name for item in fields(Searching)} - {i.name for i in fields(HeatFlowModel)}
_may_be_first: ContextVar[str | None] = ContextVar("may_be_first", default=None)


def make_estimator(options: FitFlags, graph: Graph | Flows | None) -> HeatFlowModel:
    """Each flag that names a parameter sets it. A search is run if any of its flags is given."""
    flags = {
        item.metadata["parameter"]: item.name
        for item in fields(options)
        if "parameter" in item.metadata and getattr(options, item.name) not in (item.default, [])
    }
    parameters = {name: _parsed(name, getattr(options, flag)) for name, flag in flags.items()}
    searches = bool(_SEARCH_ONLY & set(parameters))
    kind = _kind(check_choice("--loss", options.loss, LOSSES), searches)
    known = {item.name for item in fields(kind)}
    if options.loss != Huber.name:
        known.discard("huber_delta")
    if foreign := [name for name in parameters if name not in known]:
        flag = flags[foreign[0]].replace("_", "-")
        raise InputError(f"--{flag} does not apply to --loss {options.loss}. Leave it out.")
    if options.loss in REGRESSION_LOSSES:
        parameters["loss"] = options.loss
    if LOSSES[options.loss].relative_rows:
        parameters["multi_class"] = options.loss
    parameters |= _walk_parameters(options, graph) | _point(options, searches)
    model = kind(graph, random_state=options.seed, start_from=options.start_from, **parameters)
    check_parameters(model)
    return model


@contextmanager
def may_be_first(path: str) -> Iterator[None]:
    """Let a fit start from zero if it is to start from `path`, and no model is there yet."""
    token = _may_be_first.set(path)
    try:
        yield
    finally:
        _may_be_first.reset(token)


def earlier_model(options: FitFlags) -> str | None:
    """The path to start from. A model that starts from itself has none the first time."""
    if options.start_from is None:
        return None
    folder, paths = open_folder(options.start_from), (options.model, _may_be_first.get())
    if any(path and open_folder(path).url == folder.url for path in paths) and not folder.exists(
        NAME
    ):
        log.info("fit: %s holds no model yet, so the fit starts from zero", folder)
        return None
    return options.start_from


def start_in_recipe(options: FitFlags) -> dict[str, str]:
    """Where the earlier model is, as seen from the new one, so that the two can move together.

    Its content is no part of the recipe, or replacing it would make a finished model stale.
    """
    if options.start_from is None:
        return {}
    earlier, model = (redact(open_folder(path).url) for path in (options.start_from, options.model))
    alike = earlier.rpartition("://")[0] == model.rpartition("://")[0]
    return {"start_from": posixpath.relpath(earlier, model) if alike else earlier}


def _kind(loss: str, searches: bool) -> type[HeatFlowModel]:
    if loss in REGRESSION_LOSSES:
        return HeatFlowRegressorCV if searches else HeatFlowRegressor
    if LOSSES[loss].survival:
        return HeatFlowSurvivalCV if searches else HeatFlowSurvival
    return HeatFlowClassifierCV if searches else HeatFlowClassifier


def _point(options: FitFlags, searches: bool) -> dict[str, Any]:
    """The alpha and the time. A search keeps either of them fixed if it is given."""
    if options.alpha is not None:
        check_number("--alpha", options.alpha)
    if not searches:
        return {"alpha": options.alpha, "t": options.time}
    if options.cv is not None:
        check_integer("--cv", options.cv, 2)
    given = {"alphas": options.alpha, "ts": options.time}
    for name, value in given.items():
        if value is not None and getattr(options, name):
            raise InputError(f"Give either --{name} or the single value, and not both.")
    return {name: [value] for name, value in given.items() if value is not None}


def _walk_parameters(options: FitFlags, graph: Graph | Flows | None) -> dict[str, Any]:
    walk = walk_of(options)
    if not isinstance(graph, Flows):
        return {"n_walks": walk.n_walks, "laplacian": walk.laplacian}
    for flag, used in {"walks": graph.n_walks, "laplacian": graph.laplacian}.items():
        if getattr(options, flag) not in (None, used):
            raise InputError(
                f"The flows were simulated with --{flag} {used}. Leave --{flag} out, or give "
                "the graph in place of the flows."
            )
    return {"n_walks": graph.n_walks, "laplacian": graph.laplacian}


def _parsed(name: str, value: Any) -> Any:
    """A flag's value as the parameter takes it."""
    flag = f"--{name.replace('_', '-')}"
    if name in ("alphas", "ts"):
        words = ",".join(value).split(",")
        counted = name == "alphas" and len(words) == 1 and words[0].isdigit()
        return int(words[0]) if counted else [_number(flag, word) for word in words]
    if name == "class_weight" and value == ["balanced"]:
        return value[0]
    if name in ("class_weight", "penalty_factor"):
        return {key: _number(flag, word) for key, word in _pairs(flag, value).items()}
    if name == "graph_options":
        return {key: _number_or_word(word) for key, word in _pairs(flag, value).items()}
    return value


def _pairs(flag: str, items: list[str]) -> dict[str, str]:
    if lacking := [item for item in items if "=" not in item]:
        raise InputError(f"{flag} takes NAME=VALUE, not {some(lacking)}.")
    pairs: dict[str, str] = {}
    for name, _, value in (item.rpartition("=") for item in items):
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag} names {name!r} twice. Give it one value.")
    return pairs


def _number(flag: str, word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"{flag} takes numbers, not {word!r}.") from None


def _number_or_word(word: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return word


def match_names(model: HeatFlowModel, names: pa.Array | None, y: np.ndarray) -> None:
    """Turn the names that the flags gave as text into the data's own integers and labels."""
    if names is not None and names.type == pa.int64():
        if isinstance(model.unpenalized, list):
            model.unpenalized = _integers(model.unpenalized)
        if isinstance(factors := model.penalty_factor, dict):
            model.penalty_factor = dict(zip(_integers(factors), factors.values(), strict=True))
    if isinstance(weights := model.get_params(deep=False).get("class_weight"), dict):
        labels = {str(label).removesuffix(".0"): label for label in np.unique(y).tolist()}
        if unknown := [name for name in weights if name not in labels]:
            raise InputError(
                f"--class-weight names {some(unknown)}; the classes are {some(labels)}."
            )
        model.set_params(class_weight={labels[name]: value for name, value in weights.items()})


def _integers(names: Collection[str]) -> list[int | str]:
    numbers = convert(pa.array(list(names), pa.large_string()), "integer").to_pylist()
    return [name if number is None else number for name, number in zip(names, numbers, strict=True)]
