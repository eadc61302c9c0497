"""``X @ coef``, and the rules by which new data must match a model, in Python and in commands."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._graph.dictionary import convert, to_numpy
from ..._runtime.errors import InputError, some, suggestion, warn
from ..._tables.features.nested import NestedInput
from ..._tables.features.roles import Reading
from ..._tables.rows.ids import as_ids
from ..._tables.user_types import FeaturesLike, SideLike
from ..inputs.containers import Opened, open_features, open_nested_frame, row_ids
from ..inputs.dask_input import (
    is_dask,
    is_shuffled,
    read_sides,
    read_together,
    whole_rows,
    width_of,
)
from ..inputs.features import check_matrix
from ..inputs.ids import MOST_COMPARED, look_up, other_origin, other_spelling
from ..inputs.long_table import LongTable
from ..inputs.rows import UNREPEATABLE, Rows, Side, by_response
from ..inputs.samples import check_strays
from ..inputs.sharded import Sharded, put_shard
from .coefficients import Coefficients
from .long_scores import Buckets
from .nested_scores import NestedSums, times_nested
from .training_notes import TrainingNotes

if TYPE_CHECKING:
    from .fitted import Fitted

_SHOWN = 6


class Found(NamedTuple):
    """Which of some names are features, and a row of coefficients for each name.

    The features that are `absent` from the names are `needed` unless their coefficients are zero.
    Of very many, only the first are listed.
    """

    known: np.ndarray
    coef: np.ndarray
    absent: pa.Array
    n_absent: int
    needed: pa.Array
    n_needed: int


@dataclass(frozen=True)
class Linear:
    """Fitted coefficients. `named` is whether X named its features.

    `added` are the columns that the fit put after those of X, for the vertices that X lacked. The
    columns `beside` are covariates that come from a second file, so X need not have them either.
    With `all_vertices`, every vertex is a feature, although a long table has no `added` columns.
    A `lenient` model, which is only there to be compared with, takes missing features as zeros.
    """

    coefficients: Coefficients
    named: bool
    owner: str
    added: range
    training: TrainingNotes
    fitted_reading: Reading | None
    all_vertices: bool
    beside: tuple[int, ...] = ()
    lenient: bool = False

    @classmethod
    def of(cls, record: "Fitted") -> "Linear":
        return cls(
            record.coefficients,
            record.named,
            record.estimator,
            record.added or range(0),
            record.training or TrainingNotes(False, [], [], []),
            record.reading,
            record.added is not None,
        )

    @property
    def about_unknown(self) -> str:
        """What would give a coefficient to the features that the model does not know."""
        if self.all_vertices:
            return "They were neither in the fit's data nor in its graph, so add their edges."
        return (
            "If they are vertices, a fit with all_vertices=True (--all-vertices) gives them "
            "coefficients."
        )

    @cached_property
    def ids(self) -> pa.Array:
        """All the features' ids, for an X that has a column for each."""
        return self.coefficients.ids.whole()

    @cached_property
    def reading(self) -> Reading | None:
        """How the fit read its table, without the plain columns whose coefficients are zero."""
        if not (self.fitted_reading and (plain := self.fitted_reading.get("plain"))):
            return self.fitted_reading
        used = self.find(pa.array(plain, pa.large_string())).coef.any(axis=1)
        return self.fitted_reading | {"plain": np.array(plain)[used].tolist()}

    def times(
        self, X: FeaturesLike, given: Mapping[str, SideLike]
    ) -> tuple[np.ndarray, Rows, dict[str, Side]]:
        """The products, their rows, and what is `given` beside X."""
        if self.training.offset and given["offset"] is None:
            warn(
                "The model was fitted with an offset, and none was given, so it counts as 0. Pass "
                "each sample's offset, or offset=0 if that is meant."
            )
        if isinstance(X, LongTable):
            products, samples = self.times_long(self._in_buckets(X))
            sides = read_sides(given)
            _check_listed(samples, sides)
            return products, Rows(pd.Index(to_numpy(samples), name="sample")), sides
        if nested := open_nested_frame(
            X, self.reading, lambda names: not self.find(names).n_absent
        ):
            if is_shuffled(X):
                raise InputError(
                    f"X {UNREPEATABLE}. Pass LongTable(X, sample=...), or persist() it."
                )
            scores = [batch.sums.scores for batch in self.times_nested(nested)]
            return np.concatenate(scores), Rows(row_ids(X)), read_sides(given)
        opened = open_features(X)
        X, coefficients = self._aligned(opened)
        if is_dask(X):
            X = whole_rows(X)
            self._check_width(width_of(X), coefficients)
            sent = coefficients.for_tasks()
            parts, rows, sides = read_together("predict", _times, X, (sent,), given)
            return np.concatenate(parts), rows if opened.ids is None else Rows(opened.ids), sides
        X = check_matrix(X)
        self._check_width(X.shape[1], coefficients)
        return np.asarray(X @ coefficients.matrix().T), Rows(opened.ids), read_sides(given)

    def _in_buckets(self, table: LongTable) -> Buckets:
        return Buckets(table._open(self.reading))

    def _aligned(self, opened: Opened) -> tuple[FeaturesLike, Coefficients]:
        """The columns of X to use, and coefficients in the same order."""
        if (names := opened.names) is None:
            if self.named and self.ids.type != pa.int64():
                warn("X does not have valid feature names: taking its columns in order.")
        elif self.named or not opened.bare:  # bare names say nothing about the model's vertices
            if self.named or self.coefficients.knows(names).any():
                known, coef = self.match(names, "X")
                # In the model's order, so that the order of X changes no digit of a sum.
                at = look_up(self.ids, names)
                at = at[np.r_[known, False][at]]
                matched = Coefficients.of(names.take(at), coef[at].T, np.empty(0, bool))
                return opened.columns(at), matched
            if hint := other_spelling(self.ids, names[:MOST_COMPARED]):
                warn(f"No column of X names a feature: taking its columns in order.{hint}")
        # Unnamed columns are either all the features, or those of the X that was fitted.
        if not self.added or getattr(opened.values, "shape", ())[1:] == (len(self.ids),):
            return opened.values, self.coefficients
        given = np.delete(np.arange(len(self.ids)), self.added)
        coef = self.coefficients.matrix()[:, given]
        return opened.values, Coefficients.of(self.ids.take(given), coef, np.empty(0, bool))

    def _check_width(self, width: int, coefficients: Coefficients) -> None:
        if width != (count := len(coefficients.ids)):
            raise InputError(
                f"X has {width} features, but {self.owner} is expecting {count} features as input."
            )

    def find(self, names: pa.Array, sides: Collection[str] = ()) -> Found:
        """Look for the features among `names`, a shard at a time.

        The `sides`, such as the response, are no features even if added vertices have their names.
        """
        coefficients = self.coefficients
        is_side = look_up(names, pa.array(sides, pa.large_string())) >= 0
        known, coef = np.zeros(len(names), bool), np.zeros((len(names), len(coefficients.rows)))
        absent, needed = [], []
        n_absent = n_needed = 0
        for span, (ids, rows) in zip(coefficients.ids.spans, coefficients.shards(), strict=True):
            columns, at = np.arange(*span), look_up(ids, names)
            added = (columns >= self.added.start) & (columns < self.added.stop)
            beside = np.isin(columns, self.beside)
            there = (at >= 0) & ~beside & ~(added & np.r_[is_side, False][at])
            known[at[there]], coef[at[there]] = True, rows[there]
            lacking = ~(there | added | beside)
            used = lacking & rows.any(axis=1)
            absent += [] if n_absent > MOST_COMPARED else [ids.filter(lacking)]
            needed += [] if n_needed > MOST_COMPARED else [ids.filter(used)]
            n_absent, n_needed = n_absent + int(lacking.sum()), n_needed + int(used.sum())
        return Found(
            known, coef, pa.concat_arrays(absent), n_absent, pa.concat_arrays(needed), n_needed
        )

    def match(
        self, names: pa.Array, label: str, sides: Collection[str] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which of `names` are features, and a row of coefficients for each name.

        The data called `label` is refused if it lacks a feature whose coefficient is not zero.
        """
        found, knows = self.find(names, sides), self.coefficients.knows
        if not found.n_absent:
            return found.known, found.coef
        numbered = names.filter(pc.match_substring_regex(convert(names, "string"), r"\d$"))
        shifted = other_origin([numbered], knows, "model's features") if len(numbered) else ""
        missing, count = found.needed, found.n_needed
        if (shifted or not found.known.any()) and not count:  # the names are at fault
            missing, count = found.absent, found.n_absent
        if count:
            others = names.filter(~found.known)[:MOST_COMPARED]
            hint = other_spelling(missing, others)
            hint = (hint or suggestion(missing[0].as_py(), others.to_pylist())) + shifted
            total = int(found.known.sum()) + found.n_absent
            lack = f"{label} lacks {count:,} of the model's {total:,} features: {_few(missing)}."
            if shifted or not (self.lenient and found.known.any()):
                raise InputError(f"{lack} Add them.{hint} Its features are {_few(names)}.")
            warn(f"{lack} They count as zeros for the model that is compared with.{hint}")
        return found.known, found.coef

    def times_long(self, table: Buckets) -> tuple[np.ndarray, pa.Array]:
        """The products for a long table, and its samples in order."""
        sums = table.times(self.without_beside(), self.covariates[1])
        self.check_known(sums.n_known, sums.n_entries)
        self.check_covariates(sums.n_having, len(sums.samples))
        return sums.scores, sums.samples

    def times_nested(self, table: NestedInput) -> list[NestedSums]:
        """The products for a nested table, in batches."""
        covariates = self.covariates[1]
        if not (batches := times_nested(table, self.without_beside(), covariates)):
            raise InputError("The table has no rows.")
        sums = [batch.sums for batch in batches]
        n_samples = sum(len(each.scores) for each in sums)
        self.check_known(sum(each.n_known for each in sums), sum(each.n_entries for each in sums))
        plain = look_up(covariates, pa.array(table.reading["plain"], pa.large_string())) >= 0
        n_having = np.where(plain, n_samples, np.sum([each.n_having for each in sums], axis=0))
        self.check_covariates(n_having, n_samples)
        return batches

    def without_beside(self) -> Coefficients:
        """The coefficients, with zeros for the covariates that X does not supply."""
        if not self.beside:
            return self.coefficients
        rows = [_zeroed(row, np.array(self.beside)) for row in self.coefficients.rows]
        return replace(self.coefficients, rows=rows)

    @cached_property
    def covariates(self) -> tuple[np.ndarray, pa.Array]:
        """The columns and ids of the unpenalised features that X should have."""
        columns = np.setdiff1d(self.training.covariates, self.beside).astype(int)
        columns = columns[np.any([row.take(columns) for row in self.coefficients.rows], axis=0)]
        return columns, self.coefficients.ids.take(columns)

    def check_known(self, n_known: int, n_entries: int) -> None:
        """Report the entries of a sparse X whose features the model does not know."""
        if n_entries and not n_known:
            raise InputError(
                "No row of the long table names a feature of the model, whose features are "
                f"{_few(self.coefficients.ids.head(_SHOWN))}. Check its feature column."
            )
        if n_known < n_entries and not self.lenient:
            warn(
                f"{n_entries - n_known:,} of {n_entries:,} rows name features unknown to the "
                f"model: ignored. {self.about_unknown}"
            )

    def check_covariates(self, n_having: np.ndarray, n_samples: int) -> None:
        """Where a missing entry means 0, a covariate that was left out would go unnoticed."""
        columns, ids = self.covariates
        complete, absent = np.isin(columns, self.training.complete), n_having == 0
        cure = "Add those rows, with the value 0 where that is meant."
        if (complete & absent).any() and not self.lenient:
            raise InputError(
                f"No sample has the covariates {_few(ids.filter(complete & absent))}, which every "
                f"training sample had. {cure}"
            )
        if (doubtful := absent | (complete & (n_having < n_samples))).any():
            warn(
                f"The covariates {_few(ids.filter(doubtful))} are missing for up to "
                f"{n_samples - n_having[doubtful].min():,} of {n_samples:,} samples, and count as "
                f"0 there. {cure}"
            )


def product(X: FeaturesLike, coef: np.ndarray) -> np.ndarray:
    """``X @ coef``, for the values that a fit would accept."""
    if not X.shape[0]:
        return np.empty((0, coef.shape[1]))
    return np.asarray(check_matrix(X) @ coef)


def _times(part: FeaturesLike, _: int, sent: Coefficients) -> np.ndarray:
    return product(part, sent.matrix().T)


def _few(ids: pa.Array) -> str:
    return some(ids[:_SHOWN].to_pylist())


def _zeroed(row: Sharded, columns: np.ndarray) -> Sharded:
    shards = list(row.shards)
    for k, (low, high) in enumerate(row.spans):
        if len(inside := columns[(columns >= low) & (columns < high)]):
            values = np.array(shards[k].load())
            values[inside - low] = 0.0
            shards[k] = put_shard(None, values)
    return Sharded(shards, row.folder)


def _check_listed(samples: pa.Array, sides: Mapping[str, Side]) -> None:
    """Compare a long table's samples with those of y or, failing that, of the offsets."""
    if "y" in sides:
        listed = by_response(sides)[0]
        strays = samples.filter(look_up(samples, as_ids(listed)) < 0)
        check_strays(strays, len(strays), listed, len(strays) < len(samples))
    elif isinstance(offset := sides["offset"].values, pd.Series):
        cure = "To predict one from its offset alone, give it a row with the value 0."
        warn_of_no_entries(as_ids(offset.index), samples, "offset", cure)


def warn_of_no_entries(listed: pa.Array, samples: pa.Array, label: str, cure: str) -> None:
    """A fit takes a listed sample with no entries as all zeros, but it gets no prediction."""
    if len(unused := listed.filter(look_up(listed, samples) < 0)):
        warn(
            f"{len(unused):,} samples of {label} have no entries in the long table, so they get no "
            f"prediction: {_few(unused)}. {cure}"
        )
