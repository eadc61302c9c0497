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
    results = np.array(paths).reshape(count, n_folds, -1).transpose(0, 2, 1)
    length = len(grids[0])
    losses, scores = results[:, 1 : 1 + length], results[:, 1 + length :]
    return Tried(candidates, np.array(grids), losses, scores, int(results[:, 0].sum()))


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
    """How many fits fell short, the held-out loss at each alpha, and any scorer's scores."""
    if checkpoints is not None and (saved := checkpoints.load(name)) is not None:
        return saved
    path = FoldPath(folded, k, candidate)
    steps = [path.step(alpha) for alpha in grid]
    scores = [step.score for step in steps if folded.scorer is not None]
    result = np.r_[sum(not step.converged for step in steps), [step.loss for step in steps], scores]
    if checkpoints is not None:
        checkpoints.save(name, result)
    return np.asarray(result)
