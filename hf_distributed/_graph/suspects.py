"""Ids that are probably mistakes: placeholders for no id, and two spellings of one id."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.errors import some
from .._runtime.stage.output import Output, Site
from .._runtime.store.manifest import Part
from .._runtime.store.spill import get_slots, put_slots
from .dictionary import flat, id_type
from .hashing import hash_ids
from .id_shuffle import Dictionary

_MARKS = pa.array(["-", "--", "---", "\u2013", "\u2014", ".", "?", "\\n", "n/a", "#n/a", "<na>"])
# These can be real names, as NA is of a gene, so they count only where they join other vertices.
_WORDS = pa.array(["na", "nan", "null", "none", "unknown", "missing"])
_LONGEST = 7
_SHOWN = 3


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
    """A warning for each kind of suspect among the ids of a graph whose `parts` are written."""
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
    count = len(parts)
    output.prepare("fold ids", _scatter, [(ids, count)] * count)
    comparisons = output.prepare("compare ids", _compare, [(count,)] * count)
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


def _scatter(site: Site, k: int, dictionary: Dictionary, count: int) -> Part:
    ids = dictionary.ids(k)
    slots = (hash_ids(_fold(ids)) % np.uint64(count)).astype(np.int64)
    bounds = np.r_[0, np.cumsum(np.bincount(slots, minlength=count))]
    put_slots(site.folder, f"{site.spill}/folded/{k}", {"id": ids.take(np.argsort(slots))}, bounds)
    return {}


def _compare(site: Site, k: int, count: int) -> Part:
    ids = flat(get_slots(site.folder, (f"{site.spill}/folded/{j}" for j in range(count)), k)["id"])
    codes = pc.dictionary_encode(_fold(ids)).indices.to_numpy()
    sizes = np.bincount(codes)
    shared = np.flatnonzero(sizes > 1)
    examples = [sorted(ids.filter(codes == code)[:_SHOWN].to_pylist()) for code in shared[:_SHOWN]]
    return {"count": int(sizes[shared].sum()), "examples": examples}


def _spellings(group: list[str]) -> str:
    # Two encodings of one accent look the same unless they are escaped.
    same_look = len(set(pc.utf8_normalize(pa.array(group), "NFKD").to_pylist())) < len(group)
    return ", ".join(ascii(id)[:80] for id in group) if same_look else some(group)
