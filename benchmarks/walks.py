"""Jumps a second on one core: the kernel, and `simulate` as a whole, beside their peers."""

import statistics
from functools import partial

import numba
import numpy as np
import planted
from common import fresh, median_seconds, peers, stash, table, timed, workers

import hf_distributed as hf
from hf_distributed._flow.jumps import JumpTable
from hf_distributed._flow.walks import Walk, _uniform
from hf_distributed._graph.hashing import GOLDEN
from hf_distributed._runtime.jit import prefetch

T = 10
PEERS = ("graph_walker", "ensmallen")
PEER_WALKS = 2  # a vertex; the peers keep whole paths, so 32 would take gigabytes


@numba.njit
def one_at_a_time(offsets, targets, keys, vertices, jumps):
    """The plain loop: the same draws and endpoints, with no interleaving."""
    for w in range(len(keys)):
        vertex, key = vertices[w], keys[w]
        for _ in range(int(jumps[w])):
            low, high = offsets[vertex], offsets[vertex + 1]
            if high > low:
                key += GOLDEN
                vertex = targets[low + np.int64(_uniform(key) * (high - low))]
        vertices[w] = vertex


@numba.njit
def read_at(values, places):
    """Independent reads, prefetched: as fast as this core can miss its cache."""
    total = 0
    for k in range(len(places) - 64):
        prefetch(values, places[k + 64])
        total += values[places[k]]
    return total


def _peer_rate(peer, name, adjacency, repeats):
    answers = [peer(name, adjacency=adjacency, n_walks=PEER_WALKS, jumps=T) for _ in range(repeats)]
    return statistics.median(answer["jumps"] / answer["seconds"] for answer in answers) / 1e6


def kernel(repeats):
    graph = planted.graph(planted.MILLION)
    lists = JumpTable.of(graph._oracle.span(0, len(graph._oracle.files)))
    walk, sources = Walk(T, PEER_WALKS, "random-walk", 0), np.arange(graph.n_vertices)
    ends = {}

    def run(name, advance):
        walkers = walk.start(sources.astype(np.uint64), sources)
        advance(walkers)
        ends[name] = walkers.vertex

    ways = {
        "Our kernel": lambda walkers: walk.within(lists, 0, walkers),
        "One walk at a time": lambda walkers: one_at_a_time(lists.offsets, lists.words, *walkers),
    }
    rates = {}
    for name, advance in ways.items():
        run(name, advance)  # compiles
        seconds = median_seconds(lambda name=name, advance=advance: run(name, advance), repeats)
        rates[name] = len(sources) * PEER_WALKS * T / seconds / 1e6
    assert np.array_equal(*ends.values())
    with peers() as peer:
        rates["graph-walker"] = _peer_rate(
            peer, "graph_walker", stash("A", graph.to_scipy()), repeats
        )
    rows = [[name, rate, rates["Our kernel"] / rate] for name, rate in rates.items()]
    table("The walk kernel on one core", ["Method", "Million jumps/s", "Ours / this"], rows)


def simulation(repeats):
    kinds = {"Planted": {}, "Power-law": {"degrees": "power-law"}, "Weighted": {"weighted": True}}
    rows = []
    for name, options in kinds.items():
        graph = planted.graph(planted.MILLION, **options)
        adjacency, rates = stash("A", graph.to_scipy()), []
        with workers(1), peers() as peer:
            hf.simulate(graph, fresh("flows"), t=1, n_walks=1)  # loads the kernels
            for _ in range(repeats):  # all take turns, since the machine's speed drifts
                _, seconds = timed(partial(hf.simulate, graph, fresh("flows"), t=T))
                others = [_peer_rate(peer, call, adjacency, 1) for call in PEERS]
                rates.append([graph.n_vertices * 32 * T / seconds / 1e6, *others])
        ours, *theirs = np.median(rates, axis=0)
        reads = _read_rate(int(graph._oracle.sizes().sum()), repeats)
        rows.append([name, ours, *theirs, ours / max(theirs), reads, ours / reads])
    head = [
        "Graph",
        "Ours",
        "graph-walker",
        "Ensmallen",
        "Ours / faster peer",
        "Random reads",
        "Jumps / read",
    ]
    table("simulate at t=10 on one core, in millions a second", head, rows)


def _read_rate(n_bytes, repeats):
    values = np.ones(n_bytes // 4, np.int32)
    places = np.random.default_rng(0).integers(len(values), size=30_000_000, dtype=np.uint32)
    read_at(values, places[:100])
    return len(places) / median_seconds(lambda: read_at(values, places), repeats) / 1e6
