"""One small problem, fitted with each kind of response. The first and third cliques matter."""

from functools import cache
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.model_selection import KFold

import hf_distributed as hf

NAMES = [f"g{k}" for k in range(20)]
GRAPH = nx.relabel_nodes(nx.ring_of_cliques(4, 5), dict(enumerate(NAMES)))
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((120, 20)), columns=NAMES)
UP, DOWN = X.iloc[:, :5].sum(axis=1), X.iloc[:, 10:15].sum(axis=1)
SIGNAL = UP - 0.7 * DOWN + RNG.standard_normal(120)
THREE = np.array(["$a^{", "_b", "c"])[np.argmax([UP, DOWN, 0 * UP], axis=0)]
TIMES = pd.DataFrame({"time": np.exp(-SIGNAL / 2).round(1) + 0.1, "event": RNG.random(120) < 0.8})
KINDS = {
    "regression": (hf.HeatFlowRegressorCV, {}, SIGNAL.rename("yield")),
    "counts": (hf.HeatFlowRegressorCV, {"loss": "poisson"}, RNG.poisson(np.exp(SIGNAL / 4))),
    "several": (hf.HeatFlowRegressorCV, {}, pd.DataFrame({"u": SIGNAL, "v": -2 * SIGNAL})),
    "two": (hf.HeatFlowClassifierCV, {}, np.where(SIGNAL > 0, "ill", "well")),
    "ovr": (hf.HeatFlowClassifierCV, {}, THREE),
    "multinomial": (hf.HeatFlowClassifierCV, {"multi_class": "multinomial"}, THREE),
    "cox": (hf.HeatFlowSurvivalCV, {}, TIMES),
}


@cache
def _fitted(kind):
    estimator, options, y = KINDS[kind]
    model = estimator(GRAPH, alphas=[0.06, 0.02], ts=[0, 2], cv=KFold(3), **options)
    return model.fit(X, y), y


@pytest.fixture
def problem():
    """`fitted(kind)` gives a model and its y."""
    return SimpleNamespace(graph=GRAPH, X=X, y=SIGNAL, fitted=_fitted)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def new_axes():
    return lambda: Figure(dpi=40).add_subplot()
