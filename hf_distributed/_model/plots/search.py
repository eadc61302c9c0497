"""Charts of a search: its penalties, and its predictions for the samples that it held out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm
from sklearn.metrics import confusion_matrix, roc_curve

from ..._runtime.errors import InputError, check_choice
from ..explain.findings import response_names
from ..explain.recorded import Recorded
from ..explain.scores import held_out_scores
from ..record.fitted import Fitted, class_numbers, class_scores
from ..record.search import Candidate, HeldOut, SearchRecord
from .common import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    RED,
    axes,
    legend,
    record_of,
    row_of,
    search_of,
    short,
)

_ROW_INCHES = 0.24
KINDS = {"regression": ("fit",), "classification": ("roc", "confusion"), "survival": ("survival",)}
_POINTS, _STEPS = 2000, 500  # more would only make the picture's file larger
_SERIES = 10  # the colours in matplotlib's cycle
_CLASSES, _WRITTEN = 30, 12  # in a confusion matrix; and the most whose counts are legible
_LEVEL_LETTERS = 30  # class names that are longer in all are slanted
_RISKS = {"lowest third": BLUE, "middle third": "0.45", "highest third": RED}


def _height(search: SearchRecord) -> float:
    """The inches that a figure needs for a row of each candidate."""
    return max(3.2, 1.5 + _ROW_INCHES * len(search.candidates))


def _name(candidate: Candidate) -> str:
    """Short enough for an axis, and different for each candidate of one search."""
    penalty = candidate.penalty
    name = {1.0: "lasso", 0.0: "ridge"}.get(penalty.l1_ratio, f"l1_ratio {penalty.l1_ratio:.2g}")
    name = ", ".join([name, *candidate.describe_extras()])
    if not candidate.t:
        return f"no graph, {name}"
    smooth = f", smoothness {penalty.smoothness:g}" if penalty.smoothness else ""
    return f"t = {candidate.t:.3g}, {name}{smooth}"


def penalties(model: Recorded, *, ax: Axes | None = None) -> Axes:
    """Draw the least held-out loss of each penalty that a search tried, and star its choice.

    A bar is the standard error of the difference from the chosen fit. The chosen penalty is drawn
    at the chosen alpha, which under `one_se` or `scoring` may not be its best.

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
    if search.paired_errors is not None:
        errors = search.paired_errors[np.arange(count), columns]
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


def held_out(
    model: Recorded, kind: str | None = None, *, target: object = None, ax: Axes | None = None
) -> Axes:
    """Draw how well a search's choice predicted the samples that each fold held out.

    Those samples also chose the penalty, so new ones may be predicted a little worse. The title
    has the summary's score, which allows for that. The folds are pooled, and at most 2,000 points
    or 30 classes are drawn. Several responses are each drawn in their own standard deviations.

    Parameters
    ----------
    model : CV estimator
        Fitted, or loaded.
    kind : {"fit", "roc", "confusion", "survival"}, optional
        A regressor has "fit", its predictions against the response. A classifier has "roc", the
        default, and "confusion". A Cox model has "survival", the Kaplan-Meier curves of each third
        of the predicted risk.
    target : optional
        The one response or class to draw in "fit" or "roc". By default, the first ten.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record, held = record_of(model), search_of(model).held_out
    if held is None:
        raise InputError("This model was stored without its held-out predictions. Fit it again.")
    kinds = KINDS[record.kind]
    kind = kinds[0] if kind is None else check_choice(f"For {record.kind}, kind", kind, kinds)
    if target is not None and kind not in ("fit", "roc"):
        raise InputError(f"The {kind} plot shows all the samples. Leave target out.")
    rows = list(range(record.n_rows))[:_SERIES] if target is None else [row_of(record, target)]
    ax = axes(ax, (5.4, 4.8))
    if kind == "fit":
        _fit(ax, record, held, rows)
    elif kind == "roc":
        _roc(ax, record, held, rows)
    elif kind == "confusion":
        _confusion(ax, record, held)
    else:
        _survival(ax, held)
    scores = {score.measure: score.value for score in held_out_scores(record)}
    measures = {"fit": ["R2"], "roc": ["AUC", "mean AUC"], "confusion": ["accuracy"]}
    shown = [
        name for name in measures.get(kind, ["concordance"]) if name in scores and target is None
    ]
    ax.set_title("Held-out samples" + "".join(f": {name} {scores[name]:z.3f}" for name in shown))
    return ax


def _fit(ax: Axes, record: Fitted, held: HeldOut, rows: list[int]) -> None:
    names, predicted = response_names(record), record.predictions(held.scores).reshape(held.y.shape)
    scores = {score.measure: score.value for score in held_out_scores(record)}
    drawn = np.random.default_rng(0).permutation(len(predicted))[: _POINTS // len(rows)]
    dots, labels = [], []
    for row in rows:
        points = np.array([held.y[drawn, row], predicted[drawn, row]])
        if len(rows) > 1:  # the responses may differ in their units
            points = (points - held.y[:, row].mean()) / (held.y[:, row].std() or 1.0)
        colour = None if len(rows) > 1 else BLUE
        dots.append(ax.scatter(points[0], points[1], 14, color=colour, alpha=0.6, linewidths=0))
        r2 = scores.get(f"R2 of {names[row]}")
        labels.append(short(names[row]) + ("" if r2 is None else f": R2 {r2:z.2f}"))
    if len(names) > 1:
        legend(ax, dots, labels, "upper left")
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(limits, limits, color=GREY, linewidth=1, zorder=0)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    what = ", in standard deviations" if len(rows) > 1 else f" {short(names[rows[0]])}"
    ax.set_xlabel(f"observed{what}", **LITERAL)
    ax.set_ylabel(f"predicted{what}", **LITERAL)


def _roc(ax: Axes, record: Fitted, held: HeldOut, rows: list[int]) -> None:
    assert record.classes is not None
    ranked, lines, labels = class_scores(record.loss, held.scores), [], []
    for k in [1] if len(record.classes) == 2 else rows:
        if (positive := held.y[:, 0] == k).all() or not positive.any():
            continue  # a curve needs samples on both sides
        false, true, _ = roc_curve(positive, ranked[:, k], sample_weight=held.weights)
        kept = _thinned(len(false))
        lines += ax.plot(false[kept], true[kept], color=BLUE if len(rows) == 1 else None)
        labels.append(short(record.classes[k]))
    lines += ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, zorder=0)
    part = f" ({len(rows)} of {record.n_rows:,})" if len(rows) < record.n_rows else ""
    legend(ax, lines, [*labels, "chance"], "lower right").set_title(f"positive class{part}")
    ax.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")


def _thinned(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _STEPS)).round().astype(int)


def _confusion(ax: Axes, record: Fitted, held: HeldOut) -> None:
    assert record.classes is not None
    numbers = np.arange(len(record.classes))
    counts = confusion_matrix(held.y[:, 0].astype(int), class_numbers(held.scores), labels=numbers)
    totals = counts.sum(axis=1, keepdims=True)
    kept = np.sort(np.argsort(-totals[:, 0], kind="stable")[:_CLASSES])
    counts, shares = (table[np.ix_(kept, kept)] for table in (counts, counts / totals.clip(1)))
    cells = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, interpolation="none")
    ax.figure.colorbar(cells, ax=ax, label="share of the true class", shrink=0.7)
    for (row, column), count in np.ndenumerate(counts) if len(kept) <= _WRITTEN else ():
        colour = "white" if shares[row, column] > 0.65 else "black"
        ax.text(column, row, f"{count:,}", color=colour, ha="center", va="center", size="small")
    names, places = [short(name) for name in record.classes[kept]], np.arange(len(kept))
    ticks = ax.set_xticks(places, names, fontsize="small", **LITERAL)
    if sum(map(len, names)) > _LEVEL_LETTERS:
        for tick in ticks:
            tick.label1.set(rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(places, names, fontsize="small", **LITERAL)
    part = f" (the largest {_CLASSES} of {len(numbers):,})" if len(kept) < len(numbers) else ""
    ax.set(xlabel="predicted class", ylabel=f"true class{part}")


def _survival(ax: Axes, held: HeldOut) -> None:
    risks, (times, events) = held.scores[:, 0], held.y.T
    # A model with no features gives all of a fold one risk, and thirds would only be the folds.
    varied = any(np.ptp(risks[held.folds == k]) for k in np.unique(held.folds))
    varied = varied or len(np.unique(held.folds)) == len(risks)
    thirds = np.searchsorted(np.quantile(risks, [1 / 3, 2 / 3]), risks) * varied
    for third, (name, colour) in enumerate(_RISKS.items() if varied else [("all", BLUE)]):
        if (members := thirds == third).any():
            when, chance = _kaplan_meier(times[members], events[members], held.weights[members])
            kept, label = _thinned(len(when)), f"{name} ({members.sum():,} samples)"
            ax.step(when[kept], chance[kept], where="post", color=colour, label=label)
    ax.legend(title="predicted risk", fontsize="small", loc="lower left")
    ax.set(xlabel="time", ylabel="share with no event yet", ylim=(-0.02, 1.02))


def _kaplan_meier(
    times: np.ndarray, events: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times from the start, and the estimated chance of lasting beyond each."""
    when, which = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(which, weights)[::-1])[::-1]
    chance = np.cumprod(1 - np.bincount(which, weights * events) / at_risk)
    return np.r_[min(0.0, when[0]), when], np.r_[1.0, chance]
