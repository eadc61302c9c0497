"""Telling what a file is, and how its text is encoded, from its first bytes."""

import codecs
import json
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_LINE_BYTES
from .find import File, open_bytes, open_raw

_EXPORT = "Export the table as CSV or Parquet."
_EDGES = "Export its edges as CSV or GraphML."
_LOAD = "Load it with {} and pass the graph, or export an edge list as CSV."
_JSON = (
    "Export the table as CSV or Parquet, or with one object on each line, as `jq -c '.[]'` writes "
    "a list of them."
)
_RESAVE = "Save it as .xlsx or CSV."
_METIS = (
    "a METIS graph. Convert it with networkit.readGraph(path, networkit.Format.METIS) and "
    "networkit.writeGraph(graph, out, networkit.Format.EdgeListSpaceOne)."
)

_NEWICK = (
    "a Newick or NEXUS tree. Load it with Bio.Phylo.read, and pass the graph "
    "networkx.relabel_nodes(Bio.Phylo.to_networkx(tree), lambda c: c.name or str(id(c)))."
)
_VOWPAL = (
    "in Vowpal Wabbit's format. Make a long table of it with `awk 'BEGIN {print \"sample feature "
    'value"} {sub(/^[^|]*/, ""); gsub(/[|][^ ]*/, ""); for (i = 1; i <= NF; i++) print NR, '
    '(split($i, p, ":") > 1 ? p[1] " " p[2] : $i " 1")}\' FILE`, and its --responses with `awk '
    "'BEGIN {print \"sample label\"} {print NR, $1}' FILE`. These ignore namespaces and "
    "importance weights."
)

_BINARY_KINDS = ((rb"\x93NUMPY", "npy"), (rb"\x89HDF", "h5ad"))
_BINARY = (
    (rb"\xd0\xcf\x11\xe0", f"an old (.xls) or password-protected Excel workbook. {_RESAVE}"),
    (rb"ARROW1\0|FEA1\0", f"an Arrow or Feather file. {_EXPORT}"),
    (rb"Obj\x01", f"an Avro file. {_EXPORT}"),
    (rb"SEQ[\x04-\x06].{1,2}org\.|RCF\x01\0", f"a Hadoop SequenceFile or RCFile. {_EXPORT}"),
    (rb"\x89LZO\0", "compressed with LZO. Unpack it with `lzop -d`."),
    (rb"\xff\x06\0\0sNaPpY|\x82SNAPPY\0", "Snappy, but not Hadoop's. Unpack it with `snzip -d`."),
    (rb"\x02\x21\x4c\x18", "in LZ4's legacy format. Unpack it with `lz4 -d`."),
    (rb"\x1f\x9d|7z\xbc\xaf|Rar!\x1a", "a .Z, 7z or RAR archive. Unpack it with `7z x`."),
    (rb"SQLite format 3", f"a SQLite database. {_EXPORT}"),
    (rb"\x80[\x02-\x05]", f"a pickle, which is never loaded. {_EXPORT}"),
    (rb"RD[XA][23]\n|X\n\0\0", f"an R data file. {_EXPORT}"),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file. Load it with scipy.io.loadmat and pass the matrix."),
    (rb"\$FL[23]@|<stata_dta>|\0{12}\xc2\xea\x81\x60", f"an SPSS, Stata or SAS file. {_EXPORT}"),
    (rb"\xe2\x9b\xbe gt", "a graph-tool file. Save it with graph.save('graph.graphml')."),
    (rb"%PDF-", f"a PDF document. {_EXPORT}"),
    (rb".{257}ustar[\0 ]", "a tar archive. Unpack it and name the file to read."),
)
_MOST_TITLES = 3
_TITLES = rf"([^\n]*\n\s*+){{0,{_MOST_TITLES}}}?"
# These are matched in lower case. A spreadsheet pads each row with separators, and adds quotes.
_TEXT_KINDS = (
    (r"(<[?!].*?)?<(\w+:)?graphml[\s>]|<(\?xml.*?)?!doctype graphml", "graphml"),
    (r"(<[?!].*?)?<(\w+:)?gexf[\s>]|<(\?xml.*?)?!doctype gexf", "gexf"),
    (_TITLES + r"(%[^\n]*\n\s*+)*+\*(vertices\s+\d|network\s)", "pajek"),
    (_TITLES + r"((creator|version|#)[^\n]*\n\s*+)*+graph\s*\[", "gml"),
    (r"""(\w++\s++("[^"]*+"|[-+.\d]++)\s++|#[^\n]*\n\s*+)*+graph\s*+(#[^\n]*\n\s*+)*+\[""", "gml"),
    (r"%%?matrixmarket", "matrix"),
    (_TITLES + r'"?#1\.[23]["\s,;]*\n\s*"?\d+["\t ,;]+\d', "gct"),
    (_TITLES + r'"?!(series|sample)_\w+', "geo"),
)
_TEXT = (
    (r"<[?!a-z].{0,2000}(xgmml|kgml|biopax|<sbml)", f"XGMML, KGML, BioPAX or SBML. {_EDGES}"),
    (r"<\?xml|<!doctype|<html", f"XML or HTML. {_EXPORT}"),
    (
        r"(strict )?(di)?graph( [^\n{]*)?\s\{\s",
        "Graphviz DOT. " + _LOAD.format("networkx.nx_pydot"),
    ),
    (r'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[', f"JSON, but not JSON Lines. {_JSON}"),
    (r"#nexus\s|(\[&[ru]\]\s*)?\((\s*\(|[^()]*,\s*\()[^;]*?\)[^;()]*;\s*($|\()", _NEWICK),
    (r"(#[^\n]*\n\s*)*(@prefix|prefix) [\w-]*: *<", "Turtle. Convert it with `rapper -i turtle`."),
    (r"nodedef>|dl\s+n\s*=", f"a GDF or UCINET file. {_EXPORT}"),
    (r"(c( [^\n]*)?\n)*p (edge|sp|col|max) +\d+ +\d+", f"a DIMACS file. {_EXPORT}"),
    (r"(#[^\n]*\n)*leda\.graph", "a LEDA graph. " + _LOAD.format("networkx.read_leda")),
    (r">>(graph|sparse)6<<", "graph6 or sparse6. " + _LOAD.format("networkx.read_graph6")),
    (r"\(tlp\s", f"a Tulip graph. {_EDGES}"),
    (r"\^(database|series|dataset) = ", "a GEO SOFT file. Download the series matrix instead."),
    (r"format-version: ", "an OBO ontology. " + _LOAD.format("obonet.read_obo")),
    (r"(%[^\n]*\n\s*)*@relation\s", f"an ARFF file. {_EXPORT}"),
    (r"version https://git-lfs", "a Git LFS pointer. Run `git lfs pull` to fetch the data."),
)
# Nothing in these files says what they are.
_EXTENSION_KINDS = {"sif": "sif", "gmt": "gmt", "svm": "libsvm", "libsvm": "libsvm"}
_EXTENSIONS = {
    "metis": _METIS,
    "vw": _VOWPAL,
    **dict.fromkeys(("nwk", "newick", "nhx", "treefile"), _NEWICK),
    "lgl": "an LGL graph. " + _LOAD.format("igraph.Graph.Read_Lgl"),
    "g6": "graph6. " + _LOAD.format("networkx.read_graph6"),
    "s6": "sparse6. " + _LOAD.format("networkx.read_sparse6"),
    "gmx": "GMX, with a gene set in each column. Transpose it, and save it as .gmt.",
}
_START_CHARACTERS = 2**14
_FIRST_LINES = 20
_LIBSVM_ROW = re.compile(r"\s*[-+]?[\d.][-+\d.,eE]*+(\s++(qid|\d++):[^\s:]++)*+\s*(#.*)?")
_LIBSVM_PAIR = re.compile(r"[^#]*\s\d+:")
_VOWPAL_ROW = re.compile(r"[-+\d.]++(?: [-+\d.]++){0,2}+ (?:'?[^\s|]+ ?)?\|(\S*) +(\S.*)")
_GMT_ROW = re.compile(r"[^\t]+\t(na|https?://[^\t]+)\t", re.IGNORECASE)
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


def binary_kind(file: File, data: bytes) -> str | None:
    """The format that starts with `data`, or `None` if it may be text."""
    for mark, what in _BINARY:
        if re.match(mark, data[:512], re.DOTALL):
            raise InputError(f"{file.name} is {what}")
    return next((kind for mark, kind in _BINARY_KINDS if re.match(mark, data)), None)


def archive_kind(file: File, members: list[str]) -> str | None:
    """The format of a zip archive, or `None` if it only compresses other files."""
    if "xl/workbook.xml" in members:
        return "excel"
    if "xl/workbook.bin" in members or {"content.xml", "mimetype"} <= set(members):
        raise InputError(f"{file.name} is an OpenDocument or .xlsb workbook. {_RESAVE}")
    return "npz" if members and all(name.endswith(".npy") for name in members) else None


def text_kind(file: File, text: str, whole: bool) -> str:
    """The format of a file that starts with `text`. Delimited text is "text"."""
    start = text.lstrip()[:_START_CHARACTERS].lower()
    for mark, kind in _TEXT_KINDS:
        if re.match(mark, start, re.DOTALL):
            return kind
    if _is_json_lines(file, text):
        return "jsonl"
    for mark, what in _TEXT:
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{file.name} is {what}")
    if not start and file.url.endswith(".parquet"):
        raise InputError(f"{file.name} is empty, so its export failed. Export it again.")
    extension = extension_of(file)
    if extension in _EXTENSIONS:
        raise InputError(f"{file.name} is {_EXTENSIONS[extension]}")
    if extension != "adjlist" and _is_metis(text, whole, named=extension == "graph"):
        raise InputError(f"{file.name} is {_METIS}")
    if _is_vowpal(text):
        raise InputError(f"{file.name} is {_VOWPAL}")
    if re.fullmatch(r"\([^;(),]*,[^;()]*\)[^;()]*;\s*|\(\([^\n]*\):[\d.]+,[^\n]*", start):
        raise InputError(f"{file.name} is {_NEWICK}")
    return _EXTENSION_KINDS.get(extension) or _kind_of_rows(text)


def extension_of(file: File) -> str:
    """The ending that names a file's format, before any that name its compression."""
    packed = "gz|bz2|xz|zst|zstd|zip|lz4|snappy|deflate|txt|tsv"
    ending = re.search(rf"\.(\w+)(\.({packed}))*$", file.url.lower())
    return ending[1] if ending else ""


def _is_json_lines(file: File, text: str) -> bool:
    first, _, rest = text.lstrip().partition("\n")
    if not first.startswith("{"):
        return False
    if extension_of(file) in ("jsonl", "ndjson") and first.strip() != "{":
        return True
    try:
        record = json.loads(first)
    except (ValueError, RecursionError):
        return False
    if rest.strip():
        return rest.lstrip().startswith("{")
    # One line may be a whole document, such as a graph's nodes and links.
    return "/part-" in file.url or not any(isinstance(v, list | dict) for v in record.values())


def _is_vowpal(text: str) -> bool:
    """Rows of `label |namespace feature:value ...`, as against cells with bars between them."""
    lines = _uncommented(text.split("\n", _FIRST_LINES)[:_FIRST_LINES])
    rows = [row for line in lines if (row := _VOWPAL_ROW.fullmatch(line))]
    if not rows or len(rows) < len(lines):
        return False
    spaces = {row[1] for row in rows}
    if "" in spaces:
        return any(re.match(r"[^|]*\w:[-\d.]+ +[^\s|]+:[-\d.]", row[2]) for row in rows)
    labels = {line.split()[0] for line in lines}
    valued = any(re.search(r"[^\W\d]\w*:[-\d.]+( |$)", row[2]) for row in rows)
    return len(spaces) == 1 and (valued or (len(rows) > 1 and labels <= {"0", "1", "-1", "+1"}))


def count_titles(text: str, marks: str) -> int:
    """How many lines at the top are words with none of the `marks` that a row would have."""
    line = rf"[^\W\d][^\n{marks}]*+[{marks}]*+\n\s*+"
    titles = re.match(rf"\s*+({line}){{1,{_MOST_TITLES}}}(?=\S)", text)
    return titles[0].count("\n") if titles else 0


def _kind_of_rows(text: str) -> str:
    lines = text.split("\n", _FIRST_LINES)[:_FIRST_LINES]
    rows = _uncommented(lines[count_titles(text, ":") :])
    if any(map(_LIBSVM_PAIR.match, rows)) and all(map(_LIBSVM_ROW.fullmatch, rows)):
        return "libsvm"
    lines = _uncommented(lines[count_titles(text, "\t") :])
    several_genes = any(line.rstrip().count("\t") > 3 for line in lines)
    return "gmt" if several_genes and all(map(_GMT_ROW.match, lines)) else "text"


def _uncommented(lines: list[str]) -> list[str]:
    return [line for line in lines if line.strip() and not line.startswith("#")]


def _is_metis(text: str, whole: bool, named: bool) -> bool:
    """METIS has the counts of vertices and edges, and then a row of neighbours for each vertex."""
    first = re.match(r"(?:%[^\n]*\n)*+ *(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+\d+){0,2} *\n", text)
    if not first:
        return False
    n_vertices, n_edges = int(first[1]), int(first[2])
    if not named and (not whole or text.count("\n") > 2 * n_vertices + _FIRST_LINES):
        return False
    rows = [line.split() for line in text[first.end() :].splitlines() if not line.startswith("%")]
    if named and len({len(row) for row in rows if row}) > 1:
        return True
    # Rows of one length could be an edge list, so everything else must agree with METIS.
    pairs = {(str(vertex), other) for vertex, row in enumerate(rows, 1) for other in row}
    if not whole:
        return 0 < len(rows) < n_vertices and n_edges == n_vertices * len(rows[0]) / 2
    mutual = all(a != b and (b, a) in pairs for a, b in pairs)
    return mutual and len(pairs) == 2 * n_edges > 0 and not any(rows[n_vertices:])


@dataclass(frozen=True)
class Head:
    """The start of a file: whole lines of `text`, unless it is binary."""

    file: File
    kind: str  # "text" if it is delimited, and otherwise the format
    text: str = ""
    encoding: str = "utf-8"
    seekable: bool = False  # whether a reader can start at any line feed
    whole: bool = True  # whether `text` is all of the file
    notes: tuple[str, ...] = ()
    content: bytes | None = field(default=None, repr=False)  # text that stands in for the file

    @property
    def delimited(self) -> bool:
        """Whether it can be read as a table of text. LIBSVM with one pair in each row can."""
        if self.kind == "libsvm" and extension_of(self.file) not in _EXTENSION_KINDS:
            lines = self.text.split("\n", _FIRST_LINES)[:_FIRST_LINES]
            return all(line.count(":") <= 1 for line in _uncommented(lines))
        return self.kind in ("text", "excel", "gct", "geo")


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
        if kind := binary_kind(file, data) or _orc_kind(file, data):
            if compressed and (form := {"h5ad": "HDF5", "orc": "ORC"}.get(kind)):
                raise InputError(f"{file.name} is {form} inside an archive. Unpack it.")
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


def _orc_kind(file: File, data: bytes) -> str | None:
    """An ORC file's fourth byte can be anything, so it is known by its last bytes or its name."""
    if not data.startswith(b"ORC"):
        return None
    with open_raw(file) as raw:
        raw.seek(max(file.size - 8, 0))
        ended = raw.read(7).endswith(b"\x03ORC")
    cut_off = re.match(rb"ORC[\0-\x1f].*\0", data[:512], re.DOTALL)
    return "orc" if ended or cut_off or extension_of(file) == "orc" else None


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
