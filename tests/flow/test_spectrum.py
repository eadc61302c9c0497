"""Suggested times, against spectra that are known."""

import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._flow import spectrum
from hf_distributed._graph.partitions import StoredOracle


@pytest.fixture
def small_regions(monkeypatch):
    monkeypatch.setattr(spectrum, "_REGION_VERTICES", 250)


def cliques(sizes):
    return sp.block_diag([np.ones((size, size)) - np.eye(size) for size in sizes], "csr")


def planted(folder, n, **options):
    edges = hf.datasets.make_planted(folder / "data", n, n_samples=0, **options).edges
    return hf.ingest(edges, folder / "graph", weight="weight" if "weighted" in options else None)


@given(st.lists(st.integers(2, 30), min_size=2, max_size=5), st.integers(0, 3))
def test_cliques_have_their_known_gap(sizes, n_isolated):
    graph, p = cliques(sizes + [1] * n_isolated), sum(sizes) + n_isolated
    found = hf.suggest_time(graph, "combinatorial")
    t = math.log(p) / min(sizes)
    assert found == pytest.approx((t, t * graph.sum() / p, min(sizes), True, False))
    gap = max(sizes) / (max(sizes) - 1)
    t = math.log(1000) / gap
    assert hf.suggest_time(graph, n_samples=1000) == pytest.approx((t, t, gap, True, False))


@pytest.mark.parametrize(
    ("laplacian", "eigenvalues"),
    [("random-walk", nx.normalized_laplacian_spectrum), ("combinatorial", nx.laplacian_spectrum)],
)
def test_time_lies_between_mixing_within_and_between_communities(laplacian, eigenvalues):
    graph = nx.planted_partition_graph(4, 40, 0.5, 0.01, seed=0)
    low, gap = eigenvalues(graph)[3:5]
    found = hf.suggest_time(graph, laplacian)
    assert found.clear and found.gap == pytest.approx(gap)
    assert found.t * low < 0.5 and found.t * gap > 2


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(200),
        nx.gnp_random_graph(200, 0.1, seed=0),
        nx.cycle_graph(3000),
        nx.random_regular_graph(10, 3000, seed=0),
        nx.star_graph(5000),
    ],
    ids=["cycle", "random", "long cycle", "expander", "star"],
)
def test_no_communities_is_not_clear(graph, small_regions):
    found = hf.suggest_time(graph)
    assert not found.clear and 0.5 < found.t < 12


@pytest.mark.parametrize("n", [5, 3000])
def test_no_edges_suggests_the_lasso(n, small_regions):
    assert hf.suggest_time(sp.csr_array((n, n))) == (0, 0, 0, False, n > 2000)


def test_sampled_weighted_cliques(small_regions):
    found = hf.suggest_time(2.5 * cliques([20] * 150), "combinatorial")
    assert found.sampled and found.clear and found.gap == pytest.approx(50)


def test_sampled_gap_is_near_the_whole_graphs(tmp_path, client, small_regions):
    graph = planted(tmp_path, 2100, weighted=True)
    values = np.linalg.eigvalsh(sp.csgraph.laplacian(graph.to_scipy(), normed=True).toarray())
    found = hf.suggest_time(tmp_path / "graph")
    assert found.sampled and found.clear and found.gap == pytest.approx(values[21], rel=0.1)
    assert found.t == pytest.approx((values[20] * values[21]) ** -0.5, rel=0.2)


def test_a_large_graph_is_mostly_not_read(tmp_path, monkeypatch):
    graph, asked, fetch = planted(tmp_path, 100_000), [], StoredOracle.neighborhoods
    monkeypatch.delattr(StoredOracle, "read")
    monkeypatch.setattr(
        StoredOracle, "neighborhoods", lambda self, v: asked.extend(v) or fetch(self, v)
    )
    assert hf.suggest_time(graph).clear
    assert len(asked) < 10_000


def test_bad_input(tmp_path):
    with pytest.raises(hf.InputError, match="laplacian"):
        hf.suggest_time(cliques([3]), "normalized")
    with pytest.raises(hf.InputError, match="n_samples"):
        hf.suggest_time(cliques([3]), n_samples=0)
    with pytest.raises(hf.InputError, match="ingest"):
        hf.suggest_time([(0, 1)])
    with pytest.raises(FileNotFoundError):
        hf.suggest_time(tmp_path / "absent")
