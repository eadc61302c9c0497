"""Writing a fitted model as a stored folder, and reading its state back."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.base import is_classifier

from .._graph.dictionary import ID_TYPES, flat
from .._graph.hashing import hash_ids
from .._runtime.errors import InputError
from .._runtime.folder import Folder, checksum, open_folder
from .._runtime.manifest import Manifest, fingerprint
from .._runtime.output import Output, open_output
from .._runtime.parquet import to_parquet
from .._runtime.shapes import COUNT, amount, fits
from .._runtime.urls import PathLike

COEFFICIENTS = "coefficients.parquet"
_SEARCH = ("ts_", "alphas_", "cv_loss_")


def stored_parameters(model: Any) -> dict[str, Any]:
    """The parameters that JSON can hold. Graphs, splitters and schedules are left out."""
    kept = {}
    for name, value in model.get_params(deep=False).items():
        if name == "graph":
            continue
        if name == "class_weight" and isinstance(value, dict):
            value = list(value.items())  # JSON would turn the labels into strings
        try:
            kept[name] = json.loads(json.dumps(value, default=_plain))
        except (AttributeError, TypeError):
            continue
    return kept


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, range) else value.tolist()


def save_model(model: Any, path: PathLike, overwrite: bool) -> None:
    """Store a model under a recipe that is its own content."""
    arrays = np.ascontiguousarray(model.coef_), model.support_, hash_ids(model._ids), model._links
    inputs = {"model": fingerprint([checksum(*arrays), _info(model)])}
    with open_output(
        open_folder(path), "model", stored_parameters(model), inputs, overwrite
    ) as output:
        if not output.finished:
            write_model(output, model)


def _info(model: Any) -> dict[str, Any]:
    classes = getattr(model, "classes_", None)
    if classes is not None and classes.dtype.kind not in "biufUO":
        raise InputError(f"Labels of type {classes.dtype} cannot be saved. Fit them as strings.")
    return model._facts() | {
        "estimator_parameters": stored_parameters(model),
        "intercept": np.atleast_1d(model.intercept_).tolist(),
        "classes": None if classes is None else np.array(classes.tolist()).tolist(),
        "named": model._named,
        "certificate": model._certificate,
        "search": {name: getattr(model, name).tolist() for name in _SEARCH if hasattr(model, name)},
    }


def write_model(output: Output, model: Any, notes: dict[str, Any] | None = None) -> None:
    """Write `model` and commit it. `notes` are kept in the manifest."""
    coefs, info = np.atleast_2d(model.coef_), _info(model) | (notes or {})
    columns = {
        "feature": pa.chunked_array([model._ids] * len(coefs)),
        "coef": coefs.ravel(),
        "selected": np.tile(model.support_, len(coefs)),
        "community": np.tile(model._labels(), len(coefs)),
    }
    if len(coefs) > 1:
        columns["class"] = pa.array(info["classes"]).take(
            np.repeat(np.arange(len(coefs)), coefs.shape[1])
        )
    data = to_parquet(pa.table(columns), use_dictionary=False)
    links = to_parquet(pa.table(dict(zip(("source", "target"), model._links, strict=True))))
    folder, generation = output.folder, output.site.data
    files = {"links": folder.put(f"{generation}/links.parquet", links)}
    draft = f"{generation}/{COEFFICIENTS}"
    if output.previous is not None:
        # The old manifest lists the file that is about to be replaced, so first switch to a copy.
        parts = [{"files": files | {"coefficients": folder.put(draft, data)}}]
        output.confirm()
        replace(output.recipe, info=info | {"staged": True}, parts=parts).write(folder)
    output.commit(info, [{"files": files | {"coefficients": folder.put(COEFFICIENTS, data)}}])
    folder.remove(draft)


def restore(estimator: Any, folder: Folder, manifest: Manifest) -> Any:
    """The fitted model that `write_model` stored. Raises `ValueError` if it makes no sense."""
    info, files = manifest.info, manifest.parts[0]["files"]
    _require(_describes_model(info, estimator()))
    model = estimator(**info["estimator_parameters"])
    if isinstance(getattr(model, "class_weight", None), list):
        model.class_weight = dict(model.class_weight)
    table, links = (_parse(folder.get(files[role])) for role in ("coefficients", "links"))
    count, intercepts = info["n_features"], np.array(info["intercept"], float)
    coefs = np.array(table["coef"], float).reshape(len(intercepts), count)
    ids, support = flat(table["feature"][:count]), np.array(table["selected"][:count], bool)
    ends = np.array([links["source"].to_numpy(), links["target"].to_numpy()], np.int32)
    _require(ids.type in ID_TYPES.values() and not ids.null_count and np.isfinite(coefs).all())
    _require(np.isin(ends, np.flatnonzero(support)).all())
    classes = None if info["classes"] is None else np.array(info["classes"])
    model._keep(ids, info["named"], classes, coefs, intercepts)
    model.support_, model._links, model._loss = support, ends, info["loss"]
    model.alpha_, model.t_ = float(info["alpha"]), float(info["t"])
    model.dual_gap_, model.n_iter_ = float(info["dual_gap"]), info["n_iter"]
    model._certificate, model._flows, model._lasso_graph = info["certificate"], None, None
    if hasattr(model, "cv"):
        ts, alphas, losses = (np.array(info["search"][name], float) for name in _SEARCH)
        _require(losses.ndim == 3 and losses.shape[:2] == alphas.shape)
        _require(ts.shape == alphas.shape[:1])
        model.ts_, model.alphas_, model.cv_loss_ = ts, alphas, losses
    return model


def _parse(data: Any) -> pa.Table:
    try:
        return pq.ParquetFile(pa.BufferReader(pa.py_buffer(data))).read(use_threads=False)
    except (OSError, pa.ArrowException) as error:  # of the content, as it has been read already
        raise ValueError(error) from None


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("The stored model is inconsistent.")


def _describes_model(info: dict[str, Any], blank: Any) -> bool:
    classifier = is_classifier(blank)
    shape = {
        "estimator_parameters": lambda given: isinstance(given, dict) and "graph" not in given,
        "loss": ("logistic",) if classifier else ("squared", "huber", "poisson"),
        "classes": _are_labels if classifier else (None,),
        "intercept": _list_of(lambda value: type(value) is float and np.isfinite(value)),
        "n_features": range(1, 2**31),
        "n_iter": COUNT,
        "named": bool,
        "alpha": amount,
        "t": amount,
        "dual_gap": amount,
        "certificate": {
            "converged": bool,
            "target": amount,
            "n_samples": COUNT,
            "history": _list_of(lambda step: _list_of(amount)(step) and len(step) == 2),
        },
    }
    if not fits(info, shape):
        return False
    n_classes = len(info["classes"] or [])
    return len(info["intercept"]) == (n_classes if n_classes > 2 else 1)


def _list_of(shape: Any) -> Callable[[Any], bool]:
    return lambda items: isinstance(items, list) and all(fits(item, shape) for item in items)


def _are_labels(labels: Any) -> bool:
    alike = any(_list_of(kind)(labels) for kind in (str, int, float, bool))
    return alike and len(set(labels)) == len(labels) >= 2
