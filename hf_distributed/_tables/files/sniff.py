"""Telling what a file is, and how its text is encoded, from its first bytes."""

import codecs
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_LINE_BYTES
from .find import File, open_bytes, open_raw
from .signatures import archive_kind, binary_kind, text_kind

HEAD_BYTES = 2**18

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Other alphabets fill whole words with high bytes; Central European letters read as symbols.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{3}|[\xa3\xb3\xb9\xbe][a-z\xe0-\xff]{2}")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([-\w]+)""")


@dataclass(frozen=True)
class Head:
    """The start of a file: whole lines of `text`, unless it is binary."""

    file: File
    kind: str  # "text" if it is delimited, "parquet", or a kind from `signatures`
    text: str = ""
    encoding: str = "utf-8"
    seekable: bool = False  # whether a reader can start at any line feed
    whole: bool = True  # whether `text` is all of the file
    notes: tuple[str, ...] = ()
    content: bytes | None = field(default=None, repr=False)  # text that stands in for the file


def read_head(file: File, encoding: str | None, skip_rows: int = 0) -> Head:
    """Look at the start of `file`."""
    if kind := archive_kind(file, _members(file)):
        return Head(file, kind)
    with open_bytes(file) as (stream, compressed):
        data = stream.read(4)
        if data == b"PAR1":
            data += stream.read(1)
            if data[4:] < b" " and data[4:] != b"\t":  # not a gene called PAR1
                if compressed:
                    raise InputError(f"{file.name} is Parquet inside an archive. Unpack it.")
                return Head(file, "parquet")
        data += stream.read(HEAD_BYTES)
        if kind := binary_kind(file, data):
            if compressed and kind == "h5ad":
                raise InputError(f"{file.name} is HDF5 inside an archive. Unpack it.")
            return Head(file, kind)
        # Very wide tables need more, to show a few rows.
        while (more := stream.read(len(data) or 1)) and len(data) < 2 * MAX_LINE_BYTES:
            data += more
            if max(data.count(b"\n"), data.count(b"\r")) > skip_rows + 8:
                more = stream.read(1)
                break
    chosen, guessed = _encoding(data, encoding)
    if guessed and chosen == "cp1252" and b"\0" not in data and (odd := _NOT_WESTERN.search(data)):
        row = data.count(b"\n", 0, odd.start()) + 1
        raise undecodable(f"{file.name}, row {row}", "UTF-8, nor does it look like cp1252")
    try:
        text = codecs.getincrementaldecoder(chosen)().decode(data, final=not more)
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise undecodable(f"{file.name}, row {row}", chosen) from None
    if "\0" in text:
        raise InputError(
            f"{file.name} has zero bytes in it, so it is damaged, or neither text nor Parquet. "
            "If it is text, pass encoding= (--encoding)."
        )
    seekable = not compressed and "\n" in text and chosen.startswith(("utf-8", "cp125", "iso8859"))
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if more:
        text = text[: text.rfind("\n") + 1]
        if not text:
            raise too_long(file.name)
    notes = (f"took the encoding to be {chosen}.",) if guessed else ()
    kind = text_kind(file, text, not more)
    return Head(file, kind, text, chosen, seekable, not more, notes)


def _members(file: File) -> list[str]:
    """The names in a zip archive. Any other file has none, and `open_bytes` reports damage."""
    with open_raw(file) as raw:
        if raw.read(4) == b"PK\x03\x04":
            with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):
                return zipfile.ZipFile(raw).namelist()
    return []


def _encoding(data: bytes, given: str | None) -> tuple[str, bool]:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name, False
    if given:
        return given, False
    if (declared := _DECLARED.match(data)) and not declared[1].lower().startswith(b"utf"):
        with suppress(LookupError, ValueError):
            "".encode(name := declared[1].decode())  # refuses codecs such as base64
            return codecs.lookup(name).name, False
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le", True
    return ("utf-8", False) if data.isascii() or _mostly_utf8(data) else ("cp1252", True)


def _mostly_utf8(data: bytes) -> bool:
    """A stray byte among real UTF-8 is damage, and not a sign of another code page."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(data, len(data) < HEAD_BYTES)
    bad = text.count("\ufffd") - data.count("\ufffd".encode())
    return len(text) - len(text.encode("ascii", "ignore")) - bad >= bad


def undecodable(where: str, encoding: str) -> InputError:
    """The error for bytes that are not text in `encoding`."""
    return InputError(
        f"{where}: the text is not valid {encoding}. Pass encoding= (--encoding), such as "
        "'cp1252' (Western), 'cp1251' (Cyrillic) or 'gbk' (Chinese)."
    )


def too_long(where: str) -> InputError:
    """The error for a row over the limit."""
    return InputError(
        f"{where}: a row is longer than the limit of {MAX_LINE_BYTES // 2**20} MB. Look for a "
        "quote that is never closed, or store so wide a table as Parquet."
    )
