"""Where a search begins when it is given an earlier model.

That model has seen the rows that are now held out, so none of its coefficients come here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._runtime.progress import log
from ..._runtime.store.manifest import fingerprint
from ..._solve.objective.penalty import Penalty
from ..record.earlier import Earlier
from ..record.parameters import Parameters, stored_parameters
from ..record.search import Candidate, SearchRecord
from .folds import Folded, Tried

MOST_SHORT = 6  # short searches in a row, after which a full one keeps a chain from getting stuck
_MOST_GROWTH = 1.5  # of the samples, either way, over which a choice may still hold
_MOST_DRIFT = 5.0  # of alpha: over a stride of the fast search, and under two
# These are shares of the held-out loss, once they are divided by the root of the held-out rows.
_LOSS_MOVED, _OVERTAKEN = 4.0, 1.4
_LEAST_MOVE = 0.05  # of the held-out loss, however many rows there are
_SAME_TIME = 1.25
# The parameters that bound what a search can choose.
_BOUNDS = (
    *("search", "alphas", "ts", "scoring", "loss", "multi_class", "laplacian"),
    *("balance", "l1_ratio", "smoothness", "n_reweights", "standardize", "scale_power"),
)


class Setting(NamedTuple):
    candidate: Candidate
    alpha: float


@dataclass(frozen=True)
class Opening:
    """The `incumbent` is the earlier model's penalty.

    If a search like this one chose it, then `loss` is its held-out loss there, and a *short* search
    may do. That tries only the incumbent and its `rival`, which was the best with the graph if the
    incumbent is without it, and the reverse. `n_short` counts the short searches that led here.
    """

    incumbent: Setting
    rival: Setting | None = None
    loss: float | None = None
    n_short: int = 0

    @classmethod
    def of(cls, earlier: Earlier, parameters: Parameters, n_samples: int) -> "Opening":
        record, search = earlier.record, earlier.record.search
        incumbent = Setting(earlier.candidate, record.alpha)
        ours = stored_parameters(parameters)
        theirs = stored_parameters({**earlier.parameters, **(record.inherited or {})})
        if (
            search is None
            or (search.n_short or 0) >= MOST_SHORT
            or not 1 / _MOST_GROWTH <= n_samples / record.n_samples <= _MOST_GROWTH
            or any(ours.get(name) != theirs.get(name) for name in _BOUNDS)
        ):
            return cls(incumbent)
        # `one_se` may have passed over the least loss, which is what a short search compares with.
        row = search.best[0]
        losses = search.mean_losses()[row]
        incumbent = incumbent._replace(alpha=float(search.alphas[row, np.nanargmin(losses)]))
        return cls(incumbent, _rival(search), float(np.nanmin(losses)), search.n_short or 0)

    @property
    def settings(self) -> list[Setting]:
        """The incumbent and any rival. The one without the graph comes first."""
        return sorted(filter(None, (self.incumbent, self.rival)), key=lambda one: one.candidate.t)

    @property
    def key(self) -> str:
        """It names the checkpoints, since the earlier model may be replaced before a rerun."""
        tried = [(one.candidate.parameters(), one.alpha) for one in self.settings]
        return fingerprint([tried, self.loss])

    def within(self, fixed: Penalty, ts: list[float], any_time: bool) -> "Opening":
        """With what the user has `fixed`, and with times from `ts` unless `any_time` will do."""

        def allowed(setting: Setting) -> Setting:
            t, penalty = _allowed_time(setting.candidate.t, ts, any_time), setting.candidate.penalty
            l1_ratio = penalty.l1_ratio if fixed.l1_ratio == 1 else fixed.l1_ratio
            smoothness = (fixed.smoothness or penalty.smoothness) if t else 0.0
            penalty = Penalty(bool(t) and (fixed.balance or penalty.balance), l1_ratio, smoothness)
            return Setting(replace(setting.candidate, t=t, penalty=penalty), setting.alpha)

        opening = replace(
            self, incumbent=allowed(self.incumbent), rival=self.rival and allowed(self.rival)
        )
        sides = {bool(one.candidate.t) for one in opening.settings}
        return opening if sides == set(map(bool, ts)) else Opening(opening.incumbent)

    def if_it_holds(self, tried: Tried, folded: Folded) -> Tried | None:
        """What a short search `tried`, if it found the data much as the earlier search left it."""
        assert self.loss is not None
        (incumbent, alpha), losses = (
            self.incumbent,
            np.average(tried.losses, -1, folded.fold_weights),
        )
        row = [bool(one.t) for one in tried.candidates].index(bool(incumbent.t))
        column = np.nanargmin(losses[row])
        loss, moved = losses[row, column], 1 + max(_LOSS_MOVED * folded.noise, _LEAST_MOVE)
        if (
            alpha / _MOST_DRIFT <= tried.alphas[row, column] <= alpha * _MOST_DRIFT
            and self.loss / moved <= loss <= self.loss * moved
            and loss <= np.nanmin(losses) * (1 + _OVERTAKEN * folded.noise)
        ):
            return tried._replace(n_short=self.n_short + 1)
        log.info("search: the earlier choice no longer holds, so the search is a full one")
        return None


def _rival(search: SearchRecord) -> Setting | None:
    others = np.array([bool(one.t) != bool(search.chosen.t) for one in search.candidates])
    losses = np.where(others[:, None], search.mean_losses(), np.nan)
    if np.isnan(losses).all():
        return None
    row, column = np.unravel_index(np.nanargmin(losses), losses.shape)
    return Setting(search.candidates[row], float(search.alphas[row, column]))


def _allowed_time(t: float, ts: list[float], any_time: bool) -> float:
    if not t or not any(ts):
        return min(ts)
    nearest = min(filter(None, ts), key=lambda other: abs(np.log(other / t)))
    return t if any_time and not 1 / _SAME_TIME < nearest / t < _SAME_TIME else nearest
