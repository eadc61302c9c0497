"""AnnData's h5ad files. Only `X`, `obs` and `var` are read."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ..._runtime.errors import InputError
from ..files.find import File, open_raw
from ..files.guards import check_held, import_extra, parsing
from .labelled import INDEX, LabelledMatrix

_ELEMENTS = ("X", "obs", "var")
_DEPTH = 4  # of groups within an element; AnnData writes at most three
_CURE = "Save a subset of it, or export it as a long table in Parquet, which is read in pieces."


def read_h5ad(file: File) -> LabelledMatrix:
    """Read `X`, named by `var` and `obs`."""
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
