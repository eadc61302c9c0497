"""A model's record in a pickle: as plain data, which no move of a class can break."""

from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from ..._solve.objective.penalty import Penalty
from ..inputs.sharded import Sharded, put_shard
from .coefficients import Coefficients
from .fitted import Certificate, Fitted
from .search_storage import read_search

_field_types = cache(get_type_hints)


def to_plain(value: object) -> Any:
    """Each dataclass as a dict of its fields, and each sharded vector as a list of arrays."""
    if isinstance(value, Sharded):
        return list(value)
    if is_dataclass(value):
        return {field.name: to_plain(getattr(value, field.name)) for field in fields(value)}
    return list(map(to_plain, value)) if isinstance(value, list) else value


def _from_plain(kind: Any, value: Any) -> Any:
    """Undo `to_plain` for a value of the type `kind`. A field that is absent has its default."""
    if value is None:
        return None
    if isinstance(kind, UnionType):  # an optional field
        kind = get_args(kind)[0]
    if kind is Sharded:
        return Sharded([put_shard(None, values) for values in value])
    if isinstance(kind, type) and is_dataclass(kind):
        types = _field_types(kind)
        return kind(**{name: _from_plain(types[name], item) for name, item in value.items()})
    if get_origin(kind) is list:
        return [_from_plain(get_args(kind)[0], item) for item in value]
    return value


def record_from_plain(plain: dict[str, Any]) -> Fitted:
    record: Fitted = _from_plain(Fitted, plain)
    return record


def record_from_attributes(estimator: str, state: dict[str, Any]) -> Fitted:
    """The record of a model that the first release pickled, with its results as attributes.

    The private ones among those are taken out of `state`.
    """
    ids, flows, certificate = state.pop("_ids"), state.pop("_flows"), state.pop("_certificate")
    graph, positions = state.pop("_lasso_graph") or (None, None)
    alpha, t = state["alpha_"], state["t_"]
    return Fitted(
        estimator=estimator,
        loss=state.pop("_loss"),
        coefficients=Coefficients.of(ids, np.atleast_2d(state["coef_"]), state["support_"]),
        named=state.pop("_named"),
        intercept=np.atleast_1d(state["intercept_"]),
        links=state.pop("_links"),
        alpha=alpha,
        t=t,
        penalty=Penalty(),
        certificate=Certificate.stored(certificate, state["dual_gap_"], state["n_iter_"]),
        n_samples=certificate["n_samples"],
        classes=state.get("classes_"),
        search=read_search(state, {}, alpha, t, len(ids)) if "cv_loss_" in state else None,
        flows=flows,
        graph=graph if flows is None else None,
        positions=positions,
    )
