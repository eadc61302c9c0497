"""Models that select communities of a feature graph, with the heat-flow penalty, on Dask.

The public names are those in ``__all__``, and later releases keep them. Whatever starts with an
underscore is private. Any path may be an fsspec URL. Work runs on the current Dask client if there
is one, and otherwise on this process's threads. ``__version__`` is the release's number.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import Any as _Any

from ._old_paths import OldPaths as _OldPaths
from ._runtime.version import __version__

_sys.meta_path.append(_OldPaths())

# Resolved on first use, so that `heatflow --help` imports neither Dask nor numba.
_HOMES = {
    "InputError": "_runtime.errors",
    "Graph": "_graph.graph",
    "Oracle": "_graph.oracle",
    "ingest": "_graph.ingest",
    "estimate_graph": "_estimate.estimate",
    "chain_graph": "_graph.lattices",
    "grid_graph": "_graph.lattices",
    "Flows": "_flow.flows",
    "simulate": "_flow.simulate",
    "suggest_time": "_flow.spectrum",
    "HeatFlowRegressor": "_model.estimators",
    "HeatFlowClassifier": "_model.estimators",
    "HeatFlowRegressorCV": "_model.cv",
    "HeatFlowClassifierCV": "_model.cv",
    "HeatFlowSurvival": "_model.estimators",
    "HeatFlowSurvivalCV": "_model.cv",
    "stability": "_model.stability",
    "LongTable": "_model.inputs.long_table",
    "load": "_model.load",
}
_MODULES = ("datasets", "metrics", "plots")
__all__ = ["__version__", *_HOMES, *_MODULES]


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
