"""Stored models of the kinds that came later must open in every release. Never write them again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hf_distributed as hf

STORED = Path(__file__).parent / "v1-wider"
IDS = ["007", "Zürich", "a", "b", "c", "d"]
X = pd.DataFrame([[1, -1, 2, 0, 0.5, 1], [0, 2, -1, -2, -1, 0]], columns=IDS)


def test_the_automatic_search():
    model = hf.load(STORED / "auto")
    assert_allclose(model.predict(X), [2.497366382, -3.404229351], atol=1e-9)
    assert model.best_params_ == pytest.approx(
        {
            "alpha": 0.3,
            "t": 1.0,
            "balance": True,
            "l1_ratio": 0.4682190690116405,
            "smoothness": 0.99,
        }
    )
    assert (model.scoring, len(model.cv_results_)) == ("r2", 26)


def test_the_multinomial_model():
    model = hf.load(STORED / "multinomial")
    assert model.predict(X).tolist() == ["top", "low"]
    expected = [[0.009086184, 0.25889173, 0.732022086], [0.952304313, 0.047681886, 1.3802e-05]]
    assert_allclose(model.predict_proba(X), expected, atol=1e-9)


def test_several_responses():
    model = hf.load(STORED / "several")
    expected = [[2.511257045, -0.872495841], [-3.720583504, 10.546689604]]
    assert_allclose(model.predict(X), expected, atol=1e-9)
    assert (model.l1_ratio, model.smoothness, model.penalty_factor) == (0.5, 0.5, {"007": np.inf})


def test_the_cox_model():
    model = hf.load(STORED / "cox")
    assert_allclose(model.predict(X), [0.88494594, -2.4395011], atol=1e-9)
    expected = [[0.55935048, 0.014409998], [0.979306277, 0.85847147]]
    assert_allclose(model.predict_survival_function(X, [4, 7]), expected, atol=1e-9)
    assert model.communities()["features"].tolist() == [["b", "a", "c"]]
