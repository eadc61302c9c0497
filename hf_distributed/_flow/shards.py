"""Endpoint shards: which sources each holds, and writing and reading one."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .._graph.dictionary import ID_TYPES
from .._graph.vertex_table import VertexTable, describes_vertices, put_vertices
from .._runtime.errors import InputError
from .._runtime.limits import MAX_SHARD_ENDPOINTS, MAX_VERTICES, MAX_WALKS
from .._runtime.stage.output import Site
from .._runtime.store.folder import Folder
from .._runtime.store.manifest import COUNT, Manifest, Part, amount, fits, or_null, raw_columns
from .._runtime.store.parquet import get_columns, get_table, put_columns
from .walks import LAPLACIANS

SHARD_ENDPOINTS = 2**21  # 8 MB: far more work than a task's overhead, and quick to fetch


@dataclass(frozen=True)
class Chunk:
    """The positions of one shard's sources. Consecutive ones are a range, which pickles small."""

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


def shard_bytes(chunks: list[Chunk], n_walks: int) -> int:
    """About the memory that it takes to make and upload the largest of these shards."""
    return max(map(len, chunks)) * (24 * n_walks + 64) + 2**24


def check_shard_size(n_sources: int, n_walks: int, n_shards: int | None) -> None:
    """Refuse a number of shards at which one would not fit in a Parquet page."""
    least = -(-n_sources // (MAX_SHARD_ENDPOINTS // max(n_walks, 1)))
    if n_shards is not None and n_shards < least:
        raise InputError(
            f"A shard would hold over the limit of {MAX_SHARD_ENDPOINTS:,} endpoints. "
            f"Raise n_shards to {least:,} or more, or leave it out."
        )


def describes_flows(manifest: Manifest) -> bool:
    """Whether a manifest has all that `Flows` relies on, with counts that agree."""
    parameters = {
        "t": amount,
        "n_walks": or_null(range(1, MAX_WALKS + 1)),
        "laplacian": LAPLACIANS,
        "random_state": COUNT,
    }
    facts = {"n_vertices": range(1, MAX_VERTICES + 1), "id_type": tuple(ID_TYPES)}
    if not (fits(manifest.parameters, parameters) and fits(manifest.info, facts)):
        return False
    n_walks, n_vertices = manifest.parameters["n_walks"], manifest.info["n_vertices"]
    shards = [part["files"] for part in manifest.parts if "vertices" not in part["files"]]
    reached = [part["files"] for part in manifest.parts if "vertices" in part["files"]]
    columns = {"endpoint": "int32"} | ({} if n_walks else {"share": "float64"})
    shape = {"endpoints": raw_columns(**columns), "sources": {"rows": range(1, 2**31)}}
    width, kind = n_walks or n_vertices, manifest.info["id_type"]
    return (
        all(fits(f, shape) for f in shards)
        and all(f["endpoints"]["rows"] == f["sources"]["rows"] * width for f in shards)
        and describes_vertices([f["sources"] for f in shards], kind)
        and 0 < sum(f["sources"]["rows"] for f in shards) <= n_vertices
        and all(len(f) == 1 for f in reached)
        and describes_vertices([f["vertices"] for f in reached], kind)
        and (not reached or sum(f["vertices"]["rows"] for f in reached) == n_vertices)
    )


def put_endpoints(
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

    def sources(self) -> np.ndarray:
        """The position of each source."""
        entry = self.files["sources"]
        positions = get_table(self.folder, entry, ["position"])[0].to_numpy()
        if (
            len(positions) != entry["rows"]
            or positions.min() < 0
            or positions.max() >= self.n_vertices
        ):
            raise self.folder.damaged(entry["path"], "does not fit its graph")
        return np.asarray(positions)

    def read(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The endpoints, a row for each source, and their shares unless all are equal."""
        entry = self.files["endpoints"]
        columns = {
            name: np.require(column, requirements=["A", "W"]).reshape(
                self.files["sources"]["rows"], -1
            )
            for name, column in get_columns(self.folder, entry).items()
        }
        # Kernels do not check bounds, and a forged file can have a valid checksum.
        endpoints = columns["endpoint"]
        if endpoints.dtype != np.int32 or endpoints.view(np.uint32).max() >= self.n_vertices:
            raise self.folder.damaged(entry["path"], "does not fit its graph")
        return endpoints, columns.get("share")
