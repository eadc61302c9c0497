"""What a search keeps of each fit's held-out predictions, in a space that no data can outgrow.

A *unit* is what can be taken as independent of the rest: a sample, a group, or a run of rows of a
time series. The units are dealt into a few hundred *batches* at most. A *cell* is the part of a
batch that one fold holds out. A fit's *tally* has a column for each cell, with the sum of its
losses in the first row, and the sums that each measure needs in the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._solve.objective.losses import Cox, Poisson
from ..fit.training import Response, TrainingData
from ..record.fitted import class_numbers, class_scores, predictions
from .measures import CoxLosses, Pairs, poisson_deviance, sample_losses, squared_error
from .splits import Fold, look_ahead

_MOST_BATCHES = 240
_LEAST_RUNS = 12  # of a series, however long its memory


class Measure(NamedTuple):
    """It is a ratio of two sums: of `error` and its total, of right pairs, or of right classes."""

    name: str
    of_pairs: bool = False
    error: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    column: int = 0  # of the response


class _Held(NamedTuple):
    """Some held-out rows. `batches` has the batch of each cell, and `pairs` is by class."""

    rows: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    batches: np.ndarray
    firsts: np.ndarray  # each cell's first sample, as an index of `rows`
    pairs: dict[int, Pairs]

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, values, len(self.batches))

    def mean_over_classes(self, values: list[np.ndarray]) -> np.ndarray:
        return self.sums(sum(values, np.zeros(len(self.rows)))) / max(len(values), 1)


def response_numbers(response: Response) -> np.ndarray:
    """A row for each sample, with its class's number, its responses, or its time and event."""
    loss = response.losses[0]
    if response.classes is not None:
        return np.searchsorted(response.classes, response.labels)[:, None].astype(float)
    return np.column_stack([loss.times, loss.y[0]]) if isinstance(loss, Cox) else loss.y.T


class Tallier:
    """Makes the tallies of one search, and adds them up by batch.

    Each fold has its own model, so pairs are compared within folds. If no fold has a pair, the
    folds are `pooled`, and a tally ends with the linear predictors of each cell's first sample.
    """

    def __init__(
        self, data: TrainingData, folds: Sequence[Fold], groups: np.ndarray | None
    ) -> None:
        self.response, self.y = data.response, response_numbers(data.response)
        loss = self.response.losses[0]
        self.loss_name, self.measures = loss.name, _measures(self.response)
        self.cox = CoxLosses(loss) if isinstance(loss, Cox) else None
        self.unit_name, self.units = _units(self.response, folds, groups)
        self.batch_of = _deal(self.units, folds, self.unit_name == "run")
        self.folds = []
        for fold in folds:
            rows, times = np.unique(fold.held[data.weights[fold.held] > 0], return_counts=True)
            self.folds.append(self._held_part(rows, data.weights[rows] * times))
        self.pooled = self.measures[0].of_pairs and not any(held.pairs for held in self.folds)
        self.height = 1 + len(self.measures) + (self.response.n_rows if self.pooled else 0)

    def _held_part(self, rows: np.ndarray, weights: np.ndarray) -> _Held:
        batches, firsts, cells = np.unique(self.batch_of[rows], True, True)
        y, pairs = self.y[rows], {}
        if self.cox is not None and len(rows):
            pairs = {0: Pairs(y[:, 0], y[:, 1] > 0, weights)}
        elif self.response.classes is not None:
            positives = [1] if self.response.n_rows == 1 else np.unique(y).astype(int).tolist()
            zeros = np.zeros(len(rows))
            pairs = {k: Pairs(zeros, y[:, 0] == k, weights) for k in positives if len(rows)}
        pairs = {k: of_class for k, of_class in pairs.items() if of_class.exist}
        return _Held(rows, weights, cells, batches, firsts, pairs)

    def tally(
        self, k: int, f: Sequence[np.ndarray], training: np.ndarray, mean_loss: float
    ) -> np.ndarray:
        """Of fold k's fit, from each problem's linear predictors, and the `training` weights."""
        held = self.folds[k]
        scores = np.vstack([part[:, held.rows] for part in f]).T
        if self.cox is None:
            problems = zip(self.response.losses, f, strict=True)
            losses = sum(sample_losses(loss, part, held.rows) for loss, part in problems)
        else:
            both = training + np.bincount(held.rows, held.weights, len(training))
            losses = self.cox.of(f[0][0], both, held.rows)
            # The held-out rows also move the baseline, which they pay for evenly.
            losses += mean_loss - held.weights @ losses / held.weights.sum()
        sums = [held.sums(held.weights * losses)]
        sums += [self._sums(measure, held, scores) for measure in self.measures]
        return np.vstack([*sums, *(scores[held.firsts].T if self.pooled else ())])

    def _sums(self, measure: Measure, held: _Held, scores: np.ndarray) -> np.ndarray:
        if measure.of_pairs:
            risks = scores if self.cox is not None else class_scores(self.loss_name, scores)
            return held.mean_over_classes([p.right(risks[:, k]) for k, p in held.pairs.items()])
        y = self.y[held.rows, measure.column]
        if measure.error is None:
            return held.sums(np.where(class_numbers(scores) == y, held.weights, 0.0))
        with np.errstate(all="ignore"):  # a wild fit may overflow, and is then never chosen
            means = predictions(self.loss_name, None, scores[:, [measure.column]])
            return held.sums(held.weights * measure.error(y, means))

    def first(self, n_folds: int) -> "Batches":
        return Batches(self, self.folds[:n_folds])


class Batches:
    """The batches that some of the folds hold out.

    `weights` has each batch's weight, and `totals` its part of each measure's denominator.
    """

    def __init__(self, tallier: Tallier, folds: list[_Held]) -> None:
        self.tallier = tallier
        self.rows = np.concatenate([held.rows for held in folds])
        self.row_weights = np.concatenate([held.weights for held in folds])
        cells = np.concatenate([held.batches for held in folds])
        self._order = np.argsort(cells, kind="stable")
        self._starts = np.unique(cells[self._order], return_index=True)[1]
        self._cell_weights = np.concatenate([held.sums(held.weights) for held in folds])
        self._firsts = np.concatenate([held.rows[held.firsts] for held in folds])
        self.weights = self.summed(self._cell_weights)
        self.totals = np.array([self._total(measure, folds) for measure in tallier.measures])

    def summed(self, by_cell: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_cell[..., self._order], self._starts, axis=-1)

    def _total(self, measure: Measure, folds: list[_Held]) -> np.ndarray:
        if measure.of_pairs:
            shares = ([pairs.shares for pairs in held.pairs.values()] for held in folds)
            return self.summed(np.concatenate(list(map(_Held.mean_over_classes, folds, shares))))
        if measure.error is None:
            return self.weights
        y = self.tallier.y[:, measure.column]
        if not np.ptp(y[self.rows]):
            return np.zeros(len(self.weights))
        mean = np.average(y[self.rows], weights=self.row_weights)
        errors = [held.sums(held.weights * measure.error(y[held.rows], mean)) for held in folds]
        return self.summed(np.concatenate(errors))

    def parts(self, tallies: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's part of a measure's numerator, for each tally, and of its denominator."""
        measure, totals = self.tallier.measures[number], self.totals[number]
        if measure.of_pairs and self.tallier.pooled:
            scores = tallies[:, 1 + len(self.totals) :].swapaxes(1, 2)
            return self.pooled(scores, self._firsts, self._cell_weights)
        sums = self.summed(tallies[:, 1 + number])
        return sums if measure.error is None else totals - sums, totals

    def pooled(
        self, scores: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`parts` of the pairs among `rows`, whatever their folds. Each fit has its `scores`."""
        held, measure = self.tallier._held_part(rows, weights), self.tallier.measures[0]
        right = np.array([self.tallier._sums(measure, held, of_fit) for of_fit in scores])
        return right, held.mean_over_classes([pairs.shares for pairs in held.pairs.values()])


def _measures(response: Response) -> list[Measure]:
    """The main measure first."""
    if response.losses[0].survival:
        return [Measure("concordance", True)]
    if response.classes is not None:
        return [Measure("AUC" if response.n_rows == 1 else "mean AUC", True), Measure("accuracy")]
    errors = {"R2": squared_error}
    if isinstance(response.losses[0], Poisson):
        errors = {"deviance explained": poisson_deviance} | errors
    names = [f" of {'response ' if n.isdigit() else ''}{n}" for n in response.names or ()] or [""]
    return [
        Measure(measure + name, False, error, column)
        for measure, error in errors.items()
        for column, name in enumerate(names)
    ]


def _units(
    response: Response, folds: Sequence[Fold], groups: np.ndarray | None
) -> tuple[str, np.ndarray]:
    """What a unit is, and each row's unit."""
    if groups is not None:
        return "group", pd.factorize(groups)[0]
    n_held = len(np.unique(np.concatenate([fold.held for fold in folds])))
    # The errors of a time series are alike in rows that are close.
    n_rows, length = len(response.weights), int(np.sqrt(n_held) / 2) if look_ahead(folds) else 1
    y = response.losses[0].y[0]
    # Rows that are sorted by their class change it seldom, and are no series.
    if response.strata is None or np.count_nonzero(np.diff(y)) > 2 * _LEAST_RUNS:
        length = max(length, min(_memory(y), n_held // _LEAST_RUNS))
    return ("run", np.arange(n_rows) // length) if length > 1 else ("sample", np.arange(n_rows))


def _memory(y: np.ndarray) -> int:
    """The length of a run that outlasts the likeness of neighbouring responses, if they have any.

    It is twice the integrated autocorrelation time of a first-order autoregression.
    """
    centred = y - y.mean()
    likeness = centred[1:] @ centred[:-1] / (centred @ centred) if np.ptp(y) else 0.0
    if likeness < max(0.3, 4 / np.sqrt(len(y))):
        return 1
    return int(2 * (1 + likeness) / (1 - likeness))


def _deal(units: np.ndarray, folds: Sequence[Fold], in_order: bool) -> np.ndarray:
    """Each row's batch. A batch's units share a fold where they can, so that the cells are few."""
    first_fold = np.full(units.max() + 1, len(folds))
    for k, fold in reversed(list(enumerate(folds))):
        first_fold[units[fold.held]] = k
    held = np.flatnonzero(first_fold < len(folds))
    if not in_order:
        held = np.random.default_rng(0).permutation(held)
        held = held[np.argsort(first_fold[held], kind="stable")]
    batches = np.zeros(len(first_fold), int)
    batches[held] = np.arange(len(held)) * min(_MOST_BATCHES, len(held)) // len(held)
    return np.asarray(batches[units])
