"""What fsspec does differently from store to store, done the same way on all of them.

fsspec's ``rm``, ``mv``, ``copy``, ``cat``, ``get`` and ``put`` take ``*``, ``?`` and ``[`` in a
name for a pattern, so they can act on another folder's files. Here a name is only ever a name.
"""

import asyncio
import errno
import io
import posixpath
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import has_magic
from typing import IO, Any

from fsspec import AbstractFileSystem
from fsspec.asyn import sync
from fsspec.spec import AbstractBufferedFile

from .urls import is_local

# These stores have real folders and a literal rename, and show a file while it is being written.
_DISKS = {"file", "sftp", "ssh", "ftp", "smb", "hdfs", "webhdfs"}
DRAFT = re.compile(r"\.[0-9a-f]{32}\.partial")
_DELETES_AT_ONCE = 64
_REMOVAL_TRIES = 20
_LEAST_FETCH = 2**16  # a smaller request takes no less time
_MOST_AHEAD = 2**22
_AHEAD_SHARE = 4  # a reader may fetch a quarter more than it has read since its last seek


def _protocols(fs: AbstractFileSystem) -> set[str]:
    return {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)


def is_web(fs: AbstractFileSystem) -> bool:
    """Whether `fs` is a web server, which may answer for any name and has no true listings."""
    return bool(_protocols(fs) & {"http", "https"})


def _is_disk(fs: AbstractFileSystem) -> bool:
    return bool(_protocols(fs) & _DISKS)


def list_folder(fs: AbstractFileSystem, path: str) -> list[str]:
    """The paths directly inside `path`, which may be missing. A plain file lists itself."""
    if _is_disk(fs) and not is_local(fs) and not fs.isdir(path):
        return [path] if fs.exists(path) else []  # each protocol has its own error for these
    try:
        items = [item.rstrip("/") for item in fs.ls(path, detail=False)]
    except FileNotFoundError:
        return []
    return [item for item in items if item != path or fs.isfile(path)]


def remove_tree(fs: AbstractFileSystem, path: str) -> None:
    """Remove the file or folder at `path`, if there is one."""
    if _is_disk(fs) and not is_local(fs) and not fs.isdir(path):
        if fs.exists(path):
            fs.rm_file(path)
        return
    if is_local(fs):
        _remove_local(fs, path)
        return
    if not has_magic(path):
        with suppress(FileNotFoundError):
            fs.rm(path, recursive=True)  # on S3 this deletes a thousand files in a request
        return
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


def _remove_local(fs: AbstractFileSystem, path: str) -> None:
    # A task of a retired worker or a dead driver may still be adding and renaming files here.
    for tries_left in reversed(range(_REMOVAL_TRIES)):
        try:
            fs.rm(path, recursive=True)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not fs.exists(path):
                return
            if not tries_left or error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise
        else:
            return


async def _remove_together(fs: AbstractFileSystem, files: list[str]) -> None:
    for error in await asyncio.gather(*map(fs._rm_file, files), return_exceptions=True):
        if isinstance(error, BaseException) and not isinstance(error, FileNotFoundError):
            raise error


def write_whole(fs: AbstractFileSystem, path: str, data: bytes) -> None:
    """Write a file so that a reader sees all of it or none."""
    if _is_disk(fs):
        with open_draft(fs, path) as file:
            file.write(data)
    else:
        fs.pipe_file(path, data)


def draft_of(path: str) -> str:
    """A new name beside `path`. Spark and Arrow skip names that start with a dot."""
    return posixpath.join(posixpath.dirname(path), f".{uuid.uuid4().hex}.partial")


@contextmanager
def open_draft(fs: AbstractFileSystem, path: str) -> Iterator[IO[bytes]]:
    """Open a file to write, which takes the name `path` only once it is whole."""
    if _is_disk(fs):
        _make_folder(fs, posixpath.dirname(path))
    else:
        fs.makedirs(posixpath.dirname(path), exist_ok=True)
    draft = draft_of(path)
    try:
        with fs.open(draft, "wb") as file:
            yield file
        if _is_disk(fs):
            fs.mv(draft, path)
        else:
            fs.cp_file(draft, path)
            fs.rm_file(draft)
    except BaseException:
        with suppress(OSError):
            fs.rm_file(draft)
        raise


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
        return list(fs.cat_ranges([path] * len(starts), starts, stops))
    if not _is_disk(fs):
        return [fs.cat_file(path, start, stop) for start, stop in zip(starts, stops, strict=True)]
    contents = []
    with fs.open(path, "rb", cache_type="none") as file:
        for start, stop in zip(starts, stops, strict=True):
            file.seek(start)
            contents.append(file.read(stop - start))
    return contents


@contextmanager
def open_sparingly(fs: AbstractFileSystem, path: str, size: int) -> Iterator[Any]:
    """Open a remote file of `size` bytes to read, fetching little more than is read."""
    # A small file comes in one request, which a web server without ranges can answer too.
    whole = is_web(fs) and size <= AbstractBufferedFile.DEFAULT_BLOCK_SIZE
    with fs.open(path, "rb", **({} if whole else {"cache_type": "none"})) as file:
        yield _ReadAhead(file) if isinstance(file, AbstractBufferedFile) and not whole else file


class _ReadAhead(io.BufferedIOBase):
    """Reads further ahead the longer that reading has gone straight on.

    A store's own reader fetches up to 50 MiB after each seek, and Parquet is read by seeking.
    With no buffer at all, a decompressor would make a request for every few kilobytes.
    """

    def __init__(self, file: AbstractBufferedFile) -> None:
        self.file, self.position = file, 0
        self.held, self.held_from, self.run_from = b"", 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.file.seek(self.position)
        self.position = self.file.seek(offset, whence)
        return self.position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self.file.size - self.position, 0)
        size = left if size is None or size < 0 else min(size, left)
        at = self.position - self.held_from
        if not 0 <= at <= len(self.held):
            self.held, self.held_from, self.run_from, at = b"", self.position, self.position, 0
        data = self.held[at : at + size]
        if missing := size - len(data):
            ahead = min((self.position - self.run_from) // _AHEAD_SHARE, _MOST_AHEAD)
            self.held_from = self.file.seek(self.position + len(data))
            self.held = self.file.read(max(missing, ahead, _LEAST_FETCH))
            data += self.held[:missing]
        self.position += len(data)
        return data

    read1 = read
