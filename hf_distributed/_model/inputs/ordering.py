"""Which columns of X the penalty sees, and sorting them into the solver's order, shard by shard.

Each column gets a *key*: the rank of its vertex if it has one and is penalised, and otherwise a
larger number, by its role and then its index. The keys are counted in *cells* of equal width, and
neighbouring cells make a *run*, which one task sorts. A table's sorted ids are nearly in the order
of their vertices, so a run draws on few shards.
"""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._graph.dictionary import id_type, to_numpy
from ..._runtime.errors import InputError, suggestion
from ..._runtime.limits import MAX_VERTICES
from ..._runtime.store.folder import Folder
from .containers import unmasked
from .sharded import Sharded, VectorShard, over_shards, put_shard

Column = str | int  # a column of X, by name or by index
Factors: TypeAlias = Sequence[float] | np.ndarray | Mapping[Any, float] | pd.Series
_CELL_BITS = 18  # a run has at most twice a cell's width in columns
_ROLE_BITS = 31  # a key's lower bits hold a rank or a column's index, and its upper bits the role
_ALONE, _FREE, _DROPPED = 1, 2, 3


@dataclass(frozen=True)
class ColumnRoles:
    """How the penalty treats each column.

    `covariates` are the `unpenalized` columns, which are not matched to vertices. `factor` has
    each column's penalty factor: 0 makes a column *free* of the penalty, and infinity drops it.
    """

    covariates: np.ndarray
    factor: np.ndarray | None = None

    @property
    def free(self) -> np.ndarray:
        if self.factor is None:
            return self.covariates
        return np.union1d(self.covariates, np.flatnonzero(self.factor == 0))

    def penalised(self, n_features: int) -> np.ndarray:
        """A mask of the columns that the penalty sees."""
        factor = self.factor
        mask = np.ones(n_features, bool) if factor is None else (factor > 0) & (factor < np.inf)
        mask[self.covariates] = False
        return mask

    def between(self, low: int, high: int) -> "ColumnRoles":
        """The roles of the columns ``low:high``, counted from `low`."""
        inside = self.covariates[(self.covariates >= low) & (self.covariates < high)]
        return ColumnRoles(inside - low, None if self.factor is None else self.factor[low:high])


def column_roles(
    unpenalized: Any, penalty_factor: Factors | None, names: Sharded | None, n_features: int
) -> ColumnRoles:
    """Check the estimator's two parameters against the columns."""
    single = isinstance(unpenalized, str) or not np.iterable(unpenalized)
    wanted = [] if unpenalized is None else [unpenalized] if single else list(unpenalized)
    covariates = np.unique(_find("unpenalized", wanted, names, n_features))
    roles = ColumnRoles(covariates, _factors(penalty_factor, names, n_features))
    if len(covariates) == n_features or not (
        roles.factor is None or roles.penalised(n_features).any()
    ):
        raise InputError("Every column is unpenalized or dropped. For no penalty, use alpha=0.")
    return roles


def _factors(given: Any, names: Sharded | None, n_features: int) -> np.ndarray | None:
    if given is None:
        return None
    given, by_name = unmasked("penalty_factor", given), isinstance(given, Mapping | pd.Series)
    try:
        values = np.array(list(dict(given).values()) if by_name else given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"penalty_factor must hold numbers: {error}.") from None
    if not (values >= 0).all():
        raise InputError("Each penalty_factor must be at least 0, and not NaN.")
    if by_name:
        if isinstance(given, pd.Series) and given.index.has_duplicates:
            raise InputError("penalty_factor names a column twice. Give each one factor.")
        positional = isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex)
        if positional and len(given) != n_features:
            raise InputError(
                f"penalty_factor has {len(given):,} values for {n_features:,} columns."
            )
        factor = np.ones(n_features)
        factor[_find("penalty_factor", dict(given), names, n_features)] = values
        return factor
    if values.shape != (n_features,):
        raise InputError(
            f"penalty_factor must have one value for each of the {n_features:,} columns of X, "
            f"not the shape {values.shape}. To set only some, give a dict from name to factor."
        )
    return values


def _find(
    what: str, wanted: Iterable[Column], names: Sharded | None, n_features: int
) -> np.ndarray:
    """The indices of columns given by name or, if X has no integer names, by index."""
    if not (wanted := list(wanted)):
        return np.empty(0, int)
    if any(isinstance(column, bool | np.bool_) for column in wanted):
        raise InputError(f"{what} takes names or indices of columns, not True or False.")
    places = np.full(len(wanted), -1)
    if names is None or id_type(names.head(1)) != "integer":
        for k, column in enumerate(wanted):
            if isinstance(column, int | np.integer) and 0 <= column < n_features:
                places[k] = column
    for ids, low in () if names is None else zip(names, names.starts, strict=False):
        labels = pd.Index(to_numpy(ids))
        for k in np.flatnonzero(places < 0).tolist():
            if wanted[k] in labels:
                places[k] = low + labels.get_loc(wanted[k])
        if (places >= 0).all():
            break
    if (places < 0).any():
        column = wanted[places.argmin()]
        hint = suggestion(column, [] if names is None else names.head(10_000).to_pylist())
        raise InputError(f"The {what} column {column!r} is not a column of X.{hint}")
    return places


@dataclass(frozen=True)
class Ordering:
    """`order` has the column at each place, and `place` is its inverse.

    The `n_linked` penalised columns that have a vertex come first, and `ranks` starts with their
    vertices' ranks, which ascend. Then come the other penalised columns, the free ones and the
    dropped ones.
    """

    order: Sharded
    place: Sharded
    ranks: Sharded
    n_linked: int
    n_penalised: int

    @classmethod
    def of(cls, order: np.ndarray) -> "Ordering":
        """The columns in this order, with none of them linked."""
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order))
        there, back, ranks = map(Sharded.of, (order.astype(np.int32), place, place[:0]))
        return cls(there, back, ranks, 0, len(order))

    def linked_below(self, ranks: np.ndarray) -> np.ndarray:
        """How many linked columns have a rank under each of `ranks`."""
        limits = ranks.astype(np.int32)
        return np.asarray(sum(np.searchsorted(shard, limits) for shard in self.ranks))


def sort_columns(ranks: Sharded, roles: ColumnRoles) -> Ordering:
    """`ranks` has the rank of each column's vertex, or -1."""
    folder, stem, stored = ranks.folder, f"keys-{uuid.uuid4().hex}", ranks.folder is not None
    spans = zip(ranks.shards, ranks.spans, strict=True)
    jobs = [(shard, low, roles.between(low, high)) for shard, (low, high) in spans]
    keyed = over_shards("key columns", _key, jobs, folder, stem, _CELL_BITS, stored=stored)
    key_shards, shard_cells, shard_counts = zip(*keyed, strict=True)
    cells, which = np.unique(np.concatenate(shard_cells), return_inverse=True)
    counts = np.bincount(which, np.concatenate(shard_counts)).astype(int)
    # A shard that is held in memory gains nothing from being sorted in parts.
    before = (np.cumsum(counts) - counts) >> _CELL_BITS if stored else 0 * counts
    firsts = cells[np.unique(before, return_index=True)[1]]
    runs_of = [np.unique(np.searchsorted(firsts, part, "right") - 1) for part in shard_cells]
    sources: list[list[tuple[VectorShard, int]]] = [[] for _ in firsts]
    for keys, (low, _), runs in zip(key_shards, ranks.spans, runs_of, strict=True):
        for run in runs:
            sources[run].append((keys, low))
    edges = np.r_[firsts, cells[-1] + 1] << _CELL_BITS
    wanted = list(zip(sources, edges[:-1], edges[1:], strict=True))
    by_run = over_shards("sort columns", _sort_run, wanted, folder, stored=stored)
    order, ordered = (Sharded(shards, folder) for shards in zip(*by_run, strict=True))
    back = [
        ([(order.shards[run], order.starts[run]) for run in runs], *span)
        for runs, span in zip(runs_of, ranks.spans, strict=True)
    ]
    place = Sharded(over_shards("place columns", _invert, back, folder, stored=stored), folder)
    if folder is not None:
        folder.remove(stem)
    role = cells >> (_ROLE_BITS - _CELL_BITS)
    n_linked, n_penalised = (int(counts[role < bound].sum()) for bound in (_ALONE, _FREE))
    return Ordering(order, place, ordered, n_linked, n_penalised)


def _key(
    shard: VectorShard,
    low: int,
    roles: ColumnRoles,
    folder: Folder | None,
    stem: str,
    cell_bits: int,
) -> tuple[VectorShard, np.ndarray, np.ndarray]:
    """One shard's keys, the cells that they fall in, and how many fall in each."""
    ranks = shard.load()
    role = np.where(roles.penalised(len(ranks)), np.where(ranks < 0, _ALONE, 0), _DROPPED)
    role[roles.free] = _FREE
    keys = np.where(role, role << _ROLE_BITS | np.arange(low, low + len(ranks)), ranks)
    return put_shard(folder, keys, stem), *np.unique(keys >> cell_bits, return_counts=True)


def _sort_run(
    sources: list[tuple[VectorShard, int]], first: int, last: int, folder: Folder | None
) -> tuple[VectorShard, VectorShard]:
    """The columns whose keys are in ``first:last`` in the order of those, and their ranks."""
    keys, columns = [], []
    for shard, low in sources:
        loaded = shard.load()
        inside = np.flatnonzero((loaded >= first) & (loaded < last))
        keys.append(loaded[inside])
        columns.append((inside + low).astype(np.int32))
    joined = np.concatenate(keys)
    order = np.argsort(joined, kind="stable")
    ranks = np.minimum(joined[order], MAX_VERTICES).astype(np.int32)  # which is above every rank
    return put_shard(folder, np.concatenate(columns)[order]), put_shard(folder, ranks)


def _invert(
    runs: list[tuple[VectorShard, int]], low: int, high: int, folder: Folder | None
) -> VectorShard:
    """The places of the columns ``low:high``."""
    place = np.empty(high - low, np.int32)
    for shard, start in runs:
        columns = shard.load()
        inside = np.flatnonzero((columns >= low) & (columns < high))
        place[columns[inside] - low] = inside + start
    return put_shard(folder, place)
