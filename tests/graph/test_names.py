"""Ingest with names and with two sides, against NetworkX."""

import gzip
import tempfile

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._tables.rows import pieces

EDGES = pd.DataFrame({"src": [0, 1], "dst": [1, 2]})
IDS = st.integers(0, 14)


def as_networkx(graph):
    names = dict(enumerate(graph.vertex_ids().tolist()))
    return nx.relabel_nodes(nx.from_scipy_sparse_array(graph.to_scipy()), names)


def pairs(graph):
    return {frozenset(edge) for edge in as_networkx(graph).edges}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(IDS, IDS), min_size=1, max_size=14),
    st.permutations(range(16)),
    st.sampled_from([int, "é{}".format]),
    st.sampled_from([15, "text"]),
    st.integers(1, 5),
)
def test_names_relabel_the_graph(rows, order, spell, last_id, n_partitions):
    names = dict(zip([*range(15), last_id], map(spell, order), strict=True))
    frame = pd.DataFrame(rows, columns=["src", "dst"]).eval("w = 1 + src + dst")
    expected = nx.from_pandas_edgelist(frame.query("src != dst"), "src", "dst", "w")
    expected.add_nodes_from(names)
    expected = nx.relabel_nodes(expected, names)
    table = pd.DataFrame([*names.items(), (3, names[3])], columns=["id", "name"])
    with tempfile.TemporaryDirectory() as root, pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "PIECE_ROWS", 6)
        graph = hf.ingest(frame, f"{root}/g", weight="w", n_partitions=n_partitions, names=table)
        assert graph.vertex_ids().tolist() == sorted(expected)
        matrix = nx.to_numpy_array(expected, sorted(expected), weight="w")
        assert (graph.to_scipy().toarray() == matrix).all()


@pytest.mark.parametrize(
    "text",
    [
        "0\tuser\n1\tb c\n2\td\n",
        "user\t0\nb c\t1\nd\t2\n",
        "kind,name,id\nx,user,0\nx,b c,1\nx,d,2\n",
        ",title\n0,user\n1,b c\n2,d\n",
        "0::user::x\n1::b c::y|z\n2::d::x\n",
    ],
)
def test_layouts_of_the_names(tmp_path, text):
    (tmp_path / "names").write_text(text)
    graph = hf.ingest(EDGES, tmp_path / "g", names=tmp_path / "names")
    assert pairs(graph) == {frozenset(["user", "b c"]), frozenset(["b c", "d"])}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, "a"), (1, "b")], r"lacks the ids 2 \(1 in all\)"),
        ([(0, "a"), (1, "b"), (2, "c"), (1, "d")], "more than one name to the ids 1 "),
        ([(0, "a"), (1, "b"), (2, "a")], r"share each of the names 'a' \(1 in all\)"),
    ],
)
def test_names_that_do_not_match_one_to_one_are_refused(tmp_path, rows, message):
    with pytest.raises(hf.InputError, match=message):
        hf.ingest(EDGES, tmp_path / "g", n_partitions=3, names=pd.DataFrame(rows))
    assert not (tmp_path / "g").exists()


def test_other_names_or_sides_are_another_graph(tmp_path):
    names = {0: "a", 1: "b", 2: "c"}
    hf.ingest(EDGES, tmp_path / "g", names=names)
    assert hf.ingest(EDGES, tmp_path / "g", names=pd.Series(names)).n_vertices == 3
    for change in ({"names": names | {2: "d"}}, {}, {"names": names, "bipartite": True}):
        with pytest.raises(hf.InputError, match="already holds"):
            hf.ingest(EDGES, tmp_path / "g", **change)


def test_partitions_are_even_although_the_hubs_names_sort_together(tmp_path):
    random = np.random.default_rng(0)
    ends = pd.DataFrame(10 * random.integers(100, size=(3000, 2)), columns=["src", "dst"])
    names = {k: f"{k % 10}-{k}" for k in range(1000)}
    graph = hf.ingest(ends, tmp_path / "g", n_partitions=4, names=names)
    sizes = [part["files"]["edges"]["rows"] for part in graph._manifest.parts]
    assert max(sizes) < 1.5 * np.mean(sizes)


def test_a_common_crawl_folder(tmp_path):
    for name, text in {
        "vertices/part-0.txt.gz": "0\torg.a\n1\tcom.b\n",
        "vertices/part-1.txt.gz": "2\tcom.c\n",
        "edges/part-0.txt.gz": "0\t1\n",
    }.items():
        (path := tmp_path / "host" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode()))
    graph = hf.ingest(tmp_path / "host", tmp_path / "g")
    assert graph.vertex_ids().tolist() == ["com.b", "com.c", "org.a"]
    assert pairs(graph) == {frozenset(["org.a", "com.b"])}


def test_the_items_of_a_two_sided_graph_keep_their_ids_and_take_the_names(tmp_path):
    log = pd.DataFrame({"item_id": [1, 2, 2], "user_id": [1, 1, 3]})
    graph = hf.ingest(log, tmp_path / "g", bipartite=True, vertices=[4])
    assert graph.vertex_ids().tolist() == ["1", "2", "4", "source:1", "source:3"]
    assert graph.n_edges == 3
    named = hf.ingest(log, tmp_path / "n", bipartite=True, names={1: "tea", 2: "jam"})
    assert set(as_networkx(named)["jam"]) == {"source:1", "source:3"}

    assert graph._vertices.find(pa.array([2, 1, 3])).tolist() == [1, 0, -1]  # as features are found
    with pytest.raises(hf.InputError, match="other side"):
        hf.ingest(pd.DataFrame({"a": ["x"], "b": ["source:x"]}), tmp_path / "h", bipartite=True)
