"""Charts of paths, fits and their stability."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ..._runtime.errors import InputError
from ...metrics import estimation_error
from ..explain.findings import group, selection_shares, with_stability
from ..explain.recorded import Recorded
from .common import (
    BLUE,
    GREY,
    LITERAL,
    RED,
    axes,
    largest,
    legend,
    log_scale,
    one_value,
    record_of,
    short,
)

_LINES, _NAMED = 200, 6
_CELLS = 400  # along each axis: about a pixel each
_COMMUNITIES, _DOTS = 15, 150


def coefficient_path(path: Bunch, *, ax: Axes | None = None) -> Axes:
    """Draw how the coefficients grow as alpha falls.

    The 200 features with the largest mean size along the path are drawn, and the first six are
    named. With several classes or responses, a line is the norm of a feature's coefficients.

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
        legend(ax, named, [short(path.features[k]) for k in drawn[:_NAMED]], "upper left")
    if len(drawn) > _NAMED:
        ax.plot(alphas, values[:, _NAMED:], marker=marker, color=GREY, linewidth=0.6)
    ax.plot(alphas, np.zeros(len(alphas)), color="black", linewidth=0.6)
    log_scale(ax, "x", alphas)
    ax.xaxis.set_inverted(True)
    part = f": the largest {_LINES} of {count:,}" if np.count_nonzero(sizes) > _LINES else ""
    ax.set(xlabel="alpha", ylabel=meaning, title=f"Coefficient path{part}")
    return ax


def duality_gap(model: Recorded, *, ax: Axes | None = None) -> Axes:
    """Draw the duality gap by iteration, and the target at which the fit stops.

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
    certificate = record_of(model).certificate
    counts, gaps = np.array(certificate.history or [[certificate.n_iter, certificate.gap]], float).T
    target = certificate.target

    ax = axes(ax)
    ax.plot(counts, gaps, "o-", color=BLUE, markersize=4, label="duality gap")
    ax.axhline(target, color=RED, linestyle="--", linewidth=1, label="target, from tol")
    log_scale(ax, "y", np.r_[gaps, target])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend()
    verdict = "Converged" if certificate.converged else "Not converged"
    ax.set(xlabel="iteration", ylabel="bound on the excess objective")
    ax.set_title(f"{verdict}: the gap is {certificate.gap:.2g}")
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
    error = estimation_error(np.ravel(coef), np.ravel(true_coef))  # which checks them both
    truth, estimate = points = np.array([np.ravel(true_coef), np.ravel(coef)], float)
    reach = np.abs(points).max(initial=0) or 1.0
    cells = np.rint((points / reach + 1) * (_CELLS / 2)).astype(int)
    owners = np.full((_CELLS + 1, _CELLS + 1), -1)
    owners[cells[0], cells[1]] = np.arange(len(estimate))
    drawn = owners[owners >= 0]

    ax = axes(ax, (4.6, 4.6))
    ax.axline((0, 0), (reach, reach), color=GREY, linewidth=1, zorder=0)
    ax.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    size = 18 if len(drawn) < 1000 else 4
    ax.scatter(truth[drawn], estimate[drawn], size, color=BLUE, alpha=0.6, linewidths=0)
    ax.set(xlabel="true coefficient", ylabel="estimated coefficient", aspect="equal")
    ax.set_title(f"Estimation error {error:.3g}")
    return ax


def stability(
    model: Recorded, shares: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw how often refits select the features of the 15 strongest communities.

    The communities are those of the summary. A bar is a community's mean, and a dot is one of its
    features, of which at most 150 are drawn. The last row has the features that are not selected.

    Parameters
    ----------
    model : estimator
        Fitted, or loaded.
    shares : pandas.DataFrame, optional
        What ``hf.stability(model, X, y)`` returns. By default, the shares that are stored with the
        model or, failing those, the shares of its search's folds.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = with_stability(record_of(model), shares)
    if (feature_shares := selection_shares(record)) is None:
        raise InputError(
            "This model has no record of refits. Pass hf.stability(model, X, y) as shares, or fit "
            "with --stability 50."
        )
    grouping = group(record)
    strongest = grouping.table.head(_COMMUNITIES)
    word = "" if record.named else "feature "  # a bare number reads as a size
    names = {
        row.Index: f"#{row.Index}: {word}{short(row.features[0])}"
        + (f" and {row.size - 1:,} more" if row.size > 1 else "")
        for row in strongest.itertuples()
    }
    if others := record.n_features - record.n_selected:
        names[-1] = f"{others:,} not selected"
    labels = record.coefficients.spread(grouping.pieces, -1)

    ax, rng = axes(ax, (7, 1.6 + 0.28 * len(names))), np.random.default_rng(0)
    for row, label in enumerate(names):
        values, colour = (
            np.sort(feature_shares.at(np.flatnonzero(labels == label))),
            BLUE if label >= 0 else GREY,
        )
        ax.barh(row, values.mean(), 0.8, color=colour, alpha=0.25)
        values = values[
            np.linspace(0, len(values) - 1, min(len(values), _DOTS)).round().astype(int)
        ]
        jitter = 0.3 if len(values) > 1 else 0.0
        heights = row + rng.uniform(-jitter, jitter, len(values))
        ax.scatter(values, heights, 12, color=colour, alpha=0.8, linewidths=0)
    ax.set_yticks(np.arange(len(names)), list(names.values()), fontsize="small", **LITERAL)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(-0.02, 1.02), ylim=(len(names) - 0.4, -0.6))
    ax.set_xlabel(f"share of {feature_shares.of} that select a feature")
    total = len(grouping.table)
    part = f"the strongest {len(strongest)} of {total:,}" if total > len(strongest) else "the"
    ax.set_title(f"Stability of {part} communities" if total else "No feature is selected")
    return ax
