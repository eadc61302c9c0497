"""A duration for the heat flow, from the gap in the Laplacian's spectrum."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from .._graph.graph import Graph, mean_degree, oracle_of
from .._graph.ingest import graph_in_memory
from .._graph.oracle import NeighborOracle
from .._runtime.errors import check_choice, check_integer
from .._tables.graphs.edges import graph_library
from .._tables.user_types import GraphLike
from .plan import jump_rate
from .simulate import open_graph
from .walks import LAPLACIANS

_EXACT_VERTICES = 2_000
_REGIONS = 5
_REGION_VERTICES = 1_000
_REGION_ENTRIES = 10**6  # a region stops growing once it has read this many neighbours
_BATCH = 32  # neighbour lists that are fetched in one request
_CLEAR_RATIO = 3.0
_CLEAR_WIDTH = 0.1  # of the random-walk spectrum; a chain has narrow gaps of a large ratio


class TimeSuggestion(NamedTuple):
    """What `suggest_time` found.

    Attributes
    ----------
    t : float
        The suggested time.
    expected_jumps : float
        The mean number of jumps that a walk makes in that time.
    gap : float
        The first eigenvalue above the low-lying ones; 0 if no edge was found.
    clear : bool
        Whether the gap sets communities well apart. If not, choose t by cross-validation.
    sampled : bool
        Whether the gap was estimated from parts of the graph.
    """

    t: float
    expected_jumps: float
    gap: float
    clear: bool
    sampled: bool


class _Gap(NamedTuple):
    above: float
    below: float
    clear: bool


def suggest_time(
    graph: GraphLike,
    laplacian: str = "random-walk",
    *,
    n_samples: int | None = None,
    random_state: int = 0,
) -> TimeSuggestion:
    """Suggest a time in which heat spreads within communities, but little between them.

    Each community gives the Laplacian one low eigenvalue. With `low` the largest of those and
    `gap` the next, t is ``log(max(n_samples, n_vertices)) / gap``. It is cut to
    ``1 / sqrt(low * gap)`` if that is less, so that ``t * low`` stays small.

    The spectrum is exact for up to 2,000 vertices. For more, the cost does not grow: the gap
    is the median over five regions of 1,000 vertices, which cannot show larger communities.

    Parameters
    ----------
    graph : Graph, path, SciPy matrix or NetworkX graph
        A matrix or NetworkX graph is first ingested in memory, the latter without weights.
    laplacian : {"random-walk", "combinatorial"}, default "random-walk"
        The walk that the time is for.
    n_samples : int, optional
        The number of rows of X.
    random_state : int, default 0
        The seed that places the regions.

    Returns
    -------
    named tuple
        `t`; `expected_jumps` a walk; `gap`; `clear`, which is false if the spectrum shows no
        well separated communities, when t is better cross-validated; and `sampled`, which is
        true if the gap was estimated from regions.
    """
    check_choice("laplacian", laplacian, LAPLACIANS)
    n = 1 if n_samples is None else check_integer("n_samples", n_samples, 1)
    rng = np.random.default_rng(check_integer("random_state", random_state, 0))
    graph = _as_graph(graph)
    if sampled := graph.n_vertices > _EXACT_VERTICES:
        seeds = (rng.choice(graph.n_vertices, _REGION_VERTICES, False) for _ in range(_REGIONS))
        regions = (_trim(*_grow(oracle_of(graph), some)) for some in seeds)
        measured = [_find_gap(*region, laplacian, least=1) for region in regions]
    else:
        weights = graph.to_scipy().toarray()
        # Any connected graph has one low eigenvalue, so one alone shows no communities.
        measured = [_find_gap(weights, weights.sum(axis=1), laplacian, least=2)]
    if not (gaps := sorted(gap for gap in measured if gap is not None)):
        return TimeSuggestion(0.0, 0.0, 0.0, False, sampled)
    gap = gaps[len(gaps) // 2]
    t = math.log(max(n, graph.n_vertices)) / gap.above
    if gap.below:
        t = min(t, 1 / (math.sqrt(gap.below) * math.sqrt(gap.above)))
    clear = gap.clear and 2 * sum(other.clear for other in gaps) > len(gaps)
    return TimeSuggestion(
        t, t * jump_rate(laplacian, mean_degree(graph)), gap.above, clear, sampled
    )


def _as_graph(graph: GraphLike) -> Graph:
    if sp.issparse(graph) or isinstance(graph, np.ndarray) or graph_library(graph) == "networkx":
        return graph_in_memory(graph)
    return open_graph(graph)


def _find_gap(weights: np.ndarray, degrees: np.ndarray, laplacian: str, least: int) -> _Gap | None:
    """The gap of some vertices, which is clear only above `least` low eigenvalues or more.

    `degrees` are those in the whole graph, so that heat which leaves these vertices is lost.
    """
    linked = np.flatnonzero(degrees)
    if len(linked) < 2:
        return None
    matrix = np.diag(degrees[linked]) - weights[np.ix_(linked, linked)]
    root = np.sqrt(degrees[linked])
    # Communities are counted on this spectrum for both walks, as uneven degrees do not blur it.
    values = _eigenvalues(matrix / root / root[:, None])
    # A community keeps most of its edges, which puts its eigenvalue under a half.
    widths = np.where(values[:-1] < 0.5, np.diff(values), 0)
    count = int(widths.argmax()) + 1
    wide = bool(widths.max() >= _CLEAR_WIDTH)
    if laplacian == "combinatorial":
        values = _eigenvalues(matrix)
    noise = 1e-12 * float(values[-1])
    below, above = float(values[count - 1]), max(float(values[count]), noise)
    below = below if below > noise else 0.0
    return _Gap(above, below, wide and count >= least and above >= _CLEAR_RATIO * below)


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    # At this size more threads gain little, and beside busy workers they are far slower.
    with threadpool_limits(1, "blas"):
        return np.linalg.eigvalsh(matrix)


def _grow(oracle: NeighborOracle, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and degrees of a region, in the order that its vertices joined.

    The vertex most strongly tied to the region joins next, so communities fill one at a time.
    The next seed joins when a component is complete.
    """
    known = seeds.tolist()  # a vertex's slot is its place here
    slots = {vertex: slot for slot, vertex in enumerate(known)}
    pull = np.zeros(len(seeds) + _REGION_VERTICES**2)
    lists: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    members: list[int] = []
    entries = 0
    while len(members) < _REGION_VERTICES:
        best = int(pull[: len(known)].argmax())
        if known[best] not in lists:
            if entries > _REGION_ENTRIES:
                break
            likely = np.argpartition(-pull[: len(known)], _BATCH)[:_BATCH]
            fetched = _fetch(oracle, {known[slot] for slot in (best, *likely)} - lists.keys())
            entries += sum(len(targets) for targets, _ in fetched.values())
            lists |= fetched
        members.append(known[best])
        pull[best] = -np.inf
        targets, weights = lists[known[best]]
        # No more of a hub's neighbours than this could join. Its degree still counts them all.
        strongest = np.argsort(-weights, kind="stable")[:_REGION_VERTICES]
        near = targets[strongest].tolist()
        for vertex in near:
            if slots.setdefault(vertex, len(known)) == len(known):
                known.append(vertex)
        pull[[slots[vertex] for vertex in near]] += weights[strongest]
    region, among = np.array(members), np.zeros((len(members), len(members)))
    for row, vertex in enumerate(members):
        targets, weights = lists[vertex]
        if len(targets):
            at = np.searchsorted(targets, region).clip(max=len(targets) - 1)
            among[row] = np.where(targets[at] == region, weights[at], 0)
    return among, np.array([lists[vertex][1].sum() for vertex in members])


def _fetch(oracle: NeighborOracle, wanted: set[int]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The neighbours of each vertex, ascending, and their weights."""
    vertices = sorted(wanted)
    fetched = oracle.neighborhoods(np.array(vertices))
    lists = {}
    for vertex, low, high in zip(vertices, fetched.offsets[:-1], fetched.offsets[1:], strict=True):
        sums = fetched.cumulative[low:high]
        weights = np.diff(sums, prepend=0.0) if len(sums) else np.ones(high - low)
        lists[vertex] = fetched.targets[low:high], weights
    return lists


def _trim(weights: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut a region where it leaks least, as half a community has an eigenvalue in the gap."""
    volume, inside = degrees.cumsum(), np.tril(weights).sum(axis=1).cumsum()
    kept = np.divide(inside, volume, out=np.zeros(len(volume)), where=volume > 0)
    start = len(kept) // 4
    stop = len(kept) - int(kept[start:][::-1].argmax())
    return weights[:stop, :stop], degrees[:stop]
