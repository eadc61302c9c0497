"""The exact heat kernel, as a dense matrix. For small graphs only."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

_NOISE = 1e-14  # smaller entries are the rounding error of the eigenvectors


def heat_kernel(adjacency: sp.csr_array, t: float, laplacian: str) -> np.ndarray:
    """``exp(-t L)``. Row j is the distribution of a walk from j, and sums to 1."""
    kernel = np.eye(adjacency.shape[0])
    labels = connected_components(adjacency, directed=False)[1]
    # One component at a time, so that no rounding error leaks heat between them.
    for label in np.flatnonzero(np.bincount(labels) > 1) if t else []:
        members = np.flatnonzero(labels == label)
        weights = adjacency[members][:, members].toarray()
        degree = weights.sum(axis=1)
        # D^-1 L is not symmetric, but it is similar to D^-1/2 L D^-1/2.
        root = np.sqrt(degree) if laplacian == "random-walk" else np.ones(len(members))
        values, vectors = scipy.linalg.eigh((np.diag(degree) - weights) / np.outer(root, root))
        values[0] = 0
        block = (vectors * np.exp(-t * np.maximum(values, 0))) @ vectors.T
        block = np.where(block < _NOISE, 0, block) * root
        kernel[np.ix_(members, members)] = block / block.sum(axis=1, keepdims=True)
    return kernel
