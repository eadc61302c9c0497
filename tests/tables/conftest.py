import os
import pickle
from pathlib import Path

import dask
import pytest

from hf_distributed._tables.graphs.edges import open_edges, read_edges
from hf_distributed._tables.options import TextOptions


@pytest.fixture
def put(tmp_path):
    """Write a file, and return its path."""

    def write(content, name="table.txt"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def batches():
    """Read every piece of an input, after the trip that it would make to a worker."""

    def read(opened, reader):
        pieces = dask.compute(*opened.pieces, scheduler="sync")
        return [batch for piece in pieces for batch in reader(pickle.loads(pickle.dumps(piece)))]

    return read


@pytest.fixture(scope="session")
def edges(batches):
    """Read an edge list as tuples. A vertex without an edge is a tuple of one."""

    def read(data, source=None, target=None, weight=None, vertices=None, **options):
        opened = open_edges(data, source, target, weight, vertices, TextOptions(**options))
        rows = []
        for batch in batches(opened, read_edges):
            assert batch.source.type == batch.target.type == batch.vertices.type
            assert (batch.weight is not None) == opened.weighted
            rows += zip(*(c.tolist() for c in batch[:3] if c is not None), strict=True)
            rows += zip(batch.vertices.tolist())
        return rows

    return read


@pytest.fixture
def real_data():
    if not os.environ.get("HEATFLOW_DATA"):
        pytest.skip("HEATFLOW_DATA does not name the folder of real data")
    return Path(os.environ["HEATFLOW_DATA"])
