"""A small problem, and its objective written from the definition, for NumPy and for CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp
from scipy.special import expit, huber, xlogy

import hf_distributed as hf

LOSSES = ("squared", "logistic", "huber", "poisson")
DELTA = 0.6


def adjacency():
    """Three communities of five that touch, a pair, and an isolated vertex."""
    graph = nx.ring_of_cliques(3, 5)
    graph.add_edge(15, 16)
    graph.add_node(17)
    return nx.to_scipy_sparse_array(graph, range(18), float)


def sample(loss="squared", seed=0, n=60, p=18):
    """X, with zeros, uneven scales and means, and a response to its first five columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0.3, 1, (n, p)) * (rng.random((n, p)) < 0.6) * rng.uniform(0.5, 2, p)
    f = X[:, :5].sum(axis=1) * 0.5
    if loss == "logistic":
        return X, (rng.random(n) < expit(f - 0.3)).astype(float)
    if loss == "poisson":
        return X, rng.poisson(np.exp(f / 2)).astype(float)
    return X, 1 + f + rng.standard_t(4, n) / 2


def estimator(loss, graph, **options):
    if loss == "logistic":
        return hf.HeatFlowClassifier(graph, **options)
    return hf.HeatFlowRegressor(graph, loss=loss, huber_delta=DELTA, **options)


def exact_kernel(A, t, laplacian="random-walk"):
    A = A.toarray()
    L = np.diag(A.sum(axis=1)) - A
    if laplacian == "random-walk":
        L /= np.maximum(A.sum(axis=1), 1e-300)[:, None]
    return np.maximum(scipy.linalg.expm(-t * L), 0)


def walk_kernel(flows, positions=None):
    ends = flows.endpoints(positions)
    return np.array([np.bincount(row, minlength=flows.n_vertices) for row in ends]) / ends.shape[1]


@dataclass
class Objective:
    """The columns of X past the rows of P are not penalised."""

    loss: str
    X: np.ndarray
    y: np.ndarray
    P: np.ndarray
    weights: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    intercept: bool = True
    standardize: bool = True

    def __post_init__(self):
        weights = np.broadcast_to(self.weights, len(self.y))
        self.weights = weights / weights.sum()
        X = self.X[:, : len(self.P)]
        spread = np.sqrt(self.weights @ (X - self.weights @ X) ** 2)
        self.scale = spread if self.standardize else np.ones(len(self.P))
        self.P = self.P[:, self.P.any(axis=0)]

    def at(self, alpha, coef, intercept):
        coef, y = np.ravel(coef), self.y
        f = self.X @ coef + intercept + self.offset
        each = {
            "squared": lambda: (y - f) ** 2 / 2,
            "logistic": lambda: np.logaddexp(0, f) - y * f,
            "huber": lambda: huber(DELTA, y - f),
            "poisson": lambda: np.exp(f) - y * f - y + xlogy(y, y),
        }[self.loss]()
        heat = self.P.T @ (coef[: len(self.P)] * self.scale) ** 2
        return self.weights @ each + alpha * np.sqrt(heat).sum()

    def of(self, model):
        return self.at(model.alpha_, model.coef_, model.intercept_)

    def penalty(self, coef, costs=1.0):
        beta = cp.diag(cp.multiply(coef[: len(self.P)], self.scale))
        return cp.sum(cp.multiply(costs, cp.norm(np.sqrt(self.P.T) @ beta, 2, axis=1)))

    def solve(self, alpha, costs=1.0):
        coef, level, y = cp.Variable(self.X.shape[1]), cp.Variable(), self.y
        f = self.X @ coef + level * float(self.intercept) + self.offset
        each = {
            "squared": lambda: cp.square(y - f) / 2,
            "logistic": lambda: cp.logistic(f) - cp.multiply(y, f),
            "huber": lambda: cp.huber(y - f, DELTA) / 2,
            "poisson": lambda: cp.exp(f) - cp.multiply(y, f),
        }[self.loss]()
        _solve(cp.Minimize(self.weights @ each + alpha * self.penalty(coef, costs)))
        return coef.value, float(level.value) * self.intercept

    def minimum(self, alpha):
        """The value at CVXPY's point, so never below the true minimum."""
        return self.at(alpha, *self.solve(alpha))

    def dual_norm(self, z):
        coef = cp.Variable(len(z))
        return _solve(cp.Maximize(z @ coef), [self.penalty(coef) <= 1])


def _solve(goal, constraints=()):
    tight = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
    return cp.Problem(goal, list(constraints)).solve("CLARABEL", **tight)


def as_layout(X, layout):
    return {"dense": np.asarray, "csr": sp.csr_array, "csc": sp.csc_matrix}[layout](X)


def wide_sample(loss, seed=0, n=60, p=18):
    """X, and a response of any kind. Survival times are whole numbers, so many are tied."""
    if loss in LOSSES:
        return sample(loss, seed, n, p)
    X, rng = sample("squared", seed, n, p)[0], np.random.default_rng([seed, 1])
    f = X[:, :5].sum(axis=1) * 0.5
    if loss == "multinomial":
        labels = (np.column_stack([f, -f, X[:, 5]]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
        labels[:3] = range(3)
        return X, labels
    if loss == "cox":
        times = np.minimum(np.ceil(4 * rng.exponential(np.exp(-f))), 9)
        events = (rng.random(n) < 0.7) & (times < 9)
        times[0], events[0] = 1, True
        return X, pd.DataFrame({"time": times, "event": events})
    means = np.column_stack([f / 2, X[:, 5] / 2 - f / 3])
    if loss == "several-poisson":
        return X, rng.poisson(np.exp(means)).astype(float)
    return X, (means + rng.standard_t(4, (n, 2)) / 3) * [1, 3] + [2, -1]


def wide_estimator(loss, graph, searches=False, **options):
    kind = {"logistic": "Classifier", "multinomial": "Classifier", "cox": "Survival"}
    if loss == "multinomial":
        options["multi_class"] = loss
    if loss not in kind:
        options |= {"loss": loss.removeprefix("several-"), "huber_delta": DELTA}
    return getattr(hf, f"HeatFlow{kind.get(loss, 'Regressor')}{'CV' * searches}")(graph, **options)


@dataclass
class WideObjective:
    """Any loss with the wider penalty. The columns of X past the rows of P are not penalised."""

    loss: str
    X: np.ndarray
    y: np.ndarray | pd.DataFrame
    P: np.ndarray
    sample_weight: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    fit_intercept: bool = True
    standardize: bool = True
    balance: bool = False
    l1_ratio: float = 1.0
    smoothness: float = 0.0
    penalty_factor: np.ndarray | None = None

    def __post_init__(self):
        n, p = self.X.shape
        self.weights = np.broadcast_to(self.sample_weight, n) / np.sum(
            np.ones(n) * self.sample_weight
        )
        factor = np.ones(p) if self.penalty_factor is None else np.asarray(self.penalty_factor)
        self.kept = factor < np.inf
        self.penalised = np.flatnonzero(self.kept & (factor > 0) & (np.arange(p) < len(self.P)))
        spread = np.sqrt(self.weights @ (self.X - self.weights @ self.X) ** 2)
        self.scale = (factor * (spread if self.standardize else 1))[self.penalised]
        P = self.P[self.penalised]
        self.shares = P = P[:, P.any(axis=0)]
        self.mass = P.sum(axis=0)
        self.kappa = self.smoothness * (np.count_nonzero(P, axis=0) > 1)
        size, R = self.mass**2 / (P**2).sum(axis=0), np.sqrt(2 * np.log(len(P)))
        self.cost = (1 + R / np.sqrt(size)) / (1 + R) if self.balance else np.ones(len(size))
        if self.loss == "cox":
            self.Y = (self.y["event"].to_numpy() * self.weights)[:, None]
        elif self.loss == "multinomial":
            self.Y = np.eye(self.y.max() + 1)[self.y]
        else:
            self.Y = self.y.reshape(n, -1)

    def q(self, coef):
        beta = np.atleast_2d(coef)[:, self.penalised] * self.scale
        first, heat = beta @ self.shares, beta**2 @ self.shares
        return np.maximum(heat - self.kappa * first**2 / self.mass, 0).sum(axis=0)

    def _risk_sets(self):
        """For each time, the weight of its events and the rows that are still at risk."""
        times = self.y["time"].to_numpy()
        for time in np.unique(times[self.Y[:, 0] > 0]):
            yield self.Y[times == time].sum(), np.flatnonzero((times >= time) & (self.weights > 0))

    def _loss(self, f):
        """Up to a constant. `f` is a CVXPY expression, with a column for each response."""
        Y, w, name = self.Y, self.weights, self.loss.removeprefix("several-")
        if name == "cox":
            sets = (d * cp.log_sum_exp(f[at, 0] + np.log(w[at])) for d, at in self._risk_sets())
            return sum(sets) - Y[:, 0] @ f[:, 0]
        if name == "multinomial":
            return w @ (cp.log_sum_exp(f, axis=1) - cp.sum(cp.multiply(Y, f), axis=1))
        each = {
            "squared": lambda: cp.square(Y - f) / 2,
            "logistic": lambda: cp.logistic(f) - cp.multiply(Y, f),
            "huber": lambda: cp.huber(Y - f, DELTA) / 2,
            "poisson": lambda: cp.exp(f) - cp.multiply(Y, f),
        }[name]()
        return cp.sum(w @ each)

    def at(self, alpha, coef, intercept, easing=1.0):
        coef = np.atleast_2d(coef)
        assert not coef[:, ~self.kept].any()
        f, q = self.X @ coef.T + intercept + np.reshape(self.offset, (-1, 1)), self.q(coef)
        lasso, ridge = (easing * self.cost) @ np.sqrt(q), q.sum() / 2
        penalty = self.l1_ratio * lasso + (1 - self.l1_ratio) * ridge
        return float(self._loss(cp.Constant(f)).value) + alpha * penalty

    def of(self, model):
        return self.at(model.alpha_, model.coef_, model.intercept_)

    def _norms(self, coef):
        """Each term's ``sqrt(q)``, as the norm of a linear map of the penalised coefficients."""
        maps = []
        for shares, mass, kappa in zip(self.shares.T, self.mass, self.kappa, strict=True):
            # Taking this much of the mean from each coefficient takes `kappa` of its square.
            centring = np.eye(len(shares)) - (1 - np.sqrt(1 - kappa)) * shares / mass
            at = shares > 0
            maps.append(sp.csr_array(np.sqrt(shares[at, None]) * centring[at] * self.scale))
        depth = max(own.shape[0] for own in maps)
        for own in maps:
            own.resize(depth, own.shape[1])
        images = cp.reshape(sp.vstack(maps) @ coef, (len(maps), -1), order="C")
        return cp.norm(images, 2, axis=1), cp.sum_squares(images)

    def solve(self, alpha, easing=1.0):
        k = self.Y.shape[1]
        coef, level = cp.Variable((self.X.shape[1], k)), cp.Variable((1, k))
        free = float(self.fit_intercept and self.loss != "cox")
        f = (self.X * self.kept) @ coef + np.full((len(self.X), 1), free) @ level
        goal = self._loss(f + np.reshape(self.offset, (-1, 1)) * np.ones(f.shape))
        norms, squares = self._norms(coef[self.penalised])
        if self.l1_ratio:
            goal += alpha * self.l1_ratio * (easing * self.cost) @ norms
        if self.l1_ratio < 1:
            goal += alpha * (1 - self.l1_ratio) * squares / 2
        _solve(cp.Minimize(goal))
        return coef.value.T * self.kept, level.value[0] * free

    def minimum(self, alpha, easing=1.0):
        """The value at CVXPY's point, so never below the true minimum."""
        return self.at(alpha, *self.solve(alpha, easing), easing)

    def dual_norm(self, z):
        """Of the part of the penalty that selects. `z` has a row for each column of X."""
        coef = cp.Variable(z[self.penalised].shape)
        size = self.l1_ratio * self.cost @ self._norms(coef)[0]
        return _solve(cp.Maximize(cp.sum(cp.multiply(z[self.penalised], coef))), [size <= 1])
