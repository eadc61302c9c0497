import bz2
import gzip
import io
import logging
import lzma
import zipfile

import networkx as nx
import pandas as pd
import pyarrow as pa
import pytest

from hf_distributed._runtime.errors import InputError
from hf_distributed._tables.graphs.edges import open_edges
from hf_distributed._tables.options import TextOptions
from hf_distributed._tables.rows import lines

PAIRS = [(1, 2), (2, 3), (3, 10), (10, 1)]
CLEAN = "src,dst\n1,2\n2,3\n3,10\n10,1\n"
NAMED = [("Zürich", "New York"), ("NA", "null"), ("C#", "007"), ("7", "Zürich")]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


COMPRESSORS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped(edges=data),
}


@pytest.mark.parametrize("sep", [",", ";", "\t", " ", "   ", ", ", "|", " \t"])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("top", ["", "# a note, of sorts\n%another\n", "My edge list\n\n"])
def test_separators_headers_and_titles(edges, put, sep, header, top):
    text = CLEAN if header else CLEAN.partition("\n")[2]
    assert edges(put(top + text.replace(",", sep))) == PAIRS


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",,\n,,,\n"),
        CLEAN.replace("3\n", "3,\n"),
        CLEAN.replace("3\n", "3\n# half way\n#4,5\n"),
        CLEAN.replace("3\n", "3\n\ufeffsrc,dst\n"),
        CLEAN.rstrip(),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Exported in 2020, by us\n" + CLEAN,
        "Report,\nMade by us,\n,\n" + CLEAN,
        "src,dst\n1,2,\n2,3,\n3,10,\n10,1,\n",
        '"src","dst"\n"1","2"\n"2","3"\n"3", "10"\n"10","1"\n',
        "  1   2\n  2   3 \n  3\t10 # odd\n 10   1\n",
        "1 2\n2\t3\n3 10\n10\t1\n",
        ",a,b\n0,1,2\n1,2,3\n2,3,10\n3,10,1\n",
        ",0,1\n0,1,2\n1,2,3\n2,3,10\n3,10,1\n",
        '"V1" "V2"\n"1" 1 2\n"2" 2 3\n"3" 3 10\n"4" 10 1\n',
        "Id,Type,Target,Source\n0,U,2,1\n1,U,3,2\n2,U,10,3\n3,U,1,10\n",
        ":START_ID(P),role,:END_ID(P)\n1,x,2\n2,x,3\n3,x,10\n10,x,1\n",
        'from,to,note\n1,2,"a\n#b,\n\nc"\n2,3,5" disk\n3,10,"""x"""\n10,1,\n',
        "1 pp 2\n2 pp 3\n3 pd 10\n10 pp 1\n",
    ],
)
def test_forms_of_one_graph(edges, put, text):
    assert edges(put(text)) == PAIRS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("sep", ",;\t")
def test_string_ids_are_unchanged(edges, put, encoding, sep):
    text = "".join(sep.join(pair) + "\r\n" for pair in NAMED)
    assert edges(put(text.encode(encoding))) == NAMED


def test_other_code_pages_need_naming(edges, put):
    path = put("Москва,Тверь\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"row 1.*encoding= \(--encoding\)"):
        edges(path)
    assert edges(path, encoding="cp1251") == [("Москва", "Тверь")]


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_compression_is_told_by_content(edges, put, compress):
    assert edges(put(compress(CLEAN.encode()), "plain.csv")) == PAIRS
    with pytest.raises(InputError, match=r"cut\.csv is cut off"):
        edges(put(compress(CLEAN.encode())[:-9], "cut.csv"))


@pytest.mark.parametrize(
    "header", ["src dst", "Source Target", "from to", "id_1 id_2", "protein1 protein2", "#a b"]
)
@pytest.mark.parametrize("sep", " ,")
def test_known_headers_above_string_ids(edges, put, header, sep):
    assert edges(put(f"{header}\nTP53 MDM2\n".replace(" ", sep))) == [("TP53", "MDM2")]


@pytest.mark.parametrize(
    "text",
    [
        "TP53 MDM2\n",
        "TP53 MDM2\nATM CHEK2\n",
        "a b\nb c\n",
        "node1 node2\nnode3 node4\n",
        "node_a node_b\nnode_b node_c\n",
        "alice bob\ncarol dave\nerin frank\n",
        "PAR1 F2\nF2 F5\n",
        "#python #java\nrust #python\n#java go\n",
    ],
)
def test_first_row_is_an_edge(edges, put, text):
    assert edges(put(text)) == [tuple(line.split()) for line in text.splitlines()]


def test_unclear_header_names_the_option(edges, put):
    path = put("regulator,regulated\nTP53,MDM2\nATM,CHEK2\n")
    with pytest.raises(InputError, match=r"--header.*--no-header"):
        edges(path)
    assert [len(edges(path, header=header)) for header in (True, False)] == [2, 3]


def test_large_and_negative_ids_beside_float_weights(edges, put):
    rows = [(2**53, 2**53 + 1, 0.5), (-1, -(2**63), 0.0)]
    assert edges(put("".join(f"{a},{b},{w}\n" for a, b, w in rows)), weight=2) == rows


@pytest.mark.parametrize("text", ["a;b;0,5\nb;c;2\n", "a b 0,5\nb c 2\n", 'a,b,"0,5"\nb,c,2\n'])
def test_decimal_commas(edges, put, text):
    assert edges(put(text), weight="2") == [("a", "b", 0.5), ("b", "c", 2)]


def test_unclear_decimal_mark_names_the_option(edges, put):
    path = put("a;b;1,234\nb;c;2\n")
    with pytest.raises(InputError, match="--decimal"):
        edges(path, weight=2)
    assert [edges(path, weight=2, decimal=mark)[0][2] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (",2,1", "id is missing"),
        ("1,2,-1", "negative"),
        ("1,2,nan", "missing"),
        ("1,2,inf", "not finite"),
        ("1,2,heavy", "not a number"),
        ("1,2", "expected 3 cells and found 2"),
        ("1,2,3,4", "expected 3 cells and found 4"),
        ('1,"2,3', "quote"),
        ("#N/A,2,3", "spreadsheet"),
    ],
)
def test_bad_rows_are_named(edges, put, row, cause):
    path = put(f"# note\nsrc,dst,w\n1,2,1\n\n{row}\n2,3,1\n3,4,1\n4,5,1\n", "bad.csv")
    with pytest.raises(InputError, match=rf"bad\.csv, row 5\b.*{cause}"):
        edges(path, weight="w")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2,3\n3,4\n", "row 1.*--skip-rows"),
        ("3 2\n1 2 0.5\n2 3 1\n", "row 1"),
        ("1 2\n2\t3\n3\t10\n10\t1\n", "row 1"),
        ("a b\nb\n", "row 2"),
        (f"```\n{CLEAN}```\n", "row 7"),
        ("New York\tLos Angeles\nSan Jose\tLas Vegas\nEl Paso\n", "row 3"),
        ("My graph\nleft right\n1 2\n2 3\n", "--skip-rows"),
        ("person,knows\nAlice,Bob\n", "--no-header"),
        ("user,item\nalice,book\n", "--no-header"),
        ("a,b\nc,d\n#e,f\ng,h\n", "row 3.*comment or a row"),
        ("gi|1 gi|2\ngi|2 gi|3\n", "--sep"),
        ("a:b\nb:c\n", "--sep"),
        ("0,a,b\n1,b,c\n2,c,d\n", "--source"),
        ("id,left,right\n7,1,2\n8,2,3\n", "--source"),
        ("1,2.0\n2,3.0\n", "Write both as integers"),
        ('<?xml version="1.0"?>\n<graphml>', "GraphML"),
        ("graph [\n  node [\n", "GML"),
        ('{"nodes": []}', "JSON"),
        (zipped(**{"[Content_Types].xml": "", "xl/workbook.xml": ""}), "xlsx"),
        (zipped(a="1,2", b="2,3"), "archive of 2 files"),
    ],
)
def test_refusals_name_the_cause(edges, put, text, message):
    with pytest.raises(InputError, match=message):
        edges(put(text))


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing\n", "src,dst\n"])
def test_no_edges(edges, put, text):
    assert edges(put(text)) == []


def test_options_replace_the_guesses(edges, put):
    path = put('3 "rows\nx:y\n1:2\n')
    assert edges(path, "Y", "x", sep=":", header=True, skip_rows=1) == [(2, 1)]
    with pytest.raises(InputError, match="Did you mean 'dst'"):
        edges(put(CLEAN), target="dest")


@pytest.mark.parametrize(
    "option",
    [{"sep": "ab"}, {"header": 0}, {"encoding": "hex"}, {"decimal": ";"}, {"skip_rows": -1}],
)
def test_bad_options(option):
    with pytest.raises(InputError, match="--"):
        TextOptions(**option)


def test_networkx_edge_list(edges, tmp_path):
    graph = nx.Graph([(1, 2, {"label": "a, b", "weight": 0.5}), (2, 3, {"weight": 2})])
    nx.write_edgelist(graph, tmp_path / "g")
    assert edges(tmp_path / "g", weight="weight") == [(1, 2, 0.5), (2, 3, 2)]
    nx.write_edgelist(nx.path_graph(3), tmp_path / "g")
    assert edges(tmp_path / "g") == [(0, 1), (1, 2)]


def test_pandas_default_header(edges, put):
    assert edges(put(pd.DataFrame(NAMED[:2]).to_csv(index=False))) == NAMED[:2]


def test_sif(edges, put):
    assert edges(put("a binds b c\nd\n", "g.sif")) == [("a", "b"), ("a", "c"), ("d",)]


def test_part_files(edges, put):
    put("src,dst\n", "parts/0.csv")
    put("src,dst\n1,2\n", "parts/1.csv")
    put("dst;src\n3;2\n", "parts/2.csv")
    folder = put("3,10\n10,1\n", "parts/3.csv").parent
    assert edges(folder) == edges(folder / "*.csv") == edges(sorted(folder.iterdir())) == PAIRS
    put("id,label\n1,a\n", "parts/nodes.csv")
    with pytest.raises(InputError, match=r"nodes\.csv"):
        edges(folder)


def test_byte_ranges_lose_no_row_and_name_bad_ones(edges, put, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.files.sniff.HEAD_BYTES", 32)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 61)
    pairs = [(i, i * i) for i in range(200)]
    text = "src,dst\r\n" + "".join(f"{a},{b}\r\n" for a, b in pairs)
    for size in range(400, 412):
        monkeypatch.setattr(lines, "PIECE_BYTES", size)
        assert len(open_edges(put(text)).pieces) > 2
        assert edges(put(text)) == pairs
        with pytest.raises(InputError, match="row 152:"):
            edges(put(text.replace("150,22500", "150")))


def test_overlong_line(edges, put, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 50)
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 100)
    with pytest.raises(InputError, match=r"row 6.*limit"):
        edges(put(CLEAN + "1," + "2" * 200))


def test_guesses_are_logged_once(put, caplog):
    put(CLEAN, "parts/0.txt")
    with caplog.at_level(logging.INFO, "hf_distributed"):
        notes = open_edges(put(CLEAN, "parts/1.txt").parent).notes
    assert caplog.messages == notes
    assert ["commas" in notes[0], "header" in notes[1], "'dst'" in notes[2]] == [True] * 3
    assert not any("commas" in note for note in open_edges(put(CLEAN, "named.csv")).notes)


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("5\n6\n", [5, 6]),
        ("id\n5\n", [5]),
        ("New York\nSan Jose\n", ["New York", "San Jose"]),
        ("Label,Id\nfive,5\n", [5]),
        ("5 1\n6 1\n", [5, 6]),
    ],
)
def test_vertices_file(edges, put, text, ids):
    assert edges(put(CLEAN), vertices=put(text, "ids.txt")) == PAIRS + list(zip(ids))
