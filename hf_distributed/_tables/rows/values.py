"""Numbers: telling the decimal mark, and converting cells to finite floats."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._runtime.errors import InputError
from .headers import MISSING, is_number
from .ids import decoded, first_true, is_text
from .pieces import RowBlock

_FLOAT = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def guess_decimal(name: str, cells: Iterable[str], sep: str) -> str:
    """The decimal mark of a file, from the cells that should be numbers."""
    marked = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    unclear = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})")  # 1,234 may be over a thousand
    clear = [cell for cell in marked if not unclear.fullmatch(cell)]
    if clear:
        commas = sum(cell.count(",") == 1 and cell.rfind(",") > cell.rfind(".") for cell in clear)
        return "," if 2 * commas > len(clear) else "."
    for cell in marked:
        if "," in cell or sep == ";":
            raise InputError(
                f"{name}: the mark in {cell!r} could be a decimal mark or separate thousands. "
                "Pass decimal= (--decimal) as '.' or ','."
            )
    return "."


def block_floats(block: RowBlock, columns: Sequence[int], advice: str = "") -> np.ndarray:
    """Columns of a block as a finite array (rows, columns). `advice` is for text among them."""
    values = loose_floats(block, columns, advice)
    finite = np.isfinite(values)
    if not finite.all():
        row, j = divmod(int(finite.argmin(axis=None)), len(columns))
        raise not_a_number(block, row, columns[j], advice)
    return values


def loose_floats(block: RowBlock, columns: Sequence[int], advice: str = "") -> np.ndarray:
    """Columns of a block as an array, with NaN for each cell that is not a number."""
    n_rows = len(block.columns[0])
    arrays = [block.columns[i] for i in columns]
    if len(arrays) > 1 and all(array.type == pa.large_string() for array in arrays):
        # One conversion for them all: a wide block has many short columns.
        flat = _parse(pa.concat_arrays(arrays), block)
        return np.array(flat.reshape(len(arrays), n_rows).T, order="C")
    values = np.empty((n_rows, len(arrays)), order="F")
    for j, column in enumerate(columns):
        values[:, j] = _floats(block, column, advice)
    return values


def not_a_number(block: RowBlock, row: int, column: int, advice: str) -> InputError:
    """The error for a cell that should be a finite number."""
    return block.error(row, column, _problem(block.columns[column][row].as_py(), block, advice))


def _floats(block: RowBlock, column: int, advice: str) -> np.ndarray:
    array = decoded(block.columns[column])
    kind = array.type
    if is_text(kind):
        return _parse(array.cast(pa.large_string()), block)
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if not any(check(kind) for check in (*checks, pa.types.is_null)):
        raise block.error(0, column, f"it holds {kind} values, not numbers.{advice}")
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _parse(text: pa.Array, block: RowBlock) -> np.ndarray:
    """Text as floats, with NaN for whatever is not a number."""
    if block.grouped:
        mark = "." if block.decimal == "," else ","
        groups = f"[{mark} '\xa0\u202f\u2019]"
        pattern = rf"^[-+]?[1-9]\d{{0,2}}({groups}\d{{3}})+([{block.decimal}]\d*)?$"
        grouped = pc.match_substring_regex(text, pattern)
        if first_true(grouped) is not None:
            text = pc.if_else(grouped, pc.replace_substring_regex(text, groups, ""), text)
    if block.decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(text)), "\u2212", "-")
        for word, digit in (("true", "1"), ("false", "0")):
            text = pc.if_else(pc.equal(text, word), digit, text)
        text = pc.if_else(pc.match_substring_regex(text, _FLOAT), text, "nan")
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _problem(value: object, block: RowBlock, advice: str) -> str:
    text = "" if value is None else str(value)
    if text.lower() in MISSING:
        shown = f" ({text!r})" if text else ""
        return f"the value is missing{shown}. Fill it in or drop the row."
    if re.fullmatch(r"(?i)[-+]?(inf|infinity|[\d.]+e\+?\d{3,})", text):
        return f"{text!r} is not finite. Mend or drop the row."
    if re.fullmatch(r"[-+]?[\d.,\s'\u2019]+", text) and not re.fullmatch(r"\d+\.\d\d?\.\d+", text):
        return (
            f"{text[:80]!r} is not a plain number with the decimal mark {block.decimal!r}. Pass "
            "decimal= (--decimal), which also allows thousands separators."
        )
    return f"{text[:80]!r} is not a number.{advice}"
