"""Charts of a search over penalties."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm

from ..explain.recorded import Recorded
from ..record.search import Candidate, SearchRecord
from .common import BLUE, GREY, ORANGE, axes, search_of

_ROW_INCHES = 0.24


def _height(search: SearchRecord) -> float:
    """The inches that a figure needs for a row of each candidate."""
    return max(3.2, 1.5 + _ROW_INCHES * len(search.candidates))


def _name(candidate: Candidate) -> str:
    """Short enough for an axis, and different for each candidate of one search."""
    penalty = candidate.penalty
    name = {1.0: "lasso", 0.0: "ridge"}.get(penalty.l1_ratio, f"l1_ratio {penalty.l1_ratio:.2g}")
    if not candidate.t:
        return f"no graph, {name}"
    smooth = f", smoothness {penalty.smoothness:g}" if penalty.smoothness else ""
    return f"t = {candidate.t:.3g}, {name}{smooth}"


def penalties(model: Recorded, *, ax: Axes | None = None) -> Axes:
    """Draw the least held-out loss of each penalty that a search tried, and star its choice.

    A bar is the standard error, over the folds, of the difference from the chosen fit. The chosen
    penalty is drawn at the chosen alpha, which under `one_se` or `scoring` may not be its best.

    Parameters
    ----------
    model : CV estimator
        Fitted, or loaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    search = search_of(model)
    means, count = search.mean_losses(), len(search.candidates)
    columns = np.nanargmin(means, axis=1)
    columns[search.best[0]] = search.best[1]
    least = means[np.arange(count), columns]
    errors = search.standard_error(
        search.losses[np.arange(count), columns] - search.losses[search.best]
    )
    order = np.argsort(-least, kind="stable")
    rows, on_graph = np.argsort(order), np.array([c.t > 0 for c in search.candidates])

    ax = axes(ax, (7, _height(search)))
    sides = (on_graph, "o", BLUE, "with the graph"), (~on_graph, "s", ORANGE, "without the graph")
    for side, marker, colour, label in sides:
        if side.any():
            ax.errorbar(
                least[side], rows[side], None, errors[side], marker, color=colour, label=label
            )
    chosen = means[search.best], rows[search.best[0]]
    ax.axvline(chosen[0], color=GREY, linewidth=1, zorder=0)
    ax.plot(*chosen, "*", color="white", markeredgecolor="black", ms=16, label="chosen", zorder=3)
    ax.set_yticks(np.arange(count), [_name(search.candidates[k]) for k in order], fontsize="small")
    ax.set(xlabel="held-out loss (lower is better)", ylim=(-0.7, count - 0.3))
    ax.grid(axis="y", color="0.93")
    ax.legend(fontsize="small")
    ax.set_title("The best fit of each penalty")
    return ax


def cross_validation(model: Recorded, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss along each path of a search, and star the chosen fit.

    Each time and penalty is a band over the alphas that it tried. The loss is the mean over the
    held-out samples, and each band's least is written at its right.

    Parameters
    ----------
    model : CV estimator
        Fitted, or loaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    search = search_of(model)
    order = np.argsort([candidate.t for candidate in search.candidates], kind="stable")
    candidates, alphas = [search.candidates[k] for k in order], search.alphas[order]
    means = search.mean_losses()[order]
    tried, losses = ~np.isnan(means), np.ma.masked_invalid(means)
    norm = _near_least(float(losses.min()), float(losses.max()))
    # An alpha of 0 has no logarithm, so it is drawn a decade past the least of the others.
    zero = alphas[alphas > 0].min() / 10 if alphas.any() else 1.0

    ax = axes(ax, (7.4, max(4.2, _height(search))))
    bounds = [
        _edges(np.maximum(grid[on_grid], zero)) for grid, on_grid in zip(alphas, tried, strict=True)
    ]
    for row, (edges, on_grid) in enumerate(zip(bounds, tried, strict=True)):
        mesh = ax.pcolormesh(
            edges, [row - 0.47, row + 0.47], losses[row, on_grid][None], norm=norm, cmap="viridis_r"
        )
        mesh.set_edgecolor("face")  # or seams show between the cells in SVG
    alpha, t = search.alphas[search.best], search.candidates[search.best[0]].t
    chosen = max(alpha, zero), np.argsort(order)[search.best[0]]
    ax.plot(*chosen, "*", color="white", markeredgecolor="black", markersize=16)
    ax.set_xscale("log")
    # Matplotlib's own limits cut off the least alphas when the bands span many decades.
    ax.set_xlim(max(map(np.max, bounds)), min(map(np.min, bounds)))
    _label_bands(ax, candidates, losses.min(axis=1))
    ticks = norm.inverse(np.linspace(0, 1, 5))
    bar = ax.figure.colorbar(mesh, ax=ax, label="held-out loss", ticks=ticks, format="%.3g")
    bar.minorticks_off()
    ax.set_xlabel("alpha" if alphas.all() else f"alpha (0 is drawn at {zero:.2g})")
    ax.set_title(f"Cross-validation chose alpha = {alpha:.3g}, t = {t:.3g}")
    return ax


def _label_bands(ax: Axes, candidates: list[Candidate], least: np.ndarray) -> None:
    rows = np.arange(len(candidates))
    if len({candidate.penalty for candidate in candidates}) == 1:
        ax.set_yticks(rows, [f"{c.t:.3g}" if c.t else f"0 ({c.describe()})" for c in candidates])
        ax.set_ylabel("t")
    else:
        ax.set_yticks(rows, [_name(candidate) for candidate in candidates], fontsize="small")
    ax.secondary_yaxis("right").set_ticks(rows, [f"{loss:.3g}" for loss in least], fontsize="small")


def _near_least(low: float, high: float) -> FuncNorm:
    """A scale that gives most colours to losses near the least, where the choice is made."""
    high = high if high > low else 2 * low or 1.0
    unit = max(min(low, high - low) / 20, high * 1e-6)
    functions = (lambda x: np.arcsinh((x - low) / unit)), (lambda y: low + unit * np.sinh(y))
    return FuncNorm(functions, low, high)


def _edges(centres: np.ndarray) -> np.ndarray:
    """The bounds of cells around descending values, on a logarithmic axis."""
    logs = np.log(centres)
    steps = np.diff(logs) if len(logs) > 1 else np.array([-1.0])
    return np.exp(
        np.r_[logs[0] - steps[0] / 2, (logs[1:] + logs[:-1]) / 2, logs[-1] + steps[-1] / 2]
    )
