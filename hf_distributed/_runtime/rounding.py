"""Telling a column that varies from one that is constant up to rounding."""

import numpy as np

DOUBLE_ROUNDING = 1e-12  # the relative error after many operations in double precision
SINGLE_ROUNDING = 16 * float(np.finfo(np.float32).eps)  # that of a sum in single precision
_EXACT_COUNTS = 2**24  # up to here, single precision holds every whole number


def only_rounding(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """For each column, whether rounding alone can explain the range of its values.

    The values tell which precision made them, so that no container or file format changes the
    answer. Whole numbers that are close together, such as timestamps, are no rounding.
    """
    size, span = np.maximum(np.abs(least), np.abs(greatest)), greatest - least
    constant = np.asarray(span <= DOUBLE_ROUNDING * size)
    near = np.flatnonzero(~constant & (span <= SINGLE_ROUNDING * size))
    ends = np.array([least[near], greatest[near]], float)
    with np.errstate(over="ignore"):
        single = ends.astype(np.float32)
    exact = (single == ends).all(axis=0)
    printed = (single.astype(str).astype(float) == ends).all(axis=0)  # as a text file has them
    whole = (ends % 1 == 0).all(axis=0)
    constant[near] = np.where(whole, exact & (size[near] > _EXACT_COUNTS), exact | printed)
    return constant
