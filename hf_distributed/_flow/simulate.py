"""From a graph to stored endpoint shards."""

import math
import uuid
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from .._graph.dictionary import Dictionary, build_dictionary, code_chunk, factorize, flat, id_type
from .._graph.graph import (
    Graph,
    content_hash,
    graph_folder,
    mean_degree,
    oracle_of,
    read_graph,
    vertex_table,
)
from .._graph.hashing import hash_ids
from .._graph.ingest import refuse_overlap
from .._graph.oracle import Adapter, Oracle
from .._graph.vertex_table import put_vertices
from .._graph.write import drop_older_work
from .._runtime.cluster.memory import held, release, worker_memory
from .._runtime.cluster.tasks import check_seen, on_every_process
from .._runtime.errors import InputError, check_integer, some
from .._runtime.stage.output import Output, Site, open_output
from .._runtime.store.folder import Folder, checksum, open_folder
from .._runtime.store.manifest import Manifest, Part
from .._runtime.store.spill import get_slot, put_slots
from .._runtime.store.urls import PathLike, is_path
from .._tables.rows.ids import as_ids
from .._tables.user_types import GraphLike
from .exact import heat_kernel
from .flows import Flows, relative_location
from .jumps import JumpTable
from .plan import check_space, make_walk, plan_simulation
from .rounds import walk_in_rounds
from .shards import (
    SHARD_ENDPOINTS,
    Chunk,
    check_shard_size,
    put_endpoints,
    shard_bounds,
    shard_bytes,
)
from .walks import Walk

_BATCH_WALKERS = 2**15  # their state stays in the processor's cache
_SHARD_SOURCES = 2048  # an oracle is slow, so its tasks are small


def simulate(
    graph: Graph | Oracle | PathLike,
    path: PathLike,
    t: float | None = None,
    n_walks: int | None = 32,
    laplacian: str = "random-walk",
    random_state: int = 0,
    sources: Iterable[int | str] | None = None,
    *,
    n_shards: int | None = None,
    overwrite: bool = False,
) -> Flows:
    """Run random walks from each vertex, and store where they end (Algorithm 1).

    Endpoints depend on the graph and the seed alone: never on partitions, shards, workers,
    retries or `sources`.

    Parameters
    ----------
    graph : Graph, path or Oracle
        A stored graph, or an `Oracle` of your own, which needs `sources` and a number of walks.
        An oracle's ids are all integers or all strings. An id with no rows is an isolated vertex,
        and repeats and self-loops are cleaned as in `ingest`.
    path : path or URL
        The folder to write. Repeating a call reuses the shards that are finished and whole.
    t : float, optional
        How long the heat flows. By default, the time of two expected jumps. With an oracle and
        the combinatorial Laplacian, that comes from the mean degree of the sources alone.
    n_walks : int or None, default 32
        Walks from each source. None stores the exact kernel, for up to 5,000 vertices.
    laplacian : {"random-walk", "combinatorial"}, default "random-walk"
        Whether a walk leaves a vertex at rate 1, or at the rate of its weighted degree.
    random_state : int, default 0
        The seed.
    sources : sequence of ids, optional
        Start walks from these vertices alone, and read only the neighbourhoods they reach.
    n_shards : int, optional
        By default, one for each two million endpoints.
    overwrite : bool, default False
        Replace flows made from another graph or other parameters.

    Returns
    -------
    Flows
    """
    if n_shards is not None:
        n_shards = check_integer("n_shards", n_shards, 1)
    folder = open_folder(path)
    ids = None if sources is None else factorize(as_ids(sources))[0]
    if ids is not None and not len(ids):
        raise InputError("sources is empty. Leave it out to start walks from every vertex.")
    if isinstance(graph, Oracle):
        if ids is None or n_walks is None:
            raise InputError("An oracle cannot list its vertices, so give sources and n_walks.")
        degree = sampled_mean_degree(graph, ids) if laplacian == "combinatorial" else 1.0
        walk = make_walk(t, n_walks, laplacian, random_state, degree)
        check_shard_size(len(ids), walk.n_walks, n_shards)
        version = str(getattr(graph, "fingerprint", None) or uuid.uuid4().hex)
        inputs = {"oracle": checksum(version.encode()), "sources": checksum(hash_ids(ids))}
        with open_output(folder, "flows", _parameters(walk, n_shards), inputs, overwrite) as output:
            return Flows(
                folder, output.finished or simulate_remote(output, graph, walk, ids, n_shards)
            )

    graph = open_graph(graph)
    refuse_overlap(folder, [graph_folder(graph).url] if graph_folder(graph).shared else [])
    walk = make_walk(t, n_walks, laplacian, random_state, mean_degree(graph))
    positions = None if ids is None else source_positions(graph, ids)
    return simulate_positions(graph, folder, walk, positions, n_shards, overwrite)


def open_graph(graph: GraphLike) -> Graph:
    """A `Graph`, from itself or its path."""
    if isinstance(graph, Graph):
        return graph
    if not is_path(graph):
        raise InputError(
            f"Expected a Graph or the path of one, not a {type(graph).__name__}. "
            "Store an edge list or matrix with ingest() first."
        )
    return read_graph(open_folder(graph))


def source_positions(graph: Graph, ids: pa.Array) -> np.ndarray:
    """The distinct positions of ids that must all be vertices."""
    positions = vertex_table(graph).find(ids)
    if (missing := positions < 0).any():
        raise InputError(
            f"{missing.sum():,} of the sources are not vertices of the graph, whose ids are "
            f"{vertex_table(graph).kind}s: {some(ids.filter(missing)[:6].to_pylist())}."
        )
    return np.unique(positions)


def simulate_positions(
    graph: Graph,
    folder: Folder,
    walk: Walk,
    positions: np.ndarray | None,
    n_shards: int | None = None,
    overwrite: bool = False,
) -> Flows:
    """`simulate` for checked arguments. `positions` are distinct and ascending."""
    everyone = positions is None or len(positions) == graph.n_vertices
    where = range(graph.n_vertices) if everyone or positions is None else positions
    check_shard_size(len(where), walk.n_walks, n_shards)
    bounds = shard_bounds(len(where), walk.n_walks, n_shards if walk.n_walks else 1)
    chunks = [Chunk(where[low:high]) for low, high in bounds]
    inputs = {
        "graph": content_hash(graph),
        "sources": None if everyone else checksum(np.asarray(where)),
    }
    with open_output(folder, "flows", _parameters(walk, n_shards), inputs, overwrite) as output:
        info = {
            "n_vertices": graph.n_vertices,
            "id_type": vertex_table(graph).kind,
            "graph": relative_location(folder, graph_folder(graph)),
        }
        if not (manifest := output.finished):
            manifest = output.commit(info, _write_shards(output, graph, walk, chunks))
        elif manifest.info != info and info["graph"]:  # the same graph, in a new place
            manifest = output.amend(info)
    return Flows(folder, manifest, graph)


def _parameters(walk: Walk, n_shards: int | None) -> dict[str, object]:
    return {
        "t": walk.t,
        "n_walks": walk.n_walks or None,
        "laplacian": walk.laplacian,
        "random_state": walk.seed,
        "n_shards": n_shards,
    }


def _write_shards(output: Output, graph: Graph, walk: Walk, chunks: list[Chunk]) -> list[Part]:
    shared = output.folder.shared
    if shared and graph_folder(graph).shared:
        check_seen(graph_folder(graph).exists, graph_folder(graph))
    todo = output.pending(len(chunks))
    n_sources = sum(len(chunks[k]) for k in todo)
    room, threads = worker_memory(local=not shared)
    plan = plan_simulation(graph, walk, n_sources, room, threads)
    check_space(output.folder, plan.stored_bytes)
    spare = room - plan.worker_bytes  # what other jobs may keep on a worker meanwhile
    try:
        if plan.strategy == "rounds":
            return walk_in_rounds(output, graph, walk, chunks, todo, plan.regions, spare)
        if plan.strategy == "exact":
            return output.produce("exact kernel", _exact_shard, [(graph, walk, chunks[0])])
        resident = plan.strategy == "resident"
        jobs = [(graph, walk, chunk, resident, spare) for chunk in chunks]
        # A job that fetches its lists has many requests under way by itself.
        job_bytes = shard_bytes(chunks, walk.n_walks) if resident else math.inf
        return output.produce("walk", _walk_shard, jobs, job_bytes, spare)
    finally:
        on_every_process(release, content_hash(graph), local=not (shared and plan.regions))


def _walk_shard(
    site: Site, k: int, graph: Graph, walk: Walk, chunk: Chunk, resident: bool, spare: int
) -> Part:
    ids, positions, oracle = chunk.ids(vertex_table(graph)), chunk.positions, oracle_of(graph)
    hashes = hash_ids(ids)
    if not resident:
        walkers = walk.start(hashes, positions)
        walk.finish(oracle, walkers)
        return put_endpoints(site, k, positions, ids, walkers.vertex)
    lists = held(
        content_hash(graph), "all", lambda: JumpTable.of(oracle.span(0, len(oracle.files))), spare
    )
    endpoints = np.empty((len(chunk), walk.n_walks), np.int32)
    step = max(_BATCH_WALKERS // walk.n_walks, 1)
    for at in range(0, len(chunk), step):
        walkers = walk.start(hashes[at : at + step], positions[at : at + step])
        walk.within(lists, 0, walkers)
        endpoints[at : at + step] = walkers.vertex.reshape(-1, walk.n_walks)
    return put_endpoints(site, k, positions, ids, endpoints.ravel())


def _exact_shard(site: Site, k: int, graph: Graph, walk: Walk, chunk: Chunk) -> Part:
    shares = heat_kernel(graph.to_scipy(), walk.t, walk.laplacian)[chunk.positions]
    endpoints = np.tile(np.arange(graph.n_vertices, dtype=np.int32), len(chunk))
    return put_endpoints(
        site, k, chunk.positions, chunk.ids(vertex_table(graph)), endpoints, shares.ravel()
    )


def sampled_mean_degree(oracle: Oracle, sources: pa.Array) -> float:
    """The mean weighted degree of up to 10,000 evenly spaced sources."""
    adapter = Adapter(oracle, id_type(sources))
    sample = sources.take(np.arange(0, len(sources), -(-len(sources) // 10_000)))
    return float(adapter.neighborhoods(adapter.number(sample.to_pylist())).degrees().mean())


def simulate_remote(
    output: Output, oracle: Oracle, walk: Walk, sources: pa.Array, n_shards: int | None
) -> Manifest:
    """Walk on the oracle's ids. Then sort the ids that were met, which gives them positions."""
    width = max(walk.n_walks, SHARD_ENDPOINTS // _SHARD_SOURCES)
    bounds = shard_bounds(len(sources), width, n_shards)
    runs = [flat(sources.take(np.arange(low, high))) for low, high in bounds]
    drop_older_work(output)
    # The jobs do not overlap, since a user's oracle may not be safe on several threads.
    chunks = output.prepare("walk", _walk, [(oracle, walk, run) for run in runs], math.inf)
    n_ranges = -(-sum(chunk["ids"] for chunk in chunks) // SHARD_ENDPOINTS)
    ids = build_dictionary(output, chunks, n_ranges)
    jobs = [(ids, len(chunks), *shard) for shard in zip(chunks, runs, strict=True)]
    parts = output.produce("write shards", _write, jobs + [(ids, len(chunks))] * n_ranges)
    return output.commit({"n_vertices": int(ids.starts[-1]), "id_type": ids.kind}, parts)


def _walk(site: Site, k: int, oracle: Oracle, walk: Walk, sources: pa.Array) -> Part:
    adapter = Adapter(oracle, id_type(sources))
    walkers = walk.start(hash_ids(sources), adapter.number(sources.to_pylist()))
    walk.finish(adapter, walkers)
    codes, chunk = code_chunk(
        site, str(k), pa.concat_arrays([sources, adapter.ids_of(walkers.vertex)])
    )
    put_slots(site.folder, f"{site.spill}/coded/{k}", {"code": codes})
    return chunk


def _write(
    site: Site,
    k: int,
    ids: Dictionary,
    n_shards: int,
    chunk: Part | None = None,
    sources: pa.Array = None,
) -> Part:
    """Write shard k or, past the last shard, a file of the vertex table."""
    if chunk is None:
        k -= n_shards
        name, positions = (
            f"{site.data}/vertices/part-{k:05d}.parquet",
            np.arange(*ids.starts[k : k + 2]),
        )
        return {"files": {"vertices": put_vertices(site.folder, name, positions, ids.ids(k))}}
    codes = get_slot(site.folder, f"{site.spill}/coded/{k}")["code"].to_numpy()
    positions = ids.ranks(k, chunk)[codes]
    return put_endpoints(site, k, positions[: len(sources)], sources, positions[len(sources) :])
