"""Fixtures that every part of the test suite may use."""

import os
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which the project does not ship."""
    if not os.environ.get("HEATFLOW_DATA"):
        pytest.skip("HEATFLOW_DATA does not name the folder of real data sets")
    return Path(os.environ["HEATFLOW_DATA"])


@pytest.fixture(scope="session")
def cluster():
    # Workers keep the settings they start under, so the first test's must not reach them.
    with dask.config.set(heatflow={}):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    """The current client, on two worker processes, for one test."""
    with Client(cluster) as client:
        yield client
