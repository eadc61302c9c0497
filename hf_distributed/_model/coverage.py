"""How much of the training data met the graph."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._flow.flows import Flows
from .._flow.lookups import graph_behind, graph_positions
from .._graph.graph import Graph
from .._graph.lookups import count_isolated, graph_folder
from .._runtime.shapes import COUNT
from .sharded import VectorShard, over_shards

if TYPE_CHECKING:
    from .data import TrainingData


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
    "without_edge": lambda count: count is None or (type(count) is int and count >= 0),
} | dict.fromkeys(["without_vertex", "unpenalized", "dropped", "samples_without_weight"], COUNT)
JOIN = dict.fromkeys(["matched", "without_response", "without_features"], COUNT)


def measure_coverage(data: "TrainingData") -> Coverage:
    design, match = data.design, data.design.match
    n_free, n_penalised = len(design.free), design.n_penalised
    others = (
        n_free,
        design.features.n_features - n_penalised - n_free,
        data.n_weightless,
    )
    if match is None:
        return Coverage("none", n_penalised, 0, *others)
    ranks, isolated = design.ordering.ranks, None
    if (graph := graph_behind(match.source)) is not None:
        left = zip(ranks.shards, design.n_linked - ranks.starts, strict=False)
        counts = over_shards(
            "count isolated vertices",
            _count_isolated,
            [(shard, count) for shard, count in left if count > 0],
            match.source,
            graph,
            stored=ranks.folder is not None,
            reads=[graph_folder(graph), match.table().folder],
        )
        isolated = sum(counts)
    origin = "given" if data.graph_options is None else "estimated"
    return Coverage(origin, n_penalised - design.n_linked, isolated, *others)


def _count_isolated(ranks: VectorShard, n_linked: int, source: Graph | Flows, graph: Graph) -> int:
    return count_isolated(graph, graph_positions(source, ranks.load()[:n_linked]))
