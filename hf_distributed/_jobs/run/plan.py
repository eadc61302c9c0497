"""What a run will cost, before it starts."""

from dask.system import CPU_COUNT

from ..._flow.plan import jump_rate, plan_simulation
from ..._flow.simulate import open_graph, source_positions
from ..._flow.walks import Walk
from ..._graph.lookups import mean_degree
from ..._model.fit.design import fits_driver
from ..._runtime.cluster.memory import driver_memory, setting, usable, worker_memory
from ..._runtime.cluster.tasks import current_client, worker_threads
from ..._runtime.errors import InputError, check_integer
from ..._solve.cluster.sharing import count_lanes, lane_bytes
from ..cluster import local_shape, open_cluster, scheduler_address
from ..describe import Facts
from ..flags import ClusterFlags, PlanFlags
from ..stages.graphs import read_sources, walk_of
from .forecast import SAMPLE_BYTES, Sizes, forecast

_ENTRY_BYTES = 12  # a row and a value, in a block of columns
_ENDPOINT_BYTES = 8  # a term and a share, in a block of heat
_FEATURE_BYTES = 64  # for a feature that the driver works on, with the temporary copies
_SHARD_FEATURES = 2**21  # the most that it works on at once, if the workers run the passes


def make_plan(options: PlanFlags, cluster: ClusterFlags) -> Facts:
    """The expected work, storage and memory. Refuses what would not fit."""
    if options.graph is None:
        return _plan_from_sizes(options, cluster)
    if options.edge_rows is not None or options.vertices is not None:
        raise InputError("GRAPH has its own size. Leave out --edge-rows and --vertices.")
    graph, sources = open_graph(options.graph), read_sources(options.sources)
    walk = walk_of(options, mean_degree(graph))
    count = graph.n_vertices if sources is None else len(source_positions(graph, sources))
    workers, threads, room = _resources(cluster)
    plan = plan_simulation(graph, walk, count, room, threads)
    size = graph.n_edges, graph.n_vertices, count
    sizes = _sizes(options, size, walk, mean_degree(graph), (workers, threads, room))
    samples, entries = sizes.samples, sizes.entries

    endpoints = count * walk.n_walks
    terms = min(graph.n_vertices, 4 * endpoints)
    blocks = _ENTRY_BYTES * entries + _ENDPOINT_BYTES * endpoints
    small = fits_driver(entries + endpoints)
    at_once = max(terms, count) if small or not workers else min(count, _SHARD_FEATURES)
    vectors = SAMPLE_BYTES * samples + _FEATURE_BYTES * at_once + graph.n_vertices // 8
    fit = {
        "strategy": "in memory" if small else "on workers" if workers else "streamed",
        "n_features": count,
        "n_samples": samples,
        "n_entries": entries,
        "temporary_bytes": (2 if small else 3) * _ENTRY_BYTES * entries,
        "driver_bytes": vectors + (min(blocks, driver_memory()) if small or not workers else 0),
    }
    if workers and not small:
        lanes = count_lanes(terms, count, samples, workers, room, threads)
        needed = lanes * lane_bytes(terms, count // (lanes * workers), samples)
        cached = min(workers * (room - needed), blocks)
        fit |= {"worker_bytes": needed + cached // workers, "bytes_read_a_pass": blocks - cached}
    return {
        "cluster": {"workers": workers, "threads": threads, "usable_bytes": room},
        "simulate": {
            "strategy": plan.strategy,
            "t": walk.t,
            "n_sources": count,
            "expected_jumps": round(plan.expected_jumps),
            "stored_bytes": plan.stored_bytes,
            "temporary_bytes": plan.temporary_bytes,
            "worker_bytes": plan.worker_bytes,
        },
        "fit": fit,
        "forecast": {k: cost._asdict() for k, cost in forecast(sizes).items() if k != "ingest"},
    }


def _plan_from_sizes(options: PlanFlags, cluster: ClusterFlags) -> Facts:
    """The forecast for a graph that has yet to be ingested."""
    if options.edge_rows is None or options.vertices is None or options.sources:
        raise InputError("Give a stored GRAPH, or --edge-rows and --vertices without --sources.")
    rows = check_integer("--edge-rows", options.edge_rows, 1)
    count = check_integer("--vertices", options.vertices, 1)
    workers, threads, room = resources = _resources(cluster)
    walk = walk_of(options, degree := 2 * rows / count)
    sizes = _sizes(options, (rows, count, count), walk, degree, resources)
    if workers:
        count_lanes(count, count, sizes.samples, workers, room, threads)  # which may refuse
    return {
        "cluster": {"workers": workers, "threads": threads, "usable_bytes": room},
        "forecast": {stage: cost._asdict() for stage, cost in forecast(sizes).items()},
    }


def _sizes(
    options: PlanFlags,
    size: tuple[int, int, int],
    walk: Walk,
    degree: float,
    resources: tuple[int, int, int],
) -> Sizes:
    """`size` counts the edge rows, the vertices and the features."""
    (workers, threads, room), count = resources, size[2]
    samples = max(count // 10, 1) if options.samples is None else options.samples
    entries = 10 * count if options.entries is None else options.entries
    data = check_integer("--samples", samples, 1), check_integer("--entries", entries, 1)
    walks = walk.n_walks, walk.t * jump_rate(walk.laplacian, degree)
    return Sizes(*size, *walks, *data, max(workers, 1), threads, room)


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
