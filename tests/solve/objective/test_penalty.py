"""The ridge that majorises the penalty."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed._solve.objective import penalty


@given(st.integers(0, 999), st.sampled_from([0.0, 0.4, 1.0]), st.sampled_from([0.0, 0.9]))
def test_the_ridge_lies_above_the_penalty_and_touches_it(seed, l1_ratio, smoothness):
    rng = np.random.default_rng(seed)
    P, (near, far) = rng.dirichlet(np.ones(5), 7), rng.normal(size=(2, 2, 7))
    survey = penalty.Survey(P.sum(axis=0), (P**2).sum(axis=0), np.full(5, 7.0))
    terms = penalty.make_terms(5, penalty.Penalty(True, l1_ratio, smoothness), survey, 7)

    def measured(beta):
        heat = penalty.Heat((beta**2).sum(axis=0) @ P, (beta @ P)[: 2 * (smoothness > 0)])
        return penalty.measure(5, l1_ratio, terms, heat)

    majoriser = penalty.start(5, l1_ratio, terms, measured(near).majorised_at, 0.0).majoriser
    g, g_mu = majoriser.g[0] if l1_ratio else np.ones(5), majoriser.g_mu

    def ridge(beta):
        return (beta**2).sum(axis=0) @ P @ g / 2 - np.vdot((beta @ P)[: len(g_mu)], g_mu)

    for beta in (far, near + 1e-4 * far):
        slack = ridge(beta) - ridge(near) - (measured(beta).value - measured(near).value)
        assert -1e-12 <= slack <= (np.inf if beta is far else 1e-5)
