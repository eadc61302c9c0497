"""The long arrays that passes leave with the lanes and owners, and how to make them again.

Such an array is a *field*. The solver holds a handle to it, and the workers free its pieces once
the handle is dropped. They are in memory, so they are lost with their worker. The driver therefore
keeps each field's *recipe*, which is the pass that made it with that pass's arguments, until a
checkpoint has put the field in scratch storage. Passes do not change their arguments, so following
the recipes from the last checkpoint makes the same fields again.
"""

import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, reduce
from itertools import pairwise
from operator import add
from typing import Any, NamedTuple, get_args, get_type_hints

from ..._runtime.cluster.memory import driver_memory
from ..blocks.roles import Role
from .shelves import Joined, Shelf, Shelved

_LEAST_RECIPES = 15  # between two checkpoints, which is five rounds
_PATIENCE = 15  # the time until the next checkpoint is at least this many times the last one's cost


@dataclass(frozen=True)
class Field:
    """Result `place` of pass `number`. `rows` is its shape without the last axis."""

    number: int
    place: int
    role: Role
    rows: tuple[int, ...]
    dtype: str

    @property
    def stem(self) -> str:
        """Where its pieces go in scratch storage."""
        return f"passes/field-{self.number}-{self.place}"


class Saved(NamedTuple):
    """A field in scratch storage. Piece k has the items ``bounds[k]:bounds[k + 1]``."""

    pieces: list[Shelved]
    bounds: list[int]
    shelf: Shelf  # which lasts as long as something refers to it

    def between(self, low: int, high: int) -> Joined:
        spans = zip(self.pieces, pairwise(self.bounds), strict=True)
        parts = [
            (p, slice(max(low - a, 0), high - a)) for p, (a, b) in spans if a < high and low < b
        ]
        return Joined(parts, high - low)


@dataclass(eq=False)
class Recipe:
    """A pass, pickled, since the solver may change an argument once the pass is over."""

    number: int
    order: bytes
    inputs: "list[Record]"
    keeping: list[object]  # arguments whose temporary files last as long as they do


@dataclass(eq=False)
class Record:
    """How a field can be had again. It lasts while a handle or a recipe refers to it."""

    field: Field
    origin: Recipe | Saved | None


@dataclass(eq=False)
class Handle:
    """What the solver holds in place of a field."""

    record: Record


@dataclass
class Ledger:
    """The fields to which the solver has handles."""

    live: dict[Field, Record] = field(default_factory=dict)
    _dropped: list[Field] = field(default_factory=list)
    _recipes: int = 0  # since the last checkpoint ...
    _bytes: int = 0  # ... and their size
    _due: float = 0.0

    def handle(self, made: Field, origin: Recipe | Saved | None) -> Handle:
        handle = Handle(self.live.setdefault(made, Record(made, origin)))
        weakref.finalize(handle, self._dropped.append, made).atexit = False
        return handle

    def recipe(self, number: int, order: bytes, inputs: Iterable[Field], keeping: list) -> Recipe:
        self._recipes, self._bytes = self._recipes + 1, self._bytes + len(order)
        return Recipe(number, order, [self.live[each] for each in inputs], keeping)

    def forget_dropped(self) -> list[Field]:
        """Return the fields whose handles were dropped since the last call."""
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        for each in dropped:
            del self.live[each]
        return dropped

    def unsaved(self) -> list[Record]:
        return [record for record in self.live.values() if isinstance(record.origin, Recipe)]

    def wants_checkpoint(self) -> bool:
        if self._recipes < _LEAST_RECIPES:
            return False
        return time.monotonic() >= self._due or self._bytes > driver_memory() // 2

    def checkpointed(self, seconds: float) -> None:
        self._recipes, self._bytes, self._due = 0, 0, time.monotonic() + _PATIENCE * seconds

    def lineage(self) -> tuple[list[Record], list[Recipe]]:
        """What the live fields are made from, those included, and the recipes in their order."""
        records, waiting = {}, list(self.live.values())
        while waiting:
            if (record := waiting.pop()).field not in records:
                records[record.field] = record
                waiting += record.origin.inputs if isinstance(record.origin, Recipe) else []
        recipes = {each.origin for each in records.values() if isinstance(each.origin, Recipe)}
        return list(records.values()), sorted(recipes, key=lambda recipe: recipe.number)


def combined(function: Callable, results: list[Any]) -> Any:
    """One result of a pass, from those of several lanes, owners or workers."""
    return map_results(_combine, function, results)


def _combine(role: Role | None, values: list[Any]) -> Any:
    if role is Role.LARGEST:
        return max(values)
    if role is Role.LISTED:
        return [item for items in values for item in items]
    return reduce(add, values) if role is None else values[0]


def map_results(
    change: Callable[[Role | None, list[Any]], Any], function: Callable, results: list[Any]
) -> Any:
    """Call `change` on each part of a pass's results, with that part's role and values."""

    def combine(role: Role | None, values: list[Any]) -> Any:
        if role is not None or not hasattr(values[0], "_fields"):
            return change(role, values)
        kind: Any = type(values[0])
        roles, parts = _roles(kind).values(), map(list, zip(*values, strict=True))
        return kind._make(map(combine, roles, parts))

    return combine(_roles(function)["return"], results)


def fields_in(value: Any) -> list[Field]:
    """The fields inside the tuples of a pass's arguments or result."""
    if isinstance(value, tuple):
        return [each for item in value for each in fields_in(item)]
    return [value] if isinstance(value, Field) else []


@cache
def _roles(annotated: Callable) -> dict[str, Role | None]:
    return {
        name: next((mark for mark in get_args(hint) if isinstance(mark, Role)), None)
        for name, hint in get_type_hints(annotated, include_extras=True).items()
    }
