"""An optional field is written, checked and read from its declaration alone."""

# ruff: noqa: RUF009
import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pytest

from hf_distributed._model.inputs.sharded import Sharded
from hf_distributed._model.record.fields import (
    file_tables,
    in_file,
    in_manifest,
    manifest_keys,
    read_fields,
)
from hf_distributed._runtime.store.manifest import COUNT, list_of, or_null

IDS = Sharded.of(pa.array(["a", "b"]))


@dataclass(frozen=True)
class Record:
    unstored: int = 0
    count: int | None = in_manifest(or_null(COUNT), always=True)
    words: tuple | None = in_manifest(list_of(str), key="names", write=list, read=tuple)
    sizes: list | None = in_file(
        write=lambda sizes, ids: pa.table({"feature": ids.whole(), "size": sizes}),
        read=lambda table, n_features: np.reshape(table["size"], n_features).tolist(),
    )


def test_declared_fields_come_back():
    record = Record(count=3, words=("x", "y"), sizes=[1.5, 2.0])
    info, tables = json.loads(json.dumps(manifest_keys(record))), file_tables(record, IDS)
    assert info == {"count": 3, "names": ["x", "y"]}
    assert tables["sizes"].to_pydict() == {"feature": ["a", "b"], "size": [1.5, 2.0]}
    assert Record(**read_fields(Record, info, tables, 2)) == record


def test_a_field_that_is_none_is_left_out_unless_it_is_always_there():
    assert (manifest_keys(Record()), file_tables(Record(), IDS)) == ({"count": None}, {})
    assert Record(**read_fields(Record, {"count": None}, {}, 2)) == Record()


@pytest.mark.parametrize(
    "info", [{}, {"count": -1}, {"count": 1, "names": [2]}, {"count": 1, "names": None}]
)
def test_a_field_of_the_wrong_shape_is_refused(info):
    with pytest.raises((ValueError, LookupError)):
        read_fields(Record, info, {}, 2)
