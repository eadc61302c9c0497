"""A feature matrix in memory with its labels, which is what h5ad, 10x and LIBSVM files give."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ..._runtime.errors import InputError, some
from ..rows.ids import as_ids

INDEX = "index"  # what the first labels of the features are called, if they have no other name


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
