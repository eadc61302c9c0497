"""How often refits select the features of each community."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..._runtime.errors import InputError
from ..explain.findings import group, selection_shares, with_stability
from ..explain.recorded import Recorded
from .common import BLUE, GREY, LITERAL, axes, record_of, short

_COMMUNITIES, _DOTS = 15, 150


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
            np.sort(feature_shares.values[labels == label]),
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
