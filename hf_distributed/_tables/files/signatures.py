"""The marks by which formats are known, and how to convert those that we do not read."""

import re

from ..._runtime.errors import InputError
from .find import File

_EXPORT = "Export the table as CSV or Parquet."
_EDGES = "Export its edges as CSV or GraphML."
_LOAD = "Load it with {} and pass the graph, or export an edge list as CSV."
_RESAVE = "Save it as .xlsx or CSV."
_METIS = (
    "a METIS graph. Convert it with networkit.readGraph(path, networkit.Format.METIS) and "
    "networkit.writeGraph(graph, out, networkit.Format.EdgeListSpaceOne)."
)

_BINARY_KINDS = ((rb"\x93NUMPY", "npy"), (rb"\x89HDF", "h5ad"))
_BINARY = (
    (rb"\xd0\xcf\x11\xe0", f"an old (.xls) or password-protected Excel workbook. {_RESAVE}"),
    (rb"ARROW1\0|FEA1\0", f"an Arrow or Feather file. {_EXPORT}"),
    (rb"Obj\x01|ORC[\x00-\x1f].*\x00", f"an Avro or ORC file. {_EXPORT}"),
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
    (r"(<[?!].*?)?<gexf[\s>]|<(\?xml.*?)?!doctype gexf", "gexf"),
    (_TITLES + r"(%[^\n]*\n\s*+)*+\*(vertices\s+\d|network\s)", "pajek"),
    (_TITLES + r"((creator|version|#)[^\n]*\n\s*+)*+graph\s*\[", "gml"),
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
    (r'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[', f"JSON. {_EXPORT}"),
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
    "adjlist": "an adjacency list. " + _LOAD.format("networkx.read_adjlist"),
    "lgl": "an LGL graph. " + _LOAD.format("igraph.Graph.Read_Lgl"),
    "g6": "graph6. " + _LOAD.format("networkx.read_graph6"),
    "s6": "sparse6. " + _LOAD.format("networkx.read_sparse6"),
    "gmx": "GMX, with a gene set in each column. Transpose it, and save it as .gmt.",
}
_START_CHARACTERS = 2**14
_FIRST_LINES = 20
_LIBSVM_ROW = re.compile(r"\s*[-+]?[\d.][-+\d.,eE]*+(\s++(qid|\d++):[^\s:]++)*+\s*(#.*)?")
_GMT_ROW = re.compile(r"[^\t]+\t(na|https?://[^\t]+)\t", re.IGNORECASE)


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
    for mark, what in _TEXT:
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{file.name} is {what}")
    if not start and file.url.endswith(".parquet"):
        raise InputError(f"{file.name} is empty, so its export failed. Export it again.")
    ending = re.search(r"\.(\w+)(\.(gz|bz2|xz|zst|zstd|zip|txt|tsv))*$", file.url.lower())
    extension = ending[1] if ending else ""
    if extension in _EXTENSIONS:
        raise InputError(f"{file.name} is {_EXTENSIONS[extension]}")
    if _is_metis(text, whole, named=extension == "graph"):
        raise InputError(f"{file.name} is {_METIS}")
    return _EXTENSION_KINDS.get(extension) or _kind_of_rows(text)


def count_titles(text: str, marks: str) -> int:
    """How many lines at the top are words with none of the `marks` that a row would have."""
    line = rf"[^\W\d][^\n{marks}]*+[{marks}]*+\n\s*+"
    titles = re.match(rf"\s*+({line}){{1,{_MOST_TITLES}}}(?=\S)", text)
    return titles[0].count("\n") if titles else 0


def _kind_of_rows(text: str) -> str:
    lines = text.split("\n", _FIRST_LINES)[:_FIRST_LINES]
    rows = _uncommented(lines[count_titles(text, ":") :])
    if any(row.count(":") > 1 for row in rows) and all(map(_LIBSVM_ROW.fullmatch, rows)):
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
