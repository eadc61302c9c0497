"""A loaded model knows which of its parameters were lost in saving."""

import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import KFold
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = sample()


def test_a_loaded_model_needs_its_graph_again(tmp_path):
    model = hf.HeatFlowRegressor(adjacency()).fit(X, Y)
    model.save(tmp_path / "first")
    hf.load(tmp_path / "first").save(tmp_path / "second")
    loaded = hf.load(tmp_path / "second")
    for call in (loaded.fit, clone(loaded).fit, loaded.path, lambda *d: hf.stability(loaded, *d)):
        with pytest.raises(hf.InputError, match=r"graph is not saved|has no graph"):
            call(X, Y)
    assert_array_equal(clone(loaded).set_params(graph=adjacency()).fit(X, Y).coef_, model.coef_)
    estimated = hf.HeatFlowRegressor().fit(X, Y)
    assert_array_equal(loaded.set_params(graph=None).fit(X, Y).coef_, estimated.coef_)
    estimated.save(tmp_path / "third")
    assert_array_equal(hf.load(tmp_path / "third").fit(X, Y).coef_, estimated.coef_)


def test_a_loaded_search_says_that_it_lost_its_splitter(tmp_path):
    hf.HeatFlowRegressorCV(alphas=2, ts=[0], cv=KFold(2)).fit(X, Y).save(tmp_path)
    with pytest.warns(UserWarning, match="'cv' could not be saved"):
        hf.load(tmp_path).fit(X, Y)
