"""What a user should do next, given how a fit and its search went."""

from collections.abc import Iterator

from ..record.fitted import Fitted
from ..record.search import SearchRecord
from .findings import Grouping
from .scores import Score

_FALLING = 0.005  # a last step that gains less of the held-out loss than this has levelled off
_CLEAR = 2  # standard errors by which a score must beat the model with no features
_PROMISING, _MANY_FOLDS = 0.05, 10  # a share of the loss that is worth more folds to confirm
_STABLE = 0.5  # the share of half-samples under which most of them miss a feature


def next_steps(record: Fitted, scores: list[Score], grouping: Grouping) -> list[str]:
    """The most pressing first."""
    steps = [*_about_fit(record, scores), *_about_graph(record), *_about_trust(record, grouping)]
    return steps or ["Nothing needs mending. Confirm the findings on new samples."]


def beats_no_features(scores: list[Score]) -> bool:
    return any(s.value - s.no_features > _CLEAR * (s.error or 0.0) for s in scores)


def _about_fit(record: Fitted, scores: list[Score]) -> Iterator[str]:
    if not (certificate := record.certificate).converged:
        yield (
            f"The fit did not converge: its gap was {certificate.gap:.2g}, and the target "
            f"{certificate.target:.2g}. Raise max_iter (--max-iter) or tol (--tol), and fit again."
        )
    if record.search is None:
        if not record.n_selected:
            yield "No feature is selected. A smaller alpha (--alpha) selects more."
        name = f"{record.estimator}CV"
        yield f'Let a search choose the penalty: {name}(graph, search="auto"), or --search auto.'
        return
    if scores and not beats_no_features(scores):
        yield (
            "The model is not clearly better than one with no features, so draw no conclusions "
            "from what it selects. Check the response, or gather more samples."
        )
    effect, n_folds = record.search.graph_effect(), len(record.search.fold_weights)
    if effect is not None and not effect.helped and n_folds < _MANY_FOLDS:
        gain = effect.without_graph - effect.with_graph
        if gain > max(_CLEAR * effect.error, _PROMISING * effect.without_graph):
            yield (
                f"The graph looks useful, but {n_folds} folds cannot show it. Search again with "
                f"cv={_MANY_FOLDS} (--cv {_MANY_FOLDS})."
            )
    yield from _about_edges(record.search, bool(record.n_selected))


def _about_edges(search: SearchRecord, selects: bool) -> Iterator[str]:
    alpha, t = search.alphas[search.best], search.candidates[search.best[0]].t
    if (fall := search.fall_at_edge()) > _FALLING:
        yield (
            f"The chosen alpha, {alpha:.3g}, is the smallest tried, and the loss still fell by "
            f"{fall:.1%} in the last step. Try smaller alphas (--alphas), or leave them to "
            'search="auto" (--search auto).'
        )
    if search.best[1] == 0 and search.alphas.shape[1] > 1 and selects:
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
