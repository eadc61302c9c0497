"""What a user should do next, given how a fit and its search went."""

from collections.abc import Iterator

import numpy as np

from ..._runtime.text import counted
from ..record.fitted import Fitted
from ..record.search import PERFECT, Appraisal, SearchRecord
from .findings import Grouping
from .scores import Score

_FALLING = 0.005  # a last step that gains less of the held-out loss than this has levelled off
_CLEAR = 2  # standard errors over the folds, for a model that was stored with no appraisal
_PROMISING = 0.05  # a share of the loss that is worth another search to confirm
_FEW = 10  # folds or groups, under which only a large gain can be clear
_STABLE = 0.5  # the share of half-samples under which most of them miss a feature


def next_steps(record: Fitted, scores: list[Score], grouping: Grouping) -> list[str]:
    """The most pressing first."""
    steps = [*_about_fit(record, scores), *_about_graph(record), *_about_trust(record, grouping)]
    return steps or ["Nothing needs mending. Confirm the findings on new samples."]


def _beats_no_features(search: SearchRecord, scores: list[Score]) -> bool:
    if search.appraisal is not None:
        return search.appraisal.beats_no_features
    return any(s.error is not None and s.value - s.no_features > _CLEAR * s.error for s in scores)


def _about_fit(record: Fitted, scores: list[Score]) -> Iterator[str]:
    certificate, search = record.certificate, record.search
    at_budget = search is not None and search.stopped_at_budget
    if not (certificate.converged or at_budget):
        yield (
            f"The fit did not converge: its gap was {certificate.gap:.2g}, and the target "
            f"{certificate.target:.2g}. Raise max_iter (--max-iter) or tol (--tol), and fit again."
        )
    if search is None:
        if not record.n_selected:
            yield "No feature is selected. A smaller alpha (--alpha) selects more."
        name = f"{record.estimator}CV"
        yield f'Let a search choose the penalty: {name}(graph, search="fast"), or --search fast.'
        return
    if search.appraisal is not None:
        yield from _about_folds(search.appraisal)
    yield from _about_scores(search, scores, bool(record.n_selected))
    if at_budget:
        yield (
            f"The final fit had settled, so it stopped at the search's budget, with a gap of "
            f"{certificate.gap:.2g} where tol asks for {certificate.target:.2g}. That needs no "
            "mending. For a certified fit, give best_params_ to the estimator with no search."
        )


def _about_folds(appraisal: Appraisal) -> Iterator[str]:
    if appraisal.n_copies:
        yield (
            "Drop the repeated samples, or keep each one's copies in one fold with groups "
            "(--groups), and search again. Until then, draw no conclusions."
        )
    if appraisal.lopsided:
        yield (
            "Unless the order of the rows is that of time, shuffle them or give a cv that does, "
            "and search again."
        )


def _about_scores(search: SearchRecord, scores: list[Score], selects: bool) -> Iterator[str]:
    if scores and not _beats_no_features(search, scores):
        appraisal, cure = search.appraisal, " Check the response, or gather more samples."
        if appraisal is not None and appraisal.lopsided:
            cure = " The order of the rows may be why."
        elif appraisal is not None and appraisal.unit == "group" and appraisal.n_units < _FEW:
            cure = f" Only {counted(appraisal.n_units, 'group')} had a turn at being held out."
            cure += (
                ' search="auto" (--search auto) uses every fold.' if search.method == "fast" else ""
            )
        yield (
            "The model is not clearly better than one with no features, so draw no conclusions "
            f"from what it selects.{cure}"
        )
    elif any(s.value >= PERFECT > s.no_features for s in scores):
        yield (
            "The held-out predictions are all but perfect. Check that no feature is a copy of the "
            "response, or was made from it."
        )
        return  # what is left of the loss says nothing of the penalty
    effect, n_folds = search.graph_effect(), len(search.fold_weights)
    if search.appraisal is None and effect and not effect.helped and n_folds < _FEW:
        gain = effect.without_graph - effect.with_graph
        if gain > max(_CLEAR * (effect.error or 0.0), _PROMISING * effect.without_graph):
            yield (
                f"The graph looks useful, but {counted(n_folds, 'fold')} cannot show it. Search "
                "again, since a new search judges it by the samples."
            )
    yield from _about_edges(search, selects)


def _about_edges(search: SearchRecord, selects: bool) -> Iterator[str]:
    alpha, t = search.alphas[search.best], search.chosen.t
    if (fall := search.fall_at_edge()) > _FALLING:
        others = (
            "" if search.method == "fast" else ', or leave them to search="fast" (--search fast)'
        )
        yield (
            f"The chosen alpha, {alpha:.3g}, is the smallest tried, and the loss still fell by "
            f"{fall:.1%} in the last step. Try smaller alphas (--alphas){others}."
        )
    n_tried = np.isfinite(search.mean_losses()[search.best[0]]).sum()
    # The fast search has no grid, and stops moving alpha only where that gains nothing.
    if search.best[1] == 0 and n_tried > 1 and selects and search.method != "fast":
        yield f"The chosen alpha, {alpha:.3g}, is the largest tried. Try larger alphas (--alphas)."
    times = {candidate.t for candidate in search.candidates} - {0.0}
    if len(times) > 1 and t == max(times):
        yield (
            f"The chosen t, {t:.3g}, is the longest tried. Search again with longer times as "
            f"well, such as ts=[0, {t:.3g}, {4 * t:.3g}] (--ts 0,{t:.3g},{4 * t:.3g})."
        )


def _about_graph(record: Fitted) -> Iterator[str]:
    if (coverage := record.coverage) is None or coverage.graph != "given":
        return
    penalised = record.n_features - coverage.unpenalized - coverage.dropped
    if 2 * coverage.without_vertex > penalised:
        yield "Most features have no vertex. Check that the data and the graph use the same ids."
    elif 2 * (coverage.without_vertex + (coverage.without_edge or 0)) > penalised:
        yield "Most features have no edge, so the graph can do little. Try a denser graph."


def _about_trust(record: Fitted, grouping: Grouping) -> Iterator[str]:
    if grouping.table.empty:
        return
    if record.stability is None:
        yield (
            "Measure stability on half-samples: fit with --stability 50, or pass "
            "stability=hf.stability(model, X, y) to summary() or report()."
        )
    elif grouping.table["stability"].iloc[0] < _STABLE:
        yield (
            "Most half-samples miss the features of the strongest community. Treat it as a lead "
            "to confirm on new samples."
        )
