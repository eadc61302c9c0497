"""Saving and loading searched, multinomial, several-response and survival models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from solve.reference import wide_estimator, wide_sample

import hf_distributed as hf
from hf_distributed._model.base import fitted_record

AUTO = {"search": "auto", "cv": 2, "alphas": [0.1], "l1_ratio": 0.5, "smoothness": 0.5}
KINDS = {
    "auto": ("squared", {"search": "auto", "cv": 2, "ts": [0], "scoring": "r2"}),
    "factors": ("squared", {"penalty_factor": {"g1": np.inf, "g2": 0}, "smoothness": 0.5}),
    "listed-factors": ("logistic", {"penalty_factor": [np.inf, *range(17)], "l1_ratio": 0}),
    "multinomial": ("multinomial", {"balance": True}),
    "multinomial-auto": ("multinomial", AUTO),
    "several": ("several-poisson", {"l1_ratio": 0.5}),
    "several-auto": ("several-squared", AUTO),
    "cox": ("cox", {"event_value": True, "refit": True}),
    "cox-auto": ("cox", AUTO | {"scoring": "concordance"}),
}
METHODS = ("predict", "predict_proba", "predict_survival_function", "decision_function")


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_is_the_same_model(kind, flows, genes, tmp_path):
    loss, options = KINDS[kind]
    X, y = wide_sample(loss)
    X = pd.DataFrame(X, columns=genes)
    model = wide_estimator(loss, flows, "search" in options, **options).fit(X, y)
    model.save(tmp_path)
    record = fitted_record(model)
    for copy in (pickle.loads(pickle.dumps(model)), hf.load(tmp_path)):
        assert type(copy) is type(model) and fitted_record(copy).facts() == record.facts()
        assert copy.get_params() | {"graph": None} == model.get_params() | {"graph": None}
        assert_frame_equal(copy.communities(), model.communities())
        for method in (name for name in METHODS if hasattr(model, name)):
            assert_array_equal(getattr(copy, method)(X[genes[::-1]]), getattr(model, method)(X))
        if record.search is not None:
            search = fitted_record(copy).search
            assert copy.best_params_ == model.best_params_
            assert_frame_equal(copy.cv_results_, model.cv_results_)
            assert_equal(vars(search.held_out), vars(record.search.held_out))
            assert_array_equal(search.fold_share, record.search.fold_share)
    copy.save(tmp_path)  # which is refused unless it is the very same result
    assert_array_equal(clone(copy).set_params(graph=flows).fit(X, y).coef_, model.coef_)
