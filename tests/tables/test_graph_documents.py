"""GraphML, GEXF, GML and Pajek: what their specifications allow, and what programs write."""

import gzip
import logging
from pathlib import Path

import igraph
import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hf_distributed as hf
from hf_distributed._tables.graphs.edges import open_edges, read_edges

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(content):
    Path("network").write_bytes(content.encode() if isinstance(content, str) else content)
    return "network"


def read(path, weight="weight"):
    """The vertices, and every edge with its weight, before repeats are merged."""
    vertices, edges = [], []
    for piece in open_edges(path, weight=weight).pieces:
        for batch in read_edges(piece):
            vertices += batch.vertices.to_pylist()
            weights = batch.weight if weight else [1] * len(batch.source)
            edges += zip(batch.source.to_pylist(), batch.target.to_pylist(), weights, strict=True)
    return canonical(vertices, edges)


def canonical(vertices, edges):
    return sorted(map(str, vertices)), sorted((*sorted(map(str, e[:2])), e[2]) for e in edges)


@st.composite
def graphs(draw):
    """Multigraphs with awkward names, weights of every size, and an infinite attribute."""
    name = st.text("ab7 &<>'\"#;[]é中😀", max_size=5).map(lambda text: f"x{text}y")
    names = draw(st.lists(name, min_size=2, max_size=5, unique=True))
    graph = draw(st.sampled_from([nx.MultiGraph, nx.MultiDiGraph]))()
    graph.add_nodes_from(names, score=draw(st.sampled_from([float("-inf"), float("nan"), 1e300])))
    weight = st.builds("{}e{}".format, st.integers(0, 99), st.integers(-30, 30)).map(float)
    edge = st.tuples(st.sampled_from(names), st.sampled_from(names), weight)
    graph.add_weighted_edges_from(draw(st.lists(edge, min_size=1, max_size=6)))
    return graph


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("form", ["graphml", "gexf", "gml", "i graphml", "i gml", "i pajek"])
@settings(max_examples=15)
@given(graph=graphs())
def test_round_trips(form, graph):
    if form.startswith("i "):
        igraph.Graph.from_networkx(graph, "name").write("network", form[2:])
    else:
        getattr(nx, f"write_{form}")(graph, "network")
    assert read("network") == canonical(graph, graph.edges(data="weight"))


KEY = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
NODES = '<node id="a"/><node id="b"/><node id="c"/>'
AB = '<edge source="a" target="b"><data key="w">2</data></edge>'
BC = '<edge source="b" target="c"><data key="w">1</data></edge>'
PLAIN_BC = '<edge source="b" target="c"/>'
GML_NODES = 'node [ id 0 label "a" ] node [ id 1 label "b" ] node [ id 2 label "c" ] '
GML_EDGES = "edge [ source 0 target 1 weight 2 ] edge [ source 1 target 2 weight 1 ] "
PAJEK = "*Vertices 3\n1 a\n2 b\n3 c\n*Edges\n1 2 2\n2 3 [1-5]\n"


def graphml(body=NODES + AB + BC, keys=KEY):
    root = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="urn:y">'
    return f'{root}{keys}<graph edgedefault="undirected">{body}</graph></graphml>'


def gexf(first='weight="2">', declared="", nodes=NODES, mode="static"):
    edges = f'<edges><edge source="a" target="b" {first}</edge>{PLAIN_BC}</edges>'
    graph = f'<graph mode="{mode}">{declared}<nodes>{nodes}</nodes>{edges}</graph>'
    return f'<gexf xmlns="http://gexf.net/1.3" version="1.3">{graph}</gexf>'


def attribute(id, title, type="double", owner="edge", default=""):
    declared = f'<attribute id="{id}" title="{title}" type="{type}">{default}</attribute>'
    return f'<attributes class="{owner}">{declared}</attributes>'


def values(*attributes):
    return f"<attvalues>{''.join(f'<attvalue {text}/>' for text in attributes)}</attvalues>"


def numbered(node, keys=""):
    nodes = "".join(f'<node id="n{i}">{node.format(name)}</node>' for i, name in enumerate("abc"))
    edges = (AB + BC).replace('"a"', '"n0"').replace('"b"', '"n1"').replace('"c"', '"n2"')
    return graphml(nodes + edges, KEY + keys)


# Each is the path a - b - c, with the weights 2 and 1.
PATHS = {
    "nested": graphml(f'<node id="a"><graph><node id="b"/><node id="c"/>{BC}</graph></node>{AB}'),
    "graph in an edge": graphml(
        AB.replace("</edge>", f'<graph>{BC}<data key="w">9</data></graph></edge>')
    ),
    "mixed": graphml(NODES + AB.replace("<edge", '<edge directed="true"') + BC),
    "edges first": graphml(AB + BC + NODES + NODES),
    "default": graphml(AB + PLAIN_BC, KEY.replace("/>", "><default>1</default></key>")),
    "default for all": graphml(
        AB + PLAIN_BC, '<key id="w" attr.name="weight"><default>1</default></key>'
    ),
    "key last": graphml(keys="").replace("</graphml>", KEY + "</graphml>"),
    "one id for two keys": graphml(keys=KEY + '<key id="w" for="node" attr.name="width"/>'),
    "prefix": graphml().replace("<", "<g:").replace("<g:/", "</g:").replace("xmlns=", "xmlns:g="),
    "old namespace": graphml().replace('/xmlns"', '/xmlns/1.0rc"'),
    "no namespace": graphml().replace("xmlns=", "xmlns:z="),
    "foreign nodes": graphml(AB + BC + f'<y:node id="d"/><data key="x">{PLAIN_BC}</data>'),
    "ports": graphml(
        '<node id="a"><port name="p"/></node>' + AB.replace("<edge", '<edge sourceport="p"') + BC
    ),
    "hyperedge": graphml(
        AB + '<hyperedge><endpoint node="b"/><data key="w">1</data><endpoint node="c"/></hyperedge>'
    ),
    "spellings": graphml()
    .replace(">2<", "><![CDATA[ 20E-1]]><!-- c --><")
    .replace('"a"', "'&#97;'"),
    "unused": graphml('<node id="a"><data key="w">NA</data></node>' + AB + BC),
    "graph-tool": graphml(keys=KEY + '<key id="p" attr.type="vector_float"/>').replace(
        ">2<", ">0x1p+1<"
    ),
    "neo4j": numbered('<data key="labels">:P</data><data key="name">{}</data>').replace(
        'key="w"', 'key="weight"'
    ),
    "yed": numbered(
        '<data key="d"><y:ShapeNode><y:NodeLabel>{}<y:Model>?</y:Model></y:NodeLabel>'
        "<y:NodeLabel>more</y:NodeLabel></y:ShapeNode></data>",
        '<key id="d" for="node" yfiles.type="nodegraphics"/>',
    ),
    "cytoscape": numbered('<data key="SUID">1</data><data key="name">{}</data>').replace(
        '"n0"', '"62"'
    ),
    "gexf mixed": gexf('type="mutual" weight="2e0">'),
    "gexf 1.0": gexf(">" + values('id="0" value="2"'), attribute(0, "weight")).replace(
        "1.3", "1.0"
    ),
    "gexf title": gexf(">" + values('for="0" value="2"'), attribute(0, "Weight")),
    "gexf default": gexf(">", attribute(0, "weight", default="<default>2</default>")).replace(
        '"c"/></edges', '"c" weight="1"/></edges'
    ),
    "gexf over time": gexf(
        'weight="7">'
        + values('for="weight" value="2" start="1"', 'for="weight" value="1" timestamp="5"'),
        attribute("weight", "Strength"),
        mode="dynamic",
    ),
    "gexf lists": gexf(
        declared=attribute(0, "x", "listinteger", "node"),
        nodes='<node id="a" start="2020-01-01T00:00:00">'
        + values('for="0" value="[1, 2]"')
        + "</node>",
    ),
    "gexf nested": gexf(
        nodes=f'<node id="a"><nodes><node id="b"/></nodes><edges>{PLAIN_BC}</edges></node>'
    ).replace(PLAIN_BC + "</edges></graph", "</edges></graph"),
    "gexf prefix": gexf().replace("<", "<g:").replace("<g:/", "</g:").replace("xmlns=", "xmlns:g="),
    "gml on one line": f'Creator "a program" Version 2.1 graph [ {GML_NODES} {GML_EDGES} ]',
    "gml long head": 'note "x"\n' * 5 + f"graph # the first\n[ {GML_NODES} {GML_EDGES} ]",
    "gml exponents": f"graph [ {GML_NODES} {GML_EDGES} ]".replace("weight 2", "weight 200e-02"),
    "gml edges first": f"graph[{GML_EDGES}{GML_NODES}x -Inf y NaN]",
    "gml comments": f'graph [ # a "quote ]\n note "node [ # \n]" {GML_NODES} {GML_EDGES} ]',
    "gml drawings": f"graph [ {GML_NODES} {GML_EDGES} ]".replace(
        "2 ]", "2 graphics [ weight 9 node [ id 8 ] ] ]"
    ),
    "gml entities": f"graph [ {GML_NODES} {GML_EDGES} ]".replace('"a"', '"&#x61;"'),
    "gml nested": f"graph [ {GML_NODES[:-2]} graph [ {GML_EDGES} ] ] ]",
    "pajek project": f"*Network one\n{PAJEK}*Partition p\n*Vertices 3\n1\n2\n1\n",
}


@pytest.mark.parametrize("case", PATHS)
def test_valid_files(case):
    assert read(put(PATHS[case])) == (["a", "b", "c"], [("a", "b", 2), ("b", "c", 1)])


@pytest.mark.parametrize("encoding", ["iso-8859-1", "utf-16", "shift_jis"])
def test_a_declared_encoding(encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>' + graphml().replace('"a"', '"§"')
    assert read(put(text.encode(encoding)))[0] == ["b", "c", "§"]


def test_parallel_edges_with_one_id_take_the_largest_weight():
    edges = (AB + AB.replace(">2<", ">1<")).replace("<edge", '<edge id="e"')
    assert hf.ingest(put(graphml(edges)), "g", weight="weight").to_scipy()[0, 1] == 2


def test_what_is_left_out_is_told(caplog):
    with caplog.at_level(logging.INFO, "hf_distributed"):
        read(put(PATHS["gexf over time"]), None)
    assert "ever exists" in caplog.text and "read as unweighted" in caplog.text
    with pytest.warns(UserWarning, match="row 13: a second network"):
        assert len(read(put(PATHS["pajek project"][13:] + f"*Network two\n{PAJEK}"))[1]) == 2


@pytest.mark.parametrize(
    "text, words",
    [
        (graphml("<hyperedge>" + '<endpoint node="a"/>' * 3 + "</hyperedge>"), "each pair"),
        (graphml('<node id="a"><locator/></node>'), "another file"),
        (graphml("</graph>\n<graph>"), "row 2: a second graph"),
        (graphml('<edge source="a"/>'), "no 'target'"),
        (graphml(AB + "\n" + PLAIN_BC), r"row 2: The edge \('b', 'c'\) needs a finite"),
        (graphml().replace(">2<", ">INF<"), "weight=inf"),
        ("\n\n" + graphml()[:-3], "row 3: this is not valid GraphML"),
        ("<graphml></graphml>", "no <graph>"),
        ('<!DOCTYPE graphml SYSTEM "x.dtd">' + graphml().replace(">2<", ">2&zero;<"), "entity"),
        (gexf(">" + values('for="weight" value="NaN"', 'for="weight" value="2"')), "finite"),
        (f"graph [ {GML_NODES} {GML_EDGES}", "never closed"),
        (f"graph [ {GML_NODES} ] ]", "closes no list"),
        (f'graph [ {GML_NODES}\nlabel "open ]', "row 2: this is not valid GML"),
        (f"graph [ {GML_NODES} {GML_NODES} ]", "two nodes have the id 0"),
        (f"graph [ {GML_EDGES} ]", "no node with that id"),
        ("graph [ ] graph [ ]", "second graph"),
        ("graph [ edge [ weight 1 weight 2 ] ]", "twice"),
        ('graph [ node [ label "a" ] ]', "no 'id'"),
        ('graph [ node [ id 1 label "&#55357;" ] ]', "no character"),
        (PAJEK + "1 3 Inf\n", "row 8.*weight=inf"),
        (PAJEK + "1 3 NaN\n", "row 8.*weight=nan"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(hf.InputError, match=rf"network.*{words}"):
        read(put(text))


PAST_LIMITS = {
    "claimed vertices": lambda: "*Vertices 10000001\n*Edges\n1 2\n",
    "expansion": lambda: gzip.compress(graphml('<node id="a"/>\n' * 1_200_000).encode()),
    "xml depth": lambda: graphml("<a>" * 2000),
    "gml depth": lambda: "graph [" + " a [" * 2000,
    "copies of an id": lambda: f"*Vertices 1\n1 {'a' * 2**20}\n*Edges\n" + "1 1\n" * 600,
}


@pytest.mark.parametrize("case", PAST_LIMITS)
def test_limits(case):
    with pytest.raises(hf.InputError, match=r"network.*limit"):
        read(put(PAST_LIMITS[case]()))


@pytest.mark.parametrize(
    "limit, text",
    [
        ("documents.MAX_DOCUMENT_NODES", graphml()),
        ("network.MAX_DOCUMENT_NODES", graphml(AB + BC)),
        ("network.MAX_DOCUMENT_EDGES", PAJEK),
        ("pajek.MAX_DOCUMENT_EDGES", PAJEK),
        ("pajek.MAX_DOCUMENT_EDGES", "*Vertices 3\n*Arcslist\n1 2 3\n"),
        ("pajek.MAX_DOCUMENT_ITEM_BYTES", PAJEK),
        ("gml.MAX_DOCUMENT_ITEM_BYTES", PATHS["gml exponents"]),
        ("markup.MAX_DOCUMENT_ITEM_BYTES", None),
    ],
)
def test_lowered_limits(limit, text, monkeypatch):
    monkeypatch.setattr(f"hf_distributed._tables.graphs.{limit}", 1)
    with pytest.raises(hf.InputError, match=r"network.*limit of 1 "):
        read(put(text or graphml(f'\n<node id="{"a" * 2**21}"/>')))
