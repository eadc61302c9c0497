"""Charts of paths, searches and fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._model.base import fitted_record
from .._runtime.errors import InputError
from ..metrics import _vectors
from ._common import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    axes,
    check_model,
    largest,
    log_scale,
    one_value,
    short,
)

_LINES, _NAMED = 200, 6
_CELLS = 400  # along each axis: about a pixel each


def coefficient_path(path: Bunch, *, ax: Axes | None = None) -> Axes:
    """Draw how the coefficients grow as alpha falls.

    The 200 features with the largest mean size along the path are drawn, and the first six are
    named. With three or more classes, a line is the norm of a feature's coefficients.

    Parameters
    ----------
    path : sklearn.utils.Bunch
        What an estimator's ``path(X, y)`` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not all(hasattr(path, name) for name in ("alphas", "coefs", "features")):
        raise InputError(f"Expected the result of model.path(X, y), not a {type(path).__name__}.")
    alphas, count = path.alphas, len(path.features)
    coefs = path.coefs.reshape(len(alphas), -1, count)
    sizes = np.zeros(count)
    for step in coefs:  # one at a time, since a copy of a whole path may not fit in memory
        sizes += np.linalg.norm(step, axis=0)
    drawn = largest(sizes, _LINES)
    values, meaning = one_value(coefs[:, :, drawn])

    ax, marker = axes(ax), "o" if len(alphas) == 1 else ""
    if len(drawn):
        named = ax.plot(alphas, values[:, :_NAMED], marker=marker, zorder=3)
        # Named afterwards, because a legend may skip labels that start with an underscore.
        legend = ax.legend(named, ["name"] * len(named), fontsize="small", loc="upper left")
        for text, feature in zip(legend.get_texts(), drawn, strict=False):
            text.set(text=short(path.features[feature]), **LITERAL)
    if len(drawn) > _NAMED:
        ax.plot(alphas, values[:, _NAMED:], marker=marker, color=GREY, linewidth=0.6)
    ax.plot(alphas, np.zeros(len(alphas)), color="black", linewidth=0.6)
    log_scale(ax, "x", alphas)
    ax.xaxis.set_inverted(True)
    part = f": the largest {_LINES} of {count:,}" if np.count_nonzero(sizes) > _LINES else ""
    ax.set(xlabel="alpha", ylabel=meaning, title=f"Coefficient path{part}")
    return ax


def cross_validation(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss over alpha and t, and star the chosen pair.

    Each t is a band over its own alphas. The loss is the plain mean of the folds', and each
    band's least is written at its right.

    Parameters
    ----------
    model : HeatFlowRegressorCV or HeatFlowClassifierCV
        Fitted, or loaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_model(model)
    if not hasattr(model, "cv_loss_"):
        name = type(model).__name__
        raise InputError(f"A {name} is not cross-validated. Fit a {name}CV.")
    order = np.argsort(model.ts_)
    ts, alphas = model.ts_[order], model.alphas_[order]
    losses = np.ma.masked_invalid(model.cv_loss_[order].mean(axis=2))
    norm = _near_least(float(losses.min()), float(losses.max()))
    # An alpha of 0 has no logarithm, so it is drawn a decade past the least of the others.
    zero = alphas[alphas > 0].min() / 10 if alphas.any() else 1.0

    ax = axes(ax)
    for row, grid in enumerate(alphas):
        edges = _edges(np.maximum(grid, zero))
        mesh = ax.pcolormesh(
            edges, [row - 0.47, row + 0.47], losses[[row]], norm=norm, cmap="viridis_r"
        )
        mesh.set_edgecolor("face")  # or seams show between the cells in SVG
    chosen = max(model.alpha_, zero), np.searchsorted(ts, model.t_)
    ax.plot(*chosen, "*", color="white", markeredgecolor="black", markersize=16)
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    rows = np.arange(len(ts))
    ax.set_yticks(rows, [f"{t:.3g}" if t else "0 (lasso)" for t in ts])
    ax.secondary_yaxis("right").set_ticks(rows, [f"{loss:.3g}" for loss in losses.min(axis=1)])
    ticks = norm.inverse(np.linspace(0, 1, 5))
    bar = ax.figure.colorbar(mesh, ax=ax, label="held-out loss", ticks=ticks, format="%.3g")
    bar.minorticks_off()
    ax.set(xlabel="alpha" if alphas.all() else f"alpha (0 is drawn at {zero:.2g})", ylabel="t")
    ax.set_title(f"Cross-validation chose alpha = {model.alpha_:.3g}, t = {model.t_:.3g}")
    return ax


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


def duality_gap(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the duality gap by pass, and the target at which the fit stops.

    With several classes, it is that of the class whose final gap is largest. Each reweighting
    starts a new problem, so the gap rises there.

    Parameters
    ----------
    model : estimator
        Fitted, or loaded.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_model(model)
    certificate = fitted_record(model).certificate
    passes, gaps = np.array(certificate.history or [[model.n_iter_, model.dual_gap_]], float).T
    target = certificate.target

    ax = axes(ax)
    ax.plot(passes, gaps, "o-", color=BLUE, markersize=4, label="duality gap")
    ax.axhline(target, color=RED, linestyle="--", linewidth=1, label="target, from tol")
    log_scale(ax, "y", np.r_[gaps, target])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend()
    verdict = "Converged" if certificate.converged else "Not converged"
    ax.set(xlabel="pass", ylabel="bound on the excess objective")
    ax.set_title(f"{verdict}: the gap is {model.dual_gap_:.2g}")
    return ax


def coefficients(coef: ArrayLike, true_coef: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw estimated against true coefficients. A perfect estimate lies on the diagonal.

    Parameters
    ----------
    coef, true_coef : array-like of the same shape
        The estimate, such as a model's `coef_`, and the truth. Of points that would cover each
        other, one is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    found, truth = _vectors(np.ravel(coef), np.ravel(true_coef))
    points = np.array([truth, found])
    reach = np.abs(points).max(initial=0) or 1.0
    cells = np.rint((points / reach + 1) * (_CELLS / 2)).astype(int)
    owners = np.full((_CELLS + 1, _CELLS + 1), -1)
    owners[cells[0], cells[1]] = np.arange(len(found))
    drawn = owners[owners >= 0]

    ax = axes(ax, (4.6, 4.6))
    ax.axline((0, 0), (reach, reach), color=GREY, linewidth=1, zorder=0)
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    size = 18 if len(drawn) < 1000 else 4
    ax.scatter(truth[drawn], found[drawn], size, color=BLUE, alpha=0.6, linewidths=0)
    ax.set(xlabel="true coefficient", ylabel="estimated coefficient", aspect="equal")
    ax.set_title(f"Estimation error {np.linalg.norm(found - truth):.3g}")
    return ax
