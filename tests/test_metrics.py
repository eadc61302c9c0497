"""The paper's measures, against worked examples and scikit-learn."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import recall_score

from hf_distributed import InputError, metrics

X = np.array([[1, 0, 2], [0, 1, 1]])


@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, sp.csr_matrix, sp.csc_array, pd.DataFrame, da.from_array, dd.from_array],
)
def test_prediction_error(form):
    assert metrics.prediction_error(form(X), [1, 2, 3], [0, 2, 1]) == (25 + 4) / 2


def test_estimation_error_takes_a_classifiers_row():
    assert metrics.estimation_error([[3, 0, 1]], [0, 4, 1]) == 5


@given(st.lists(st.tuples(st.integers(-1, 1), st.integers(-1, 1)), min_size=1))
def test_support_measures_are_recalls(pairs):
    coef, truth = np.array(pairs).T * 1e-30
    expected = recall_score(
        truth != 0, coef != 0, labels=[True, False], average=None, zero_division=np.nan
    )
    for given_ in [(coef, truth), (coef != 0, truth != 0)]:
        found = [metrics.sensitivity(*given_), metrics.specificity(*given_)]
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, [1], [1, 2, 3]), "1 values"),
        ((X, [1, 2], [1, 2]), "shape"),
        ((X, X, X), "one value a feature"),
        ((X, [np.nan, 1, 1], [1, 2, 3]), "NaN"),
        ((X, "abc", [1, 2, 3]), "array of numbers"),
        (([["a"]], [1], [1]), "only numbers"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        metrics.prediction_error(*arguments)
