"""Walking a graph that no worker can hold.

The partitions are grouped into *regions* that fit in memory. In each round a task loads one
region, advances the walkers waiting there until they end or leave, and spills them for the next
region or for their shard. A round reads the adjacency once and each waiting walker once.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from .._graph.buckets import sort_into
from .._graph.graph import Graph, content_hash, oracle_of, vertex_table
from .._graph.hashing import hash_ids
from .._runtime.cluster.memory import held, release, worker_memory
from .._runtime.cluster.tasks import on_every_process, worker_threads
from .._runtime.stage.output import Output, Site
from .._runtime.stage.overlap import jobs_at_once, overlapped
from .._runtime.store.manifest import Part
from .._runtime.store.pool import writing_together
from .._runtime.store.spill import Place, get_slot, is_concurrent, put_slots, read_concurrently
from .jumps import JumpTable
from .plan import BATCH_BYTES, BATCH_WALKERS, FETCH_BYTES, fetch_factor
from .shards import Chunk, put_endpoints, shard_bytes
from .walks import Walk, Walkers

_TASK_WALKERS = 2**25  # loading a region is slow, so a task takes this many walkers if it can
_BANDS = 32  # walkers are sorted into this many ranges of vertices, which helps the CPU's cache

Slot = tuple[str, Place, int]  # a spill file, a slot of it, and how many walkers are there
Launch = tuple[Chunk, int, int]  # a shard's sources, its number, and how many walkers they start
Work = list[Any]  # for one region: launches in the first round, and slots in the later ones


@dataclass(frozen=True)
class _Course:
    """What every task of one simulation needs to know."""

    graph: Graph
    walk: Walk
    regions: list[int]
    shard_starts: np.ndarray  # walks are numbered in the order in which shards store them
    spare: int  # the bytes that other jobs may keep on a worker
    at_once: int  # the batches that a task overlaps

    @property
    def region_starts(self) -> np.ndarray:
        return oracle_of(self.graph).starts[self.regions]


def walk_in_rounds(
    output: Output,
    graph: Graph,
    walk: Walk,
    chunks: list[Chunk],
    todo: list[int],
    regions: list[int],
    spare: int,
) -> list[Part]:
    """Simulate the shards `todo`, and return all the shards."""
    # A resumed run keeps its first schedule, whatever the cluster is now.
    wish: Part = {"todo": todo, "regions": regions, "threads": len(worker_threads())}
    wish["starts"] = oracle_of(graph).starts.tolist()
    (schedule,) = output.prepare("plan rounds", _remember, [(wish,)])
    if schedule["starts"] != wish["starts"] or not set(todo) <= set(schedule["todo"]):
        # The graph was partitioned anew, or another shard was lost, since that schedule was made.
        output.folder.remove(output.site.spill)
        (schedule,) = output.prepare("plan rounds", _remember, [(wish,)])
    starts = np.cumsum([0] + [len(chunk) * walk.n_walks for chunk in chunks])
    at_once = 1
    if is_concurrent(output.folder):  # the plan has counted one batch for each thread
        threads = worker_memory()[1]
        at_once = jobs_at_once(spare + threads * BATCH_BYTES, threads, BATCH_BYTES)
        spare -= (at_once - 1) * threads * BATCH_BYTES
    course = _Course(graph, walk, schedule["regions"], starts, spare, at_once)

    waiting: dict[int, Work] = defaultdict(list)
    for k in schedule["todo"]:
        region = np.searchsorted(course.region_starts, chunks[k].where[0], "right") - 1
        waiting[int(region)].append((chunks[k], k, len(chunks[k]) * walk.n_walks))
    ended: dict[int, list[Slot]] = defaultdict(list)
    number = 0
    with ThreadPoolExecutor(1) as cleaner:  # so that workers do not wait while files are deleted
        while waiting:
            jobs = [(course, number, *job) for job in _share_out(waiting, schedule["threads"])]
            if number % 2:  # to begin with the region that the workers still hold
                jobs.reverse()
            # Jobs do not overlap, since each would hold a region.
            results = output.prepare(f"walk round {number}", _visit_region, jobs, math.inf)
            cleaner.submit(output.folder.remove, f"{output.site.spill}/waiting-{number - 1}")
            waiting = defaultdict(list)
            for result in results:
                for places, kind in ((waiting, "waiting"), (ended, "ended")):
                    for place, *slot in result[kind]:
                        places[place].append(tuple(slot))
            number += 1
    # The regions have served, and a worker that kept one would have little room for the shards.
    on_every_process(release, content_hash(graph), local=not output.folder.shared)
    last = [(course, chunk, ended[k]) for k, chunk in enumerate(chunks)]
    return output.produce("write shards", _assemble, last, shard_bytes(chunks, walk.n_walks))


def _remember(site: Site, k: int, schedule: Part) -> Part:
    """A task that returns its argument, so that `prepare` stores it for a resumed run."""
    return schedule


def _share_out(waiting: dict[int, Work], threads: int) -> Iterator[tuple[int, Work]]:
    """Cut each region's work into tasks, so that every thread has some."""
    for region, items in sorted(waiting.items()):
        walkers = sum(item[2] for item in items)
        # With few regions, a number of tasks that the threads divide leaves none of them idle.
        even = threads // math.gcd(threads, len(waiting)) if len(waiting) < 4 * threads else 1
        count = even * max(walkers // (even * _TASK_WALKERS), 1)
        count = max(min(count, walkers // (2 * BATCH_WALKERS), len(items)), 1)
        for k in range(count):
            yield region, items[k * len(items) // count : (k + 1) * len(items) // count]


def _visit_region(
    site: Site, k: int, course: _Course, number: int, region: int, items: Work
) -> Part:
    oracle, walk = oracle_of(course.graph), course.walk
    low, high = course.regions[region : region + 2]
    stragglers = sum(item[2] for item in items) * max(walk.t, 1) * FETCH_BYTES * 4
    stragglers *= fetch_factor(course.graph)
    few = not walk.timed and stragglers < oracle.sizes()[low:high].sum()
    job, key = content_hash(course.graph), tuple(oracle.starts[[low, high]].tolist())
    lists = (
        None if few else held(job, key, lambda: JumpTable.of(oracle.span(low, high)), course.spare)
    )

    def advance(b: int, batch: Any) -> Part:
        walkers, index, draft = _gather(site, batch) if number else _launch(course, *batch)
        if lists is None:
            walk.finish(oracle, walkers)
        else:
            walk.within(lists, int(oracle.starts[low]), walkers)
        with writing_together():
            return _put_walkers(site, course, f"{number}/{k}-{b}", walkers, index, draft)

    batches = _batches(items) if number else _first_batches(items, walk.n_walks)
    results = overlapped(advance, list(enumerate(batches)), course.at_once)
    return {kind: [s for result in results for s in result[kind]] for kind in ("waiting", "ended")}


def _put_walkers(
    site: Site, course: _Course, name: str, walkers: Walkers, index: np.ndarray, draft: int | None
) -> Part:
    """Spill a batch: for the regions in which its walkers go on, and the shards of the others."""
    going, columns = walkers.left > 0, walkers._asdict() | {"index": index}
    file = f"{site.spill}/waiting-{name}"
    waiting = _spill(site, file, columns, "vertex", course.region_starts, going)
    file = f"{site.spill}/ended-{name}"
    if draft is None:
        columns = {"index": index, "vertex": walkers.vertex}
        ended = _spill(site, file, columns, "index", course.shard_starts, ~going)
    else:
        # In the first round the walks are still in the shard's order, so they need no index.
        # The endpoints of those that go on are overwritten when the shard is assembled.
        (place,) = put_slots(site.folder, file, {"vertex": walkers.vertex})
        ended = [[draft, file, place, len(index) - int(np.count_nonzero(going))]]
    return {"waiting": waiting, "ended": ended}


def _first_batches(launches: list[Launch], n_walks: int) -> Iterator[tuple[Chunk, int, int]]:
    """Each batch's sources, their shard, and how many of that shard's sources come before."""
    step = max(BATCH_WALKERS // n_walks, 1)
    for chunk, k, _ in launches:
        for at in range(0, len(chunk), step):
            yield Chunk(chunk.where[at : at + step]), k, at


def _launch(
    course: _Course, chunk: Chunk, k: int, at: int
) -> tuple[Walkers, np.ndarray, int | None]:
    kind = np.uint32 if course.shard_starts[-1] < 2**32 else np.int64
    walkers = course.walk.start(hash_ids(chunk.ids(vertex_table(course.graph))), chunk.positions)
    first = course.shard_starts[k] + at * course.walk.n_walks
    return walkers, np.arange(first, first + len(walkers.key), dtype=kind), k


def _batches(slots: list[Slot]) -> Iterator[list[Slot]]:
    """Runs of slots that hold a batch of walkers, or fewer."""
    first, count = 0, 0
    for at, (_, _, rows) in enumerate(slots, 1):
        count += rows
        if at == len(slots) or count + slots[at][2] > BATCH_WALKERS:
            yield slots[first:at]
            first, count = at, 0


def _gather(site: Site, slots: list[Slot]) -> tuple[Walkers, np.ndarray, int | None]:
    key, vertex, left, index = (
        np.concatenate([chunk.to_numpy() for chunk in column.chunks])
        for column in pa.concat_tables(_read(site, slots)).columns
    )
    return Walkers(key, vertex, left), index, None


def _read(site: Site, slots: list[Slot]) -> list[pa.Table]:
    return read_concurrently(site.folder, lambda slot: get_slot(site.folder, *slot[:2]), slots)


def _spill(
    site: Site,
    name: str,
    columns: dict[str, np.ndarray],
    by: str,
    starts: np.ndarray,
    keep: np.ndarray,
) -> list[list[Any]]:
    """Write the kept rows, a slot for each range of `starts` that their column `by` falls in."""
    bands = np.linspace(0, starts[-1], _BANDS if by == "vertex" else 0).astype(np.int64)
    bands = np.union1d(starts, bands)
    rows, bounds = sort_into(columns, columns[by], bands, keep)
    bounds = bounds[np.searchsorted(bands, starts)]
    filled = np.flatnonzero(np.diff(bounds))
    if not len(filled):
        return []
    places = put_slots(site.folder, name, rows, np.r_[bounds[filled], bounds[-1]])
    counts = np.diff(bounds)[filled].tolist()
    return [[k, name, *slot] for k, *slot in zip(filled.tolist(), places, counts, strict=True)]


def _assemble(site: Site, k: int, course: _Course, chunk: Chunk, slots: list[Slot]) -> Part:
    first, last = course.shard_starts[k : k + 2]
    if sum(count for _, _, count in slots) != last - first:
        raise site.folder.damaged(site.spill, f"has lost walks of shard {k}")
    endpoints, drafted = np.empty(last - first, np.int32), 0
    for table in chain.from_iterable(_read(site, batch) for batch in _batches(slots)):
        if "index" in table.column_names:
            endpoints[table["index"].to_numpy() - first] = table["vertex"].to_numpy()
        else:
            endpoints[drafted : drafted + len(table)] = table["vertex"].to_numpy()
            drafted += len(table)
    return put_endpoints(site, k, chunk.positions, chunk.ids(vertex_table(course.graph)), endpoints)
