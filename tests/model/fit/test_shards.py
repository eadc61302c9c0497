"""A large fit keeps its per-feature vectors in shards, and finds what a small one would."""

import pickle
import shutil
import tracemalloc
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from solve.reference import sample

import hf_distributed as hf
from hf_distributed._model.fit.checkpoints import Checkpoints
from hf_distributed._model.inputs.ordering import ColumnRoles, sort_columns
from hf_distributed._model.inputs.sharded import HeldShard, Sharded
from hf_distributed._runtime.cluster.scratch import scratch_folder
from hf_distributed._runtime.stage.output import Site
from hf_distributed._runtime.store.folder import open_folder
from hf_distributed._solve.blocks.columns import Columns
from hf_distributed._solve.blocks.executor import Block
from hf_distributed._solve.blocks.heat_rows import HeatRows
from hf_distributed._solve.by_lane import upper_cluster
from hf_distributed._solve.cluster.lanes import Lanes
from hf_distributed._solve.selection import two_means


def cut(values, count):
    return Sharded([HeldShard(part) for part in np.array_split(values, count, -1)])


def shrink(monkeypatch, sizes):
    for name, size in sizes.items():
        monkeypatch.setattr(f"hf_distributed.{name}", size)


@pytest.mark.parametrize("seed", range(4))
def test_columns_are_sorted_by_role_and_vertex(seed, monkeypatch):
    shrink(monkeypatch, {"_model.inputs.ordering._CELL_BITS": 3})
    rng = np.random.default_rng(seed)
    ranks = np.where(rng.random(50) < 0.2, -1, rng.permutation(90)[:50]).astype(np.int32)
    factor = rng.choice([0, 1, 2, np.inf], 50, p=[0.1, 0.4, 0.4, 0.1])
    found = sort_columns(
        cut(ranks, 4).copied(scratch_folder()), ColumnRoles(np.array([7, 30]), factor)
    )
    role = np.select([factor == 0, factor == np.inf, ranks < 0], [2, 3, 1])
    role[[7, 30]] = 2
    order = np.lexsort((np.where(role, np.arange(50), ranks), role))
    assert len(found.order.shards) > 1
    assert_array_equal(found.order.whole(), order)
    assert_array_equal(found.place.take(order), np.arange(50))
    assert (found.n_linked, found.n_penalised) == ((role == 0).sum(), (role < 2).sum())
    assert_array_equal(found.ranks.head(found.n_linked), np.sort(ranks[role == 0]))


@given(
    st.integers(0, 999),
    st.sampled_from([0, 1e-3, 1, 30]),
    st.sampled_from([0, 0.5, 1]),
    st.sampled_from([1e-200, 1, 1e200]),
)
def test_lanes_select_what_one_sort_would(seed, spread, zeros, unit):
    rng = np.random.default_rng(seed)
    beta = unit * np.exp(spread * rng.normal(size=(1, 3000))) * (rng.random(3000) >= zeros)
    blocks = [Block.of(Columns.of(np.ones((1, 1000))), HeatRows.alone(0, 1000))] * 3
    lanes = Lanes(blocks, 1, 1000, None)
    marks = lanes.in_blocks(upper_cluster(lanes, lanes.spread(beta), None))
    assert [block.n_entries for block in marks] == [1000] * 3
    assert_array_equal(Sharded(marks).whole(), two_means(beta[0]))


def test_a_checkpoint_in_several_files_comes_back_whole_or_not_at_all(tmp_path, monkeypatch):
    shrink(monkeypatch, {"_model.fit.checkpoints._FILE_FEATURES": 4})
    coef = np.arange(20.0).reshape(2, 10)
    with dask.config.set({"heatflow.checkpoint-seconds": 0}):
        checkpoints = Checkpoints(Site(open_folder(tmp_path), "data"), "fit")
    checkpoints.offer(lambda: {"round": cut(coef, 2)})
    assert_array_equal(checkpoints.offered("round", 2, 10), coef)
    next(tmp_path.rglob("*from-4")).unlink()
    assert checkpoints.offered("round", 2, 10) is None


def test_a_slow_checkpoint_puts_off_the_next(tmp_path, monkeypatch):
    clock, saved = [0.0], []
    monkeypatch.setattr(
        "hf_distributed._model.fit.checkpoints.time", SimpleNamespace(monotonic=lambda: clock[0])
    )

    def fetch():
        saved.append(clock[0])
        clock[0] += 10
        return cut(np.ones((1, 4)), 2)

    checkpoints = Checkpoints(Site(open_folder(tmp_path), "data"), "fit")
    for _ in range(7):
        clock[0] += 60
        checkpoints.offer(lambda: {"round": fetch()})
    assert saved == [60, 370]


@pytest.mark.filterwarnings("ignore:.*not in the graph")
def test_a_model_in_shards_outlives_its_scratch_and_its_folder(melt, tmp_path, monkeypatch):
    # The table's ids are strings, so they sort in another order than the graph's integers.
    X, y = sample(p=20)
    X = pd.DataFrame(X, columns=[*map(str, range(18)), "new", "age"]).sort_index(axis=1)
    y = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
    graph = pd.DataFrame({"source": range(17), "target": range(1, 18)})
    options = {"alpha": 0.03, "unpenalized": "age", "multi_class": "multinomial"}
    expected = hf.HeatFlowClassifier(graph, **options).fit(X, y)
    shrink(
        monkeypatch,
        {
            "_model.inputs.long_table._RANGE_ENTRIES": 300,
            "_model.inputs.ordering._CELL_BITS": 2,
            "_model.record.coefficients._GROUP_ROWS": 7,
            "_model.record.coefficients.WHOLE_BYTES": 500,
            "_runtime.store.folder.WHOLE_BYTES": 500,
        },
    )
    with dask.config.set(heatflow={"driver-memory": 64, "scratch": str(tmp_path / "scratch")}):
        model = hf.HeatFlowClassifier(graph, **options).fit(melt(X), y)
        shutil.rmtree(tmp_path / "scratch")
        model.save(tmp_path / "model")
        loaded = hf.load(tmp_path / "model")
    hf.load(tmp_path / "model").save(tmp_path / "model")  # the same model, however it is held
    file = tmp_path / "model" / "coefficients.parquet"
    assert_allclose(pd.read_parquet(file)["coef"], expected.coef_.ravel(), atol=0.02)
    file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(hf.InputError, match="checksum"):
        hf.load(tmp_path / "model")
    for same in (pickle.loads(pickle.dumps(model)), model, loaded):
        assert_allclose(same.predict_proba(melt(X)), expected.predict_proba(X), atol=0.01)
        assert same.communities()["features"].equals(expected.communities()["features"])
        assert "coef_" not in vars(same)
        assert_array_equal(same.support_, expected.support_)
        assert_array_equal(same.feature_names_in_, X.columns)
        same.coef_[:] = 0
        assert_allclose(same.decision_function(X), np.tile(same.intercept_, (len(X), 1)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_driver_holds_less_than_one_number_for_each_feature(client, tmp_path, monkeypatch):
    count = 500_000
    ids = np.arange(count)
    edges = pd.DataFrame({"source": ids[::2], "target": ids[1::2]})
    graph = hf.ingest(edges, tmp_path / "graph")
    flows = hf.simulate(graph, tmp_path / "flows", n_walks=1, n_shards=10)
    values = np.where(ids % 10_001, 0.01, 1.0)
    table = pd.DataFrame({"sample": ids % 50, "feature": ids, "value": values})
    table.to_parquet(tmp_path / "X.parquet")
    X, y = hf.LongTable(tmp_path / "X.parquet"), np.cos(np.arange(50))
    model = hf.HeatFlowRegressor(flows, alpha=0.005, max_iter=2, standardize=False)
    shrink(
        monkeypatch,
        {
            "_model.inputs.long_table._RANGE_ENTRIES": 50_000,
            "_model.inputs.ordering._CELL_BITS": 15,
            "_model.record.coefficients._GROUP_ROWS": 2**15,
            "_model.record.coefficients.WHOLE_BYTES": 2**18,
            "_runtime.store.folder.WHOLE_BYTES": 2**18,
        },
    )
    tracemalloc.start()
    try:
        with dask.config.set({"heatflow.driver-memory": "1MB"}):
            model.fit(X, y).save(tmp_path / "model")
            loaded = hf.load(tmp_path / "model")
            summary, found = loaded.summary(), loaded.predict(X)
        kept, peak = tracemalloc.get_traced_memory()
        arrays = tracemalloc.take_snapshot().filter_traces(
            [tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)]
        )
    finally:
        tracemalloc.stop()
    # What is kept includes the modules that were imported, and the scheduler's records.
    assert peak - kept < 8 * count
    assert sum(trace.size for trace in arrays.traces) < count
    assert set(values[model.support_]) == {1.0}
    assert f"selected {model.support_.sum()} of 500,000 features" in summary.headline
    assert_allclose(found, np.bincount(ids % 50, values * model.coef_) + model.intercept_)
