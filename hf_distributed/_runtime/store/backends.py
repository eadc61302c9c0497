"""What fsspec does differently from store to store, done the same way on all of them.

fsspec's ``rm``, ``mv``, ``copy``, ``cat``, ``get`` and ``put`` take ``*``, ``?`` and ``[`` in a
name for a pattern, so they can act on another folder's files. Here a name is only ever a name.

Its ``exists``, ``isdir``, ``isfile`` and ``find`` take a failed request for a missing file. Here a
file is missing only if the store says so, and every request is retried while its fault may pass.
"""

import asyncio
import errno
import inspect
import posixpath
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from glob import has_magic
from operator import itemgetter
from typing import IO, Any

from fsspec import AbstractFileSystem
from fsspec.asyn import sync

from .retries import is_passing, retried
from .urls import is_local

# These stores have real folders and a literal rename, and show a file while it is being written.
_DISKS = {"file", "sftp", "ssh", "ftp", "smb", "hdfs", "webhdfs"}
_FLAT = {"s3", "gs", "abfs"}  # these list a whole tree at once
_NO_SUCH_NAME = (errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
DRAFT = re.compile(r"\.[0-9a-f]{32}\.partial")
_DELETES_AT_ONCE, _KEYS_A_REQUEST = 64, 1000
_REMOVAL_TRIES = 20


def _protocols(fs: AbstractFileSystem) -> set[str]:
    return {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)


def is_web(fs: AbstractFileSystem) -> bool:
    """Whether `fs` is a web server, which may answer for any name and has no true listings."""
    return bool(_protocols(fs) & {"http", "https"})


def is_s3(fs: AbstractFileSystem) -> bool:
    """Whether `fs` is S3 itself, with no cache in front of it."""
    return "s3" in _protocols(fs)


def is_disk(fs: AbstractFileSystem) -> bool:
    """Whether `fs` has real folders, here or on a server."""
    return bool(_protocols(fs) & _DISKS)


def details(fs: AbstractFileSystem, path: str) -> dict[str, Any] | None:
    """What the store knows of a file or folder, or None if it says that there is none."""
    if "\0" in path:
        return None
    try:
        return dict(retried(fs.info, path))
    except OSError as error:
        if isinstance(error, FileNotFoundError) or error.errno in _NO_SUCH_NAME:
            return None
        raise


def exists(fs: AbstractFileSystem, path: str) -> bool:
    """Whether there is a file or a folder at `path`."""
    return details(fs, path) is not None


def is_file(fs: AbstractFileSystem, path: str) -> bool:
    """Whether there is a plain file at `path`."""
    return (details(fs, path) or {}).get("type") == "file"


def is_folder(fs: AbstractFileSystem, path: str) -> bool:
    """Whether there is a folder at `path`."""
    if is_s3(fs):  # this hides no failure, and sees a folder that has a file's name
        return bool(retried(fs.isdir, path))
    return not is_web(fs) and (details(fs, path) or {}).get("type") == "directory"


def file_size(fs: AbstractFileSystem, path: str) -> int:
    """The bytes in a file, or 0 if a web server does not tell."""
    return int(retried(fs.size, path) or 0)


def list_folder(fs: AbstractFileSystem, path: str) -> list[str]:
    """The paths directly inside `path`, which may be missing. A plain file lists itself."""
    if is_s3(fs) and "/" in path.rstrip("/"):
        return retried(lambda path: _list_keys(fs, path), path.rstrip("/"))
    if is_disk(fs) and not is_local(fs) and not is_folder(fs, path):
        return [path] if exists(fs, path) else []  # each protocol has its own error for these
    try:
        items = [item.rstrip("/") for item in retried(fs.ls, path, detail=False)]
    except FileNotFoundError:
        return []
    return [item for item in items if item != path or is_file(fs, path)]


def _list_keys(s3: AbstractFileSystem, path: str) -> list[str]:
    """If the folder is missing, s3fs would list all of its parent, which may be huge."""
    bucket, key, _ = s3.split_path(path)
    if keys := _keys_under(s3, bucket, key, Delimiter="/"):
        return sorted({f"{bucket}/{name}".rstrip("/") for name in keys} - {path})
    try:
        s3.call_s3("head_object", Bucket=bucket, Key=key)
    except FileNotFoundError:
        return []
    return [path]


def _keys_under(s3: AbstractFileSystem, bucket: str, folder: str, **query: str) -> list[str]:
    keys: list[str] = []
    while True:
        try:
            page = s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{folder}/", **query)
        except FileNotFoundError:  # there is no such bucket
            return []
        keys += (item["Key"] for item in page.get("Contents", ()))
        keys += (item["Prefix"] for item in page.get("CommonPrefixes", ()))
        if not page.get("IsTruncated"):
            return keys
        query["ContinuationToken"] = page["NextContinuationToken"]


def list_details(fs: AbstractFileSystem, folder: str) -> list[tuple[str, dict[str, Any]]]:
    """The path and `details` of each thing directly inside a folder, which may be missing."""
    try:
        entries = retried(fs.ls, folder, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return []
    itself = folder.rstrip("/")
    inside = [(name, entry) for entry in entries if (name := entry["name"].rstrip("/")) != itself]
    return sorted(inside, key=itemgetter(0))


def list_tree(
    fs: AbstractFileSystem, folder: str, depth: int | None, refused: list[str]
) -> Iterator[str]:
    """The files and folders down to `depth` levels under `folder`. Links are not followed.

    The subfolders that we have no right to list are added to `refused`.
    """
    if depth is None and _protocols(fs) & _FLAT:
        yield from (path.rstrip("/") for path in retried(fs.find, folder, withdirs=True))
        return
    for path, entry in list_details(fs, folder):
        yield path
        if entry["type"] == "directory" and depth != 1:
            try:
                yield from list_tree(fs, path, depth and depth - 1, refused)
            except PermissionError:
                refused.append(path)


def remove_tree(fs: AbstractFileSystem, path: str) -> None:
    """Remove the file or folder at `path`, if there is one."""
    if is_local(fs):
        _remove_local(fs, path)
    else:
        retried(lambda path: _remove_remote(fs, path), path)


def _remove_remote(fs: AbstractFileSystem, path: str) -> None:
    if is_disk(fs) and not is_folder(fs, path):
        if exists(fs, path):
            fs.rm_file(path)
        return
    if is_s3(fs) and "/" in path:
        if _remove_keys(fs, path):
            return
    elif not has_magic(path):
        with suppress(FileNotFoundError):
            fs.rm(path, recursive=True)
        if not exists(fs, path):
            return
    # A request for many files succeeds even if some of them stay. One at a time, each must answer.
    files = fs.find(path)
    if fs.async_impl:
        for start in range(0, len(files), _DELETES_AT_ONCE):
            sync(fs.loop, _remove_together, fs, files[start : start + _DELETES_AT_ONCE])
    else:
        for file in files:
            with suppress(FileNotFoundError):
                fs.rm_file(file)
    for folder in sorted({path, *fs.find(path, withdirs=True)}, reverse=True):
        # Most object stores have no folders. Those that do remove an empty one as a file.
        with suppress(OSError):
            (fs.rm_file if fs.async_impl else fs.rmdir)(folder)


def _remove_keys(s3: AbstractFileSystem, path: str) -> bool:
    """Remove a file or folder in two requests for each thousand files. Returns whether all went."""
    bucket, key, _ = s3.split_path(path)
    # A store that has real folders removes one only after its files.
    keys = [*reversed(_keys_under(s3, bucket, key)), key]
    for start in range(0, len(keys), _KEYS_A_REQUEST):
        batch = {"Objects": [{"Key": name} for name in keys[start : start + _KEYS_A_REQUEST]]}
        with suppress(FileNotFoundError):  # there is no such bucket
            reply = s3.call_s3("delete_objects", Bucket=bucket, Delete=batch | {"Quiet": True})
            if reply.get("Errors"):
                return False
    return True


def _remove_local(fs: AbstractFileSystem, path: str) -> None:
    # A task of a retired worker or a dead driver may still be adding and renaming files here.
    for tries_left in reversed(range(_REMOVAL_TRIES)):
        try:
            fs.rm(path, recursive=True)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not exists(fs, path):
                return
            if not tries_left or error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise
        else:
            return


async def _remove_together(fs: AbstractFileSystem, files: list[str]) -> None:
    for error in await asyncio.gather(*map(fs._rm_file, files), return_exceptions=True):
        if isinstance(error, BaseException) and not isinstance(error, FileNotFoundError):
            raise error


def read_whole(fs: AbstractFileSystem, path: str) -> bytes:
    """The content of a file, in one request."""
    options = {"max_concurrency": 1} if is_s3(fs) and _asks_size(fs) else {}
    return retried(fs.cat_file, path, **options)


@cache
def _asks_size(s3: AbstractFileSystem) -> bool:
    """Whether this version of s3fs first asks for a file's size, so as to fetch it in parts."""
    return "max_concurrency" in inspect.signature(s3._cat_file).parameters


def write_whole(fs: AbstractFileSystem, path: str, data: bytes) -> None:
    """Write a file so that a reader sees all of it or none."""

    def by_draft(path: str, data: bytes) -> None:
        with open_draft(fs, path) as file:
            file.write(data)

    retried(by_draft if is_disk(fs) else fs.pipe_file, path, data)


def draft_of(path: str) -> str:
    """A new name beside `path`. Spark and Arrow skip names that start with a dot."""
    return posixpath.join(posixpath.dirname(path), f".{uuid.uuid4().hex}.partial")


@contextmanager
def open_draft(fs: AbstractFileSystem, path: str) -> Iterator[IO[bytes]]:
    """Open a file to write, which takes the name `path` only once it is whole."""
    if not is_disk(fs):
        # An upload that fails must start again, so its content waits on this machine's disk.
        with tempfile.TemporaryDirectory(prefix="heatflow-") as folder:
            with open(f"{folder}/draft", "wb") as file:
                yield file
            retried(lambda path: _upload(fs, f"{folder}/draft", path), path)
        return
    _make_folder(fs, posixpath.dirname(path))
    draft = draft_of(path)
    try:
        with fs.open(draft, "wb") as file:
            yield file
        fs.mv(draft, path)
    except BaseException:
        with suppress(OSError):
            fs.rm_file(draft)
        raise


def _upload(fs: AbstractFileSystem, source: str, path: str) -> None:
    try:
        fs.put_file(source, path)
    except FileNotFoundError:  # there is no such bucket yet
        fs.makedirs(posixpath.dirname(path), exist_ok=True)
        fs.put_file(source, path)


def _make_folder(fs: AbstractFileSystem, path: str) -> None:
    # Tasks that make the same folders at once can each lose a race at every level.
    for _ in range(path.count("/")):
        with suppress(OSError):
            if not fs.isdir(path):
                fs.makedirs(path, exist_ok=True)
            return
    fs.makedirs(path, exist_ok=True)


def read_spans(fs: AbstractFileSystem, path: str, starts: list[int], stops: list[int]) -> list[Any]:
    """The bytes of each range of a file, and no others. A range that fails gives its error."""
    if fs.async_impl:
        return _read_together(fs, path, starts, stops)
    spans = list(zip(starts, stops, strict=True))
    if not is_disk(fs):
        return [retried(fs.cat_file, path, start, stop) for start, stop in spans]

    def by_seeking(path: str) -> list[bytes]:
        with fs.open(path, "rb", cache_type="none") as file:
            return [read_at(file, start, stop - start) for start, stop in spans]

    return retried(by_seeking, path)


def _read_together(
    fs: AbstractFileSystem, path: str, starts: list[int], stops: list[int]
) -> list[Any]:
    contents: list[Any] = [None] * len(starts)
    pending = list(range(len(starts)))

    def fetch(path: str) -> None:
        nonlocal pending
        spans = [starts[k] for k in pending], [stops[k] for k in pending]
        for k, item in zip(pending, fs.cat_ranges([path] * len(pending), *spans), strict=True):
            contents[k] = item
        failed = (k for k in pending if isinstance(contents[k], Exception))
        if pending := [k for k in failed if is_passing(contents[k])]:
            raise contents[pending[0]]  # only these are asked for again

    retried(fetch, path)
    return contents


def read_at(file: IO[bytes], start: int, size: int) -> bytes:
    """Up to `size` bytes of an open file, from `start`."""
    file.seek(start)
    return file.read(size)
