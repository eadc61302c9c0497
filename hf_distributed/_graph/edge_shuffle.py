"""The tasks that turn edge rows into sorted, symmetric, deduplicated partitions."""

import numpy as np
import pyarrow as pa

from .._runtime.stage.output import Site
from .._runtime.store.manifest import Part
from .._runtime.store.spill import get_slot, get_slots, put_slots
from .._tables.graphs.edges import read_edges
from .._tables.rows.pieces import Piece
from .buckets import sort_into
from .id_shuffle import Dictionary, code_chunk
from .partitions import put_partition
from .suspects import find_placeholders


def scan(site: Site, k: int, piece: Piece) -> Part:
    """Read one piece of the input, and spill its rows with their ids coded."""
    chunks = []
    for b, batch in enumerate(read_edges(piece)):
        ids = pa.concat_arrays([batch.source, batch.target, batch.vertices])
        if not len(ids):
            continue
        rows = len(batch.source)
        codes, chunk = code_chunk(site, f"{k}-{b}", ids)
        columns = {"source": codes[:rows], "target": codes[rows : 2 * rows]}
        keep = columns["source"] != columns["target"]
        if batch.weight is not None:
            keep &= batch.weight > 0
            if (batch.weight[keep] != 1).any():
                columns["weight"] = batch.weight
        columns = {name: column[keep] for name, column in columns.items()}
        put_slots(site.folder, f"{site.spill}/coded/{chunk['name']}", columns)
        chunks.append(chunk | {"rows": int(keep.sum()), "weighted": "weight" in columns})
    return {"chunks": chunks}


def route(site: Site, c: int, chunk: Part, ids: Dictionary, weighted: bool) -> Part:
    """Send each row of a chunk, in both directions, to the partition of its source."""
    table = get_slot(site.folder, f"{site.spill}/coded/{chunk['name']}")
    positions = ids.ranks(c, chunk)
    source, target = (positions[table[name].to_numpy()] for name in ("source", "target"))
    ends = np.concatenate([source, target])
    columns = {"key": ends.astype(np.int64) << 32 | np.concatenate([target, source])}
    if weighted:
        given = table["weight"].to_numpy() if chunk["weighted"] else np.ones(len(source))
        columns["weight"] = np.tile(given, 2)
    put_slots(site.folder, f"{site.spill}/routed/{c}", *sort_into(columns, ends, ids.starts))
    return {}


def build(site: Site, k: int, ids: Dictionary, n_chunks: int) -> Part:
    """Sort what was sent to partition k, keep each edge's largest weight, and write it."""
    table = get_slots(site.folder, (f"{site.spill}/routed/{c}" for c in range(n_chunks)), k)
    keys, weights = table["key"].to_numpy(), None
    if "weight" in table.column_names:
        order = np.argsort(keys)
        keys, weights = keys[order], table["weight"].to_numpy()[order]
    else:
        keys = np.sort(keys)
    first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    if weights is not None and len(keys):
        weights = np.maximum.reduceat(weights, np.flatnonzero(first))
    start, vertices, edges = int(ids.starts[k]), ids.ids(k), keys[first]
    part = put_partition(site, k, start, vertices, edges, weights)
    if placeholders := find_placeholders(vertices, start, edges):
        part["placeholders"] = placeholders
    return part | {"received": len(keys)}
