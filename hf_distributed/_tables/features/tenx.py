"""A 10x Genomics folder: a Matrix Market file of features by cells, and a list of each."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import scipy.io
from scipy import sparse

from ..._runtime.errors import InputError, some
from ..files.find import File
from ..files.guards import check_held, parsing
from ..files.sniff import read_head
from ..rows.dialect import split
from ..rows.lines import read_lines, spans, utf8_chunks
from .labelled import LabelledMatrix

# GEO puts a sample's accession before each name.
_ROLES = {
    "matrix": r"matrix\.mtx",
    "features": r"(features|genes)\.[tc]sv",
    "barcodes": r"barcodes\.[tc]sv",
}
_ENTRY_BYTES = 16  # a value and its two indices
_LABEL_BYTES = 100
_CURE = "Export it as a long table in Parquet, which is read in pieces."


@dataclass(frozen=True)
class TenxFiles:
    matrix: File
    features: File
    barcodes: File


def find_tenx(files: list[File]) -> TenxFiles | None:
    """The three files of a 10x folder, if `files` are those of one."""
    by_role = {
        role: [file for file in files if re.search(rf"{pattern}(\.\w{{2,4}})?$", file.url)]
        for role, pattern in _ROLES.items()
    }
    if not by_role["matrix"] or len(files) == 1:
        return None
    for role, matches in by_role.items():
        if len(matches) != 1:
            raise InputError(
                f"A 10x folder has one each of matrix.mtx, features.tsv and barcodes.tsv, and "
                f"this has {len(matches)} for the {role}: {some(f.name for f in matches or files)}."
                " Name the folder of one sample."
            )
    return TenxFiles(by_role["matrix"][0], by_role["features"][0], by_role["barcodes"][0])


def read_tenx(files: TenxFiles, encoding: str | None) -> LabelledMatrix:
    """Read the counts, with the features named by symbol and by id."""
    name, head = files.matrix.name, read_head(files.matrix, encoding)
    size = re.search(r"(?m)^\s*(\d{1,18})[ \t]+(\d{1,18})[ \t]+(\d{1,18})\s*$", head.text)
    if head.kind != "matrix" or not size or "coordinate" not in head.text.lstrip()[:80].lower():
        raise InputError(f"{name} is not a sparse Matrix Market file. Export it again.")
    n_features, n_cells, entries = map(int, size.groups())
    check_held(name, _ENTRY_BYTES * entries + _LABEL_BYTES * (n_features + n_cells), _CURE)
    features = _rows(files.features, encoding, n_features, "rows")
    barcodes = _rows(files.barcodes, encoding, n_cells, "columns")
    with parsing(name, "Matrix Market"):
        stream = io.BufferedReader(_Stream(utf8_chunks(spans(head, divisible=False)[0])))
        X = sparse.csr_array(scipy.io.mmread(stream).T)
    labels = {"id": _column(features, 0)}
    if all(len(row) > 1 for row in features):
        labels = {"symbol": _column(features, 1)} | labels
    return LabelledMatrix(X, labels, _column(barcodes, 0))


def _rows(file: File, encoding: str | None, count: int, axis: str) -> list[list[str]]:
    head = read_head(file, encoding)
    sep = "\t" if "\t" in head.text else max(",;", key=head.text.count)
    rows: list[list[str]] = []
    for lines, _ in read_lines(spans(head, divisible=False)[0]):
        rows += filter(any, (split(line, sep) for line in lines.to_pylist()))
        if len(rows) > count:
            break
    if len(rows) != count:
        raise InputError(
            f"{file.name} must have a row for each of the matrix's {count:,} {axis}, and has "
            f"{'more' if len(rows) > count else f'{len(rows):,}'}. It takes no header or title."
        )
    return rows


def _column(rows: list[list[str]], k: int) -> pa.Array:
    return pa.array([row[k] for row in rows], pa.large_string())


class _Stream(io.RawIOBase):
    """Decoded chunks as a file for SciPy, which wants its banner on the very first line."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.chunks, self.left = chunks, memoryview(next(chunks, b"").lstrip())

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self.left = self.left or memoryview(next(self.chunks, b""))
        count = min(len(buffer), len(self.left))
        buffer[:count], self.left = self.left[:count], self.left[count:]
        return count
