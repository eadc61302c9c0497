"""Arrays that a fit puts on a *shelf*, such as blocks that it has made and checkpoints.

A shelf is a folder in scratch storage, or this process's memory when the lanes are its own threads.
Only a small description of each array travels through Dask.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from ..._runtime.store.folder import Entry, Folder
from ..blocks.executor import Loaded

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
class Deferred(Generic[Loaded]):
    """The source that loads as ``build(*arguments)``, with any shelved arguments loaded first."""

    build: Callable[..., Loaded]
    arguments: tuple
    n_entries: int
    shelf: Shelf | None = None  # which lasts as long as something refers to it

    def load(self) -> Loaded:
        return self.build(*(x.load() if isinstance(x, Shelved) else x for x in self.arguments))


def map_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    """`value` with `change` applied to everything inside its tuples."""
    if not isinstance(value, tuple):
        return change(value)
    items = [map_leaves(change, item) for item in value]
    return value._make(items) if hasattr(value, "_make") else tuple(items)
