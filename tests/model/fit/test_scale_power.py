"""Dividing each column by its standard deviation to a power."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso
from solve.reference import adjacency, as_layout, sample

import hf_distributed as hf

X, Y = sample()
X = X * np.geomspace(0.1, 10, 18)


@settings(max_examples=6)
@given(power=st.floats(0, 1), layout=st.sampled_from(["dense", "csr"]))
def test_it_is_the_lasso_of_columns_that_are_scaled_by_hand(power, layout):
    scale = X.std(axis=0) ** power
    model = hf.HeatFlowRegressor(t=0, alpha=0.05, scale_power=power, tol=1e-10)
    lasso = Lasso(0.05, tol=1e-12, max_iter=100_000).fit(X / scale, Y)
    assert_allclose(model.fit(as_layout(X, layout), Y).coef_ * scale, lasso.coef_, atol=1e-4)


def test_a_power_of_zero_is_no_scaling_and_without_standardize_none_counts():
    fits = [
        hf.HeatFlowRegressor(adjacency(), smoothness=0.5, **options).fit(X, Y).coef_
        for options in (
            {"standardize": False},
            {"scale_power": 0},
            {"standardize": False, "scale_power": 0.5},
        )
    ]
    assert_allclose(fits[1], fits[0], atol=1e-9)
    assert_array_equal(fits[2], fits[0])


@pytest.mark.parametrize("lanes", [False, True])
def test_the_coefficient_of_an_unseen_feature_follows_the_units_of_x(lanes, request):
    if lanes:
        request.getfixturevalue("little_memory")
    unseen, factor = X * (np.arange(18) != 2), np.linspace(1, 2, 18)
    options = {"l1_ratio": 0, "smoothness": 0.9, "scale_power": 0.5, "penalty_factor": factor}
    one, other = (
        hf.HeatFlowRegressor(adjacency(), alpha=0.1 * unit, tol=1e-9, **options)
        .fit(unseen * unit, Y)
        .coef_
        * unit
        for unit in (1.0, 1000.0)
    )
    assert abs(one[2]) > 0.01
    assert_allclose(other, one, atol=1e-4)


@pytest.mark.parametrize("power", [-0.1, 1.5, np.nan, "half", None])
def test_a_power_out_of_range_is_refused(power):
    with pytest.raises(hf.InputError, match="scale_power"):
        hf.HeatFlowRegressor(t=0, scale_power=power).fit(X, Y)
