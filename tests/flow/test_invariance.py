"""Endpoints depend on the graph and the seed alone, and cost no more reading than they need."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hf_distributed as hf

ORACLE_PAGE = Path(__file__).parents[2] / "docs" / "guide" / "recipes.md"
both_laplacians = pytest.mark.parametrize("laplacian", ["random-walk", "combinatorial"])


def named(edges):
    return edges.assign(src="é" + edges.src.astype(str), dst="é" + edges.dst.astype(str))


def ends(flows):
    return flows.vertex_ids()[flows.endpoints()]


@pytest.mark.parametrize("n_partitions", [1, 2, 127, 128, 129, 257])
def test_order_files_partitions_and_shards_do_not_matter(tmp_path, edges, n_partitions):
    edges = edges[:100]  # fewer vertices than 257
    plain = hf.ingest(edges, tmp_path / "plain", weight="w")
    mixed = edges.sample(frac=1, random_state=n_partitions)
    (tmp_path / "in").mkdir()
    mixed[:30].to_parquet(tmp_path / "in/a.parquet", index=False)
    turned = mixed[20:].assign(src=mixed.dst, dst=mixed.src)
    turned.to_parquet(tmp_path / "in/b.parquet", index=False)
    graph = hf.ingest(tmp_path / "in", tmp_path / "g", weight="w", n_partitions=n_partitions)
    assert (graph.to_scipy() != plain.to_scipy()).nnz == 0
    assert graph._content == plain._content
    kind = {"laplacian": "combinatorial"}
    flows = hf.simulate(graph, tmp_path / "f", n_shards=n_partitions % 7 + 1, **kind)
    assert_array_equal(ends(flows), ends(hf.simulate(plain, tmp_path / "expected", **kind)))


def test_the_seed_matters_and_more_walks_extend_fewer(tmp_path, edges):
    graph = hf.ingest(edges, tmp_path / "g")
    few, more, other = (
        hf.simulate(graph, tmp_path / f"{n}-{seed}", n_walks=n, random_state=seed).endpoints()
        for n, seed in [(4, 0), (9, 0), (4, 1)]
    )
    assert_array_equal(few, more[:, :4])
    assert (few != other).mean() > 0.9


@both_laplacians
@pytest.mark.parametrize(("weight", "strings"), [("w", True), ("w", False), (None, False)])
def test_strategies_agree(tmp_path, edges, strategy, laplacian, weight, strings):
    edges, alone = (named(edges), "alone") if strings else (edges, 0)
    graph = hf.ingest(edges, tmp_path / "g", weight=weight, vertices=[alone], n_partitions=12)
    options = {"n_walks": 3, "laplacian": laplacian}
    expected = hf.simulate(graph, tmp_path / "expected", **options).endpoints()
    sources = [alone, *graph.vertex_ids()[::-3]]
    for name in ("resident", "fetch", "rounds"):
        with strategy(name, graph):
            every = hf.simulate(graph, tmp_path / name, n_shards=3, **options)
        with strategy(name, graph):
            some = hf.simulate(graph, tmp_path / f"{name}-some", sources=sources, **options)
        assert_array_equal(every.endpoints(), expected)
        assert set(some.vertex_ids()[some.source_positions()]) == set(sources)
        assert_array_equal(some.endpoints(), expected[some.source_positions()])


def test_a_cluster_agrees_with_threads(tmp_path, edges, strategy, request):
    edges = named(edges)
    expected = ends(hf.simulate(hf.ingest(edges, tmp_path / "g", weight="w"), tmp_path / "f", 2, 3))
    request.getfixturevalue("client")
    edges.to_csv(tmp_path / "edges.csv", index=False)
    graph = hf.ingest(tmp_path / "edges.csv", tmp_path / "spread", weight="w", n_partitions=12)
    for name in ("resident", "fetch", "rounds"):
        with strategy(name, graph):
            flows = hf.simulate(graph, tmp_path / name, 2, 3, n_shards=4)
        assert_array_equal(ends(flows), expected)


def test_rounds_read_no_more_for_more_partitions(tmp_path, edges, strategy, bytes_read):
    totals = []
    for count in (12, 48):
        graph = hf.ingest(edges, tmp_path / f"g{count}", weight="w", n_partitions=count)
        bytes_read.clear()
        with strategy("rounds", graph):
            hf.simulate(graph, tmp_path / f"f{count}", n_walks=3, n_shards=count)
        totals.append(sum(bytes_read))
    assert totals[1] < 1.5 * totals[0]


def test_sources_read_little_of_a_large_graph(tmp_path, bytes_read):
    pairs = np.random.default_rng(0).integers(0, 200_000, (500_000, 2)) * 7
    graph = hf.ingest(pd.DataFrame(pairs), tmp_path / "g", n_partitions=4)
    bytes_read.clear()
    flows = hf.simulate(graph, tmp_path / "some", n_walks=4, sources=pairs[:10, 0])
    assert 0 < sum(bytes_read) < graph._facts()["bytes"] / 20
    every = hf.simulate(graph, tmp_path / "every", n_walks=4)
    assert_array_equal(flows.endpoints(), every.endpoints(flows.source_positions()))


def test_a_hub_with_a_million_neighbours(tmp_path):
    star = pd.DataFrame({"src": 0, "dst": np.arange(1, 1_000_001)})
    graph = hf.ingest(star, tmp_path / "g", n_partitions=8)
    assert (graph.n_edges, graph._facts()["max_degree"]) == (1_000_000, 1_000_000)
    with dask.config.set({"heatflow.worker-memory": "64MiB"}):
        reached = hf.simulate(graph, tmp_path / "f", n_walks=4000, sources=[0]).endpoints()
    leaves = reached[reached > 0]
    assert len(leaves) / 4000 == pytest.approx((1 - np.exp(-4)) / 2, abs=0.03)
    assert np.bincount((leaves - 1) // 100_000, minlength=10).min() > 140  # none is cut off


def example():
    return re.search(r"```python\n(.*?)```", ORACLE_PAGE.read_text(), re.DOTALL)[1]


@both_laplacians
@pytest.mark.parametrize(("strings", "on_cluster"), [(False, False), (True, False), (True, True)])
def test_a_users_oracle_agrees(tmp_path, edges, request, laplacian, strings, on_cluster):
    edges = edges[:3000].assign(w=lambda table: table.w.round())  # zeros, repeats and loops
    edges = named(edges) if strings else edges
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        edges.set_axis(list("abw"), axis=1).to_sql("edges", db)
    options = {"t": 0.8, "laplacian": laplacian, "sources": edges.src[:20]}
    expected = hf.simulate(hf.ingest(edges, tmp_path / "g", weight="w"), tmp_path / "f", **options)
    if on_cluster:
        request.getfixturevalue("client")
    exec(example(), page := {"__name__": "example"})
    oracle = page["SQLiteOracle"](tmp_path / "db", "v1")
    flows = hf.simulate(oracle, tmp_path / "asked", n_shards=3, **options)
    assert_array_equal(ends(flows), ends(expected))
    (tmp_path / "db").unlink()
    if laplacian == "random-walk":  # reuse asks nothing
        again = hf.simulate(oracle, tmp_path / "asked", n_shards=3, **options)
        assert_array_equal(ends(again), ends(expected))


def test_the_documented_oracle_runs_by_itself(tmp_path):
    subprocess.run([sys.executable, "-c", example()], cwd=tmp_path, check=True)
    assert (tmp_path / "asked/manifest.json").exists()


@pytest.mark.parametrize(
    "row", [(1,), (2, 1), (1, "x"), (1, 2, -1), (1, 2, np.nan), (1, 2**63), (1, 2, None), 5]
)
def test_an_oracles_bad_row_is_shown(tmp_path, row):
    class Faulty:
        def edges_from(self, ids):
            return [row] if ids == [1] else []

    with pytest.raises(hf.InputError, match=re.escape(repr(row))):
        hf.simulate(Faulty(), tmp_path / "f", sources=[1])
    assert not (tmp_path / "f").exists()
