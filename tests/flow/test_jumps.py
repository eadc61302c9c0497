"""Weighted jumps, against the first release's endpoints and against a plain search."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hf_distributed as hf
from hf_distributed._flow.jumps import JumpTable
from hf_distributed._flow.walks import Walk, Walkers
from hf_distributed._graph.hashing import GOLDEN, mix
from hf_distributed._graph.oracle import Neighborhoods

# Release 0.1.0 wrote this file. It holds the edges too, so that no generator has to repeat them.
RELEASED = Path(__file__).parents[1] / "stored/weighted-endpoints.npz"


@pytest.mark.parametrize("weights", ["even", "skewed", "extreme"])
def test_endpoints_are_as_released(tmp_path, weights):
    with np.load(RELEASED) as stored:
        edges = pd.DataFrame({name: stored[name] for name in ("src", "dst", weights)})
        graph = hf.ingest(edges, tmp_path / "g", weight=weights, vertices=[999], n_partitions=3)
        for laplacian in ("random-walk", "combinatorial"):
            t, expected = (stored[f"{weights} {laplacian} {part}"] for part in ("t", "endpoints"))
            for k, sources in enumerate((None, [0])):
                path = tmp_path / f"{laplacian}{k}"
                found = hf.simulate(graph, path, float(t), 16, laplacian, 5, sources).endpoints()
                assert np.array_equal(found, expected[:1] if sources else expected)


@pytest.mark.parametrize("total", [1.0, 0.7, 3e-320, 1e308, np.inf])
@pytest.mark.parametrize("degree", [1, 2, 8, 9, 40, 3000])
def test_draws_that_fall_on_a_boundary_pick_as_a_plain_search_does(degree, total):
    keys = np.random.default_rng(degree).integers(2**64, size=600, dtype=np.uint64)
    shares = np.array([int(mix(key)) >> 11 for key in keys + GOLDEN]) / 2**53
    # Each running weight is a walker's own draw, or the float on either side of it.
    marks = shares * min(total, 1e308)
    near = np.c_[marks, np.nextafter(marks, 0), np.nextafter(marks, np.inf), marks, marks * 0.99]
    running = np.r_[np.sort(np.minimum(near.ravel()[: degree - 1], total)), total]
    expected = np.searchsorted(running[:-1], shares * total, "right")
    lists = Neighborhoods(np.array([0, degree]), np.arange(degree, dtype=np.int32), running)
    walkers = Walkers(keys, np.zeros(600, np.int32), np.ones(600, np.uint8))
    Walk(1.0, 1, "random-walk", 0).within(JumpTable.of(lists), 0, walkers)
    assert np.array_equal(walkers.vertex, expected)
