"""A small problem, and its objective written from the definition, for NumPy and for CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import networkx as nx
import numpy as np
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
