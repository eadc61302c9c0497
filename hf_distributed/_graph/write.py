"""The tasks that turn pieces of an edge list into a graph's partitions."""

import math
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.errors import InputError, some
from .._runtime.limits import MAX_VERTICES
from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Manifest, Part
from .._runtime.store.spill import get_slot, put_slots
from .._runtime.store.urls import redact
from .._tables.graphs.edges import EdgeInput, read_edges
from .._tables.rows.pieces import Piece
from .buckets import sort_into
from .dictionary import Dictionary, build_dictionary, code_chunk, flat, id_type
from .hashing import hash_ids
from .partitions import put_partition
from .shuffle import Inbox, Shuffle, bytes_to_sort

_PARTITION_IDS = 2_000_000  # about 150 MB while a partition is sorted
_MARKS = pa.array(["-", "--", "---", "\u2013", "\u2014", ".", "?", "\\n", "n/a", "#n/a", "<na>"])
# These can be real names, as NA is of a gene, so they count only where they join other vertices.
_WORDS = pa.array(["na", "nan", "null", "none", "unknown", "missing"])
_LONGEST = 7
_SHOWN = 3
_LAYOUT = "layout-2"  # marks unfinished work whose temporary files this release can read


def write_graph(
    output: Output,
    opened: EdgeInput,
    n_partitions: int | None,
    check_ids: bool = False,
    number_ids: Callable[[Output, list[Part], int], Dictionary] = build_dictionary,
) -> Manifest:
    drop_older_work(output)
    scanned = output.prepare("read edges", scan, [(p,) for p in opened.pieces])
    chunks = [chunk for part in scanned for chunk in part["chunks"]]
    if not chunks:
        raise InputError(
            "The input has no edges and no vertices. For a graph without edges, give its "
            "vertices with vertices= (--vertices)."
        )
    n_partitions = n_partitions or math.ceil(sum(c["ids"] for c in chunks) / _PARTITION_IDS)
    ids = number_ids(output, chunks, n_partitions)
    if ids.starts[-1] > MAX_VERTICES:
        raise InputError(
            f"The graph has {ids.starts[-1]:,} vertices; the limit is {MAX_VERTICES:,}."
        )
    sent, columns = 2 * sum(c["rows"] for c in chunks), {"key": pa.int64()}
    if any(chunk["weighted"] for chunk in chunks):
        columns["weight"] = pa.float64()
    edges = Shuffle.plan(output.site, "routed", pa.schema(columns), len(chunks), n_partitions, sent)
    routed = output.prepare("route edges", route, [(c, ids, edges) for c in chunks])
    output.discard(f"{output.site.spill}/coded")
    ids.replies.discard(output)
    inboxes = edges.deliver(output, routed)
    jobs = [(ids, edges, inbox) for inbox in inboxes]
    parts = output.produce("write partitions", build, jobs, bytes_to_sort(inboxes))

    received = sum(part["received"] for part in parts)
    if sent != received:
        raise RuntimeError(f"The shuffle was sent {sent:,} edge ends but received {received:,}.")
    total_weight = sum(part["weight"] for part in parts) / 2
    if not math.isfinite(total_weight):
        raise InputError("The weights are so large that their sum overflows. Scale them down.")
    info = {
        "n_vertices": int(ids.starts[-1]),
        "n_edges": sum(part["files"]["edges"]["rows"] for part in parts) // 2,
        "id_type": ids.kind,
        "total_weight": total_weight,
        "max_degree": max(part["max_degree"] for part in parts),
        "content": f"{sum(part['content'] for part in parts) % 2**64:016x}",
        "guesses": [redact(note) for note in opened.notes],
    }
    if check_ids and (messages := suspect_ids(output, ids, parts)):
        info["warnings"] = messages
    return output.commit(info, parts)


def drop_older_work(output: Output) -> None:
    """Start again if the first two releases left this stage unfinished, in their layout."""
    marker = f"{output.site.work}/{_LAYOUT}"
    if output.resumed and not output.folder.exists(marker):
        output.folder.remove(output.site.work)
    output.folder.write(marker, b"")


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


def route(site: Site, c: int, chunk: Part, ids: Dictionary, edges: Shuffle) -> Part:
    """Send each row of a chunk, in both directions, to the partition of its source."""
    table = get_slot(site.folder, f"{site.spill}/coded/{chunk['name']}")
    positions = ids.ranks(c, chunk)
    source, target = (positions[table[name].to_numpy()] for name in ("source", "target"))
    ends = np.concatenate([source, target])
    columns = {"key": ends.astype(np.int64) << 32 | np.concatenate([target, source])}
    if "weight" in edges.schema.names:
        given = table["weight"].to_numpy() if chunk["weighted"] else np.ones(len(source))
        columns["weight"] = np.tile(given, 2)
    return edges.send(c, *sort_into(columns, ends, ids.starts))


def build(site: Site, k: int, ids: Dictionary, routed: Shuffle, inbox: Inbox) -> Part:
    """Sort what was sent to partition k, keep each edge's largest weight, and write it."""
    table, _, _ = routed.receive(inbox)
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


def find_placeholders(ids: pa.Array, start: int, edges: np.ndarray) -> dict[str, int]:
    """The placeholders among a partition's ids, each with its number of neighbours.

    The ids have the positions from `start`. `edges` are the sorted keys ``source << 32 | target``.
    """
    if id_type(ids) == "integer":
        return {}
    short = np.flatnonzero(pc.binary_length(ids).to_numpy() <= _LONGEST)
    lower = pc.ascii_lower(ids.take(short))
    degrees = {}
    for known, least in ((_MARKS, 1), (_WORDS, 2)):
        for at in short[np.asarray(pc.is_in(lower, known))].tolist():
            low, high = np.searchsorted(edges, [(start + at) << 32, (start + at + 1) << 32])
            if high - low >= least:
                degrees[ids[at].as_py()] = int(high - low)
    return degrees


def suspect_ids(output: Output, ids: Dictionary, parts: list[Part]) -> list[str]:
    """Warn of ids that are probably mistakes: placeholders for no id, and two spellings of one."""
    if ids.kind == "integer":
        return []
    messages = [
        f"The id {id!r} often stands for a missing id, but is a vertex here, joined to "
        f"{degree:,} {'other' if degree == 1 else 'others'}. If it names nothing, drop its rows "
        "or choose other columns with source= (--source) and target= (--target)."
        for part in parts
        for id, degree in part.get("placeholders", {}).items()
    ]
    # Two spellings sort far apart, so a shuffle by their common form brings them together.
    count, schema = len(parts), pa.schema({"id": pa.large_string()})
    folded = Shuffle.plan(output.site, "folded", schema, count, count, int(ids.starts[-1]))
    sent = output.prepare("fold ids", _scatter, [(ids, folded)] * count)
    jobs = [(folded, inbox) for inbox in folded.deliver(output, sent)]
    comparisons = output.prepare("compare ids", _compare, jobs)
    if total := sum(part["count"] for part in comparisons):
        examples = sorted(group for part in comparisons for group in part["examples"])[:_SHOWN]
        messages.append(
            f"{total:,} ids differ from another only in case or Unicode form, and are separate "
            f"vertices: {'; '.join(map(_spellings, examples))}. If they name the same things, "
            "spell them alike."
        )
    return messages


def _fold(ids: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(ids)).as_py():
        return pc.ascii_lower(ids)
    return pc.utf8_lower(pc.utf8_normalize(ids, "NFKD"))


def _scatter(site: Site, k: int, dictionary: Dictionary, folded: Shuffle) -> Part:
    ids, count = dictionary.ids(k), folded.n_receivers
    receivers = (hash_ids(_fold(ids)) % np.uint64(count)).astype(np.int64)
    bounds = np.r_[0, np.cumsum(np.bincount(receivers, minlength=count))]
    return folded.send(k, {"id": ids.take(np.argsort(receivers))}, bounds)


def _compare(site: Site, k: int, folded: Shuffle, inbox: Inbox) -> Part:
    ids = flat(folded.receive(inbox)[0]["id"])
    codes = pc.dictionary_encode(_fold(ids)).indices.to_numpy()
    sizes = np.bincount(codes)
    shared = np.flatnonzero(sizes > 1)
    examples = [sorted(ids.filter(codes == code)[:_SHOWN].to_pylist()) for code in shared[:_SHOWN]]
    return {"count": int(sizes[shared].sum()), "examples": examples}


def _spellings(group: list[str]) -> str:
    # Two encodings of one accent look the same unless they are escaped.
    same_look = len(set(pc.utf8_normalize(pa.array(group), "NFKD").to_pylist())) < len(group)
    return ", ".join(ascii(id)[:80] for id in group) if same_look else some(group)
