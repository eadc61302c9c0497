"""What the plots share: axes, colours, and the handling of users' names."""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from ..._runtime.errors import InputError, some
from ..explain.recorded import Recorded
from ..record.fitted import Fitted
from ..record.search import SearchRecord


class _TextOptions(TypedDict):
    parse_math: bool
    usetex: bool


BLUE, RED, ORANGE, GREY = "#2166ac", "#b2182b", "#e08214", "#b8b8b8"
LITERAL = _TextOptions(parse_math=False, usetex=False)  # a name with $ is not TeX
_NAME_LENGTH = 24


def axes(
    ax: Axes | None, size: tuple[float, float] = (6.4, 4.2), projection: str | None = None
) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that reports need no display

    return plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)


def short(name: object) -> str:
    """A name on one short line, without the control characters that SVG forbids."""
    text = "".join(c if c.isprintable() else " " for c in str(name)[: _NAME_LENGTH + 1])
    return text if len(text) <= _NAME_LENGTH else text[: _NAME_LENGTH - 1] + "…"


def legend(
    ax: Axes,
    handles: Sequence[Artist],
    names: Sequence[str],
    place: Literal["upper left", "lower right"],
) -> Legend:
    # Named afterwards, because a legend may skip labels that start with an underscore.
    made = ax.legend(handles, ["name"] * len(handles), fontsize="small", loc=place)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
    return made


def record_of(model: Recorded) -> Fitted:
    if not isinstance(model, Recorded):
        raise InputError(f"Expected a fitted heat-flow model, not a {type(model).__name__}.")
    return model._record()


def search_of(model: Recorded) -> SearchRecord:
    record = record_of(model)
    if record.search is None:
        raise InputError(
            f"A {record.estimator} is not cross-validated. Fit a {record.estimator}CV."
        )
    return record.search


def row_of(record: Fitted, target: object) -> int:
    """The row of the coefficients that belongs to a class or a response."""
    if (names := record.row_names) is None:
        raise InputError("This model has one set of coefficients. Leave target out.")
    for row, name in enumerate(names):
        if name == target or str(name) == str(target):
            return row
    raise InputError(f"target must be one of {some(names, 10)}, not {target!r}.")


def one_value(coef: np.ndarray) -> tuple[np.ndarray, str]:
    """A value for each feature, and its name. The last two axes are row and feature."""
    if coef.shape[-2] == 1:
        return coef[..., 0, :], "coefficient"
    return np.linalg.norm(coef, axis=-2), "norm of a feature's coefficients"


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most `count` positive scores, highest first."""
    positive = np.flatnonzero(scores > 0)
    return positive[np.argsort(-scores[positive], kind="stable")[:count]]


def log_scale(ax: Axes, axis: str, values: np.ndarray) -> None:
    """Make an axis logarithmic, but for a linear stretch that lets it show 0."""
    set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
    if (values > 0).all():
        set_scale("log")
    elif (values > 0).any():
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(values[values > 0].min())))
