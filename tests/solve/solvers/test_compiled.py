"""The compiled rounds, where their ridges are solved to rounding."""

import numpy as np
import pytest
import scipy.sparse as sp
from solve.reference import LOSSES, Objective, adjacency, estimator, exact_kernel, sample

from hf_distributed._solve.blocks.columns import Columns
from hf_distributed._solve.solvers import compiled_rounds


@pytest.mark.parametrize("loss", LOSSES)
def test_the_last_digits_of_a_tiny_problem_do_not_decide_its_fit(loss):
    (X, y), graph = sample(loss, n=12), adjacency()
    objective = Objective(loss, X, y, exact_kernel(graph, 0.5))
    least = objective.minimum(0.003)
    model = estimator(loss, graph, alpha=0.003, t=0.5, n_walks=None, tol=1e-10)
    for jitter in np.random.default_rng(0).integers(-3, 4, (10, *X.shape)):
        model.fit(sp.csr_array(X * (1 + 1e-15 * jitter)), y)
        assert model.dual_gap_ < 1e-8
        assert objective.of(model) <= least + 1e-7


@pytest.mark.parametrize("seed", range(5))
def test_an_error_as_small_as_rounding_leaves_the_residual_centred(seed):
    """The error's part along the intercept is then as large as the rest of it."""
    rng, (X, _) = np.random.default_rng(seed), sample(seed=seed, n=12)
    columns, (n, p) = Columns.of(sp.csc_array(X)).arrays, X.shape
    basis, d = np.full((1, n), n**-0.5), rng.uniform(1, 1000, p)
    error, residual = rng.normal(size=n) * 1e-14 + 1e-14, np.zeros(n)
    centred = X - X.mean(axis=0)
    expected = np.linalg.solve(np.eye(n) + centred * d @ centred.T, error - error.mean())
    preconditioner = compiled_rounds.Preconditioner(np.empty((n, n)), np.zeros(2))
    costs = compiled_rounds._costs(*columns[:2], n)
    compiled_rounds._solve_ridge(
        columns, basis, preconditioner, costs, d, error, residual, np.zeros(p), 1.0, 1e20
    )
    np.testing.assert_allclose(residual, expected, atol=1e-6 * np.abs(expected).max())
