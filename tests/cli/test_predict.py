"""`predict` accepts and refuses the same tables as `fit`."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import hf_distributed as hf
from hf_distributed._model.record import coefficient_table, long_scores

FIT = "fit {} model --graph flows --responses y.csv --response y --alpha 0.05"
REPEAT = "more than one row for sample 's07' and feature 'g0'"


@pytest.fixture
def cells(heatflow, flows):
    heatflow("fit wide.csv model --graph flows --id name --response y --alpha 0.05")
    return pd.read_parquet("long.parquet")


@pytest.mark.parametrize("bucket_rows", [2**21, 100])
def test_a_repeated_cell_is_refused(heatflow, table, cells, bucket_rows, monkeypatch):
    monkeypatch.setattr(long_scores, "_BUCKET_ROWS", bucket_rows)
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
    fewer = table.drop(columns=["y", "g2"])
    fewer.T.to_csv("rows.csv")
    words = "lacks 1 of the model's 12 features: 'g2'"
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


def test_unused_columns_and_a_forgotten_offset(heatflow, table):
    X = table.drop(columns="y")
    model = hf.HeatFlowRegressor(t=0, alpha=0.3).fit(X, table["y"], offset=np.ones(60))
    model.save("model")
    used = X.loc[:, model.coef_ != 0]
    used.assign(offset=1.0).to_csv("wide.csv")
    used.T.to_csv("turned.csv")
    assert used.shape[1] < 12 and "'offset'" in heatflow("predict model turned.csv p.csv", 2).err
    for data in ("wide.csv", "turned.csv --offsets wide.csv"):
        heatflow(f"predict model {data} p.csv")
        assert_allclose(pd.read_csv("p.csv")["prediction"], model.predict(X, 1.0))


def test_samples_with_no_entries(heatflow, table, cells):
    cells[cells["name"] != "s07"].to_parquet("fewer.parquet", index=False)
    heatflow("predict model fewer.parquet p.csv --samples y.csv")
    table.loc["s07"] = 0.0
    found = pd.read_csv("p.csv")
    assert found["name"].tolist() == table.index[::-1].tolist()
    assert_allclose(found["prediction"], hf.load("model").predict(table[::-1]))


def test_a_log_is_read_as_it_was_in_the_fit(heatflow, table, cells, cluster, monkeypatch):
    log = cells.sample(900, replace=True, random_state=0)[["name", "feature"]]
    log.to_parquet("log.parquet", index=False)
    heatflow(FIT.format("log.parquet") + " --repeats once --overwrite")
    monkeypatch.setattr(long_scores, "_BUCKET_ROWS", 300)
    monkeypatch.setattr(coefficient_table, "_SENT_WORDS", 0)
    heatflow(f"predict model log.parquet p.csv --scheduler {cluster.scheduler_address}")
    seen = pd.crosstab(log["name"], log["feature"]).clip(upper=1)
    assert_allclose(pd.read_csv("p.csv")["prediction"], hf.load("model").predict(seen))


def test_a_column_of_maps(heatflow, table, cells):
    maps = [list(row.items()) for row in table.drop(columns="y").to_dict("records")]
    kind = pa.map_(pa.string(), pa.float64())
    nested = pa.table({"name": table.index, "x": pa.array(maps, kind), "y": table["y"]})
    pq.write_table(nested, "maps.parquet")
    expected = hf.load("model").predict(table)
    assert_allclose(hf.load("model").predict(nested.select(["x"])), expected)
    heatflow("predict model maps.parquet p.csv")
    assert_allclose(pd.read_csv("p.csv", index_col="name")["prediction"][table.index], expected)
    heatflow("fit maps.parquet other --graph flows --response y --alpha 0.05")
    facts = json.loads(heatflow("evaluate other maps.parquet --against model --json").out)
    assert facts["against"]["loss"] == pytest.approx(((expected - table["y"]) ** 2).mean() / 2)
