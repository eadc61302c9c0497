"""The paper's search: one penalty, on a whole grid of alphas at each time."""

import numpy as np

from ..fit.checkpoints import Checkpoints
from ..fit.path import alpha_grid
from ..record.search import Candidate
from .folds import Folded, FoldPath, Runner, Tried

JUMPS = (0.0, 0.5, 2.0, 8.0)


def paper_search(
    folded: Folded,
    runner: Runner,
    candidates: list[Candidate],
    alphas: int | np.ndarray,
    checkpoints: Checkpoints | None,
) -> Tried:
    """`alphas` is a count, one grid, or a grid for each candidate."""
    count, n_folds = len(candidates), len(folded.folds)
    asked = list(alphas) if np.ndim(alphas) == 2 else [alphas] * count  # type: ignore[arg-type]
    grids, paths = [], []
    # A large problem is placed for one time at once, so it finishes each before the next.
    for batch in [range(count)] if runner.small else [range(i, i + 1) for i in range(count)]:
        grids += runner.map("find alpha_max", _grid, [(candidates[i], asked[i]) for i in batch])
        jobs = [
            (k, candidates[i], grids[i], checkpoints, f"{i}-{k}")
            for i in batch
            for k in range(n_folds)
        ]
        paths += runner.map("cross-validate", _score_path, jobs)
    length = len(grids[0])
    n_results = 1 + length * (1 if folded.scorer is None else 2)
    results = np.array([path[:n_results] for path in paths])
    results = results.reshape(count, n_folds, -1).transpose(0, 2, 1)
    losses, scores = results[:, 1 : 1 + length], results[:, 1 + length :]
    tallies = None
    if all(len(path) > n_results for path in paths):
        by_fold = [path[n_results:].reshape(length, folded.tallier.height, -1) for path in paths]
        tallies = {
            (i, j): tally
            for i in range(count)
            for j, tally in enumerate(np.concatenate(by_fold[i * n_folds : (i + 1) * n_folds], 2))
        }
    return Tried(candidates, np.array(grids), losses, scores, int(results[:, 0].sum()), tallies)


def _grid(folded: Folded, candidate: Candidate, alphas: int | np.ndarray) -> np.ndarray:
    if isinstance(alphas, np.ndarray):
        return alphas
    return alpha_grid(alphas, folded.whole.problems(candidate.t, candidate.penalty))


def _score_path(
    folded: Folded,
    k: int,
    candidate: Candidate,
    grid: np.ndarray,
    checkpoints: Checkpoints | None,
    name: str,
) -> np.ndarray:
    """How many fits fell short, the held-out loss at each alpha, any scores, and the tallies.

    A checkpoint of the first two releases ends before the tallies.
    """
    if checkpoints is not None and (saved := checkpoints.load(name)) is not None:
        return saved
    path = FoldPath(folded, k, candidate)
    steps, tallies = zip(*(path.step(alpha) for alpha in grid), strict=True)
    scores = [step.score for step in steps if folded.scorer is not None]
    n_short, losses = sum(not step.converged for step in steps), [step.loss for step in steps]
    result = np.r_[n_short, losses, scores, np.ravel(tallies)]
    if checkpoints is not None:
        checkpoints.save(name, result)
    return np.asarray(result)
