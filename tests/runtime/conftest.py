"""A small stored graph and its flows."""

import pandas as pd
import pytest

import hf_distributed as hf


@pytest.fixture
def edges():
    return pd.DataFrame({"src": list("abcc"), "dst": list("bcad"), "w": [1, 2, 0.5, 4]})


@pytest.fixture
def graph(tmp_path, edges):
    return hf.ingest(edges, tmp_path / "g", weight="w", vertices=["e"], n_partitions=2)


@pytest.fixture
def flows(tmp_path, graph):
    return hf.simulate(graph, tmp_path / "f", n_shards=2)
