"""A model reads new logs and nested tables as its fit did."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hf_distributed as hf

FIT = "model --graph flows --response y --alpha 0.05"


@pytest.fixture
def counts(table):
    """Counts of the items, of which one sample has none, and a covariate that is often 0."""
    counts = table.iloc[:, :12].clip(0).round().astype(int)
    counts.iloc[5] = 0
    return counts.assign(age=np.arange(60) % 3)


def lists_of(counts):
    items = counts.drop(columns="age")
    return [items.columns.repeat(row).tolist() for row in items.to_numpy()]


def by_hand(model, counts):
    return counts[model.feature_names_in_].to_numpy() @ model.coef_ + model.intercept_


def test_a_nested_table(heatflow, flows, table, counts):
    y = table["y"].mask(np.arange(60) == 7)
    rows = pa.table({"name": counts.index, "items": lists_of(counts), "age": counts.age, "y": y})
    pq.write_table(rows, "x.parquet")
    heatflow(f"fit x.parquet {FIT} --repeats sum --unpenalized age")
    model = hf.load("model")
    expected = by_hand(model, counts)
    assert "warning" not in heatflow("predict model x.parquet p.csv").err
    found = pd.read_csv("p.csv", index_col="name")["prediction"]
    np.testing.assert_allclose(found[counts.index], expected)
    np.testing.assert_allclose(model.predict(rows.drop_columns("name").to_pandas()), expected)
    report = json.loads(heatflow("evaluate model x.parquet --against model --json").out)
    assert report["n_samples"] == 59
    pq.write_table(rows.drop_columns("age"), "x.parquet")
    assert "'age'" in heatflow("predict model x.parquet p.csv", 2).err


def test_a_log_and_its_lists_in_python(heatflow, flows, table, counts):
    lists = pd.DataFrame({"user": counts.index, "item": lists_of(counts)})
    log = lists.explode("item").dropna().assign(timestamp=1_650_000_000)
    model = hf.HeatFlowRegressor("flows", alpha=0.05)
    expected = by_hand(model.fit(hf.LongTable(log, repeats="sum"), table["y"]), counts)
    listed = counts.index.isin(log["user"])
    np.testing.assert_allclose(model.predict(hf.LongTable(log)), expected[listed])
    np.testing.assert_allclose(model.predict(hf.LongTable(lists)), expected)  # the empty ones too
    model.save("model")
    lists.to_parquet("x.parquet")
    heatflow("predict model x.parquet p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["prediction"], expected)


def test_a_model_of_a_matrix_passes_over_a_column_of_lists(heatflow, flows, table, counts):
    heatflow(f"fit wide.csv {FIT} --id name")
    model, tagged = hf.load("model"), table.assign(tags=lists_of(counts))
    tagged.to_parquet("x.parquet")
    heatflow("predict model x.parquet p.csv")
    found = pd.read_csv("p.csv")["prediction"], model.predict(tagged)
    np.testing.assert_allclose(found, [by_hand(model, table)] * 2)


def test_a_model_of_ids_reads_a_vector_by_its_names(flows, table):
    names = [{"idx": k, "name": f"g{11 - k}"} for k in range(12)]
    field = {"name": "v", "metadata": {"ml_attr": {"attrs": {"numeric": names}}}}
    rows = pa.table({"v": [{"type": 0, "size": 12, "indices": [11], "values": [2.0]}]})
    notes = {"org.apache.spark.sql.parquet.row.metadata": json.dumps({"fields": [field]})}
    model = hf.HeatFlowRegressor("flows", alpha=0.05)
    model.fit(pd.DataFrame({"m": table.iloc[:, :12].to_dict("records")}), table["y"].to_numpy())
    expected = model.intercept_ + 2 * model.coef_[list(model.feature_names_in_).index("g0")]
    np.testing.assert_allclose(model.predict(rows.replace_schema_metadata(notes)), [expected])
