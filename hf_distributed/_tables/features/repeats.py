"""Combining or refusing the entries that share a sample and a feature."""

import numpy as np
import pyarrow as pa

from ..._runtime.errors import InputError, check_choice

REPEATS = ("sum", "max", "once")
Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values


class RepeatedEntry(Exception):
    """A cell of X is given twice. The arguments are its row and its column."""


def check_repeats(repeats: object) -> str | None:
    return None if repeats is None else check_choice("repeats= (--repeats)", repeats, REPEATS)


def combine_cells(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, repeats: str | None
) -> Cells:
    """One entry for each cell. Results for parts of a table can be combined again.

    Raises `RepeatedEntry` for any repeat if there is no rule, and under "once" for repeats that
    differ, since rows that are spread over files have no first or last.
    """
    cells = columns.astype(np.int64) << 32 | rows
    ordered = np.sort(cells)  # which is several times as fast as finding the order
    again = ordered[1:] == ordered[:-1]
    if not again.any():
        return rows, columns, values
    refused = again
    if repeats is not None:
        order, starts = np.argsort(cells), np.flatnonzero(np.r_[True, ~again])
        values, firsts = values[order], order[starts]
        if repeats != "once":
            reduce = np.add if repeats == "sum" else np.maximum
            return rows[firsts], columns[firsts], reduce.reduceat(values, starts)
        if not (refused := again & (values[1:] != values[:-1])).any():
            return rows[firsts], columns[firsts], values[starts]
    column, row = divmod(int(ordered[refused.argmax()]), 2**32)
    raise RepeatedEntry(row, column)


def repeats_advice(repeats: str | None) -> str:
    if repeats is None:
        return "Say how to combine them with repeats= (--repeats): sum, max or once."
    return (
        "Their values differ, so neither can stand for both. Pass repeats= (--repeats) as sum or "
        "max, or add --value none to count each pair as 1."
    )


def repeated_cell(sample: pa.Scalar, feature: pa.Scalar, repeats: str | None = None) -> InputError:
    return InputError(
        f"The long table has more than one row for sample {sample.as_py()!r} and feature "
        f"{feature.as_py()!r}. {repeats_advice(repeats)}"
    )
