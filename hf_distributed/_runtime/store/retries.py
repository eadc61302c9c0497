"""Repeating a request to a store while it fails in a way that passes.

A *passing fault* is throttling, a server's error, a timeout or a dropped connection. A store's own
library tries a few times in quick succession, and only for some requests. Here they are waited out.
"""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import dask

from ..errors import InputError, StoreError
from ..progress import log
from .urls import redact

T = TypeVar("T")

_RETRY_SECONDS = 120.0
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 10.0
_SECONDS_BETWEEN_WARNINGS = 30.0
_PASSING_STATUSES = {408, 429, *range(500, 600)} - {501, 505}  # those two mean "not supported"
_PASSING_CODES = {
    "InternalError",
    "RequestTimeout",
    "SlowDown",
}  # S3 may send these with any status
# The stores' libraries are optional, so their errors are known by name.
_PASSING_ERRORS = {
    "ConnectionError",  # Python's and botocore's
    "TimeoutError",
    "HTTPClientError",  # botocore
    "IncompleteReadError",
    "ResponseParserError",
    "ClientConnectionError",  # aiohttp
    "ClientPayloadError",
    "ServiceRequestError",  # Azure
    "ServiceResponseError",
}
_CERTIFICATE_ERRORS = {"SSLError", "ClientSSLError"}

_jitter = random.SystemRandom()  # workers must not pause in step, even if they were seeded alike
_limit: ContextVar[float] = ContextVar("limit", default=float("inf"))
_next_warning = 0.0


def retried(request: Callable[..., T], path: str, *arguments: Any, **options: Any) -> T:
    """``request(path, ...)``, which must be safe to repeat. A lasting fault is a `StoreError`."""
    first_failure, pause = None, _FIRST_PAUSE
    while True:
        try:
            return request(path, *arguments, **options)
        except Exception as error:
            if _ends_session(error):
                raise StoreError(_explained(path, "lost its connection", _cause(error))) from None
            if not is_passing(error):
                raise
            cause = _cause(error)  # as text, since some of these errors cannot leave a worker
        first_failure = first_failure or time.monotonic()
        waited, patience = time.monotonic() - first_failure, _patience()
        if waited >= patience:
            raise StoreError(_explained(path, f"still fails after {waited:.0f} s", cause))
        _warn(cause, patience)
        time.sleep(min(_jitter.uniform(pause / 2, pause), patience - waited))
        pause = min(2 * pause, _LONGEST_PAUSE)


@contextmanager
def retrying_for(seconds: float) -> Iterator[None]:
    """Give up sooner within this context, on requests that are of no use if they are late."""
    token = _limit.set(seconds)
    try:
        yield
    finally:
        _limit.reset(token)


def is_passing(error: BaseException) -> bool:
    """Whether the same request may succeed later.

    The causes count too. s3fs turns every reply into an `OSError`, and fsspec reports any failure
    of a web server as a missing file.
    """
    if isinstance(error, StoreError | InputError) or _kinds(error) & _CERTIFICATE_ERRORS:
        return False
    if isinstance(reply := getattr(error, "response", None), dict):  # botocore
        status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status in _PASSING_STATUSES or reply.get("Error", {}).get("Code") in _PASSING_CODES
    if _kinds(error) & _PASSING_ERRORS:
        return True
    for name in ("status", "status_code", "code"):  # aiohttp, Azure and Google
        if isinstance(status := getattr(error, name, None), int):
            return status in _PASSING_STATUSES
    return error.__cause__ is not None and is_passing(error.__cause__)


def _ends_session(error: Exception) -> bool:
    """Whether an SFTP or FTP session is over. Its file system does not log in again."""
    return bool(_kinds(error) & {"SSHException", "EOFError"}) or str(error) == "Socket is closed"


def _kinds(error: BaseException) -> set[str]:
    return {kind.__name__ for kind in type(error).__mro__}


def _patience() -> float:
    return min(float(dask.config.get("heatflow.retry-seconds", _RETRY_SECONDS)), _limit.get())


def _cause(error: BaseException) -> str:
    error = error.__cause__ or error
    return redact(" ".join(str(error).split()) or type(error).__name__)[:200]


def _explained(path: str, what: str, cause: str) -> str:
    return f"The store of {redact(path)} {what} ({cause}). Repeat the call to resume."


def _warn(cause: str, patience: float) -> None:
    global _next_warning
    if time.monotonic() >= _next_warning:
        _next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
        log.warning("a request to a store failed (%s); trying for up to %g s", cause, patience)
