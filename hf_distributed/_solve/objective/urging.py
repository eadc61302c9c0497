"""What a smooth, sparse fit does once it has proved slow.

Such a fit has *plateaus* of features that share one coefficient. A plateau that is too low can
grow by only ``1 - smoothness`` of its terms' excess in a round, and those terms hold back the
certificate long after the objective has settled. So a term that is over its limit gets a *lift*,
which is a floor of its own, and `mu` gets more momentum. The certificate holds for any `eta` and
`mu`, so none of this can make it wrong. The numbers were tuned on planted signals on DBLP.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import kernel, vector_kernel

_PATIENCE = 20  # rounds, before which most terms are still moving
_LEAST_L1_RATIO = 0.9  # a larger ridge part lets the certificate pay for an excess cheaply
_GAIN = 3.0  # times sqrt(1 - smoothness); much more makes the plateaus swing
_MOST_EXCESS = 0.1  # of `eta`, that counts in one round
_FADE = 0.9  # of a lift, in each round that its term is within its limit
_SLOWER = 10.0  # how much more slowly a plateau is taken to move than `mu` alone would
_RAMP = 6.0  # after k rounds, the momentum is raised to no more than 1 - _RAMP / k
_TURNING = 0.85  # of the usual momentum, at a term that has overshot


class Urging(NamedTuple):
    """How one round departs from the usual. The defaults do not."""

    gain: float = 0.0  # the share of a term's excess that is added to its lift
    lead: float = 1.0  # the share of its extrapolation that `eta` keeps
    top_momentum: float = 0.0  # to which that of `mu` may grow, if this is above the usual
    turning_momentum: float = 1.0  # the most at a term that has overshot


@kernel
def best_momentum(rate: float) -> float:
    """For a mode of which a plain round leaves this share."""
    root = np.sqrt(1 - rate)
    return float((1 - root) / (1 + root))


@kernel
def urging_after(n_rounds: int, l1_ratio: float, smoothness: float) -> Urging:
    if n_rounds < _PATIENCE or l1_ratio < _LEAST_L1_RATIO or not smoothness:
        return Urging(0.0, 1.0, 0.0, 1.0)
    top = min(best_momentum(1 - (1 - smoothness) / _SLOWER), 1 - _RAMP / n_rounds)
    gain = min(_GAIN * np.sqrt(1 - smoothness), 1.0)
    return Urging(gain, 0.5, top, _TURNING * best_momentum(smoothness))


@vector_kernel
def renew_lifts(gain: float, needed: np.ndarray, eta: np.ndarray, lift: np.ndarray) -> None:
    """Raise the lift of each term whose `eta` is under what its limit `needed`. Others fade."""
    for i in range(len(lift)):
        excess = min(needed[i] - eta[i], _MOST_EXCESS * eta[i])
        lift[i] = lift[i] + gain * excess if excess > 0 else lift[i] * _FADE
