"""What simulating and fitting on a graph will cost, before either starts."""

from dask.system import CPU_COUNT

from .._flow.plan import plan_simulation
from .._flow.simulate import open_graph, source_positions
from .._graph.lookups import mean_degree
from .._model.design import fits_driver
from .._runtime.errors import check_integer
from .._runtime.memory import driver_memory, setting, usable, worker_memory
from .._runtime.tasks import current_client, worker_threads
from .._solve.shares import count_lanes, lane_bytes
from .cluster import local_shape, open_cluster, scheduler_address
from .describe import Facts
from .graphs import read_sources, walk_of
from .options import ClusterFlags, PlanFlags

_ENTRY_BYTES = 12  # a row and a value, in a block of columns
_ENDPOINT_BYTES = 8  # a term and a share, in a block of heat
_SAMPLE_BYTES = 230  # on the driver, for y and the solver's vectors; measured with squared loss
_FEATURE_BYTES = 64  # for a feature that the driver works on, with the temporary copies
_SHARD_FEATURES = 2**21  # the most that it works on at once, if the workers run the passes


def make_plan(options: PlanFlags, cluster: ClusterFlags) -> Facts:
    """The expected work, storage and memory. Refuses what would not fit."""
    graph, sources = open_graph(options.graph), read_sources(options.sources)
    walk = walk_of(options, mean_degree(graph))
    count = graph.n_vertices if sources is None else len(source_positions(graph, sources))
    workers, threads, room = _resources(cluster)
    plan = plan_simulation(graph, walk, count, room, threads)
    samples = max(count // 10, 1) if options.samples is None else options.samples
    entries = 10 * count if options.entries is None else options.entries
    check_integer("--samples", samples, 1)
    check_integer("--entries", entries, 1)

    endpoints = count * walk.n_walks
    terms = min(graph.n_vertices, 4 * endpoints)
    blocks = _ENTRY_BYTES * entries + _ENDPOINT_BYTES * endpoints
    small = fits_driver(entries + endpoints)
    at_once = max(terms, count) if small or not workers else min(count, _SHARD_FEATURES)
    vectors = _SAMPLE_BYTES * samples + _FEATURE_BYTES * at_once + graph.n_vertices // 8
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
    }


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
