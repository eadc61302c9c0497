"""Sparse matrices, uneven partitions and unusable columns."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from solve.reference import adjacency

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)


def regressor(**options):
    return hf.HeatFlowRegressor(**{"graph": adjacency(), "alpha": 0.05, "tol": 1e-9} | options)


def test_sparse_x_is_never_densified():
    X = sp.random_array((4000, 5000), density=5e-4, format="csr", rng=0)
    y = X[:, :50].sum(axis=1) + 100
    model = hf.HeatFlowRegressor(sp.eye_array(5000, k=1), n_walks=4, solver="cd", tol=0.1)
    model.fit(X, y)  # compiles
    tracemalloc.start()
    try:
        model.fit(X, y).predict(X)
        assert tracemalloc.get_traced_memory()[1] < 4000 * 5000 * 8 / 8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("memory", ["plenty", "little"])
def test_empty_partitions_and_unknown_chunk_sizes(data, flows, memory, request):
    X, y = data
    keep = (np.arange(60) < 20) | (np.arange(60) >= 35)
    expected = regressor(graph=flows).fit(X[keep], y[keep])
    estimated = regressor(graph=None).fit(X[keep], y[keep])
    if memory == "little":
        request.getfixturevalue("little_memory")
    frame = dd.from_pandas(X.assign(keep=keep, y=y), 6).query("keep").drop(columns="keep")
    frame, response = frame.drop(columns="y"), frame["y"]
    model = regressor(graph=flows, tol=1e-7).fit(frame, response)
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert_allclose(model.predict(frame), expected.predict(X[keep]), atol=1e-3)
    array = da.from_array(X.to_numpy(), (10, 7))[da.from_array(keep, 10)]
    for features in (frame, array):
        model = regressor(graph=None, tol=1e-7).fit(features, response.to_dask_array())
        assert_allclose(model.coef_, estimated.coef_, atol=1e-4)


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda X: dd.from_pandas(X, 2)])
@pytest.mark.parametrize(
    "values, message",
    [
        (pd.date_range("2020-01-01", periods=60), "'g3'.*--id"),
        (["a"] * 60, "'g3'.*--id"),
        (np.r_[np.ones(59), np.nan], "NaN in column 'g3'"),
        (pd.array([None] + [1] * 59, "Int64"), "NaN in column 'g3'"),
        (np.r_[np.ones(59), -np.inf], "-inf in column 'g3'"),
    ],
)
def test_a_bad_column_is_refused_by_name(data, flows, values, message, wrap):
    X, y = data
    model = regressor(graph=flows).fit(X, y)
    for call in (lambda X: model.fit(X, y), model.predict):
        with pytest.raises(hf.InputError, match=message):
            call(wrap(X.assign(g3=values)))


def test_a_repeated_column_is_refused_by_name(data):
    with pytest.raises(hf.InputError, match=r"repeats.*'g2'"):
        regressor(graph=None).fit(data[0].rename(columns={"g1": "g2"}), data[1])
