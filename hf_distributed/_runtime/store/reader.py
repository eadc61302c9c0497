"""A remote file, opened for a decoder that reads and seeks as it likes."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import IO, Any

from fsspec import AbstractFileSystem
from fsspec.spec import AbstractBufferedFile

from .backends import is_disk, is_s3, is_web, read_at
from .memo import remembered
from .retries import retried
from .urls import is_local

_LEAST_FETCH = 2**16  # a smaller request takes no less time
_MOST_AHEAD = 2**22
_AHEAD_SHARE = 4  # a reader may fetch a quarter more than it has read since its last seek


@contextmanager
def open_sparingly(fs: AbstractFileSystem, path: str, size: int) -> Iterator[Any]:
    """Open a file of `size` bytes to read. Of a remote one, little more is fetched than is read."""
    if is_local(fs):
        with open(path, "rb") as local:
            yield local
        return
    # A small file comes in one request, which a web server without ranges can answer too.
    whole = is_web(fs) and size <= AbstractBufferedFile.DEFAULT_BLOCK_SIZE
    opener = partial(retried, fs.open, path, "rb", **({} if whole else {"cache_type": "none"}))
    # An open file on S3 holds no connection, only the size and the version that it saw.
    keeps = is_s3(fs)
    with nullcontext(remembered((fs, path), opener)) if keeps else opener() as file:
        if isinstance(file, AbstractBufferedFile) and file.size is not None:
            reader = _ReadAhead(file, path, file.size, keeps)
        elif is_disk(fs):
            reader = _ReadAhead(file, path, size)
        else:  # it is in memory, in a cache, or a stream of unknown length
            yield file
            return
        try:
            yield reader
        finally:
            if reader.failure is not None:  # a decoder may hide it, or call the file damaged
                raise reader.failure


class _ReadAhead(io.BufferedIOBase):
    """Reads further ahead the longer that reading has gone straight on.

    A store's own reader fetches up to 50 MiB after each seek, and Parquet is read by seeking.
    With no buffer at all, a decompressor would make a request for every few kilobytes.
    """

    def __init__(self, file: IO[bytes], path: str, size: int, keeps: bool = False) -> None:
        self.file, self.path, self.size, self.position = file, path, size, 0
        self.keeps = keeps  # whether its short reads, such as of a footer, may be remembered
        self.held, self.held_from, self.run_from = b"", 0, 0
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}
        if origins[whence] + offset < 0:
            raise OSError("Seek before the start of the file")
        self.position = origins[whence] + offset
        return self.position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self.size - self.position, 0)
        size = left if size is None or size < 0 else min(size, left)
        at = self.position - self.held_from
        if not 0 <= at <= len(self.held):
            self.held, self.held_from, self.run_from, at = b"", self.position, self.position, 0
        data = self.held[at : at + size]
        if missing := size - len(data):
            ahead = min((self.position - self.run_from) // _AHEAD_SHARE, _MOST_AHEAD)
            self._fetch(self.position + len(data), max(missing, ahead, _LEAST_FETCH))
            data += self.held[:missing]
        self.position += len(data)
        return data

    read1 = read

    def _fetch(self, start: int, size: int) -> None:
        if self.failure is not None:
            raise self.failure
        fetch = partial(retried, lambda _: read_at(self.file, start, size), self.path)
        short = self.keeps and size <= _LEAST_FETCH
        try:
            self.held = remembered((id(self.file), start, size), fetch) if short else fetch()
        except Exception as error:
            self.failure = error
            raise
        self.held_from = start
