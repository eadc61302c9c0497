"""Finding ids among other ids, and saying why some may have missed."""

from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import convert, id_type

IdTest = Callable[[pa.Array], np.ndarray]  # given some ids, it marks those that it knows
MOST_COMPARED = 1_000_000  # ids of the other side, when looking for other spellings


def look_up(ids: pa.Array, known: pa.Array) -> np.ndarray:
    """The index in `known` of each of `ids`, or -1. The integer 7 matches "7"."""
    if id_type(ids) != id_type(known):
        ids, known = convert(ids, "string"), convert(known, "string")
    if id_type(ids) == "integer" and len(known):
        wanted, values = ids.to_numpy(), known.to_numpy()
        if (values[1:] > values[:-1]).all():  # then there is no need to hash them
            at = np.minimum(np.searchsorted(values, wanted), len(values) - 1)
            return np.where(values[at] == wanted, at, -1).astype(np.int32)
    return np.asarray(pc.index_in(ids, known).fill_null(-1))


def other_spelling(strangers: pa.Array, theirs: pa.Array) -> str:
    """A sentence on the names that miss an id only by case, spaces or Unicode form, or nothing."""
    twins = pc.index_in(_folded(strangers), _folded(theirs))
    if not (count := len(twins) - twins.null_count):
        return ""
    first = pc.index(twins.is_valid(), True).as_py()
    ours, twin = strangers[first].as_py(), theirs[twins[first].as_py()].as_py()
    return (
        f" {count:,} of the names miss only by case, spaces or Unicode form, as {ours!a:.80} "
        f"misses {twin!a:.80}. If they are the same, spell them alike."
    )


def _folded(ids: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(convert(ids, "string"), "NFKD")))


def other_origin(names: Iterable[pa.Array], known: IdTest, other: str) -> str:
    """A sentence if the columns seem to count from 0 and the `other` from 1, or the reverse.

    `names` are the columns' names, in one or more parts.
    """
    prefix, extremes = None, []
    for part in filter(len, names):
        if id_type(part) == "integer":  # only the ends matter, which spares spelling the rest
            part = pa.array(pc.min_max(part).as_py().values())
        text = convert(part, "string")
        if prefix is None:
            prefix = text[0].as_py().rstrip("0123456789")  # as in V1, V2 ...
        if not pc.all(pc.starts_with(text, prefix)).as_py():
            return ""
        numbers = convert(pc.utf8_slice_codeunits(text, len(prefix)), "integer")
        if numbers.null_count:
            return ""
        extremes += pc.min_max(numbers).as_py().values()
    low, high = min(extremes), max(extremes)
    ends = pa.array([f"{prefix}{k}" for k in (0, high, high + 1)], pa.large_string())
    has_zero, has_last, has_next = known(ends)
    if low == 0 and not has_zero and (has_next or has_last):
        origins, cure = (0, 1), "add 1 to"
    elif low == 1 and has_zero and not has_last:
        origins, cure = (1, 0), "subtract 1 from"
    else:
        return ""
    return (
        f" The columns seem to count from {origins[0]} and the {other} from {origins[1]}, which "
        f"would put every column off by one. If so, {cure} the numbers in the columns' names."
    )
