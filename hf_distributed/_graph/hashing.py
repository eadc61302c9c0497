"""Hashes of ids and neighbour lists. Stored data depends on them, so they never change."""

import numpy as np
import pyarrow as pa

from .._runtime.jit import kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def mix(x: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser: a bijection in which every bit affects every other."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def hash_ids(ids: pa.Array) -> np.ndarray:
    """A 64-bit word for each id: an integer's own bits, or a hash of a string's bytes."""
    if pa.types.is_integer(ids.type):
        return ids.to_numpy().astype(np.uint64)
    if not len(ids):
        return np.empty(0, np.uint64)
    _, offsets, text = ids.buffers()
    bounds = np.frombuffer(offsets, np.int64)[ids.offset : ids.offset + len(ids) + 1]
    return _hash_strings(bounds.copy(), np.frombuffer(text or b"", np.uint8).copy())


@kernel
def _hash_strings(bounds: np.ndarray, text: np.ndarray) -> np.ndarray:
    hashes = np.empty(len(bounds) - 1, np.uint64)
    for k in range(len(hashes)):
        state = GOLDEN
        for at in range(bounds[k], bounds[k + 1]):
            state = mix(state + np.uint64(text[at])) + GOLDEN
        hashes[k] = state
    return hashes


@kernel
def hash_rows(
    vertices: np.ndarray, offsets: np.ndarray, targets: np.ndarray, weight_bits: np.ndarray
) -> np.ndarray:
    """A hash of each vertex with its neighbours. `weight_bits` is empty if unweighted."""
    hashes = np.empty(len(vertices), np.uint64)
    one = np.uint64(0x3FF0000000000000)  # the bits of 1.0
    for k in range(len(vertices)):
        total = mix(np.uint64(vertices[k]) + GOLDEN)
        for at in range(offsets[k], offsets[k + 1]):
            bits = weight_bits[at] if len(weight_bits) else one
            total += mix((np.uint64(targets[at]) + np.uint64(1)) * GOLDEN ^ bits)
        hashes[k] = mix(total)
    return hashes


@kernel
def hash_sum(first: np.ndarray, second: np.ndarray) -> np.uint64:
    """A hash of a set of pairs. The hashes of disjoint sets add up, modulo 2**64."""
    total = np.uint64(0)
    for k in range(len(first)):
        total += mix(mix(first[k] + GOLDEN) ^ second[k])
    return total
