"""What the plots share: axes, colours, and the handling of users' names."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from .._model.base import HeatFlowModel
from .._runtime.errors import InputError

BLUE, RED, GREY = "#2166ac", "#b2182b", "#b8b8b8"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name with $ is not TeX
_NAME_LENGTH = 24


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2), **options: Any) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that reports need no display

    return plt.figure(figsize=size, layout="constrained").add_subplot(**options)


def short(name: Any) -> str:
    """A name on one short line, without the control characters that SVG forbids."""
    text = "".join(c if c.isprintable() else " " for c in str(name)[: _NAME_LENGTH + 1])
    return text if len(text) <= _NAME_LENGTH else text[: _NAME_LENGTH - 1] + "…"


def check_model(model: Any) -> None:
    if not isinstance(model, HeatFlowModel):
        raise InputError(f"Expected a fitted heat-flow model, not a {type(model).__name__}.")
    check_is_fitted(model)


def one_value(coef: np.ndarray) -> tuple[np.ndarray, str]:
    """A value for each feature, and its name. The last two axes are class and feature."""
    if coef.shape[-2] == 1:
        return coef[..., 0, :], "coefficient"
    return np.linalg.norm(coef, axis=-2), "norm of the classes' coefficients"


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most `count` positive scores, highest first."""
    found = np.flatnonzero(scores > 0)
    return found[np.argsort(-scores[found], kind="stable")[:count]]


def log_scale(ax: Axes, axis: str, values: np.ndarray) -> None:
    """Make an axis logarithmic, but for a linear stretch that lets it show 0."""
    set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
    if (values > 0).all():
        set_scale("log")
    elif (values > 0).any():
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(values[values > 0].min())))
