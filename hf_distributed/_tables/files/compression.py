"""Telling how a file is compressed, and streaming the codecs that Hadoop writes."""

import bisect
import io
import re
import zlib
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from ..._runtime.errors import InputError

MAX_BLOCK_BYTES = 64 * 2**20  # Hadoop's own blocks are 256 kB
_CHUNK_BYTES = 2**20
_MARKS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18\x04\0\0\0",  # the second is pzstd's
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "deflate": rb"x[\x9c\xda]",
}
# Text could start as these do, so the file's name must agree.
_NAMED = (
    (".deflate", rb"x[\x01^]", "deflate"),
    (".snappy", rb"[\0-\x08]", "hadoop snappy"),
    (".lz4", rb"\0|[\x01-\x08](?!\x21\x4c\x18)", "hadoop lz4"),
)


def compression_of(name: str, start: bytes) -> str | None:
    """The codec of a file that begins with `start`, if it has one."""
    named = [codec for end, mark, codec in _NAMED if name.endswith(end) and re.match(mark, start)]
    marked = [codec for codec, mark in _MARKS.items() if re.match(mark, start)]
    return next(iter(marked + named), None)


def open_hadoop(name: str, raw: IO[bytes], codec: str) -> IO[bytes]:
    """The content of a file in one of Hadoop's codecs: deflate, or blocks of Snappy or LZ4."""
    chunks = _inflate(raw) if codec == "deflate" else _blocks(name, raw, codec == "hadoop lz4")
    return io.BufferedReader(_Joined(chunks))


class _Joined(io.RawIOBase):
    """Chunks of bytes as one stream."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _inflate(raw: IO[bytes]) -> Iterator[bytes]:
    data = b""
    while data := data or raw.read(_CHUNK_BYTES):  # `hadoop fs -getmerge` joins streams
        decoder = zlib.decompressobj()
        while not decoder.eof:
            data = data or raw.read(_CHUNK_BYTES)
            chunk = decoder.decompress(data, _CHUNK_BYTES)
            if not (data or chunk or decoder.eof):
                raise EOFError("the deflate stream has no end")
            yield chunk
            data = decoder.unconsumed_tail
        data = decoder.unused_data


def _blocks(name: str, raw: IO[bytes], lz4: bool) -> Iterator[bytes]:
    """A block is its size, and then compressed chunks that each follow their stored size."""

    def exactly(count: int, start: bytes = b"") -> bytes:
        if len(data := start + raw.read(count - len(start))) < count:
            raise EOFError("a block has no end")
        return data

    def next_size(start: bytes = b"") -> int:
        if (size := int.from_bytes(exactly(4, start))) > MAX_BLOCK_BYTES:
            raise InputError(
                f"{name} claims a block of {size:,} bytes, and the limit is "
                f"{MAX_BLOCK_BYTES // 2**20} MiB. If it is whole, unpack it with `hadoop fs -text`."
            )
        return size

    codec = pa.Codec("lz4_raw" if lz4 else "snappy")
    while start := raw.read(4):
        left = next_size(start)
        while left:
            data = exactly(next_size())
            size = _lz4_size(codec, data, left) if lz4 else _snappy_size(data)
            if not 0 < size <= left:
                raise EOFError("a chunk does not fit its block")
            yield codec.decompress(data, size, asbytes=True)
            left -= size


def _snappy_size(data: bytes) -> int:
    """A chunk starts with its size, in groups of seven bits."""
    size = 0
    for place, byte in enumerate(data[:5]):
        size |= (byte & 127) << 7 * place
        if byte < 128:
            break
    return size


def _lz4_size(codec: pa.Codec, data: bytes, most: int) -> int:
    """Neither a chunk nor Arrow tells its size, which is the least room that it unpacks into."""

    def fits(size: int) -> bool:
        try:
            codec.decompress(data, size)
        except (OSError, pa.ArrowInvalid):
            return False
        return True

    return bisect.bisect_left(range(most), True, key=fits) if fits(most - 1) else most
