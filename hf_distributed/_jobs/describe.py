"""What is stored at a path, and whether it is whole."""

from typing import Any

import numpy as np

from .._flow.flows import Flows
from .._graph.graph import Graph
from .._runtime.folder import open_folder
from .._runtime.manifest import read_manifest
from .._runtime.output import find_faults

Facts = dict[str, Any]
_LARGEST = 10


def open_stored(path: str) -> Any:
    """`load`, which waits for scikit-learn to be imported only if there is a model."""
    folder = open_folder(path)
    manifest = read_manifest(folder)
    if manifest.kind != "model":
        return (Graph if manifest.kind == "graph" else Flows)(folder, manifest)
    from .._model.load import load

    return load(path)


def describe(path: str) -> Facts:
    """The facts of a stored graph, flows or model, as JSON can hold them."""
    stored = open_stored(path)
    if isinstance(stored, Graph | Flows):
        return {"kind": stored._manifest.kind} | stored._facts()
    counts = read_manifest(open_folder(path)).info.get("samples")  # of a join with --responses
    return model_facts(stored, path) | ({"samples": counts} if isinstance(counts, dict) else {})


def model_facts(model: Any, path: str) -> Facts:
    from .._model.base import fitted_record
    from .._model.parameters import stored_parameters

    record, parameters = fitted_record(model), stored_parameters(model.get_params(deep=False))
    facts = {"kind": "model", "path": str(open_folder(path))} | record.facts()
    facts["target_gap"] = record.certificate.target
    facts |= {name: value for name, value in parameters.items() if name not in facts}
    for name in ("alpha_", "t_", "dual_gap_", "n_iter_", "intercept_", "classes_", "best_params_"):
        if hasattr(model, name):
            facts[name] = np.asarray(getattr(model, name)).tolist()
    if hasattr(model, "huber_delta_"):
        facts["huber_delta_"] = model.huber_delta_
    selected = np.flatnonzero(record.support)
    coefs = record.coef[:, selected]
    coefs = coefs[np.abs(coefs).argmax(axis=0), np.arange(len(selected))]  # over the classes
    facts["largest"] = [
        {"feature": record.ids[selected[k]].as_py(), "coef": float(coefs[k])}
        for k in np.argsort(-np.abs(coefs), kind="stable")[:_LARGEST]
    ]
    return facts


def verify(path: str) -> tuple[int, list[str]]:
    """How many files are stored at `path`, and a message for each that is missing or damaged."""
    folder = open_folder(path)
    manifest = read_manifest(folder)
    if not (faults := find_faults(folder, manifest)):
        stored = open_stored(path)
        if isinstance(stored, Flows):
            stored._graph()  # refuses stale flows
    return len(list(manifest.entries())), faults
