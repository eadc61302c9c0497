"""How long arrays pass between the driver, the lanes and the owners.

An array is put on a *shelf*, which is a folder in scratch storage, or this process's memory when
the tasks are its own threads. Only small descriptions travel through Dask. So a task whose worker
dies simply runs again elsewhere, and the scheduler never holds a vector.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Generic, get_args, get_type_hints

import numpy as np

from ..._runtime.store.folder import Entry, Folder
from ..blocks.executor import Loaded
from ..blocks.roles import Role

_INLINE_BYTES = 2**14  # an array this small is quicker to send with its task


@dataclass(frozen=True)
class Shelved:
    """An array on a shelf. It is held, or else stored at `entry`.

    If it is held with a `shape`, it is one value repeated.
    """

    held: np.ndarray | None
    folder: Folder | None = None
    entry: Entry = field(default_factory=dict)
    dtype: str = ""
    shape: tuple[int, ...] = ()

    def load(self) -> np.ndarray:
        if self.folder is not None:
            array = np.frombuffer(self.folder.get(self.entry), self.dtype).reshape(self.shape)
        elif self.shape:
            array = np.full(self.shape, self.held)
        else:
            array = np.asarray(self.held)
        return np.require(array, requirements=["C", "A", "W"])


@dataclass(frozen=True)
class Shelf:
    folder: Folder | None
    stem: str

    def put(self, array: np.ndarray) -> Shelved:
        if self.folder is None or array.nbytes <= _INLINE_BYTES:
            return Shelved(array)
        flat = np.ascontiguousarray(array).reshape(-1)
        # Costs and scales are often all 1, and every round would read them.
        if (flat[:: len(flat) // 64 + 1] == flat[0]).all() and (flat == flat[0]).all():
            return Shelved(np.array(flat[0]), shape=array.shape)
        data = flat.view("u1").data
        entry = self.folder.put(f"{self.stem}/{uuid.uuid4().hex}", data)
        return Shelved(None, self.folder, entry, array.dtype.str, array.shape)


@dataclass(frozen=True)
class Parked:
    """An object that every pass needs, kept out of the tasks.

    Dask remembers its last thousand messages, so a task that is sent every pass must be small.
    The digest travels with the task, so nothing but what the driver wrote is ever unpickled.
    """

    piece: Shelved
    digest: bytes

    @classmethod
    def of(cls, shelf: Shelf, value: object) -> "Parked":
        data = pickle.dumps(value)
        return cls(shelf.put(np.frombuffer(data, np.uint8)), hashlib.sha256(data).digest())

    def load(self) -> Any:
        data = self.piece.load().tobytes()
        if hashlib.sha256(data).digest() != self.digest:
            raise OSError("A file in the scratch folder was changed during the fit.")
        return pickle.loads(data)


@dataclass(frozen=True)
class Joined:
    """An argument made of parts of some pieces, end to end along the last axis."""

    parts: Sequence[tuple[Shelved, slice]]
    length: int

    def load(self) -> np.ndarray:
        joined, at = np.empty(0), 0
        for k, (piece, span) in enumerate(self.parts):
            part = piece.load()[..., span]
            if len(self.parts) == 1:
                return np.ascontiguousarray(part)
            joined = joined if k else np.empty((*part.shape[:-1], self.length), part.dtype)
            joined[..., at : at + part.shape[-1]] = part
            at += part.shape[-1]
        return joined


@dataclass(frozen=True)
class Summed:
    """An owner's sum of what the lanes sent it. Each piece has the places that it adds to."""

    parts: Sequence[tuple[Shelved, Shelved | None]]
    length: int

    def load(self) -> np.ndarray:
        total = np.empty(0)
        for k, (piece, places) in enumerate(self.parts):
            part = piece.load()
            total = total if k else np.zeros((*part.shape[:-1], self.length), part.dtype)
            total[..., slice(None) if places is None else places.load()] += part
        return total


@dataclass(frozen=True)
class Deferred(Generic[Loaded]):
    """The source that loads as ``build(*arguments)``, with any shelved arguments loaded first."""

    build: Callable[..., Loaded]
    arguments: tuple
    n_entries: int
    shelf: Shelf | None = None  # which lasts as long as something refers to it

    def load(self) -> Loaded:
        return self.build(*load_leaves(self.arguments))


def map_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    """`value` with `change` applied to everything inside its tuples."""
    if not isinstance(value, tuple):
        return change(value)
    items = [map_leaves(change, item) for item in value]
    return value._make(items) if hasattr(value, "_make") else tuple(items)


def load_leaves(value: Any) -> Any:
    return map_leaves(lambda x: x.load() if isinstance(x, Shelved | Joined | Summed) else x, value)


def map_results(
    change: Callable[[Role | None, list[Any]], Any], function: Callable, results: list[Any]
) -> Any:
    """Combine a pass's results, by calling `change` with each field's role and values."""

    def combine(role: Role | None, values: list[Any]) -> Any:
        if role is not None or not hasattr(values[0], "_fields"):
            return change(role, values)
        kind: Any = type(values[0])
        roles, fields = _roles(kind).values(), map(list, zip(*values, strict=True))
        return kind._make(map(combine, roles, fields))

    return combine(_roles(function)["return"], results)


@cache
def _roles(annotated: Callable) -> dict[str, Role | None]:
    return {
        name: next((mark for mark in get_args(hint) if isinstance(mark, Role)), None)
        for name, hint in get_type_hints(annotated, include_extras=True).items()
    }
