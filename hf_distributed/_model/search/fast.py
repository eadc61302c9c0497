"""The fast search: one fit that keeps moving, towards whatever predicts the held-out rows best.

It finds the best alpha of four *families*, which are a ridge and a sparse penalty, each with the
graph and without it. It then steps the leader's settings one at a time, and tries reweighting.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._runtime.progress import progress
from ..._solve.objective.penalty import Penalty
from ..._solve.objective.problem import Problem
from ..fit.checkpoints import Checkpoints
from ..fit.path import Course, Fit
from ..record.search import Candidate
from .auto import SMOOTHNESS, candidate_within
from .folds import Fold, Folded, FoldPath, Tried
from .line_search import LineSearch
from .opening import Opening, Setting
from .probes import Probe, Prober, tabulate
from .watchers import FINAL_LOOK, FinalWatcher

_LEAST_HELD, _MOST_HELD = 800, 2400  # held-out rows to start with, and for a close race
# These are shares of the held-out loss, once they are divided by the root of the held-out rows.
_CLOSE = 1.4  # a family's lead that may well be chance
_HEDGE = 0.3  # the lead that a lasso or a ridge needs over their mix, which is the safer choice
_POWER_GAIN = 0.5  # the gain for which to leave the scaling that suits most data of this kind
_CLOSE_ERRORS = 2.0  # standard errors, under which a lead may be chance too
_POWERS = (0.0, 0.5, 1.0)
_UNITS_GAIN = 0.15  # from which the first family's scaling is given to the others
_NEAR = 0.05  # a family that is within this share of the leader's loss is worth more probes
_MIXABLE = 0.25  # a lasso and a ridge that are further apart than this have no better mix
_REWEIGHTS = 2


def needed_folds(folds: Sequence[Fold]) -> list[Fold]:
    """The folds that a fast search may use, in its order: those that train on most come first."""
    most = max(len(fold.train) for fold in folds)
    ordered = sorted(folds, key=lambda fold: -round(10 * len(fold.train) / most))
    return ordered[: _count_holding(ordered, _MOST_HELD)]


def _count_holding(folds: Sequence[Fold], n_rows: int) -> int:
    held = np.cumsum([fold.worth for fold in folds])
    return min(int(np.searchsorted(held, n_rows)) + 1, len(folds))


class FastSearch:
    """`fixed` is the user's penalty, whose settings are kept where they are not the defaults."""

    def __init__(
        self,
        folded: Folded,
        ts: list[float],
        fixed: Penalty,
        alphas: np.ndarray | None,
        checkpoints: Checkpoints | None,
    ) -> None:
        self.prober = Prober(folded, _count_holding(folded.folds, _LEAST_HELD), checkpoints)
        self.line = LineSearch(self.prober, alphas)
        self.fixed, self.times, self.plain = fixed, sorted(set(ts) - {0.0}), 0 in ts
        self.smoothness = [fixed.smoothness] if fixed.smoothness else SMOOTHNESS
        self.scales = folded.whole.scale_power == 1
        self.reweights = fixed.l1_ratio > 0 and not folded.options.n_reweights
        self.mixed: tuple[Probe, Probe] | None = None  # a lasso, and an elastic net that beat it
        self.short = False
        self.rows: list[list[Probe]] = []

    @property
    def folded(self) -> Folded:
        """The folds that are in use."""
        return self.prober.folded

    def run(self, opening: Opening | None = None) -> Tried:
        with progress("search") as self.prober.bar:
            families = self._families()
            while self._is_close(families):
                families = self.line.add_fold(families, _NEAR)
            plain = self._best_plain([probe for probe in families if not probe.candidate.t])
            on_graph = self._best_on_graph([probe for probe in families if probe.candidate.t])
            if plain and on_graph:
                plain = self._at_scaling_of(on_graph, plain)
            finalists = self.line.finish([probe for probe in (plain, on_graph) if probe])
            if opening is not None:
                finalists = [self._or_incumbent(probe, opening.incumbent) for probe in finalists]
        return self._tried(self._earned(finalists))

    def run_short(self, opening: Opening) -> Tried:
        """Tune only the incumbent and its rival."""
        self.short = True
        with progress("search") as self.prober.bar:
            finalists: list[Probe] = []
            for setting in opening.settings:
                finalists.append(self._probe(setting, finalists[0] if finalists else None))
            finalists = self.line.finish(finalists)
            while self._is_close(finalists):
                finalists = self.line.add_fold(finalists, _NEAR)
        return self._tried(self._earned(finalists))

    def _own(self, earlier: Candidate) -> Candidate:
        """An earlier model's candidate, without the settings that this search may not choose."""
        return replace(
            earlier,
            n_reweights=(earlier.n_reweights or 0) if self.reweights else None,
            scale_power=earlier.scale_power if self.scales else None,
        )

    def _probe(self, setting: Setting, kin: Probe | None) -> Probe:
        return self.line.start(self._own(setting.candidate), kin, setting.alpha)

    def _or_incumbent(self, finalist: Probe, incumbent: Setting) -> Probe:
        """The better of the two, if both use the graph or neither does."""
        if bool(finalist.candidate.t) != bool(incumbent.candidate.t):
            return finalist
        rival = self.line.bracket(self._probe(incumbent, finalist).candidate, 0.0)
        return rival if self.line.lead(rival, finalist) > self.line.least_gain else finalist

    def _earned(self, finalists: list[Probe]) -> list[Probe]:
        """One fold has no error over the folds, so there the graph's lead is judged by its rows."""
        if len(finalists) < 2 or len(self.folded.folds) > 1 or self.folded.scorer is not None:
            return finalists
        plain, on_graph = finalists
        earned = self.line.lead(on_graph, plain) >= on_graph.error_of_lead(plain) / 2
        return finalists if earned else [plain]

    def _candidate(self, t: float, l1_ratio: float, smoothness: float, power: float) -> Candidate:
        return replace(
            candidate_within(self.fixed, t, l1_ratio, smoothness),
            n_reweights=0 if self.reweights else None,
            scale_power=power if self.scales else None,
        )

    def _families(self) -> list[Probe]:
        """Each family's best probe. The cheap ones, without the graph, start the others.

        Sparse columns mostly share a unit, and scaling inflates the rare ones, so they start as
        they are. If their units do differ, the first family's steps show it.
        """
        line, power = self.line, 0.0 if self.folded.whole.design.features.is_sparse else 1.0
        ridge = lasso = None
        if self.plain:
            ridge = line.tune(self._candidate(0.0, 0.0, 0.0, power), None)
            scaled = self._step_power(ridge)
            if self.scales and not power and line.has_wild_units(ridge.candidate):
                # The loss is then flat in the power, so no step leads there.
                standardised = line.tune(_with_power(ridge.candidate, 1.0), None)
                scaled = min(scaled, standardised, key=lambda probe: probe.badness)
            if line.lead(scaled, ridge) > _UNITS_GAIN:
                ridge, power = scaled, scaled.candidate.scale_power or 0.0
            lasso = ridge  # if the user has fixed `l1_ratio`, the two are one family
            if self.fixed.l1_ratio == 1:
                lasso = line.tune(self._candidate(0.0, 1.0, 0.0, power), None, _NEAR)
        families = [probe for probe in (ridge, lasso) if probe is not None]
        for t in self.times[:1]:
            pair = self._candidate(t, 1.0, 0.9, power), self._candidate(t, 0.0, 0.99, power)
            if self.fixed.l1_ratio < 1:  # then the two would differ only in smoothness
                pair = pair[:1] if self.fixed.l1_ratio else pair[1:]  # type: ignore[assignment]
            firsts = [line.start(each, lasso if each.penalty.l1_ratio else ridge) for each in pair]
            firsts.sort(key=lambda probe: probe.badness)
            families += [line.bracket(probe.candidate, _NEAR) for probe in firsts]
        return list(dict.fromkeys(families))

    def _is_close(self, families: list[Probe]) -> bool:
        """Whether the lead among the families is in doubt, and another fold could settle it."""
        if len(families) < 2 or len(self.folded.folds) == len(self.prober.all_folds.folds):
            return False
        first, second = sorted(families, key=lambda probe: probe.badness)[:2]
        # A few wild losses can decide the race, and then the usual noise understates the doubt.
        chance = max(_CLOSE * self._noise, _CLOSE_ERRORS * first.error_of_lead(second))
        return self.line.lead(first, second) < chance

    @property
    def _noise(self) -> float:
        return self.folded.noise

    def _best_plain(self, families: list[Probe]) -> Probe | None:
        """The best fit without the graph. The verdict on the graph needs the elastic net too."""
        if len(families) < 2:
            return families[0] if families else None
        line, (ridge, lasso) = self.line, families
        best, other = sorted(families, key=lambda probe: probe.badness)
        if line.lead(best, other) < _MIXABLE and line.is_near(best, 2 * _NEAR):
            # Each part gets a share of the strength that suited it alone.
            share = 0.5 if best is lasso else 0.25
            alpha = share * lasso.alpha + (1 - share) * ridge.alpha
            if 0 < (l1_ratio := _rounded(share * lasso.alpha / (alpha or 1.0))) < 1:
                mixed = replace(lasso.candidate, penalty=Penalty(l1_ratio=l1_ratio))
                line.start(mixed, best, alpha)
                rival = line.bracket(mixed, _NEAR)
                if line.lead(best, rival) < _HEDGE * self._noise:
                    best = rival
                if line.lead(rival, lasso) > line.least_gain:
                    self.mixed = lasso, rival
        return self._step_power(best) if line.is_near(best, 0.0) else best

    def _best_on_graph(self, families: list[Probe]) -> Probe | None:
        if not families:
            return None
        line, leader = self.line, min(families, key=lambda probe: probe.badness)
        sparse = leader.candidate.penalty.l1_ratio > 0
        levels = [level for level in self.smoothness if level or sparse]
        leader = line.climb(leader, leader.candidate.penalty.smoothness, levels, _with_smoothness)
        if line.is_near(leader, _NEAR / 2):
            leader = self._step_power(leader)
        leader = line.climb(leader, leader.candidate.t, self.times, _with_time)
        if sparse and line.is_near(leader, _NEAR):
            leader = self._mixed_on_graph(leader)
        pure = leader.candidate.penalty.l1_ratio == self.fixed.l1_ratio
        return self._reweighted(leader) if pure and self.reweights else leader

    def _mixed_on_graph(self, leader: Probe) -> Probe:
        """Add the ridge part that helped the lasso. Its meaning depends on the scaling."""
        if self.mixed is None:
            return leader
        lasso, net = self.mixed
        if lasso.candidate.scale_power != leader.candidate.scale_power:
            return leader
        penalty = replace(leader.candidate.penalty, l1_ratio=net.candidate.penalty.l1_ratio)
        candidate = replace(leader.candidate, penalty=penalty)
        rival = self.line.start(candidate, leader, leader.alpha * net.alpha / (lasso.alpha or 1.0))
        return rival if self.line.lead(rival, leader) > self.line.least_gain else leader

    def _at_scaling_of(self, leader: Probe, plain: Probe) -> Probe:
        """The best without the graph, once the leader's kind is tried at the leader's scaling.

        Otherwise the graph would get the credit for what the scaling gained.
        """
        line, power = self.line, leader.candidate.scale_power
        if power in (None, plain.candidate.scale_power) or line.lead(leader, plain) < 0:
            return plain
        twin = self._candidate(0.0, float(leader.candidate.penalty.l1_ratio > 0), 0.0, power or 0.0)
        kin = line.best(lambda other: not other.t and other.penalty == twin.penalty)
        line.neighbour(twin, kin or plain)
        rival = line.bracket(twin, _NEAR)
        return rival if line.lead(rival, plain) > line.least_gain else plain

    def _step_power(self, probe: Probe) -> Probe:
        if (power := probe.candidate.scale_power) is None:
            return probe
        return self.line.climb(probe, power, _POWERS, _with_power, _POWER_GAIN * self._noise)

    def _reweighted(self, leader: Probe) -> Probe:
        """Reweighting pays where a few communities stand out, and needs walks that span them."""
        line = self.line
        margin = _CLOSE * self._noise  # since with few samples it seizes on noise
        plain = line.best(lambda candidate: not candidate.t)
        if plain is not None and line.lead(leader, plain) < 2 * margin:
            return leader
        t = max(leader.candidate.t, self.times[:2][-1])
        base = line.neighbour(replace(leader.candidate, t=t), leader)
        if not line.is_near(base, _NEAR):
            return leader
        first = line.start(replace(base.candidate, n_reweights=_REWEIGHTS), base, base.alpha)
        if not line.is_near(first, _NEAR):
            return leader
        rival = line.bracket(first.candidate, 0.0)
        return rival if line.lead(rival, leader) > max(margin, line.least_gain) else leader

    def _tried(self, finalists: list[Probe]) -> Tried:
        # Of candidates that tie, the first is chosen, so the simplest lead.
        candidates = sorted(
            dict.fromkeys(probe.candidate for probe in self.prober.probes),
            key=lambda candidate: (candidate.t, candidate.penalty.smoothness),
        )
        self.rows = [self.line.probes_of(candidate)[::-1] for candidate in candidates]
        return tabulate(self.rows, [candidates.index(probe.candidate) for probe in finalists])

    def fits(self, best: tuple[int, int], k: int) -> tuple[FoldPath, list[Fit]]:
        """Fold k's fits at the chosen row and column of what was tried."""
        return self.prober.fits(self.rows[best[0]][best[1]], k)

    def courses(self, best: tuple[int, int], tol: float, problems: list[Problem]) -> list[Course]:
        """The final fit goes on from the first fold's, until it is certified or over its budget."""
        starts = self.prober.starts(self.rows[best[0]][best[1]], problems)
        small = self.folded.whole.design.small
        self.prober.keep_only([])
        return [
            Course(
                points,
                watch=partial(FinalWatcher, tol * problem.null.value, small, self.short),
                look_every=FINAL_LOOK,
                near=self.short,
            )
            for points, problem in zip(starts, problems, strict=True)
        ]


def _rounded(l1_ratio: float) -> float:
    """To two digits of the smaller part, so that it reads well in `best_params_`."""
    smaller = float(f"{min(l1_ratio, 1 - l1_ratio):.2g}")
    return smaller if l1_ratio < 0.5 else round(1 - smaller, 15)


def _with_smoothness(candidate: Candidate, smoothness: float) -> Candidate:
    return replace(candidate, penalty=replace(candidate.penalty, smoothness=smoothness))


def _with_time(candidate: Candidate, t: float) -> Candidate:
    return replace(candidate, t=t)


def _with_power(candidate: Candidate, power: float) -> Candidate:
    return replace(candidate, scale_power=power)
