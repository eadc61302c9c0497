"""Labels beside points, which never cover each other."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation

from .common import LITERAL

_FONT, _PAD = 9, 0.15  # the size in points, and the box's margin as a share of it
# The places that a label may take, best first, in halves of its size from its anchor.
AROUND = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# A heading that has no room goes down onto its community, since higher up it would name another.
ON_TOP = np.array([(0, 1), (0.2, 1), (-0.2, 1), (0.4, 1), (-0.4, 1), (0, -1), (0, -3), (0, -5)])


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
