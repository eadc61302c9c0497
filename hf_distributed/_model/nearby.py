"""Saying beside which files a model's methods may put temporary ones, for remote workers."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from .._flow.flows import Flows, feature_vertices
from .._graph.graph import Graph
from .._runtime.cluster.scratch import scratch_near
from .._runtime.store.folder import Folder
from .inputs.long_table import LongTable

F = TypeVar("F", bound=Callable[..., Any])

# The folder of each loaded model. It is no attribute, so that no pickle holds its URL.
loaded_from: "WeakKeyDictionary[object, Folder]" = WeakKeyDictionary()


def with_scratch_nearby(method: F) -> F:
    """For a function of a model and then, perhaps, of X. The graph's place is preferred."""

    @wraps(method)
    def placed(model: Any, *arguments: Any, **named: Any) -> Any:
        X = arguments[0] if arguments else named.get("X")
        graph = getattr(model, "graph", None)
        with scratch_near(
            feature_vertices(graph).folder if isinstance(graph, Graph | Flows) else graph,
            loaded_from.get(model) if hasattr(model, "graph") else None,
            X._data if isinstance(X, LongTable) else X,
        ):
            return method(model, *arguments, **named)

    return cast(F, placed)
