"""The factor that solves a tiny ridge at once."""

import numpy as np
import pytest
from solve.reference import wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._solve.solvers import factored, rounds


@pytest.mark.parametrize("shape", [(40, 30), (70, 12)], ids=["wide", "tall"])
@pytest.mark.parametrize("loss", ["cox", "multinomial", "several-squared"])
def test_a_tiny_ridge_takes_a_step_or_two_and_gives_the_same_fit(loss, shape, monkeypatch):
    X, y = wide_sample(loss, 0, *shape)
    weights = np.random.default_rng(0).integers(3, size=len(X)) + (np.arange(len(X)) % 2)
    model = wide_estimator(loss, hf.chain_graph(shape[1]), alpha=0.02, t=1)
    factors, solve = [], factored.Factored.solve
    monkeypatch.setattr(factored.Factored, "solve", lambda f, e: factors.append(f) or solve(f, e))
    coef = model.fit(X, y, sample_weight=weights).coef_
    assert model.n_iter_ <= len(set(factors))
    assert len(factors) <= 3 * len(set(factors))
    monkeypatch.setattr(rounds, "dense_columns", lambda *_: None)
    np.testing.assert_allclose(model.fit(X, y, sample_weight=weights).coef_, coef, atol=1e-6)
