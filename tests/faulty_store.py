"""A mock of S3 on this machine that fails the requests a test picks. Import its fixtures."""

import logging
import socket
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from urllib.parse import unquote

import dask
import fsspec
import pytest

from hf_distributed._runtime.store import retries

STATUSES = {
    "AccessDenied": 403,
    "RequestTimeout": 400,
    "InternalError": 500,
    "BadGateway": 502,
    "ServiceUnavailable": 503,
    "SlowDown": 503,
}


@dataclass
class FaultyStore:
    """A WSGI application. `pick` gets a request's method and URL, and names its fault, if any."""

    inner: object
    pick: object = None
    requests: list = field(default_factory=list)
    struck: int = 0

    def fail(self, fault, where="", times=float("inf")):
        """From now on, fail that many of the requests whose line has the text `where`."""
        self.struck = 0
        self.pick = lambda line: fault if where in line and self.struck < times else None

    def __call__(self, request, respond):
        method = request["REQUEST_METHOD"]
        line = f"{method} {request['PATH_INFO']}?{unquote(request['QUERY_STRING'])}"
        self.requests.append(line)
        if not (fault := self.pick and self.pick(line)):
            return self.inner(request, respond)
        self.struck += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        if fault == "dropped":
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        body = f"<Error><Code>{fault}</Code><Message>{fault}</Message></Error>"
        if fault == "some keys stay":
            body = f"<DeleteResult>{body}</DeleteResult>"
        respond(f"{STATUSES.get(fault, 200)} Fault", [("Content-Type", "application/xml")])
        return [b"" if method == "HEAD" else body.encode()]


@contextmanager
def serving(application):
    """The URL of `application`, on loopback."""
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    make_server = pytest.importorskip("werkzeug.serving").make_server
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()


@pytest.fixture(scope="module")
def faulty_s3():
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    return FaultyStore(moto.DomainDispatcherApplication(moto.create_backend_app))


@pytest.fixture(scope="module")
def endpoint(faulty_s3):
    """Puts the suite's `bucket` on the faulty store."""
    with serving(faulty_s3) as url:
        yield url


@pytest.fixture
def brief_pauses(monkeypatch):
    monkeypatch.setattr(retries, "_FIRST_PAUSE", 0.001)


@pytest.fixture
def store(faulty_s3, bucket, brief_pauses, monkeypatch):
    """The store behind `bucket`. The libraries make one try, so that only our retries help."""
    once = {"retries": {"total_max_attempts": 1}}
    monkeypatch.setitem(fsspec.config.conf["s3"], "config_kwargs", once)
    monkeypatch.setattr(fsspec.get_filesystem_class("s3"), "retries", 1)
    faulty_s3.requests, faulty_s3.struck = [], 0
    yield faulty_s3
    faulty_s3.pick = None


def patience(seconds):
    return dask.config.set({"heatflow.retry-seconds": seconds})
