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


def test_vectors_and_event_logs_give_the_long_tables_model(spark, tmp_path, monkeypatch):
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.linalg import Vectors
    from pyspark.sql import functions as F

    monkeypatch.chdir(tmp_path)
    rng, items = np.random.default_rng(0), [f"v{k}" for k in range(12)]
    counts = rng.poisson(rng.choice([0.2, 3], (80, 1)), (80, 12))
    counts[0] = 0
    y = counts[:, :3].sum(axis=1) + rng.normal(size=80)
    wide = spark.createDataFrame(
        [(k, float(y[k]), *row) for k, row in enumerate(counts.tolist())], ["user", "y", *items]
    )
    cells = wide.unpivot("user", items, "item", "n").where("n > 0")
    events = cells.selectExpr("user", "item", "explode(sequence(1, n)) as day").selectExpr(
        "user", "item", "timestamp_seconds(1700000000 + 86400 * day) as seen", "day"
    )
    # The assembler makes each vector sparse or dense, whichever is smaller, and names its indices.
    vectors = VectorAssembler(inputCols=items, outputCol="features").transform(wide)
    vectors = vectors.select("user", "y", "features")
    assert {type(row.features) for row in vectors.collect()} == {
        type(Vectors.dense([0])),
        type(Vectors.sparse(1, {})),
    }
    by_user = cells.groupBy("user").agg(F.map_from_entries(F.collect_list(F.struct("item", "n"))))
    maps = wide.select("user", "y").join(by_user.toDF("user", "counts"), "user", "left")
    cells.write.parquet(str(tmp_path / "cells"))
    wide.select("user", "y").write.parquet(str(tmp_path / "y"))
    events.write.partitionBy("day").parquet(str(tmp_path / "events"))  # repeats are in other files
    vectors.repartition(2).write.parquet(str(tmp_path / "vectors"))
    maps.write.orc(str(tmp_path / "maps.orc"))
    maps.write.json(str(tmp_path / "maps.json"))
    hf.simulate(hf.ingest(hf.chain_graph(items), "graph"), "flows")

    def fitted(data):
        flags = "model --graph flows --response y --alpha 0.1 --tol 1e-10 --overwrite"
        assert run(f"fit {data} {flags}".split()) == 0
        model = hf.load("model")
        return dict(zip(model.feature_names_in_, model.coef_, strict=True), y=model.intercept_)

    expected = fitted("cells --responses y")
    assert expected["v1"] > 0.5
    for data in ("events --responses y --repeats sum", "vectors", "maps.orc", "maps.json"):
        assert fitted(data) == pytest.approx(expected, abs=1e-5), data
