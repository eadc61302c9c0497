"""Telling what a file is from its first bytes, and refusing by name what we do not read."""

import codecs
import re
from dataclasses import dataclass

from .._runtime.errors import InputError
from .._runtime.limits import MAX_LINE_BYTES
from .files import File, open_bytes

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
_EXPORT = "Export the table as CSV or Parquet."
_LOAD = "Load it with networkx.{} and pass the graph, or export an edge list as CSV."
_BINARY = (
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV."),
    (rb"ARROW1\0|FEA1\0", f"an Arrow or Feather file. {_EXPORT}"),
    (rb"\x93NUMPY", "a NumPy file. Load it with numpy.load and pass the array."),
    (rb"\x89HDF", f"an HDF5 file. {_EXPORT}"),
    (rb"Obj\x01|ORC[\x00-\x1f].*\x00", f"an Avro or ORC file. {_EXPORT}"),
    (rb"SQLite format 3", f"a SQLite database. {_EXPORT}"),
    (rb"\x80[\x02-\x05]", f"a pickle, which is never loaded. {_EXPORT}"),
    (rb"RD[XA][23]\n|X\n\0\0", f"an R data file. {_EXPORT}"),
    (rb"%PDF-", f"a PDF document. {_EXPORT}"),
    (rb".{257}ustar[\0 ]", "a tar archive. Unpack it and name the file to read."),
)
_TEXT = (
    (r"<[?!a-z].{0,2000}graphml", "GraphML. " + _LOAD.format("read_graphml")),
    (r"<[?!a-z].{0,2000}gexf", "GEXF. " + _LOAD.format("read_gexf")),
    (r"<\?xml|<!doctype|<html", f"XML or HTML. {_EXPORT}"),
    (r"(%[^\n]*\n\s*)*\*(vertices|network)\s", "a Pajek file. " + _LOAD.format("read_pajek")),
    (r"((creator|version|#)[^\n]*\n)*graph\s*\[", "GML. " + _LOAD.format("read_gml")),
    (r"(strict )?(di)?graph( [^\n{]*)?\s\{\s", "Graphviz DOT. " + _LOAD.format("nx_pydot")),
    (r'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[', f"JSON. {_EXPORT}"),
    (r"nodedef>|dl\s+n\s*=", f"a GDF or UCINET file. {_EXPORT}"),
    (r"(c( [^\n]*)?\n)*p (edge|sp|col|max) +\d+ +\d+", f"a DIMACS file. {_EXPORT}"),
    (r"(%[^\n]*\n\s*)*@relation\s", f"an ARFF file. {_EXPORT}"),
    (r"version https://git-lfs", "a Git LFS pointer. Run `git lfs pull` to fetch the data."),
)


@dataclass(frozen=True)
class Head:
    """The start of a file: whole lines of `text`, unless it is Parquet."""

    file: File
    kind: str  # "parquet", "matrix", "sif" or "text"
    text: str = ""
    encoding: str = "utf-8"
    seekable: bool = False  # whether a reader can start at any line feed
    whole: bool = True  # whether `text` is all of the file
    notes: tuple[str, ...] = ()


def read_head(file: File, encoding: str | None, skip_rows: int = 0) -> Head:
    """Look at the start of `file`."""
    with open_bytes(file) as (stream, compressed):
        data = stream.read(4)
        if data == b"PAR1":
            data += stream.read(1)
            if data[4:] < b" " and data[4:] != b"\t":  # not a gene called PAR1
                if compressed:
                    raise InputError(f"{file.name} is Parquet inside an archive. Unpack it.")
                return Head(file, "parquet")
        data += stream.read(HEAD_BYTES)
        # Very wide tables need more, to show a few rows.
        while (more := stream.read(len(data) or 1)) and len(data) < 2 * MAX_LINE_BYTES:
            data += more
            if max(data.count(b"\n"), data.count(b"\r")) > skip_rows + 8:
                more = stream.read(1)
                break
    for mark, what in _BINARY:
        if re.match(mark, data[:512], re.DOTALL):
            raise InputError(f"{file.name} is {what}")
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
    return Head(file, _text_kind(file, text), text, chosen, seekable, not more, notes)


def _text_kind(file: File, text: str) -> str:
    start = text.lstrip()[:4096].lower()
    for mark, what in _TEXT:
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{file.name} is {what}")
    if re.match(r"%%?matrixmarket", start):
        return "matrix"
    if not start and file.url.endswith(".parquet"):
        raise InputError(f"{file.name} is empty, so its export failed. Export it again.")
    return "sif" if re.search(r"(?i)\.sif(\.\w{2,4})?$", file.url) else "text"


def _encoding(data: bytes, given: str | None) -> tuple[str, bool]:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name, False
    if given:
        return given, False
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
