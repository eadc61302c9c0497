"""Judging a search's choice, without the luck that made it the choice.

The best of many fits looks good on the samples that chose it. So the batches are resampled, a fit
is chosen on each resample, and each batch is scored by the fits that were chosen without it
(Tsamardinos, Greasidou and Borboudakis 2018). Standard errors are over the batches.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from ..record.search import (
    LEAST_GAIN,
    PERFECT,
    Appraisal,
    GraphEffect,
    HeldOut,
    Measured,
    SearchRecord,
)
from .folds import Folded, Tallies, Tried
from .splits import look_ahead
from .tallies import Batches

_RESAMPLES = 400
_ROUNDING = 1e-9
_CONFIDENCE = 0.975  # one-sided, of a gain in the held-out loss
_MEASURES_DOUBT = 0.005  # the chance that any measure makes a useless model look useful


def ratio_error(parts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The standard error of ``sum(parts) / sum(totals)``. The batches run along the last axis."""
    if (count := len(totals)) < 2 or not totals.sum() > 0:
        return np.full(parts.shape[:-1], np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        parts, totals = parts / totals.sum(), totals / totals.sum()
        residuals = parts - parts.sum(axis=-1, keepdims=True) * totals
        return np.asarray(np.sqrt((residuals**2).sum(axis=-1) * count / (count - 1)))


def loss_errors(
    folded: Folded, record: SearchRecord, tallies: Tallies, paired: bool = False
) -> np.ndarray:
    """The standard error of each fit's held-out loss or, if `paired`, of its lead on the choice."""
    batches, errors = folded.batches, np.full(record.alphas.shape, np.nan)
    losses = batches.summed(np.array([tally[0] for tally in tallies.values()]))
    if paired:
        losses -= batches.summed(tallies[record.best][0])
    errors[tuple(np.transpose(list(tallies)))] = ratio_error(losses, batches.weights)
    return np.where(np.isfinite(errors), errors, np.nan)


class _Resampler:
    """Makes a search's choice again on resamples of the batches."""

    def __init__(self, weights: np.ndarray) -> None:
        count, self.weights = len(weights), weights
        draws = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
        cells = (draws + count * np.arange(_RESAMPLES)[:, None]).ravel()
        self.counts = np.bincount(cells, minlength=draws.size).reshape(draws.shape).astype(float)
        self.left_out = self.counts == 0 if count > 1 else np.ones(draws.shape, bool)

    def choices(self, badness: np.ndarray) -> np.ndarray:
        """The fit that each resample chooses. `badness` is by fit and batch."""
        most = np.finfo(float).max / _RESAMPLES
        return np.asarray((self.counts @ np.nan_to_num(badness, True, most, most).T).argmin(axis=1))

    def unflattered(self, parts: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Each batch's mean part, over the choices of the resamples that left it out."""
        sums = np.where(self.left_out, parts[choices], 0.0).sum(axis=0)
        return np.asarray(sums / self.left_out.sum(axis=0))


class Appraiser:
    """`own` has two tallies: of the chosen fit's reported predictions, and of no features."""

    def __init__(self, folded: Folded, record: SearchRecord, tried: Tried, own: np.ndarray) -> None:
        assert tried.tallies is not None
        self.batches: Batches = folded.batches
        self.own, self.by_scorer = own, folded.scorer is not None
        self.tallies = np.array(list(tried.tallies.values()))
        self.chosen = list(tried.tallies).index(record.best)
        rows, columns = np.transpose(list(tried.tallies))
        self.on_graph = np.array([candidate.t > 0 for candidate in record.candidates])[rows]
        weights = self.batches.weights
        self.losses = self.badness = self.batches.summed(self.tallies[:, 0])
        if tried.pseudo_count_losses is not None:
            added = np.average(tried.pseudo_count_losses[rows, columns], 1, record.fold_weights)
            self.badness = self.losses + added[:, None] * weights
        self.resampler = _Resampler(weights)
        self.choices = self.resampler.choices(self.badness)
        self.widening = _widening(folded)
        # Unequal weights leave fewer batches that count.
        n_counting = 1 / ((weights / weights.sum()) ** 2).sum()
        self.bar = float(stdtrit(max(n_counting - 1, 1), _CONFIDENCE))

    def appraise(self, held: HeldOut) -> Appraisal:
        batches, tallier = self.batches, self.batches.tallier
        with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is left out
            measured = [self._measure(number, held) for number in range(len(tallier.measures))]
            scores = [score for score, _ in measured if score is not None]
            evidence = max(z for _, z in measured) / self.widening
            clear = bool(evidence > ndtri(1 - _MEASURES_DOUBT / len(measured))) or (
                any(score.value > score.no_features for score in scores) and self._loss_is_lower()
            )
            graph = self._graph_effect(clear)
        n_samples, n_units = (
            len(np.unique(v)) for v in (batches.rows, tallier.units[batches.rows])
        )
        return Appraisal(scores, clear, graph, n_samples, n_units, tallier.unit_name)

    def _measure(self, number: int, held: HeldOut) -> tuple[Measured | None, float]:
        """A measure, and its gain on no features in the standard errors that chance would give."""
        batches, tallier = self.batches, self.batches.tallier
        measure, pooled = tallier.measures[number], tallier.pooled and not number
        if pooled:  # a fold's intercept leans away from the class that it holds out
            (ours,), totals = batches.pooled(held.scores[None], batches.rows, batches.row_weights)
            null = totals / 2
        else:
            (ours, null), totals = batches.parts(self.own, number)
        if not (total := totals.sum()) > 0:
            return None, 0.0
        reach = 2 if measure.of_pairs else 1  # a sample takes its partners' shares with it
        flattery = self._flattery(number, reach)
        value, error = ours.sum() / total - flattery, reach * float(ratio_error(ours, totals))
        if not np.isfinite([value, no_features := null.sum() / total]).all():
            return None, 0.0
        by_chance = reach * np.linalg.norm((ours - null) / total)
        z = (value - no_features) / by_chance if by_chance > 0 and not pooled else 0.0
        known = error if np.isfinite(error) else None
        return Measured(measure.name, float(value), known, float(no_features), flattery), z

    def _flattery(self, number: int, reach: int) -> float:
        """By how much the chosen fit's measure is above that of choices made without hindsight."""
        parts, totals = self.batches.parts(self.tallies, number)
        if not (total := totals.sum()) > 0:
            return 0.0
        parts = reach * parts - (reach - 1) * parts.sum(axis=1, keepdims=True) * (totals / total)
        # A scorer cannot be applied to resamples, so it is taken to be this very measure.
        choices = self.resampler.choices(-parts) if self.by_scorer else self.choices
        excess = self.resampler.unflattered(parts[self.chosen] - parts, choices).sum() / total
        return float(max(excess, 0.0))

    def _loss_is_lower(self) -> bool:
        """Whether the search's held-out loss is clearly below that of a model with no features.

        Fitting noise raises the loss, which makes up for what chance gains, so the bar is plain.
        """
        null = self.batches.summed(self.own[1, 0])
        best, honest = self._honest(np.arange(len(self.losses)))
        error = max(float(ratio_error(losses, null)) for losses in (best, honest))
        return bool(honest.sum() < null.sum() * (1 - _ROUNDING - self.bar * error))

    def _honest(self, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each batch's loss under the best of some fits: with hindsight, and without it."""
        losses, badness = self.losses[fits], self.badness[fits]
        best = losses[np.argmin(np.nan_to_num(badness.sum(axis=1), nan=np.inf))]
        honest = self.resampler.unflattered(losses, self.resampler.choices(badness))
        return best, honest if honest.sum() > best.sum() else best

    def _graph_effect(self, clear: bool) -> GraphEffect | None:
        if self.on_graph.all() or not self.on_graph.any():
            return None
        plain = np.flatnonzero(~self.on_graph)
        best, ours = self._honest(np.flatnonzero(self.on_graph))
        rival_best, theirs = self._honest(plain)
        with_graph, without = (float(v.sum() / self.batches.weights.sum()) for v in (ours, theirs))
        if not (0 < without < np.inf and 0 <= with_graph < np.inf):
            return None
        error = without * max(
            float(ratio_error(best, rival_best)), float(ratio_error(ours, theirs))
        )
        effect = GraphEffect(with_graph, without, error if np.isfinite(error) else None, False)
        if self._is_perfect(plain[np.nanargmin(self.badness[plain].sum(axis=1))]):
            return replace(effect, needless=True)
        gain = without - with_graph
        sure = gain > self.widening * self.bar * error
        return replace(effect, helped=bool(clear and sure and gain > LEAST_GAIN * without))

    def _is_perfect(self, fit: int) -> bool:
        """Whether a fit leaves nothing to gain in any measure."""
        numbers = range(len(self.batches.totals))
        parts = (self.batches.parts(self.tallies[[fit]], number) for number in numbers)
        return all(right.sum() > PERFECT * totals.sum() > 0 for right, totals in parts)


def _widening(folded: Folded) -> float:
    """By how much chance gains can exceed what their standard error suggests.

    If two samples each train the model that predicts the other, a chance likeness between them
    counts twice. With no signal, that doubles the variance.
    """
    if look_ahead(folded.folds):
        return 1.0
    held = np.zeros(len(folded.whole.weights), bool)
    held[folded.batches.rows] = True
    return float(np.sqrt(1 + np.mean([held[fold.train].mean() for fold in folded.folds])))
