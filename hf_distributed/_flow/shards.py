"""Endpoint shards: which sources each holds, and writing and reading one."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .._graph.vertex_table import VertexTable, put_vertices
from .._runtime.folder import Folder
from .._runtime.manifest import Part
from .._runtime.output import Site
from .._runtime.parquet import get_columns, put_columns

SHARD_ENDPOINTS = 2**21  # 8 MB: far more work than a task's overhead, and quick to fetch


@dataclass(frozen=True)
class Chunk:
    """The sources of one shard. A range of positions travels as its two ends."""

    where: range | np.ndarray

    def __len__(self) -> int:
        return len(self.where)

    @property
    def positions(self) -> np.ndarray:
        where = self.where
        return np.arange(where.start, where.stop) if isinstance(where, range) else where

    def ids(self, vertices: VertexTable) -> pa.Array:
        return vertices.take(self.positions)


def shard_bounds(n_sources: int, n_walks: int, n_shards: int | None) -> list[tuple[int, int]]:
    """Cut the sources into equal runs, whatever the graph's partitions or the workers."""
    count = min(n_shards or -(-n_sources * n_walks // SHARD_ENDPOINTS), n_sources)
    return [(k * n_sources // count, (k + 1) * n_sources // count) for k in range(count)]


def put_shard(
    site: Site,
    k: int,
    positions: np.ndarray,
    ids: pa.Array,
    endpoints: np.ndarray,
    shares: np.ndarray | None = None,
) -> Part:
    """Write shard k: equally many endpoints for each source, with their shares if unequal."""
    name = f"part-{k:05d}.parquet"
    raw = {"endpoint": endpoints} | ({} if shares is None else {"share": shares})
    source = np.repeat(positions.astype(np.int32), len(endpoints) // len(positions))
    files = {
        "endpoints": put_columns(
            site.folder, f"{site.data}/endpoints/{name}", raw, {"source": source}
        ),
        "sources": put_vertices(site.folder, f"{site.data}/sources/{name}", positions, ids),
    }
    return {"files": files}


@dataclass(frozen=True)
class Shard:
    """A stored shard, small enough to send to a task."""

    folder: Folder
    files: Part
    n_vertices: int

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The endpoints, a row for each source, and their shares unless all are equal."""
        entry = self.files["endpoints"]
        columns = {
            name: np.require(column, requirements=["A", "W"]).reshape(
                self.files["sources"]["rows"], -1
            )
            for name, column in get_columns(self.folder, entry).items()
        }
        # Kernels do not check bounds, and anyone can compute a checksum.
        endpoints = columns["endpoint"]
        if endpoints.dtype != np.int32 or endpoints.view(np.uint32).max() >= self.n_vertices:
            raise self.folder.damaged(entry["path"], "does not fit its graph")
        return endpoints, columns.get("share")
