"""Paths and URLs: resolving them, and showing them without their secrets."""

import os
import re

import fsspec
from fsspec import AbstractFileSystem
from fsspec.config import apply_config
from fsspec.implementations.local import LocalFileSystem

from ..errors import InputError, StoreError
from .pool import REQUESTS_AT_ONCE

PathLike = str | os.PathLike[str]


# In an Azure URL, what stands before the @ is the container, not a user.
_AZURE = re.compile(r"((?:abfss?|az)://)[\w$-]+(@[\w.-]+)")
_USER = re.compile(r"(\w{0,16}://)(?:[^\s/@:]*:[^\s@]*@(?:[^\s/]*@)?|[^\s/]*@)")
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "abfs", "abfss", "az")
_SERVER_OPTIONS = ("host", "port", "account_name")


def redact(text: object) -> str:
    """Hide the user, password and query of every URL in `text`."""

    def hide(match: re.Match[str]) -> str:
        azure = match[0].count("@") == 1 and _AZURE.match(match.string, match.start())
        return match[0] if azure else f"{match[1]}***@"

    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1?***", _USER.sub(hide, str(text)))


def is_path(value: object) -> bool:
    """Whether `value` is a path or a URL, as text or as an object."""
    return isinstance(value, str) or hasattr(value, "__fspath__")


def resolve(url: PathLike) -> tuple[AbstractFileSystem, str]:
    """The fsspec file system of `url`, and the path within it."""
    if not isinstance(url, str | os.PathLike) or not os.fspath(url):
        raise InputError(f"Expected a path or URL, not {url!r:.80}.")
    try:
        return _open_store(os.fspath(url))
    except ImportError as error:
        raise InputError(
            f"Cannot open {redact(url)}: {error}. For S3, install this package's `s3` extra."
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot open {redact(url)}: {redact(error)}.") from None


def _open_store(url: str) -> tuple[AbstractFileSystem, str]:
    protocol = re.split("://|::", url)[0] if "://" in url or "::" in url else None
    if protocol is None or ("://" not in url and protocol not in fsspec.available_protocols()):
        # fsspec would cut a plain path at "::", which joins the links of a chained URL.
        return fsspec.filesystem("file"), LocalFileSystem._strip_protocol(url)
    if "::" in url and protocol in _OBJECT_STORES:
        raise ValueError('"::" joins chained URLs, so choose a name without it')
    # Another process may have written since the last listing. Object stores take an option for
    # that. Others break under it, or pass it on to a library that does not know it.
    kind = fsspec.get_filesystem_class(protocol)
    if protocol in ("s3", "s3a"):  # its client keeps ten connections, unless it is told otherwise
        given = apply_config(kind, {}).get("config_kwargs") or {}
        settings = {"max_pool_connections": REQUESTS_AT_ONCE} | given
        return fsspec.core.url_to_fs(url, use_listings_cache=False, config_kwargs=settings)
    if kind.async_impl:
        return fsspec.core.url_to_fs(url, use_listings_cache=False)
    try:
        fs, path = fsspec.core.url_to_fs(url)
    except Exception as error:
        if type(error).__module__.partition(".")[0] != "paramiko":
            raise
        refused = type(error).__name__.endswith(("AuthenticationException", "AuthenticationType"))
        raise (ConnectionError if refused else StoreError)(
            f"Cannot connect to {redact(url)}: {redact(error)}. Check the address and the login."
        ) from None
    fs.invalidate_cache()
    return fs, path


def is_local(fs: AbstractFileSystem) -> bool:
    """Whether `fs` is this machine's own file system."""
    return isinstance(fs, LocalFileSystem)


def absolute(url: PathLike) -> str:
    """A form of `url` that means the same in a process with another working directory."""
    fs, path = resolve(url)
    return path if is_local(fs) else os.fspath(url).rstrip("/")


def relocate(url: str, other: str) -> str:
    """The URL of the path `other` in the store of `url`.

    It keeps what the user wrote around the path: a host, an account, credentials and a chain.
    """
    fs, path = resolve(url)
    if is_local(fs):
        return other
    first, chain, rest = url.partition("::")
    if chain and "://" not in first:  # a cache in front of the store that has the path
        rest = relocate(rest, other)
    elif azure := _AZURE.match(first):
        container, _, inner = other.partition("/")
        first = f"{azure[1]}{container}{azure[2]}/{inner}"
    elif not path.strip("/"):
        first = first if first.endswith("://") else first.rstrip("/")
        first += other.lstrip("/") if first.endswith("://") else f"/{other.lstrip('/')}"
    elif path.rstrip("/") in first:
        before, _, after = first.rpartition(path.rstrip("/"))
        first = before + other + after.lstrip("/")
    else:
        first = fs.unstrip_protocol(other)
    return first + chain + rest


def contains(outer: PathLike, inner: PathLike) -> bool:
    """Whether `inner` is `outer` or lies within it."""
    (outer_fs, outer_path), (inner_fs, inner_path) = resolve(outer), resolve(inner)
    if type(outer_fs) is not type(inner_fs):
        return False
    for option in _SERVER_OPTIONS:
        ours, theirs = (fs.storage_options.get(option) for fs in (outer_fs, inner_fs))
        if ours and theirs and ours != theirs:
            return False
    if is_local(outer_fs):
        outer_path, inner_path = os.path.realpath(outer_path), os.path.realpath(inner_path)
    return f"{inner_path.rstrip('/')}/".startswith(f"{outer_path.rstrip('/')}/")
