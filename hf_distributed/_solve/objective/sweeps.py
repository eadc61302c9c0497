"""Pulling from the terms and pushing to them, block by block, in as few sweeps as will do.

With smoothness and one response, each term has two numbers, and one sweep moves them as a pair.
"""

import numpy as np

from ..blocks.heat_rows import HeatRows
from ..blocks.packed_rows import PackedRows
from .penalty import Heat, Majoriser


def pull_block(
    rows: HeatRows | PackedRows, majoriser: Majoriser
) -> tuple[np.ndarray, list[np.ndarray]]:
    """``P @ g``, and ``P @ g_mu`` for each of its rows."""
    if len(majoriser.pairs):
        pulled = rows.pull_pairs(majoriser.pairs[0])
        return pulled.real, [pulled.imag]
    # Each row of P sums to 1, so a pure ridge has no weights to pull.
    weight = rows.pull(majoriser.g[0]) if len(majoriser.g) else np.ones(len(rows))
    return weight, [rows.pull(g_mu) for g_mu in majoriser.g_mu]


class Pusher:
    """Sums the heat of blocks of features. `n_smooth_rows` is how many rows `first` has."""

    def __init__(self, n_terms: int, n_smooth_rows: int) -> None:
        self.sums: np.ndarray | Heat = (
            np.zeros(n_terms, complex)
            if n_smooth_rows == 1
            else Heat(np.zeros(n_terms), np.zeros((n_smooth_rows, n_terms)))
        )

    def push(self, rows: HeatRows | PackedRows, beta: np.ndarray) -> None:
        if not isinstance(self.sums, Heat):
            rows.push_pairs(beta[0], self.sums)
            return
        rows.push(np.einsum("cj,cj->j", beta, beta), self.sums.heat)
        for first, row in zip(self.sums.first, beta, strict=False):
            rows.push(row, first)

    def heat(self) -> Heat:
        if isinstance(self.sums, Heat):
            return self.sums
        return Heat(self.sums.real, self.sums.imag[None])  # views, since a lane has little room
