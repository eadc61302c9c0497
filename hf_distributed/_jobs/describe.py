"""What is stored at a path, and whether it is whole."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._flow.flows import Flows, flows_facts, graph_behind, open_stored
from .._graph.graph import Graph, graph_facts
from .._runtime.stage.output import find_faults
from .._runtime.store.folder import Folder, open_folder
from .._runtime.store.manifest import Manifest, read_manifest

if TYPE_CHECKING:
    from .._model.base import HeatFlowModel

Facts = dict[str, Any]  # as JSON holds them, so each key has a type of its own
_LARGEST = 10


def describe(path: str) -> Facts:
    """The facts of a stored graph, flows or model, as JSON can hold them."""
    stored = open_stored(path, _open_model)
    if isinstance(stored, Graph):
        return {"kind": "graph", **graph_facts(stored)}
    if isinstance(stored, Flows):
        return {"kind": "flows", **flows_facts(stored)}
    return _model_facts(stored, path)


def _open_model(folder: Folder, manifest: Manifest) -> "HeatFlowModel":
    from .._model.load import open_model  # only a model waits for scikit-learn to be imported

    return open_model(folder, manifest)


def _model_facts(model: "HeatFlowModel", path: str) -> Facts:
    from .._model.record.parameters import stored_parameters

    summary, parameters = model.summary(), stored_parameters(model.get_params(deep=False))
    record = summary.record
    facts = {"kind": "model", "path": str(open_folder(path))} | record.facts()
    facts["target_gap"] = record.certificate.target
    facts |= {name: value for name, value in parameters.items() if name not in facts}
    for name in ("alpha_", "t_", "dual_gap_", "n_iter_", "intercept_", "classes_", "best_params_"):
        if hasattr(model, name):
            facts[name] = np.asarray(getattr(model, name)).tolist()
    if hasattr(model, "huber_delta_"):
        facts["huber_delta_"] = model.huber_delta_
    ids, coefs = record.coefficients.selection
    coefs = coefs[np.abs(coefs).argmax(axis=0), np.arange(len(ids))]  # over the classes
    facts["largest"] = [
        {"feature": ids[k].as_py(), "coef": float(coefs[k])}
        for k in np.argsort(-np.abs(coefs), kind="stable")[:_LARGEST]
    ]
    if record.join is not None:
        facts["samples"] = record.join
    return facts | {"summary": summary.to_dict()}


def verify(path: str) -> tuple[int, list[str]]:
    """How many files are stored at `path`, and a message for each that is missing or damaged."""
    folder = open_folder(path)
    manifest = read_manifest(folder)
    if not (faults := find_faults(folder, manifest)):
        stored = open_stored(path, _open_model)
        if isinstance(stored, Flows):
            graph_behind(stored)  # refuses stale flows
    return len(list(manifest.entries())), faults
