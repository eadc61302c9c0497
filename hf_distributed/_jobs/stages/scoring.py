"""Applying stored models to DATA in any layout, for `predict` and `evaluate`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._graph.dictionary import id_type
from ..._model.inputs.ids import look_up
from ..._model.record.long_scores import Buckets
from ..._model.record.prediction import product
from ..._runtime.cluster.scratch import Parcel
from ..._runtime.cluster.tasks import run_tasks, worker_threads
from ..._runtime.errors import InputError, some, warn
from ..._runtime.limits import MAX_COLUMNS
from ..._runtime.progress import progress
from ..._tables.features.long import LongInput, is_nested, open_cells, open_long
from ..._tables.features.matrices import MatrixInput, open_matrix
from ..._tables.features.nested import nested_columns, open_nested
from ..._tables.features.roles import NO_VALUE, Reading
from ..._tables.features.transposed import open_transposed, read_values
from ..._tables.features.wide import SideColumn, open_named, open_wide, read_wide
from ..._tables.rows.ids import as_ids
from ..._tables.rows.pieces import Piece
from ..._tables.rows.table import Table
from ..flags import ScoringFlags, text_options
from ..inputs.joining import BySample, id_columns, open_second, read_by_sample, strings
from ..inputs.layouts import layout_for_model, names_long, says_long
from ..inputs.loading import blank_samples, sample_column, sample_ids, transposed_ids
from ..inputs.open import feature_ids
from .stored_model import StoredModel

_WAVE = 4  # pieces for each thread, so that the driver never holds the results of all


class Scored(NamedTuple):
    """Some samples' ids if they have any, and the name of that column.

    `scores` has a row for each sample, with the columns of each model in turn. `sides` are the
    other columns that were asked for, and `n_blank` more samples had no response. If DATA is
    `long`, this is its only batch, and a sample that is not in it is all zeros.
    """

    ids: pa.Array | None
    id_name: str | None
    scores: np.ndarray
    sides: Sequence[np.ndarray] = ()
    n_blank: int = 0
    long: bool = False


@dataclass(frozen=True)
class Scoring:
    """DATA is read as the first of the `models` would have it, and must hold the `sides`.

    If it cannot hold them, the `cure` says where they go. If it is `joined` to a second file, it
    needs sample ids.
    """

    options: ScoringFlags
    models: Sequence[StoredModel]
    sides: Sequence[SideColumn]
    joined: bool
    cure: str

    @property
    def model(self) -> StoredModel:
        return self.models[0]

    @property
    def no_features(self) -> list[str]:
        """The columns that have other roles."""
        names = [*self.model.columns.values(), *self.model.responses, self.options.id]
        return [str(name) for name in (*names, *(side.name for side in self.sides)) if name]

    def match(self, names: pa.Array, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Which of `names` any model knows, and a row of all their coefficients for each."""
        matches = [model.linear.match(names, label, self.no_features) for model in self.models]
        known = np.any([known for known, _ in matches], axis=0)
        return known, np.hstack([coef[known] for _, coef in matches])

    def require_sides(self, names: Sequence[object] = ()) -> None:
        """Refuse DATA whose columns about the samples are just `names`, if it lacks a side."""
        present = {str(name).casefold() for name in names}
        for side in self.sides:
            if str(side.name).casefold() not in present:
                raise InputError(
                    f"The model needs the {side.option} {side.name!r}, and {self.options.data} "
                    f"has no such column about its samples. {self.cure}"
                )


def products(scoring: Scoring) -> Iterator[Scored]:
    """``X @ coef`` for DATA, in batches."""
    options, model = scoring.options, scoring.model
    if matrix := open_matrix(options.data, text_options(options)):
        if options.layout or options.sample or options.value:  # released, so not refused
            warn(
                f"The format of {options.data} fixes its layout, so --layout, "
                "--sample and --value are ignored."
            )
        return _of_matrix(scoring, matrix)
    if options.layout == "long" or (options.layout is None and _is_plainly_long(scoring)):
        return _of_long(scoring)
    # These may show that the first row is a header. No table has more columns than this.
    features = model.record.coefficients.ids.head(MAX_COLUMNS).cast(pa.large_string()).to_pylist()
    values, key = [*(side.name for side in scoring.sides), *features], model.columns.get("id")
    try:
        table = open_named(options.data, [options.id, key, *values], text_options(options))
    except InputError:  # a long table needs no header, and its own reader may do better
        roles = options.sample or options.feature or options.value or scoring.joined
        if roles or model.layout == "long":
            return _of_long(scoring)
        raise
    if not (layout := "transposed" if table.framed else options.layout):
        found = model.linear.find(strings(table.names), scoring.no_features)
        layout = layout_for_model(
            options, table, options.data, model.linear, found, model.layout, scoring.joined
        )
    if layout == "long":
        return _of_long(scoring)
    if layout == "nested" or (options.layout == "wide" and is_nested(table, options.feature)):
        return _of_nested(scoring, table)
    if layout == "transposed":
        return _of_transposed(scoring, table)
    if model.layout in ("transposed", "matrix") and model.record.named:
        key = next(iter(id_columns(table, ["sample"], values)), None) or key  # the fit named none
    return _of_wide(scoring, table, key)


def _is_plainly_long(scoring: Scoring) -> bool:
    """Whether the flags or the header say so, which spares a search of a large model."""
    options, reading = scoring.options, scoring.model.linear.reading or {}
    with suppress(InputError):
        table = open_cells(options.data, text_options(options))
        fitted = all(reading.get(role) in table.names for role in ("sample", "feature"))
        narrow = len(table.names) < scoring.model.record.n_features
        long = says_long(options) or (narrow and (fitted or names_long(table.names)))
        return long and not nested_columns(table)
    return False


def _of_wide(scoring: Scoring, table: Table, fitted_key: str | None) -> Iterator[Scored]:
    options, names = scoring.options, strings(table.names)
    scoring.require_sides(table.names)
    key = options.sample or options.id
    if key is None and table.has(fitted_key):
        key = fitted_key
    features: list[str] | None = None
    if _by_name(scoring.model, names):
        known, coef = scoring.match(names, table.label)
        features = names.filter(known).to_pylist()
    if scoring.joined:
        key = key or next(iter(id_columns(table, [key], features or ())), None)
    opened = open_wide(table, id=key, sides=scoring.sides, features=features, leave_out=True)
    if features is None:
        count = len(opened.feature_names)
        coef = np.hstack([_in_order(model, count, options.data) for model in scoring.models])
    sent, size = Parcel({"coef": coef.ravel()}), _WAVE * len(worker_threads())
    with progress("predict", len(opened.pieces)) as bar:
        for start in range(0, len(opened.pieces), size):
            jobs = [(piece, sent) for piece in opened.pieces[start : start + size]]
            for batches in run_tasks("predict", _times_rows, jobs):
                yield from (batch._replace(id_name=opened.id_name) for batch in batches)
                bar.advance()


def _by_name(model: StoredModel, names: pa.Array) -> bool:
    """A model that was fitted to an array takes columns in order, unless they have its names."""
    if model.record.named:
        return True
    found = model.linear.find(names)
    spelt = id_type(found.absent) == "string"  # numbers may only count the columns
    return not found.n_absent or (spelt and bool(found.known.any()))


def _in_order(model: StoredModel, count: int, label: str) -> np.ndarray:
    if model.record.named or count != model.record.n_features:
        raise InputError(
            f"The model has {model.record.n_features:,} unnamed features, and {label} has "
            f"{count:,} columns. Give one for each, in order, and any --id."
        )
    return model.record.coef.T


def _times_rows(piece: Piece, sent: Parcel) -> list[Scored]:
    coef = sent.open()["coef"].to_numpy()
    return [
        Scored(
            batch.ids,
            None,
            product(batch.X, coef.reshape(batch.X.shape[1], -1)),
            [side.to_numpy(zero_copy_only=False) for side in batch.sides],
            batch.n_blank,
        )
        for batch in read_wide(piece)
    ]


def _of_transposed(scoring: Scoring, table: Table) -> Iterator[Scored]:
    scoring.require_sides()
    opened = open_transposed(table, scoring.options.feature)
    names, starts = transposed_ids(opened, scoring.model.record.coefficients.knows)
    known, coef = scoring.match(names, opened.label)
    masks = np.split(known, starts)
    coefs = np.split(coef, np.cumsum([mask.sum() for mask in masks])[:-1])
    jobs = list(zip(opened.pieces, masks, coefs, strict=True))
    scores = np.sum(run_tasks("predict", _times_columns, jobs), axis=0)
    yield Scored(strings(opened.samples), "sample", scores)


def _times_columns(piece: Piece, keep: np.ndarray, coef: np.ndarray) -> np.ndarray:
    total, start = np.zeros((piece.plan, coef.shape[1])), 0
    for values in filter(len, read_values(piece, keep)):
        total += product(values.T, coef[start : start + len(values)])
        start += len(values)
    return total


def _of_long(scoring: Scoring) -> Iterator[Scored]:
    scoring.require_sides()
    opened = _open_long(scoring.options, scoring.model.linear.reading)
    buckets, name = Buckets(opened), str(opened.reading["sample"])
    scores, ids = scoring.model.linear.times_long(buckets)
    for model in scoring.models[1:]:
        theirs = _open_for_other(scoring.options, model, opened.reading)
        alike = theirs.reading == opened.reading
        more = model.linear.times_long(buckets if alike else Buckets(theirs))[0]
        scores = np.hstack([scores, more])
    yield Scored(ids, "sample" if name.isdigit() else name, scores, long=True)


def _open_long(options: ScoringFlags, like: Reading | None) -> LongInput:
    return open_long(
        options.data,
        sample=options.sample,
        feature=options.feature,
        value=options.value,
        repeats=options.repeats,
        like=like,
        options=text_options(options),
    )


def _open_for_other(options: ScoringFlags, model: StoredModel, first: Reading) -> LongInput:
    """The same samples, with the values that `model` was fitted on. Others would handicap it."""
    theirs = model.linear.reading or first
    like = theirs | {
        "sample": first["sample"],
        "repeats": theirs.get("repeats") or first["repeats"],
    }
    if theirs["value"] is None and first["value"] is not None and "known_by" not in theirs:
        like["value"] = NO_VALUE  # the first model's column was not there for its fit
    try:
        return _open_long(options, like)
    except InputError as error:
        raise InputError(f"For {model.path}: {error}") from None


def _of_nested(scoring: Scoring, table: Table) -> Iterator[Scored]:
    scoring.require_sides(table.names)
    options, by_model = scoring.options, []
    keys = options.id, scoring.model.columns.get("id")
    for model in scoring.models:  # each may use other plain columns
        reading = model.linear.reading or {}
        plain = reading.get("plain")
        if plain and model.lenient and (gone := set(plain) - set(table.names)):
            warn(f"{table.label} lacks {some(gone)}, which count as zeros for {model.path}.")
            plain = [name for name in plain if name not in gone]
        opened = open_nested(
            table,
            id=options.sample or next((key for key in keys if key in table.names), None),
            sides=scoring.sides,
            feature=options.feature,
            value=options.value,
            repeats=options.repeats,
            ignored=scoring.no_features,
            like=reading,
            plain=plain,
        )
        by_model.append(model.linear.times_nested(opened))
    for batches in zip(*by_model, strict=True):
        first, scores = batches[0], np.hstack([batch.sums.scores for batch in batches])
        sides = [side.to_numpy(zero_copy_only=False) for side in first.sides]
        yield Scored(first.sums.samples, opened.id_name, scores, sides, first.n_blank)


def _of_matrix(scoring: Scoring, opened: MatrixInput) -> Iterator[Scored]:
    options, knows = scoring.options, scoring.model.record.coefficients.knows
    matrix, label = opened.read(), options.data
    scoring.require_sides(list(matrix.columns))
    names = feature_ids(matrix.labels, options.feature, knows, label)
    if opened.kind == "libsvm" and knows(names).any():
        known, coef = _match_sparse(scoring, names, matrix.X)
    else:
        known, coef = scoring.match(names, label)
    scores = product(matrix.X if known.all() else matrix.X[:, np.flatnonzero(known)], coef)
    ids, count = sample_ids(matrix, options.id), len(scores)
    if (blank := blank_samples(matrix, scoring.sides)).any():
        matrix, scores = replace(matrix, columns=matrix.columns[~blank]), scores[~blank]
        ids = None if ids is None else ids.filter(~blank)
    sides = [sample_column(matrix, side, label) for side in scoring.sides]
    yield Scored(ids, "sample", scores, sides, count - len(scores))


def _match_sparse(scoring: Scoring, names: pa.Array, X: np.ndarray) -> tuple[np.ndarray, ...]:
    """In a LIBSVM file an absent index is a zero, so only covariates and strangers are reported."""
    linear, founds = scoring.model.linear, [model.linear.find(names) for model in scoring.models]
    counts = np.bincount(X.nonzero()[1], minlength=len(names))
    if len(unknown := names.filter(~founds[0].known & (counts > 0))):  # as in a count from 0
        warn(
            f"{scoring.options.data} has {len(unknown):,} features that the model does not know, "
            f"which are ignored: {some(unknown[:6].to_pylist())}. The model's are "
            f"{some(linear.coefficients.ids.head(6).to_pylist())}. {linear.about_unknown}"
        )
    linear.check_covariates(np.r_[counts, 0][look_up(linear.covariates[1], names)], X.shape[0])
    known = np.any([found.known for found in founds], axis=0)
    return known, np.hstack([found.coef[known] for found in founds])


def read_second(
    file: str, sides: Sequence[SideColumn], first: Scored, scoring: Scoring
) -> BySample:
    """Read a second file about the samples. DATA's `first` batch shows which column has the ids."""
    options, columns = scoring.options, scoring.model.columns
    table = open_second(file, [options.id, first.id_name, *(side.name for side in sides)], options)
    if first.ids is None:
        raise InputError(f"The data has no sample ids to join {table.label} on. Pass --id.")
    key = options.id if table.has(options.id) else None
    likely = [columns.get("id"), options.sample, columns.get("sample"), first.id_name]
    return read_by_sample(table, sides, key, likely, as_ids(first.ids))
