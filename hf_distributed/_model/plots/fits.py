"""Charts of paths and fits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ..._runtime.errors import InputError
from ...metrics import estimation_error
from ..explain.recorded import Recorded
from .common import BLUE, GREY, RED, axes, largest, legend, log_scale, one_value, record_of, short

_LINES, _NAMED = 200, 6
_CELLS = 400  # along each axis: about a pixel each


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
    certificate = record_of(model).certificate
    passes, gaps = np.array(certificate.history or [[certificate.n_iter, certificate.gap]], float).T
    target = certificate.target

    ax = axes(ax)
    ax.plot(passes, gaps, "o-", color=BLUE, markersize=4, label="duality gap")
    ax.axhline(target, color=RED, linestyle="--", linewidth=1, label="target, from tol")
    log_scale(ax, "y", np.r_[gaps, target])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend()
    verdict = "Converged" if certificate.converged else "Not converged"
    ax.set(xlabel="pass", ylabel="bound on the excess objective")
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
