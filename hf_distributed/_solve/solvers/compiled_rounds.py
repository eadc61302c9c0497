"""Many rounds on a least-squares model in one compiled call.

A round of a small problem takes less time than Python needs to start it, and only compiled code
lets the folds of a search run side by side on threads. The round is that of `rounds.py`.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import vector_kernel
from ..blocks import heat_rows
from ..blocks.columns import RowIndices, add_product, add_squares, add_to, correlate
from ..objective import penalty
from ..objective.penalty import Assessment, Heat, Terms, TermState
from ..objective.urging import urging_after
from .goal import lower_floor
from .least_squares import LeastSquares, Strength, add_multiple, dot, duality_gap, project_out
from .ridge import GAP_SHARE, MOST_STEPS

_MOST_FACTORED = 4000  # samples, since the factor is a dense square over them
_WEAK = 0.01  # a dense column that adds less than this to any eigenvalue is left to the diagonal
_JITTER = 1e-13
_FACTORED, _LOST = 0, 1  # the places in a preconditioner's ledger

# Rough nanoseconds, measured on one core. Only their ratios matter.
_DENSE_ENTRY, _SPARSE_ENTRY, _TRIANGLE_ENTRY = 0.25, 1.5, 0.3
_GRAM_ENTRY, _CHOLESKY_CUBE, _FACTOR_SQUARE = 0.04, 0.015, 6.0
_STEPS_WHEN_FACTORED = 2.5  # about what a solve takes under a recent factor


class Stop(NamedTuple):
    """When the rounds of one call end."""

    gap: float
    settled: float  # a change of the objective at which to stop without that gap
    rounds: int
    least_floor: float
    fall: float  # that each ridge's solve needs


class Pace(NamedTuple):
    """What one round leaves to the next."""

    floor: float
    momentum: float
    least_gap: float
    gap: float
    value: float
    n_rounds: int


class _Costs(NamedTuple):
    product: float
    solve: float  # with the factor
    factoring: float


class Preconditioner(NamedTuple):
    """Jacobi's at first, and a Cholesky factor of the system once that would have paid for itself.

    The factor is kept while `d` drifts, and is renewed by the same rule. `ledger` holds whether
    there is a factor, and the time lost to slow solves since it was made.
    """

    factor: np.ndarray
    ledger: np.ndarray

    @classmethod
    def of(cls, model: LeastSquares, last: "Preconditioner | None") -> "Preconditioner":
        size = len(model.target) if len(model.target) <= _MOST_FACTORED else 0
        if last is not None and len(last.factor) == size:
            return last
        return cls(np.empty((size, size)), np.zeros(2))


@vector_kernel
def _gram(
    starts: np.ndarray, rows: RowIndices, values: np.ndarray, d: np.ndarray, n: int
) -> np.ndarray:
    """``A @ diag(d) @ A.T``."""
    if rows is not None:
        gram = np.zeros((n, n))
        for j in range(len(d)):
            for a in range(starts[j], starts[j + 1]):
                for b in range(starts[j], starts[j + 1]):
                    gram[rows[a], rows[b]] += d[j] * values[a] * values[b]
        return gram
    strong, weak, count = np.empty((len(d), n)), np.zeros(n), 0
    for j in range(len(d)):
        column, root = values[j * n : (j + 1) * n], np.sqrt(d[j])
        if d[j] * dot(column, column) > _WEAK:
            for i in range(n):
                strong[count, i] = root * column[i]
            count += 1
        else:
            for i in range(n):
                weak[i] += d[j] * column[i] ** 2
    gram = np.dot(strong[:count].T, strong[:count]) if count else np.zeros((n, n))
    for i in range(n):
        gram[i, i] += weak[i]
    return gram


@vector_kernel
def _factorise(gram: np.ndarray, basis: np.ndarray, factor: np.ndarray) -> None:
    """Set `factor` to the Cholesky factor of the identity plus the projected `gram`."""
    n, trace = len(gram), 0.0
    for i in range(n):
        trace += gram[i, i]
    for k in range(len(basis)):
        image = np.empty(n)
        for i in range(n):
            image[i] = dot(gram[i], basis[k])
        add_multiple(image, -dot(image, basis[k]) / 2, basis[k])
        for i in range(n):
            add_multiple(gram[i], -image[i], basis[k])
            add_multiple(gram[i], -basis[k, i], image)
    for i in range(n):
        gram[i, i] += 1 + _JITTER * trace
    lower = np.linalg.cholesky(gram)
    for i in range(n):
        for k in range(i + 1):
            factor[i, k] = lower[i, k]


@vector_kernel
def _solve_factored(factor: np.ndarray, vector: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(factor[i, :i], vector[:i])) / factor[i, i]
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_multiple(vector[:i], -vector[i], factor[i, :i])


@vector_kernel
def _costs(starts: np.ndarray, rows: RowIndices, n: int) -> _Costs:
    entries, pairs = float(starts[-1]), 0.0
    for j in range(len(starts) - 1):
        pairs += float(starts[j + 1] - starts[j]) ** 2
    product = entries * (_DENSE_ENTRY if rows is None else _SPARSE_ENTRY)
    gram = pairs * (_GRAM_ENTRY if rows is None else _SPARSE_ENTRY) + 4 * product
    factoring = gram + (_CHOLESKY_CUBE * n + _FACTOR_SQUARE) * n * n
    return _Costs(product, _TRIANGLE_ENTRY * n * n, factoring)


@vector_kernel
def _solve_ridge(
    columns: tuple,
    basis: np.ndarray,
    preconditioner: Preconditioner,
    costs: _Costs,
    d: np.ndarray,
    error: np.ndarray,
    residual: np.ndarray,
    dots: np.ndarray,
    gap: float,
    fall: float,
) -> None:
    """Conjugate gradients on ``I + A @ diag(d) @ A.T``. Updates the last three arrays."""
    (factor, ledger), n = preconditioner, len(error)
    diagonal, direction, moved = np.ones(n), np.zeros(n), np.empty(len(d))
    if not ledger[_FACTORED]:
        add_squares(*columns, diagonal, d, np.zeros(len(d)))
    allowance = _STEPS_WHEN_FACTORED * (costs.product + costs.solve)
    first, last, spent = 0.0, np.inf, 0.0
    for _ in range(MOST_STEPS):
        # Rounding leaves a little of the error along the basis, where no step can remove it.
        # Once the rest had fallen below that, the steps would grow without bound.
        project_out(basis, error)
        scaled = error.copy()
        if ledger[_FACTORED]:
            _solve_factored(factor, scaled)
        else:
            for i in range(n):
                scaled[i] /= diagonal[i]
        project_out(basis, scaled)
        size = dot(error, scaled)
        first = first if first > 0 else size
        if not size > 0 or (size <= first / fall and dot(error, error) <= 2 * GAP_SHARE * gap):
            break
        if (
            len(factor)
            and spent > allowance
            and ledger[_LOST] + spent - allowance > costs.factoring
        ):
            _factorise(_gram(*columns, d, n), basis, factor)
            ledger[_FACTORED], ledger[_LOST], first, last, spent = 1.0, 0.0, 0.0, np.inf, 0.0
            continue
        add_multiple(scaled, size / last, direction)
        direction, last, image = scaled, size, scaled.copy()
        add_product(*columns, image, d, direction, moved)
        project_out(basis, image)
        length = size / dot(direction, image)
        add_multiple(residual, length, direction)
        add_multiple(dots, length, moved)
        add_multiple(error, -length, image)
        spent += costs.product + (costs.solve if ledger[_FACTORED] else 0.0)
    ledger[_LOST] += max(spent - allowance, 0.0)


@vector_kernel
def run_rounds(
    columns: tuple,
    basis: np.ndarray,
    target: np.ndarray,
    preconditioner: Preconditioner,
    rows: tuple,
    terms: Terms,
    strength: Strength,
    state: TermState,
    pace: Pace,
    residual: np.ndarray,
    stop: Stop,
) -> tuple[int, Pace, Assessment, np.ndarray, np.ndarray]:
    """Run rounds until the model's gap is small enough, or the rounds are used up.

    Updates `state` and `residual`. Returns the count, the pace, the assessment, `beta` and `d`.
    """
    alpha, l1_ratio, smoothness = strength
    eta, mu = state.ahead
    n, costs = len(target), _costs(columns[0], columns[1], len(target))
    dots = correlate(*columns, residual)
    beta, centre = np.empty(len(dots)), np.zeros(len(dots))
    count = 0
    while True:
        g, g_mu, pairs = penalty.majorise(l1_ratio, terms.cost, eta, mu)
        if len(pairs):
            pulled = heat_rows.pull_pairs(*rows, pairs[0], None)
            d, centre = pulled.real.copy(), pulled.imag.copy()
        else:
            d = heat_rows.pull(*rows, g[0], None) if len(g) else np.ones(len(dots))
            if len(g_mu):
                centre = heat_rows.pull(*rows, g_mu[0], None)
        for j in range(len(d)):
            inverse = 1 / d[j]
            d[j], centre[j] = inverse / alpha, centre[j] * inverse
            beta[j] = -(centre[j] + d[j] * dots[j])
        error = target.copy()
        add_to(*columns, error, beta)
        add_multiple(error, -1.0, residual)
        project_out(basis, error)
        _solve_ridge(
            columns,
            basis,
            preconditioner,
            costs,
            d,
            error,
            residual,
            dots,
            pace.least_gap,
            stop.fall,
        )

        for j in range(len(d)):
            beta[j] = centre[j] + d[j] * dots[j]
        if len(mu):
            sums = np.zeros(len(eta), np.complex128)
            heat_rows.push_pairs(*rows, beta, sums, None)
            heat, first = sums.real.copy(), sums.imag.copy().reshape(mu.shape)
        else:
            heat, first = np.zeros(len(eta)), np.zeros(mu.shape)
            heat_rows.push(*rows, beta * beta, heat, None)
        floor = lower_floor(pace.floor, stop.least_floor)
        urging = urging_after(pace.n_rounds + 1, l1_ratio, smoothness)
        assessment, overshoot = penalty.advance(
            l1_ratio, terms, state, Heat(heat, first), floor, pace.momentum, urging
        )
        momentum = penalty.next_momentum(pace.momentum, overshoot, smoothness, urging.top_momentum)

        value = alpha * assessment.value
        for i in range(n):  # what the columns fit is all that the error leaves
            value += (residual[i] + error[i]) ** 2 / 2
            error[i] = target[i] - residual[i] - error[i]
        gap = duality_gap(target, error, residual, strength, assessment)
        settled, count = abs(value - pace.value) < stop.settled, count + 1
        least_gap = max(min(gap, pace.least_gap), stop.gap)
        pace = Pace(floor, momentum, least_gap, gap, value, pace.n_rounds + 1)
        if not gap > stop.gap or count >= stop.rounds or settled:
            return count, pace, assessment, beta, d
