import pickle

import dask.dataframe as dd
import fsspec
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from scipy import sparse

from hf_distributed._runtime.errors import InputError
from hf_distributed._tables.graphs.edges import open_edges, read_edges
from hf_distributed._tables.rows import pieces
from hf_distributed._tables.rows.ids import as_ids

FRAME = pd.DataFrame({"a": [1, 2, 3], "b": [2, 3, 2**53 + 1], "w": [0.5, 0, 2]})
ROWS = [(1, 2, 0.5), (2, 3, 0), (3, 2**53 + 1, 2)]


def parquet(**columns):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, row_group_size=2)
    return sink.getvalue().to_pybytes()


def test_parquet_parts_of_mixed_types(edges, put):
    put(parquet(src=pa.nulls(0), dst=pa.nulls(0)), "g/day=1/part-0")
    put(parquet(src=pa.array([1], pa.int32()), dst=pa.array([2], pa.uint8())), "g/day=1/part-1")
    put(parquet(dst=[2**40], src=[2]), "g/day=2/part-0")
    put(parquet(src=pa.array(["3"]).dictionary_encode(), dst=["4"]), "g/day=2/part-1")
    for name in ("day=2/.part-0.crc", "_temporary/part-9", "_SUCCESS"):
        folder = put("junk", f"g/{name}").parent
    assert edges(folder) == edges(folder / "*" / "*") == [(1, 2), (2, 2**40), ("3", "4")]
    assert [row[2] for row in edges(folder, weight="day")] == [1, 2, 2]


def test_parquet_partitioned_by_an_end(edges, tmp_path):
    pd.DataFrame({"src": ["a/b", "c"], "dst": ["x", "y"]}).to_parquet(
        tmp_path / "g", partition_cols=["src"]
    )
    assert edges(tmp_path / "g") == [("a/b", "x"), ("c", "y")]


def test_parquet_row_groups_make_pieces(edges, put, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 4)
    path = put(parquet(a=range(9), b=range(9)))
    assert len(open_edges(path).pieces) == 3
    assert edges(path) == [(i, i) for i in range(9)]
    with pytest.raises(InputError, match=r"g\.parquet, row 7, column 'b'.*missing"):
        edges(put(parquet(a=range(7), b=[*range(6), None]), "g.parquet"))


@pytest.mark.parametrize("length", [0, 4, 100])
def test_cut_off_parquet(edges, put, length):
    with pytest.raises(InputError, match=r"g\.parquet"):
        edges(put(parquet(a=[1], b=[2])[:length], "g.parquet"))


def test_paths(edges, put, tmp_path, monkeypatch):
    path = put("1,2\n", "g[1]/e.csv")
    monkeypatch.chdir(tmp_path)
    opened = open_edges("g[1]")
    assert (opened.files, opened.roots) == ([str(path)], [str(path.parent)])
    for missing in ("nothing.csv", "*.parquet"):
        with pytest.raises(FileNotFoundError):
            edges(missing)
    put("", "empty/_SUCCESS")
    with pytest.raises(InputError, match="no data files"):
        edges("empty")
    put("{}", "g[1]/_delta_log/0.json")
    with pytest.raises(InputError, match="Delta"):
        edges("g[1]")


def test_urls(edges, tmp_path):
    root = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").pipe(
        {f"{root}/0": parquet(src=[1], dst=[2]), f"{root}/1": b"src,dst\n2,3\n"}
    )
    assert edges(root) == edges(f"{root}/*") == [(1, 2), (2, 3)]
    with pytest.raises(FileNotFoundError) as caught:
        edges("memory://user:secret@nowhere/e.csv")
    assert "secret" not in str(caught.value)


def test_frames(edges, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 2)
    lazy = dd.from_pandas(FRAME, 3)
    for frame in (FRAME, FRAME.convert_dtypes(), pa.table(FRAME), lazy):
        assert edges(frame, weight="w") == ROWS
    assert edges(lazy[lazy.a > 2]) == [ROWS[2][:2]]
    assert edges(FRAME.set_index("a"), "a", "b", "w") == ROWS
    assert edges(pd.DataFrame([(1, "x"), ("y", 2)])) == [("1", "x"), ("y", "2")]
    assert edges(FRAME[:0]) == []
    with pytest.raises(InputError, match="row 3, column 'b'"):
        edges(FRAME.astype(float))


def test_a_piece_carries_only_its_own_rows(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 100)
    frame = pd.DataFrame({"a": np.arange(10_000), "b": np.arange(10_000).astype(str)})
    for table in (frame, pa.table(frame)):
        assert len(pickle.dumps(open_edges(table).pieces[1])) < 8000


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.coo_matrix, sparse.lil_array])
def test_matrices(edges, kind):
    matrix = np.array([[0, 2, 0], [2, 0, 0], [0, 0, 0]])
    assert edges(kind(matrix)) == [(0, 1, 2), (1, 0, 2), (0,), (1,), (2,)]
    with pytest.raises(InputError, match=r"entry \(0, 1\).*negative"):
        edges(kind(-matrix))
    with pytest.raises(InputError, match="square"):
        edges(kind(matrix[:2]))


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_matrix_market(edges, tmp_path, kind, symmetry):
    matrix = np.zeros((4, 4))
    matrix[[0, 1, 1, 2], [1, 0, 2, 1]] = [0.5, 0.5, 3, 3]
    path = tmp_path / "g.mtx"
    scipy.io.mmwrite(path, kind(matrix), symmetry=symmetry)
    rows = edges(path)
    assert rows[-4:] == [(1,), (2,), (3,), (4,)]
    assert {(min(a, b), max(a, b), w) for a, b, w in rows[:-4] if w} == {(1, 2, 0.5), (2, 3, 3)}
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(InputError, match="cut off"):
        edges(path)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 2 1\n1 3\n", "row 3.*from 1 to 2"),
        ("2 2 1\n1 2\n2 1\n", "row 4.*only 1"),
        ("2 3 0\n", "square"),
        ("9999999999 9999999999 0\n", "limit"),
    ],
)
def test_bad_matrix_market(edges, put, body, message):
    with pytest.raises(InputError, match=message):
        edges(put("%%MatrixMarket matrix coordinate pattern general\n" + body))


def test_networkx(edges):
    graph = nx.MultiDiGraph([("a", "b", {"w": 2})])
    graph.add_node("c")
    assert edges(graph) == [("a", "b"), ("a",), ("b",), ("c",)]
    assert edges(graph, weight="w")[0] == ("a", "b", 2)
    assert edges(nx.Graph()) == []
    with pytest.raises(InputError, match="'weight'"):
        edges(graph, weight="weight")
    with pytest.raises(InputError, match="relabel_nodes"):
        edges(nx.grid_2d_graph(2, 2))
    with pytest.raises(InputError, match="one id"):
        edges(nx.Graph([(1, "1")]))


@pytest.mark.parametrize("vertices", [["x"], {"x"}, pd.Index(["x"])])
def test_vertices_sequence(edges, vertices):
    assert edges(FRAME, weight="w", vertices=vertices) == [*ROWS, ("x",)]


@pytest.mark.parametrize(
    ("values", "ids"),
    [
        ([], []),
        (range(2), [0, 1]),
        (["-5", "0", 7], ["-5", "0", "7"]),
        (np.array([1.0, 2.0]), [1, 2]),
        (np.array(["a"]), ["a"]),
        (pd.Categorical(["2", "1"]), ["2", "1"]),
        (pa.chunked_array([["1"], ["2"]]), ["1", "2"]),
        (np.array([2**63], np.uint64), [str(2**63)]),
        ([2**70, 1], [str(2**70), "1"]),
        *((["1", odd], ["1", odd]) for odd in ("007", "-0", "+1", "1.0", "-", "0x1", "1-1", " 1")),
    ],
)
def test_as_ids(values, ids):
    assert as_ids(values).to_pylist() == ids


@pytest.mark.parametrize(
    "values",
    [[None], [np.nan], [True], [2, True], [(1, 2)], [1.5], [2.0**53], [""], "ab", 3, np.eye(2)],
)
def test_as_ids_refuses(values):
    with pytest.raises(InputError):
        as_ids(values)


@pytest.mark.parametrize(
    ("name", "n_vertices", "n_edges"),
    [
        ("graphs/email-Eu-core.txt", 1005, 16_064),
        ("graphs/email-Enron.txt.gz", 36_692, 183_831),
        ("graphs/out.opsahl-usairport", 1574, 17_215),
        ("graphs/netscience.mtx", 1589, 2742),
        ("graphs/string_interactions.tsv", 290, 1728),
        ("graphs/dblp.csv.gz", 317_080, 1_049_866),
        ("graphs/facebook-spark", 22_470, 170_823),
        ("tcga/edges_kegg.csv", 4910, 43_512),
    ],
)
def test_real_graphs(batches, real_data, name, n_vertices, n_edges):
    read = batches(open_edges(real_data / name), read_edges)
    columns = [pa.concat_arrays([batch[i] for batch in read]) for i in (0, 1, 3)]
    coded = pa.concat_arrays(columns).dictionary_encode()
    a, b = coded.indices.to_numpy()[: 2 * len(columns[0])].astype(np.int64).reshape(2, -1)
    keys = (np.minimum(a, b) << 32 | np.maximum(a, b))[a != b]
    assert (len(coded.dictionary), len(pd.unique(keys))) == (n_vertices, n_edges)
