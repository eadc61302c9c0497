"""What block coordinate descent reads, and when."""

import threading
from collections import Counter

import dask
import dask.array as da
import networkx as nx
import numpy as np
import pytest

import hf_distributed as hf
from hf_distributed._flow.shards import Shard
from hf_distributed._model.inputs.column_blocks import StoredColumns
from hf_distributed._runtime.cluster.memory import Cache
from hf_distributed._solve.blocks.executor import Lane

N_SHARDS, WIDTH = 6, 10


class Recorder:
    """Logs the shards and column blocks that each pass of descent reads and steps on."""

    def __init__(self, flows, monkeypatch):
        self.flows, self.passes, self.held = flows, [], []
        self.log, self.changed = [], threading.Condition()
        paths = [shard.files["endpoints"]["path"] for shard in flows._shards]
        read, load = Shard.read, StoredColumns.load
        fetch, sample, get = Lane.read, Lane.sample, Cache.get

        def read_shard(shard):
            self.note("shard", paths.index(shard.files["endpoints"]["path"]))
            return read(shard)

        def load_columns(columns):
            self.note("columns", int(columns.entry["path"].rsplit("/", 1)[1]))
            return load(columns)

        def fetch_block(lane, k):
            block = fetch(lane, k)
            self.note("fetched", k)
            return block

        def get_item(cache, *arguments):
            item = get(cache, *arguments)
            self.held.append(cache.used)
            return item

        def watched(lane, order):
            self.log, self.held = [], []
            yield from self.steps(sample(lane, order))
            self.passes.append(list(self.log))

        monkeypatch.setattr(Shard, "read", read_shard)
        monkeypatch.setattr(StoredColumns, "load", load_columns)
        monkeypatch.setattr(Lane, "read", fetch_block)
        monkeypatch.setattr(Cache, "get", get_item)
        monkeypatch.setattr(Lane, "sample", watched)

    def note(self, *event):
        with self.changed:
            self.log.append(event)
            self.changed.notify_all()

    def steps(self, visits):
        for count, (at, columns, rows) in enumerate(visits, 1):
            # The next block must arrive while this one is still being worked on.
            due = min(count + 1, N_SHARDS)
            with self.changed:
                assert self.changed.wait_for(
                    lambda due=due: len(events(self.log, "fetched")) >= due, 60
                )
            self.note("step", at.start // WIDTH)
            yield at, columns, rows
            assert len(events(self.log, "fetched")) == due
            assert at.stop - at.start == len(columns) == len(rows) == WIDTH


def events(log, kind):
    return [k for what, k in log if what == kind]


@pytest.fixture
def record(tmp_path, monkeypatch):
    graph = hf.ingest(nx.ring_of_cliques(12, 5), tmp_path / "graph")
    flows = hf.simulate(graph, tmp_path / "flows", n_shards=N_SHARDS)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, N_SHARDS * WIDTH))
    y = X[:, :5].sum(axis=1) + rng.normal(size=50)

    def fit(budget):
        recorder = Recorder(flows, monkeypatch)
        with dask.config.set({"heatflow.driver-memory": budget}):
            model = hf.HeatFlowRegressor(flows, alpha=0.2, solver="cd", tol=1e-2)
            model.fit(da.from_array(X, (20, -1)), y)
        assert len(recorder.passes) >= model.n_iter_ > 1
        return recorder

    return fit


def test_a_block_step_reads_its_own_shard_and_columns_one_step_ahead(record):
    recorder = record(1)
    for log in recorder.passes:
        order = events(log, "step")
        assert sorted(order) == list(range(N_SHARDS))
        assert events(log, "shard") == events(log, "columns") == order
    assert len({tuple(events(log, "step")) for log in recorder.passes}) > 1
    assert max(recorder.held) == 0


def test_the_cache_is_used_and_stays_within_its_budget(record):
    recorder = record(12_000)  # room for some of the blocks
    assert 6_000 < max(recorder.held) <= 12_000
    for log in recorder.passes:
        reads = Counter(what for what, _ in log)
        assert 0 < reads["shard"] + reads["columns"] <= 2 * N_SHARDS - 2
