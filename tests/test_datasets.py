"""Synthetic problems have the distributions and the files that they state."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from hf_distributed import InputError, datasets
from hf_distributed.datasets import make_planted

DESIGNS = [
    (datasets.make_block_correlated, 0.3),
    (datasets.make_free_field, 0.5),
    (datasets.make_block_model, 0.3),
]
GROUPS = np.repeat(range(4), [16, 24, 40, 20])
SAME = GROUPS[:, None] == GROUPS


def contents(folder):
    return {f.relative_to(folder): f.read_bytes() for f in Path(folder).rglob("*.parquet")}


@pytest.mark.parametrize(("make", "noise"), DESIGNS)
def test_defaults_are_the_papers(make, noise):
    data = make()
    assert data.X.shape == (200, 100) and (data.groups == GROUPS).all()
    assert (abs(data.coef - np.array([0.6, 0, -0.6, 0])[GROUPS]) < 0.1).all()
    assert np.count_nonzero(data.coef) == 56
    assert np.std(data.y - data.X @ data.coef) == pytest.approx(noise, rel=0.15)
    assert (data.adjacency != data.adjacency.T).nnz == 0 and not data.adjacency.diagonal().any()
    assert (make().y == data.y).all() and (make(random_state=1).y != data.y).all()


def test_covariances():
    for data, expected in [
        (datasets.make_block_correlated(20_000), SAME * np.array([0.6, 0.9, 0.7, 0.4])[GROUPS]),
        (datasets.make_block_model(20_000, between=0.2), np.where(SAME, 0.5, 0.2)),
    ]:
        np.fill_diagonal(expected, 1)
        np.testing.assert_allclose(np.cov(data.X.T), expected, atol=0.04)
    data = datasets.make_free_field(20_000)
    laplacian = sp.csgraph.laplacian(data.adjacency).toarray()
    precision = laplacian + np.linalg.eigvalsh(laplacian)[4] * np.eye(100)
    np.testing.assert_allclose(np.cov(data.X.T) @ precision, np.eye(100), atol=0.06)
    edges = data.adjacency.toarray()
    assert 0.43 < edges[SAME].mean() < 0.53 and 0.005 < edges[~SAME].mean() < 0.015


@given(st.integers(2, 300), st.integers(2, 40), st.sampled_from(["even", "power-law"]), st.data())
def test_planted_files_agree(n, size, degrees, draws):
    width, count = draws.draw(st.integers(1, n)), max(n // size, 1)
    options = {"community_size": size, "n_active": count, "entries_per_sample": width}
    with tempfile.TemporaryDirectory() as folder:
        paths = make_planted(folder, n, n_samples=7, noise=0, mixing=0, degrees=degrees, **options)
        edges, features, responses, truth = map(pd.read_parquet, paths.values())
    assert len(edges) == 10 * n and set(edges.src) == set(range(n))
    assert truth.feature.tolist() == list(range(n)) and truth.community.nunique() == count
    community = truth.community.to_numpy()
    assert (community[edges.src] == community[edges.dst]).all() and (edges.src != edges.dst).all()
    assert truth.coef.abs().between(0.5, 0.7).all()
    assert ((truth.coef > 0).groupby(truth.community).nunique() == 1).all()
    X = sp.csr_array((features.value, (features["sample"], features.feature)), (7, n))
    assert (np.diff(X.indptr) == width).all()
    np.testing.assert_allclose(X @ truth.coef.to_numpy(), responses.y, atol=1e-12)


def test_planted_defaults(tmp_path):
    edges, features, responses, truth = map(
        pd.read_parquet, make_planted(tmp_path, 20_000).values()
    )
    assert edges.dtypes.to_dict() == {"src": "int64", "dst": "int64"}
    assert features.dtypes.to_dict() == {"sample": "int64", "feature": "int64", "value": "float32"}
    assert (len(edges), len(features), len(responses), len(truth)) == (200_000, 200_000, 2000, 200)
    signal = features.value * features.feature.map(truth.set_index("feature").coef).fillna(0)
    noise = responses.y - signal.groupby(features["sample"]).sum()
    assert noise.std() == pytest.approx(0.5, rel=0.1)
    assert truth.groupby("community").feature.std().min() > 4000


@pytest.mark.parametrize(("degrees", "low", "high"), [("even", 20, 50), ("power-law", 500, 5000)])
def test_planted_mixing_and_degrees(tmp_path, degrees, low, high):
    paths = make_planted(tmp_path, 10_050, mixing=0.2, n_active=100, degrees=degrees, weighted=True)
    edges, community = pd.read_parquet(paths.edges), pd.read_parquet(paths.truth).community.values
    assert np.mean(community[edges.src] != community[edges.dst]) == pytest.approx(0.2, abs=0.01)
    assert np.mean(np.diff(community[edges.src]) == 0) < 0.02
    assert low < np.bincount(np.r_[edges.src, edges.dst]).max() < high
    assert edges.weight.between(0.5, 1.5).all()


def test_a_cluster_writes_the_same_files(tmp_path, request, monkeypatch):
    monkeypatch.setattr(datasets, "_PART_ROWS", 3000)
    make_planted(tmp_path / "threads", 1000)
    request.getfixturevalue("client")
    make_planted(tmp_path / "cluster", 1000)
    assert len(contents(tmp_path / "cluster")) == 10
    assert contents(tmp_path / "cluster") == contents(tmp_path / "threads")


def test_reuse_repair_and_overwrite(tmp_path):
    truth = Path(make_planted(tmp_path, 500).truth)
    stamp, first = truth.stat().st_mtime_ns, contents(tmp_path)
    make_planted(tmp_path, 500)
    assert truth.stat().st_mtime_ns == stamp
    truth.write_bytes(b"cut")
    make_planted(tmp_path, 500)
    assert contents(tmp_path) == first
    with pytest.raises(InputError, match=r"n_vertices=500, not 600.*overwrite=True"):
        make_planted(tmp_path, 600)
    assert make_planted(tmp_path, 600, n_samples=0, overwrite=True).features is None
    assert list(contents(tmp_path)) == [Path("edges/part-00000.parquet")]


def test_a_foreign_folder_or_file_is_kept(tmp_path):
    (tmp_path / "truth.parquet").write_text("mine")
    for path in (tmp_path, tmp_path / "truth.parquet"):
        with pytest.raises(InputError, match="never overwritten"):
            make_planted(path, 500, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "option",
    [{"n_edges": 9}, {"mixing": 2}, {"n_active": 6}, {"entries_per_sample": 501}, {"degrees": ""}],
)
def test_bad_planted_options(tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option))):
        make_planted(tmp_path, 500, **option)


def test_bad_designs():
    with pytest.raises(InputError, match="four numbers"):
        datasets.make_block_correlated(correlations=0.5)
    with pytest.raises(InputError, match="above within"):
        datasets.make_block_model(between=0.9)
    with pytest.raises(InputError, match="pieces"):
        datasets.make_free_field(within=0, between=0)
