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
from typing import Any

import numpy as np
import pyarrow as pa

from .._graph.buckets import sort_into
from .._graph.graph import Graph, content_hash, oracle_of, vertex_table
from .._graph.hashing import hash_ids
from .._runtime.cluster.memory import held, release
from .._runtime.cluster.tasks import on_every_process, worker_threads
from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Part
from .._runtime.store.spill import get_slot, put_slots, read_concurrently
from .jumps import JumpTable
from .plan import BATCH_WALKERS, FETCH_BYTES
from .shards import Chunk, put_endpoints
from .walks import Walk, Walkers

_TASK_WALKERS = 2**25  # loading a region is slow, so a task takes this many walkers if it can
_BANDS = 32  # walkers are sorted into this many ranges of vertices, which helps the CPU's cache

Slot = tuple[str, int, int]  # a spill file, a slot of it, and how many walkers are there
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
    course = _Course(graph, walk, schedule["regions"], starts, spare)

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
            results = output.prepare(f"walk round {number}", _visit_region, jobs)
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
    return output.produce("write shards", _assemble, last)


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
    few = not walk.timed and stragglers < oracle.sizes()[low:high].sum()
    job, key = content_hash(course.graph), tuple(oracle.starts[[low, high]].tolist())
    lists = (
        None if few else held(job, key, lambda: JumpTable.of(oracle.span(low, high)), course.spare)
    )
    result: Part = {"waiting": [], "ended": []}
    batches = _gather(site, items) if number else _launch(course, items)
    for b, (walkers, index, draft) in enumerate(batches):
        if lists is None:
            walk.finish(oracle, walkers)
        else:
            walk.within(lists, int(oracle.starts[low]), walkers)
        going = walkers.left > 0
        name = f"{site.spill}/waiting-{number}/{k}-{b}"
        columns = walkers._asdict() | {"index": index}
        result["waiting"] += _spill(site, name, columns, "vertex", course.region_starts, going)
        name = f"{site.spill}/ended-{number}/{k}-{b}"
        if draft is None:
            columns = {"index": index, "vertex": walkers.vertex}
            result["ended"] += _spill(site, name, columns, "index", course.shard_starts, ~going)
        else:
            # In the first round the walks are still in the shard's order, so they need no index.
            # The endpoints of those that go on are overwritten when the shard is assembled.
            put_slots(site.folder, name, {"vertex": walkers.vertex})
            result["ended"].append([draft, name, 0, len(index) - int(np.count_nonzero(going))])
    return result


def _launch(
    course: _Course, items: list[Launch]
) -> Iterator[tuple[Walkers, np.ndarray, int | None]]:
    n_walks = course.walk.n_walks
    kind = np.uint32 if course.shard_starts[-1] < 2**32 else np.int64
    for chunk, k, _ in items:
        hashes, positions = hash_ids(chunk.ids(vertex_table(course.graph))), chunk.positions
        step = max(BATCH_WALKERS // n_walks, 1)
        for at in range(0, len(chunk), step):
            walkers = course.walk.start(hashes[at : at + step], positions[at : at + step])
            first = course.shard_starts[k] + at * n_walks
            yield walkers, np.arange(first, first + len(walkers.key), dtype=kind), k


def _gather(site: Site, slots: list[Slot]) -> Iterator[tuple[Walkers, np.ndarray, int | None]]:
    first, count = 0, 0
    for at, (_, _, rows) in enumerate(slots, 1):
        count += rows
        if at == len(slots) or count + slots[at][2] > BATCH_WALKERS:
            key, vertex, left, index = (
                np.concatenate([chunk.to_numpy() for chunk in column.chunks])
                for column in pa.concat_tables(_read(site, slots[first:at])).columns
            )
            first, count = at, 0
            yield Walkers(key, vertex, left), index, None


def _read(site: Site, slots: list[Slot]) -> list[pa.Table]:
    return read_concurrently(site.folder, lambda slot: get_slot(site.folder, *slot[:2]), slots)


def _spill(
    site: Site,
    name: str,
    columns: dict[str, np.ndarray],
    by: str,
    starts: np.ndarray,
    keep: np.ndarray,
) -> list[list[int | str]]:
    """Write the kept rows, a slot for each range of `starts` that their column `by` falls in."""
    bands = np.linspace(0, starts[-1], _BANDS if by == "vertex" else 0).astype(np.int64)
    bands = np.union1d(starts, bands)
    rows, bounds = sort_into(columns, columns[by], bands, keep)
    bounds = bounds[np.searchsorted(bands, starts)]
    places = np.flatnonzero(np.diff(bounds))
    if len(places):
        put_slots(site.folder, name, rows, np.r_[bounds[places], bounds[-1]])
    return [[int(k), name, slot, int(bounds[k + 1] - bounds[k])] for slot, k in enumerate(places)]


def _assemble(site: Site, k: int, course: _Course, chunk: Chunk, slots: list[Slot]) -> Part:
    first, last = course.shard_starts[k : k + 2]
    if sum(count for _, _, count in slots) != last - first:
        raise site.folder.damaged(site.spill, f"has lost walks of shard {k}")
    endpoints, drafted = np.empty(last - first, np.int32), 0
    for table in _read(site, slots):
        if "index" in table.column_names:
            endpoints[table["index"].to_numpy() - first] = table["vertex"].to_numpy()
        else:
            endpoints[drafted : drafted + len(table)] = table["vertex"].to_numpy()
            drafted += len(table)
    return put_endpoints(site, k, chunk.positions, chunk.ids(vertex_table(course.graph)), endpoints)
