"""Ingest, against NetworkX and the published counts of real graphs."""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._tables.rows import pieces

INTEGERS = st.integers(-3, 12) | st.sampled_from([-(2**63), 2**63 - 1, 2**53, 2**53 + 1])
STRINGS = st.sampled_from(["007", "NA", "C#", "New York", "Zürich", "z", "\uffff", "\U0001f600"])
WEIGHTS = st.sampled_from([0.0, 1.0, 1e-9, 2.5])


def rows(ids):
    return st.lists(st.tuples(ids, ids, WEIGHTS), min_size=1, max_size=12)


def check_ingest(chunks, n_partitions, weighted):
    spell = str if any(isinstance(chunk[0][0], str) for chunk in chunks) else int
    expected = nx.Graph()
    for u, v, w in (row for chunk in chunks for row in chunk):
        u, v, w = spell(u), spell(v), w if weighted else 1
        expected.add_nodes_from([u, v])
        if u != v and w > expected.get_edge_data(u, v, {"weight": 0})["weight"]:
            expected.add_edge(u, v, weight=w)
    order = sorted(expected, key=str.encode if spell is str else None)
    with tempfile.TemporaryDirectory() as root, pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "PIECE_ROWS", 4)
        (edges := Path(root, "edges")).mkdir()
        for k, chunk in enumerate(chunks):
            pd.DataFrame(chunk, columns=["src", "dst", "w"]).to_parquet(edges / f"{k}.parquet")
        weight = "w" if weighted else None
        graph = hf.ingest(edges, f"{root}/g", weight=weight, n_partitions=n_partitions)
        assert graph.vertex_ids().tolist() == order
        assert (graph.n_vertices, graph.n_edges) == (len(order), expected.number_of_edges())
        assert (graph.to_scipy().toarray() == nx.to_numpy_array(expected, order)).all()
        assert graph._vertices.find(pa.array(order[::-1])).tolist() == [*range(len(order))][::-1]
        assert graph._vertices.take(np.arange(len(order))).to_pylist() == order


@given(st.lists(rows(INTEGERS), min_size=1, max_size=3), st.integers(1, 6), st.booleans())
def test_integer_ids(chunks, n_partitions, weighted):
    check_ingest(chunks, n_partitions, weighted)


@given(
    st.lists(rows(INTEGERS) | rows(STRINGS), min_size=2, max_size=4),
    st.integers(1, 6),
    st.booleans(),
)
def test_chunks_of_integers_among_chunks_of_strings(chunks, n_partitions, weighted):
    check_ingest(chunks, n_partitions, weighted)


@pytest.mark.parametrize("low", [-(2**63), 2**63 - 4])
def test_consecutive_ids_at_the_ends_of_int64(low):
    check_ingest([[(low, low + 1, 1.0), (low + 2, low + 3, 2.0)]], 2, True)


@pytest.mark.parametrize("spell", [int, "v{}".format])
def test_ids_are_found_across_row_groups(tmp_path, spell):
    ids = sorted(spell(3 * k) for k in range(60_000))
    graph = hf.ingest(pd.DataFrame({"src": ids, "dst": ids}), tmp_path / "g", n_partitions=2)
    ranks = [0, 8191, 8192, 29_000, 45_000, 59_999]
    assert graph._vertices.take(np.array(ranks)).to_pylist() == [ids[k] for k in ranks]
    wanted = [ids[k] for k in ranks] + [spell(k) for k in (-1, 4, 10**9)]
    assert graph._vertices.find(pa.array(wanted)).tolist() == [*ranks, -1, -1, -1]


def test_partitions_are_balanced_by_edges(tmp_path):
    rng = np.random.default_rng(0)
    skewed = (rng.random((100_000, 2)) ** 3 * 50_000).astype(int)
    hub = np.c_[np.full(20_000, 25_000), np.arange(20_000)]
    graph = hf.ingest(pd.DataFrame(np.r_[skewed, hub]), tmp_path / "g", n_partitions=8)
    sizes = np.diff(graph._oracle.edge_starts)
    assert np.sort(sizes)[-2] < 1.4 * sizes.mean()
    assert sizes.max() < 1.2 * sizes.mean() + graph._facts()["max_degree"]


def test_a_dask_frame_on_a_cluster(tmp_path, client):
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 50, (200, 2)), columns=["a", "b"])
    lazy = dd.from_pandas(frame, npartitions=5).map_partitions(lambda part: part.loc[40:])
    graph = hf.ingest(lazy, tmp_path / "g", n_partitions=3)
    assert (graph.to_scipy() != hf.ingest(frame[40:], tmp_path / "h").to_scipy()).nnz == 0


@pytest.mark.parametrize(
    "row", ["3,,1", "3,4,-1", "3,4,nan", "3,4,inf", "3", "3,4,1e308\n4,5,1e308"]
)
def test_a_refusal_leaves_nothing(tmp_path, row):
    (tmp_path / "e.csv").write_text("src,dst,w\n" + "1,2,1\n" * 300 + f"{row}\n")
    with pytest.raises(hf.InputError, match=r"e\.csv|overflows"):
        hf.ingest(tmp_path / "e.csv", tmp_path / "g", weight="w")
    assert not (tmp_path / "g").exists()


def test_a_header_alone_needs_vertices(tmp_path):
    (tmp_path / "e.csv").write_text("src,dst\n")
    with pytest.raises(hf.InputError, match="vertices"):
        hf.ingest(tmp_path / "e.csv", tmp_path / "g")
    graph = hf.ingest(tmp_path / "e.csv", tmp_path / "g", vertices=["b", "a"])
    assert (graph.vertex_ids().tolist(), graph.n_edges) == (["a", "b"], 0)


@pytest.mark.parametrize("form", [list, iter, np.array, lambda ids: pd.DataFrame({"id": ids})])
def test_changed_vertices_are_noticed(tmp_path, form):
    (tmp_path / "e.csv").write_text("src,dst\n1,2\n")
    for _ in range(2):
        assert hf.ingest(tmp_path / "e.csv", tmp_path / "g", vertices=form([5])).n_vertices == 3
    with pytest.raises(hf.InputError, match="stale"):
        hf.ingest(tmp_path / "e.csv", tmp_path / "g", vertices=form([6]))


def test_a_renamed_hive_folder_is_changed_input(tmp_path):
    (tmp_path / "in/src=1").mkdir(parents=True)
    pd.DataFrame({"dst": [7, 8]}).to_parquet(tmp_path / "in/src=1/a.parquet")
    graph = hf.ingest(tmp_path / "in", tmp_path / "g", "src", "dst")
    assert graph.vertex_ids().tolist() == [1, 7, 8]
    (tmp_path / "in/src=1").rename(tmp_path / "in/src=2")
    with pytest.raises(hf.InputError, match="stale"):
        hf.ingest(tmp_path / "in", tmp_path / "g", "src", "dst")


@pytest.mark.parametrize("output", ["in/g", "in", ".", "link/g"])
def test_output_and_input_may_not_overlap(tmp_path, output):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/e.csv").write_text("src,dst\n1,2\n")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    with pytest.raises(hf.InputError, match="inside the other"):
        hf.ingest(tmp_path / "in", tmp_path / output, overwrite=True)
    assert [file.name for file in (tmp_path / "in").iterdir()] == ["e.csv"]


@pytest.mark.parametrize(
    ("name", "n_vertices", "n_edges"),
    [
        ("email-Eu-core.txt", 1005, 16_064),
        ("email-Enron.txt.gz", 36_692, 183_831),
        ("out.opsahl-usairport", 1574, 17_215),
        ("netscience.mtx", 1589, 2742),
        ("string_interactions.tsv", 290, 1728),
        ("dblp.csv.gz", 317_080, 1_049_866),
        ("facebook-spark", 22_470, 170_823),
    ],
)
def test_real_graphs(tmp_path, real_data, name, n_vertices, n_edges):
    graph = hf.ingest(real_data / "graphs" / name, tmp_path / "g")
    assert (graph.n_vertices, graph.n_edges) == (n_vertices, n_edges)
