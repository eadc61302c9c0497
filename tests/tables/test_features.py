import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hf_distributed._runtime.errors import InputError
from hf_distributed._tables.features.long import open_long, read_long
from hf_distributed._tables.features.wide import (
    SideColumn,
    open_named,
    open_wide,
    read_columns,
    read_wide,
)
from hf_distributed._tables.options import TextOptions
from hf_distributed._tables.rows import pieces
from hf_distributed._tables.rows.write import write_table

CLEAN = "sample,7157,1956,y\n007,0.5,-1.25,1\n8,1200.5,2,0\n"
X = [[0.5, -1.25], [1200.5, 2]]
FRAME = pd.DataFrame(
    {"sample": ["007", "8"], "7157": [0.5, 1200.5], "1956": [-1.25, 2], "y": [1, 0]}
)


@pytest.fixture
def wide(batches):
    def read(data, response=None, others=(), **arguments):
        sides = [SideColumn(name, "offset", "numbers") for name in others]
        sides += [] if response is None else [SideColumn(response)]
        opened = open_wide(data, sides=sides, **arguments)
        found = batches(opened, read_wide)
        columns = [[v for b in found for v in b.sides[k].tolist()] for k in range(len(sides))]
        return {
            "names": opened.feature_names,
            "ids": opened.id_name and [id for batch in found for id in batch.ids.tolist()],
            "X": [row for batch in found for row in batch.X.tolist()],
            "y": None if response is None else columns[-1],
            "others": columns[: len(others)],
        }

    return read


EXPECTED = {"names": ["7157", "1956"], "ids": ["007", "8"], "X": X, "y": [1, 0], "others": []}


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", "  "),
        CLEAN.replace("sample", "SAMPLE").replace("\n", ",\r\n"),
        CLEAN.replace("-", "\u2212"),
        "Expression,,,\nMade in May, by us\n\n" + CLEAN,
        "#" + CLEAN,
        FRAME.to_csv(),
    ],
)
@pytest.mark.parametrize("many_columns", [0, 5000])
def test_forms_of_one_table(wide, put, text, many_columns, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.delimited._WIDE", many_columns)
    assert wide(put(text), id="sample", response="y") == EXPECTED


def test_frames_and_parquet(wide, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "BLOCK_CELLS", 4)
    FRAME.set_index("sample").to_parquet(tmp_path / "t")
    thin = FRAME.astype({"1956": pd.SparseDtype(float, 0)})
    for data in (FRAME, thin, pa.table(FRAME), dd.from_pandas(FRAME, 2), tmp_path / "t"):
        assert wide(data, id="sample", response="y") == EXPECTED


def test_a_saved_index_is_the_id(wide, put):
    r_table = '"7157" "1956" "y"\n"007" 0.5 -1.25 1\n"8" 1200.5 2 0\n'
    for data in (FRAME.set_index("sample"), put(CLEAN[6:]), put(r_table, "r.txt")):
        assert wide(data, response="y") == EXPECTED


def test_chosen_features_and_others(wide, put):
    found = wide(put(CLEAN), features=["1956", "7157"], others=["y"])
    assert (found["X"], found["others"]) == ([row[::-1] for row in X], [[1, 0]])
    with pytest.raises(InputError, match="lacks 1 of the 2 features: '42'"):
        wide(put(CLEAN), features=["1956", "42"])
    with pytest.raises(InputError, match="Did you mean 'sample'"):
        wide(put(CLEAN), id="smaple")


@pytest.mark.parametrize(
    ("cells", "y"),
    [("-1 1", [-1, 1]), ("0.5 2", [0.5, 2]), ("TRUE false", [True, False]), ("1 no", ["1", "no"])],
)
def test_responses(wide, put, cells, y):
    found = wide(put("x,y\n1,{}\n2,{}\n".format(*cells.split())), response="y")["y"]
    assert (found, type(found[0])) == (y, type(y[0]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,x,y\n2020-01-01,1,1\n", "row 2, column 'day'.*--id"),
        ("x,z,y\n1,2,1\n1,,1\n", "row 3, column 'z'.*missing"),
        ("x,z,y\n1,2,1\nNaN,1,1\n", "row 3, column 'x'.*missing"),
        ("x,z,y\n1,2,1\n1,-inf,1\n", "row 3, column 'z'.*not finite"),
        ("x,y\n1,1\n1,NA\n", "row 3, column 'y'.*missing"),
        ("x,y\n1,a\n1,\n", "row 3, column 'y'.*missing"),
        ("x,x,y\n1,2,3\n", "more than one column named 'x'"),
        ("x;y\n1.234,5;1\n0,5;1\n", "row 2.*--decimal"),
        ("1.5,2\n2.5,3\n", "--no-header"),
        ("", "empty"),
    ],
)
def test_bad_tables(wide, put, text, message):
    with pytest.raises(InputError, match=message):
        wide(put(text), response="y")


def test_dates_in_a_frame(wide):
    with pytest.raises(InputError, match=r"'day'.*--id"):
        wide(pd.DataFrame({"day": pd.to_datetime(["2020-01-01"]), "x": [1]}))


def test_no_header_and_thousands(wide, put):
    options = TextOptions(header=False, decimal=",")
    found = wide(put("1.234,5;1\n0,5;2\n"), response=1, options=options)
    assert (found["names"], found["X"]) == (["0"], [[1234.5], [0.5]])


def test_savetxt_header(wide, tmp_path):
    np.savetxt(tmp_path / "t", X, header="a b")
    assert wide(tmp_path / "t", response="b")["y"] == [-1.25, 2]


def test_real_table(batches, real_data):
    path = real_data / "tcga/expression.csv.gz"
    opened = open_wide(path, id="sample", sides=[SideColumn("er_negative")])
    expected = pd.read_csv(path)[opened.feature_names]
    assert expected.shape == (520, 2598)
    assert np.allclose(np.vstack([b.X for b in batches(opened, read_wide)]), expected, 1e-14, 0)


def test_side_tables(put):
    sides = [SideColumn("sample", "groups", "labels"), SideColumn("y")]
    for data in (put(CLEAN), dd.from_pandas(FRAME, 2)):
        assert read_columns(data, sides).to_pydict() == {"sample": ["007", "8"], "y": [1, 0]}
    assert open_named(put("s1,0.5\ns2,1.5\n"), []).names == ["0", "1"]
    assert read_columns(put("s1,yes\ns2,no\n"), [SideColumn("0"), SideColumn("1")]).num_rows == 2
    with pytest.raises(InputError, match=r"no column 'dead', given as event= \(--event\)"):
        read_columns(put(CLEAN), [SideColumn("dead", "event")])


@pytest.mark.parametrize(
    "text",
    [
        "s1,7,0.5\ns2,8,-2\n",
        "Value;Feature;Sample\n0,5;7;s1\n-2;8;s2\n",
        "cell gene count\ns1 7 .5\ns2 8 -2\n",
        ",cell,gene,count\n0,s1,7,.5\n1,s2,8,-2\n",
    ],
)
def test_long_tables(batches, put, text):
    (batch,) = batches(open_long(put(text)), read_long)
    assert [column.tolist() for column in batch] == [["s1", "s2"], [7, 8], [0.5, -2]]


def test_bad_long_tables(batches, put):
    with pytest.raises(InputError, match="--sample"):
        open_long(put("a,b,c,d\n1,2,3,4\n"))
    with pytest.raises(InputError, match=r"row 1.*not a number"):
        batches(open_long(put("s1,a,oops\ns1,b,1\n")), read_long)


def test_csv_output_defuses_formulas(tmp_path):
    table = pa.table({"=id": ["=1+1", "@a", "-x", "-5", "<b>"], "p": [-1.5] * 5})
    write_table([table, table], tmp_path / "new" / "out.csv")
    found = pd.read_csv(tmp_path / "new" / "out.csv").to_dict("list")
    assert found == {"'=id": ["'=1+1", "'@a", "'-x", "-5", "<b>"] * 2, "p": [-1.5] * 10}
    write_table([table], tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").to_dict("list") == table.to_pydict()


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_failed_output_leaves_the_old_file(put, tmp_path, name):
    def failing():
        yield pa.table({"a": [1]})
        raise InputError("bad row")

    path = put("old", name)
    with pytest.raises(InputError, match="bad row"):
        write_table(failing(), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    with pytest.raises(InputError, match=r"\.csv or \.parquet"):
        write_table([], tmp_path / "out.xlsx")


def test_a_wide_table_of_json_lines_loses_no_key_that_comes_late(put, wide, monkeypatch):
    monkeypatch.setattr("hf_distributed._tables.rows.json_lines._SAMPLE_ROWS", 2)
    rows = '{"a": 1.5, "b": 2.5, "y": 1}\n' * 3
    with pytest.raises(InputError, match=r"row 4.*the key 'c' is in none of the first 2 rows"):
        wide(put(rows + '{"a": 1, "b": 2, "c": 3, "y": 0}\n', "late.jsonl"), "y")
    same = [rows + f'{{"a": 1, "b": 2, {more}"y": 0}}\n' for more in ("", '"c": null, ')]
    first, second = (wide(put(text, "same.jsonl"), "y") for text in same)
    assert str(first) == str(second)
