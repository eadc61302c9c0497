"""Adjacency matrices saved by NumPy or SciPy."""

import io
import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from ..._runtime.errors import InputError, some
from ..files.find import open_bytes, open_raw
from ..files.guards import check_held, expanded_bytes, parsing
from ..files.sniff import Head

_CURE = "Export the edges as Parquet, which is read in pieces."
_HEADER_BYTES = 2**14  # NumPy refuses a longer one


def read_array(head: Head) -> np.ndarray | sparse.sparray:
    """The one matrix in a .npy or .npz file. Pickled objects are never loaded."""
    name = head.file.name
    if head.kind == "npy":
        with open_bytes(head.file) as (stream, _), parsing(name, ".npy"):
            check_held(name, _claimed_bytes(stream), _CURE)
        with open_bytes(head.file) as (stream, _), parsing(name, ".npy"):
            return npy.read_array(stream, allow_pickle=False)
    with open_raw(head.file) as raw, parsing(name, ".npz"), zipfile.ZipFile(raw) as archive:
        members = archive.namelist()
        claimed = sum(_claimed_bytes(archive.open(member)) for member in members)
        check_held(name, max(claimed, expanded_bytes(archive)), _CURE)
        if len(members) == 1:
            return npy.read_array(archive.open(members[0]), allow_pickle=False)
        if "format.npy" not in members:
            raise InputError(
                f"{name} holds the arrays {some(member[:-4] for member in members)}. Save the "
                "adjacency matrix alone, with scipy.sparse.save_npz or numpy.save."
            )
        raw.seek(0)
        matrix = sparse.load_npz(raw)
        if hasattr(matrix, "check_format"):  # SciPy's kernels trust the indices
            matrix.check_format(full_check=True)
        return matrix


def _claimed_bytes(stream: IO[bytes]) -> int:
    """The size that an array's header gives, which NumPy would allocate before it reads."""
    header = io.BytesIO(stream.read(_HEADER_BYTES))
    old = npy.read_magic(header) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(header)
    return math.prod(shape) * dtype.itemsize
