"""One graph in every form is the same graph, and what is suspect or too large gets a message."""

import gzip
import io
import sys
import zipfile

import dask.dataframe as dd
import igraph
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hf_distributed as hf
from hf_distributed._graph.ingest import graph_in_memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# VA and VB look like the names of an edge list's two ends.
NAMES = ["Zürich", "VA", "VB", "New York", "alone"]
WEIGHTS = np.zeros((5, 5))
WEIGHTS[[0, 0, 1, 2], [1, 3, 2, 3]] = [0.5, 2, 3, 1]
WEIGHTS += WEIGHTS.T
MATRIX = pd.DataFrame(WEIGHTS, NAMES, NAMES)
GRAPH = nx.from_pandas_adjacency(MATRIX)
PAJEK = '*Vertices 5\n1 "Zürich"\n2 VA\n3 "VB" 0.1 0.2\n4 "New York"\n5 alone\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(content, name="file"):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def read(source, weight=None):
    graph = graph_in_memory(source, weight)
    return pd.DataFrame(graph.to_scipy().toarray(), graph.vertex_ids(), graph.vertex_ids())


def assert_graph(found, expected=MATRIX):
    assert sorted(found.index) == sorted(expected.index)
    np.testing.assert_array_equal(found.loc[expected.index, expected.columns], expected)


def saved(write):
    return lambda frame: write(frame) or "m.xlsx"  # the content tells the format, not the name


FORMS = {
    "csv": saved(lambda frame: frame.to_csv("m.xlsx")),
    "corner": saved(lambda frame: frame.to_csv("m.xlsx", sep="\t", index_label="gene")),
    "r": saved(lambda frame: frame.to_csv("m.xlsx", sep=" ", index_label=False, quoting=2)),
    "european": saved(lambda f: f.to_csv("m.xlsx", sep=";", decimal=",", encoding="utf-16")),
    "blanks": saved(lambda frame: frame.mask(frame == 0).to_csv("m.xlsx")),
    "parquet": saved(lambda frame: frame.to_parquet("m.xlsx")),
    "excel": saved(lambda frame: frame.to_excel("m.xlsx", startrow=1, startcol=2)),
    "pandas": lambda frame: frame,
    "column": lambda frame: frame.reset_index(),
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, 2, sort=False),
    "polars": lambda frame: pl.from_pandas(frame.reset_index()),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4)
@given(rows=st.permutations(range(5)), columns=st.permutations(range(5)), numbers=st.booleans())
def test_a_labelled_matrix_in_any_order_and_form(form, rows, columns, numbers):
    ids = [7157, 3, 1956, 1, 20] if numbers else NAMES
    matrix = pd.DataFrame(WEIGHTS, ids, ids)
    source = matrix.iloc[rows, columns]
    if form in ("parquet", "arrow", "polars"):
        source = source.rename(columns=str)
    assert_graph(read(FORMS[form](source)), matrix)


@pytest.mark.parametrize(
    "text, ids",
    [
        ("0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,0,0\n", [0, 1, 2, 3]),
        (",0,1,2,3\n0,0,1,0,0\n1,1,0,1,0\n2,0,1,0,1\n3,0,0,1,0\n", [0, 1, 2, 3]),
        ("0,1,2,3\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n", [0, 1, 2, 3]),
        ("9,8,7,6\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n", [9, 8, 7, 6]),
        ("a,b,c,d,\n0,1,0,0,a\n0,1,0,1,c\n1,0,1,0,b\n0,0,1,0,d\n", list("abcd")),
        ("a,b,c,d\n0,1,0,0\n1,0,1,0\n0,1,0,1\n0,0,1,0\n", list("abcd")),
        ("a 0 1 0 0\nb 1 0 1 0\nc 0 1 0 1\nd 0 0 1 0\n", list("abcd")),
        (",a,b,c,d\na,-,1,0,0\nb,1,NA,1,0\nc,0,1,-,1\nd,0,0,1,-\n", list("abcd")),
        ('"",V1,V2,V3,V4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,1\n4,0,0,1,0\n', ["V1", "V2", "V3", "V4"]),
        (",X5,X6,X7,X8\n5,0,1,0,0\n6,1,0,1,0\n7,0,1,0,1\n8,0,0,1,0\n", [5, 6, 7, 8]),
    ],
)
def test_a_path_of_four_as_a_matrix(text, ids):
    assert_graph(read(put(text)), pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1), ids, ids))


@pytest.mark.parametrize("labels", [True, False])
def test_a_matrix_with_more_rows_than_are_looked_at(labels):
    cliques = np.kron(np.eye(100), 1 - np.eye(6)).astype(int)
    ids = [f"g{k}" for k in range(600)] if labels else range(600)
    frame = pd.DataFrame(cliques, ids, ids)
    assert_graph(read(frame), frame)
    text = frame.to_csv(header=labels, index=labels)
    assert_graph(read(put(text)), frame)
    with pytest.raises(hf.InputError, match=r"600 columns and no row for '(g)?599'"):
        read(put("".join(text.splitlines(True)[:-1])))


@pytest.mark.parametrize(
    "text, n_edges",
    [
        ("1 2\n2 3\n", 2),
        ("1 2 5\n2 3 1\n3 1 2\n", 3),
        ("1 2 1 99\n2 3 1 98\n3 4 1 97\n4 1 1 96\n", 4),
        ("source,target,weight\n0,1,1\n1,2,0\n2,0,1\n", 3),
        ("1 0 1 1\n2 0 1 1\n3 0 1 0\n4 0 1 1\n5 0 1 1\n", 5),
        (",0,1\n0,1,2\n1,2,3\n", 2),
        ("u,v,a,b,c\n1,2,0,0,0\n2,3,0,1,0\n3,4,0,0,0\n", 3),
    ],
)
def test_small_edge_lists_stay_edge_lists(text, n_edges):
    assert graph_in_memory(put(text)).n_edges == n_edges


@pytest.mark.parametrize(
    "text, words",
    [
        ("0 1 2\n2 0 5\n1 2 0\n", "could be an adjacency matrix or an edge list"),
        (",a,b,c\na,0,1,1\nb,1,0,0\n", "no row for 'c'"),
        (",a,b,c\na,0,1,1\nb,1,0,0\nC,1,0,0\n", "row 4: 'C' names no column"),
        (",a,b,c\na,0,1,1\nb,1,0,0\nb,1,0,0\n", "row 4: 'b' comes twice"),
        (",a,b,c\na,1,-.5,1\nb,-.5,1,0\nc,1,0,1\n", "row 2, under 'b'.*negative"),
        (",a,b,c\na,0,NA,1\nb,1,0,0\nc,1,0,0\n", "row 2, column 'b'.*missing"),
        (",a,b,c\na,0,#REF!,1\nb,1,0,0\nc,1,0,0\n", "row 2, column 'b'.*not a number"),
        (",a,b,c,note\na,0,1,1,x\nb,1,0,0,x\nc,1,0,0,x\n", "column 'note'"),
        (MATRIX.set_axis([""] * 5).to_csv(), "square"),
        (",p,q,r,s\na,0,1,1,0\nb,1,0,0,1\nc,1,0,0,0\n", "square"),
        ("4 4\n2 3\n1 3\n1 2 4\n3\n", "METIS"),
        ("% a ring\n4 4\n2 4\n1 3\n2 4\n1 3\n", "METIS"),
        ("LEDA.GRAPH\nstring\n", "read_leda"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), r"\.xls.*\.xlsx or CSV"),
        (b"MATLAB 5.0 MAT-file" + bytes(20), "loadmat"),
        (PAJEK + "*Edges\n1 6\n", "row 8.*from 1 to 5"),
        (PAJEK + "*Matrix\n0 1 0 0 0\n", "5 of its 25"),
        ('<graphml><graph><node id="a"/>', "not valid GraphML"),
        ("SET\tna\ta\tb\tc\n" * 20 + "stray\n", "row 21.*GMT"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(hf.InputError, match=words):
        read(put(text))


def test_columns_out_of_step_with_unlabelled_rows_get_a_warning():
    with pytest.warns(UserWarning, match="rows have no ids"):
        read(put(MATRIX.iloc[:, ::-1].to_csv(index=False)))


def by_igraph(form):
    def write(graph, path):
        copy = igraph.Graph.from_networkx(graph, vertex_attr_hashable="name")
        copy.write(path, form)

    return write


@pytest.mark.parametrize(
    "write",
    [nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek]
    + [by_igraph(form) for form in ("graphml", "gml", "pajek")],
)
def test_graph_files(write):
    write(GRAPH, "written")
    with open("written", encoding="utf-8") as file:
        text = file.read()
    assert_graph(read("written", "weight"))
    assert_graph(read("written"), MATRIX > 0)
    spaced = ("\n" if text.startswith("<") else "Our network\n") + text.replace("\n", "\r\n\r\n")
    for copy in (spaced.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        assert_graph(read(put(copy), "weight"))


@pytest.mark.parametrize(
    "edges",
    [
        '*Arcs :1 "likes"\n1 2\n% a note\n\n1 4 c Blue\n*Edges\n2 3 1\n3 4\n',
        "*Edgeslist\n1 2 4\n3 2 4\n",
        "*Matrix\n0 1 0 1 0\n0 0 1 0 0\n0 0 0 1 0\n0 0 0 0 0\n0 0 0 0 0\n",
    ],
)
def test_pajek_sections(edges):
    assert_graph(read(put(PAJEK + edges)), MATRIX > 0)


def test_gephi_numbers_its_nodes_and_omits_weights_of_one():
    text = """<gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://gexf.net/1.3/viz" version="1.3">
    <graph defaultedgetype="directed"><nodes><node id="0" label="a"><viz:size value="2"/></node>
    <node id="1" label="b"/><node id="2" label="c"/></nodes><edges><edge source="0" target="1"/>
    <edge source="1" target="2" weight="2.5"/></edges></graph></gexf>"""
    assert read(put(text), "weight")["b"].to_dict() == {"a": 1, "b": 0, "c": 2.5}


def test_nodes_that_share_a_label_stay_apart():
    text = 'graph [ node [ id 1 label "a" ] node [ id 2 label "a" ] '
    with pytest.warns(UserWarning, match="share a label, such as 'a'"):
        found = read(put(text + "edge [ source 1 target 2 ] " * 2 + "]"))
    assert found.to_dict() == {1: {1: 0, 2: 1}, 2: {1: 1, 2: 0}}


def test_objects_and_arrays():
    edges = nx.to_pandas_edgelist(GRAPH)
    edges.to_excel("e.xlsx", index=False)
    for source in (pl.from_pandas(edges), pl.from_pandas(edges).lazy(), "e.xlsx"):
        assert_graph(read(source, "weight"), MATRIX.iloc[:4, :4])
    assert_graph(read(igraph.Graph.from_networkx(GRAPH, "name"), "weight"))
    sparse.save_npz("sparse.npz", sparse.csr_array(WEIGHTS))
    np.savez_compressed("dense.npz", WEIGHTS)
    np.save("dense.npy", WEIGHTS)
    for source in ("sparse.npz", "dense.npz", "dense.npy", pd.DataFrame(WEIGHTS)):
        assert_graph(read(source), pd.DataFrame(WEIGHTS))


def test_a_graph_is_estimated_from_a_polars_frame():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 5)), columns=NAMES)
    found, expected = hf.estimate_graph(pl.from_pandas(X)), hf.estimate_graph(X)
    assert list(found.vertex_ids()) == sorted(NAMES)
    assert found.n_edges and (found.to_scipy() != expected.to_scipy()).nnz == 0


@pytest.mark.parametrize("name, sep", [("sets.gmt", "\t"), ("sets.txt", "\t"), ("sets.gmt", ",")])
def test_gene_sets(name, sep):
    text = "Pathways\nONE\tna\ta\tb\tc\r\n\r\nTWO\thttp://example.org\tc\td\t\r\n".replace(
        "\t", sep
    )
    expected = nx.Graph({"ONE": list("abc"), "TWO": list("cd")})
    assert_graph(read(put(text, name)), nx.to_pandas_adjacency(expected))


@pytest.mark.parametrize("n_partitions", [1, 3])
@pytest.mark.parametrize(
    "rows, words",
    [
        ("903,-\n904,-\n901,902", "'-' often stands for a missing id.*2 others"),
        ("a,NA\nb,NA", "'NA' often stands"),
        ("TP53,b\nc,tp53\nb,c", "2 ids differ.*'TP53', 'tp53'"),
        ("Th\u00e9,b\nc,The\u0301", r"2 ids differ.*'The\\u0301', 'Th\\xe9'"),
    ],
)
def test_suspect_ids(rows, words, n_partitions):
    for _ in ("first", "rerun"):
        with pytest.warns(UserWarning, match=words):
            hf.ingest(put(f"source,target\n{rows}\n"), "g", n_partitions=n_partitions)


def test_ordinary_ids_get_no_warning():
    assert hf.ingest(put("source,target\nNA,HA\nHA,C#\nThé,The\n"), "g").n_vertices == 5


def workbook(cells, changed=lambda content: content):
    book, plain, sink = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for place, value in cells.items():
        book.active[place] = value
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, changed(old.read(name)) if "sheet1" in name else old.read(name))
    return sink.getvalue()


def written(write, *arguments):
    write(sink := io.BytesIO(), *arguments)
    return sink.getvalue()


ENTITY = '<!DOCTYPE %s [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]>'
HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
PAST_LIMITS = {
    "market": lambda: (
        f"%%MatrixMarket matrix coordinate pattern general\n{2 * 10**9} {2 * 10**9} 0"
    ),
    "pajek": lambda: "*Vertices 2000000000\n*Edges\n1 2\n",
    "npz": lambda: written(sparse.save_npz, sparse.coo_array((2 * 10**9, 2 * 10**9))),
    "npy": lambda: written(np.lib.format.write_array_header_1_0, HUGE),
    "graphml": lambda: ENTITY % "graphml" + '<graphml><graph><node id="&b;"/></graph></graphml>',
    "gexf": lambda: (ENTITY % "gexf" + "<gexf>&b;</gexf>").encode("utf-16"),
    "sheet entity": lambda: workbook({"A1": 1}, lambda xml: (ENTITY % "worksheet").encode() + xml),
    "sheet expansion": lambda: workbook({"A1": 1}, lambda xml: xml + b" " * 2**25),
    "sheet corner": lambda: workbook({"A1": 1, "XFD9999": 2}),
}


@pytest.mark.parametrize("case", PAST_LIMITS)
def test_limits(case, tmp_path):
    with pytest.raises(hf.InputError, match="limit"):
        hf.ingest(put(PAST_LIMITS[case]()), "g")
    assert not (tmp_path / "g").exists()


def test_limits_on_sizes(monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.graphs.documents.MAX_DOCUMENT_BYTES", 1000)
    monkeypatch.setattr("hf_distributed._tables.graphs.adjacency.MAX_ADJACENCY_COLUMNS", 4)
    for source in (put(gzip.compress(b"graph [" + b" " * 1000 + b"]")), MATRIX):
        with pytest.raises(hf.InputError, match="limit"):
            read(source)


def test_what_a_workbook_hides_is_named(monkeypatch):
    with pd.ExcelWriter("e.xlsx") as book:
        ends = {"source": ["a", pd.Timestamp("2020-09-02")], "target": ["b", "a"]}
        pd.DataFrame({"Read me": ["Made in May"]}).to_excel(book, sheet_name="notes", index=False)
        for sheet in ("edges", "more"):
            pd.DataFrame(ends).to_excel(book, sheet_name=sheet, index=False)
    with pytest.warns(UserWarning, match="not 'more'"), pytest.warns(UserWarning, match="SEPT2"):
        assert list(read("e.xlsx")) == ["2020-09-02", "a", "b"]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(hf.InputError, match=r"hf-distributed\[excel\]"):
        read("e.xlsx")
