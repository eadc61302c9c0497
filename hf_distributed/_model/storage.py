"""Writing a fitted model as a stored folder, and reading its state back."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from .._graph.dictionary import flat
from .._graph.hashing import hash_ids
from .._runtime.folder import Folder, checksum, open_folder
from .._runtime.manifest import Manifest, fingerprint
from .._runtime.output import Output, open_output
from .._runtime.parquet import get_table, to_parquet
from .._runtime.urls import PathLike

COEFFICIENTS = "coefficients.parquet"
_SEARCH = ("ts_", "alphas_", "cv_loss_")


def stored_parameters(model: Any) -> dict[str, Any]:
    """The parameters that JSON can hold. Graphs, splitters and schedules are left out."""
    kept = {}
    for name, value in model.get_params(deep=False).items():
        if name == "class_weight" and isinstance(value, dict):
            value = list(value.items())  # JSON would turn the labels into strings
        try:
            kept[name] = json.loads(json.dumps(value, default=lambda item: item.tolist()))
        except (AttributeError, TypeError):
            continue
    kept.pop("graph", None)
    return kept


def save_model(model: Any, path: PathLike, overwrite: bool) -> None:
    """Store a model under a recipe that is its own content."""
    arrays = np.ascontiguousarray(model.coef_), model.support_, hash_ids(model._ids)
    inputs = {"model": fingerprint([checksum(*arrays), _info(model)])}
    with open_output(
        open_folder(path), "model", stored_parameters(model), inputs, overwrite
    ) as output:
        if not output.finished:
            write_model(output, model)


def _info(model: Any) -> dict[str, Any]:
    classes = getattr(model, "classes_", None)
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


def restore(estimator: type, folder: Folder, manifest: Manifest) -> Any:
    """The fitted model that `write_model` stored."""
    info, files = manifest.info, manifest.parts[0]["files"]
    model = estimator(**info["estimator_parameters"])
    if isinstance(getattr(model, "class_weight", None), list):
        model.class_weight = dict(model.class_weight)
    if info["classes"] is not None:
        model.classes_ = np.array(info["classes"])
    table, links = get_table(folder, files["coefficients"]), get_table(folder, files["links"])
    count, intercepts = info["n_features"], np.array(info["intercept"], float)
    coefs = np.array(table["coef"], float).reshape(len(intercepts), count)
    model._keep(flat(table["feature"][:count]), bool(info["named"]), coefs, intercepts)
    model.support_ = np.array(table["selected"][:count], bool)
    model._links = np.array([links["source"].to_numpy(), links["target"].to_numpy()], np.int32)
    model.alpha_, model.t_ = float(info["alpha"]), float(info["t"])
    model.dual_gap_, model.n_iter_ = float(info["dual_gap"]), int(info["n_iter"])
    model._certificate, model._flows, model._lasso_graph = dict(info["certificate"]), None, None
    for name in _SEARCH if info["search"] else ():
        setattr(model, name, np.array(info["search"][name], float))
    return model
