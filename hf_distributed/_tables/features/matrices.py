"""The sources of features that are not tables, and are read whole: h5ad, 10x and LIBSVM."""

import io
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.io
from scipy import sparse

from ..._runtime.errors import InputError, some
from ..._runtime.limits import MAX_COLUMNS
from ..._runtime.store.urls import redact
from ..files.find import File, find_files, open_raw
from ..files.guards import check_held, import_extra, parsing
from ..files.sniff import Head, count_titles, read_head
from ..options import TextOptions
from ..rows.dialect import split
from ..rows.ids import as_ids
from ..rows.lines import Span, read_lines, spans, to_offsets, utf8_chunks
from ..rows.pieces import Input

INDEX = "index"  # what the first labels of the features are called, if they have no other name
_ELEMENTS = ("X", "obs", "var")
_DEPTH = 4  # of groups within an element; AnnData writes at most three
# GEO puts a sample's accession before each name.
_ROLES = {
    "matrix": r"matrix\.mtx",
    "features": r"(features|genes)\.[tc]sv",
    "barcodes": r"barcodes\.[tc]sv",
}
_LABEL_BYTES = 100
LABEL = "label"
_ENTRY_BYTES = 16  # a value and its two indices
_CURE = "Export it as a long table in Parquet, which is read in pieces."
_FAULTS = (ValueError, OverflowError)


@dataclass(frozen=True)
class LabelledMatrix:
    """`X` has a row for each sample. `labels` has each way in which the features are named."""

    X: np.ndarray | sparse.csr_array
    labels: dict[str, pa.Array]
    samples: pa.Array | None = None
    columns: pd.DataFrame = field(default_factory=pd.DataFrame)  # about the samples


def is_anndata(data: object) -> bool:
    """Whether `data` is an AnnData object. Whoever has one has imported its library."""
    return "anndata" in sys.modules and isinstance(data, sys.modules["anndata"].AnnData)


def from_anndata(data: Any) -> tuple[Any, pa.Array, pa.Array]:
    """An AnnData object's matrix, feature names and sample ids. Sparse or Dask stays so.

    The names are distinct strings. A matrix that is backed by a file is read into memory.
    """
    X = data.X
    if X is None:
        raise InputError("The AnnData object has no X. Set it to one of its layers.")
    if hasattr(X, "to_memory"):
        X = X.to_memory()
    if sparse.issparse(X):  # a view of an AnnData object has array types of its own
        X = (sparse.csc_array if X.format == "csc" else sparse.csr_array)(X)
    elif not hasattr(X, "dask"):
        X = X if np.ma.isMaskedArray(X) else np.asarray(X)
    if data.var_names.has_duplicates:
        repeated = data.var_names[data.var_names.duplicated()].unique()
        raise InputError(
            f"The AnnData object repeats the var_names {some(repeated)}. Call its "
            "var_names_make_unique()."
        )
    return X, as_ids(data.var_names.astype(str)), as_ids(data.obs_names.astype(str))


@dataclass(frozen=True)
class MatrixInput(Input):
    """An opened source that has no pieces. Nothing is parsed until `read` is called."""

    kind: str  # "h5ad", "10x" or "libsvm"
    read: Callable[[], LabelledMatrix]


def open_matrix(path: str, options: TextOptions) -> MatrixInput | None:
    """Open `path` if it is in one of these formats."""
    files, roots = find_files(path)
    read: Callable[[], LabelledMatrix]
    if tenx := find_tenx(files):
        kind, read = "10x", partial(read_tenx, tenx, options.encoding)
        files = [tenx.matrix, tenx.features, tenx.barcodes]
    elif (kind := read_head(files[0], options.encoding, options.skip_rows or 0).kind) == "libsvm":
        read = partial(_read_libsvm, files, options)
    elif kind == "h5ad":
        if len(files) > 1:
            raise InputError(f"{redact(path)} has several files. Join them with anndata.concat.")
        read = partial(read_h5ad, files[0])
    else:
        return None
    return MatrixInput([], [file.url for file in files], roots, [], kind, read)


def _read_libsvm(files: list[File], options: TextOptions) -> LabelledMatrix:
    heads = [read_head(file, options.encoding) for file in files]
    return read_libsvm(heads, options.skip_rows)


def read_h5ad(file: File) -> LabelledMatrix:
    """Read `X`, named by `var` and `obs`. Nothing else is read."""
    name = file.name
    h5py = import_extra("h5py", "h5ad", name)
    read_elem = import_extra("anndata.io", "h5ad", name).read_elem
    with open_raw(file) as raw, parsing(name, "h5ad"), h5py.File(raw, "r") as root:
        _check_elements(name, list(root))
        check_held(name, sum(_stored_bytes(name, root, key, _DEPTH) for key in _ELEMENTS), _CURE)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*without encoding metadata")
            X, obs, var = (read_elem(root[key]) for key in _ELEMENTS)
        if not isinstance(obs, pd.DataFrame) or not isinstance(var, pd.DataFrame):
            raise InputError(f"{name} is in an early form of h5ad. Save it again with anndata.")
        if X.shape != (len(obs), len(var)):
            raise ValueError(f"X is {X.shape} for {len(obs)} samples and {len(var)} features")
        if sparse.issparse(X):
            X.check_format(full_check=True)  # SciPy's kernels trust the indices
        X = sparse.csr_array(X) if sparse.issparse(X) else np.asarray(X)
    labels = {INDEX: _text(var.index)}
    labels |= {str(key): _text(column) for key, column in var.items() if column.dtype.kind in "OU"}
    return LabelledMatrix(X, labels, _text(obs.index), obs)


def _text(values: pd.Index | pd.Series) -> pa.Array:
    return pa.array(["" if pd.isna(value) else str(value) for value in values], pa.large_string())


def _check_elements(name: str, keys: list[str]) -> None:
    if set(keys) >= set(_ELEMENTS):
        return
    what = "an HDF5 file that is not h5ad. Export the table as CSV or Parquet."
    if "obs" in keys:
        what = "an h5ad file with no X. Set X to one of its layers, and save it again."
    elif "row_attrs" in keys:
        what = "a Loom file. Convert it with anndata.io.read_loom(path).write_h5ad(out)."
    elif "matrix" in keys:
        what = "10x's HDF5. Give its folder of matrix.mtx.gz, or use scanpy.read_10x_h5."
    elif "mod" in keys:
        what = "a MuData file. Save one of its modalities with write_h5ad."
    raise InputError(f"{name} is {what}")


def _stored_bytes(name: str, group: Any, key: str, depth: int) -> int:
    """The size of an element once it is read. Its content must be within the file."""
    import h5py

    if depth and isinstance(group.get(key, getlink=True), h5py.HardLink):
        item = group[key]
        if isinstance(item, h5py.Group):
            return sum(_stored_bytes(name, item, inner, depth - 1) for inner in item)
        if not item.is_virtual and not item.external:
            return int(item.nbytes)
    raise InputError(f"{name}: {key!r} links to data elsewhere. Save it again with write_h5ad.")


@dataclass(frozen=True)
class TenxFiles:
    """A Matrix Market file of features by cells, and a list of each."""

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


def read_libsvm(heads: Sequence[Head], skip: int | None) -> LabelledMatrix:
    """Read the files in order. Each feature's id is its index as written.

    A row has a label, and then index:value for each cell that is not 0.
    """
    matrices, labels, size = [], [], 0
    for head in heads:
        (span,) = spans(head, divisible=False)
        for lines, numbers in read_lines(
            span, count_titles(head.text, ":") if skip is None else skip
        ):
            X, y = _parse_chunk(span, lines, numbers)
            size += _ENTRY_BYTES * (X.nnz + len(y))
            check_held(head.file.name, size, _CURE)
            matrices.append(X)
            labels.append(y)
    if not sum(X.nnz for X in matrices):
        raise InputError(f"{heads[0].file.name} has no index:value pairs. Export it again.")
    width = max(X.shape[1] for X in matrices)
    for X in matrices:
        X.resize(X.shape[0], width)
    X, y = sparse.vstack(matrices, "csr"), np.concatenate(labels)
    if width <= MAX_COLUMNS:
        ids = np.arange(min(X.indices.min(), 1), width)
        columns = X.indices - ids[0]
    else:  # hashed features, or ids from a database: most indices stand for nothing
        ids, columns = np.unique(X.indices, return_inverse=True)
    X = sparse.csr_array((X.data, columns, X.indptr), (len(y), len(ids)))
    y = y.astype(np.int64) if (y % 1 == 0).all() and np.abs(y).max() < 2**53 else y
    return LabelledMatrix(X, {INDEX: pa.array(ids, pa.int64())}, None, pd.DataFrame({LABEL: y}))


def _parse(lines: pa.Array) -> tuple[sparse.csr_array, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    # By default scikit-learn shifts the indices of a file that happens not to use 0.
    X, y = load_svmlight_file(io.BytesIO(to_offsets(lines)[0].tobytes()), zero_based=True)
    if not (np.isfinite(X.data).all() and np.isfinite(y).all()):
        raise ValueError("a value is missing or not finite")
    return sparse.csr_array(X), y


def _parse_chunk(
    span: Span, lines: pa.Array, numbers: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    try:
        return _parse(lines)
    except _FAULTS as error:
        cause = str(error)[:100].rstrip(".")
    while len(lines) > 1:  # scikit-learn does not say where, so halve the rows
        half = len(lines) // 2
        try:
            _parse(lines[:half])
            lines, numbers = lines[half:], numbers[half:]
        except _FAULTS:
            lines = lines[:half]
    raise InputError(
        f"{span.locate(int(numbers[0]))}: {cause}. A LIBSVM row is one number, and then "
        f"index:value pairs with rising indices under 2**31, but this is "
        f"{lines[0].as_py().strip()[:80]!r}. Mend the row."
    )
