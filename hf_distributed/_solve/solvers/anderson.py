"""Anderson's acceleration of `eta`, for a solve that starts near its end.

There a round is nearly a linear map of ``log(eta)``. So the mix of the last few rounds whose
changes cancel best is far nearer to the end than any of them.

The certificate waits for the worst term, which is one of the few that new data has disturbed. So
most of the slack that the floor would spread evenly goes to each term by its *unrest*, which is the
size of its recent changes. The certificate holds for any `eta`, so none of this can make it wrong.
"""

from typing import NamedTuple

import numpy as np

from ..blocks.executor import Executor
from ..blocks.roles import PerTerm
from ..objective import penalty
from ..objective.penalty import Assessment, Heat, MajorisationPoint, Start, Terms
from .goal import Goal

_DEPTH = 5  # rounds in a mix, each of which takes 8 bytes a term
_RELAXATION = 1.4  # times its own change, by which a round moves
_MOST_STEP = 2.0  # of log(eta)
_FLOOR_SHARE = 0.3  # of the usual least floor
_SLACK_SHARE = 0.45  # of the gap asked for
_UNREST_ROUNDS = 6  # after which the unrest is kept, since the slack would come to feed on itself
_PATIENCE, _LEAST_FALL = 4, 3.0  # it ends once that many rounds have not divided the gap by this


class _Round(NamedTuple):
    """The change of ``log(eta)`` that a round asked for, and where that leads."""

    change: PerTerm
    target: PerTerm


class _Observed(NamedTuple):
    assessment: Assessment
    plain: MajorisationPoint
    latest: _Round
    unrest: PerTerm
    price: float  # what a slack of the unrest itself would add to the gap, over alpha
    gram: np.ndarray  # of the rounds' changes, and then the unrest


class Anderson:
    """Takes the place of `penalty.renew` while it gains quickly, if there is no smoothness."""

    def __init__(self, executor: Executor, l1_ratio: float, goal: Goal) -> None:
        self.executor, self.l1_ratio, self.goal = executor, l1_ratio, goal
        self.rounds: tuple[_Round, ...] = ()
        self.unrest: PerTerm | None = None
        self.gaps: list[float] = []

    def renew(
        self, used: MajorisationPoint, heat: Heat, floor: float
    ) -> tuple[Assessment, MajorisationPoint, Start]:
        """Assess the heat that `used` gave. Also returns its own point, and the next round's."""
        goal, over_terms, earlier = self.goal, self.executor.over_terms, self.rounds[1 - _DEPTH :]
        least, floor = _FLOOR_SHARE * goal.least_floor, _FLOOR_SHARE * floor
        kept = self.unrest if len(self.gaps) >= _UNREST_ROUNDS else None
        seen = over_terms(
            _observe, self.l1_ratio, goal.terms, used, heat, least, floor, earlier, kept
        )
        self.rounds, self.unrest = (*earlier, seen.latest), seen.unrest
        slack = min(_SLACK_SHARE * goal.gap / (goal.alpha * seen.price or np.inf), 1.0)
        parts = (*(one.target for one in self.rounds), seen.unrest)
        shares = np.r_[_shares(seen.gram, slack), _RELAXATION * slack]
        following = over_terms(_mix, self.l1_ratio, goal.terms, used, parts, shares, floor)
        return seen.assessment, seen.plain, following

    def has_stalled(self, gap: float) -> bool:
        """What is left then lies in a few terms, which their own momentum serves better."""
        self.gaps.append(gap)
        return len(self.gaps) > _PATIENCE and gap * _LEAST_FALL > self.gaps[-1 - _PATIENCE]


def _shares(gram: np.ndarray, slack: float) -> np.ndarray:
    """The rounds' shares, which sum to 1 and leave the least change once slack is added to each."""
    count = len(gram) - 1
    adding = np.c_[np.eye(count), np.full(count, slack)]
    gram = adding @ gram @ adding.T
    sizes = np.sqrt(np.abs(gram.diagonal())) + 1e-30
    cosines = gram / np.outer(sizes, sizes) + 1e-5 * np.eye(count)  # the products are of float32
    shares = np.linalg.solve(cosines, 1 / sizes) / sizes
    return np.asarray(shares / shares.sum())


def _observe(
    count: int,
    l1_ratio: float,
    terms: Terms,
    used: MajorisationPoint,
    heat: Heat,
    least_floor: float,
    floor: float,
    earlier: tuple[_Round, ...],
    unrest: PerTerm | None,
) -> _Observed:
    norms, needed = np.empty((2, count))
    heat = Heat._make(map(np.ascontiguousarray, heat))
    assessment = penalty.assess(l1_ratio, terms, used, heat, norms, needed)
    # A higher floor raises only the terms that are under it, so that it spoils no others.
    eta = np.maximum(norms + least_floor, floor)
    change = np.log(eta / used.eta).astype(np.float32)
    latest = _Round(change, np.log(used.eta).astype(np.float32) + _RELAXATION * change)
    if unrest is None:
        unrest = np.hypot(change, earlier[-1].change / 2) if earlier else 0 * change
    vectors = [*(one.change for one in earlier), change, unrest]
    gram = np.array([[first @ second for second in vectors] for first in vectors], float)
    price = float(l1_ratio * (terms.cost * eta) @ unrest)
    return _Observed(assessment, MajorisationPoint(eta, used.mu), latest, unrest, price, gram)


def _mix(
    count: int,
    l1_ratio: float,
    terms: Terms,
    used: MajorisationPoint,
    parts: tuple[PerTerm, ...],
    shares: np.ndarray,
    floor: float,
) -> Start:
    step = -np.log(used.eta)
    for share, part in zip(shares, parts, strict=True):
        step += share * part.astype(float)
    eta = used.eta * np.exp(np.clip(step, -_MOST_STEP, _MOST_STEP))
    return penalty.start(count, l1_ratio, terms, MajorisationPoint(eta, used.mu), floor)
