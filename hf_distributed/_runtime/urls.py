"""Paths and URLs: resolving them, and showing them without their secrets."""

import os
import re
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from .errors import InputError

PathLike = str | os.PathLike[str]


def redact(text: object) -> str:
    """Hide the user, password and query of every URL in `text`."""
    hidden = re.sub(r"(?<=://)[^\s/@:]*:[^\s@]*@([^\s/]*@)?|(?<=://)[^\s/]*@", "***@", str(text))
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1?***", hidden)


def resolve(url: PathLike) -> tuple[Any, str]:
    """The fsspec file system of `url`, and the path within it."""
    if not isinstance(url, str | os.PathLike) or not os.fspath(url):
        raise InputError(f"Expected a path or URL, not {url!r:.80}.")
    try:
        # Another process may have written since the last listing.
        return fsspec.core.url_to_fs(os.fspath(url), use_listings_cache=False)
    except ImportError as error:
        raise InputError(
            f"Cannot open {redact(url)}: {error}. For S3, install this package's `s3` extra."
        ) from None
    except ValueError as error:
        raise InputError(f"Cannot open {redact(url)}: {redact(error)}.") from None


def is_local(fs: Any) -> bool:
    """Whether `fs` is this machine's own file system."""
    return isinstance(fs, LocalFileSystem)


def absolute(url: PathLike) -> str:
    """A form of `url` that means the same in a process with another working directory."""
    fs, path = resolve(url)
    return path if is_local(fs) else os.fspath(url).rstrip("/")


def contains(outer: PathLike, inner: PathLike) -> bool:
    """Whether `inner` is `outer` or lies within it."""
    (outer_fs, outer_path), (inner_fs, inner_path) = resolve(outer), resolve(inner)
    if type(outer_fs) is not type(inner_fs):
        return False
    if is_local(outer_fs):
        outer_path, inner_path = os.path.realpath(outer_path), os.path.realpath(inner_path)
    return f"{inner_path.rstrip('/')}/".startswith(f"{outer_path.rstrip('/')}/")
