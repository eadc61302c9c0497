"""A small stored graph and its flows, and a bucket on a moto server on this machine."""

import os
import uuid

import fsspec
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._runtime import lock


@pytest.fixture
def edges():
    return pd.DataFrame({"src": list("abcc"), "dst": list("bcad"), "w": [1, 2, 0.5, 4]})


@pytest.fixture
def graph(tmp_path, edges):
    return hf.ingest(edges, tmp_path / "g", weight="w", vertices=["e"], n_partitions=2)


@pytest.fixture
def flows(tmp_path, graph):
    return hf.simulate(graph, tmp_path / "f", n_shards=2)


@pytest.fixture(scope="session")
def endpoint():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    options = {"endpoint_url": endpoint, "key": "fake-access-key", "secret": "fake-secret-key"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.0)
    fsspec.filesystem("s3").mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"
