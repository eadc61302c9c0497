"""Storing a fitted model's record and reading it back: as a folder, or as a pickle's plain data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, is_dataclass, replace
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..._graph.hashing import hash_ids
from ..._runtime.errors import InputError, some, warn
from ..._runtime.stage.output import Output, open_output
from ..._runtime.store.folder import Folder, checksum_of, open_folder
from ..._runtime.store.manifest import (
    COUNT,
    NAME,
    JsonObject,
    Manifest,
    amount,
    fingerprint,
    fits,
    list_of,
)
from ..._runtime.store.parquet import to_parquet
from ..._runtime.store.pool import writing_together
from ..._runtime.store.urls import PathLike
from ..._solve.objective.losses import LOSSES
from ..._solve.objective.penalty import Penalty
from ..inputs.sharded import Sharded, put_shard
from .coefficients import Coefficients, encoded, read_coefficients
from .fields import file_tables, manifest_keys, read_fields, require
from .fitted import Baseline, Certificate, Fitted
from .parameters import Parameters, restored_parameters, stored_parameters
from .search_storage import PENALTY, read_search, search_info

COEFFICIENTS = "coefficients.parquet"
_UNSAVABLE = ("graph", "cv", "scoring", "learning_rate", "penalty_factor", "random_state")
_field_types = cache(get_type_hints)


def save_model(record: Fitted, parameters: Parameters, path: PathLike, overwrite: bool) -> None:
    """Store a model. A hash of its content stands for its input, so saving it twice is harmless."""
    stored = _as_fitted(record, parameters)
    coding = [] if record.event_coding is None else [record.event_coding]
    content = checksum_of(_content(record))
    inputs = {"model": fingerprint([content, _identity(record, stored), *coding])}
    with open_output(open_folder(path), "model", stored, inputs, overwrite) as output:
        if not output.finished:
            write_model(output, record, parameters)


def _as_fitted(record: Fitted, parameters: Parameters) -> JsonObject:
    """The parameters to store. What an earlier model filled in takes the place of that model."""
    return stored_parameters({**parameters, **(record.inherited or {})})


def _content(record: Fitted) -> Iterator[np.ndarray]:
    """The coefficients, the support, the ids and the links, a shard at a time."""
    coefficients = record.coefficients
    for row in coefficients.rows:
        yield from map(np.ascontiguousarray, row)
    for span in coefficients.ids.spans:
        yield coefficients.spread(True, False, span)
    yield from map(hash_ids, coefficients.ids)
    yield record.links


def _identity(record: Fitted, stored: JsonObject) -> JsonObject:
    """The facts that every stored model has."""
    classes, certificate, facts = record.classes, record.certificate, record.facts()
    if classes is not None and classes.dtype.kind not in "biufUO":
        raise InputError(f"Labels of type {classes.dtype} cannot be saved. Fit them as strings.")
    names = "estimator loss n_samples n_features n_selected n_communities alpha t dual_gap"
    return {name: facts[name] for name in [*names.split(), "converged", "n_iter"]} | {
        "estimator_parameters": stored,
        "intercept": record.intercept.astype(float).tolist(),
        "classes": None if classes is None else np.array(classes.tolist()).tolist(),
        "named": record.named,
        "certificate": {
            "converged": certificate.converged,
            "target": certificate.target,
            "history": certificate.history,
            "n_samples": record.n_samples,
        },
        "search": {} if record.search is None else search_info(record.search),
    }


def _side_files(record: Fitted) -> dict[str, pa.Table]:
    """The files beside the coefficients, by their roles."""
    tables = {"links": pa.table(dict(zip(("source", "target"), record.links, strict=True)))}
    if (baseline := record.baseline) is not None:
        tables["baseline"] = pa.table({"time": baseline.times, "log_hazard": baseline.log_hazard})
    tables |= file_tables(record, record.coefficients.ids)
    if record.search is not None:
        tables |= file_tables(record.search, record.coefficients.ids)
    return tables


def write_model(
    output: Output,
    record: Fitted,
    parameters: Parameters,
    notes: JsonObject | None = None,
) -> None:
    """Write a model and commit it. `notes` are kept in the manifest."""
    info = _identity(record, _as_fitted(record, parameters)) | (notes or {})
    info["penalty"] = asdict(record.penalty)
    info["unsaved"] = _unsaved(record, parameters)
    info |= manifest_keys(record)
    if record.baseline is not None:
        info["n_events"] = record.baseline.n_events
    names = {}
    if record.n_rows > 1:
        role = "response" if record.classes is None else "class"
        names[role] = pa.array(info["classes"] or record.row_names)
    folder, generation = output.folder, output.site.data
    tables = _side_files(record)
    with writing_together():
        files = {
            role: folder.put(f"{generation}/{role}.parquet", to_parquet(table))
            for role, table in tables.items()
        }
    draft = f"{generation}/{COEFFICIENTS}"
    with encoded(record.coefficients, record.pieces, names) as file:
        if output.previous is not None:
            # The old manifest lists the file that is about to be replaced, so switch to a copy.
            parts = [{"files": files | {"coefficients": folder.put_file(draft, file)}}]
            output.confirm()
            replace(output.recipe, info=info | {"staged": True}, parts=parts).write(folder)
        files["coefficients"] = folder.put_file(COEFFICIENTS, file)
    output.commit(info, [{"files": files}])
    folder.remove(draft)


def _unsaved(record: Fitted, parameters: Parameters) -> list[str] | None:
    """The parameters that were set and that JSON cannot hold, such as a graph or a splitter."""
    if record.unsaved is None:
        return None
    stored = stored_parameters(parameters)
    lost = [
        name for name in _UNSAVABLE if parameters.get(name) is not None and stored.get(name) is None
    ]
    return sorted({*record.unsaved, *lost})


def check_unsaved(unsaved: tuple[str, ...] | None, parameters: Parameters) -> None:
    """Refuse to fit a loaded model on another graph, and warn of its other lost parameters."""
    lasso = parameters.get("t") == 0 or np.array_equal(parameters.get("ts", ()), [0])
    if parameters["graph"] is None and not lasso:
        cure = (
            "Give the graph with set_params(graph=...), or set_params(graph=None) to estimate one "
            "from X."
        )
        if unsaved is None:
            warn(
                f"This model was saved without saying if it had a graph, so one is estimated. "
                f"{cure}"
            )
        elif "graph" in unsaved:
            raise InputError(f"This model was loaded, and its graph is not saved with it. {cure}")
    if others := [name for name in unsaved or () if name != "graph"]:
        warn(
            f"This model was loaded, and its {some(others)} could not be saved, so the defaults "
            "are used. Give them again with set_params."
        )


@contextmanager
def refusing_nonsense(folder: Folder) -> Iterator[None]:
    """Report as damage whatever goes wrong in making sense of a stored model."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, NotImplementedError):
        raise folder.damaged(NAME, "does not describe a model") from None


def read_model(folder: Folder, manifest: Manifest) -> tuple[Fitted, Parameters]:
    """A stored model's record and parameters. Raises `ValueError` if it makes no sense."""
    info, files = manifest.info, manifest.parts[0]["files"]
    require(_describes_model(info))
    count, intercept = info["n_features"], np.array(info["intercept"], float)
    coefficients = read_coefficients(folder, files["coefficients"], len(intercept), count)
    tables = {role: _parse(folder.get(e)) for role, e in files.items() if role != "coefficients"}
    ends = np.array([tables["links"][end].to_numpy() for end in ("source", "target")], np.int32)
    require(all(_are_among(end, coefficients.chosen) for end in ends))
    alpha, t, unsaved = float(info["alpha"]), float(info["t"]), info.get("unsaved")
    survival = LOSSES[info["loss"]].survival
    record = Fitted(
        estimator=info["estimator"],
        loss=info["loss"],
        coefficients=coefficients,
        named=info["named"],
        intercept=intercept,
        links=ends,
        alpha=alpha,
        t=t,
        penalty=Penalty(**info.get("penalty", {})),
        certificate=Certificate.stored(info["certificate"], info["dual_gap"], info["n_iter"]),
        n_samples=info["certificate"]["n_samples"],
        classes=None if info["classes"] is None else np.array(info["classes"]),
        baseline=_baseline(tables["baseline"], info["n_events"]) if survival else None,
        search=read_search(info["search"], tables, alpha, t, count) if info["search"] else None,
        unsaved=None if unsaved is None else tuple(map(str, unsaved)),
        **read_fields(Fitted, info, tables, count),
    )
    require(record.huber_delta is None or record.huber_delta.shape == intercept.shape)
    return record, restored_parameters(info["estimator_parameters"])


def _are_among(values: np.ndarray, ascending: np.ndarray) -> bool:
    at = np.searchsorted(ascending, values)
    return bool((at < len(ascending)).all() and (ascending[at] == values).all())


def _baseline(table: pa.Table, n_events: int) -> Baseline:
    times, log_hazard = (np.array(table[name], float) for name in ("time", "log_hazard"))
    require((np.diff(times) > 0).all() and np.isfinite(log_hazard).all() and fits(n_events, COUNT))
    return Baseline(times, log_hazard, n_events)


def _parse(data: bytes | memoryview) -> pa.Table:
    try:
        return pq.ParquetFile(pa.BufferReader(pa.py_buffer(data))).read(use_threads=False)
    except (OSError, pa.ArrowException) as error:  # of the content, as it has been read already
        raise ValueError(error) from None


def _describes_model(info: JsonObject) -> bool:
    loss = LOSSES[info["loss"]]
    shape = {
        "estimator_parameters": lambda given: isinstance(given, dict) and "graph" not in given,
        "classes": _are_labels if loss.classifies else (None,),
        "intercept": list_of(lambda value: type(value) is float and np.isfinite(value)),
        "n_features": range(1, 2**31),
        "n_iter": COUNT,
        "named": bool,
        "alpha": amount,
        "t": amount,
        "dual_gap": amount,
        "search": dict,
        "certificate": {
            "converged": bool,
            "target": amount,
            "n_samples": COUNT,
            "history": list_of(lambda step: list_of(amount)(step) and len(step) == 2),
        },
    }
    if not fits(info, shape) or ("penalty" in info and not fits(info["penalty"], PENALTY)):
        return False
    n_classes = len(info["classes"] or [])
    n_rows = n_classes if n_classes > 2 else len(info.get("responses", [])) or 1
    return len(info["intercept"]) == n_rows


def _are_labels(labels: list[object]) -> bool:
    alike = any(list_of(kind)(labels) for kind in (str, int, float, bool))
    return alike and len(set(labels)) == len(labels) >= 2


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
