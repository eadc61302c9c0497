"""Lines that are not delimited cells as they stand: printed tuples, adjacency lists and triples.

A *form* rewrites such lines as cells, by regular expressions that Python and Arrow read alike.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError
from .find import File
from .sniff import extension_of

ITEM_SEP = "\x02"  # between the items of a list within a cell, as in Hive
LIST_OPENER = r"(?:\[|\{|(?:List|WrappedArray|ArraySeq|CompactBuffer|ArrayBuffer|Set|Vector)\()"
NAME_IT_ADJLIST = (
    " If each row is a vertex and its neighbours, it is an adjacency list: end its name in "
    ".adjlist, or load it with networkx.read_adjlist and pass the graph."
)
_MOST_TITLES = 3

Step = tuple[str, str]  # a pattern and its replacement


@dataclass(frozen=True)
class Form:
    """How to rewrite lines, all of which must match `pattern`, as cells with `sep` between."""

    name: str
    pattern: str
    steps: tuple[Step, ...]
    sep: str = "\t"

    @property
    def listing(self) -> bool:
        """Whether its second cell is a list."""
        return self.name == _LISTS

    def count_titles(self, lines: Sequence[str]) -> int:
        """How many lines at the top are words, and not of this form."""
        top = [line.strip() for line in lines[:_MOST_TITLES]]
        rows = (k for k, line in enumerate(top) if re.fullmatch(self.pattern, line))
        count = next(rows, len(top))
        words = all(line.lstrip('"')[:1].isalpha() for line in top[:count])
        return count if words and 2 * count < len(lines) else 0

    def rewrite_sample(self, name: str, lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
        """The first lines of a file, each with its number, as cells and without any titles."""
        titles = self.count_titles([line for _, line in lines])
        numbers, texts = zip(*lines[titles:], strict=True)
        cells = self.rewrite(pa.array(texts), lambda row: f"{name}, row {numbers[row] + 1}")
        return list(zip(numbers, cells.to_pylist(), strict=True))

    def rewrite(self, lines: pa.Array, locate: Callable[[int], str]) -> pa.Array:
        """The lines as cells, without line feeds."""
        lines = pc.utf8_trim_whitespace(lines)
        fits = pc.match_substring_regex(lines, f"^(?:{self.pattern})$")
        if (row := pc.index(fits, False).as_py()) >= 0:
            raise InputError(
                f"{locate(row)}: {lines[row].as_py()[:80]!r} does not fit the other rows, which "
                f"are {self.name}. Mend the row (the file may be cut off)."
            )
        for pattern, replacement in self.steps:
            lines = pc.replace_substring_regex(lines, pattern, replacement)
        return lines


FormRule = Callable[[File, Sequence[str]], Form | None]

_UNWRAP = (r"^(?:Edge)?[(\[] *(.*?) *[)\]],?$", r"\1")
_REQUOTE = ((r"(^|,) *u?'([^'\"]*)'", r'\1"\2"'), (r'(^|,) +"', r'\1"'))
_CELL = r"(?:[^()\[\]]|\([^(),]*\))"  # an id may have brackets of its own, as Mercury_(planet) has
_FIRST_CELL = r"(?:[^()\[\],]|\([^(),]*\))"  # with no comma, which keeps the matching linear
_TUPLES = (
    Form(
        "tuples",
        rf"(?:Edge)?\({_FIRST_CELL}*,{_CELL}*\),?|\[[^\[\],]*,[^\[\]]*\]",
        (_UNWRAP, *_REQUOTE),
        ",",
    ),
    Form(
        "tuples within tuples",
        r"\(\([^(),]*,[^()]*\),[^()]*\)|\([^(),]*, ?\([^(),]*,[^(),]*\)\)",
        ((r"[()]", ""), *_REQUOTE),
        ",",
    ),
)
_LISTS = "lists of neighbours"
_ID = r"(?:u?'[^']*'|[^\s,:()\[\]\"']+)"
_BRACKETED = Form(
    _LISTS,
    rf"\({_ID}, ?{LIST_OPENER}.*[\])}}]\)|{_ID}[,: ] ?{LIST_OPENER}.*[\])}}],?",
    ((r"^\((.*)\)$|,$", r"\1"), (r"^(?:u?'([^']*)'|([^\s,:]+))[,: ] ?", "\\1\\2\t")),
)
_TERM = r"(?:<[^\s>]*>|_:\S+)"
_TRIPLES = Form(
    "RDF triples, each joining its subject to its object unless that is a literal",
    rf'{_TERM}\s+<[^\s>]*>\s+(?:{_TERM}|").*\.',
    # A loop keeps the subject of a literal as a vertex.
    ((r'^(\S+)\s+\S+\s+".*', r"\1 _ \1"), (r"^(\S+)\s+\S+\s+(<[^>]*>|\S*[^\s.]).*", "\\1\t\\2")),
)


def _adjacency(pattern: str, marks: str, *first: Step) -> Form:
    """The form of lines of ids with `marks` between them, once the `first` steps are taken."""
    steps = (
        *first,
        (f"[{marks}]+$", ""),
        (f" *[{marks}][ {marks}]*", ITEM_SEP),
        (f"^([^{ITEM_SEP}]*){ITEM_SEP}?(.*)$", "\\1\t[\\2]"),
    )
    return Form(_LISTS, pattern, steps)


def _marks(text: str) -> str:
    """What separates the ids of a list. An id may have spaces in it if something else does."""
    if not re.search(r"[^\W\d]", text):
        return r" \t,;|"
    if re.search(r"\t[^\t\n]+\t", text):
        return r"\t"
    return r"\t" + next((mark for mark in ",;" if mark in text), " ")


def _fits(form: Form, lines: Sequence[str]) -> bool:
    rows = lines[form.count_titles(lines) :]
    return bool(rows) and all(re.fullmatch(form.pattern, row.strip(), re.ASCII) for row in rows)


def table_form(file: File, lines: Sequence[str]) -> Form | None:
    """The form of any table: tuples, as Spark's saveAsTextFile prints them."""
    if all(re.match(r"Row\(\w+=", line) for line in lines):
        raise InputError(
            f"{file.name} has Spark's rows as printed. Save them with df.write.parquet."
        )
    return next((form for form in _TUPLES if _fits(form, lines)), None)


def edge_form(file: File, lines: Sequence[str]) -> Form | None:
    """The form of an edge list, if its lines are marked as tuples or as lists of neighbours."""
    text = "\n".join(lines)
    if _fits(_BRACKETED, lines) and re.search(r"[\[({]([\])}]|[^\n\[({]*[, ][^\n]*[\])}])", text):
        return _BRACKETED
    marks = _marks(text)
    colon = _adjacency(r"[^\s:,]+ ?:(?:\s.*)?", marks, (r"^([^\s:]+) ?:", "\\1\t"), (" -1$", ""))
    arrow = _adjacency(r"\S+ [-=]>(?: .*)?", marks, (r"^(\S+) [-=]>", "\\1\t"))
    tight = _adjacency(r"\d+:[\d, ]*", marks, (":", "\t"))
    if _fits(colon, lines):
        return colon
    # With as many cells in each row, these may be an edge and its weight, or a time of day.
    if len(widths := {len(re.split(r"[\s,]+", line.strip())) for line in lines}) > 1:
        listed = max(widths) > 3 and not re.search(r"\d\.\d", text)
        if (listed and _fits(arrow, lines)) or _fits(tight, lines):
            return arrow if _fits(arrow, lines) else tight
    if extension_of(file) == "adjlist":
        spaced = all(re.match(r"\s*[^\s,;]+(\s|$)", line) for line in lines)
        first = [(r"^(\S+) ", "\\1\t")] if spaced and "\t" not in text else []
        return _adjacency(".*", marks, (r"\s+#.*", ""), *first)
    return table_form(file, lines)


def graph_form(file: File, lines: Sequence[str]) -> Form | None:
    """The form of a graph whose columns the user has not named."""
    if _fits(_TRIPLES, lines):
        return _TRIPLES
    if form := edge_form(file, lines):
        return form
    plain = _adjacency(r"\d[\d\s,;]*", r" \t,;")
    if not _fits(plain, lines):
        return None
    body = lines[plain.count_titles(lines) :]
    rows = [re.findall(r"\d+", line) for line in body]
    firsts, widths = [row[0] for row in rows], {len(row) for row in rows}
    weighted = any(re.match(r"\s*(\d+[ \t;]+){2,}\d+,\d", line) for line in body)  # a decimal comma
    if weighted or len(widths) == 1 or len(set(firsts)) < len(rows):
        return None
    # Rows of uneven length may also be communities, baskets, or edges with a cell missing.
    padded = any(line.rstrip(" ")[-1] in ",;" for line in body)
    counting = any(firsts == [str(k + start) for k in range(len(rows))] for start in (0, 1))
    named = re.search(r"(?i)(?<![a-z])adj|neighbo", "/".join(file.url.split("/")[-2:]))
    if not (named or (counting and len(widths) > 2 and not padded)):
        return None
    if all(row[1:2] == [str(len(row) - 2)] for row in rows):  # the number of neighbours comes first
        return _adjacency(plain.pattern, r" \t,;", (r"^(\d+)\D+\d+", r"\1"))
    counts_first = len({len(row) for row in rows[1:]}) == 1 and len(rows[0]) < len(rows[1])
    repeats = any(len(set(row[1:])) < len(row) - 1 for row in rows)  # as in a matrix
    return None if counts_first or repeats else plain
