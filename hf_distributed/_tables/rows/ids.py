"""Ids: 64-bit integers where that loses nothing, and otherwise strings."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError
from .frames import to_arrow
from .lines import to_offsets
from .pieces import RowBlock

Fault = Callable[[int, str], InputError]
_MISSING = "the id is missing. Fill it in, or drop the row if nothing else in it is needed."


def as_ids(values: Any) -> pa.Array:
    """Convert ids to int64 if all are whole numbers, and otherwise to strings."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    elif isinstance(values, range):
        values = np.arange(values.start, values.stop, values.step)
    if not isinstance(values, pa.Array):
        flat = isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1
        if not flat or isinstance(values, str | bytes):
            raise InputError(f"Expected a sequence of ids, not {values!r:.80}.")
        if not isinstance(values, np.ndarray | pd.Index | pd.Series | list):
            values = list(values)
        values = to_arrow(values, "The ids")
    return _convert(values, lambda row, problem: InputError(f"Id number {row + 1}: {problem}"))


def block_ids(block: RowBlock, column: int) -> pa.Array:
    """One column of a block as ids. In a text file, canonical integers are integers."""
    return _convert(
        block.columns[column], lambda row, problem: block.error(row, column, problem), block.text
    )


def text_ids(text: pa.Array, label: str) -> pa.Array:
    """Ids from a format that gives them no type: canonical integers are integers."""
    return _convert(
        text, lambda row, problem: InputError(f"{label}, id {row + 1}: {problem}"), True
    )


def label_text(block: RowBlock, column: int) -> pa.Array:
    """One column of a block as ids, spelt as the names of columns are."""
    return block_ids(block, column).cast(pa.large_string())


def spelt_ids(ids: pa.Array) -> pa.Array:
    """Ids of any type as strings. Bytes that are no text, such as UUIDs, become hexadecimal."""
    try:
        return ids.cast(pa.large_string())
    except pa.ArrowException:
        words = [id.hex() if isinstance(id, bytes) else str(id) for id in ids.to_pylist()]
        return pa.array(words, pa.large_string())


def same_type(arrays: Sequence[pa.Array]) -> list[pa.Array]:
    """Make all of `arrays` strings if any is."""
    text = any(array.type != pa.int64() for array in arrays)
    return [array.cast(pa.large_string()) if text else array for array in arrays]


def is_text(kind: pa.DataType) -> bool:
    """Whether this is one of Arrow's string types."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def decoded(array: pa.Array) -> pa.Array:
    """The plain values of a dictionary array."""
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def first_true(flags: pa.Array) -> int | None:
    """The position of the first flag that is set."""
    return pc.index(flags, True).as_py() if flags.true_count else None


def _convert(array: pa.Array, fault: Fault, parse: bool = False) -> pa.Array:
    array = decoded(array)
    kind = array.type
    if not len(array):
        return pa.array([], pa.int64())
    if array.null_count:
        raise fault(first_true(array.is_null()) or 0, _MISSING)
    if pa.types.is_floating(kind):
        values = array.to_numpy()
        # Above this size, a float cannot tell neighbouring integers apart.
        limit = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        bad = ~(np.abs(values) < limit) | (values != np.floor(values))
        if bad.any():
            row = int(bad.argmax())
            raise fault(
                row, f"{values[row]} is not an exact whole number. Use integer or string ids."
            )
        return pa.array(values.astype(np.int64))
    if pa.types.is_integer(kind) and (kind != pa.uint64() or pc.max(array).as_py() < 2**63):
        return array.cast(pa.int64())
    whole = pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0)
    if not (whole or is_text(kind) or kind in (pa.binary(), pa.large_binary())):
        raise fault(0, f"ids must be integers or strings, not {kind}. Convert them first.")
    try:
        text = array.cast(pa.large_string())
        text.validate(full=True)
    except pa.ArrowInvalid:
        raise fault(0, "the ids are bytes that are not UTF-8. Convert them to strings.") from None
    data, offsets = to_offsets(text)
    lengths = np.diff(offsets)
    if not lengths.all():
        raise fault(int(lengths.argmin()), _MISSING)
    integers = _integers(text, data, offsets, lengths) if parse or whole else None
    return text if integers is None else integers


def _integers(
    text: pa.Array, data: np.ndarray, offsets: np.ndarray, lengths: np.ndarray
) -> pa.Array | None:
    """The ids as integers, if each is written just as Python would write it."""
    if data.max() > ord("9") or data.min() < ord("-"):
        return None
    first = data[offsets[:-1]]
    if ((first == ord("0")) & (lengths > 1)).any():
        return None
    signs = offsets[:-1][(first == ord("-")) & (lengths > 1)]
    if (data[signs + 1] == ord("0")).any() or np.count_nonzero(data < ord("0")) != len(signs):
        return None
    try:
        return text.cast(pa.int64())
    except pa.ArrowInvalid:  # beyond 64 bits
        return None
