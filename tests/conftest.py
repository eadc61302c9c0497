"""The settings and the order of the test suite, and fixtures that every part of it may use."""

import gc
import os
import sys
import uuid
from collections import Counter
from pathlib import Path

import dask
import fsspec
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

from hf_distributed._runtime.store import lock

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")

# These reach every process that a test starts. Without them, BLAS's threads spin on cores that
# are busy, and an idle cluster spends a seventh of a core on watching itself.
QUIET = {
    "OPENBLAS_NUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
}
# One process compiles the solver while the other runs tests that do not need it. The long files
# come next, so that neither process is left alone with one at the end.
FIRST = (
    "tests/solve/test_wider_optimum.py",
    "tests/tables/",
    "tests/graph/",
    "tests/flow/",
    "tests/model/test_ecosystem.py",
    "tests/model/fit/test_large.py",
    "tests/test_notebooks.py",
    "tests/jobs/test_faults.py",
    "tests/deploy/",
    "tests/test_manual.py",
    "tests/solve/",
    "tests/runtime/",
)


def pytest_configure():
    os.environ.update(QUIET | os.environ)
    dask.config.refresh()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    sizes = Counter(item.path for item in items)

    def turn(item):
        places = (k for k, start in enumerate(FIRST) if item.nodeid.startswith(start))
        return next(places, len(FIRST)), -sizes[item.path], item.path

    items.sort(key=turn)
    gc.freeze()  # so that no collection of garbage searches all that has been imported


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


@pytest.fixture(scope="session")
def endpoint():
    """The URL of a mock of S3 on this machine."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    """The URL of a new bucket on that mock, with nothing set that could lead to another host."""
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


@pytest.fixture(autouse=True)
def _forget_unconnected_clients():
    """A client that failed to connect stays Dask's default until the garbage collector finds it."""
    yield
    if module := sys.modules.get("distributed.client"):
        for key, client in list(module._global_clients.items()):
            if client.status != "running":
                module._global_clients.pop(key, None)
