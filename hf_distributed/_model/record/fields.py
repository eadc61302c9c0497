"""A record's optional fields, each of which says where it is stored and how it is checked.

Declare a field with `in_manifest` or `in_file`, and it is written, checked and read. It is None
by default, and is then left out, so a model that lacks it is stored just as it was before.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import field, fields
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from ..._runtime.store.manifest import JsonObject, fits
from ..inputs.sharded import Sharded


class _Key(NamedTuple):
    name: str | None
    shape: object
    write: Callable[[Any], object]
    read: Callable[[Any], object]
    always: bool


class _File(NamedTuple):
    write: Callable[[Any, Sharded], pa.Table]
    read: Callable[[pa.Table, int], object]


_Place = TypeVar("_Place", _Key, _File)


def _unchanged(value: object) -> object:
    return value


def in_manifest(
    shape: object,
    *,
    key: str | None = None,
    write: Callable[[Any], object] = _unchanged,
    read: Callable[[Any], object] = _unchanged,
    always: bool = False,
) -> Any:
    """A field that is kept as JSON of this `shape`, under its own name or under `key`.

    If it is `always` there, None is written as null.
    """
    return field(default=None, metadata={"place": _Key(key, shape, write, read, always)})


def in_file(
    write: Callable[[Any, Sharded], pa.Table], read: Callable[[pa.Table, int], object]
) -> Any:
    """A field that is kept as a Parquet file of its own name.

    `write` is also given the features' ids, and `read` their number.
    """
    return field(default=None, metadata={"place": _File(write, read)})


def _placed(record: Any, kind: type[_Place]) -> Iterator[tuple[str, _Place]]:
    for item in fields(record):
        if isinstance(place := item.metadata.get("place"), kind):
            yield item.name, place


def manifest_keys(record: object) -> JsonObject:
    info = {}
    for name, key in _placed(record, _Key):
        if (value := getattr(record, name)) is not None or key.always:
            info[key.name or name] = None if value is None else key.write(value)
    return info


def file_tables(record: object, ids: Sharded) -> dict[str, pa.Table]:
    return {
        name: file.write(value, ids)
        for name, file in _placed(record, _File)
        if (value := getattr(record, name)) is not None
    }


def read_fields(
    kind: type, info: JsonObject, tables: Mapping[str, pa.Table], n_features: int
) -> dict[str, Any]:
    """The stored fields of a class of record. Raises `ValueError` or `LookupError` for bad ones."""
    values = {}
    for name, key in _placed(kind, _Key):
        if key.always or (key.name or name) in info:
            stored = info[key.name or name]
            require(fits(stored, key.shape))
            values[name] = None if stored is None else key.read(stored)
    for name, file in _placed(kind, _File):
        if name in tables:
            values[name] = file.read(tables[name], n_features)
    return values


def require(condition: object) -> None:
    if not condition:
        raise ValueError("The stored model is inconsistent.")
