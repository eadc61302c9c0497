"""Chains and grids, against the distances between their cells."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import hf_distributed as hf


@pytest.mark.parametrize("shape", [(7,), (1, 1), (4, 6), (3, 4, 5)])
@pytest.mark.parametrize("diagonals", [False, True])
def test_a_grid_joins_the_cells_that_are_one_step_apart(shape, diagonals):
    mask = np.random.default_rng(0).random(shape) < 0.7
    for grid, cells in ((shape, np.argwhere(np.ones(shape))), (mask, np.argwhere(mask))):
        steps = cdist(cells, cells, "chebyshev" if diagonals else "cityblock")
        np.testing.assert_array_equal(
            hf.grid_graph(grid, diagonals=diagonals).toarray(), steps == 1
        )


def test_a_named_chain_suits_named_and_unnamed_columns():
    names = [950.5, 1000.0, 1049.5, 1099.0]  # which are in another order as text
    assert next(iter(hf.chain_graph(names).edges)) == ("950.5", "1000.0")
    X = np.random.default_rng(0).standard_normal((30, 4))
    y, frame = X[:, 0] + X[:, 1], pd.DataFrame(X, columns=names)
    fits = [
        hf.HeatFlowRegressor(hf.chain_graph(chain), n_walks=None, tol=1e-10).fit(data, y).coef_
        for chain, data in ((4, X), (names, X), (frame.columns, frame))
    ]
    np.testing.assert_allclose(fits[1:], [fits[0]] * 2, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hf.chain_graph(0), "at least 1"),
        (lambda: hf.chain_graph("abc"), "lists names"),
        (lambda: hf.chain_graph([]), "empty"),
        (lambda: hf.chain_graph(["a", "a"]), "repeat 'a'"),
        (lambda: hf.grid_graph((3, 2.5)), "whole number"),
        (lambda: hf.grid_graph((10**5,) * 3), "more than"),
        (lambda: hf.grid_graph((2, 2, 2, 2)), "at most 3 axes"),
        (lambda: hf.grid_graph(np.full((3, 3), 0.5)), "image > 0"),
        (lambda: hf.grid_graph(np.zeros((3, 3), bool)), "false everywhere"),
        (lambda: hf.grid_graph((2, 2), names="abc"), "3 names for 4 cells"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(hf.InputError, match=message):
        call()
