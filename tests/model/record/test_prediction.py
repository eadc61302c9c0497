"""Long tables against a dense product, and what new data may and may not lack."""

import warnings

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hf_distributed as hf
from hf_distributed._model.record import coefficient_table, long_scores

NAMES = [f"g{k}" for k in range(8)]
EDGES = st.sampled_from([0, -1, 2**63 - 1, -(2**63), 2**63, 2**64, -(2**63) - 1, 2**64 + 7, 7])


@given(st.lists((EDGES | st.integers()).map(str) | st.text("0-7+ é", max_size=20), unique=True))
def test_ids_have_one_key_only_if_they_are_the_same(words):
    keys = coefficient_table.keys_of(pa.array(["sliced", *words], pa.large_string())[1:])
    assert len(set(keys)) == len(words)
    for word, key in zip(words, keys.view(np.int64), strict=True):
        whole = word.removeprefix("-").isdigit() and str(int(word)) == word
        assert (str(key) == word) == (whole and -(2**63) <= int(word) < 2**63)


@pytest.fixture(scope="module")
def X():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(40, 8)), columns=NAMES).assign(age=rng.normal(60, 9, 40))


@pytest.fixture(scope="module")
def model(X):
    y = X["g0"] + X["g1"] + 0.1 * X["age"]
    return hf.HeatFlowRegressor(t=0, alpha=0.2, unpenalized=["age"]).fit(X, y)


@pytest.fixture(scope="module")
def several(X):
    return hf.HeatFlowRegressor(t=0, alpha=0.01).fit(X, X[["g0", "g7"]].to_numpy())


def long(X):
    return X.rename_axis("sample").reset_index().melt("sample", var_name="feature")


@settings(max_examples=20)
@given(
    repeats=st.sampled_from([None, "sum", "max", "once"]),
    bucket_rows=st.sampled_from([40, 2**21]),
    text=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_order_buckets_and_parts(X, several, repeats, bucket_rows, text, seed):
    rng = np.random.default_rng(seed)
    cells = long(X.assign(stranger=1.0)).sample(150, replace=bool(repeats), random_state=seed)
    cells["sample"] = [f"s{k}" if text else k * 2**50 for k in cells["sample"]]
    if repeats != "once":
        cells["value"] = rng.normal(size=len(cells))
    how = repeats if repeats in ("sum", "max") else "first"
    wide = cells.pivot_table("value", "sample", "feature", how).reindex(columns=X.columns).fillna(0)
    with (
        pytest.MonkeyPatch.context() as patch,
        dask.config.set({"heatflow.worker-memory": 300, "heatflow.driver-memory": 2**14}),
        pytest.warns(UserWarning, match="unknown to the model"),
    ):
        patch.setattr(long_scores, "_BUCKET_ROWS", bucket_rows)
        patch.setattr(coefficient_table, "_WINDOW_WORDS", 6)
        found = several.predict(hf.LongTable(cells, repeats=repeats))
    assert found.index.tolist() == wide.index.tolist()
    assert_allclose(found, wide @ several.coef_.T + several.intercept_, atol=1e-12)


def test_a_missing_covariate(X, model):
    with pytest.raises(hf.InputError, match="covariates 'age'"):
        model.predict(hf.LongTable(long(X[NAMES])))
    with pytest.warns(UserWarning, match="'age' are missing for up to 3 of 40"):
        model.predict(hf.LongTable(long(X)[:-3]))
    with warnings.catch_warnings(action="error"):
        model.predict(hf.LongTable(long(X.assign(age=0.0))))


def test_columns_whose_coefficients_are_zero(X, model):
    used = X.loc[:, model.coef_ != 0]
    assert list(used) == ["g0", "g1", "age"]
    assert_allclose(model.predict(used.iloc[:, ::-1]), X @ model.coef_ + model.intercept_)
    with pytest.raises(hf.InputError, match="lacks 1 of the model's 9 features: 'g1'"):
        model.predict(used.drop(columns="g1"))
    counted = hf.HeatFlowRegressor(t=0, alpha=0.2).fit(X.set_axis(range(1, 10), axis=1), X["g0"])
    with pytest.raises(hf.InputError, match="off by one"):
        counted.predict(X.set_axis(range(9), axis=1))


def test_offsets_and_samples_with_no_entries(X, tmp_path):
    offset = pd.Series(np.linspace(0, 1, 40))
    hf.HeatFlowRegressor(t=0).fit(X, X["g0"], offset=offset).save(tmp_path / "model")
    model, table = hf.load(tmp_path / "model"), hf.LongTable(long(X[:38]))
    with pytest.warns(UserWarning, match="fitted with an offset"):
        model.score(X, X["g0"])
    with warnings.catch_warnings(action="error"):
        model.predict(X, offset=0)
    with pytest.warns(UserWarning, match="2 samples of offset have no entries.*38, 39"):
        model.predict(table, offset)
    with pytest.raises(hf.InputError, match="no response"):
        model.score(table, X["g0"].rename("s{}".format), offset=0)
