"""Opening whatever is stored at a path."""

from typing import Any

from .._flow.flows import Flows
from .._graph.graph import Graph
from .._runtime.errors import InputError
from .._runtime.folder import open_folder
from .._runtime.manifest import NAME, read_manifest
from .._runtime.urls import PathLike
from .cv import HeatFlowClassifierCV, HeatFlowRegressorCV
from .estimators import HeatFlowClassifier, HeatFlowRegressor
from .storage import restore

_ESTIMATORS = {
    estimator.__name__: estimator
    for estimator in (
        HeatFlowRegressor,
        HeatFlowClassifier,
        HeatFlowRegressorCV,
        HeatFlowClassifierCV,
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
    folder = open_folder(path)
    manifest = read_manifest(folder)
    if manifest.kind != "model":
        return (Graph if manifest.kind == "graph" else Flows)(folder, manifest)
    try:
        return restore(_ESTIMATORS[manifest.info["estimator"]], folder, manifest)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, NotImplementedError):
        raise folder.damaged(NAME, "does not describe a model") from None
