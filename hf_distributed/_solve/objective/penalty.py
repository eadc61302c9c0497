"""The penalty: its value, the ridge that majorises it, and the bound on its dual norm.

    q       = heat - kappa * first**2 / mass
    penalty = l1_ratio * sum(cost * sqrt(q)) + (1 - l1_ratio) * sum(q) / 2

Here ``heat = P.T @ beta**2``, ``first = P.T @ beta`` and ``mass = P.T @ 1``. For any positive `eta`
and any `mu` the penalty lies under a ridge, which touches it where ``eta == sqrt(q)`` and
``mu == kappa * first / mass``. Each function here works on the terms of one owner. Without
smoothness, `first`, `mu`, `mass` and `kappa` have no rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import vector_kernel
from ..blocks.roles import ForLanes, ForOwners, Largest, Listed, PerTerm
from .urging import Urging, best_momentum, renew_lifts

# While `eta` keeps moving one way, it is extrapolated by this power of its last factor. The power
# grows with each steady round. These were tuned on the paths of seven real tasks.
_FIRST_POWER, _POWER_STEP, _TOP_POWER = 0.6, 0.1, 1.05
_MOST_FACTOR = 3.0
_MOST_PATH_FACTOR = 2.0  # the largest change between two fits of a path that is extrapolated
_UNURGED = Urging()


@dataclass(frozen=True)
class Penalty:
    """The user's choice of penalty. The defaults give the paper's."""

    balance: bool = False
    l1_ratio: float = 1.0
    smoothness: float = 0.0

    @property
    def needs_survey(self) -> bool:
        return self.balance or self.smoothness > 0


class Survey(NamedTuple):
    """The column sums of P, of its squares and of its pattern."""

    mass: ForOwners
    squares: ForOwners
    sharers: ForOwners


class Terms(NamedTuple):
    """What the penalty knows of each term, whatever the coefficients."""

    cost: PerTerm
    mass: PerTerm
    kappa: PerTerm
    total_cost: float


class Heat(NamedTuple):
    heat: ForOwners
    first: ForOwners


class MajorisationPoint(NamedTuple):
    """The `eta` and `mu` at which the ridge touches the penalty."""

    eta: PerTerm
    mu: PerTerm


class TermState(NamedTuple):
    """The majorisation point in use runs ahead of the `plain` one, which the last heat gave."""

    ahead: MajorisationPoint
    plain: MajorisationPoint
    power: PerTerm  # of the last extrapolation of `eta`
    lift: PerTerm  # the part of the `eta` in use that urging has added; no row without smoothness


class Majoriser(NamedTuple):
    """A feature's ridge weight is ``P @ g``, and its centre is ``P @ g_mu`` over that weight.

    `g` has one row, or none for a pure ridge, where it would be 1 at every term. If `g` and `g_mu`
    would have one row each, they have none, and the one row of `pairs` is ``g + 1j * g_mu``.
    """

    g: ForLanes
    g_mu: ForLanes
    pairs: ForLanes

    @property
    def n_smooth_rows(self) -> int:
        return len(self.g_mu) + len(self.pairs)


class Assessment(NamedTuple):
    """The penalty at some coefficients, and how far their residual is from dual feasible."""

    value: float
    ratio: Largest  # a bound on the dual norm of the residual's gradient, over alpha
    excess: float  # the sum of squares by which the terms exceed their limits


class Renewal(NamedTuple):
    assessment: Assessment
    state: TermState
    majoriser: Majoriser
    overshoot: float  # positive if the momentum of `mu` has carried it too far


class Start(NamedTuple):
    state: TermState
    majoriser: Majoriser


class Measure(NamedTuple):
    majorised_at: MajorisationPoint
    value: float


def make_terms(count: int, penalty: Penalty, survey: Survey | None, n_features: int) -> Terms:
    """The terms of a penalty. `survey` is given if the penalty needs it."""
    cost, mass = np.ones(count), np.empty((0, count))
    kappa: np.ndarray = np.empty((0, count))
    if survey is not None and penalty.balance:
        # Noise lifts a lone feature over a threshold about `reach` times as far as a large group.
        reach = np.sqrt(2 * np.log(n_features))
        loneness = np.sqrt(survey.squares) / np.where(survey.mass > 0, survey.mass, np.inf)
        cost = (1 + reach * loneness) / (1 + reach)
    if survey is not None and penalty.smoothness:
        mass = np.where(survey.mass > 0, survey.mass, 1.0)[None]
        kappa = np.where(survey.sharers > 1.5, float(penalty.smoothness), 0.0)[None]
    return Terms(cost, mass, kappa, float(cost.sum()))


def strongest(count: int, majorised_at: MajorisationPoint, rank: int) -> Listed:
    """This owner's `rank` largest norms."""
    rank = min(rank, count)
    return list(np.partition(majorised_at.eta, -rank)[-rank:].tolist())


def eased(count: int, terms: Terms, majorised_at: MajorisationPoint, delta: float) -> Terms:
    """The terms with each cost lowered by how far its norm is above `delta`."""
    cost = terms.cost / (1 + majorised_at.eta / delta)
    return Terms(cost, terms.mass, terms.kappa, float(cost.sum()))


def measure(count: int, l1_ratio: float, terms: Terms, heat: Heat) -> Measure:
    """The penalty's value at this heat, and the point at which the ridge touches it there."""
    mu = heat.first * (terms.kappa / terms.mass) if len(heat.first) else heat.first
    q = np.maximum(heat.heat - (mu * heat.first).sum(axis=0), 0)
    norms = np.sqrt(q)
    value = l1_ratio * terms.cost @ norms + (1 - l1_ratio) * q.sum() / 2
    return Measure(MajorisationPoint(norms, mu), float(value))


def even_point(count: int, eta: float, n_rows: int) -> MajorisationPoint:
    return MajorisationPoint(np.full(count, eta), np.zeros((n_rows, count)))


def extrapolated(
    count: int, last: MajorisationPoint, before: MajorisationPoint, share: float
) -> MajorisationPoint:
    """A guess of the next majorisation point along a path."""
    factor = np.divide(last.eta, before.eta, out=np.ones(count), where=before.eta > 0)
    factor = np.clip(factor, 1 / _MOST_PATH_FACTOR, _MOST_PATH_FACTOR)
    return MajorisationPoint(last.eta * factor**share, last.mu + share * (last.mu - before.mu))


def start(
    count: int, l1_ratio: float, terms: Terms, majorised_at: MajorisationPoint, floor: float
) -> Start:
    """A state with no momentum."""
    eta = np.maximum(majorised_at.eta, floor)
    state = TermState(
        MajorisationPoint(eta, majorised_at.mu.copy()),
        MajorisationPoint(eta.copy(), majorised_at.mu.copy()),
        np.zeros(count, np.float32),
        np.zeros((min(len(majorised_at.mu), 1), count)),
    )
    return Start(state, _majoriser(l1_ratio, terms, state.ahead))


def _majoriser(l1_ratio: float, terms: Terms, majorised_at: MajorisationPoint) -> Majoriser:
    return Majoriser._make(majorise(l1_ratio, terms.cost, majorised_at.eta, majorised_at.mu))


def renew(
    count: int,
    l1_ratio: float,
    terms: Terms,
    state: TermState,
    heat: Heat,
    floor: float,
    momentum: float | None,
    urging: Urging = _UNURGED,
) -> Renewal:
    """Assess the heat that `state` gave, and move the majorisation point to it.

    `momentum` is that of `mu`. With None, `eta` has none either.
    """
    heat = Heat._make(map(np.ascontiguousarray, heat))
    ahead, plain = (
        MajorisationPoint(majorised_at.eta.copy(), majorised_at.mu.copy())
        for majorised_at in (state.ahead, state.plain)
    )
    state = TermState(ahead, plain, state.power.copy(), state.lift.copy())
    assessment, overshoot = advance(l1_ratio, terms, state, heat, floor, momentum or 0.0, urging)
    if momentum is None:
        state = state._replace(ahead=plain)
    return Renewal(assessment, state, _majoriser(l1_ratio, terms, state.ahead), overshoot)


@vector_kernel
def advance(
    l1_ratio: float,
    terms: Terms,
    state: TermState,
    heat: Heat,
    floor: float,
    momentum: float,
    urging: Urging,
) -> tuple[Assessment, float]:
    """`renew`, in place. Returns the assessment and the overshoot."""
    (eta, mu), plain = state.ahead, state.plain
    norms, needed = np.empty(len(eta)), np.empty(len(eta))
    assessment = assess(l1_ratio, terms, state.ahead, heat, norms, needed)
    if urging.gain:
        renew_lifts(urging.gain, needed, eta, state.lift[0])
        eta -= state.lift[0]
    advance_eta(norms, floor, urging.lead, eta, plain.eta, state.power)
    if urging.gain:
        eta += state.lift[0]
    turning = min(momentum, urging.turning_momentum)
    overshoot = advance_mu(terms.mass, terms.kappa, heat.first, momentum, turning, mu, plain.mu)
    return assessment, overshoot


@vector_kernel
def majorise(
    l1_ratio: float, cost: np.ndarray, eta: np.ndarray, mu: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a `Majoriser`."""
    count = len(eta)
    none, no_pairs = np.empty((0, count)), np.empty((0, count), np.complex128)
    if not l1_ratio:
        return none, mu.copy(), no_pairs
    if len(mu) == 1:
        pairs = np.empty((1, count), np.complex128)
        for i in range(count):
            weight = l1_ratio * cost[i] / eta[i] + (1 - l1_ratio)
            pairs[0, i] = complex(weight, weight * mu[0, i])
        return none, none, pairs
    g, g_mu = np.empty((1, count)), np.empty(mu.shape)
    for i in range(count):
        g[0, i] = l1_ratio * cost[i] / eta[i] + (1 - l1_ratio)
    for c in range(len(mu)):
        for i in range(count):
            g_mu[c, i] = g[0, i] * mu[c, i]
    return g, g_mu, no_pairs


@vector_kernel
def assess(
    l1_ratio: float,
    terms: Terms,
    majorised_at: MajorisationPoint,
    pushed: Heat,
    norms: np.ndarray,
    needed: np.ndarray,
) -> Assessment:
    """Assess the heat that this majorisation point gave. Sets `norms` to ``sqrt(q)``.

    The ridge's optimality splits the gradient into a piece for each term. `size` is the dual norm
    of that piece, and the residual is feasible if none is above ``l1_ratio * cost``. With no ridge
    part, that is so if no `eta` is under the value to which this sets `needed`.
    """
    cost, mass, kappa = terms.cost, terms.mass, terms.kappa
    (eta, mu), (heat, first) = majorised_at, pushed
    spread = np.empty(len(eta))
    for i in range(len(eta)):
        norms[i] = spread[i] = heat[i]
    for c in range(len(mu)):
        for i in range(len(eta)):
            mean, smooth = first[c, i] / mass[0, i], kappa[0, i]
            norms[i] -= smooth * mean * first[c, i]
            spread[i] += mass[0, i] * ((mean - mu[c, i]) ** 2 / (1 - smooth) - mean * mean)
    value = excess = ratio = 0.0
    for i in range(len(eta)):
        q = max(norms[i], 0.0)
        norms[i], limit = np.sqrt(q), l1_ratio * cost[i]
        needed[i] = root = np.sqrt(max(spread[i], 0.0))
        size = (limit / eta[i] + (1 - l1_ratio)) * root
        value += limit * norms[i] + (1 - l1_ratio) * q / 2
        excess += max(size - limit, 0.0) ** 2
        spread[i] = size / cost[i]
    for i in range(len(eta)):  # apart, since a maximum keeps a loop from being vectorised
        ratio = max(ratio, spread[i])
    return Assessment(value, ratio, excess)


@vector_kernel
def advance_eta(
    norms: np.ndarray,
    floor: float,
    share: float,
    ahead: np.ndarray,
    plain: np.ndarray,
    power: np.ndarray,
) -> None:
    """Move `eta` to the new norms, in place, and on by `share` of its extrapolation.

    The floor lets a coefficient regrow from zero. Adding it leaves every term a little slack in
    the certificate, and leaves the most to the small terms, which are the slowest to settle.
    """
    for i in range(len(norms)):
        new = norms[i] + floor
        steady = (new - ahead[i]) * (new - plain[i]) > 0
        grown = min(max(power[i] + _POWER_STEP, _FIRST_POWER), _TOP_POWER)
        power[i] = grown if steady else 0.0
        # This is close to ``factor ** power``, and much quicker.
        factor = min(max(new, plain[i]) / min(new, plain[i]), _MOST_FACTOR)
        lead = 1 + share * power[i] * (factor - 1)
        ahead[i] = max(new * lead if new > plain[i] else new / lead, floor)
        plain[i] = new


@vector_kernel
def advance_mu(
    mass: np.ndarray,
    kappa: np.ndarray,
    first: np.ndarray,
    momentum: float,
    turning: float,
    ahead: np.ndarray,
    plain: np.ndarray,
) -> float:
    """Move `mu` to the new means with Nesterov's momentum, in place. Returns the overshoot.

    A term that has itself overshot gets the momentum `turning`.
    """
    overshoot = 0.0
    for c in range(len(first)):
        for i in range(first.shape[1]):
            new = kappa[0, i] * first[c, i] / mass[0, i]
            step = new - plain[c, i]
            beyond = (ahead[c, i] - new) * step
            overshoot += mass[0, i] * beyond
            ahead[c, i], plain[c, i] = new + (turning if beyond > 0 else momentum) * step, new
    return overshoot


@vector_kernel
def next_momentum(momentum: float, overshoot: float, smoothness: float, top: float) -> float:
    """Nesterov's ``k / (k + 3)`` for the next k, restarted after an overshoot.

    It stops growing at the best value for the slowest mode, whose rate is `smoothness`, or at
    `top` if that is more.
    """
    grown = (1 + 2 * momentum) / (4 - momentum)
    return 0.0 if overshoot > 0 else min(grown, max(best_momentum(smoothness), top))
