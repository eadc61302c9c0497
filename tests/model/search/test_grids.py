"""A search's grids of alphas and times."""

import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = sample()


def test_a_search_takes_its_own_grids_back():
    first = hf.HeatFlowRegressorCV(adjacency(), alphas=3, cv=2).fit(X, Y)
    second = clone(first).set_params(alphas=first.alphas_, ts=first.ts_).fit(X, Y)
    assert_array_equal(second.cv_loss_, first.cv_loss_)


def test_a_best_alpha_at_the_edge_is_remarked():
    search = hf.HeatFlowRegressorCV(alphas=10, ts=[0], cv=2)
    search.fit(X, Y)
    with pytest.warns(UserWarning, match="smallest that was tried"):
        search.fit(X, Y + 1e4 * X[:, 0])
