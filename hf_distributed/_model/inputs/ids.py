"""Finding ids among other ids."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import convert, id_type

IdTest = Callable[[pa.Array], np.ndarray]  # given some ids, it marks those that it knows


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
