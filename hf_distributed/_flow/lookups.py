"""What the other packages may ask of stored flows, beyond their public members."""

from .._graph.graph import Graph
from .flows import Flows


def flows_facts(flows: Flows) -> dict[str, object]:
    return flows._facts()


def graph_behind(source: Graph | Flows) -> Graph | None:
    """A graph itself, or the one that flows walked, if it can be found. Refuses stale flows."""
    return source._graph() if isinstance(source, Flows) else source
