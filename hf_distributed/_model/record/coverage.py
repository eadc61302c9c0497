"""How much of the training data met the graph."""

from dataclasses import dataclass

from ..._runtime.store.shapes import COUNT, or_null


@dataclass(frozen=True)
class Coverage:
    """Counts for the summary. `without_vertex` and `without_edge` count only penalised features."""

    graph: str  # "given", "estimated" or "none"
    without_vertex: int
    without_edge: int | None  # None if the graph behind the flows was out of reach
    unpenalized: int
    dropped: int  # by an infinite penalty factor
    samples_without_weight: int


# The shapes of a manifest's "coverage", and of its "samples", which counts a join on sample ids.
COVERAGE = {
    "graph": ("given", "estimated", "none"),
    "without_edge": or_null(COUNT),
} | dict.fromkeys(["without_vertex", "unpenalized", "dropped", "samples_without_weight"], COUNT)
JOIN = dict.fromkeys(["matched", "without_response", "without_features"], COUNT)
