import dask
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from solve.reference import adjacency, sample

import hf_distributed as hf


@pytest.fixture(scope="session")
def genes():
    """Ids for the reference graph, in an order that is not the sorted one."""
    return [f"g{k}" for k in range(18)]


@pytest.fixture(scope="session")
def network(genes):
    return nx.relabel_nodes(nx.from_scipy_sparse_array(adjacency()), dict(enumerate(genes)))


@pytest.fixture(scope="session")
def graph(network, tmp_path_factory):
    return hf.ingest(network, tmp_path_factory.mktemp("named") / "graph")


@pytest.fixture(scope="session")
def flows(graph, tmp_path_factory):
    return hf.simulate(graph, tmp_path_factory.mktemp("named") / "flows", n_shards=3)


@pytest.fixture
def data(genes):
    X, y = sample()
    return pd.DataFrame(X, columns=genes), y


@pytest.fixture
def little_memory():
    """Sends even a tiny problem down the paths for large ones."""
    with dask.config.set({"heatflow.driver-memory": 64}):
        yield


@pytest.fixture(scope="session")
def melt():
    """The long form of a frame, without its zeros and in no particular order."""

    def melt(frame):
        rows, columns = np.nonzero(frame.to_numpy())
        cells = {"sample": frame.index[rows], "feature": frame.columns[columns]}
        table = pd.DataFrame(cells | {"value": frame.to_numpy()[rows, columns]})
        return hf.LongTable(table.sample(frac=1, random_state=0))

    return melt
