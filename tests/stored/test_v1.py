"""Folders of format version 1 must open in every later release. Never write them again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hf_distributed as hf
from hf_distributed._runtime.stage.output import find_faults
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._runtime.store.manifest import read_manifest

V1 = Path(__file__).parent / "v1"
MODELS = V1.with_name("v1-models")  # an automatic search, and the other kinds of response
IDS = ["007", "Zürich", "a", "b", "c", "d"]
ENDPOINTS = [[0, 0, 0, 0], [5, 5, 5, 5], [3, 2, 4, 3], [4, 3, 3, 3], [4, 5, 3, 2], [5, 5, 5, 4]]
X = pd.DataFrame([[1, -1, 2, 0, 0.5, 1], [0, 2, -1, -2, -1, 0]], columns=IDS)


@pytest.mark.parametrize("name", ["graph", "flows", "sources", "regressor", "classifier"])
def test_every_file_is_whole(name):
    folder = open_folder(V1 / name)
    assert find_faults(folder, read_manifest(folder)) == []


def test_the_graph():
    graph = hf.load(V1 / "graph")
    assert (graph.vertex_ids().tolist(), graph.n_edges) == (IDS, 5)
    assert graph.to_scipy().sum(axis=1).tolist() == [0, 1, 2, 3, 3.5, 1.5]


def test_the_flows():
    flows, some = hf.load(V1 / "flows"), hf.load(V1 / "sources")
    assert (flows.t, flows.n_walks, flows.laplacian) == (1.5, 4, "random-walk")
    assert flows.endpoints().tolist() == ENDPOINTS
    assert some.endpoints().tolist() == [ENDPOINTS[3], ENDPOINTS[5]]
    assert some.vertex_ids().tolist() == IDS  # which only the graph beside them knows


def test_the_same_seed_still_gives_the_same_walks(tmp_path):
    assert hf.simulate(V1 / "graph", tmp_path, t=1.5, n_walks=4).endpoints().tolist() == ENDPOINTS


def test_the_regressor():
    model = hf.load(V1 / "regressor")
    assert_allclose(model.predict(X), [2.143407047705, -3.506928108555])
    assert model.communities()["features"].tolist() == [["c", "a", "b"]]


def test_the_classifier():
    model = hf.load(V1 / "classifier")
    assert model.predict(X).tolist() == ["top", "low"]
    expected = [
        [0.00203768007, 0.286626576374, 0.711335743556],
        [0.732949912976, 0.267033432466, 1.6654558e-05],
    ]
    assert_allclose(model.predict_proba(X), expected, atol=1e-11)
    assert model.cv_loss_.shape == (2, 2, 2)


def test_the_automatic_search():
    model = hf.load(MODELS / "auto")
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
    model = hf.load(MODELS / "multinomial")
    assert model.predict(X).tolist() == ["top", "low"]
    expected = [[0.009086184, 0.25889173, 0.732022086], [0.952304313, 0.047681886, 1.3802e-05]]
    assert_allclose(model.predict_proba(X), expected, atol=1e-9)


def test_several_responses():
    model = hf.load(MODELS / "several")
    expected = [[2.511257045, -0.872495841], [-3.720583504, 10.546689604]]
    assert_allclose(model.predict(X), expected, atol=1e-9)
    assert (model.l1_ratio, model.smoothness, model.penalty_factor) == (0.5, 0.5, {"007": np.inf})


def test_the_cox_model():
    model = hf.load(MODELS / "cox")
    assert_allclose(model.predict(X), [0.88494594, -2.4395011], atol=1e-9)
    expected = [[0.55935048, 0.014409998], [0.979306277, 0.85847147]]
    assert_allclose(model.predict_survival_function(X, [4, 7]), expected, atol=1e-9)
    assert model.communities()["features"].tolist() == [["b", "a", "c"]]
