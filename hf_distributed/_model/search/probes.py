"""Probes: a few rounds at one setting, which go on from where an earlier probe ended.

A probe is cheap because it need not converge. It stops once its held-out loss has settled.

Each probe knows the one that it started from, and is a function of that one's coefficients alone.
So coefficients that are gone, after a kill or to spare memory, can be made again exactly.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._runtime.cluster.tasks import run_tasks
from ..._runtime.progress import Bar
from ..._solve.blocks.executor import Executor
from ..._solve.blocks.roles import PerFeature
from ..._solve.minimiser import Overflowed
from ..._solve.objective.problem import Point, Problem
from ..._solve.solvers.goal import COLD_FLOOR
from ..fit.checkpoints import Checkpoints
from ..fit.path import Course, Fit
from ..inputs.sharded import Sharded
from ..record.search import Candidate
from .folds import Folded, FoldPath, Step, Tried
from .watchers import PROBE_LOOK, ProbeWatcher

_LOOSER = 10.0  # times `tol`, since a held-out loss needs less precision than coefficients
_OBJECTIVE_SHARE = 0.03  # of its own objective, which a probe's gap must be under to end it
_NEAR_FLOOR = 10.0  # the first floor of a probe from nearby, in units of its `tol`


class _Origin(NamedTuple):
    """Where a probe starts on one fold. It is `far` if that is another kind of penalty, or zero."""

    parent: "Probe | None"
    far: bool


@dataclass(eq=False)
class Probe:
    """A candidate at one alpha. `steps` has its result on each fold in use, and `mean` over them.

    A `patient` probe does not stop for a held-out loss that only seems to have settled.
    """

    number: int
    candidate: Candidate
    alpha: float
    tol: float
    patient: bool
    origins: list[_Origin] = field(default_factory=list)  # by fold
    steps: list[Step] = field(default_factory=list)
    tallies: list[np.ndarray] = field(default_factory=list)  # of those folds, side by side
    mean: Step = field(init=False)
    badness: float = field(init=False)  # the less the better

    def error_of_lead(self, other: "Probe") -> float:
        """The standard error of the difference of two held-out losses, as a share of this one."""
        ours, theirs = (np.hstack(probe.tallies)[0] for probe in (self, other))
        total = abs(ours.sum())
        return float(np.std(theirs - ours) * np.sqrt(len(ours)) / total) if total else 0.0


class _Coefficients(NamedTuple):
    """A probe's coefficients on one fold, in the units of X, by problem and then by stage."""

    executor: Executor
    fields: list[list[PerFeature]]


class Prober:
    """Runs probes on the first `n_folds` folds, and keeps what later probes may start from."""

    def __init__(self, folded: Folded, n_folds: int, checkpoints: Checkpoints | None) -> None:
        self.all_folds, self.folded, self.checkpoints = folded, folded.first(n_folds), checkpoints
        self.bar = Bar("", None)
        self.probes: list[Probe] = []
        self.kept_times: set[float] = set()  # at which a large problem stays placed
        self._coefficients: dict[tuple[Probe, int], _Coefficients] = {}
        self._paths: dict[int, FoldPath] = {}
        self._candidate: Candidate | None = None
        self._numbers = count()
        self._saved = checkpoints.listed() if checkpoints else set()  # by an earlier run

    def run(
        self,
        candidate: Candidate,
        alpha: float,
        parent: Probe | None,
        far: bool = False,
        patient: bool = False,
    ) -> Probe:
        """Make a probe on each fold in use."""
        tol = _LOOSER * self.folded.options.settings.tol
        if parent is not None:
            tol = min(tol, max(_OBJECTIVE_SHARE * parent.mean.objective, 1e-12))
            # Moving coefficients to another executor would take a large problem's through here.
            if not self.folded.whole.design.small and parent.candidate.t != candidate.t:
                parent = None
        probe = Probe(next(self._numbers), candidate, float(alpha), tol, patient)
        self.probes.append(probe)
        self._complete(probe, _Origin(parent, far or parent is None))
        return probe

    def add_fold(self, kept: list[list[Probe]]) -> None:
        """Take in the next fold, and repeat some probes on it. The others no longer count.

        Each list has probes of one candidate, and those after the first start from the first.
        """
        self.folded = self.all_folds.first(len(self.folded.folds) + 1)
        self.probes = [probe for probes in kept for probe in probes]
        for first, *others in kept:
            self._complete(first, _Origin(None, True))
            for probe in others:
                self._complete(probe, _Origin(first, False))

    def keep_only(self, probes: list[Probe]) -> None:
        """Forget the coefficients of all other probes."""
        self._coefficients = {
            key: kept for key, kept in self._coefficients.items() if key[0] in probes
        }

    def path(self, candidate: Candidate, k: int = 0) -> FoldPath:
        """Fold k's problems and solvers. These copy X, so only one candidate's are kept."""
        if candidate != self._candidate:
            if self._candidate is not None and self._candidate.t != candidate.t:
                for path in self._paths.values():
                    path.problems[0].executor.release()
            self._paths, self._candidate = {}, candidate
        if k not in self._paths:
            self.all_folds.training[k].place(candidate.t, self.kept_times)
            self._paths[k] = FoldPath(self.all_folds, k, candidate)
        return self._paths[k]

    def fits(self, probe: Probe, k: int) -> tuple[FoldPath, list[Fit]]:
        """A probe's fits on fold k, with nothing but their points filled in."""
        coefficients, path = self._coefficients_of(probe, k), self.path(probe.candidate, k)
        points = [
            _points(coefficients.executor, stages[-1:], problem)[0]
            for stages, problem in zip(coefficients.fields, path.problems, strict=True)
        ]
        return path, list(map(Fit.at, path.problems, points))

    def starts(self, probe: Probe, problems: list[Problem], k: int = 0) -> list[list[Point]]:
        """A probe's stages on fold k, as points of other problems that have the same columns."""
        executor, fields = self._coefficients_of(probe, k)
        return [
            _points(executor, stages, problem)
            for stages, problem in zip(fields, problems, strict=True)
        ]

    def _complete(self, probe: Probe, origin: _Origin) -> None:
        """Give a probe its result on each fold that it lacks, from a checkpoint if there is one."""
        folds = range(len(probe.steps), len(self.folded.folds))
        probe.origins += [origin] * len(folds)
        name = f"probe-{probe.number}-from-fold-{folds[0]}"
        saved = self.checkpoints.load(name) if self.checkpoints and name in self._saved else None
        if saved is not None:
            steps, tally = np.split(saved, [len(folds) * len(Step._fields)])
            probe.steps += map(Step._make, steps.reshape(len(folds), -1))
            probe.tallies.append(tally.reshape(self.folded.tallier.height, -1))
        else:
            made, tallies = zip(*self._fit(probe, folds), strict=True)
            probe.steps += made
            probe.tallies.append(np.hstack(tallies))
            if self.checkpoints is not None:
                self.checkpoints.save(name, np.r_[np.ravel(made), probe.tallies[-1].ravel()])
                self.checkpoints.offer(partial(self._by_name, probe, folds))
        probe.mean = mean = Step._make(np.average(probe.steps, 0, self.folded.fold_weights))
        probe.badness = mean.loss + mean.pseudo_count_loss
        if self.folded.scorer is not None:  # a score such as accuracy often ties
            probe.badness = -mean.score + 1e-9 * abs(mean.score or 1) * mean.loss / (1 + mean.loss)
        least = min(other.mean.loss for other in self.probes)
        self.bar.advance(f"{probe.candidate.describe()}; least held-out loss {least:.4g}")

    def _fit(self, probe: Probe, folds: range) -> list[tuple[Step, np.ndarray]]:
        for k in folds:  # this may repeat earlier probes, so it comes before the paths are made
            missing, parent = [], probe.origins[k].parent
            while parent is not None and not self._has(parent, k):
                missing.append(parent)
                parent = parent.origins[k].parent
            for ancestor in reversed(missing):
                self._fit(ancestor, range(k, k + 1))
        jobs = [(probe, self.path(probe.candidate, k)) for k in folds]
        if jobs[0][1].problems[0].executor.whole is None:  # each spreads its own passes
            return [self._fit_fold(*job) for job in jobs]
        return run_tasks("probe", self._fit_fold, jobs, local=True)

    def _fit_fold(self, probe: Probe, path: FoldPath) -> tuple[Step, np.ndarray]:
        k, problems, fits = path.k, path.problems, []
        starts: list[list[Point]] = [[] for _ in problems]
        parent, far = probe.origins[k]
        if parent is not None:
            starts = self.starts(parent, problems, k)
        floor = COLD_FLOOR if far else min(_NEAR_FLOOR * probe.tol, COLD_FLOOR)
        for which, solver in enumerate(path.paths):
            watch = partial(ProbeWatcher, self.all_folds, k, which, far, probe.patient)
            course = Course(starts[which], floor, watch, PROBE_LOOK)
            try:
                fits.append(solver.fit(probe.alpha, False, probe.tol, course))
            except Overflowed:  # the search chose this alpha, so it counts as fitting nothing
                problem = solver.problem
                fits.append(replace(Fit.at(problem, problem.zero()), objective=problem.null.value))
        fields = [[fit.problem.coef(point) for point in fit.stages] for fit in fits]
        self._coefficients[probe, k] = _Coefficients(problems[0].executor, fields)
        return path.assess(fits)

    def _coefficients_of(self, probe: Probe, k: int) -> _Coefficients:
        """Those in hand; failing that, those of a checkpoint; failing that, by probing again."""
        if not self._has(probe, k):
            self._fit(probe, range(k, k + 1))
        return self._coefficients[probe, k]

    def _has(self, probe: Probe, k: int) -> bool:
        placed = self.all_folds.training[k].placed.get(probe.candidate.t)
        kept = self._coefficients.get((probe, k))
        in_hand = kept is not None and placed is not None and kept.executor is placed.executor
        return in_hand or self._load(probe, k)

    def _by_name(self, probe: Probe, folds: range) -> dict[str, Sharded]:
        named = {}
        for k in folds:
            executor, fields = self._coefficients[probe, k]
            for which, stages in enumerate(fields):
                for stage, coef in enumerate(stages):
                    named[_name(probe, k, which, stage)] = Sharded(executor.in_blocks(coef))
        return named

    def _load(self, probe: Probe, k: int) -> bool:
        if self.checkpoints is None:
            return False
        whole, fields = self.folded.whole, []
        executor = self.all_folds.training[k].place(probe.candidate.t, self.kept_times).executor
        n_stages = 1 + self.folded.options.of(probe.candidate).n_reweights if probe.alpha else 1
        for which, loss in enumerate(whole.response.losses):
            stages = []
            for stage in range(n_stages):
                name = _name(probe, k, which, stage)
                coef = self.checkpoints.offered(name, loss.shape[0], executor.n_features)
                if coef is None:
                    return False
                stages.append(executor.spread(coef))
            fields.append(stages)
        self._coefficients[probe, k] = _Coefficients(executor, fields)
        return True


def tabulate(rows: list[list[Probe]], finalists: list[int]) -> Tried:
    """Each row has one candidate's probes, by descending alpha."""
    # One untried alpha is added, since a bracket has no edge at which it could have run out.
    shape = len(rows), max(map(len, rows)) + 1
    alphas = np.empty(shape)
    steps = np.full((*shape, len(rows[0][0].steps), len(Step._fields)), np.nan)
    for k, row in enumerate(rows):
        untried = row[-1].alpha / 2.0 ** np.arange(1, shape[1] - len(row) + 1)
        alphas[k] = [*(probe.alpha for probe in row), *untried]
        steps[k, : len(row)] = [probe.steps for probe in row]
    losses, scores, converged, _, objectives, pseudo_counts = np.moveaxis(steps, -1, 0)
    candidates, n_unconverged = [row[0].candidate for row in rows], int((converged == 0).sum())
    tallies = {
        (k, column): np.hstack(probe.tallies)
        for k, row in enumerate(rows)
        for column, probe in enumerate(row)
    }
    return Tried(
        candidates,
        alphas,
        losses,
        scores,
        n_unconverged,
        tallies,
        objectives,
        pseudo_counts,
        finalists,
    )


def _name(probe: Probe, k: int, which: int, stage: int) -> str:
    return f"probe-{probe.number}-fold-{k}-class-{which}-stage-{stage}"


def _points(executor: Executor, stages: list[PerFeature], problem: Problem) -> list[Point]:
    """The points of `problem` that have these coefficients, which lie with `executor`."""
    if executor is problem.executor:
        return [problem.point_from(coef) for coef in stages]
    return [problem.point_at(executor.collect(coef)) for coef in stages]  # both are in memory
