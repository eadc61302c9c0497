"""Real Spark writes our inputs and reads our results."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._cli import run

pytestmark = pytest.mark.spark
N = 300


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    sql = pytest.importorskip("pyspark.sql")
    if not shutil.which("java"):
        pytest.skip("Spark needs Java")
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        session = sql.SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        yield session
        session.stop()


def stored(spark, folder, role):
    parts = json.loads(Path(folder, "manifest.json").read_text())["parts"]
    return spark.read.parquet(
        *(str(Path(folder, p["files"][role]["path"]).resolve()) for p in parts)
    )


@pytest.mark.parametrize("form, id", [("parquet", "int({})"), ("csv", "concat('v', {})")])
def test_round_trip(spark, tmp_path, monkeypatch, form, id):
    monkeypatch.chdir(tmp_path)
    ends = f"{id.format('id')} as src", f"{id.format(f'(id + 1) % {N}')} as dst"
    ring = spark.range(N, numPartitions=3).selectExpr(*ends, "1d + id as w", "id % 2 as day")
    ring.write.partitionBy("day").save(str(tmp_path / "edges"), form, header=True)
    cells = spark.range(40 * N).selectExpr(
        f"id div {N} as sample", f"{id.format(f'id % {N}')} as feature", "randn(0) as value"
    )
    cells.write.parquet(str(tmp_path / "cells"))
    y = cells.where(f"feature = {id.format(7)}").selectExpr("sample", "value as y")
    y.write.parquet(str(tmp_path / "y"))
    for line in (
        "ingest edges graph --weight w --partitions 3",
        "simulate graph flows",
        "fit cells model --graph flows --responses y --response y",
        "predict model cells predicted.parquet",
    ):
        assert run(line.split()) == 0

    ids = dict(stored(spark, "graph", "vertices").select("position", "id").collect())
    edges = {(ids[a], ids[b], w) for a, b, w in stored(spark, "graph", "edges").collect()}
    assert edges == {e for a, b, w, _ in ring.collect() for e in ((a, b, w), (b, a, w))}

    walks = np.array(stored(spark, "flows", "endpoints").select("source", "endpoint").collect())
    assert np.array_equal(walks[:, 1].reshape(N, 32), hf.load("flows").endpoints())
    assert np.array_equal(walks[:, 0], np.repeat(np.arange(N), 32))

    coefficients = spark.read.parquet(str(tmp_path / "model/coefficients.parquet"))
    products = cells.join(coefficients, "feature").selectExpr("sample", "coef * value as term")
    sums = dict(products.groupBy("sample").sum("term").collect())
    predicted = dict(spark.read.parquet(str(tmp_path / "predicted.parquet")).collect())
    intercept = hf.load("model").intercept_
    assert predicted == pytest.approx({sample: f + intercept for sample, f in sums.items()})
