"""Walks and the exact kernel, against the matrix exponential."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import hf_distributed as hf

both_laplacians = pytest.mark.parametrize("laplacian", ["random-walk", "combinatorial"])


def hub_matrix(weighted):
    """Vertex 0 has 110 neighbours, some of them joined, and vertex 111 has none."""
    rng = np.random.default_rng(1)
    upper = np.triu(rng.random((112, 112)) < 0.02, 1).astype(float)
    upper[0, 1:], upper[:, 111] = 1, 0
    if weighted:
        upper *= rng.uniform(0.1, 3, upper.shape)
    return upper + upper.T


def kernel(matrix, t, laplacian):
    degree = matrix.sum(axis=1)
    generator = np.diag(degree) - matrix
    if laplacian == "random-walk":
        generator /= np.where(degree > 0, degree, 1)[:, None]
    return linalg.expm(-t * generator)


def p_value(endpoints, shares):
    """Pearson's test over all sources, with each one's rare cells pooled."""
    statistic = freedom = 0
    for ends, row in zip(endpoints, shares, strict=True):
        seen, expected = np.bincount(ends, minlength=len(row)), row * len(ends)
        rare = expected < 10
        rare[np.where(rare, np.inf, expected).argmin()] = True
        seen, expected = (np.r_[x[~rare], x[rare].sum()] for x in (seen, expected))
        statistic += ((seen - expected) ** 2 / expected).sum()
        freedom += len(seen) - 1
    return stats.chi2.sf(statistic, freedom)


@both_laplacians
@pytest.mark.parametrize("weighted", [True, False])
def test_endpoints_follow_the_heat_kernel(tmp_path, weighted, laplacian):
    matrix, t = hub_matrix(weighted), 2.0 if laplacian == "random-walk" else 0.4
    graph = hf.ingest(matrix, tmp_path / "g", n_partitions=3)
    endpoints = hf.simulate(graph, tmp_path / "f", t, 10_000, laplacian).endpoints()
    expected = kernel(matrix, t, laplacian)
    assert p_value(endpoints, expected) > 1e-3
    assert p_value(endpoints[:1], expected[:1]) > 1e-3
    assert (endpoints[111] == 111).all() and (endpoints[:111] != 111).all()
    assert p_value(endpoints, kernel(matrix, 1.05 * t, laplacian)) < 1e-6  # the test has power


@both_laplacians
def test_long_walks_follow_the_heat_kernel(tmp_path, laplacian):
    path = np.eye(60, k=1) + np.eye(60, k=-1)
    graph = hf.ingest(path, tmp_path / "g")
    flows = hf.simulate(graph, tmp_path / "f", 200, 5000, laplacian, sources=[0, 30])
    assert p_value(flows.endpoints(), kernel(path, 200, laplacian)[[0, 30]]) > 1e-3


@both_laplacians
@pytest.mark.parametrize("t", [0, 0.7, 500])
def test_the_exact_kernel_is_the_matrix_exponential(tmp_path, t, laplacian):
    matrix = linalg.block_diag(hub_matrix(True), [[0, 2], [2, 0]])
    flows = hf.simulate(hf.ingest(matrix, tmp_path / "g"), tmp_path / "f", t, None, laplacian)
    expected, f = kernel(matrix, t, laplacian), np.random.default_rng(0).normal(size=114)
    np.testing.assert_allclose(flows.apply(f), expected @ f, atol=1e-9)
    assert flows.penalty(f) == pytest.approx(np.sqrt(expected.T @ f**2).sum())
    with pytest.raises(hf.InputError, match="no walks"):
        flows.endpoints()


def test_apply_and_penalty_use_the_shares_of_the_endpoints(tmp_path):
    graph = hf.ingest(hub_matrix(True), tmp_path / "g")
    flows = hf.simulate(graph, tmp_path / "f", n_shards=5)
    shares = np.array([np.bincount(row, minlength=112) for row in flows.endpoints()]) / 32
    f, some = np.random.default_rng(0).normal(size=112), [90, 3, 90, 41]
    np.testing.assert_allclose(flows.apply(f, some), (shares @ f)[some])
    for scale in (0, 1, 1e200):
        assert flows.penalty(scale * f) == pytest.approx(scale * np.sqrt(shares.T @ f**2).sum())
    for positions in ([-1], [112], [0.5]):
        with pytest.raises(hf.InputError, match="positions"):
            flows.endpoints(positions)


@both_laplacians
@pytest.mark.parametrize("n_walks", [4, None])
def test_no_edges_is_the_lasso(tmp_path, laplacian, n_walks):
    graph = hf.ingest(np.zeros((3, 3)), tmp_path / "g")
    flows = hf.simulate(graph, tmp_path / "f", n_walks=n_walks, laplacian=laplacian)
    assert flows.penalty([1, -2, 3]) == pytest.approx(6)


def mix(x):
    x %= 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31


def documented_walk(matrix, vertex, walk, seed, t, laplacian):
    """One walk, as docs/formats.md gives the random stream."""
    step = 0x9E3779B97F4A7C15
    key = mix(mix(mix(seed + step) ^ mix(vertex)) + (walk + 1) * step)
    draws = ((mix(key + k * step) >> 11) / 2**53 for k in itertools.count())
    jumps = stats.poisson.ppf(next(draws), t)
    while (running := matrix[vertex].cumsum())[-1]:
        ahead = int(np.searchsorted(running, next(draws) * running[-1], "right"))
        if laplacian == "combinatorial":
            t += np.log(1 - next(draws)) / running[-1]
        else:
            jumps -= 1
        if t <= 0 or jumps < 0:
            break
        vertex = ahead
    return vertex


@both_laplacians
def test_the_random_stream_is_as_documented(tmp_path, laplacian):
    matrix = hub_matrix(True)
    flows = hf.simulate(hf.ingest(matrix, tmp_path / "g"), tmp_path / "f", 1.5, 3, laplacian, 9)
    for (vertex, walk), end in np.ndenumerate(flows.endpoints()):
        assert end == documented_walk(matrix, vertex, walk, 9, 1.5, laplacian)


PINNED = {
    ("integer", "random-walk"): "21000000 13111101 22223221 30332333",
    ("integer", "combinatorial"): "03333131 11033222 23232312 00331232",
    ("string", "random-walk"): "12032231 12211012 22332332 33223301",
    ("string", "combinatorial"): "10230333 33331001 03201232 30111230",
}


@pytest.mark.parametrize(("ids", "laplacian"), PINNED)
def test_the_random_stream_never_changes(tmp_path, ids, laplacian):
    a, b, c, d = [-5, 0, 7, 2**62] if ids == "integer" else ["a", "bb", "c", "é"]
    edges = pd.DataFrame({"src": [a, b, c, c], "dst": [b, c, a, d], "w": [1, 2, 0.5, 4]})
    graph = hf.ingest(edges, tmp_path / "g", weight="w")
    flows = hf.simulate(graph, tmp_path / "f", 1.5, 8, laplacian, random_state=7)
    assert " ".join("".join(map(str, row)) for row in flows.endpoints()) == PINNED[ids, laplacian]
