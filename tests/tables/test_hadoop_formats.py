"""What Hadoop, Hive and Spark write: JSON Lines, ORC, their codecs and their separators."""

import gzip
import json
import shutil
import subprocess
import zlib

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import orc

from hf_distributed import InputError
from hf_distributed._tables.files.find import find_files
from hf_distributed._tables.files.sniff import read_head
from hf_distributed._tables.options import GUESS
from hf_distributed._tables.rows import lines, pieces
from hf_distributed._tables.rows.headers import long_header
from hf_distributed._tables.rows.table import open_table

PAIRS = [(k, 7 * k % 101) for k in range(300)]
TEXT = "".join(f"{a}\t{b}\n" for a, b in PAIRS).encode()


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def columns(path):
    table = open_table(path, GUESS, long_header)
    every = list(range(len(table.names)))
    blocks = [block for piece in table.pieces(every, []) for block in piece.blocks()]
    return {name: [block.columns[k] for block in blocks] for k, name in enumerate(table.names)}


def hadoop(data, codec, block=700, chunk=700):
    packed = b""
    for start in range(0, len(data), block):
        whole = data[start : start + block]
        packed += len(whole).to_bytes(4)
        for at in range(0, len(whole), chunk):
            stored = pa.compress(whole[at : at + chunk], codec, asbytes=True)
            packed += len(stored).to_bytes(4) + stored
    return packed


CODECS = {
    "a.deflate": zlib.compress(TEXT),
    "fast.deflate": zlib.compress(TEXT, 1),
    "merged.deflate": zlib.compress(TEXT[:99]) + zlib.compress(b"") + zlib.compress(TEXT[99:]),
    "frame.lz4": pa.compress(TEXT, "lz4", asbytes=True),
    "a.lz4": hadoop(TEXT, "lz4_raw"),
    "chunks.lz4": hadoop(TEXT, "lz4_raw", chunk=300),
    "a.snappy": hadoop(TEXT, "snappy"),
    "chunks.snappy": hadoop(TEXT, "snappy", chunk=300),
}


@pytest.mark.parametrize("name", CODECS)
def test_a_codec_is_read_whole_or_refused_when_cut_off(put, edges, name):
    assert edges(put(CODECS[name], name)) == PAIRS
    with pytest.raises(InputError, match="cut off"):
        edges(put(CODECS[name][:-9], name))


def test_an_empty_part_is_passed_over(put, edges):
    put(bytes(4), "out/part-0.snappy")
    assert edges(put(CODECS["a.snappy"], "out/part-1.snappy").parent) == PAIRS


def test_a_block_or_a_window_past_its_limit_is_refused(put, edges):
    with pytest.raises(InputError, match="limit is 64 MiB"):
        edges(put((2**27).to_bytes(4) + bytes(40), "a.snappy"))
    one_raw_block = (len(TEXT) << 3 | 1).to_bytes(3, "little") + TEXT
    assert edges(put(b"\x28\xb5\x2f\xfd\0\x88" + one_raw_block, "a.zst")) == PAIRS
    with pytest.raises(InputError, match="zstd -d --long=31"):
        edges(put(b"\x28\xb5\x2f\xfd\0\xa8" + one_raw_block, "a.zst"))


@pytest.mark.parametrize("spelt", [None, "\x01", r"\x01", r"\001", r"\u0001", r"\1", "^A", "0x01"])
def test_hives_separator_however_it_is_spelt(put, edges, spelt):
    path = put("x\x01b, c\nx\x01d, e\n")
    assert edges(path, sep=spelt) == [("x", "b, c"), ("x", "d, e")]


def test_double_colons_separate_cells_unless_they_are_within_ids(put, edges):
    ratings = put("1::21::5::978\n1::22::3::979\n")
    assert edges(ratings, weight=2) == edges(ratings, 0, 1, 2, sep="::") == [(1, 21, 5), (1, 22, 3)]
    assert edges(put('a||"b||c"\nd||e\n'), sep="||") == [("a", "b||c"), ("d", "e")]
    assert edges(put("Drug::1\tGene::5\n")) == [("Drug::1", "Gene::5")]
    assert edges(put("2001::1 2001::2\n")) == [("2001::1", "2001::2")]
    assert edges(put("a b\n"), vertices=put("Gene::1\nGene::2\n", "v"))[1] == ("Gene::1",)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.text(min_size=1), st.text(min_size=1), st.floats(0, 9)), min_size=1))
def test_json_lines_keep_any_ids_and_weights(tmp_path_factory, edges, rows):
    path = tmp_path_factory.mktemp("json") / "part-0.json"
    path.write_text(json_lines({"w": w, "dst": b, "src": a} for a, b, w in rows))
    assert edges(path, weight="w") == rows


def test_json_lines_are_read_in_pieces_whose_types_may_change(put, edges, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2**12)
    rows = [{"src": k, "dst": "2020-01-01", "w": 1} for k in range(1500)]
    rows.append({"w": 0.5, "dst": 7, "src": 3, "more": {"a": [1]}})
    text = json_lines(rows).replace("\n", "\r\n\r\n")
    expected = [(str(row["src"]), str(row["dst"]), row["w"]) for row in rows]
    assert edges(put(gzip.compress(text.encode()), "a.gz"), weight="w") == expected


@pytest.mark.parametrize(
    "bad", ['{"src": 1', "[1, 2]", "null", '{"src": 1}', '{"src":1,"dst":2}{}']
)
def test_a_bad_json_row_is_named(put, edges, bad):
    with pytest.raises(InputError, match="row 1201"):
        edges(put(json_lines([{"src": 1, "dst": 2}] * 1200) + bad + "\n"))


def test_nested_json_columns_come_as_arrow_types(put):
    rows = [
        {"l": ["a"], "m": {"a": 1}, "v": {"type": 1, "values": [2]}, "s": [{"k": "a", "n": 1}]},
        {"l": [], "m": {"b": 0.5}, "v": {"type": 0, "size": 3, "indices": [1], "values": [4.5]}},
    ]
    read = {name: blocks[0] for name, blocks in columns(put(json_lines(rows))).items()}
    assert read["l"].to_pylist() == [["a"], []]
    assert read["m"].to_pylist() == [[("a", 1)], [("b", 0.5)]]
    assert read["v"].to_pylist() == [{"size": None, "indices": None} | row["v"] for row in rows]
    assert read["s"].to_pylist() == [rows[0]["s"], None]


@pytest.mark.parametrize("compression", ["uncompressed", "zlib", "snappy", "zstd"])
def test_orc_is_read_by_stripes(tmp_path, edges, monkeypatch, compression):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 100)
    table = pa.table({"dst": [b for _, b in PAIRS], "src": [a for a, _ in PAIRS], "s": ["x"] * 300})
    path = tmp_path / "000000_0"
    orc.write_table(
        table,
        path,
        batch_size=50,
        stripe_size=1,
        dictionary_key_size_threshold=1.0,
        compression=compression,
    )
    assert len(open_table(path, GUESS, long_header).pieces([0], [])) > 1
    assert edges(path) == PAIRS
    (tmp_path / "cut.orc").write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="not valid ORC"):
        edges(tmp_path / "cut.orc")


def test_a_stripe_past_the_limit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.files.guards.MAX_ARRAY_BYTES", 100)
    orc.write_table(pa.table({"a": range(20)}), tmp_path / "a.orc")
    with pytest.raises(InputError, match=r"stripe.*limit"):
        open_table(tmp_path / "a.orc", GUESS, long_header).pieces([0], [])


def test_orc_keeps_nested_types(tmp_path):
    counts = pa.array([[("a", 1.0)]], pa.map_(pa.string(), pa.float64()))
    table = pa.table({"l": [[1, 2]], "m": counts, "s": [{"a": 1}], "a.b": ["x"]})
    orc.write_table(table, tmp_path / "a.orc")
    assert pa.table({k: v[0] for k, v in columns(tmp_path / "a.orc").items()}) == table


def test_folders_add_columns_to_orc_and_json_lines(put, tmp_path, edges):
    put('{"dst": 2}\n', "json/src=1/part-0.json")
    put("", "json/src=1/part-1.json")
    (tmp_path / "orc/src=1").mkdir(parents=True)
    orc.write_table(pa.table({"dst": [2]}), tmp_path / "orc/src=1/b.orc")
    orc.write_table(pa.table({"dst": [2]})[:0], tmp_path / "orc/src=1/a.orc")
    assert edges(tmp_path / "json") == edges(tmp_path / "orc") == [(1, 2)]


def test_one_pair_in_each_row_is_libsvm_and_still_an_edge_list(put, edges):
    path = put("1 1:100\n0 2:500\n")
    assert read_head(find_files(path)[0][0], None).kind == "libsvm"
    assert edges(path) == [("1", "1:100"), ("0", "2:500")]


@pytest.mark.skipif(not shutil.which("awk"), reason="the cure needs awk")
@pytest.mark.parametrize("start", ["1 |f", "1 |", "1 2.0 'tag|f"])
def test_the_cure_for_vowpal_wabbit_works(put, edges, start):
    path = put(f"{start} a:1 b:2.5\n-{start} b |g c\n")
    with pytest.raises(InputError, match="Vowpal Wabbit") as refusal:
        edges(path)
    cures = [cure.replace("FILE", str(path)) for cure in str(refusal.value).split("`")[1::2]]
    table, labels = (subprocess.check_output(cure, shell=True, text=True) for cure in cures)
    assert table == "sample feature value\n1 a 1\n1 b 2.5\n2 b 1\n2 c 1\n"
    assert labels == "sample label\n1 1\n2 -1\n"


@pytest.mark.parametrize(
    "text", ["((A:0.1,B:0.2):0.3,C);\n", "(A,B,C);", "(A,\n(B,C)x);\n", "#NEXUS\nbegin trees;\n"]
)
def test_trees_are_refused_by_name(put, edges, text):
    with pytest.raises(InputError, match="Newick"):
        edges(put(text))
