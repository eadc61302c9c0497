"""`predict` accepts and refuses the same tables as `fit`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hf_distributed as hf
from hf_distributed._model.record import prediction

FIT = "fit {} model --graph flows --responses y.csv --response y --alpha 0.05"
REPEAT = "more than one row for sample 's07' and feature 'g0'"


@pytest.fixture
def cells(heatflow, flows):
    heatflow("fit wide.csv model --graph flows --id name --response y --alpha 0.05")
    return pd.read_parquet("long.parquet")


@pytest.mark.parametrize("bucket_rows", [2**21, 100])
def test_a_repeated_cell_is_refused(heatflow, table, cells, bucket_rows, monkeypatch):
    monkeypatch.setattr(prediction, "_BUCKET_ROWS", bucket_rows)
    model = hf.load("model")
    cells[:400].to_csv("part-0.csv", index=False)
    cells[400:].to_csv("part-1.csv", index=False)
    heatflow("predict model part-*.csv out.csv")
    expected = table.drop(columns="y") @ model.coef_ + model.intercept_
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected)

    cells[7:8].to_csv("part-2.csv", index=False)
    assert REPEAT in heatflow(FIT.format("part-*.csv") + " --overwrite", 2).err
    assert REPEAT in heatflow("predict model part-*.csv out.csv", 2).err
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected)
    with pytest.raises(hf.InputError, match=REPEAT):
        model.predict(hf.LongTable("part-*.csv"))


def test_a_long_table_needs_no_special_names(heatflow, table, cells):
    cells.set_axis(["name", "gene", "level"], axis=1).to_csv("odd.csv", index=False)
    heatflow("predict model odd.csv out.csv")
    model = hf.load("model")
    expected = table.drop(columns="y") @ model.coef_ + model.intercept_
    assert_allclose(pd.read_csv("out.csv")["prediction"], expected)
    heatflow(FIT.format("odd.csv") + " --overwrite")


def test_a_missing_feature_is_named_alike(heatflow, table, cells):
    fewer = table.drop(columns=["y", "g4"])
    fewer.T.to_csv("rows.csv")
    words = "lacks 1 of the model's 12 features: 'g4'"
    assert words in heatflow("predict model rows.csv out.csv", 2).err
    with pytest.raises(hf.InputError, match=words):
        hf.load("model").predict(fewer)


def test_an_infinite_value_is_refused(heatflow, table, cells):
    table.assign(g3=np.inf).to_parquet("bad.parquet")
    refusal = heatflow("fit bad.parquet other --graph flows --response y", 2).err
    assert heatflow("predict model bad.parquet out.csv", 2).err.endswith(
        refusal.splitlines()[-1] + "\n"
    )


def test_two_labels_and_one_sample_are_not_taken_for_a_long_table(heatflow, table, cells):
    symbols = table.columns.drop("y")
    rows = {"accession": "x" + symbols, "symbol": symbols, "s00": table.loc["s00", symbols]}
    pd.DataFrame(rows).to_csv("narrow.csv", index=False)
    assert "lacks" in heatflow("predict model narrow.csv out.csv", 2).err
