"""Opening whatever is stored at a path."""

from typing import Any

from .._flow.flows import open_stored
from .._runtime.store.folder import Folder
from .._runtime.store.manifest import Manifest
from .._runtime.store.urls import PathLike
from .base import HeatFlowModel
from .cv import HeatFlowClassifierCV, HeatFlowRegressorCV, HeatFlowSurvivalCV, Searching
from .estimators import HeatFlowClassifier, HeatFlowRegressor, HeatFlowSurvival
from .nearby import loaded_from
from .record.storage import read_model, refusing_nonsense

_ESTIMATORS: dict[str, type[HeatFlowModel]] = {
    estimator.__name__: estimator
    for estimator in (
        HeatFlowRegressor,
        HeatFlowClassifier,
        HeatFlowRegressorCV,
        HeatFlowClassifierCV,
        HeatFlowSurvival,
        HeatFlowSurvivalCV,
    )
}


def load(path: PathLike) -> Any:
    """Open a stored graph, flows or model. Nothing is unpickled.

    Parameters
    ----------
    path : path or URL
        A folder written by `ingest`, `simulate` or a model's `save`.

    Returns
    -------
    Graph, Flows or fitted estimator
    """
    return open_stored(path, open_model)


def open_model(folder: Folder, manifest: Manifest) -> HeatFlowModel:
    with refusing_nonsense(folder):
        estimator = _ESTIMATORS[manifest.info["estimator"]]
        record, parameters = read_model(folder, manifest)
        model = estimator(**parameters)
        if (record.kind, record.search is not None) != (model._kind, isinstance(model, Searching)):
            raise ValueError("The record is of another estimator.")
        model._keep(record)
        loaded_from[model] = folder
        return model
