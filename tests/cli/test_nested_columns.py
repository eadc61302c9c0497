"""Vectors, lists and maps give the matrix that they spell out, in every format that has them."""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import orc
from scipy import sparse

import hf_distributed as hf
from hf_distributed._jobs.flags import DataFlags
from hf_distributed._jobs.inputs.loading import load_data
from hf_distributed._jobs.inputs.open import Request, open_data
from hf_distributed._tables.features.long import open_cells, open_long, read_long
from hf_distributed._tables.features.nested import open_nested
from hf_distributed._tables.features.nested_rows import read_nested
from hf_distributed._tables.features.wide import SideColumn

X = np.array([[1.5, 0, 2, 0], [0, 0, 0, 0], [0, 3, 0, 1], [4, 1, 1, 0]])
NAMES = ["g0", "g1", "g2", "g3"]
VECTOR = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def vectors(X):
    """As Spark stores them: dense if that is smaller, and otherwise sparse."""

    def one(row):
        at = np.flatnonzero(row)
        if 2 * len(at) > len(row):
            return {"type": 1, "values": row}
        return {"type": 0, "size": len(row), "indices": at, "values": row[at]}

    return pa.array(map(one, X), VECTOR)


def named(table, names):
    attrs = {"numeric": [{"idx": k, "name": name} for k, name in enumerate(names)]}
    fields = [{"name": "x", "metadata": {"ml_attr": {"attrs": attrs}}}]
    notes = {"org.apache.spark.sql.parquet.row.metadata": json.dumps({"fields": fields})}
    return table.replace_schema_metadata(notes)


def pairs(X, names=NAMES):
    return [[(names[k], row[k]) for k in np.flatnonzero(row)] for row in X]


# Each form's column, whether it names the features, and whether it has their values.
FORMS = {
    "vector": (vectors, False, True),
    "dense": (lambda X: pa.array(list(X)), False, True),
    "map": (lambda X: pa.array(pairs(X), pa.map_(pa.string(), pa.float64())), True, True),
    "pairs": (
        lambda X: pa.array([[{"n": n, "item": i} for i, n in r] for r in pairs(X)]),
        True,
        True,
    ),
    "names": (lambda X: pa.array([[name for name, _ in row] for row in pairs(X)]), True, False),
    "indices": (lambda X: pa.array([np.flatnonzero(row) for row in X]), False, False),
}


def write(table, path):
    if path.endswith("jsonl"):
        maps = [field.name for field in table.schema if pa.types.is_map(field.type)]
        rows = [row | {name: dict(row[name]) for name in maps} for row in table.to_pylist()]
        Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif path.endswith("orc"):
        orc.write_table(table, path)
    else:
        pq.write_table(table, path, row_group_size=2)


def read(data, responses=None, **flags):
    loaded = load_data(
        open_data(Request(data, DataFlags(**flags), None, [SideColumn("y")], responses))
    )
    matrix = sparse.csr_array(loaded.features.in_memory().matrix).toarray()
    return pd.DataFrame(matrix, loaded.columns[0], loaded.features.names.to_pylist())


def assert_reads(found, values, names):
    assert list(found) == list(names)
    np.testing.assert_array_equal(found, values)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_of(column, **more):
    count = len(column)
    return pa.table(
        {"user": [f"u{k}" for k in range(count)], "y": range(count), "x": column} | more
    )


@pytest.mark.parametrize("path", ["x.parquet", "x.orc", "x.jsonl"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_format(form, path, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.pieces.PIECE_ROWS", 6)
    make, has_names, has_values = FORMS[form]
    write(table_of(make(X)), path)
    found = read(path)
    assert_reads(found, X if has_values else X != 0, NAMES if has_names else range(4))
    assert list(found.index) == [0, 1, 2, 3]


@settings(max_examples=40)
@given(seed=st.integers(0, 999), form=st.sampled_from(["vector", "dense", "map", "pairs"]))
def test_slices_and_nulls_keep_their_rows(seed, form):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(7, 4)) * (rng.random((7, 4)) < 0.6)
    X[2], gaps = 0.5, (rng.random(7) < 0.3) & (np.arange(7) != 2)
    column = FORMS[form][0](X).take(pa.array(np.arange(7), mask=gaps))
    found = np.zeros((6, 4))
    for batch in read_long(open_long(pa.table({"x": column})[1:]).pieces[0]):
        columns = [int(str(name)[-1]) for name in batch.feature.to_pylist()]
        found[batch.sample.to_numpy(), columns] = batch.value
    np.testing.assert_array_equal(found, np.where(gaps[:, None], 0, X)[1:])


def test_each_file_names_its_own_vectors():
    write(named(table_of(vectors(X), g0=X[:, 0])[:3], NAMES), "a.parquet")
    write(named(table_of(vectors(X[:, ::-1]), g0=X[:, 0])[3:], NAMES[::-1]), "b.parquet")
    assert_reads(read("*.parquet"), X, NAMES)
    assert_reads(read("a.parquet", value="x"), np.c_[X, X[:, 0]][:3], [*"0123", "g0"])
    write(table_of(vectors(X), g0=1.0 * X[:, 0]), "b.parquet")
    with pytest.raises(hf.InputError, match=r"b\.parquet.*no names"):
        read("*.parquet")


def test_whole_numbers_in_lists_of_one_length_are_asked_about():
    write(table_of([[3, 1], [1, 2]]), "x.parquet")
    with pytest.raises(hf.InputError, match=r"--feature x.*--value x"):
        read("x.parquet")
    assert_reads(read("x.parquet", feature="x"), [[1, 0, 1], [1, 1, 0]], [1, 2, 3])
    assert_reads(read("x.parquet", value="x"), [[3, 1], [1, 2]], [0, 1])


def test_several_nested_columns_repeats_and_other_columns():
    more = {"n": [[1, 2, 4], [5]], "age": [0, 0], "country": ["de", "fr"], "ts": [1, 2]}
    write(table_of([["a", "b", "a"], ["b"]], **more), "x.parquet")
    with pytest.raises(hf.InputError, match="several columns"):
        read("x.parquet")
    with pytest.raises(hf.InputError, match=r"row 1.*'a' more than once.*--repeats"):
        read("x.parquet", feature="x")
    for repeats, first in {"sum": 5, "max": 4}.items():
        found = read("x.parquet", feature="x", value="n", repeats=repeats)
        assert_reads(found, [[first, 0, 2], [0, 0, 5]], ["a", "age", "b"])


def test_rows_are_joined_or_merged_by_their_ids():
    write(table_of([["a"], ["c"], ["b"]]), "x.parquet")
    Path("y.csv").write_text("y,user\n7,u2\n,u1\n8,u0\n")
    with pytest.warns(UserWarning, match="Left out: 1"):
        found = read("x.parquet", "y.csv")
    assert found.to_dict("index") == {8: {"a": 1, "b": 0}, 7: {"a": 0, "b": 1}}
    Path("y.csv").write_text("y,user\n8,u0\n")
    write(pa.table({"user": ["u0", "u0"], "x": [["a"], ["a", "b"]]}), "x.parquet")
    with pytest.raises(hf.InputError, match="--layout long"):
        read("x.parquet", "y.csv")
    assert_reads(read("x.parquet", "y.csv", layout="long", repeats="sum"), [[2, 1]], "ab")


def sparse_vector(indices, values):
    return pa.array([None, {"type": 0, "size": 3, "indices": indices, "values": values}], VECTOR)


@pytest.mark.parametrize(
    "column, message",
    [
        (sparse_vector([0, 1], [1.0]), "row 2.*differ in number"),
        (sparse_vector([3], [1.0]), "row 2.*outside"),
        (sparse_vector([1], [np.nan]), "row 2.*missing"),
        ([["a"], ["b", None]], "row 2.*id is missing"),
        ([[0.5], [0.5, 1.5]], "row 2.*does not have 1 numbers"),
        ([[["a"]], [["b"]]], "ids must be"),
        ([[], []], "No sample has"),
        (pa.array([[("a", 1_650_000_000)]], pa.map_(pa.string(), pa.int64())), "--value none"),
    ],
)
def test_bad_cells(column, message, recwarn):
    write(table_of(column), "x.parquet")
    with pytest.raises(hf.InputError, match=message):
        read("x.parquet")


def test_long_lists_are_read_in_small_blocks_up_to_a_limit(monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.parquet.BLOCK_ITEMS", 100)
    pq.write_table(table_of(list(np.full((20, 50), 0.5))), "x.parquet")
    (piece,) = open_nested(open_cells("x.parquet"), plain=()).pieces
    assert [batch.X.nnz for batch in read_nested(piece)] == [100] * 10
    monkeypatch.setattr("hf_distributed._tables.rows.parquet.MAX_CELL_ITEMS", 49)
    with pytest.raises(hf.InputError, match="limit of 49"):
        read("x.parquet")


def test_a_later_file_has_more_columns():
    Path("day1.csv").write_text("user,y,a\nu1,1,2\n")
    Path("day2.csv").write_text("user,y,a,new\nu2,1,2,3\n")
    with pytest.warns(UserWarning, match="'new'"):
        open_data(Request("day*.csv", DataFlags(), "user", [SideColumn("y")]))
    Path("day1.csv").write_text("user,item\nu1,a\n")
    Path("day2.csv").write_text("user,item,count\nu2,a,3\n")
    with pytest.raises(hf.InputError, match="'count'"):
        open_long("day*.csv")


def test_the_command_and_python_fit_alike(heatflow, flows, table):
    y, wide = table["y"], table.iloc[:, :12].clip(0).assign(age=np.arange(60.0) % 5)
    maps = [dict(row) for row in pairs(wide.to_numpy()[:, :12], list(wide))]
    frame = pd.DataFrame({"x": maps, "age": wide["age"]})
    column = pa.array(maps, pa.map_(pa.string(), pa.float64()))
    pq.write_table(
        pa.table({"name": wide.index, "y": y, "x": column, "age": frame.age}), "x.parquet"
    )

    def coefficients(X, **free):
        model = hf.HeatFlowRegressor("flows", alpha=0.05, tol=1e-9, **free).fit(X, y)
        return pd.Series(model.coef_, model.feature_names_in_).sort_index()

    expected = coefficients(wide, unpenalized=["age"])
    heatflow("fit x.parquet m --graph flows --response y --alpha 0.05 --tol 1e-9 --unpenalized age")
    assert expected.any() and list(hf.load("m").feature_names_in_) == list(expected.index)
    np.testing.assert_allclose(hf.load("m").coef_, expected, atol=1e-4)
    lazy = dd.from_pandas(frame.assign(x=pd.arrays.ArrowExtensionArray(column)), 2)
    for X in (frame, lazy):
        np.testing.assert_allclose(coefficients(X, unpenalized=["age"]), expected, atol=1e-4)
    alone = coefficients(hf.LongTable("x.parquet", sample="name"))
    np.testing.assert_allclose(alone, coefficients(wide.drop(columns="age")), atol=1e-4)
