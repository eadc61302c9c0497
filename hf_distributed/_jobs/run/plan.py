"""What a run will cost before it starts: each stage's time, storage and peak memory.

Times come from `steps`. docs/scaling.md explains the formulas.
"""

import math
from typing import NamedTuple

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from ..._flow.plan import jump_rate, plan_simulation
from ..._flow.simulate import open_graph, source_positions
from ..._graph.graph import graph_folder, mean_degree, oracle_of
from ..._model.inputs.features import fits_driver
from ..._runtime.cluster.memory import (
    WORKER_BASE_BYTES,
    driver_memory,
    setting,
    usable,
    worker_memory,
)
from ..._runtime.cluster.tasks import current_client, worker_threads
from ..._runtime.errors import InputError, check_choice, check_integer, check_number
from ..._runtime.stage.overlap import JOB_BYTES
from ..._runtime.store.spill import is_remote
from ..._runtime.text import counted
from ..._solve.cluster.sharing import count_lanes
from ..cluster import local_shape, open_cluster, scheduler_address
from ..describe import Facts
from ..flags import ClusterFlags, PlanFlags
from ..stages.graphs import read_sources, walk_of
from .sizes import WALK_TASK_BYTES, Sizes
from .steps import at_once, times, walkers_in_round

_SAMPLE_BYTES = 230  # on the driver, for y and the solver's vectors; measured with squared loss
_FEATURE_BYTES = 64  # on a driver that runs the passes, with the temporary copies
_DRIVER_BASE_BYTES = 400 * 2**20  # with every library loaded, and a scheduler of its own
_SEARCH_DISK_BYTES = 950  # for each term: what the probes keep in scratch, and the checkpoints
_SEARCH_JUMPS = (0.5, 2.0)  # the times that it simulates and orders, unless it is given flows
_STORE_LATENCY = 0.03

# Seconds that a command adds to its stages: to load libraries and kernels, and to start workers.
_DRIVER_START, _WORKERS_START = 2.0, 3.5


class Cost(NamedTuple):
    """What one stage takes: the disk that it adds at its peak, and its peak resident sizes."""

    seconds: float
    disk_bytes: int
    worker_bytes: int
    driver_bytes: int


def forecast(sizes: Sizes) -> dict[str, Cost]:
    spaces = {"ingest": _ingest, "simulate": _simulate, "fit": _fit, "predict": _predict}
    costs = {}
    for stage, time in times(sizes).items():
        disk, worker, driver = spaces[stage](sizes)
        seconds = round(time.seconds, 1) if time.seconds < 10 else math.ceil(time.seconds)
        worker = WORKER_BASE_BYTES + min(worker, sizes.room)
        costs[stage] = Cost(seconds, int(disk), int(worker), int(_DRIVER_BASE_BYTES + driver))
    return costs


class _Space(NamedTuple):
    """A stage's bytes of storage, and those that it adds to a worker and to the driver."""

    disk: float
    worker: float
    driver: float = 0


def _ingest(sizes: Sizes) -> _Space:
    return _Space(36 * sizes.edge_rows, sizes.threads * JOB_BYTES * at_once(sizes))


def _simulate(sizes: Sizes) -> _Space:
    regions = sizes.regions
    held = sizes.adjacency_bytes / regions * (sizes.threads if regions > 1 else 1)
    worker = held + sizes.threads * WALK_TASK_BYTES * at_once(sizes)
    if sizes.walk_plan is not None and sizes.walk_plan.strategy == "fetch":
        worker = sizes.walk_plan.worker_bytes  # it holds only the lists that its walks reach
    return _Space(sizes.flows_bytes + 34 * walkers_in_round(sizes, 1), worker)


def _fit(sizes: Sizes) -> _Space:
    entries, features, terms, kept = sizes.entries, sizes.features, sizes.terms, sizes.kept_bytes
    state: float = sizes.n_times * (150 * terms + sizes.smooth_bytes)
    if sizes.ordered:
        # Ordered blocks lie beside the shuffle that made them, and later beside the solver's state.
        state = sizes.n_times * kept + max(sizes.block_bytes, state)
    disk = max(44 * entries, 24 * entries + 32 * features + state)
    disk += _SEARCH_DISK_BYTES * terms if sizes.search else 0
    driver = _SAMPLE_BYTES * sizes.samples + terms / 8
    if sizes.on_driver:
        driver += _FEATURE_BYTES * max(terms, features) + min(kept, driver_memory())
        driver += sizes.smooth_bytes
    worker = sizes.vector_bytes + sizes.n_times * kept / sizes.workers
    for jumps in sizes.search_jumps:
        walks = _simulate(sizes._replace(jumps=jumps))
        disk, worker = disk + walks.disk, max(worker, walks.worker)
    return _Space(disk, worker, driver)


def _predict(sizes: Sizes) -> _Space:
    """The entries wait in scratch, and each worker has a hash table of the coefficients."""
    worker = min(22 * sizes.features, 0.55 * sizes.room) + sizes.threads * JOB_BYTES
    return _Space(24 * sizes.entries + 16 * sizes.features, worker, 48 * sizes.samples)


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
    latency = _STORE_LATENCY if graph is not None and is_remote(graph_folder(graph)) else 0.0
    if options.latency is not None:
        latency = check_number("--latency", options.latency)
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
        latency=latency,
        cluster=workers > 0,
        n_partitions=None if graph is None else len(oracle_of(graph).files),
    )
    if not sizes.on_driver:
        count_lanes(sizes.terms, features, samples, workers, room, threads)  # which may refuse
    costs = forecast(sizes)
    plan: Facts = {"cluster": {"workers": workers, "threads": threads, "usable_bytes": room}}
    start = _DRIVER_START + (_WORKERS_START if workers and not scheduler_address(cluster) else 0)
    plan["cluster"] |= {"latency_seconds": latency, "start_seconds": start}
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


def by_stage(plan: Facts, options: PlanFlags) -> Facts:
    """A plan for a person to read, with one section for each stage that the job needs."""
    stages = {stage: plan.get(stage, {}) | cost for stage, cost in plan["forecast"].items()}
    if options.search and options.time is None:
        del stages["simulate"]
    return stages


def in_all(stages: Facts, cluster: Facts) -> str:
    seconds = cluster["start_seconds"] + sum(stage["seconds"] for stage in stages.values())
    disk = max(stage["disk_bytes"] for stage in stages.values())
    time = counted(round(seconds / 60), "minute") if seconds > 120 else f"{seconds:.0f} seconds"
    return (
        f"The tasks fit in memory. As one job, these stages take about {time}, and none "
        f"adds more than {format_bytes(disk)} of storage."
    )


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
