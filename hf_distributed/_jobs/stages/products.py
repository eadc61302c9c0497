"""Feeding a table of any layout and format to a model's `Linear`, a run of samples at a time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._model.inputs.long_table import LongTable
from ..._model.record.coefficients import Coefficients
from ..._model.record.fitted import Fitted
from ..._model.record.prediction import Linear, in_waves, product
from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.errors import InputError, some, warn
from ..._runtime.limits import MAX_COLUMNS
from ..._runtime.progress import progress
from ..._tables.features.long import long_columns, open_long
from ..._tables.features.matrices import MatrixInput, open_matrix
from ..._tables.features.side import SideColumn, open_named
from ..._tables.features.transposed import open_transposed, read_values
from ..._tables.features.wide import open_wide, read_wide
from ..._tables.rows.headers import long_header
from ..._tables.rows.pieces import Piece
from ..._tables.rows.table import Table, open_table
from ..flags import PredictFlags, text_options
from ..inputs.joining import id_columns, strings
from ..inputs.layouts import ROLES, feature_ids, layout_for_model
from ..inputs.loading import sample_column, sample_ids
from ..inputs.transposing import transposed_ids

OFFSETS_NEEDED = "--offsets FILE is needed if, and only if, the model was fitted with --offset."


class Scored(NamedTuple):
    """Some samples' ids if they have any, the name of that column, and a row of scores for each."""

    ids: pa.Array | None
    id_name: str | None
    scores: np.ndarray


@dataclass(frozen=True)
class Scoring:
    """What `predict` is asked to do.

    `columns` maps each role, such as "id" or "offset", to the column that had it in the fit, and
    `was` is that fit's layout. A model that was fitted in Python has neither.
    """

    options: PredictFlags
    model: Fitted
    columns: dict[str, str]
    was: object

    @cached_property
    def linear(self) -> Linear:
        return Linear(self.model.coefficients, self.model.named, self.model.estimator)

    @property
    def offset(self) -> list[SideColumn]:
        name = self.columns.get("offset")
        return [] if name is None else [SideColumn(name, "offset", "numbers")]

    @property
    def offset_in_data(self) -> list[SideColumn]:
        return [] if self.options.offsets else self.offset


def products(scoring: Scoring) -> Iterator[Scored]:
    """``X @ coef`` for DATA, plus any offsets that DATA holds."""
    options, model, was = scoring.options, scoring.model, scoring.was
    if matrix := open_matrix(options.data, text_options(options)):
        if options.layout or options.sample or options.value:  # released, so not refused
            warn(
                f"The format of {options.data} fixes its layout, so --layout, "
                "--sample and --value are ignored."
            )
        return _of_matrix(scoring, matrix)
    # These may show that the first row is a header. No table has more columns than this.
    features = model.coefficients.ids.head(MAX_COLUMNS).cast(pa.large_string()).to_pylist()
    values = [*(side.name for side in scoring.offset), *features]
    key = scoring.columns.get("id")
    try:
        table = open_named(options.data, [options.id, key, *values], text_options(options))
    except InputError:  # a long table needs no header, and its own reader may do better
        roles = options.sample or options.feature or options.value or options.offsets
        if roles or "long" in (options.layout, was):
            return _of_long(scoring)
        raise
    fitted_roles = all(scoring.columns.get(role) in table.names for role in ROLES)
    layout = "transposed" if table.framed else options.layout
    layout = layout or layout_for_model(options, table, model, was, fitted_roles)
    if layout == "long":
        return _of_long(scoring)
    if layout == "transposed":
        return _of_transposed(scoring, table)
    if was in ("transposed", "matrix") and model.named:  # such a fit named no column of ids
        key = next(iter(id_columns(table, ["sample"], values)), None) or key
    return _of_wide(scoring, table, key)


def _of_wide(scoring: Scoring, table: Table, fitted_key: str | None) -> Iterator[Scored]:
    options, linear, sides = scoring.options, scoring.linear, scoring.offset_in_data
    known, key = {name.casefold() for name in table.names}, options.sample or options.id
    features = linear.ids.cast(pa.large_string()).to_pylist()
    if key is None and fitted_key is not None and fitted_key.casefold() in known:
        key = fitted_key
    if options.offsets or options.covariates:  # a join needs the ids
        key = key or next(iter(id_columns(table, [key], features)), None)
    if sides and str(sides[0].name).casefold() not in known:
        raise InputError(
            f"The model needs the offset {sides[0].name!r}. Add it to {options.data}, or pass "
            "--offsets FILE."
        )
    in_order = not linear.named and not set(features) <= set(table.names)  # fitted on an array
    opened = open_wide(table, id=key, sides=sides, features=None if in_order else features)
    if len(opened.feature_names) != len(features):
        raise InputError(
            f"The model has {len(features):,} unnamed features, and {options.data} has "
            f"{len(opened.feature_names):,} columns. Give one for each, in order, and any --id."
        )
    with progress("predict", len(opened.pieces)) as bar:
        for wave in in_waves(_times_rows, opened.pieces, linear.coefficients.for_tasks()):
            for batches in wave:
                yield from (Scored(ids, opened.id_name, scores) for ids, scores in batches)
                bar.advance()


def _times_rows(piece: Piece, sent: Coefficients) -> list[tuple[pa.Array | None, np.ndarray]]:
    coef = sent.matrix().T
    return [
        (batch.ids, product(batch.X, coef) + sum(side.to_numpy()[:, None] for side in batch.sides))
        for batch in read_wide(piece)
        if len(batch.X)
    ]


def _of_transposed(scoring: Scoring, table: Table) -> Iterator[Scored]:
    if scoring.offset_in_data:
        raise InputError(OFFSETS_NEEDED)
    opened, linear = open_transposed(table, scoring.options.feature), scoring.linear
    names, starts = transposed_ids(opened, linear.coefficients.knows)
    linear.require(names, opened.label)
    known, coef = linear.match(names)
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
    if scoring.offset_in_data:
        raise InputError(OFFSETS_NEEDED)
    options = scoring.options
    table = open_table(options.data, text_options(options), long_header)
    fitted = {role: name for role, name in scoring.columns.items() if name in table.names}
    sample, feature, value = (getattr(options, role) or fitted.get(role) for role in ROLES)
    opened = open_long(table, sample=sample, feature=feature, value=value)
    name = table.names[long_columns(table, sample, feature, value)[0]]
    scores, ids = scoring.linear.times_long(LongTable(opened))
    yield Scored(ids, "sample" if name.isdigit() else name, scores)


def _of_matrix(scoring: Scoring, opened: MatrixInput) -> Iterator[Scored]:
    options, linear = scoring.options, scoring.linear
    matrix, label = opened.read(), options.data
    names = feature_ids(matrix.labels, options.feature, linear.coefficients.knows, label)
    known, coef = linear.match(names)
    if opened.kind != "libsvm" or not known.any():
        linear.require(names, label)
    elif len(unknown := np.intersect1d(np.flatnonzero(~known), matrix.X.nonzero()[1])):
        # An absent index is a zero, so a count from 0 in place of 1 shows only in this way.
        warnings.warn(
            f"{label} has {len(unknown):,} features that the model does not know, which are "
            f"ignored: {some(names.take(unknown[:6]).to_pylist())}. The model's are "
            f"{some(linear.ids[:6].to_pylist())}.",
            UserWarning,
            stacklevel=2,
        )
    scores = product(matrix.X if known.all() else matrix.X[:, np.flatnonzero(known)], coef)
    for side in scoring.offset_in_data:
        if side.name not in matrix.columns:
            raise InputError(OFFSETS_NEEDED)
        scores = scores + sample_column(matrix, side, label)[:, None]
    yield Scored(sample_ids(matrix, options.id), "sample", scores)
