"""Fitting paths on folds, and scoring them on the rows held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import dask
import numpy as np

from ..._runtime.cluster.tasks import Opaque, current_client, run_tasks
from ..._runtime.progress import progress
from ..fit.path import Fit, FitOptions, Path
from ..fit.selection import select
from ..fit.training import TrainingData
from ..inputs.matching import Match
from ..record.search import Candidate
from .scoring import Scorer
from .splits import Fold as Fold
from .tallies import Batches, Tallier

T = TypeVar("T")
# Each fit's tally over all the folds, by its row and column in a `SearchRecord`.
Tallies = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Folded:
    """The whole data and each fold's training data, which has its own graph if one is estimated."""

    whole: TrainingData
    folds: Sequence[Fold]
    training: list[TrainingData]
    options: FitOptions
    scorer: Scorer | None
    tallier: Tallier

    @cached_property
    def batches(self) -> Batches:
        return self.tallier.first(len(self.folds))

    def tally(self, k: int, f: Sequence[np.ndarray], loss: float) -> np.ndarray:
        """The tally of a fit to fold k, whose `held_loss` is `loss`."""
        return self.tallier.tally(k, f, self.training[k].weights, loss)

    def held_weights(self, k: int) -> np.ndarray:
        return self.whole.weights_on(self.folds[k].held)

    def first(self, count: int) -> "Folded":
        return replace(self, folds=self.folds[:count], training=self.training[:count])

    @property
    def fold_weights(self) -> list[float]:
        return [self.held_weights(k).sum() for k in range(len(self.folds))]

    @property
    def noise(self) -> float:
        """One over the root of the held-out rows. A loss's error is about this share of it."""
        return float(sum(fold.worth for fold in self.folds) ** -0.5)

    def held_loss(self, k: int, f: Sequence[np.ndarray]) -> float:
        """The mean loss on fold k's held-out rows, given each problem's linear predictors."""
        weights = self.training[k].weights, self.held_weights(k)
        pairs = zip(self.whole.response.losses, f, strict=True)
        return sum(loss.held_out(scores, *weights) for loss, scores in pairs)

    def pseudo_count_loss(self, f: np.ndarray) -> float:
        """What one more held-out sample would add to the mean loss, if its class were random.

        When no held-out sample happens to be misclassified, the loss keeps falling as a fit grows
        surer of itself, and the first real mistake then costs dearly. This allows for that mistake,
        as Laplace's rule of succession does.
        """
        if self.whole.response.classes is None:
            return 0.0
        f = f if len(f) > 1 else np.vstack([f, np.zeros(f.shape)])
        losses = np.logaddexp.reduce(f, axis=0) - f.mean(axis=0)
        return float(np.average(losses, weights=self.whole.weights)) / len(losses)


class Runner:
    """Runs ``function(shared, *job)`` for many jobs on one data set.

    If a task can hold the whole problem, each job is a task. Otherwise the jobs run in turn, and
    each spreads its passes over the cluster.
    """

    def __init__(self, shared: object, small: bool) -> None:
        self.shared, self.small = shared, small
        if small and current_client() is not None:  # so that the data is sent once
            lazy = dask.delayed(Opaque(shared), traverse=False, pure=False).value
            self.shared = current_client().persist(lazy)

    def map(self, label: str, function: Callable[..., T], jobs: Sequence[tuple]) -> list[T]:
        if self.small:
            return run_tasks(label, function, [(self.shared, *job) for job in jobs])
        results = []
        with progress(label, len(jobs)) as bar:
            for job in jobs:
                results.append(function(self.shared, *job))
                bar.advance()
        return results


def fold_data(data: TrainingData, folds: Sequence[Fold], ts: Sequence[float]) -> list[TrainingData]:
    """Each fold's training data. A graph that is estimated must not see the held-out rows."""
    training = [data.on_rows(fold.train) for fold in folds]
    if data.graph_options is None or not any(ts):
        return training
    jobs = [(fold.train,) for fold in folds]
    matches = Runner(data, data.small).map("estimate graphs", _estimated_match, jobs)
    pairs = zip(training, matches, strict=True)
    return [
        replace(of_fold, design=of_fold.design.on(match), placed={}) for of_fold, match in pairs
    ]


def _estimated_match(data: TrainingData, rows: np.ndarray) -> Match:
    match = data.on_rows(rows).with_graph([None]).design.match
    assert match is not None
    return match


class Step(NamedTuple):
    """One fold's fit at one alpha.

    `loss` and `score` are of the held-out rows. `training_loss` and `objective` are shares of the
    all-zero model's loss. `pseudo_count_loss` is what one more sample, of a random class, would
    add to `loss`.
    """

    loss: float
    score: float
    converged: bool
    training_loss: float
    objective: float
    pseudo_count_loss: float


class FoldPath:
    """One candidate's path on one fold."""

    def __init__(self, folded: Folded, k: int, candidate: Candidate) -> None:
        self.folded, self.k, self.data = folded, k, folded.training[k]
        self.problems = self.data.problems(candidate.t, candidate.penalty, candidate.scale_power)
        self.paths = [Path(problem, folded.options.of(candidate)) for problem in self.problems]

    def fit(self, alpha: float, tol: float | None = None, exact_zeros: bool = False) -> list[Fit]:
        return [path.fit(alpha, exact_zeros, tol) for path in self.paths]

    def step(self, alpha: float, tol: float | None = None) -> tuple[Step, np.ndarray]:
        return self.assess(self.fit(alpha, tol))

    def as_predicted(self, f: list[np.ndarray]) -> list[np.ndarray]:
        """Linear predictors as `predict` gives them: Cox's, against the average training sample."""
        if not self.problems[0].loss.survival:
            return f
        return [part - np.average(part[0] - self.data.offset, 0, self.data.weights) for part in f]

    def assess(self, fits: list[Fit]) -> tuple[Step, np.ndarray]:
        """The step and the tally of some fits."""
        folded, points = self.folded, [fit.point for fit in fits]
        if folded.options.threshold or folded.options.refit:
            points = list(map(Path.finish, self.paths, fits, select(fits, self.data.factor)))
        score = np.nan
        if folded.scorer is not None:
            score = folded.scorer(self.data, folded.held_weights(self.k), self.problems, points)
        null = sum(problem.null.value for problem in self.problems) or 1.0
        f = [point.f for point in points]
        step = Step(
            folded.held_loss(self.k, f),
            score,
            not any(fit.ran_out for fit in fits),
            sum(fit.problem.loss.value(fit.point.f) for fit in fits) / null,
            sum(fit.objective for fit in fits) / null,
            sum(folded.pseudo_count_loss(point.f) for point in points),
        )
        return step, folded.tally(self.k, self.as_predicted(f), step.loss)


class Tried(NamedTuple):
    """What a search found. The arrays are those of a `SearchRecord`."""

    candidates: list[Candidate]
    alphas: np.ndarray
    losses: np.ndarray
    scores: np.ndarray
    n_unconverged: int
    tallies: Tallies | None  # None if some came from a checkpoint that has none
    objectives: np.ndarray | None = None  # each fit's, as a share of the all-zero model's
    pseudo_count_losses: np.ndarray | None = None  # each fit's `Step.pseudo_count_loss`
    finalists: list[int] | None = None  # the rows to choose among, if not all
    n_short: int | None = None  # as in a `SearchRecord`
