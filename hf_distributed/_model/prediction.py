"""``X @ coef``, with columns matched by name, partition by partition."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from .._graph.dictionary import factorize, flat, to_numpy
from .._runtime.errors import InputError, some, warn
from .._runtime.scratch import Parcel
from .._runtime.tasks import run_tasks, worker_threads
from .._tables.ids import same_type
from .._tables.long import read_long
from .._tables.pieces import Piece
from .._tables.user_types import FeaturesLike, SideLike
from .containers import Opened, open_features
from .features import check_matrix
from .long_table import LongTable
from .look_up import look_up
from .near_misses import MOST_COMPARED, other_origin, other_spelling
from .partitions import is_dask, read_sides, read_together, whole_rows, width_of
from .rows import Rows, Side


@dataclass(frozen=True)
class Linear:
    """Fitted coefficients, a column for each class. `named` is whether X named its features."""

    ids: pa.Array
    named: bool
    coef: np.ndarray
    owner: str

    def times(
        self, X: FeaturesLike, given: Mapping[str, SideLike]
    ) -> tuple[np.ndarray, Rows, dict[str, Side]]:
        """The products, their rows, and what is `given` beside X."""
        if isinstance(X, LongTable):
            products, samples = self._times_long(X)
            return products, Rows(samples), read_sides(given)
        opened = open_features(X)
        columns = self._columns(opened)
        X = opened.values if columns is None else opened.columns(columns)
        if is_dask(X):
            X = whole_rows(X)
            self._check_width(width_of(X))
            parts, rows, sides = read_together("predict", _times, X, (self._parcel(),), given)
            return np.concatenate(parts), rows if opened.ids is None else Rows(opened.ids), sides
        X = check_matrix(X)
        self._check_width(X.shape[1])
        return np.asarray(X @ self.coef), Rows(opened.ids), read_sides(given)

    def _columns(self, opened: Opened) -> np.ndarray | None:
        """Where X has each feature, or None to take its columns as they come."""
        if (names := opened.names) is None:
            if self.named and self.ids.type != pa.int64():
                message = "X does not have valid feature names: taking its columns in order."
                warn(message)
            return None
        found = look_up(self.ids, names)
        if (found >= 0).all() and (self.named or not opened.bare):
            return found
        if opened.bare and not self.named:
            return None  # these names say nothing about the model's vertices
        missing = self.ids.filter(found < 0)
        hint = other_spelling(missing, names[:MOST_COMPARED])
        if not self.named and len(missing) == len(found):
            if hint:
                warn(f"No column of X names a feature: taking its columns in order.{hint}")
            return None
        hint += other_origin(names, lambda ids: look_up(ids, self.ids) >= 0, "model's features")
        raise InputError(
            f"X lacks {len(missing):,} of the model's {len(found):,} features: "
            f"{some(missing[:6].to_pylist())}. Add those columns.{hint}"
        )

    def _check_width(self, width: int) -> None:
        if width != len(self.ids):
            raise InputError(
                f"X has {width} features, but {self.owner} is expecting {len(self.ids)} "
                "features as input."
            )

    def _parcel(self) -> Parcel:
        return Parcel({"id": self.ids} | {str(k): column for k, column in enumerate(self.coef.T)})

    def _times_long(self, table: LongTable) -> tuple[np.ndarray, pd.Index]:
        pieces, parcel = table._open().pieces, self._parcel()
        total: Sums = pa.array([], pa.int64()), np.empty((0, self.coef.shape[1]))
        rows = unknown = 0
        wave = 4 * len(worker_threads())  # any piece may name every sample, so add up as we go
        for at in range(0, len(pieces), wave):
            found = run_tasks(
                "predict", _times_piece, [(p, parcel) for p in pieces[at : at + wave]]
            )
            total = _add_up([total, *(sums for sums, _, _ in found)])
            rows, unknown = rows + sum(f[1] for f in found), unknown + sum(f[2] for f in found)
        if unknown == rows:
            raise InputError(
                "No row of the long table names a feature of the model, whose features are "
                f"{some(self.ids[:6].to_pylist())}. Check its feature column."
            )
        if unknown:
            message = f"{unknown:,} of {rows:,} rows name features unknown to the model: ignored."
            warn(message)
        return total[1], pd.Index(to_numpy(total[0]), name="sample")


Sums = tuple[pa.Array, np.ndarray]  # sample ids, and a row of sums for each


def _coefficients(table: pa.Table) -> np.ndarray:
    return np.column_stack([column.to_numpy() for column in table.columns[1:]])


def _times(part: FeaturesLike, _: int, parcel: Parcel) -> np.ndarray:
    coef = _coefficients(parcel.open())
    return np.asarray(check_matrix(part) @ coef) if part.shape[0] else coef[:0]


def _times_piece(piece: Piece, parcel: Parcel) -> tuple[Sums, int, int]:
    table = parcel.open()
    ids, coef = flat(table["id"]), _coefficients(table)
    total: Sums = pa.array([], pa.int64()), coef[:0]
    rows = unknown = 0
    for batch in read_long(piece):
        distinct, codes = factorize(batch.feature)
        here = look_up(ids, distinct)  # this way round, only the batch's ids are hashed
        own, known = np.zeros((len(distinct), coef.shape[1])), np.zeros(len(distinct), bool)
        own[here[here >= 0]], known[here[here >= 0]] = coef[here >= 0], True
        total = _add_up([total, (batch.sample, own[codes] * batch.value[:, None])])
        rows, unknown = rows + len(codes), unknown + int((~known[codes]).sum())
    return total, rows, unknown


def _add_up(parts: list[Sums]) -> Sums:
    samples, codes = factorize(pa.concat_arrays(same_type([ids for ids, _ in parts])))
    values = np.concatenate([sums for _, sums in parts])
    return samples, np.column_stack(
        [np.bincount(codes, column, len(samples)) for column in values.T]
    )
