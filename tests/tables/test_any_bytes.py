import contextlib
import csv
import gzip
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_distributed._runtime.errors import InputError
from hf_distributed._tables.features.long import open_long, read_long
from hf_distributed._tables.features.wide import SideColumn, open_wide, read_wide
from hf_distributed._tables.graphs.edges import open_edges, read_edges
from hf_distributed._tables.options import TextOptions

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)

WORDS = [*'\n\n\n\r,,;\t |"#%.-012aé\xa0\ufeff', "src", "dst", "sep=", " {}", " {'w': 1}", "nan"]
STARTS = [
    *(b"",) * 4,
    b"src,dst\n",
    b"a,b,c\n1,2,3\n4,5,6\n",
    b"PAR1",
    b"\xff\xfe",
    b"PK\x03\x04",
    b"\x28\xb5\x2f\xfd",
    b"%%MatrixMarket matrix coordinate real general\n2 2 1\n",
    b"%%MatrixMarket matrix array real symmetric\n2 2\n",
]
soup = st.lists(st.sampled_from(WORDS), max_size=40).map(lambda words: "".join(words).encode())
options = st.just(TextOptions()) | st.builds(
    TextOptions,
    sep=st.sampled_from([None, *", \t]\\"]),
    header=st.sampled_from([None, True, False]),
    encoding=st.sampled_from([None, "latin-1", "utf-16"]),
    decimal=st.sampled_from([None, ","]),
    skip_rows=st.sampled_from([None, 0, 2]),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bytes")


def read_every_way(path, options):
    for opener, reader, arguments in (
        (open_edges, read_edges, {}),
        (open_edges, read_edges, {"weight": 2, "vertices": path}),
        (open_wide, read_wide, {"sides": [SideColumn(0)]}),
        (open_long, read_long, {}),
    ):
        with contextlib.suppress(InputError):
            for piece in opener(path, options=options, **arguments).pieces:
                list(reader(piece))


@quick
@given(st.sampled_from(STARTS), soup | st.binary(), st.sampled_from(["t", "t", "t.sif"]), options)
def test_any_bytes_are_read_or_refused(folder, start, body, name, options):
    (folder / name).write_bytes(start + body)
    read_every_way(folder / name, options)


@quick
@given(st.booleans(), st.integers(0, 2000), st.binary(min_size=1, max_size=3))
def test_damaged_files_are_read_or_refused(folder, compressed, position, junk):
    sink = io.BytesIO()
    pq.write_table(pa.table({"a": ["x", "y"], "b": [1, 2], "c": [0.5, 1]}), sink)
    data = bytearray(gzip.compress(b"1,2,3\n" * 9, mtime=0) if compressed else sink.getvalue())
    position %= len(data)
    data[position : position + len(junk)] = junk
    (folder / "damaged").write_bytes(data)
    read_every_way(folder / "damaged", TextOptions())


ids = st.text("ab07-,;\" #é|'", min_size=1, max_size=5).filter(
    lambda text: text == text.strip() and text.strip(',;"| ')
)


@quick
@given(st.lists(st.tuples(ids, ids), max_size=6), st.sampled_from(",;\t"))
def test_quoted_ids_come_back_unchanged(folder, edges, pairs, sep):
    with open(folder / "quoted", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=sep, quoting=csv.QUOTE_ALL).writerows([("src", "dst"), *pairs])
    with contextlib.suppress(InputError):
        assert [(str(a), str(b)) for a, b in edges(folder / "quoted")] == pairs
