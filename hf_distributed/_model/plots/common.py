"""What the plots share: axes, colours, users' names, and labels that never cover each other."""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.legend import Legend
from matplotlib.text import Annotation

from ..._runtime.errors import InputError, some
from ..explain.recorded import Recorded
from ..record.fitted import Fitted
from ..record.search import SearchRecord

_FONT, _PAD = 9, 0.15  # the size in points, and the box's margin as a share of it
# The places that a label may take, best first, in halves of its size from its anchor.
AROUND = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# A heading that has no room goes down onto its community, since higher up it would name another.
ON_TOP = np.array([(0, 1), (0.2, 1), (-0.2, 1), (0.4, 1), (-0.4, 1), (0, -1), (0, -3), (0, -5)])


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


def name_points(
    ax: Axes,
    anchors: np.ndarray,
    texts: dict[int, str],
    sides: np.ndarray,
    markers: np.ndarray,
    size: float,
) -> None:
    """Write each text beside its anchor, the first ones first. One with no room is left out.

    Labels keep off the `markers`, whose area is `size`, where they can.
    """
    box = {"boxstyle": f"round,pad={_PAD}", "color": "white", "alpha": 0.8, "linewidth": 0}
    labels = []
    for k, text in texts.items():
        label = ax.annotate(text, anchors[k], (0, 0), textcoords="offset points", bbox=box)
        label.set(ha="center", va="center", fontsize=_FONT, in_layout=False, **LITERAL)
        labels.append(label)
    ax.add_artist(_Arranger(ax, labels, sides, markers, np.sqrt(size) / 2))


class _Arranger(Artist):
    """Places the labels each time just before they are drawn, as only then is the scale known."""

    def __init__(
        self,
        ax: Axes,
        labels: list[Annotation],
        sides: np.ndarray,
        markers: np.ndarray,
        radius: float,
    ) -> None:
        super().__init__()
        self.ax, self.labels, self.sides = ax, labels, sides
        self.markers, self.radius = markers, radius
        self.set(zorder=0, in_layout=False)

    def draw(self, renderer: RendererBase) -> None:
        ax, point = self.ax, self.ax.figure.dpi / 72
        markers, radius = ax.transData.transform(self.markers), self.radius * point
        clear = radius * self.sides / np.hypot(*self.sides.T)[:, None]  # of the anchor's marker
        low, high = ax.bbox.get_points()
        taken = np.empty((0, 2, 2))  # each placed label's centre, and half of its size
        for label in self.labels:
            label.set(visible=True, position=(0, 0))
            size = np.array(label.get_window_extent(renderer).size)
            half = size / 2 + (_PAD * _FONT + 0.5) * point
            anchor = ax.transData.transform(label.xy)
            centres = anchor + self.sides * half + clear
            centres = np.clip(centres, low + half, high - half)
            free = ~_overlaps(centres, taken[:, 0], half + taken[:, 1]).any(axis=1)
            label.set_visible(bool(free.any()))
            if free.any():
                covered = _overlaps(centres, markers, half + radius / 2).sum(axis=1)
                centre = centres[free][covered[free].argmin()]
                label.set_position(tuple((centre - anchor) / point))
                taken = np.r_[taken, [[centre, half]]]


def _overlaps(centres: np.ndarray, others: np.ndarray, reach: np.ndarray) -> np.ndarray:
    return (np.abs(centres[:, None] - others) < reach).all(axis=2)
