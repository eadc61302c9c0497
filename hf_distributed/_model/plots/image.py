"""Coefficients in their places on a chain, an image or a volume."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..._graph.dictionary import to_numpy
from ..._graph.lattices import as_mask
from ..._runtime.errors import InputError
from ..explain.recorded import Recorded
from ..inputs.ordering import column_roles
from ..record.fitted import Fitted
from .common import BLUE, GREY, LITERAL, axes, one_value, record_of, row_of, short

_SLICES = 36


def image(
    model: Recorded,
    grid: Sequence[int] | ArrayLike,
    *,
    target: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the coefficients on the grid of pixels or voxels that the features came from.

    The columns of X are taken in the order of ``image[mask]``, as `grid_graph` takes them, but
    columns named by their vertices' numbers may be in any order. `unpenalized` ones are left out.
    A volume is drawn as slices along its last axis: the 36 strongest if more hold features.

    Parameters
    ----------
    model : estimator
        Fitted, or loaded.
    grid : tuple of int, or boolean array
        The shape or mask that `grid_graph` was given. One axis gives a line, as for a spectrum.
    target : optional
        Which of several classes or responses to draw. By default, the norm over all of them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record, mask = record_of(model), as_mask(grid)
    coef = record.coef[:, _columns(model, record, int(mask.sum()))]
    coef = coef if target is None else coef[[row_of(record, target)]]
    cells, (values, meaning) = np.full(mask.shape, np.nan), one_value(coef)
    cells[mask] = values
    title = "Coefficients" if target is None else f"Coefficients for {short(target)}"
    if record.classes is not None and len(record.classes) == 2:
        meaning += f" (positive favours {short(record.classes[1])})"
    elif record.kind == "survival":
        meaning += " (positive is higher risk)"

    ax = axes(ax, (6.4, 4.8))
    if mask.ndim == 1:
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.plot(cells, color=BLUE, linewidth=1)
        ax.set_xlabel("position")
        ax.set_ylabel(meaning, **LITERAL)
    else:
        if mask.ndim == 3:
            cells, part = _slices(ax, cells)
            title += part
        reach, signed = np.abs(values).max() or 1.0, len(coef) == 1
        colours = colormaps["RdBu_r" if signed else "Reds"].with_extremes(bad="0.8")
        low = -reach if signed else 0
        shown = ax.imshow(cells, colours, vmin=low, vmax=reach, interpolation="none")
        ax.figure.colorbar(shown, ax=ax, shrink=0.8).set_label(meaning, **LITERAL)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set_title(title, **LITERAL)
    return ax


def _columns(model: Recorded, record: Fitted, count: int) -> np.ndarray:
    """The column of X at each cell of the mask."""
    columns = np.arange(len(record.ids))
    if len(columns) != count:
        names = record.coefficients.ids if record.named else None
        free = column_roles(
            model.get_params(deep=False)["unpenalized"], None, names, len(columns)
        ).covariates
        columns = np.delete(columns, free)
    if len(columns) != count:
        raise InputError(
            f"The grid has {count:,} cells, but the model has {len(columns):,} features. Give the "
            "shape or the mask that the features came from."
        )
    numbers = pd.to_numeric(to_numpy(record.ids.take(columns)), errors="coerce")
    order = np.argsort(numbers)
    return (
        columns[order] if record.named and (numbers[order] == np.arange(count)).all() else columns
    )


def _slices(ax: Axes, volume: np.ndarray) -> tuple[np.ndarray, str]:
    """The slices side by side, which are numbered on `ax`; and words for the title."""
    filled = np.flatnonzero(~np.isnan(volume).all(axis=(0, 1)))
    strengths = np.nansum(volume[:, :, filled] ** 2, axis=(0, 1))
    drawn = np.sort(filled[np.argsort(-strengths, kind="stable")[:_SLICES]])
    rows, columns = volume.shape[:2]
    gap = 1 + max(rows, columns) // 6  # which leaves room for a number above each slice
    height, width = rows + gap, columns + gap
    across = min(len(drawn), int(np.ceil(np.sqrt(len(drawn) * height / width))))
    sheet = np.full((-(-len(drawn) // across) * height + gap, across * width + gap), np.nan)
    for place, k in enumerate(drawn):
        top, left = gap + place // across * height, gap + place % across * width
        sheet[top : top + rows, left : left + columns] = volume[:, :, k]
        ax.text(left - 0.5, top - 0.5, str(k), va="bottom", fontsize="x-small")
    ax.set_axis_off()
    part = f": the strongest {_SLICES} of {len(filled):,}" if len(filled) > _SLICES else ""
    return sheet, f", by slice{part}"
