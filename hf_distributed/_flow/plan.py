"""What a simulation will cost, and how to run it within the workers' memory."""

import shutil
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from .._graph.graph import Graph, graph_folder, mean_degree, oracle_of
from .._runtime import limits
from .._runtime.errors import InputError, check_choice, check_integer, check_number
from .._runtime.stage.overlap import MOST_AT_ONCE
from .._runtime.store.folder import Folder, LocalFolder
from .._runtime.store.spill import is_remote
from .shards import SHARD_ENDPOINTS
from .walks import LAPLACIANS, Walk

FETCH_BYTES = 256  # fetching one jump's neighbours costs as much as loading this many bytes
REMOTE_FETCH = 2**13  # two requests to a store take its client as long as loading 2 MiB
BATCH_WALKERS = 2**20
_WALKER_BYTES = 96  # a walker, its sorted copy and its spill, while its task runs
BATCH_BYTES = BATCH_WALKERS * _WALKER_BYTES
_SPILL_BYTES = 28  # the most that a waiting walker takes in storage


@dataclass(frozen=True)
class SimulationPlan:
    """How a simulation will run, and what it will take.

    Under the `strategy` "resident", each worker loads the whole graph. Under "fetch", tasks read
    only the neighbour lists that their walks reach. Under "rounds", a task loads one region, which
    is the partitions ``regions[k]:regions[k + 1]``. "exact" computes the kernel with no walks.
    """

    strategy: str
    expected_jumps: float
    stored_bytes: int
    temporary_bytes: int
    worker_bytes: int
    regions: list[int]


def make_walk(
    t: float | None, n_walks: int | None, laplacian: str, seed: int, mean_degree: float
) -> Walk:
    """Check a simulation's parameters. The exact kernel has no walks: `n_walks` becomes 0."""
    check_choice("laplacian", laplacian, LAPLACIANS)
    count = 0 if n_walks is None else check_integer("n_walks", n_walks, 1, limits.MAX_WALKS)
    rate = jump_rate(laplacian, mean_degree)
    t = time_of(2, laplacian, mean_degree) if t is None else check_number("t", t)
    if count and t * rate > limits.MAX_JUMPS_PER_WALK:
        raise InputError(
            f"t={t:g} means about {t * rate:.3g} jumps a walk, over the limit of "
            f"{limits.MAX_JUMPS_PER_WALK:,}. Lower t; a few jumps are usual."
        )
    return Walk(t, count, laplacian, check_integer("random_state", seed, 0))


def jump_rate(laplacian: str, mean_degree: float) -> float:
    """How many jumps a walk is expected to make in unit time, averaged over all vertices."""
    return mean_degree if laplacian == "combinatorial" else 1.0


def time_of(jumps: float, laplacian: str, mean_degree: float) -> float:
    """The time in which a walk is expected to make this many jumps."""
    # Rounded, because the last bits of a mean degree depend on the partitions.
    return float(f"{jumps / (jump_rate(laplacian, mean_degree) or 1.0):.10g}")


def fetch_factor(graph: Graph) -> int:
    """How many times more it costs to fetch one of this graph's lists than it would on a disk."""
    return REMOTE_FETCH if is_remote(graph_folder(graph)) else 1


def plan_simulation(
    graph: Graph, walk: Walk, n_sources: int, room: int, threads: int
) -> SimulationPlan:
    """Choose a strategy for workers that have `room` bytes for `threads` tasks, or refuse."""
    if not walk.n_walks:
        if graph.n_vertices > limits.MAX_EXACT_VERTICES:
            raise InputError(
                f"The exact kernel is for graphs of up to {limits.MAX_EXACT_VERTICES:,} vertices, "
                f"and this one has {graph.n_vertices:,}. Give n_walks, such as 32."
            )
        return SimulationPlan(
            "exact", 0, 12 * n_sources * graph.n_vertices, 0, 48 * graph.n_vertices**2, []
        )
    walks = n_sources * walk.n_walks
    jumps = walks * walk.t * jump_rate(walk.laplacian, mean_degree(graph))
    if jumps > limits.MAX_JUMPS:
        raise InputError(
            f"This simulation needs about {jumps:.2g} jumps, over the limit of "
            f"{limits.MAX_JUMPS:.0e}. Lower t or n_walks, or give sources."
        )
    stored, sizes = int(4.5 * walks) + 8 * n_sources, oracle_of(graph).sizes()
    total, largest = int(sizes.sum()), int(sizes.max())
    task = min(walks, BATCH_WALKERS) * _WALKER_BYTES
    lists = min(walks, SHARD_ENDPOINTS) * total // graph.n_vertices
    fetching = SimulationPlan("fetch", jumps, stored, 0, threads * (task + 4 * lists), [])
    can_fetch = jumps * FETCH_BYTES < total and fetching.worker_bytes <= room
    if can_fetch and jumps * FETCH_BYTES * fetch_factor(graph) < total:
        return fetching
    # Loading holds one partition's file beside the arrays that it fills.
    if (needed := total + largest + threads * task // 2) <= room:
        return SimulationPlan("resident", jumps, stored, 0, needed, [0, len(sizes)])
    share = room // threads - task - largest
    if share < largest:
        if can_fetch:  # slow on an object store, but the only way
            return fetching
        needed = threads * (task + 2 * largest)
        raise InputError(
            f"This simulation needs {format_bytes(needed)} of working memory on a worker, which "
            f"has {format_bytes(room)} to spare. Raise --memory-limit, use fewer threads a "
            "worker, or ingest again with more partitions."
        )
    if is_remote(graph_folder(graph)):  # leave room to overlap batches, where that costs little
        share -= min((MOST_AT_ONCE - 1) * task, (share - largest) // 8)
    regions = _regions(sizes, share)
    needed = threads * (task + largest + int(np.add.reduceat(sizes, regions[:-1]).max()))
    return SimulationPlan("rounds", jumps, stored, walks * (2 * _SPILL_BYTES + 4), needed, regions)


def _regions(sizes: np.ndarray, share: int) -> list[int]:
    """Runs of partitions that each fit in `share` bytes: as few as can be, and even."""
    count = -(-int(sizes.sum()) // share)
    limit = min(share, sizes.sum() / count + sizes.max())
    bounds, held = [0], 0
    for k, size in enumerate(sizes):
        if held + size > limit:
            bounds.append(k)
            held = 0
        held += size
    return [*bounds, len(sizes)]


def check_space(folder: Folder, needed: int) -> None:
    """Refuse a run whose files cannot fit on a local disk."""
    if isinstance(folder, LocalFolder) and needed > (free := shutil.disk_usage(folder.url).free):
        raise InputError(
            f"This run needs about {format_bytes(needed)} at {folder}, which has "
            f"{format_bytes(free)} free. Free some space, lower n_walks, or give sources."
        )
