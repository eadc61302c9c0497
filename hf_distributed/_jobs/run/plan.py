"""What a run will cost, before it starts."""

from dask.system import CPU_COUNT

from ..._flow.plan import jump_rate, plan_simulation
from ..._flow.simulate import open_graph, source_positions
from ..._graph.lookups import mean_degree
from ..._model.inputs.features import fits_driver
from ..._runtime.cluster.memory import setting, usable, worker_memory
from ..._runtime.cluster.tasks import current_client, worker_threads
from ..._runtime.errors import InputError, check_integer
from ..._solve.cluster.sharing import count_lanes
from ..cluster import local_shape, open_cluster, scheduler_address
from ..describe import Facts
from ..flags import ClusterFlags, PlanFlags
from ..stages.graphs import read_sources, walk_of
from .forecast import Sizes, forecast


def make_plan(options: PlanFlags, cluster: ClusterFlags) -> Facts:
    """The expected work, storage and memory. Refuses what would not fit."""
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
