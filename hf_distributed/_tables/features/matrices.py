"""The sources of features that are not tables, and are read whole: h5ad, 10x and LIBSVM."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..._runtime.errors import InputError
from ..._runtime.store.urls import redact
from ..files.find import File, find_files
from ..files.sniff import read_head
from ..options import TextOptions
from ..rows.pieces import Input
from .h5ad import read_h5ad
from .labelled import LabelledMatrix
from .libsvm import read_libsvm
from .tenx import find_tenx, read_tenx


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
