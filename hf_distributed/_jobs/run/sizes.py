"""The sizes of a problem and of a cluster, from which a plan is worked out."""

import math
from typing import NamedTuple

from ..._flow.plan import SimulationPlan
from ..._flow.shards import SHARD_ENDPOINTS
from ..._solve.cluster.reorder import is_scattered
from ..._solve.cluster.sharing import lane_bytes

WALK_TASK_BYTES = 96 * 2**20
_PACKED_SAVING = 1.4  # of an endpoint's four bytes, once the features are ordered
_SMOOTH_TERM_BYTES = 16  # for the two more vectors over the terms that a smooth round holds


class Sizes(NamedTuple):
    """A problem and a cluster. `room` is what tasks may use on a worker, in bytes.

    `walk_plan` is how a stored graph will be walked. `on_driver` is whether the driver runs the
    fit's passes itself. `search` is whether the fit is a fast search, and `search_jumps` has the
    expected jumps at each time that it simulates for itself. It has none if it is given flows.
    `latency` is the seconds that a request to the store takes, or 0 on a local disk. With no
    `cluster`, the one worker is the driver itself.
    """

    edge_rows: int
    vertices: int
    features: int
    n_walks: int
    jumps: float  # that a walk is expected to make
    samples: int
    entries: int
    workers: int
    threads: int
    room: int
    walk_plan: SimulationPlan | None = None
    on_driver: bool = False
    search: bool = False
    search_jumps: tuple[float, ...] = ()
    latency: float = 0
    cluster: bool = True
    n_chunks: int | None = None
    n_partitions: int | None = None

    @property
    def n_times(self) -> int:
        """At how many times the fit lays out its heat."""
        return max(len(self.search_jumps), 1)

    @property
    def lanes(self) -> int:
        return self.workers * self.threads

    @property
    def endpoints(self) -> int:
        return self.features * self.n_walks

    @property
    def chunks(self) -> int:
        return self.n_chunks or math.ceil(self.edge_rows / 2**20)

    @property
    def partitions(self) -> int:
        return self.n_partitions or math.ceil(self.edge_rows / 10**6)

    @property
    def shards(self) -> int:
        return max(math.ceil(self.endpoints / SHARD_ENDPOINTS), 1)

    @property
    def adjacency_bytes(self) -> int:
        return 8 * (self.edge_rows + self.vertices)

    @property
    def fit_lanes(self) -> int:
        """The threads that run a fit's passes. A driver with a cluster keeps to one."""
        return 1 if self.on_driver and self.cluster else self.lanes

    @property
    def regions(self) -> int:
        """Into how many parts a simulation cuts the adjacency."""
        if self.walk_plan is not None:
            return max(len(self.walk_plan.regions) - 1, 1)
        adjacency = self.adjacency_bytes
        if adjacency + self.threads * WALK_TASK_BYTES <= self.room:
            return 1
        return math.ceil(adjacency / max(self.room / self.threads - WALK_TASK_BYTES, 1))

    @property
    def flows_bytes(self) -> int:
        return int(4.3 * self.endpoints)

    @property
    def terms(self) -> int:
        return min(self.vertices, self.endpoints)

    @property
    def block_bytes(self) -> int:
        """Of a fit's blocks of heat and of columns, as they are first laid out."""
        return 4 * self.endpoints + 8 * self.entries + 20 * self.features

    @property
    def ordered(self) -> bool:
        """Whether a fit puts the features in an order of its own."""
        return 2 * self.features >= self.vertices and is_scattered(
            self.terms, self.lanes, self.entries, self.endpoints
        )

    @property
    def kept_bytes(self) -> float:
        """Of the blocks that the passes read."""
        return self.block_bytes - (_PACKED_SAVING * self.endpoints if self.ordered else 0)

    @property
    def vector_bytes(self) -> int:
        """Of the vectors of one worker's lanes."""
        plain = self.threads * lane_bytes(self.terms, self.features // self.lanes, self.samples)
        return plain + (self.smooth_bytes // self.workers)

    @property
    def smooth_bytes(self) -> int:
        """Of the further vectors over the terms that a search's smooth rounds hold."""
        return _SMOOTH_TERM_BYTES * self.terms if self.search else 0

    @property
    def uncached_bytes(self) -> float:
        """Of the blocks that no worker has room for, and that each pass reads from storage."""
        return max(self.kept_bytes - self.workers * max(self.room - self.vector_bytes, 0), 0)
