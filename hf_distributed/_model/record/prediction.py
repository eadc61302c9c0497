"""``X @ coef``, with columns matched by name, partition by partition."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import cuts, factorize, id_type, to_numpy
from ..._runtime.cluster.tasks import run_tasks, worker_threads
from ..._runtime.errors import InputError, some, warn
from ..._tables.features.long import read_long
from ..._tables.rows.ids import same_type
from ..._tables.rows.pieces import Piece
from ..._tables.user_types import FeaturesLike, SideLike
from ..inputs.containers import Opened, open_features
from ..inputs.dask_input import is_dask, read_sides, read_together, whole_rows, width_of
from ..inputs.features import check_matrix
from ..inputs.ids import look_up
from ..inputs.long_table import LongTable
from ..inputs.near_misses import MOST_COMPARED, other_origin, other_spelling
from ..inputs.rows import Rows, Side
from .coefficients import Coefficients

_MOST_GATHERED = 2**21  # rows of a long table that are scored by one reading of the coefficients


@dataclass(frozen=True)
class Linear:
    """Fitted coefficients. `named` is whether X named its features."""

    coefficients: Coefficients
    named: bool
    owner: str

    @cached_property
    def ids(self) -> pa.Array:
        """All the features' ids, for an X that has a column for each."""
        return self.coefficients.ids.whole()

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
            sent = self.coefficients.for_tasks()
            parts, rows, sides = read_together("predict", _times, X, (sent,), given)
            return np.concatenate(parts), rows if opened.ids is None else Rows(opened.ids), sides
        X = check_matrix(X)
        self._check_width(X.shape[1])
        return np.asarray(X @ self.coefficients.matrix().T), Rows(opened.ids), read_sides(given)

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
        hint += other_origin([names], lambda ids: look_up(ids, self.ids) >= 0, "model's features")
        raise InputError(
            f"X lacks {len(missing):,} of the model's {len(found):,} features: "
            f"{some(missing[:6].to_pylist())}. Add those columns.{hint}"
        )

    def _check_width(self, width: int) -> None:
        if width != (count := len(self.coefficients.ids)):
            raise InputError(
                f"X has {width} features, but {self.owner} is expecting {count} features as input."
            )

    def _times_long(self, table: LongTable) -> tuple[np.ndarray, pd.Index]:
        pieces, sent = table._open().pieces, self.coefficients.for_tasks()
        total: Sums = pa.array([], pa.int64()), np.empty((0, len(sent.rows)))
        rows = unknown = 0
        wave = 4 * len(worker_threads())  # any piece may name every sample, so add up as we go
        for at in range(0, len(pieces), wave):
            found = run_tasks("predict", _times_piece, [(p, sent) for p in pieces[at : at + wave]])
            total = _add_up([total, *(sums for sums, _, _ in found)])
            rows, unknown = rows + sum(f[1] for f in found), unknown + sum(f[2] for f in found)
        if unknown == rows:
            raise InputError(
                "No row of the long table names a feature of the model, whose features are "
                f"{some(sent.ids.head(6).to_pylist())}. Check its feature column."
            )
        if unknown:
            message = f"{unknown:,} of {rows:,} rows name features unknown to the model: ignored."
            warn(message)
        return total[1], pd.Index(to_numpy(total[0]), name="sample")


Sums = tuple[pa.Array, np.ndarray]  # sample ids, and a row of sums for each


def _times(part: FeaturesLike, _: int, sent: Coefficients) -> np.ndarray:
    if not part.shape[0]:
        return np.empty((0, len(sent.rows)))
    return np.asarray(check_matrix(part) @ sent.matrix().T)


def _times_piece(piece: Piece, sent: Coefficients) -> tuple[Sums, int, int]:
    total: Sums = pa.array([], pa.int64()), np.empty((0, len(sent.rows)))
    rows = unknown = 0
    for samples, features, values in _gathered(piece, min(len(sent.ids), _MOST_GATHERED)):
        distinct, codes = factorize(features)
        own, known = _coefficients_of(distinct, sent)
        total = _add_up([total, (samples, own[codes] * values[:, None])])
        rows, unknown = rows + len(codes), unknown + int((~known[codes]).sum())
    return total, rows, unknown


def _gathered(piece: Piece, least: int) -> Iterator[tuple[pa.Array, pa.Array, np.ndarray]]:
    """A piece's samples, features and values, in runs of `least` rows or more but for the last."""
    batches, held = read_long(piece), []
    for batch in chain(batches, [None]):
        held += [] if batch is None else [batch]
        if held and (batch is None or sum(len(own.value) for own in held) >= least):
            samples = pa.concat_arrays(same_type([own.sample for own in held]))
            features = pa.concat_arrays(same_type([own.feature for own in held]))
            yield samples, features, np.concatenate([own.value for own in held])
            held = []


def _coefficients_of(distinct: pa.Array, sent: Coefficients) -> tuple[np.ndarray, np.ndarray]:
    """A row of coefficients for each of some sorted ids, and which of them the model knows."""
    own, known = np.zeros((len(distinct), len(sent.rows))), np.zeros(len(distinct), bool)
    for ids, coef in sent.shards():
        low, high = 0, len(distinct)
        if id_type(ids) == id_type(distinct):  # a long table's shard spans few of them
            low, high = cuts(distinct, list(pc.min_max(ids).as_py().values())) + np.array([0, 1])
        here = look_up(ids, distinct[low:high])  # this way round, only the batch's ids are hashed
        at = here[here >= 0] + low
        own[at], known[at] = coef[here >= 0], True
    return own, known


def _add_up(parts: list[Sums]) -> Sums:
    samples, codes = factorize(pa.concat_arrays(same_type([ids for ids, _ in parts])))
    values = np.concatenate([sums for _, sums in parts])
    return samples, np.column_stack(
        [np.bincount(codes, column, len(samples)) for column in values.T]
    )
