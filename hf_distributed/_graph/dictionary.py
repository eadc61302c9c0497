"""Sorting, coding and cutting ids: in one array, and out of core as a distributed dictionary.

Each chunk of input sorts its distinct ids, and replaces each id by its index there, or *code*. A
sample of the ids gives *fences*, which cut all the ids into ranges. For each range, one task merges
the chunks' ids and sends each chunk their ranks. So no process sees all the ids.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.jit import kernel
from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Part
from .._runtime.store.spill import get_slot, put_slots
from .shuffle import Inbox, Shuffle, bytes_to_sort

Id = int | str  # the ids of one graph are all integers, or all strings
ID_TYPES = {"integer": pa.int64(), "string": pa.large_string()}
_CANONICAL = r"^(0|-?[1-9][0-9]{0,18})$"
_SAMPLE_EVERY = 8192
_LEAST_SAMPLES = 1024


def id_type(ids: pa.Array) -> str:
    return "integer" if pa.types.is_integer(ids.type) else "string"


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column as one array."""
    if isinstance(column, pa.Array):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_numpy(ids: pa.Array) -> np.ndarray:
    """Ids as int64, or as Python strings."""
    return ids.to_numpy(zero_copy_only=False)


def factorize(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The distinct ids in order, and for each of `ids` its rank among them."""
    if id_type(ids) == "integer" and len(ids):
        values = ids.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 64 * len(values):  # then a bit for each value takes no more room
            distinct, codes = _factorize_dense(values, low, high - low)
            return pa.array(distinct), codes
    coded = pc.dictionary_encode(ids)
    order = pc.sort_indices(coded.dictionary).to_numpy()
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return coded.dictionary.take(order), rank[coded.indices.to_numpy()]


@kernel
def _count_bits(x: np.uint64) -> np.int64:
    x = x - ((x >> np.uint64(1)) & np.uint64(0x5555555555555555))
    pairs = np.uint64(0x3333333333333333)
    x = (x & pairs) + ((x >> np.uint64(2)) & pairs)
    x = (x + (x >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((x * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _factorize_dense(values: np.ndarray, low: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    one = np.uint64(1)
    seen = np.zeros(span // 64 + 1, np.uint64)
    for value in values:
        seen[(value - low) >> 6] |= one << np.uint64((value - low) & 63)
    before = np.zeros(len(seen) + 1, np.int32)
    for word in range(len(seen)):
        before[word + 1] = before[word] + _count_bits(seen[word])
    distinct = np.empty(before[-1], np.int64)
    for word in range(len(seen)):
        bits = seen[word]
        for at in range(before[word], before[word + 1]):
            distinct[at] = low + 64 * word + _count_bits(~bits & (bits - one))
            bits &= bits - one
    codes = np.empty(len(values), np.int32)
    for k in range(len(values)):
        word, bit = (values[k] - low) >> 6, np.uint64((values[k] - low) & 63)
        codes[k] = before[word] + _count_bits(seen[word] & ((one << bit) - one))
    return distinct, codes


def cuts(ordered: pa.Array, fences: Sequence[Id]) -> np.ndarray:
    """For each fence, how many of the sorted ids are less than it."""
    if id_type(ordered) == "integer":
        return np.searchsorted(ordered.to_numpy(), np.array(fences, np.int64))
    # Python orders strings by code point, which is the order of their UTF-8 bytes.
    places = [bisect.bisect_left(ordered, fence, key=lambda id: id.as_py()) for fence in fences]
    return np.array(places, np.int64)


def choose_fences(samples: Sequence[Id], weights: np.ndarray, n_ranges: int) -> list[Id]:
    """The ids at which to start ranges 1 and up, so that all have about the same weight."""
    order = sorted(range(len(samples)), key=samples.__getitem__)
    total = np.cumsum(weights[order])
    at = np.searchsorted(total, total[-1] * np.arange(1, n_ranges) / n_ranges, side="right")
    return [samples[order[k]] for k in np.minimum(at, len(order) - 1)]


def convert(ids: pa.Array, kind: str) -> pa.Array:
    """Ids in the other type: 7157 is "7157". A string that spells no integer becomes null."""
    if id_type(ids) == kind or kind == "string":
        return ids.cast(ID_TYPES[kind])
    spelt = pc.if_else(pc.match_substring_regex(ids, _CANONICAL), ids, None)
    wide = spelt.cast(pa.decimal128(20))
    low, high = (pa.scalar(bound).cast(wide.type) for bound in (-(2**63), 2**63 - 1))
    fits = pc.and_(pc.greater_equal(wide, low), pc.less_equal(wide, high))
    return pc.if_else(fits, spelt, None).cast(pa.int64())


def code_chunk(site: Site, chunk: str, ids: pa.Array) -> tuple[np.ndarray, Part]:
    """Code one chunk's ids. Returns the codes, and what `build_dictionary` needs to know."""
    distinct, codes = factorize(ids)
    put_slots(site.folder, f"{site.spill}/distinct/{chunk}", {"id": distinct})
    count = min(len(ids), max(_LEAST_SAMPLES, len(ids) // _SAMPLE_EVERY))
    sample = ids.take(np.random.default_rng(0).choice(len(ids), count, replace=False))
    return codes, {
        "name": chunk,
        "type": id_type(ids),
        "ids": len(ids),
        "sample": sample.to_pylist(),
    }


@dataclass(frozen=True)
class Dictionary:
    """The merged ids. Range k holds the ranks ``starts[k]:starts[k + 1]``."""

    site: Site
    kind: str
    starts: np.ndarray
    replies: Shuffle  # from each range to each chunk, the ranks of its ids within that range

    def file_of(self, k: int) -> str:
        """The spill file that has the sorted ids of range k."""
        return f"{self.site.spill}/merged/{k}"

    def ids(self, k: int) -> pa.Array:
        """The sorted ids of range k."""
        return flat(get_slot(self.site.folder, self.file_of(k))["id"])

    def ranks(self, c: int, chunk: Part) -> np.ndarray:
        """The rank of each code of the c-th chunk, which `build_dictionary` was given."""
        table, ranges, counts = self.replies.receive(chunk["inbox"])
        ranks = table["rank"].to_numpy() + np.repeat(self.starts[ranges].astype(np.int32), counts)
        if chunk["type"] == self.kind:
            return ranks
        recoded = get_slot(self.site.folder, f"{self.site.spill}/recoded/{chunk['name']}")
        return ranks[recoded["code"].to_numpy()]


def build_dictionary(output: Output, chunks: list[Part], n_ranges: int) -> Dictionary:
    """Merge the ids of `chunks` into ranges, each of which occurs about equally often.

    The samples are taken out of `chunks`, which are then small enough to send to tasks. Each
    is given the inbox in which `Dictionary.ranks` finds its ranks.
    """
    kind = "string" if any(chunk["type"] == "string" for chunk in chunks) else "integer"
    samples = [chunk.pop("sample") for chunk in chunks]
    counts = [len(sample) for sample in samples]
    weights = np.repeat([chunk["ids"] for chunk in chunks] / np.array(counts), counts)
    pooled = [str(id) if kind == "string" else id for sample in samples for id in sample]
    fences = choose_fences(pooled, weights, n_ranges)
    site, n_chunks, n_ids = output.site, len(chunks), sum(chunk["ids"] for chunk in chunks)
    id_schema, rank_schema = pa.schema({"id": ID_TYPES[kind]}), pa.schema({"rank": pa.int32()})
    cut = Shuffle.plan(site, "cut", id_schema, n_chunks, n_ranges, n_ids)
    replies = Shuffle.plan(site, "ranks", rank_schema, n_ranges, n_chunks, n_ids)
    sent = output.prepare("cut ids", _cut, [(cut, chunk["name"], kind, fences) for chunk in chunks])
    output.discard(f"{site.spill}/distinct")
    inboxes = cut.deliver(output, sent)
    jobs = [(cut, inbox, replies) for inbox in inboxes]
    merged = output.prepare("merge ids", _merge, jobs, bytes_to_sort(inboxes))
    cut.discard(output)
    for chunk, inbox in zip(chunks, replies.deliver(output, merged), strict=True):
        chunk["inbox"] = inbox
    return Dictionary(site, kind, np.cumsum([0] + [part["ids"] for part in merged]), replies)


def _cut(site: Site, c: int, cut: Shuffle, name: str, kind: str, fences: list[Id]) -> Part:
    ids = flat(get_slot(site.folder, f"{site.spill}/distinct/{name}")["id"])
    if id_type(ids) != kind:  # integers among strings sort as strings
        ids, codes = factorize(ids.cast(ID_TYPES[kind]))
        put_slots(site.folder, f"{site.spill}/recoded/{name}", {"code": codes})
    return cut.send(c, {"id": ids}, np.r_[0, cuts(ids, fences), len(ids)])


def _merge(site: Site, k: int, cut: Shuffle, inbox: Inbox, replies: Shuffle) -> Part:
    table, chunks, counts = cut.receive(inbox)
    ids, ranks = factorize(flat(table["id"]))
    put_slots(site.folder, f"{site.spill}/merged/{k}", {"id": ids})
    bounds = np.zeros(replies.n_receivers + 1, np.int64)
    bounds[chunks + 1] = counts
    return replies.send(k, {"rank": ranks}, np.cumsum(bounds)) | {"ids": len(ids)}
