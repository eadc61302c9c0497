"""The automatic search: among the lasso, the elastic net, ridge and the graph's penalties.

It first tries a fixed set of candidates, and then the neighbours of the best of them. Each
candidate's folds go down a path together, until their held-out loss has turned.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._runtime.store.manifest import fingerprint
from ..._solve.objective.penalty import Penalty
from ..fit.checkpoints import Checkpoints
from ..fit.path import alpha_range
from ..record.search import Candidate
from .folds import Folded, FoldPath, Runner, Step, Tried

JUMPS = (0.0, 0.5, 2.0, 8.0)

# The elastic nets have this much ridge for each unit of lasso, in the data's own units.
_RIDGE_PARTS = (3.0, 30.0, 300.0)
SMOOTHNESS = (0.0, 0.9, 0.99, 0.999)
_MOST_SPARSE_SMOOTHNESS = 0.99  # beyond it, a penalty that selects takes very long to certify
_REFINEMENTS = 2

_LENGTH = 41  # the most alphas on a path
_PER_DECADE, _RIDGE_PER_DECADE = 5, 3  # a ridge's loss changes more slowly with alpha
_STRIDE = 2  # a ridge's steps at once, while its fits are still close to the all-zero model ...
_BARELY_FITTED = 0.95  # ... which is while this share of its training loss is left
_TURNED = 0.02  # a path is left once two losses in a row are this much above its best ...
_FLAT = 0.002  # ... or once a decade of alphas has gained less than this
_ROUGH_ALPHA_MAX = 1e-2

_FOLD_TOL = 10.0  # times `tol`, since a held-out loss needs less precision than coefficients
_SETTLED = 0.03  # of a fold's gap: a round that gains less ends the fit, certified or not
_FOLD_SHARE, _FINAL_SHARE = 0.03, 0.003  # of its own objective, which a fit's gap must be under


def candidate_within(fixed: Penalty, t: float, l1_ratio: float, smoothness: float) -> Candidate:
    """The candidate with these settings, but for those that the user's penalty has `fixed`."""
    l1_ratio = l1_ratio if fixed.l1_ratio == 1 else fixed.l1_ratio
    smoothness = fixed.smoothness or smoothness
    if t == 0 or not (l1_ratio or smoothness):  # a ridge with no smoothness ignores the graph
        return Candidate(0.0, Penalty(False, l1_ratio, 0.0))
    return Candidate(t, Penalty(l1_ratio > 0, l1_ratio, smoothness))


@dataclass(frozen=True)
class Space:
    """The times to try, and the parts of the penalty that the user has fixed."""

    ts: list[float]
    first_ts: list[float]  # those of the first candidates
    fixed: Penalty
    l1_ratios: list[float]  # descending, from the lasso to ridge

    def candidate(self, t: float, l1_ratio: float, smoothness: float) -> Candidate:
        return candidate_within(self.fixed, t, l1_ratio, smoothness)

    def first(self) -> list[Candidate]:
        candidates = [self.candidate(0, ratio, 0) for ratio in self.l1_ratios if 0 in self.ts]
        for t in self.first_ts:
            candidates += [self.candidate(t, 1.0, 0.0), self.candidate(t, 0.0, 0.99)]
        for t in self.first_ts[-1:]:
            candidates += [self.candidate(t, 1.0, 0.9), self.candidate(t, 0.0, 0.9)]
        return candidates

    def neighbours(self, best: Candidate) -> list[Candidate]:
        """The candidates that differ from one on the graph by a step in one setting."""
        t, l1_ratio, smoothness = best.t, best.penalty.l1_ratio, best.penalty.smoothness
        candidates = [
            *(self.candidate(near, l1_ratio, smoothness) for near in _beside(self.ts, t)),
            *(self.candidate(t, l1_ratio, near) for near in _beside(SMOOTHNESS, smoothness)),
            *(self.candidate(t, near, smoothness) for near in _beside(self.l1_ratios, l1_ratio)),
        ]
        most = max(_MOST_SPARSE_SMOOTHNESS, self.fixed.smoothness)
        return [
            c
            for c in candidates
            if c.t and not (c.penalty.l1_ratio and c.penalty.smoothness > most)
        ]


class _Followed(NamedTuple):
    """One candidate's path. A checkpoint of the second release has no tallies."""

    steps: np.ndarray  # by alpha and fold: the alpha and the fields of a `Step`, or NaN if untried
    tallies: np.ndarray  # of each alpha that was tried


def _beside(values: tuple[float, ...] | list[float], value: float) -> list[float]:
    if value not in values:
        return []
    at = values.index(value)
    return [*values[max(at - 1, 0) : at], *values[at + 1 : at + 2]]


def auto_search(
    folded: Folded,
    runner: Runner,
    ts: list[float],
    fixed: Penalty,
    alphas: np.ndarray | None,
    checkpoints: Checkpoints | None,
    earlier: Sequence[Candidate] = (),
    short: bool = False,
) -> Tried:
    """`fixed` holds the user's penalty, whose settings are kept where they are not the defaults.

    The `earlier` candidates are tried too, and a `short` search tries no others.
    """
    ts = sorted(set(ts))
    (unit,) = runner.map("measure the data", _coefficient_unit, [()])
    ratios = [1.0, *(unit / (unit + part) for part in _RIDGE_PARTS), 0.0]
    space = Space(ts, [t for t in ts if t][:2], fixed, ratios)
    results: dict[Candidate, _Followed] = {}
    weights = folded.fold_weights

    def badness(candidate: Candidate) -> float:
        steps = results[candidate].steps
        values = steps[..., 1] + steps[..., -1] if folded.scorer is None else -steps[..., 2]
        return float(np.nanmin(np.average(values, axis=1, weights=weights)))

    wanted = list(earlier) if short else [*space.first(), *earlier]
    for _ in range(1 if short else 1 + _REFINEMENTS):
        fresh = [candidate for candidate in dict.fromkeys(wanted) if candidate not in results]
        fresh.sort(key=lambda c: -c.t)  # the slowest first, and each time's together
        jobs = [(candidate, alphas, checkpoints) for candidate in fresh]
        results |= zip(fresh, runner.map("cross-validate", _follow, jobs), strict=True)
        on_graph = [candidate for candidate in results if candidate.t]
        wanted = space.neighbours(min(on_graph, key=badness)) if on_graph else []
    # Of candidates that tie, the first is chosen, so the simplest lead.
    order = sorted(results, key=lambda c: (c.t, c.penalty.smoothness, -c.penalty.l1_ratio))
    table = np.array([results[candidate].steps for candidate in order])
    grids, losses, scores, converged, _, objectives, pseudo_counts = np.moveaxis(table, -1, 0)
    # One untried alpha is kept, so that only a path that ran out counts as ending at its edge.
    used = slice(np.flatnonzero(~np.isnan(losses).all(axis=(0, 2)))[-1] + 2)
    grids, losses, scores, objectives, pseudo_counts = (
        values[:, used] for values in (grids[..., 0], losses, scores, objectives, pseudo_counts)
    )
    n_unconverged = int((converged == 0).sum())
    by_fit = [tally for candidate in order for tally in results[candidate].tallies]
    places = [(row, column) for row, column in np.argwhere(~np.isnan(converged[..., 0])).tolist()]
    tallies = dict(zip(places, by_fit, strict=True)) if len(by_fit) == len(places) else None
    return Tried(order, grids, losses, scores, n_unconverged, tallies, objectives, pseudo_counts)


def final_tol(tol: float, objective: float) -> float | None:
    """A lower `tol`, if the chosen fit's objective is so small that `tol` would not pin it down."""
    needed = float(f"{_FINAL_SHARE * objective:.1g}")
    return max(needed, 1e-12) if needed < tol else None


def _coefficient_unit(folded: Folded) -> float:
    """About the size of a coefficient that would explain all of the response on its own.

    A mix of the lasso and ridge means the same in any units only if it is stated against this.
    """
    problems = folded.whole.problems(0.0, Penalty())
    sizes = [p.null.value / p.mean_curvature() for p in problems if not p.nothing_to_fit]
    return float(np.sqrt(2 * np.mean(sizes))) if sizes else 1.0


def _follow(
    folded: Folded, candidate: Candidate, alphas: np.ndarray | None, checkpoints: Checkpoints | None
) -> _Followed:
    n_folds, name = len(folded.folds), f"candidate-{fingerprint(candidate.parameters())}"
    steps = np.full(
        (_LENGTH if alphas is None else len(alphas), n_folds, 1 + len(Step._fields)), np.nan
    )
    if checkpoints is not None and (saved := checkpoints.load(name)) is not None:
        shape = -1, folded.tallier.height, sum(len(held.batches) for held in folded.tallier.folds)
        return _Followed(
            saved[: steps.size].reshape(steps.shape), saved[steps.size :].reshape(shape)
        )
    grid, tallies = _grid(folded, candidate) if alphas is None else alphas, []
    steps[..., 0] = grid[:, None]
    settings = replace(folded.options.settings, settled=_SETTLED)
    guiding = replace(folded, options=replace(folded.options, settings=settings))
    paths = [FoldPath(guiding, k, candidate) for k in range(n_folds)]
    weights = folded.fold_weights
    at, tol = 0, _FOLD_TOL * folded.options.settings.tol
    means: list[Step] = []
    while at < len(grid):
        steps[at, :, 1:], by_fold = zip(*(path.step(grid[at], tol) for path in paths), strict=True)
        tallies.append(np.hstack(by_fold))
        mean = Step._make(np.average(steps[at, :, 1:], axis=0, weights=weights))
        if mean.training_loss < _BARELY_FITTED or means:
            means.append(mean)
        if not grid[at] or (alphas is None and _has_turned(means, _per_decade(candidate))):
            break
        tol = min(tol, max(_FOLD_SHARE * mean.objective, 1e-12))
        at += _STRIDE if alphas is None and not means and not candidate.penalty.l1_ratio else 1
    if checkpoints is not None:
        checkpoints.save(name, np.r_[steps.ravel(), np.ravel(tallies)])
    return _Followed(steps, np.array(tallies))


def _grid(folded: Folded, candidate: Candidate) -> np.ndarray:
    penalty = candidate.penalty
    problems = folded.whole.problems(candidate.t, penalty)
    top = alpha_range(problems, _ROUGH_ALPHA_MAX)[0]
    if not penalty.l1_ratio:  # start where even the smoothest coefficients are held down
        top /= np.sqrt(1 - penalty.smoothness)
    return top * 10 ** (-np.arange(_LENGTH) / _per_decade(candidate))


def _per_decade(candidate: Candidate) -> int:
    return _PER_DECADE if candidate.penalty.l1_ratio else _RIDGE_PER_DECADE


def _has_turned(means: list[Step], per_decade: int) -> bool:
    losses = np.array([mean.loss + mean.pseudo_count_loss for mean in means])
    scores = np.array([mean.score for mean in means])
    if len(means) < 3 or scores[-1] > scores[:-1].max():  # the user's score may still be rising
        return False
    if losses[-2:].min() > losses.min() * (1 + _TURNED):
        return True
    earlier = losses[:-per_decade]
    return len(earlier) > 0 and losses.min() > earlier.min() * (1 - _FLAT)
