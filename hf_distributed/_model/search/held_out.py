"""Fitting the chosen model on each fold, for its held-out predictions and its selection."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._solve.objective import passes
from ..._solve.objective.losses import Cox
from ..fit.path import Fit, Path, joint_sizes, select, union
from ..fit.training import Response
from ..record.search import Candidate, HeldOut, SearchRecord
from .folds import Folded, FoldPath, Runner

_COUNT_GROWTH = 1.1  # between two numbers of features that are tried
_MOST_COUNTS = 60  # since each costs a pass over X


class _Checked(NamedTuple):
    scores: np.ndarray
    null_scores: np.ndarray
    ranked: np.ndarray  # the columns of X that could be selected, the strongest first
    losses: np.ndarray  # held out, with each number of the largest coefficients kept


FoldFits = Callable[[int], tuple[FoldPath, list[Fit]]]  # the chosen fits of a fold


def validate(
    folded: Folded,
    runner: Runner,
    record: SearchRecord,
    by_loss: bool,
    fits_of: FoldFits | None = None,
) -> SearchRecord:
    """Add to the record its held-out predictions and, if `by_loss`, how many features to select.

    It selects the fewest whose held-out loss is within a standard error of the whole model's.
    Each fold is fitted again, unless the search still has its fits and gives `fits_of`.
    """
    whole, n_folds = folded.whole, len(folded.folds)
    counts = _counts(whole.design.n_penalised) if by_loss else None
    chosen = record.candidates[record.best[0]], record.alphas[record.best], record.tol
    if fits_of is None:
        checked = runner.map("validate", _refit, [(k, *chosen, counts) for k in range(n_folds)])
    else:
        checked = [_check(folded, *fits_of(k), counts) for k in range(n_folds)]
    n_selected = None
    if counts is not None:
        losses = np.array([fold.losses for fold in checked]).T
        means = np.average(losses, axis=1, weights=record.fold_weights)
        enough = means[-1] * (1 + 1e-9) + record.standard_error(losses[-1])
        n_selected = int(counts[np.argmax(means <= enough)])
    share = np.zeros(whole.design.features.n_features, np.float32)
    for fold in checked:
        share[fold.ranked[:n_selected]] += 1 / n_folds
    weights = [folded.held_weights(k) for k in range(n_folds)]
    rows = np.concatenate([np.flatnonzero(fold) for fold in weights])
    held_out = HeldOut(
        _numbers(whole.response)[rows],
        np.concatenate([fold.scores for fold in checked]),
        np.concatenate([fold.null_scores for fold in checked]),
        np.concatenate([fold[fold > 0] for fold in weights]),
        np.repeat(np.arange(n_folds), [np.count_nonzero(fold) for fold in weights]),
    )
    return replace(record, n_selected=n_selected, held_out=held_out, fold_share=share)


def _numbers(response: Response) -> np.ndarray:
    loss = response.losses[0]
    if response.classes is not None:
        return np.searchsorted(response.classes, response.labels)[:, None].astype(float)
    return np.column_stack([loss.times, loss.y[0]]) if isinstance(loss, Cox) else loss.y.T


def _counts(n_features: int) -> np.ndarray:
    steps = min(int(np.log(n_features) / np.log(_COUNT_GROWTH)) + 2, _MOST_COUNTS)
    return np.unique(np.r_[0, np.geomspace(1, n_features, steps).round()]).astype(int)


def _refit(
    folded: Folded,
    k: int,
    candidate: Candidate,
    alpha: float,
    tol: float | None,
    counts: np.ndarray | None,
) -> _Checked:
    path = FoldPath(folded, k, candidate)
    return _check(folded, path, path.fit(alpha, tol, True), counts)


def _check(folded: Folded, path: FoldPath, fits: list[Fit], counts: np.ndarray | None) -> _Checked:
    k, factor, order = path.k, path.data.factor, path.data.design.order
    held = np.flatnonzero(folded.held_weights(k))
    if counts is None:
        supports = select(fits, factor)
        points = list(map(Path.finish, path.paths, fits, supports))
        ranked, losses = union(supports), np.empty(0)
    else:
        points, sizes = [fit.point for fit in fits], joint_sizes(fits, factor)
        ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        cuts = zip(*(_truncations(fit, ranked, counts) for fit in fits), strict=True)
        losses = np.array([folded.held_loss(k, f) for f in cuts])
    scores = np.vstack([point.f[:, held] for point in points]).T
    null = np.vstack([problem.null.f[:, held] for problem in path.problems]).T
    return _Checked(scores, null, order[ranked], losses)


def _truncations(fit: Fit, ranked: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
    """The predictions with each number of the largest coefficients, and the free ones refitted."""
    problem, executor = fit.problem, fit.problem.executor
    coef = executor.collect(problem.coef(fit.point))
    f, gamma, done = problem.null.f.copy(), problem.null.gamma.copy(), 0
    for count in counts:
        if len(joining := ranked[done:count]):
            added = np.zeros(coef.shape)
            added[:, joining] = coef[:, joining]
            f += executor.over_features(passes.predict, executor.spread(added), None)
            problem.free.fit(problem.loss, f, gamma)
        done = count
        yield f
