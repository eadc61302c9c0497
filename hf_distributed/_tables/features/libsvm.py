"""LIBSVM (SVMlight) files. A row has a label, and then index:value for each cell that is not 0."""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_COLUMNS
from ..files.guards import check_held
from ..files.sniff import Head, count_titles
from ..rows.lines import Span, read_lines, spans, to_offsets
from .labelled import INDEX, LabelledMatrix

LABEL = "label"
_ENTRY_BYTES = 16
_CURE = "Export it as a long table in Parquet, which is read in pieces."
_FAULTS = (ValueError, OverflowError)


def read_libsvm(heads: Sequence[Head], skip: int | None) -> LabelledMatrix:
    """Read the files in order. Each feature's id is its index as written."""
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
