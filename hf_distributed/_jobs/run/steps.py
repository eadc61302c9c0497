"""How long each stage takes: its steps, with their work, their requests and their waits.

The rates were measured on planted data of 100,000 to 100 million vertices, on two cores of an AMD
EPYC virtual machine. The requests and waits are counted from the code, for integer ids in no order,
which leave no piece of a shuffle empty.
"""

import math
from typing import NamedTuple

from scipy.special import pdtrc

from ..._flow import plan as walks
from ..._graph.shuffle import band_widths
from ..._runtime.stage.overlap import count_groups, jobs_at_once
from ..._runtime.store.pool import REQUESTS_AT_ONCE
from .sizes import Sizes

_ROUNDS, _ALPHA_ROUNDS = 20, 6  # of a usual fit, and of finding its default alpha
_PASSES = 5  # in a round
_ORDERING_PASSES = 7  # over the endpoints, to find their communities and send them on
_FIELDS = 20  # that a checkpoint writes, and later removes
_CHECKPOINT_SHARE = 1 / 15  # of the rounds' time, at most

# A fast search of a large problem.
_PROBES, _PROBE_ROUNDS = 20, 1  # and the work of starting and scoring one, in rounds
_SMOOTH_ROUNDS, _GRAPHLESS_ROUNDS, _FINAL_ROUNDS = 135, 35, 50
_SMOOTH_COST = 0.6  # in rounds of a default fit, since most of the walks are short

# Nanoseconds on one core, for each item named. These fall with `_cache_share`:
_INGESTED_ROW, _RESIDENT_JUMP, _PREDICTED_ENTRY = 640, 30, 200
_LAID_OUT_ENTRY, _LAID_OUT_FEATURE = 450, 2000
_ROUND_ENDPOINT, _ROUND_ENTRY, _ROUND_TERM = 14, 80, 90
# And these do not:
_RELAYED_BYTE, _LOADED_BYTE, _UNCACHED_BYTE = 2, 1, 3
_STORED_WALK, _JUMP_IN_ROUNDS, _ORDERED_ENDPOINT = 50, 105, 160
_MODEL_FEATURE = 100  # on the driver, to write a model, to read it or to send it on
_HASHED_FEATURE = 20
_LOCAL_REQUEST, _REMOTE_REQUEST, _REMOTE_BYTE = 30_000, 2_500_000, 2.5

# Seconds of the driver and the scheduler.
_STEP_SECONDS, _TASK_SECONDS, _PASS_SECONDS = 0.02, 0.001, 0.006

# The driver's requests in turn, whatever the size: for finding inputs, locks, manifests and so on.
_DRIVER_WAITS = {"ingest": 55, "simulate": 35, "fit": 170, "predict": 45}
_RECEIPT = 2  # requests, to look for one and to write one
INPUT_REQUESTS = 4  # in turn, to read a piece of a Parquet file
_PARTITIONS_AHEAD = 6


class Step(NamedTuple):
    """Jobs that run side by side, `at_once` to a thread.

    The other figures are for all the jobs. Requests that are made together count as one wait.
    `moved` is the bytes that they read and write. A step with `threads` of its own is part of
    other tasks, and costs the scheduler nothing.
    """

    jobs: float
    nanoseconds: float
    requests: float = 0
    waits: float = 0
    moved: float = 0
    at_once: int = 1
    threads: int | None = None


class Time(NamedTuple):
    """A stage's seconds, those in which its threads only wait for the store, and its counts."""

    seconds: float
    waiting: float
    jobs: float
    requests: float
    waits: float


def times(sizes: Sizes) -> dict[str, Time]:
    stages = {"ingest": ingest, "simulate": simulate, "fit": fit, "predict": predict}
    return {
        stage: total(sizes, [_on_driver(0, _DRIVER_WAITS[stage]), *steps(sizes)])
        for stage, steps in stages.items()
    }


def total(sizes: Sizes, steps: list[Step]) -> Time:
    return Time(*map(sum, zip(*(_time(sizes, step) for step in steps), strict=True)))


def _time(sizes: Sizes, step: Step) -> Time:
    work, tasks = step.nanoseconds + _LOCAL_REQUEST * step.requests, step.jobs
    if sizes.latency:
        work = step.nanoseconds + _REMOTE_REQUEST * step.requests + _REMOTE_BYTE * step.moved
    work, waiting = work / 1e9, sizes.latency * step.waits
    if step.at_once > 1 and waiting:
        # The first job of a task waits in full. After that, the thread idles only while all of its
        # jobs wait at the same time, which is the machine-repair problem of queueing theory.
        tasks = count_groups(math.ceil(step.jobs), sizes.lanes)
        each = max(step.jobs / tasks, 1)
        odds = [(waiting / work) ** k / math.factorial(k) for k in range(step.at_once + 1)]
        odds = odds[: math.ceil(each) + 1]
        waiting = (waiting + (each - 1) * work * odds[-1] / sum(odds[:-1])) / each
    threads = max(min(step.jobs, step.threads or sizes.lanes), 1)
    seconds = (work + waiting) / threads
    if sizes.cluster and step.threads is None:
        seconds = _STEP_SECONDS + max(seconds, _TASK_SECONDS * tasks)
    return Time(seconds, waiting / threads, step.jobs, step.requests, step.waits)


def _on_driver(nanoseconds: float, waits: float = 0, moved: float = 0) -> Step:
    return Step(0, nanoseconds, waits, waits, moved, threads=1)


def at_once(sizes: Sizes) -> int:
    """How many jobs a thread overlaps."""
    return jobs_at_once(sizes.room, sizes.threads) if sizes.latency else 1


def _cache_share(vertices: int) -> float:
    """The share of its full cost that a random access has, as caches hold more of a small graph."""
    return min(max(1 + 0.225 * math.log10(vertices / 10**8), 1 / 3), 1)


def _jobs(
    sizes: Sizes,
    count: float,
    nanoseconds: float,
    moved: float,
    reads: int,
    writes: int,
    pieces: float = 0,
) -> Step:
    """Jobs that each make `reads` in turn and `writes` together, and share out some `pieces`."""
    waits = reads + min(writes, 1) + math.ceil(pieces / count / REQUESTS_AT_ONCE)
    requests = count * (reads + writes) + pieces
    return Step(count, nanoseconds, requests, count * waits, moved, at_once(sizes))


def _relays(
    sizes: Sizes, senders: int, receivers: int, rows: int, nbytes: float
) -> tuple[list[Step], int]:
    """The relays of a shuffle, and how many pieces its receivers read."""
    steps, writers, span = [], senders, receivers
    for width in band_widths(senders, receivers, rows, sizes.latency > 0)[:-1]:
        pieces = writers * math.ceil(span / width)
        # A band's last relay is half empty, on average.
        writers, span = senders + math.ceil(receivers / width / 2), width
        work = _RELAYED_BYTE * nbytes
        steps.append(_jobs(sizes, writers, work, 2 * nbytes, _RECEIPT, 1, pieces))
    return steps, writers * span


def _dictionary(
    sizes: Sizes, chunks: int, ranges: int, ids: int, nanoseconds: float
) -> tuple[list[Step], int]:
    """The steps that sort the ids, and how many pieces bring their ranks back."""
    distinct = min(ids, chunks * sizes.vertices)
    there, cut = _relays(sizes, chunks, ranges, ids, 8 * distinct)
    back, replies = _relays(sizes, ranges, chunks, ids, 4 * distinct)
    return [
        _jobs(sizes, chunks, nanoseconds / 5, 16 * distinct, _RECEIPT + 1, 1),
        *there,
        _jobs(sizes, ranges, nanoseconds * 4 / 5, 12 * distinct, _RECEIPT, 2, cut),
        *back,
    ], replies


def ingest(sizes: Sizes) -> list[Step]:
    rows, chunks, partitions = sizes.edge_rows, sizes.chunks, sizes.partitions
    quarter = _INGESTED_ROW * _cache_share(sizes.vertices) * rows / 4
    sorting, replies = _dictionary(sizes, chunks, partitions, 2 * rows, quarter)
    relays, routed = _relays(sizes, chunks, partitions, 2 * rows, 16 * rows)
    return [
        _jobs(sizes, chunks, quarter, 32 * rows, _RECEIPT + INPUT_REQUESTS, 2),
        *sorting,
        _jobs(sizes, chunks, quarter, 32 * rows, _RECEIPT + 1, 1, replies),
        *relays,
        _jobs(sizes, partitions, quarter, 26 * rows, _RECEIPT + 1, 3, routed),
    ]


def walkers_in_round(sizes: Sizes, number: int) -> float:
    """A walker waits in storage each time that it leaves its region with a jump still to make."""
    leaving = (1 - 1 / sizes.regions) ** number
    return sizes.endpoints * (leaving * float(pdtrc(number, sizes.jumps)) if number else 1)


def _loading(sizes: Sizes, loads: int) -> Step:
    nbytes = loads * sizes.adjacency_bytes / sizes.regions
    files = loads * 2 * math.ceil(sizes.partitions / sizes.regions)
    waits = max(files / 2 / _PARTITIONS_AHEAD, loads)
    return Step(loads, _LOADED_BYTE * nbytes, files, waits, nbytes)


def _fetching(sizes: Sizes, jobs: int, jumps: float) -> Step:
    """Walks that read a vertex's place and then its list for each jump."""
    waits = 2 * max(jumps / REQUESTS_AT_ONCE, jobs * sizes.jumps)
    requests = 2 * jumps if sizes.latency else 0
    return Step(jobs, _JUMP_IN_ROUNDS * jumps, requests, waits, threads=sizes.lanes)


def simulate(sizes: Sizes) -> list[Step]:
    count, shards, jumps = sizes.endpoints, sizes.shards, sizes.endpoints * sizes.jumps
    work, slots = float(_STORED_WALK * count), 0.0
    if sizes.walk_plan is not None and sizes.walk_plan.strategy == "fetch":
        steps = [_fetching(sizes, shards, jumps)]
    elif sizes.regions == 1:
        steps = [_loading(sizes, min(sizes.workers, shards))]
        work += _RESIDENT_JUMP * _cache_share(sizes.vertices) * jumps
    else:
        steps, slots = _walk_rounds(sizes)
    moved = sizes.flows_bytes * (3 if slots else 1)
    return [*steps, _jobs(sizes, shards, work, moved, _RECEIPT, 2, slots)]


def _walk_rounds(sizes: Sizes) -> tuple[list[Step], float]:
    """The rounds, and how many slots of ended walks they leave for the shards."""
    regions, rounds = sizes.regions, [float(sizes.endpoints)]
    while (walkers := walkers_in_round(sizes, len(rounds))) >= 1:
        rounds.append(walkers)
    work = _JUMP_IN_ROUNDS * sizes.endpoints * max(sizes.jumps, 1) / sum(rounds)
    fetch = 4 * walks.FETCH_BYTES * (walks.REMOTE_FETCH if sizes.latency else 1)
    steps, waiting, ended = [], 0.0, 0.0
    for number, walkers in enumerate(rounds):
        batches = max(walkers / walks.BATCH_WALKERS, min(regions, walkers))
        tasks = math.ceil(min(max(batches / 2, regions), sizes.lanes + regions, walkers))
        # A batch has come by every route through the regions, and so from more and more shards.
        routes = min(regions ** min(number, 8) * sizes.shards / batches, sizes.shards)
        ended += batches * (min(max(routes, 1) + 1, walkers / batches) if number else 1)
        steps.append(_jobs(sizes, batches, work * walkers, 40 * walkers, 0, 2, waiting))
        receipts = _RECEIPT * tasks
        steps += [Step(tasks, 0, receipts, receipts, threads=sizes.lanes), _on_driver(0, 1)]
        if walkers / tasks * max(sizes.jumps, 1) * fetch < sizes.adjacency_bytes / regions:
            return [*steps, _fetching(sizes, tasks, walkers)], ended
        # The rate of a jump in rounds includes loading the regions from a disk.
        steps.append(_loading(sizes, tasks)._replace(nanoseconds=0, threads=sizes.lanes))
        waiting = batches * (regions - 1)
    return steps, ended


def _slots(sizes: Sizes, files: int, readers: int) -> int:
    """The requests for a slot of each file by each reader, and for the files' tables."""
    if not sizes.latency:
        return 2 * files * readers
    pages = min(count_groups(readers, sizes.lanes), sizes.workers * math.ceil(readers / 128))
    return files * (readers + pages)


def fit(sizes: Sizes) -> list[Step]:
    entries, features, share = sizes.entries, sizes.features, _cache_share(sizes.vertices)
    chunks, ranges = math.ceil(entries / 2**20), math.ceil(entries / 2**21)
    blocks = max(sizes.shards, ranges)
    quarter = _LAID_OUT_ENTRY * share * entries / 4
    sorting, replies = _dictionary(sizes, chunks, ranges, entries, quarter)
    steps = [
        _jobs(sizes, chunks, quarter, 36 * entries, INPUT_REQUESTS + 1, 2),
        *sorting,
        # The features are matched to their vertices a range at a time, with no overlap.
        Step(ranges, _LAID_OUT_FEATURE * share * features, 8 * blocks, 4 * blocks, 48 * features),
        _jobs(sizes, chunks, quarter, 36 * entries, 1, 1, replies),
        _jobs(sizes, blocks, quarter, 28 * entries, 0, 1, _slots(sizes, chunks, blocks)),
    ]
    for jumps in sizes.search_jumps:
        steps += [_on_driver(0, _DRIVER_WAITS["simulate"]), *simulate(sizes._replace(jumps=jumps))]
    steps += _ordering(sizes, blocks) * sizes.n_times if sizes.ordered else []
    if sizes.ordered:  # the coefficients go back to their blocks
        steps.append(
            _jobs(sizes, blocks, 0, 20 * features, 0, 1, _slots(sizes, sizes.lanes, blocks))
        )
    # The driver reads its vectors over the features a few times, and then writes the model.
    shards, runs = math.ceil(features / 2**20), math.ceil(features / 2**18)
    requests, waits = 8 * shards + 4 * runs + blocks, 4 * shards
    driver = Step(0, _MODEL_FEATURE * features, requests, waits, 80 * features, threads=1)
    return [*steps, *_rounds(sizes, blocks), driver]


def _ordering(sizes: Sizes, blocks: int) -> list[Step]:
    entries, reads = sizes.endpoints + sizes.entries, 2 * _ORDERING_PASSES * blocks
    most = min(max(sizes.room // (32 * sizes.threads), 2**22), 2**26)
    groups = max(math.ceil(entries / most), sizes.lanes)
    half = _ORDERED_ENDPOINT * sizes.endpoints / 2
    slots, writes = 3 * _slots(sizes, groups, groups), 6 * math.ceil(entries / (3 * 2**20))
    moved = _ORDERING_PASSES * sizes.flows_bytes + sizes.block_bytes
    waits = writes + 6 * groups * math.ceil(groups / REQUESTS_AT_ONCE)
    return [
        Step(sizes.lanes, half, reads + 3 * groups, reads + 3 * groups, moved),
        Step(groups, half, slots + writes, waits, sizes.block_bytes + sizes.kept_bytes),
    ]


def _rounds(sizes: Sizes, blocks: int) -> list[Step]:
    """Rounds make no request but for checkpoints, and for the blocks that are not cached."""
    count = _ROUNDS + _ALPHA_ROUNDS
    over_x, over_heat = float(_ROUNDS), float(count)
    if sizes.search:
        on_graph = _SMOOTH_COST * (_SMOOTH_ROUNDS + _FINAL_ROUNDS) + _PROBES * _PROBE_ROUNDS
        count = _SMOOTH_ROUNDS + _GRAPHLESS_ROUNDS + _FINAL_ROUNDS + _PROBES * _PROBE_ROUNDS
        over_x, over_heat = on_graph + _GRAPHLESS_ROUNDS, on_graph + _ALPHA_ROUNDS
    each_round = _ROUND_ENDPOINT * sizes.endpoints + _ROUND_TERM * sizes.terms
    work = over_x * _ROUND_ENTRY * sizes.entries + over_heat * each_round
    work *= _cache_share(sizes.vertices)
    missed = 0 if sizes.on_driver else over_heat * sizes.uncached_bytes
    moved = sizes.n_times * sizes.kept_bytes + missed
    reads = (5 if sizes.ordered else 2) * blocks * moved / sizes.kept_bytes
    lanes = sizes.fit_lanes
    steps = [Step(lanes, work + _UNCACHED_BYTE * missed, reads, reads, moved, threads=lanes)]
    if sizes.cluster and not sizes.on_driver:
        steps.append(_on_driver(1e9 * _PASS_SECONDS * _PASSES * count))
        # Checkpoints are spaced by their cost, and at least five rounds apart.
        removals = Step(0, 0, 2 * _FIELDS, 4, threads=1)
        checkpoint = [Step(lanes, 0, _FIELDS * lanes, lanes, 64 * sizes.terms), removals]
        spare = _CHECKPOINT_SHARE * total(sizes, steps).seconds
        steps += checkpoint * int(min(spare / total(sizes, checkpoint).seconds + 1, count / 5))
    return [*steps, _on_driver(0, _PROBES if sizes.search else 0)]


def predict(sizes: Sizes) -> list[Step]:
    """On as many entries as the fit has, which are first grouped by sample."""
    entries, features = sizes.entries, sizes.features
    chunks, buckets = math.ceil(entries / 2**20), math.ceil(entries / 2**21)
    half = _PREDICTED_ENTRY * _cache_share(sizes.vertices) * entries / 2
    tables = min(sizes.workers, buckets)
    hashed = tables * features  # each worker reads the model, in files of 2**18 features
    scoring = _jobs(sizes, buckets, half, 24 * entries, 0, 0, _slots(sizes, chunks, buckets))
    return [
        _on_driver(2 * _MODEL_FEATURE * features, features / 2**20, 32 * features),
        _jobs(sizes, chunks, half, 36 * entries, INPUT_REQUESTS, 1),
        Step(tables, _HASHED_FEATURE * hashed, hashed / 2**18, hashed / 2**21, 16 * hashed),
        scoring._replace(at_once=1),
    ]
