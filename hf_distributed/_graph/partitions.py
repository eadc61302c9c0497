"""The stored adjacency: writing a partition, and the oracle that reads them.

A partition holds the neighbour lists of a range of positions. Its index has a 64-bit entry for each
vertex. The high half is the row at which the vertex's list starts, and the low half is a hash of
that list. So one vertex can be fetched and verified in two small reads.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from .._runtime.errors import InputError
from .._runtime.stage.output import Site
from .._runtime.store.folder import Folder
from .._runtime.store.manifest import Part
from .._runtime.store.parquet import get_columns, get_rows, put_columns
from .._runtime.store.spill import read_ahead
from .hashing import hash_ids, hash_rows, hash_sum
from .oracle import Neighborhoods
from .vertex_table import put_vertices

_LOW = 2**32 - 1
_AHEAD_BYTES = 48 * 2**20  # of partitions on their way from a store, before a task has its walkers
_MAX_BYTES = 2**31 - 2**20  # of one Parquet page


def put_partition(
    site: Site, k: int, start: int, ids: pa.Array, keys: np.ndarray, weights: np.ndarray | None
) -> Part:
    """Write partition k. `keys` are its distinct edges in order, as ``source << 32 | target``."""
    sources, targets = (keys >> 32).astype(np.int32), keys.astype(np.int32)
    positions = np.arange(start, start + len(ids))
    offsets = np.searchsorted(keys, np.r_[positions, start + len(ids)] << 32)
    raw = {"target": targets} | ({} if weights is None else {"weight": weights})
    if max(len(ids) * 8, *(column.nbytes for column in raw.values())) > _MAX_BYTES:
        raise InputError(f"A partition has {len(keys):,} edges, too many. Raise n_partitions.")
    hashes = _hashes(positions, offsets, targets, np.empty(0) if weights is None else weights)
    index = offsets << 32 | np.r_[hashes.view(np.int64) & _LOW, 0]
    folder, name = site.folder, f"part-{k:05d}.parquet"
    with np.errstate(over="ignore"):
        weight = float(len(keys) if weights is None else weights.sum())
    return {
        "files": {
            "edges": put_columns(folder, f"{site.data}/edges/{name}", raw, {"source": sources}),
            "index": put_columns(folder, f"{site.data}/index/{name}", {"entry": index}),
            "vertices": put_vertices(folder, f"{site.data}/vertices/{name}", positions, ids),
        },
        "weight": weight,
        "max_degree": int(np.diff(offsets).max(initial=0)),
        "content": int(hash_sum(hash_ids(ids), hashes)),
    }


def _hashes(
    vertices: np.ndarray, offsets: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return hash_rows(vertices.astype(np.int64), offsets, targets, weights.view(np.uint64))


class StoredOracle:
    """The neighbourhood oracle over stored partitions. Vertices are numbered by position."""

    def __init__(self, folder: Folder, parts: Sequence[Part]) -> None:
        self.folder = folder
        self.files = [part["files"] for part in parts]
        self.weighted = "weight" in self.files[0]["edges"]["raw"]
        self.starts = np.cumsum([0] + [files["vertices"]["rows"] for files in self.files])
        self.edge_starts = np.cumsum([0] + [files["edges"]["rows"] for files in self.files])

    def sizes(self) -> np.ndarray:
        """The bytes that each partition takes in memory."""
        vertex, edge = (16, 12) if self.weighted else (8, 4)
        return vertex * np.diff(self.starts) + edge * np.diff(self.edge_starts)

    def span(self, low: int, high: int) -> Neighborhoods:
        """The lists of every vertex of partitions ``low:high``."""
        offsets, targets, weights = self.read(low, high)
        return Neighborhoods.of(offsets, targets, weights)

    def read(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Offsets, targets and weights of partitions ``low:high``."""
        rows = self.starts[low : high + 1] - self.starts[low]
        edges = self.edge_starts[low : high + 1] - self.edge_starts[low]
        offsets = np.zeros(rows[-1] + 1, np.int64)
        targets = np.empty(edges[-1], np.int32)
        weights = np.empty(edges[-1] if self.weighted else 0)
        entries = [files[role] for files in self.files[low:high] for role in ("index", "edges")]
        at_once = 2 * _AHEAD_BYTES // max(int(self.sizes()[low:high].max(initial=0)), 1)
        loaded = read_ahead(self.folder, partial(get_columns, self.folder), entries, at_once)
        for k, files in enumerate(self.files[low:high]):
            local, columns = next(loaded)["entry"] >> 32, next(loaded)
            self._check_bounds(files, local, columns["target"], rows[k + 1] - rows[k] + 1)
            offsets[rows[k] : rows[k + 1] + 1] = local + edges[k]
            targets[edges[k] : edges[k + 1]] = columns["target"]
            if self.weighted:
                weights[edges[k] : edges[k + 1]] = columns["weight"]
        return offsets, targets, weights

    def _check_bounds(self, files: Part, offsets: np.ndarray, targets: np.ndarray, n: int) -> None:
        # Kernels do not check bounds, and a forged file can have a valid checksum.
        ordered = len(offsets) == n and offsets[0] == 0 and (np.diff(offsets) >= 0).all()
        inside = targets.view(np.uint32).max(initial=0) < self.starts[-1] or not len(targets)
        if not (ordered and inside and offsets[-1] == len(targets)):
            raise self.folder.damaged(files["edges"]["path"], "does not fit its graph")

    def edge_counts(self, vertices: np.ndarray) -> np.ndarray:
        """How many edges each of distinct, ascending `vertices` has, from the index alone."""
        owners = np.searchsorted(self.starts, vertices, "right") - 1
        rows, entries = vertices - self.starts[owners], [files["index"] for files in self.files]
        bounds = get_rows(self.folder, entries, "entry", owners, rows, rows + 2) >> 32
        return np.asarray(bounds[1::2] - bounds[::2])

    def neighborhoods(self, vertices: np.ndarray) -> Neighborhoods:
        """The lists of distinct, ascending `vertices`, reading little else."""
        owners = np.searchsorted(self.starts, vertices, "right") - 1

        def fetch(role: str, column: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
            entries = [files[role] for files in self.files]
            return get_rows(self.folder, entries, column, owners, low, high)

        rows = vertices - self.starts[owners]
        index = fetch("index", "entry", rows, rows + 2)
        low, high = index[::2] >> 32, index[1::2] >> 32
        wrong = (low < 0) | (low > high) | (high > np.diff(self.edge_starts)[owners])
        wrong[1:] |= (high[:-1] > low[1:]) & (owners[:-1] == owners[1:])
        self._refuse(owners[wrong])
        targets = fetch("edges", "target", low, high)
        weights = fetch("edges", "weight", low, high) if self.weighted else np.empty(0)
        offsets = np.r_[0, np.cumsum(high - low)]
        hashes = _hashes(vertices, offsets, targets, weights).view(np.int64)
        self._refuse(owners[(hashes ^ index[::2]) & _LOW != 0])
        outside = np.flatnonzero(targets.view(np.uint32) >= self.starts[-1])
        self._refuse(owners[np.searchsorted(offsets, outside, "right") - 1])
        return Neighborhoods.of(offsets, targets, weights)

    def _refuse(self, partitions: np.ndarray) -> None:
        """Name the damaged file of the first of these partitions, if there are any."""
        if len(partitions):
            files = self.files[partitions[0]]
            for role in ("index", "edges"):
                self.folder.get(files[role])
            raise self.folder.damaged(files["edges"]["path"], "does not fit its graph")
