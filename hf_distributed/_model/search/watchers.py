"""What ends a fast search's solves before their certificates: a probe's, and the final fit's."""

from functools import partial

import numpy as np

from ..._solve.solvers.goal import Report
from .folds import Folded

PROBE_LOOK = 2  # rounds between two looks at a probe
_PROBE_ROUNDS = 10  # the most in a probe that starts near its end; a long one gets twice as many
_PAPER_ROUNDS = 5  # as many rounds of the paper's solvers count as one
# A probe has settled once neither loss moves by more than its share of the held-out loss in a look.
_CALM_HELD_OUT, _CALM_TRAINING = 0.003, 0.012
_ASTRAY, _ASTRAY_PATIENCE = 1.01, 3  # an objective this far above its least gets more rounds

FINAL_LOOK = 10  # rounds, over which a final fit that has settled moves by less than `tol` allows
FINAL_BUDGET = 100  # rounds, after which it stops if it has settled; a large problem has half
_SHORT_BUDGET = 20  # after a short search, whose solver makes use of its near start


class ProbeWatcher:
    """Ends one solve of a probe on fold k. `which` is the number of its problem."""

    def __init__(self, folded: Folded, k: int, which: int, far: bool, patient: bool) -> None:
        loss, training = folded.whole.response.losses[which], folded.training[k].weights
        self.held_loss = partial(loss.held_out, training=training, held=folded.held_weights(k))
        self.training_loss, self.patient = loss.weighted(training).value, patient
        self.most = 2 * _PROBE_ROUNDS if far or patient else _PROBE_ROUNDS
        if folded.options.settings.solver != "auto":
            self.most *= _PAPER_ROUNDS
        self.least, self.last_round, self.last_losses = np.inf, 0, np.full(2, np.inf)

    def __call__(self, report: Report) -> bool:
        self.least = min(self.least, report.value)
        if report.value > _ASTRAY * self.least:  # a step of Newton's method went too far
            return report.n_iter >= _ASTRAY_PATIENCE * self.most
        if self.patient or report.n_iter < self.last_round + PROBE_LOOK:
            return report.n_iter >= self.most
        losses = np.array([self.held_loss(report.point.f), self.training_loss(report.point.f)])
        moved = np.abs(losses - self.last_losses) / (_CALM_HELD_OUT, _CALM_TRAINING)
        self.last_round, self.last_losses = report.n_iter, losses
        return report.n_iter >= self.most or bool(moved.max() < losses[0])


class FinalWatcher:
    """Ends a solve that is over its budget and has settled, although its certificate still lags."""

    def __init__(self, gap: float, small: bool, short: bool) -> None:
        self.gap, self.budget = gap, FINAL_BUDGET if small else FINAL_BUDGET // 2
        self.budget = _SHORT_BUDGET if short else self.budget
        self.values: dict[int, float] = {}  # of the objective, by round

    def __call__(self, report: Report) -> bool:
        self.values[report.n_iter] = report.value
        earlier = [count for count in self.values if count <= report.n_iter - FINAL_LOOK]
        if report.n_iter < self.budget or not earlier:
            return False
        return abs(self.values[earlier[-1]] - report.value) < self.gap
