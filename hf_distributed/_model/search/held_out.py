"""The chosen model on each fold: its held-out predictions, its selection and its appraisal."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._solve import by_lane
from ..fit.path import Fit, Path
from ..fit.selection import rank, select, union
from ..record.search import Candidate, HeldOut, SearchRecord, shares_of
from .appraisal import Appraiser, loss_errors
from .folds import Folded, FoldPath, Runner, Tried
from .splits import are_lopsided, count_copies

_COUNT_GROWTH = 1.1  # between two numbers of features that are tried
_MOST_COUNTS = 60  # since each costs a pass over X


class Checked(NamedTuple):
    """The chosen fit on one fold, beside a model with no features."""

    scores: np.ndarray
    null_scores: np.ndarray
    tallies: np.ndarray  # of those two
    fingerprints: np.ndarray | None  # of all the rows of X, from the first fold alone
    columns: np.ndarray  # of X, which it selects


def refit_folds(
    folded: Folded, runner: Runner, record: SearchRecord, by_loss: bool
) -> tuple[list[Checked], int | None]:
    """Fit each fold again. If `by_loss`, also say how many features to select.

    That is the fewest whose held-out loss is within a standard error of the whole model's.
    """
    counts = _counts(folded.whole.design.n_penalised) if by_loss else None
    chosen = record.chosen, record.alphas[record.best], record.tol
    jobs = [(k, *chosen, counts) for k in range(len(folded.folds))]
    refits = runner.map("validate", _refit, jobs)
    if counts is None:
        return [fold for fold, _ in refits], None
    losses = np.array([losses for _, losses in refits]).T
    means = np.average(losses, axis=1, weights=record.fold_weights)
    enough = means[-1] * (1 + 1e-9) + record.standard_error(losses[-1])
    count = int(counts[np.argmax(means <= enough)])
    return [fold._replace(columns=fold.columns[:count]) for fold, _ in refits], count


def check_folds(
    fitted: Sequence[tuple[FoldPath, list[Fit]]], record: SearchRecord, by_loss: bool
) -> tuple[list[Checked], int | None]:
    """`refit_folds` for a search that still has its fits. It finds the count by bisection."""
    if not by_loss:
        return [_check_two_means(path, fits) for path, fits in fitted], None
    folds = [_Truncations(path, fits) for path, fits in fitted]
    counts = _counts(fitted[0][0].data.design.n_penalised).tolist()

    def loss_with(count: int) -> float:
        return float(np.average([fold.loss(count) for fold in folds], 0, record.fold_weights))

    enough = loss_with(counts[-1]) * (1 + 1e-9) + record.loss_error(*record.best)
    count = counts[bisect_left(counts[:-1], True, key=lambda count: loss_with(count) <= enough)]
    return [fold.check(fold.ranking.places(count)) for fold in folds], count


def _counts(n_features: int) -> np.ndarray:
    steps = min(int(np.log(n_features) / np.log(_COUNT_GROWTH)) + 2, _MOST_COUNTS)
    return np.unique(np.r_[0, np.geomspace(1, n_features, steps).round()]).astype(int)


class _Truncations:
    """One fold's fits with only their largest coefficients, and the free ones refitted."""

    def __init__(self, path: FoldPath, fits: list[Fit]) -> None:
        self.path, self.fits, self.ranking = path, fits, rank(fits, path.data.factor)
        self._losses: dict[int, float] = {}

    def loss(self, count: int) -> float:
        """The held-out loss with this many features."""
        if (count := min(count, self.ranking.n_ranked)) not in self._losses:
            kept = self.ranking.marks(count)
            f = [by_lane.predictions_with(fit.problem, fit.point, kept) for fit in self.fits]
            self._losses[count] = self.path.folded.held_loss(self.path.k, f)
        return self._losses[count]

    def check(self, places: np.ndarray) -> Checked:
        return _check(self.path, [fit.point.f for fit in self.fits], places)


def _refit(
    folded: Folded,
    k: int,
    candidate: Candidate,
    alpha: float,
    tol: float | None,
    counts: np.ndarray | None,
) -> tuple[Checked, list[float]]:
    """With `counts`, the columns are all that could be selected, the strongest first."""
    path = FoldPath(folded, k, candidate)
    fits = path.fit(alpha, tol, True)
    if counts is None:
        return _check_two_means(path, fits), []
    fold = _Truncations(path, fits)
    return fold.check(fold.ranking.order), [fold.loss(count) for count in counts]


def _check_two_means(path: FoldPath, fits: list[Fit]) -> Checked:
    supports = select(fits, path.data.factor)
    points = map(Path.finish, path.paths, fits, supports)
    return _check(path, [point.f for point in points], union(supports))


def _check(path: FoldPath, f: list[np.ndarray], places: np.ndarray) -> Checked:
    folded, k, null = path.folded, path.k, [problem.null.f for problem in path.problems]
    rows = folded.tallier.folds[k].rows
    f, null = path.as_predicted(f), path.as_predicted(null)
    return Checked(
        np.vstack([part[:, rows] for part in f]).T,
        np.vstack([part[:, rows] for part in null]).T,
        np.array([folded.tally(k, each, folded.held_loss(k, each)) for each in (f, null)]),
        None if k else by_lane.fingerprints(path.problems[0]),
        np.asarray(path.data.design.ordering.order.take(places)),
    )


def complete(
    folded: Folded,
    record: SearchRecord,
    tried: Tried,
    checked: list[Checked],
    ids: pd.Index,
) -> SearchRecord:
    """Add the held-out predictions and their appraisal. `ids` are of the rows with weight."""
    batches, y = folded.batches, folded.tallier.y
    held_out = HeldOut(
        y[batches.rows],
        np.concatenate([fold.scores for fold in checked]),
        np.concatenate([fold.null_scores for fold in checked]),
        batches.row_weights,
        np.repeat([fold.number for fold in folded.folds], [len(fold.scores) for fold in checked]),
        _storable(ids[batches.rows]),
    )
    shares = shares_of([fold.columns for fold in checked])
    record = replace(record, held_out=held_out, fold_share=shares)
    if tried.tallies is None:  # it went on from checkpoints that have none
        return record
    own = np.concatenate([fold.tallies for fold in checked], axis=-1)
    assert checked[0].fingerprints is not None
    grouped = folded.tallier.unit_name == "group"
    appraisal = replace(
        Appraiser(folded, record, tried, own).appraise(held_out),
        n_copies=count_copies(folded.folds, checked[0].fingerprints, y, None if grouped else ids),
        lopsided=not grouped and are_lopsided(folded.folds, y),
    )
    if len(folded.folds) == 1:
        record = replace(record, errors=loss_errors(folded, record, tried.tallies))
    paired = None if record.errors is None else loss_errors(folded, record, tried.tallies, True)
    return replace(record, appraisal=appraisal, paired_errors=paired)


def _storable(ids: pd.Index) -> pa.Array:
    """Numbers and times stay as they are, and any other ids become text."""
    if isinstance(ids, pd.CategoricalIndex):
        ids = pd.Index(np.asarray(ids))
    if ids.dtype == object:
        ids = ids.to_flat_index().infer_objects()
    if ids.dtype.kind in "biufmM":
        return pa.array(ids.to_series())
    return pa.array(list(map(str, ids)), pa.large_string())
