"""Graphs as they are published: adjacency lists, tuples, triples, and collections' folders."""

import json

import networkx as nx
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_distributed import InputError, ingest
from hf_distributed._tables.graphs.edges import open_edges

pytestmark = pytest.mark.filterwarnings("error")

LISTS = {1: [2, 3, 4], 2: [1, 3], 3: [1, 2, 5], 4: [1], 5: [3], 6: []}
WORDS = dict(enumerate(["ant", "bee", "cat", "dog", "eel", "fox"], 1))


def joined(mark, items):
    return mark.join(map(str, items))


SPELLINGS = {
    "commas": lambda v, ns: f"{v}\t{joined(',', ns)}",
    "spaces": lambda v, ns: f"{v}\t{joined(' ', ns)}",
    "bars": lambda v, ns: f"{v},{joined('|', ns)}",
    "quoted": lambda v, ns: f'{v},"{joined(";", ns)}"',
    "pandas": lambda v, ns: f'{v},"{ns}"',
    "numpy": lambda v, ns: f"{v}\t{str(ns).replace(',', '')}",
    "postgres": lambda v, ns: f"{v}\t{{{joined(',', ns)}}}",
    "hive": lambda v, ns: f"{v}\x01{joined(chr(2), ns)}",
    "colon": lambda v, ns: f"{v}: {joined(' ', ns)}",
    "colon and list": lambda v, ns: f"{v}: {ns}",
    "arrow": lambda v, ns: f"{v} -> {joined(', ', ns)}",
    "pyspark": lambda v, ns: str((v, ns)),
    "scala": lambda v, ns: f"({v},CompactBuffer({joined(', ', ns)}))",
    "json": lambda v, ns: json.dumps({"id": v, "out": ns}),
}


def expected(lists):
    rows = [(v, n) for v, ns in lists.items() for n in ns]
    return {*rows, *((v,) for v, ns in lists.items() if not ns)}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("name", [int, WORDS.get], ids=["numbers", "words"])
def test_spellings_of_an_adjacency_list(put, edges, spell, name):
    lists = {name(v): [name(n) for n in ns] for v, ns in LISTS.items()}
    text = "".join(spell(v, ns) + "\n" for v, ns in lists.items())
    assert set(edges(put(text))) == expected(lists)


@pytest.mark.parametrize("header", ["page\tlinks", "id\tneighbors"])
def test_a_header_names_the_lists(put, edges, header):
    assert edges(put(f"{header}\na\tx y|z\nb\tw\n")) == [("a", "x y"), ("a", "z"), ("b", "w")]


def test_an_unknown_header_above_lists_is_asked_about(put, edges):
    path = put("page\trefs\na\tb|c\nb\ta|c\nc\ta\n")
    with pytest.raises(InputError, match="--header"):
        edges(path)
    assert len(edges(path, header=True)) == 5


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(0, 30), st.sampled_from([int, "v{}".format]))
def test_networkx_adjacency_lists(tmp_path_factory, edges, n_vertices, n_edges, name):
    graph = nx.relabel_nodes(nx.gnm_random_graph(n_vertices, n_edges, seed=0), name)
    path = tmp_path_factory.mktemp("lists") / "g.adjlist.gz"
    nx.write_adjlist(graph, path)
    rows = edges(path)
    assert {id for row in rows for id in row} == set(graph)
    assert {frozenset(row) for row in rows if len(row) == 2} == set(map(frozenset, graph.edges))


def test_uneven_rows_are_lists_only_with_a_further_sign(put, edges):
    plain = "".join(joined(" ", [v, *ns]) + "\n" for v, ns in LISTS.items())
    counted = "".join(joined(" ", [v, len(ns), *ns]) + "\n" for v, ns in LISTS.items())
    assert set(edges(put(plain))) == set(edges(put(counted))) == expected(LISTS)
    for text in ("7 8 9\n8 9\n9 5\n5 7\n", "7 8\n8 9\n9 5\n5 7 8\n"):
        with pytest.raises(InputError, match=r"adjacency list.*\.adjlist"):
            edges(put(text))
        assert len(edges(put(text, "adjacency.txt"))) == len(edges(put(text, "g.adjlist"))) == 5


def test_lists_that_run_over_several_rows_get_a_warning_whose_cure_works(put, edges):
    text = "1\t2 3\n1\t4 5\n2\t3 4\n3\t4 5\n"
    with pytest.warns(UserWarning, match="look like lists"):
        edges(put(text))
    assert len(edges(put(text, "graph.adjlist"))) == 8


def test_a_name_does_not_make_an_edge_list_an_adjacency_list(put, edges):
    for text in ("1;2;0,5\n2;3;1\n", "1 2 0.5\n2 3 1\n", "1,2,4\n2,3,1\n"):
        assert edges(put(text, "adjacency.csv")) == [(1, 2), (2, 3)]


def test_later_parts_have_the_form_of_the_first(put, edges):
    put("1: 2 3\n", "g/part-0")
    assert edges(put("2: 3\n", "g/part-1").parent) == [(1, 2), (1, 3), (2, 3)]


def test_lists_are_noticed_beyond_a_short_first_part(put, edges):
    put("4\t1\n", "g/part-0")
    assert edges(put("1\t2,3\n2\t3\n", "g/part-1").parent) == [(4, 1), (1, 2), (1, 3), (2, 3)]


def test_lists_in_typed_columns(tmp_path, edges):
    frame = pd.DataFrame({"id": list(LISTS), "out": list(LISTS.values())})
    frame.to_parquet(tmp_path / "g.parquet")
    assert set(edges(frame)) == set(edges(tmp_path / "g.parquet")) == expected(LISTS)
    weighted = pa.table({"a": ["x", "y"], "b": [["p, q", "r"], None], "w": [2, 3]})
    assert edges(weighted, weight="w") == [("y",), ("x", "p, q", 2), ("x", "r", 2)]


@pytest.mark.parametrize(
    "text",
    [
        "(1,2)\n(2,3)\n",
        "(1, 2)\r\n\r\n(2, 3)",
        "('1', '2')\n(u'2', u'3')\n",
        "[1,2]\n[2,3]\n",
        "Edge(1,2,1)\nEdge(2,3,1)\n",
        "((1,2),0.5)\n((2,3),1.5)\n",
        "(1,(2,0.5))\n(2,(3,1.5))\n",
        "src,dst\n(1,2)\n(2,3)\n",
        "timestamp,a,b\n1700000001,1,2\n1700000002,2,3\n",
        "user,event_time,friend,rating\n1,5,2,4\n2,6,3,4\n",
        "2020-01-01 10:00 ,1,2\n2020-01-02 10:00,2,3\n",
        "weight,a,b\n7,1,2\n8,2,3\n",
        "n,m,cost\n1,2,7\n2,3,8\n",
        "owner,property,price\n1,2,7\n2,3,8\n",
        "id,name,neighbors\n1,a,[2]\n2,b,[3]\n",
        "h,r,t\n1,7,2\n2,7,3\n",
        "Person.id|Person.id|since\n1|2|2020\n2|3|2021\n",
        "creationDate|Person.id|Person.id\n2020|1|2\n2021|2|3\n",
    ],
)
def test_forms_of_a_path(put, edges, text):
    assert edges(put(text)) == [(1, 2), (2, 3)]


@pytest.mark.parametrize(
    "rows",
    [
        [("Ann", "New York"), ("Bo", "San Jose"), ("Cy", "Oslo")],
        [("p1", "Smith, J"), ("p2", "Lee, K, Jr"), ("p3", "Ito")],
        [("a", "gi|1"), ("b", "gi|2")],
        [("(0, 1)", "(0, 2)"), ("(0, 2)", "(1, 2)")],
        [("a", "(0, 2)"), ("b", "(1, 2)")],
        [("glc", "[c]"), ("atp", "[m]")],
        [("1", "1,000"), ("2", "2,050")],
        [("ann", "ann lee"), ("bo", "bo ek")],
        [
            ("u1", "apple", "2020-01-01"),
            ("u2", "apple", "2020-01-02"),
            ("u3", "apple", "2021-01-01"),
        ],
        [("u1", "apple", "5"), ("u2", "apple", "3"), ("u3", "apple", "4")],
        [("u1", "P1", "buy"), ("u2", "P1", "buy"), ("u3", "P2", "view"), ("u3", "P1", "view")],
    ],
)
def test_ids_that_only_resemble_lists_or_triples(put, edges, rows):
    text = "".join("\t".join(row) + "\n" for row in rows)
    assert edges(put(text), header=False) == [row[:2] for row in rows]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(1,2)\n" * 2000 + "(3,4", "row 2001.*tuples"),
        ("(1;2)\n(2;3)\n", "tuples"),
        ("user,date,spent\nu1,1,5\nu2,2,6\n", "--source"),
        ("Row(src=1, dst=2)\n", "df.write.parquet"),
        ("1\t2:0.5,3:1.5\n2\t3:1.0\n", "weights"),
        ('id,adj\n1,"[(2, 0.5), (3, 1.0)]"\n', "weights"),
        ("1\t[2 3]\n2\t[1 ... 9]\n", "row 2.*shortened"),
        ("a1\tlikes\tb1\na2\tlikes\tb2\na3\towns\tc1\na3\towns\tb1\n", "triples.*--target 2"),
        ("Rome\tlocatedIn\tItaly\nOslo\tlocatedIn\tNorway\nBonn\tlocatedIn\tGermany\n", "triples"),
        ("1600000001 1 2\n1600000002 2 3\n1600000007 2 4\n", "times.*--source"),
        ('{"type":"node","id":"0"}\n{"type":"node","id":"1"}\n', "Neo4j"),
        ("@prefix ex: <urn:x> .\nex:a ex:b ex:c .\n", "Turtle"),
    ],
    ids=range(12),
)
def test_refusals_name_the_form(put, edges, text, message):
    with pytest.raises(InputError, match=message):
        edges(put(text))


def test_n_triples_join_subjects_to_objects(put, edges):
    path = put('<a> <p> <b> .\n_:c <p> _:d.\n<e> <q> "say \\"<f> g\\""@en .\n<a> <p> <e> <g> .\n')
    assert edges(path) == [("<a>", "<b>"), ("_:c", "_:d"), ("<e>", "<e>"), ("<a>", "<e>")]


@pytest.mark.parametrize("n_edges", [4, 3000])
def test_a_first_row_of_counts_gets_a_warning_whose_cure_works(put, edges, n_edges):
    pairs = [(k, k + 1) for k in range(n_edges)]
    path = put(f"# a path\n{n_edges + 1} {n_edges}\n" + "".join(f"{a} {b}\n" for a, b in pairs))
    with pytest.warns(UserWarning, match="counts.*--skip-rows 2"):
        edges(path)
    assert edges(path, skip_rows=2) == pairs
    assert len(edges(path, header=False)) == n_edges + 1
    assert len(edges(put("".join(f"{a} {b}\n" for a, b in reversed(pairs))))) == n_edges


def test_neo4js_export_of_a_database(put, edges):
    text = "_id,_labels,from,to,_start,_end,w\n0,:P,x,y,,,\n7,:P,x,y,,,\n,,,,0,1,2.5\n"
    assert edges(put(text), weight="w") == [(0,), (7,), (0, 1, 2.5)]


def test_a_konect_folder(put, edges):
    for name in ("README.g", "meta.g", "ent.g.person.name"):
        put("Some words\nabout: it\n", f"g/{name}")
    assert edges(put("% sym unweighted\n% 2 3 3\n1 2\n2 3\n", "g/out.g").parent) == [(1, 2), (2, 3)]


def test_vertices_beside_edges_are_not_edges(put, edges):
    put("id,name\n1,a\n9,b\n", "g/nodes.csv")
    folder = put("src,dst\n1,2\n", "g/edges.csv").parent
    assert edges(folder) == [(1, 2), (1,), (9,)]
    put("1,0.5\n", "g/ranks.csv")
    with pytest.raises(InputError, match="Name only the edges"):
        edges(folder)


def test_marks_of_two_sides(put, edges):
    sided = [("source:1", "1"), ("source:2", "1")]
    assert edges(put("% bip unweighted\n% 2 2 1\n1 1\n2 1\n")) == sided
    assert edges(put("u:START_ID(User),:END_ID(Item)\n1,1\n2,1\n")) == sided
    assert edges(put(":START_ID(User),:END_ID(Item)\nu1,i1\n")) == [("u1", "i1")]
    with pytest.warns(UserWarning, match="--bipartite"):
        assert edges(put("user_id,item_id\n1,1\n2,1\n")) == [(1, 1), (2, 1)]


def test_only_a_new_guess_changes_what_a_graph_was_made_from(put):
    for text in ("1 2\n2 3\n", "a pp b\nb pp c\n", "w,src,dst\n1,2,3\n"):
        assert open_edges(put(text)).read_as == []
    for text in ("(1,2)\n", "1\t2,3\n2\t3\n3\t1\n", "time,a,b\n1,2,3\n"):
        assert open_edges(put(text)).read_as


@pytest.mark.parametrize(
    "names, links", [("names.txt", "edges.txt"), ("vertex.csv", "edge.csv"), ("v/0", "e/0")]
)
def test_other_names_for_the_two_files(put, edges, tmp_path, names, links):
    put("0\tant\n1\tbee\n2\tcat\n", f"g/{names}"), put("0\t1\n1\t2\n", f"g/{links}")
    assert edges(tmp_path / "g") == [(0, 1), (1, 2)] and open_edges(tmp_path / "g").names


def test_an_index_with_its_names_first(put, tmp_path):
    put("a.com\t0\nb.com\t1\nc.com\t2\n", "g/pld-index"), put("0\t1\n1\t2\n", "g/pld-arcs")
    graph = ingest(tmp_path / "g", tmp_path / "graph")
    assert (list(graph.vertex_ids()), graph.n_edges) == (["a.com", "b.com", "c.com"], 2)


def test_times_and_ranks_are_not_ends(put, edges):
    log = "created_utc,a,b\n1650000000,x,y\n1650000001,y,z\n"
    assert edges(put(log)) == [("x", "y"), ("y", "z")]
    ranks = "1\t0.25\t2,3\n2\t0.25\t3\n3\t0.4\t1\n4\t0.1\t1\n"
    assert edges(put(ranks)) == [(1, 2), (1, 3), (2, 3), (3, 1), (4, 1)]


@pytest.mark.parametrize("header", ["l,r,w", "l,r,t", "h,r,weight"])
def test_a_letter_alone_makes_no_relation(put, edges, header):
    assert edges(put(f"{header}\n1,2,1\n2,3,2\n3,1,1\n4,1,1\n")) == [(1, 2), (2, 3), (3, 1), (4, 1)]


def test_further_marks_of_two_kinds(put, edges):
    assert edges(put(":START_ID,:END_ID(Item)\n1,1\n")) == [("source:1", "1")]
    assert edges(put(":START_ID,:END_ID\n1,2\n2,3\n")) == [(1, 2), (2, 3)]
    assert edges(put(":START_ID,:END_ID(Item)\n1,7\n")) == [(1, 7)]
    with pytest.warns(UserWarning, match="--bipartite"):
        edges(put("Person.id|Forum.id\n1|1\n2|1\n"))
