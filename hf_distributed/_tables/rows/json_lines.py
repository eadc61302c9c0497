"""Reading JSON Lines, which has an object on each line, by spans of lines.

Arrow parses the columns whose types the first rows show. Python parses the rest, and any chunk that
Arrow refuses, as only it can name the bad row. Arrow is never left to infer a type: it would turn
ids that look like dates into times, and give a map a dense column for each of its keys.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from ..._runtime.errors import InputError
from ..files.find import File
from ..files.sniff import Head
from .frames import to_arrow
from .lines import Span, read_lines, spans, to_offsets
from .pieces import RowBlock, folder_value

_SAMPLE_ROWS = 1000
_SPARK_VECTOR = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)
_SCALARS = {
    frozenset({int}): pa.int64(),
    frozenset({float}): pa.float64(),
    frozenset({int, float}): pa.float64(),
    frozenset({str}): pa.string(),
    frozenset({bool}): pa.bool_(),
}


@dataclass(frozen=True)
class JsonFile:
    """The keys of a file's first rows, each with its type if that is plain from them."""

    file: File
    spans: list[Span]
    skip: int
    types: dict[str, pa.DataType | None]

    @property
    def names(self) -> list[str]:
        return list(self.types)

    def parts(self, names: tuple[str, ...], wide: bool) -> Iterator["JsonPart"]:
        """A part for each span. Writers leave out nulls, so a key may be absent from any row.

        In a `wide` table a further key would be a feature, so it must not be passed over.
        """
        keys = dict(self.file.keys).keys() - self.types.keys()
        types = {name: self.types.get(name) for name in names if name not in keys}
        types = self.types | types if wide else types
        return (JsonPart(span, self.skip, names, types, wide) for span in self.spans)


@dataclass(frozen=True)
class JsonPart:
    """Some columns of a span of lines. Those without an entry in `types` are folders' names."""

    span: Span
    skip: int
    names: tuple[str, ...]
    types: dict[str, pa.DataType | None]
    complete: bool  # whether a key that is not in `types` is refused

    @property
    def load(self) -> float:
        return self.span.load

    def blocks(self) -> Iterator[RowBlock]:
        for lines, numbers in read_lines(self.span, self.skip):
            filled = ~np.asarray(pc.ascii_is_space(lines))
            if filled.all():
                yield self._block(lines, numbers)
            elif filled.any():
                yield self._block(lines.filter(filled), numbers[filled])

    def _block(self, lines: pa.Array, numbers: np.ndarray) -> RowBlock:
        columns = self._by_arrow(lines) or self._by_python(lines, numbers)
        for key, value in self.span.file.keys:
            columns.setdefault(key, pa.repeat(folder_value(value), len(lines)))
        chosen = [columns[name] for name in self.names]
        return RowBlock(chosen, self.names, lambda row: self.span.locate(int(numbers[row])))

    def _by_arrow(self, lines: pa.Array) -> dict[str, pa.Array] | None:
        if any(kind is None or pa.types.is_map(kind) for kind in self.types.values()):
            return None
        # Arrow's parser is not safe from a chunk that starts with anything but an object.
        if not pc.all(pc.starts_with(lines, "{")).as_py():
            return None
        data = to_offsets(lines)[0]
        reading = arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        further_keys = "error" if self.complete else "ignore"
        parsing = arrow_json.ParseOptions(pa.schema(self.types), False, further_keys)
        try:
            table = arrow_json.read_json(pa.BufferReader(pa.py_buffer(data)), reading, parsing)
            table.validate(full=True)
        except pa.ArrowInvalid:
            return None
        if len(table) != len(lines):
            return None
        return {name: table[name].combine_chunks() for name in self.types}

    def _by_python(self, lines: pa.Array, numbers: np.ndarray) -> dict[str, pa.Array]:
        numbered = zip(lines.to_pylist(), numbers.tolist(), strict=True)
        rows = [_record(self.span, number, line) for line, number in numbered]
        for row, number in zip(rows, numbers.tolist(), strict=True) if self.complete else ():
            if late := [key for key in row.keys() - self.types.keys() if row[key] is not None]:
                raise InputError(
                    f"{self.span.locate(number)}: the key {min(late)[:80]!r} is in none of the "
                    f"first {_SAMPLE_ROWS:,} rows, which give the columns. Write it in every row, "
                    "or put the features in one object under a key of their own."
                )
        columns = {}
        for name, expected in self.types.items():
            if name not in self.names:
                continue
            values = [row.get(name) for row in rows]
            # The type is found anew, as Arrow would cut 1.5 down to fit the first rows' integers.
            kind = (
                _type_of(values)
                if any(value not in (None, [], {}) for value in values)
                else expected
            )
            if kind is not None:
                with suppress(pa.ArrowException, OverflowError, TypeError, UnicodeError):
                    columns[name] = pa.array(values, kind)
            if name not in columns:
                columns[name] = self._untyped(name, values, int(numbers[0]))
        return columns

    def _untyped(self, name: str, values: list[Any], first: int) -> pa.Array:
        try:
            if not any(isinstance(value, dict) for value in values) or _few_keys(values):
                return to_arrow(values, f"column {name!r}")
            problem = f"the objects of {name!r} have many keys, and values of several types."
        except InputError as error:
            problem = str(error)
        raise InputError(f"From {self.span.locate(first)}: {problem}")


def read_json_lines(head: Head, skip: int) -> JsonFile:
    """Find the columns from the first rows."""
    cut = spans(head)
    lines = head.text.split("\n", skip + _SAMPLE_ROWS)[skip : skip + _SAMPLE_ROWS]
    columns: dict[str, list[Any]] = {}
    for number, line in enumerate(lines, skip):
        for key, value in _record(cut[0], number, line).items() if line.strip() else ():
            columns.setdefault(key, []).append(value)
    types = {key: _type_of(values) for key, values in columns.items()}
    return JsonFile(head.file, cut, skip, types)


def _record(span: Span, number: int, line: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(line), dict):
            return record
    raise InputError(
        f"{span.locate(number)}: {line.strip()[:80]!r} is not one whole JSON object, as each row "
        "of JSON Lines is. Mend the row (the file may be cut off)."
    )


def _type_of(values: Sequence[Any]) -> pa.DataType | None:
    """The type of scalars, of lists or maps of them, or of Spark's vectors. Otherwise None."""
    present = [value for value in values if value is not None]
    kinds = frozenset(map(type, present))
    if kinds == {list}:
        inner = _scalar_type([item for value in present for item in value])
        return None if inner is None else pa.list_(inner)
    if kinds == {dict}:
        fields = set(_SPARK_VECTOR.names)
        if all(row.keys() <= fields and isinstance(row.get("values"), list) for row in present):
            return _SPARK_VECTOR
        inner = _scalar_type([item for value in present for item in value.values()])
        return None if inner is None else pa.map_(pa.string(), inner)
    return _SCALARS.get(kinds)


def _scalar_type(values: list[Any]) -> pa.DataType | None:
    return _SCALARS.get(frozenset(map(type, values)) - {type(None)})


def _few_keys(values: list[Any]) -> bool:
    """Whether the objects can be a struct, which has a cell for every key in every row."""
    objects = [value for value in values if isinstance(value, dict)]
    return len(set().union(*objects)) * len(values) <= 100 * (len(values) + sum(map(len, objects)))
