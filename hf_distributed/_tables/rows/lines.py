"""Streaming a text file, or a byte range of it, as Arrow arrays of numbered lines."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import pyarrow as pa

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_LINE_BYTES
from ..files.find import File, open_bytes, open_raw
from ..files.sniff import Head, too_long, undecodable

CHUNK_BYTES = 2**22
PIECE_BYTES = 2**25


@dataclass(frozen=True)
class Span:
    """The lines of a file that start from byte `start` up to `stop`."""

    file: File
    encoding: str
    start: int
    stop: int | None
    load: float
    content: bytes | None = field(default=None, repr=False)  # see `Head`

    def locate(self, line: int) -> str:
        """Name a line, counted from 0 within the span. Only errors pay for the counting."""
        if self.start:
            with open_raw(self.file) as raw:
                left = self.start - 1
                while data := raw.read(min(CHUNK_BYTES, left)):
                    left -= len(data)
                    line += data.count(b"\n")
            line += 1
        return f"{self.file.name}, row {line + 1}"


def spans(head: Head, divisible: bool = True) -> list[Span]:
    """Cut a file into tasks, where a reader can start in the middle of it."""
    size = head.file.size
    if not (head.seekable and divisible):
        load = max(4 * size / PIECE_BYTES, 0.001)
        return [Span(head.file, head.encoding, 0, None, load, head.content)]
    # The first span holds the whole head, and so everything that is above the first row.
    step = max(PIECE_BYTES, 4 * len(head.text))
    return [
        Span(
            head.file,
            head.encoding,
            start,
            start + step if start + step < size else None,
            max(min(step, size - start) / step, 0.001),
        )
        for start in range(0, max(size, 1), step)
    ]


def read_lines(
    span: Span, skip: int = 0, sep: str | None = None
) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Yield lines, each ending in a line feed, and their numbers within the span.

    The file's first `skip` lines are left out. With `sep`, a quoted cell may span lines.
    """
    skip = 0 if span.start else skip
    seen = 0
    rest = b""
    for chunk in utf8_chunks(span):
        data = rest + chunk
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == 10) + 1
        if (ends[0] if len(ends) else len(data)) > MAX_LINE_BYTES:
            raise too_long(span.locate(seen))
        offsets = np.concatenate([[0], ends])[min(max(skip - seen, 0), len(ends)) :]
        numbers = np.arange(seen + len(ends) + 1 - len(offsets), seen + len(ends) + 1)
        if sep and b'"' in data:
            keep = _outside_quotes(data, offsets, sep)
            offsets, numbers = offsets[keep], numbers[keep]
        rest, seen = data[offsets[-1] :], int(numbers[-1])
        if len(rest) > MAX_LINE_BYTES:
            raise too_long(span.locate(seen))
        if len(offsets) > 1:
            _check_text(span, data, offsets, numbers)
            yield _from_offsets(data, offsets), numbers[:-1]
    if rest:
        raise InputError(
            f"{span.locate(seen)}: a quote is opened and not closed. The file may be cut off."
        )


def _from_offsets(data: bytes | np.ndarray, offsets: np.ndarray) -> pa.Array:
    """View UTF-8 bytes as strings, without copying them."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int64, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def to_offsets(strings: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of a large_string array, and where each string starts in them."""
    _, offsets, data = strings.buffers()
    starts = np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)
    return np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def _check_text(span: Span, data: bytes, offsets: np.ndarray, numbers: np.ndarray) -> None:
    def where(position: int) -> str:
        return span.locate(int(numbers[np.searchsorted(offsets[1:], position, "right")]))

    if (zero := data.find(b"\0")) >= 0:
        raise InputError(f"{where(zero)}: the file has zero bytes, so it is damaged or not text.")
    if not data.isascii():
        try:
            data[: offsets[-1]].decode()
        except UnicodeDecodeError as error:
            raise undecodable(where(error.start), span.encoding) from None


def _outside_quotes(data: bytes, offsets: np.ndarray, sep: str) -> np.ndarray:
    """Which of the line boundaries are not within a quoted cell."""
    quotes = np.flatnonzero(np.frombuffer(data, np.uint8) == ord('"'))
    odd = np.flatnonzero(np.diff(np.searchsorted(quotes, offsets)) % 2)
    mark = re.escape(sep).encode()
    # A quote within a cell, as in 5" disk, opens nothing.
    quoted = rb'"(?:[^"]|"")*+'
    opens = re.compile(rb'(?:(?:%b"|(?!"))[^%b]*+%b)*+%b$' % (quoted, mark, mark, quoted))
    keep = np.ones(len(offsets), bool)
    opened = None
    for line in odd:
        text = data[offsets[line] : offsets[line + 1]]
        if opened is not None:
            keep[opened + 1 : line + 1] = False
            opened = None
        elif opens.match(text) and not text.startswith((b"#", b"%")):
            opened = line
    if opened is not None:
        keep[opened + 1 :] = False
    return keep


def utf8_chunks(span: Span) -> Iterator[bytes]:
    """The span in UTF-8 with Unix line ends. The last chunk ends a line."""
    decoder = codecs.getincrementaldecoder(span.encoding)()
    held, last, seen = b"", b"\n", 0
    for data in _raw_chunks(span):
        final = not data
        if span.encoding != "utf-8":
            try:
                data = decoder.decode(data, final).encode()
            except UnicodeError as error:
                seen += data.count(b"\n", 0, getattr(error, "start", 0))
                raise undecodable(span.locate(seen), span.encoding) from None
            seen += data.count(b"\n")
        data, held = held + data, b""
        if not final and data.endswith(b"\r"):  # its line feed may be in the next chunk
            data, held = data[:-1], b"\r"
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not data.isascii():  # files joined by `cat` each have a byte-order mark
            data = data.replace(codecs.BOM_UTF8, b"")
        if data:
            last = data[-1:]
            yield data
    if last != b"\n":
        yield b"\n"


def _raw_chunks(span: Span) -> Iterator[bytes]:
    """The bytes of the span, and then an empty chunk."""
    held = nullcontext((io.BytesIO(span.content or b""), False))
    with open_bytes(span.file) if span.content is None else held as (stream, _):
        if span.start:
            stream.seek(span.start - 1)
            _finish_line(stream)
        if span.stop is None:
            while data := stream.read(CHUNK_BYTES):
                yield data
        else:
            data = b"\n"
            while (left := span.stop - stream.tell()) > 0 and data:
                data = stream.read(min(CHUNK_BYTES, left))
                yield data
            if not data.endswith(b"\n"):
                yield _finish_line(stream)
    yield b""


def _finish_line(stream: IO[bytes]) -> bytes:
    # Not readline: some of fsspec's files take no limit for it.
    line = bytearray()
    while len(line) <= MAX_LINE_BYTES and (data := stream.read(2**16)):
        end = data.find(b"\n") + 1
        line += data[: end or None]
        if end:
            stream.seek(end - len(data), 1)
            break
    return bytes(line)
