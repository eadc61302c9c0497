"""What a run will cost before it starts: each stage's time, storage and peak memory.

The rates were measured on planted data with 100 million and a billion edge rows, on two cores of an
AMD EPYC virtual machine with a local disk. docs/scaling.md explains the formulas.
"""

import math
from typing import NamedTuple

from dask.system import CPU_COUNT

from ..._flow.plan import SimulationPlan, jump_rate, plan_simulation
from ..._flow.simulate import open_graph, source_positions
from ..._graph.graph import mean_degree
from ..._graph.shuffle import band_widths
from ..._model.inputs.features import fits_driver
from ..._runtime.cluster.memory import (
    WORKER_BASE_BYTES,
    driver_memory,
    setting,
    usable,
    worker_memory,
)
from ..._runtime.cluster.tasks import current_client, worker_threads
from ..._runtime.errors import InputError, check_choice, check_integer
from ..._solve.cluster.reorder import is_scattered
from ..._solve.cluster.sharing import count_lanes, lane_bytes
from ..cluster import local_shape, open_cluster, scheduler_address
from ..describe import Facts
from ..flags import ClusterFlags, PlanFlags
from ..stages.graphs import read_sources, walk_of

_SAMPLE_BYTES = 230  # on the driver, for y and the solver's vectors; measured with squared loss
_FEATURE_BYTES = 64  # on a driver that runs the passes, with the temporary copies
_DRIVER_BASE_BYTES = 400 * 2**20  # with every library loaded, and a scheduler of its own
_INGEST_TASK_BYTES, _WALK_TASK_BYTES = 200 * 2**20, 96 * 2**20
_PACKED_SAVING = 1.4  # of an endpoint's four bytes, once the features are ordered
_ROUNDS, _ALPHA_ROUNDS = 20, 6  # of a usual fit, and of finding its default alpha

# A fast search of a large problem.
_PROBES, _PROBE_ROUNDS = 20, 1  # and the work of starting and scoring one, in rounds
_SMOOTH_ROUNDS, _GRAPHLESS_ROUNDS, _FINAL_ROUNDS = 135, 35, 50
_SMOOTH_COST = 0.6  # in rounds of a default fit, since most of the walks are short
_SMOOTH_TERM_BYTES = 16  # for the two more vectors over the terms that it holds
_SEARCH_DISK_BYTES = 950  # for each term: what the probes keep in scratch, and the checkpoints
_SEARCH_JUMPS = (0.5, 2.0)  # the times that it simulates and orders, unless it is given flows

# Nanoseconds on one core, for each item named.
_INGESTED_ROW, _RELAYED_ROW = 640, 35
_LOCAL_REQUEST, _S3_REQUEST = 30_000, 2_500_000
_RESIDENT_JUMP, _JUMP_IN_ROUNDS = 40, 130
_LAID_OUT_ENTRY, _LAID_OUT_FEATURE, _ORDERED_ENDPOINT = 450, 2000, 160
_ROUND_ENDPOINT, _ROUND_ENTRY, _ROUND_TERM = 14, 80, 90
_UNCACHED_BYTE = 3  # of the blocks, in each round


# Ingest's requests other than for pieces: one for each whole file, and two for a task's receipt.
_CHUNK_REQUESTS, _PARTITION_REQUESTS, _RELAY_REQUESTS = 12, 10, 3
_CONNECTIONS = 10  # that S3's client keeps open


class IngestWork(NamedTuple):
    """What ingest asks of its output's store. Requests that are made together count as one wait."""

    levels: int
    tasks: int
    requests: int
    waits: int


def ingest_work(edge_rows: int, chunks: int, partitions: int, remote: bool) -> IngestWork:
    """The counts for integer ids in no order, which leave no piece of a shuffle empty."""
    tasks = 3 * chunks + 2 * partitions
    requests = waits = _CHUNK_REQUESTS * chunks + _PARTITION_REQUESTS * partitions
    # The ids go to the partitions, their ranks come back, and then the edges go.
    for senders, receivers in (chunks, partitions), (partitions, chunks), (chunks, partitions):
        widths = band_widths(senders, receivers, 2 * edge_rows, remote)
        writers, span = senders, receivers
        for width in widths:
            pieces = writers * math.ceil(span / width)
            # A band's last relay is half empty, on average.
            relays = senders + math.ceil(receivers / width / 2) if width > 1 else 0
            readers = relays or receivers
            tasks += relays
            requests += pieces + _RELAY_REQUESTS * relays
            waits += readers * math.ceil(pieces / readers / _CONNECTIONS) + _RELAY_REQUESTS * relays
            writers, span = relays, width
    return IngestWork(len(widths), tasks, requests, waits)


class Sizes(NamedTuple):
    """A problem and a cluster. `room` is what tasks may use on a worker, in bytes.

    `walk_plan` is how a stored graph will be walked. `on_driver` is whether the driver runs the
    fit's passes itself. `search` is whether the fit is a fast search, and `search_jumps` has the
    expected jumps at each time that it simulates for itself. It has none if it is given flows.
    `latency` is the seconds that a request to the store takes, or 0 on a local disk.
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
    def ingest(self) -> IngestWork:
        chunks, partitions = math.ceil(self.edge_rows / 2**20), math.ceil(self.edge_rows / 10**6)
        return ingest_work(self.edge_rows, chunks, partitions, remote=self.latency > 0)

    @property
    def regions(self) -> int:
        """Into how many parts a simulation cuts the adjacency."""
        if self.walk_plan is not None:
            return max(len(self.walk_plan.regions) - 1, 1)
        adjacency = 8 * (self.edge_rows + self.vertices)
        if adjacency + self.threads * _WALK_TASK_BYTES <= self.room:
            return 1
        return math.ceil(adjacency / max(self.room / self.threads - _WALK_TASK_BYTES, 1))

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


class Cost(NamedTuple):
    """What one stage takes: the disk that it adds at its peak, and its peak resident sizes."""

    seconds: int
    disk_bytes: int
    worker_bytes: int
    driver_bytes: int


def forecast(sizes: Sizes) -> dict[str, Cost]:
    return {"ingest": _ingest(sizes), "simulate": _simulate(sizes), "fit": _fit(sizes)}


def _cost(sizes: Sizes, nanoseconds: float, disk: float, worker: float, driver: float) -> Cost:
    worker = WORKER_BASE_BYTES + min(worker, sizes.room)
    seconds = math.ceil(nanoseconds / 1e9 / sizes.lanes)
    return Cost(seconds, int(disk), int(worker), int(_DRIVER_BASE_BYTES + driver))


def _ingest(sizes: Sizes) -> Cost:
    rows, work = sizes.edge_rows, sizes.ingest
    nanoseconds = (
        (_INGESTED_ROW + _RELAYED_ROW * (work.levels - 1)) * rows
        + (_S3_REQUEST if sizes.latency else _LOCAL_REQUEST) * work.requests
        + 1e9 * sizes.latency * work.waits
    )
    return _cost(sizes, nanoseconds, 36 * rows, sizes.threads * _INGEST_TASK_BYTES, 0)


def _simulate(sizes: Sizes) -> Cost:
    walks, jumps, regions = sizes.endpoints, sizes.jumps, sizes.regions
    # A walker waits in storage if it leaves its region with a second jump still to make.
    leaving = (1 - (1 + jumps) * math.exp(-jumps)) * (1 - 1 / regions)
    held = 8 * (sizes.edge_rows + sizes.vertices) / regions * (sizes.threads if regions > 1 else 1)
    nanoseconds = walks * max(jumps, 1) * (_RESIDENT_JUMP if regions == 1 else _JUMP_IN_ROUNDS)
    worker = held + sizes.threads * _WALK_TASK_BYTES
    if sizes.walk_plan is not None and sizes.walk_plan.strategy == "fetch":
        worker = sizes.walk_plan.worker_bytes  # it holds only the lists that its walks reach
    return _cost(sizes, nanoseconds, sizes.flows_bytes + 34 * leaving * walks, worker, 0)


def _fit(sizes: Sizes) -> Cost:
    entries, endpoints, features = sizes.entries, sizes.endpoints, sizes.features
    terms, kept = sizes.terms, sizes.kept_bytes
    over_x, over_heat = _rounds(sizes)
    each_round = _ROUND_ENDPOINT * endpoints + _ROUND_TERM * terms
    nanoseconds = (
        (_LAID_OUT_ENTRY + over_x * _ROUND_ENTRY) * entries
        + _LAID_OUT_FEATURE * features
        + over_heat * (each_round + _UNCACHED_BYTE * sizes.uncached_bytes)
    )
    state: float = sizes.n_times * (150 * terms + sizes.smooth_bytes)
    if sizes.ordered:
        nanoseconds += sizes.n_times * _ORDERED_ENDPOINT * endpoints
        # Ordered blocks lie beside the shuffle that made them, and later beside the solver's state.
        state = sizes.n_times * kept + max(sizes.block_bytes, state)
    disk = max(44 * entries, 24 * entries + 32 * features + state)
    disk += _SEARCH_DISK_BYTES * terms if sizes.search else 0
    driver = _SAMPLE_BYTES * sizes.samples + terms / 8
    if sizes.on_driver:
        driver += _FEATURE_BYTES * max(terms, features) + min(kept, driver_memory())
        driver += sizes.smooth_bytes
    worker = sizes.vector_bytes + sizes.n_times * kept / sizes.workers
    cost = _cost(sizes, nanoseconds, disk, worker, driver)
    for jumps in sizes.search_jumps:
        walks = _simulate(sizes._replace(jumps=jumps))
        cost = cost._replace(
            seconds=cost.seconds + walks.seconds,
            disk_bytes=cost.disk_bytes + walks.disk_bytes,
            worker_bytes=max(cost.worker_bytes, walks.worker_bytes),
        )
    return cost


def _rounds(sizes: Sizes) -> tuple[float, float]:
    """A fit's work on X and on the heat, in plain rounds."""
    if not sizes.search:
        return _ROUNDS, _ROUNDS + _ALPHA_ROUNDS
    on_graph = _SMOOTH_COST * (_SMOOTH_ROUNDS + _FINAL_ROUNDS) + _PROBES * _PROBE_ROUNDS
    return on_graph + _GRAPHLESS_ROUNDS, on_graph + _ALPHA_ROUNDS


def make_plan(options: PlanFlags, cluster: ClusterFlags) -> Facts:
    """The expected work, storage and memory. Refuses what would not fit."""
    if options.search is not None:
        check_choice("plan's --search", options.search, ["fast"])
    if options.graph is None:
        if options.edge_rows is None or options.vertices is None or options.sources:
            raise InputError(
                "Give a stored GRAPH, or --edge-rows and --vertices without --sources."
            )
        edge_rows = check_integer("--edge-rows", options.edge_rows, 1)
        vertices = features = check_integer("--vertices", options.vertices, 1)
        graph, degree = None, 2 * edge_rows / vertices
    else:
        if options.edge_rows is not None or options.vertices is not None:
            raise InputError("GRAPH has its own size. Leave out --edge-rows and --vertices.")
        graph, sources = open_graph(options.graph), read_sources(options.sources)
        edge_rows, vertices, degree = graph.n_edges, graph.n_vertices, mean_degree(graph)
        features = vertices if sources is None else len(source_positions(graph, sources))
    walk = walk_of(options, degree)
    samples = max(features // 10, 1) if options.samples is None else options.samples
    entries = 10 * features if options.entries is None else options.entries
    samples, entries = (
        check_integer("--samples", samples, 1),
        check_integer("--entries", entries, 1),
    )
    workers, threads, room = _resources(cluster)
    small = fits_driver(entries + features * walk.n_walks)
    sizes = Sizes(
        edge_rows=edge_rows,
        vertices=vertices,
        features=features,
        n_walks=walk.n_walks,
        jumps=walk.t * jump_rate(walk.laplacian, degree),
        samples=samples,
        entries=entries,
        workers=max(workers, 1),
        threads=threads,
        room=room,
        walk_plan=None if graph is None else plan_simulation(graph, walk, features, room, threads),
        on_driver=small or not workers,
        search=options.search is not None,
        search_jumps=_SEARCH_JUMPS if options.search and options.time is None else (),
    )
    if not sizes.on_driver:
        count_lanes(sizes.terms, features, samples, workers, room, threads)  # which may refuse
    costs = forecast(sizes)
    plan: Facts = {"cluster": {"workers": workers, "threads": threads, "usable_bytes": room}}
    if sizes.walk_plan is not None:
        del costs["ingest"]
        plan["simulate"] = {
            "strategy": sizes.walk_plan.strategy,
            "t": walk.t,
            "n_sources": features,
            "expected_jumps": round(sizes.walk_plan.expected_jumps),
            "stored_bytes": sizes.flows_bytes,
            "temporary_bytes": costs["simulate"].disk_bytes - sizes.flows_bytes,
            "worker_bytes": costs["simulate"].worker_bytes,
        }
        plan["fit"] = {
            "strategy": "in memory" if small else "on workers" if workers else "streamed",
            "n_features": features,
            "n_samples": samples,
            "n_entries": entries,
            "temporary_bytes": costs["fit"].disk_bytes,
            "driver_bytes": costs["fit"].driver_bytes,
        }
        if not sizes.on_driver:
            plan["fit"]["worker_bytes"] = costs["fit"].worker_bytes
            plan["fit"]["bytes_read_a_pass"] = int(sizes.uncached_bytes)
    return plan | {"forecast": {stage: cost._asdict() for stage, cost in costs.items()}}


def by_stage(plan: Facts) -> Facts:
    """A plan for a person to read, with one section for each stage."""
    stages = {stage: plan.get(stage, {}) | cost for stage, cost in plan["forecast"].items()}
    return {"cluster": plan["cluster"]} | stages


def _resources(cluster: ClusterFlags) -> tuple[int, int, int]:
    """The workers (0 for this process's threads), and the threads and usable bytes of each."""
    if not scheduler_address(cluster) and (shape := local_shape(cluster)):
        workers, threads, limit = shape  # they need not be started, or even fit this machine
        return workers, threads, setting("worker-memory") or usable(limit)
    with open_cluster(cluster):
        room, threads = worker_memory()
        if current_client() is None:
            return 0, CPU_COUNT, room
        return len(set(worker_threads())), threads, room
