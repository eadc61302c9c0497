"""A distributed dictionary: the rank of every id among all distinct ids, out of core.

Each chunk of input sorts its distinct ids, and replaces each id by its index there, or *code*. A
sample of the ids gives *fences*, which cut all the ids into ranges. For each range, one task merges
the chunks' ids and sends each chunk their ranks. So no process sees all the ids.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Part
from .._runtime.store.spill import get_slot, put_slots
from .dictionary import ID_TYPES, Id, choose_fences, cuts, factorize, flat, id_type

_SAMPLE_EVERY = 8192
_LEAST_SAMPLES = 1024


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

    def file_of(self, k: int) -> str:
        """The spill file that has the sorted ids of range k."""
        return f"{self.site.spill}/merged/{k}"

    def ids(self, k: int) -> pa.Array:
        """The sorted ids of range k."""
        return flat(get_slot(self.site.folder, self.file_of(k))["id"])

    def ranks(self, c: int, chunk: Part) -> np.ndarray:
        """The rank of each code of the c-th chunk."""
        folder, spill = self.site.folder, self.site.spill
        ranks = np.concatenate(
            [
                get_slot(folder, f"{spill}/ranks/{k}", c)["rank"].to_numpy() + np.int32(start)
                for k, start in enumerate(self.starts[:-1])
            ]
        )
        if chunk["type"] == self.kind:
            return ranks
        return ranks[get_slot(folder, f"{spill}/recoded/{chunk['name']}")["code"].to_numpy()]


def build_dictionary(output: Output, chunks: list[Part], n_ranges: int) -> Dictionary:
    """Merge the ids of `chunks` into ranges, each of which occurs about equally often.

    The samples are taken out of `chunks`, which are then small enough to send to tasks.
    """
    kind = "string" if any(chunk["type"] == "string" for chunk in chunks) else "integer"
    samples = [chunk.pop("sample") for chunk in chunks]
    counts = [len(sample) for sample in samples]
    weights = np.repeat([chunk["ids"] for chunk in chunks] / np.array(counts), counts)
    pooled = [str(id) if kind == "string" else id for sample in samples for id in sample]
    fences = choose_fences(pooled, weights, n_ranges)
    names = [chunk["name"] for chunk in chunks]
    output.prepare("cut ids", _cut, [(name, kind, fences) for name in names])
    output.folder.remove(f"{output.site.spill}/distinct")
    merged = output.prepare("merge ids", _merge, [(names,)] * n_ranges)
    output.folder.remove(f"{output.site.spill}/cut")
    return Dictionary(output.site, kind, np.cumsum([0] + [part["ids"] for part in merged]))


def _cut(site: Site, k: int, name: str, kind: str, fences: list[Id]) -> Part:
    ids = flat(get_slot(site.folder, f"{site.spill}/distinct/{name}")["id"])
    if id_type(ids) != kind:  # integers among strings sort as strings
        ids, codes = factorize(ids.cast(ID_TYPES[kind]))
        put_slots(site.folder, f"{site.spill}/recoded/{name}", {"code": codes})
    bounds = np.r_[0, cuts(ids, fences), len(ids)]
    put_slots(site.folder, f"{site.spill}/cut/{name}", {"id": ids}, bounds)
    return {}


def _merge(site: Site, k: int, names: list[str]) -> Part:
    pieces = [flat(get_slot(site.folder, f"{site.spill}/cut/{name}", k)["id"]) for name in names]
    bounds = np.cumsum([0] + [len(piece) for piece in pieces])
    ids, ranks = factorize(pa.concat_arrays(pieces))
    put_slots(site.folder, f"{site.spill}/merged/{k}", {"id": ids})
    put_slots(site.folder, f"{site.spill}/ranks/{k}", {"rank": ranks}, bounds)
    return {"ids": len(ids)}
