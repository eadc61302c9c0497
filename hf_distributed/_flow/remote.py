"""Simulating against a user's oracle, where no table of all vertices exists."""

import numpy as np
import pyarrow as pa

from .._graph.custom import Adapter, Oracle
from .._graph.dictionary import flat, id_type
from .._graph.hashing import hash_ids
from .._graph.id_shuffle import Dictionary, build_dictionary, code_chunk
from .._graph.vertex_table import put_vertices
from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Manifest, Part
from .._runtime.store.spill import get_slot, put_slots
from .shards import SHARD_ENDPOINTS, put_endpoints, shard_bounds
from .walks import Walk

_SHARD_SOURCES = 2048  # an oracle is slow, so its tasks are small


def sampled_mean_degree(oracle: Oracle, sources: pa.Array) -> float:
    """The mean weighted degree of up to 10,000 evenly spaced sources."""
    adapter = Adapter(oracle, id_type(sources))
    sample = sources.take(np.arange(0, len(sources), -(-len(sources) // 10_000)))
    return float(adapter.neighborhoods(adapter.number(sample.to_pylist())).degrees().mean())


def simulate_remote(
    output: Output, oracle: Oracle, walk: Walk, sources: pa.Array, n_shards: int | None
) -> Manifest:
    """Walk on the oracle's ids. Then sort the ids that were met, which gives them positions."""
    width = max(walk.n_walks, SHARD_ENDPOINTS // _SHARD_SOURCES)
    bounds = shard_bounds(len(sources), width, n_shards)
    runs = [flat(sources.take(np.arange(low, high))) for low, high in bounds]
    chunks = output.prepare("walk", _walk, [(oracle, walk, run) for run in runs])
    n_ranges = -(-sum(chunk["ids"] for chunk in chunks) // SHARD_ENDPOINTS)
    ids = build_dictionary(output, chunks, n_ranges)
    jobs = [(ids, len(chunks), *shard) for shard in zip(chunks, runs, strict=True)]
    parts = output.produce("write shards", _write, jobs + [(ids, len(chunks))] * n_ranges)
    return output.commit({"n_vertices": int(ids.starts[-1]), "id_type": ids.kind}, parts)


def _walk(site: Site, k: int, oracle: Oracle, walk: Walk, sources: pa.Array) -> Part:
    adapter = Adapter(oracle, id_type(sources))
    walkers = walk.start(hash_ids(sources), adapter.number(sources.to_pylist()))
    walk.finish(adapter, walkers)
    codes, chunk = code_chunk(
        site, str(k), pa.concat_arrays([sources, adapter.ids_of(walkers.vertex)])
    )
    put_slots(site.folder, f"{site.spill}/coded/{k}", {"code": codes})
    return chunk


def _write(
    site: Site,
    k: int,
    ids: Dictionary,
    n_shards: int,
    chunk: Part | None = None,
    sources: pa.Array = None,
) -> Part:
    """Write shard k or, past the last shard, a file of the vertex table."""
    if chunk is None:
        k -= n_shards
        name, positions = (
            f"{site.data}/vertices/part-{k:05d}.parquet",
            np.arange(*ids.starts[k : k + 2]),
        )
        return {"files": {"vertices": put_vertices(site.folder, name, positions, ids.ids(k))}}
    codes = get_slot(site.folder, f"{site.spill}/coded/{k}")["code"].to_numpy()
    positions = ids.ranks(k, chunk)[codes]
    return put_endpoints(site, k, positions[: len(sources)], sources, positions[len(sources) :])
