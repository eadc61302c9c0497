"""A fit whose coefficients would grow without limit says so."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.base import clone
from solve.reference import sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = sample()
NOISE = np.random.default_rng(1).normal(size=60)
FLAG = (np.arange(60) % 6 == 0).astype(float)
CLASSES, COUNTS = sample("logistic")[1], sample("poisson")[1]
LIVES = np.c_[np.exp(NOISE), np.ones(60)]
FEW = np.c_[FLAG, X[:, 7:9]]


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", [{"alpha": 0}, {"refit": True}, {"unpenalized": [0]}])
@pytest.mark.parametrize(
    "model, plain, separated",
    [
        (hf.HeatFlowClassifier(), CLASSES, np.maximum(CLASSES, FLAG)),
        (
            hf.HeatFlowClassifier(multi_class="multinomial"),
            np.arange(60) // 20,
            FLAG + CLASSES * 2 * (1 - FLAG),
        ),
        (hf.HeatFlowRegressor(loss="poisson"), COUNTS, COUNTS * (1 - FLAG)),
        (hf.HeatFlowSurvival(), LIVES, LIVES + np.outer(FLAG, [100, 0])),
    ],
    ids=["logistic", "multinomial", "poisson", "cox"],
)
def test_separation_is_remarked(model, plain, separated, options, layout):
    model = clone(model).set_params(t=0, **options)
    model.fit(layout(FEW), plain)
    with pytest.warns(UserWarning, match="separation"):
        model.fit(layout(FEW), separated)


def test_a_strong_signal_is_no_separation():
    rng = np.random.default_rng(0)
    tall = rng.normal(size=(2000, 2))
    model = hf.HeatFlowClassifier(t=0, alpha=0)
    model.fit(tall, rng.random(2000) < expit(30 * tall[:, 0]))
    assert np.ptp(model.decision_function(tall)) > 100
    with pytest.warns(UserWarning, match="separation"):
        model.path(tall, tall[:, 0] > 0, [0.1, 0])
