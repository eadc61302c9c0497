"""Smooth, sparse fits, whose certificates lag unless their plateaus are urged."""

import numpy as np
import pytest
import scipy.sparse as sp

import hf_distributed as hf
from hf_distributed._solve import minimiser
from hf_distributed._solve.objective.urging import Urging, urging_after
from hf_distributed._solve.solvers import rounds

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def _fit():
    rng, p = np.random.default_rng(0), 2000
    X = sp.csr_array(rng.normal(size=(150, p)) * (rng.random((150, p)) < 0.1))
    y = X[:, :60].sum(axis=1) + 2 * rng.normal(size=150)
    options = {"balance": True, "smoothness": 0.9, "t": 0.5, "alpha": 0.02, "standardize": False}
    return hf.HeatFlowRegressor(hf.chain_graph(p), **options).fit(X, y)


def test_urging_halves_the_rounds_in_both_solvers(monkeypatch):
    compiled = _fit()
    monkeypatch.setattr(minimiser, "choose_solver", lambda problem, _: rounds.Rounds(problem))
    general = _fit()
    monkeypatch.setattr(rounds, "urging_after", lambda *_: Urging())
    plain = _fit()
    assert max(compiled.n_iter_, general.n_iter_) < plain.n_iter_ / 2
    for model in (compiled, general):
        assert np.linalg.norm(model.coef_ - plain.coef_) < 0.03 * np.linalg.norm(plain.coef_)


@pytest.mark.parametrize("case", [(19, 1.0, 0.99), (500, 0.0, 0.99), (500, 1.0, 0.0)])
def test_short_solves_and_other_penalties_are_not_urged(case):
    assert urging_after(*case) == Urging()
