"""The fast search's moves: along alpha for one candidate, and from a candidate to its neighbour."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..fit.path import alpha_range
from ..record.search import Candidate
from .probes import Probe, Prober

_RIDGE_STRIDE, _SPARSE_STRIDE = 4.0, 2.5  # the factor between two alphas of a bracket
_MOST_STRIDES = 20
_APART = 1.2  # alphas that are closer than this factor count as one
_LEAST_GAIN = 0.003  # of the held-out loss, for which a step is kept
_SURE_GAIN = 0.05  # which a lack of convergence does not explain
_PARABOLA_GAIN = 0.001  # that the parabola through a bracket must promise, to be tried
_HOPE = 3  # times the last stride's gain, which is all that further strides are expected to bring
_UNDERFITTED = 2.0  # times the leader's training loss, above which there is still hope
_GAIN_PER_LOG_ODDS = 0.15  # the most that a correction of the training loss is expected to bring
_BARELY_FITTED, _NOT_FITTED = 0.9, 0.995  # shares of the training loss that are left
_INTERPOLATING = 0.03  # of the held-out loss: a training loss under this has nothing left to give
_OVERFITTED = 0.3  # of the held-out loss: under this, the first stride goes to a larger alpha
_EXACT = 1e-10  # of the all-zero model's loss, under which only rounding is left
_WILD_UNITS = 5.0  # the columns' root mean square spread, over their mean spread
_SPARSE_START = 0.1  # of alpha_max
_ROUGH_ALPHA_MAX = 1e-2
_CORRECTIONS = 2  # of a neighbour's alpha
_MATCHED = 0.3  # of a stride, within which a neighbour's alpha needs no correction
_SLOPES = 0.4, 3.0  # the range of the training loss's log odds against log alpha
_MOST_CORRECTION = 2.0  # of log alpha
_IN_THE_RUNNING = 0.02  # a finalist that is further behind cannot win by a better alpha


class LineSearch:
    """Moves that compare probes. With the user's own `alphas`, a candidate tries each of those."""

    def __init__(self, prober: Prober, alphas: np.ndarray | None) -> None:
        self.prober, self.alphas = prober, alphas
        self.null_loss = prober.folded.training[0].null_loss()
        self.least_gain = _LEAST_GAIN if prober.folded.scorer is None else 0.0

    def probes_of(self, candidate: Candidate) -> list[Probe]:
        """By ascending alpha. A later probe at the same alpha has run longer, and so counts."""
        latest = {p.alpha: p for p in self.prober.probes if p.candidate == candidate}
        return [latest[alpha] for alpha in sorted(latest)]

    def _bests(self) -> list[Probe]:
        candidates = dict.fromkeys(probe.candidate for probe in self.prober.probes)
        return list(map(self.best_of, candidates))

    def best_of(self, candidate: Candidate) -> Probe:
        return min(self.probes_of(candidate)[::-1], key=lambda probe: probe.badness)

    def best(self, wanted: Callable[[Candidate], object]) -> Probe | None:
        probes = (probe for probe in self._bests() if wanted(probe.candidate))
        return min(probes, key=lambda probe: probe.badness, default=None)

    def lead(self, probe: Probe, other: Probe) -> float:
        """The share by which `probe` is better than `other`."""
        size = min(abs(probe.badness), abs(other.badness))
        return (other.badness - probe.badness) / max(size, 1e-100)

    def is_near(self, probe: Probe, share: float) -> bool:
        """Whether no probe leads this one by more than `share`.

        Those at another scaling do not count, since this one may gain as much from that.
        """
        return self.lead(self._leader_beside(probe), probe) <= share

    def _leader_beside(self, probe: Probe) -> Probe:
        return self.best(lambda other: other.scale_power == probe.candidate.scale_power) or probe

    def _run(
        self,
        candidate: Candidate,
        alpha: float,
        parent: Probe | None,
        far: bool = False,
        patient: bool = False,
    ) -> Probe:
        leader = self.best(lambda candidate: candidate.t)
        self.prober.kept_times = {0.0} if leader is None else {0.0, leader.candidate.t}
        if parent is not None:
            self.prober.kept_times.add(parent.candidate.t)
        probe = self.prober.run(candidate, alpha, parent, far, patient)
        self.prober.keep_only([probe, *self._bests()])
        return probe

    def start(self, candidate: Candidate, kin: Probe | None, alpha: float | None = None) -> Probe:
        """A candidate's first probe, which goes on from one of its `kin` if it has any."""
        if self.probes_of(candidate):
            return self.best_of(candidate)
        far = kin is None or kin.candidate.t != candidate.t
        if self.alphas is not None:
            for given in self.alphas:
                kin, far = self._run(candidate, given, kin, far), False
            return self.best_of(candidate)
        return self._run(candidate, alpha or self._first_alpha(candidate, kin), kin, far)

    def tune(self, candidate: Candidate, kin: Probe | None, hope: float = np.inf) -> Probe:
        self.start(candidate, kin)
        return self.bracket(candidate, hope)

    def _first_alpha(self, candidate: Candidate, kin: Probe | None) -> float:
        l1_ratio = candidate.penalty.l1_ratio
        if kin is not None and not l1_ratio:
            return 2 * kin.alpha  # smoothness waives some of a ridge
        if kin is not None:  # the lasso's own first alpha is as good a guess, and costs no passes
            first = next(probe for probe in self.prober.probes if probe.candidate == kin.candidate)
            return min(first.alpha, kin.alpha)
        guesses = [self._even_ridge(candidate) / (1 - l1_ratio)] if l1_ratio < 1 else []
        if l1_ratio:
            problems = self.prober.path(candidate).problems
            guesses.append(_SPARSE_START * alpha_range(problems, _ROUGH_ALPHA_MAX)[0])
        return min(guesses) or 1.0  # with nothing to fit, any alpha will do

    def _even_ridge(self, candidate: Candidate) -> float:
        """The alpha of the ridge that expects the signal to be as large as the noise."""
        strengths = [
            problem.mean_curvature()
            * (problem.executor.n_features - problem.scaling.n_constant)
            / np.count_nonzero(problem.loss.weights)
            for problem in self.prober.path(candidate).problems
            if not problem.nothing_to_fit
        ]
        return float(np.mean(strengths)) if strengths else 1.0

    def has_wild_units(self, candidate: Candidate) -> bool:
        """Whether a few columns dwarf the others, which an unscaled fit then never reaches."""
        squares, spreads, ones = (
            self._even_ridge(replace(candidate, scale_power=power)) for power in (0.0, 0.5, 1.0)
        )
        return bool(np.sqrt(squares * ones) > _WILD_UNITS * spreads)

    def bracket(self, candidate: Candidate, hope: float = np.inf) -> Probe:
        """Move alpha until the best has a worse one on each side, and try the point between.

        It gives up on a candidate that cannot come within `hope` of the leader.
        """
        stride = _stride(candidate)
        for _ in range(_MOST_STRIDES if self.alphas is None else 0):
            lower, higher = self._beside(best := self.best_of(candidate))
            if lower and higher:
                self._try_between(lower[0], best, higher[0], hope)
                break
            down = not lower and (bool(higher) or not self._interpolates(best, _OVERFITTED))
            if not self._is_worth_a_stride(best, [*lower, *higher], down, hope):
                break
            self._run(candidate, best.alpha / stride if down else best.alpha * stride, best)
        return self.best_of(candidate)

    def _beside(self, best: Probe) -> tuple[list[Probe], list[Probe]]:
        """The candidate's next probe at a lower alpha, and at a higher one, where it has them."""
        probes = self.probes_of(best.candidate)
        lower = [probe for probe in probes if probe.alpha < best.alpha / _APART]
        return lower[-1:], [probe for probe in probes if probe.alpha > best.alpha * _APART][:1]

    def add_fold(self, families: list[Probe], hope: float) -> list[Probe]:
        """Each family's best on one more fold. Only those within `hope` move their alphas."""
        kept = []
        for best in families:
            lower, higher = self._beside(best) if self.is_near(best, hope) else ([], [])
            others = [*lower, *higher] if self.alphas is None else self.probes_of(best.candidate)
            kept.append([best, *(probe for probe in others if probe is not best)])
        self.prober.add_fold(kept)
        return [
            self.bracket(best.candidate, hope) if self.is_near(best, hope) else best
            for best in (self.best_of(probes[0].candidate) for probes in kept)
        ]

    def _is_worth_a_stride(self, best: Probe, behind: list[Probe], down: bool, hope: float) -> bool:
        left = best.mean.training_loss
        leader = self._leader_beside(best)
        underfitted = down and left > _UNDERFITTED * leader.mean.training_loss
        if not behind:  # one probe says little, so it must be much further behind
            return underfitted or not self._is_hopeless(best, leader, _HOPE * hope)
        if down and left > _BARELY_FITTED:
            # The loss is flat near the all-zero model, so only a fit that stands still ends it.
            return left < behind[0].mean.training_loss - 1e-6 or left > _NOT_FITTED
        # Under an interpolating fit, a gain comes from the further rounds and not from alpha.
        if self._interpolates(best, _INTERPOLATING) if down else left > _NOT_FITTED:
            return False
        gain = self.lead(best, behind[0])
        return gain > self.least_gain and (underfitted or self.is_near(best, hope + _HOPE * gain))

    def _is_hopeless(self, probe: Probe, leader: Probe, hope: float) -> bool:
        """Whether a probe is so far behind that matching the leader's fit cannot save it."""
        mismatch = abs(_log_odds(probe) - _log_odds(leader))
        return self.lead(leader, probe) > hope + _GAIN_PER_LOG_ODDS * mismatch

    def _interpolates(self, probe: Probe, share: float) -> bool:
        """Whether the training loss is under this share of the held-out loss."""
        left = probe.mean.training_loss
        return left < _EXACT or left * self.null_loss < share * probe.mean.loss

    def _try_between(self, lower: Probe, best: Probe, higher: Probe, hope: float) -> None:
        three = lower, best, higher
        places = np.log([probe.alpha / best.alpha for probe in three])
        bend, slope, _ = np.polyfit(places, [self.lead(best, probe) for probe in three], 2)
        if bend > 0:
            place, gain = -slope / (2 * bend), slope**2 / (4 * bend)
            tried = np.log([probe.alpha / best.alpha for probe in self.probes_of(best.candidate)])
            fresh = np.abs(tried - place).min() > np.log(_APART) / 2
            if fresh and gain > _PARABOLA_GAIN and self.is_near(best, hope + gain):
                self._run(best.candidate, best.alpha * np.exp(place), best)

    def neighbour(self, candidate: Candidate, leader: Probe) -> Probe:
        """A candidate at the alpha where it fits the training rows as closely as the leader does.

        Penalties that are alike do best at about the same training loss, so this spares a bracket.
        """
        if self.probes_of(candidate) or self.alphas is not None:
            return self.start(candidate, leader)
        alpha = leader.alpha
        if candidate.scale_power != leader.candidate.scale_power:
            before = self._even_ridge(leader.candidate)
            alpha *= (self._even_ridge(candidate) / before) ** (1 - candidate.penalty.l1_ratio / 2)
        probe = self._run(candidate, alpha, leader)
        for _ in range(_CORRECTIONS):
            slope = self._slope(probe) or self._slope(leader) or 1.0
            change = (_log_odds(leader) - _log_odds(probe)) / slope
            matched = abs(change) < _MATCHED * np.log(_stride(candidate))
            if matched or self._is_hopeless(probe, leader, 0.0):
                break
            change = np.clip(change, -_MOST_CORRECTION, _MOST_CORRECTION)
            probe = self._run(candidate, probe.alpha * np.exp(change), probe)
        return self.best_of(candidate)

    def _slope(self, probe: Probe) -> float | None:
        """How fast the training loss moves with alpha, by the candidate's nearest other probe."""
        apart = {
            other: np.log(other.alpha / probe.alpha) for other in self.probes_of(probe.candidate)
        }
        others = [other for other, distance in apart.items() if abs(distance) > np.log(_APART)]
        if not others:
            return None
        other = min(others, key=lambda other: abs(apart[other]))
        return float(np.clip((_log_odds(other) - _log_odds(probe)) / apart[other], *_SLOPES))

    def climb(
        self,
        leader: Probe,
        value: float,
        values: Sequence[float],
        change: Callable[[Candidate, float], Candidate],
        least_gain: float = 0.0,
    ) -> Probe:
        """Step one setting from `value` along the ascending `values`, for as long as that gains."""
        first, least_gain = leader, max(least_gain, self.least_gain) if self.least_gain else 0.0
        upwards, downwards = [v for v in values if v > value], [v for v in values if v < value]
        for direction in (upwards, downwards[::-1]):
            for setting in direction:
                rival = self.neighbour(change(leader.candidate, setting), leader)
                smoother = rival.candidate.penalty.smoothness > leader.candidate.penalty.smoothness
                if smoother and least_gain < self.lead(rival, leader) < _SURE_GAIN:
                    # A smoother fit converges more slowly, and may only overfit later.
                    rival = self._run(rival.candidate, rival.alpha, rival, patient=True)
                if not self.lead(rival, leader) > least_gain:
                    break
                leader = rival
            if leader is not first:
                break
        return leader

    def finish(self, finalists: list[Probe]) -> list[Probe]:
        """Bracket the alpha of each finalist that may still win."""
        return [
            self.bracket(probe.candidate)
            if all(self.lead(other, probe) < _IN_THE_RUNNING for other in finalists)
            else probe
            for probe in finalists
        ]


def _stride(candidate: Candidate) -> float:
    return _SPARSE_STRIDE if candidate.penalty.l1_ratio else _RIDGE_STRIDE


def _log_odds(probe: Probe) -> float:
    """Of the share of the training loss that is left. This is nearly linear in log alpha."""
    left = np.clip(probe.mean.training_loss, 1e-300, 0.999)
    return float(np.log(left / (1 - left)))
