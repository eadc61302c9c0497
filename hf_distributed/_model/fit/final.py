"""Fitting all the data at a chosen penalty, and making the record of that fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._flow.flows import Flows, graph_behind, graph_positions
from ..._graph.graph import Graph, count_isolated, graph_folder
from ..._runtime.errors import warn
from ..._runtime.store.folder import Folder
from ..._solve.objective.losses import Huber
from ..inputs.sharded import Sharded, VectorShard, over_shards
from ..record.coefficients import Coefficients, folder_for
from ..record.communities import find_links
from ..record.fitted import Certificate, Coverage, Fitted
from ..record.search import Candidate, SearchRecord
from ..record.training_notes import TrainingNotes
from .checkpoints import Checkpoints
from .huber import Thresholds
from .path import Courses, Fit, FitOptions, Path, coef_of, default_alpha
from .selection import select, union
from .separation import warn_if_separated
from .training import TrainingData


def fit_at(
    estimator: str,
    data: TrainingData,
    options: FitOptions,
    alpha: float | None,
    candidate: Candidate,
    start: np.ndarray | Courses | None,
    search: SearchRecord | None,
    checkpoints: Callable[[str], Checkpoints | None],
) -> tuple[Fitted, TrainingData, np.ndarray]:
    """Return the record, the data as it was fitted, and the training rows' linear predictors.

    The returned data differs from `data` only if a default Huber threshold had to be chosen.
    `start` has coefficients in the columns of X, or gives a search's courses. `checkpoints` maps a
    name to where a problem keeps its checkpoints.
    """
    design, thresholds = data.design, Thresholds(data)
    t, penalty, options = candidate.t, candidate.penalty, options.of(candidate)
    problems = data.problems(t, penalty, candidate.scale_power)
    alpha = default_alpha(problems) if alpha is None else alpha
    if data.response.default_delta:
        data = thresholds.at(t, penalty, alpha)
        problems = data.problems(t, penalty, candidate.scale_power)
    starts: Sequence[np.ndarray | None] = [None] * len(problems)
    if isinstance(start, np.ndarray):
        starts = np.split(start[:, design.order], len(problems))
    courses = start(problems) if callable(start) else [None] * len(problems)
    paths = [
        Path(problem, options, starts[k], checkpoints(f"class-{k}"))
        for k, problem in enumerate(problems)
    ]
    tol, count = (None, None) if search is None else (search.tol, search.n_selected)
    fits = [path.fit(alpha, True, tol, course) for path, course in zip(paths, courses, strict=True)]
    supports = select(fits, data.factor, count)
    certificate = _certificate(fits)
    if search is not None and not (certificate.converged or any(fit.ran_out for fit in fits)):
        search = replace(search, stopped_at_budget=True)
    folder = folder_for(data.response.n_rows, design.features.n_features)
    rows, intercept, f = finish(data, paths, fits, supports, alpha, folder)
    chosen, flows = data.support_in_columns(union(supports)), data.place(t).flows
    source = design.match and design.match.source
    lasso_graph = source if flows is None and isinstance(source, Graph) else None
    record = Fitted(
        estimator,
        problems[0].loss.name,
        Coefficients(data.feature_ids().copied(folder), rows, chosen),
        design.features.name_shards is not None,
        intercept,
        find_links(design.match, chosen),
        float(alpha),
        t,
        penalty,
        certificate,
        len(data.weights) + data.n_weightless,
        classes=data.response.classes,
        search=search,
        huber_delta=loss.delta if isinstance(loss := problems[0].loss, Huber) else None,
        coverage=_measure_coverage(data),
        join=design.matched.join,
        reading=design.matched.reading,
        training=_training_notes(data, f),
        flows=flows or design.given,
        graph=lasso_graph,
        positions=None if lasso_graph is None else design.ranks,
    )
    warn_unless_converged(fits, options.settings.max_iter)
    return record, data, f


def finish(
    data: TrainingData,
    paths: list[Path],
    fits: list[Fit],
    supports: list[np.ndarray],
    alpha: float,
    folder: Folder | None = None,
) -> tuple[list[Sharded], np.ndarray, np.ndarray]:
    """The coefficients, intercepts and training predictions, after any threshold or refit.

    The coefficients are put in `folder`.
    """
    points = list(map(Path.finish, paths, fits, supports))
    coef = [coef_of(path.problem, point) for path, point in zip(paths, points, strict=True)]
    gamma, f = np.vstack([p.gamma for p in points]), np.vstack([p.f for p in points])
    warn_if_separated(paths, supports, alpha, f)
    loss = fits[0].problem.loss
    if loss.survival:  # the baseline hazard is that of the average sample
        mean = np.average(f - data.offset, axis=1, weights=data.weights)[:, None]
        gamma[:, :1], f = gamma[:, :1] - mean, f - mean
    return *data.in_columns(coef, gamma, folder, loss.relative_rows), f


def _certificate(fits: list[Fit]) -> Certificate:
    worst = max(fits, key=lambda fit: fit.gap)
    return Certificate(
        all(fit.converged for fit in fits),
        float(worst.gap),
        min(float(worst.target), np.finfo(float).max),
        [[int(n_iter), float(gap)] for n_iter, gap in worst.history],
        max(int(fit.history[-1][0]) for fit in fits),
    )


def warn_unless_converged(fits: list[Fit], max_iter: int) -> None:
    if short := [fit for fit in fits if fit.ran_out]:
        warn(
            f"The fit stopped within max_iter={max_iter} rounds with a duality gap of "
            f"{short[0].gap:.2g}, where tol asks for {short[0].target:.2g}. Raise max_iter or tol.",
            ConvergenceWarning,
        )


def _training_notes(data: TrainingData, f: np.ndarray) -> TrainingNotes:
    design = data.design
    covariates, shifts = design.covariates
    shifts = shifts + (design.means[design.free] if len(design.means) else 0)
    zeros = np.isclose(covariates, -shifts, rtol=1e-12, atol=0)
    return TrainingNotes.of(f, data.response.losses[0].y, data.offset, design.free, zeros)


def _measure_coverage(data: TrainingData) -> Coverage:
    design, match = data.design, data.design.match
    n_free, n_penalised = len(design.free), design.n_penalised
    n_dropped = design.features.n_features - n_penalised - n_free
    if match is None:
        return Coverage("none", n_penalised, 0, n_free, n_dropped, data.n_weightless)
    ranks, isolated = design.ordering.ranks, None
    if (graph := graph_behind(match.source)) is not None:
        left = zip(ranks.shards, design.n_linked - ranks.starts, strict=False)
        counts = over_shards(
            "count isolated vertices",
            _count_isolated,
            [(shard, count) for shard, count in left if count > 0],
            match.source,
            graph,
            stored=ranks.folder is not None,
            reads=[graph_folder(graph), match.table().folder],
        )
        isolated = sum(counts)
    origin = "given" if data.graph_options is None else "estimated"
    return Coverage(
        origin, n_penalised - design.n_linked, isolated, n_free, n_dropped, data.n_weightless
    )


def _count_isolated(ranks: VectorShard, n_linked: int, source: Graph | Flows, graph: Graph) -> int:
    return count_isolated(graph, graph_positions(source, ranks.load()[:n_linked]))
