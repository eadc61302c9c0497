"""Running a pass on the workers, each over its own run of blocks.

A *lane* is one task of a pass. It goes to the same worker every time, which keeps as many of its
blocks as fit. Vectors travel through the scratch folder, so a lane whose worker dies simply runs
again elsewhere, and neither the scheduler nor the driver holds more than one lane's result.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.utils import format_bytes

from .._runtime.errors import InputError
from .._runtime.folder import Entry, Folder
from .._runtime.memory import cached, release, worker_memory
from .._runtime.tasks import on_every_process, run_tasks, worker_threads
from .blocks import Block, Pass, Source, StreamedBlocks, Vectors

_BLOCK_BYTES = 64 * 2**20  # a block, while it is read and used


def lane_bytes(n_terms: int, n_features: int, n_samples: int) -> int:
    """The memory that one lane needs, apart from cached blocks."""
    return 16 * n_terms + 24 * n_features + 40 * n_samples + _BLOCK_BYTES


def count_lanes(
    n_terms: int, n_features: int, n_samples: int, n_workers: int, room: int, threads: int
) -> int:
    """How many lanes each worker can run at once. Refuses if it cannot run one."""
    for lanes in range(threads, 0, -1):
        needed = lanes * lane_bytes(n_terms, n_features // (lanes * n_workers), n_samples)
        if needed <= room:
            return lanes
    raise InputError(
        f"This fit needs {format_bytes(needed)} of working memory on a worker, which has "
        f"{format_bytes(room)} to spare. Raise --memory-limit, or use solver='cd' (--solver cd), "
        "which runs on the driver."
    )


class _Parcel(NamedTuple):
    entry: Entry
    dtype: str


class WorkerBlocks(StreamedBlocks):
    """Blocks that stay on the workers."""

    def __init__(
        self, sources: Sequence[Source], n_terms: int, n_samples: int, scratch: Folder
    ) -> None:
        super().__init__(sources, n_terms, 0)
        self.scratch, self.job = scratch, uuid.uuid4().hex
        # Dask keeps its last thousand messages, so a task that is sent every pass must be small.
        self.parked = _send(scratch, f"sources/{self.job}/array", list(sources))
        room, threads = worker_memory()
        n_workers = len(set(worker_threads()))
        self.each = count_lanes(n_terms, self.n_features, n_samples, n_workers, room, threads)
        work = np.cumsum([0] + [source.n_entries for source in sources])
        even = np.linspace(0, work[-1], self.each * n_workers + 1)
        self.cuts = sorted(set(np.abs(work[:, None] - even).argmin(axis=0).tolist()))
        self.lanes = len(self.cuts) - 1
        self.budget = room - self.each * lane_bytes(
            n_terms, self.n_features // self.lanes, n_samples
        )

    def run(
        self, function: Pass, common: Vectors, features: Vectors, rng: Any = None
    ) -> tuple[Vectors, Vectors]:
        stem = f"passes/{uuid.uuid4().hex}"
        try:
            shared = _send(self.scratch, f"{stem}/common", common)
            jobs, places = [], []
            for k, (low, high) in enumerate(pairwise(self.cuts)):
                places.append(slice(self.bounds[low], self.bounds[high]))
                own = {name: vector[places[-1]] for name, vector in features.items()}
                own = _send(self.scratch, f"{stem}/in-{k}", own)
                blocks = self.parked[low:high], (self.job, low, self.budget)
                jobs.append((function, *blocks, self.scratch, f"{stem}/out-{k}", shared, own))
            workers = list(dict.fromkeys(worker_threads()))
            homes = [workers[k % len(workers)] for k in range(self.lanes)]
            results = run_tasks(function.__name__.replace("_", " "), _lane, jobs, workers=homes)
            return self._combine(results, places)
        finally:
            self.scratch.remove(stem)

    def close(self) -> None:
        on_every_process(release)
        self.scratch.remove(f"sources/{self.job}")

    def _combine(self, results: list[Any], places: list[slice]) -> tuple[Vectors, Vectors]:
        sums: Vectors = {}
        joined: Vectors = {}
        for (added, listed), place in zip(results, places, strict=True):
            for name, value in _receive(self.scratch, added).items():
                if name in sums:
                    sums[name] += value
                else:
                    sums[name] = value
            for name, value in _receive(self.scratch, listed).items():
                if name not in joined:
                    joined[name] = np.empty(self.n_features, value.dtype)
                joined[name][place] = value
        return sums, joined


def _send(folder: Folder, stem: str, value: Any) -> Any:
    """Store every array within `value`, and leave a parcel in its place."""
    sent: dict[int, _Parcel] = {}

    def put(array: np.ndarray) -> _Parcel:
        if id(array) not in sent:
            data = np.ascontiguousarray(array).view("u1").data
            sent[id(array)] = _Parcel(folder.put(f"{stem}-{len(sent)}", data), array.dtype.str)
        return sent[id(array)]

    return _swap(value, np.ndarray, put)


def _receive(folder: Folder, value: Any) -> Any:
    def get(parcel: _Parcel) -> np.ndarray:
        array = np.frombuffer(folder.get(parcel.entry), parcel.dtype)
        return np.require(array, requirements=["A", "W"])

    return _swap(value, _Parcel, get)


def _swap(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """`value` with `change` applied to each `kind` in its dicts, lists and dataclasses."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, dict):
        return {name: _swap(item, kind, change) for name, item in value.items()}
    if isinstance(value, list):
        return [_swap(item, kind, change) for item in value]
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(**_swap(vars(value), kind, change))
    return value


def _lane(
    function: Pass,
    sources: Sequence[Source],
    cache: tuple[str, int, int],
    scratch: Folder,
    stem: str,
    common: Vectors,
    features: Vectors,
) -> tuple[Vectors, Vectors]:
    job, first, budget = cache
    bounds = np.cumsum([0] + [source.n_features for source in sources])

    def fetch(k: int) -> Block:
        return cached(job, first + k, lambda: _receive(scratch, sources[k]).load(), budget)

    visits = ((slice(bounds[k], bounds[k + 1]), fetch(k)) for k in range(len(sources)))
    common = _receive(scratch, common) | {"lane": first}
    added, listed = function(visits, common, _receive(scratch, features))
    return _send(scratch, f"{stem}-sum", added), _send(scratch, f"{stem}-each", listed)
