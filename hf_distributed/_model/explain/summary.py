"""The summary of a fitted model, which notebooks, the command line and the report all show."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from html import escape
from textwrap import fill
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._runtime.text import counted, printable, wrapped
from ..record.fitted import Fitted
from ..record.search import Appraisal
from .advice import next_steps
from .findings import Grouping, group, selection_shares
from .scores import Score, held_out_of, held_out_scores

_COMMUNITIES, _FEATURES, _SCORES = 5, 3, 4  # as many as leave the summary one screen long
_WIDTH, _LONGEST_NAME = 100, 40
_NO_SEARCH = "Not measured, since this model had no search."


class Answer(NamedTuple):
    """A question, sentences that answer it, and perhaps a table whose first row is its header."""

    question: str
    sentences: list[str]
    table: Sequence[Sequence[str]] = ()

    def lines(self) -> list[str]:
        """As plain text. The table follows the first sentence."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in self.table]
        return [*self.sentences[:1], *rows, *self.sentences[1:]]

    def html(self) -> str:
        first, *rest = (f"<p>{escape(sentence)}</p>" for sentence in self.sentences)
        table = html_table(self.table) if self.table else ""
        return f"<section><h3>{self.question}</h3>{first}{table}{''.join(rest)}</section>"


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its header, with every cell escaped."""
    tags = ["th"] + ["td"] * (len(rows) - 1)
    lines = (
        "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in row)
        for tag, row in zip(tags, rows, strict=True)
    )
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What a fitted model found. It prints as text, and a notebook shows it as HTML."""

    record: Fitted
    scores: list[Score]
    grouping: Grouping
    answers: list[Answer]

    @property
    def headline(self) -> str:
        record = self.record
        events = (
            "" if record.baseline is None else f" with {counted(record.baseline.n_events, 'event')}"
        )
        return (
            f"This {record.estimator} was fitted to {counted(record.n_samples, 'sample')}{events}, "
            f"and selected {record.n_selected:,} of {counted(record.n_features, 'feature')}."
        )

    def to_dict(self) -> dict[str, object]:
        """The answers and the figures behind them, as JSON can hold them."""
        strongest = self.grouping.table.head(_COMMUNITIES)
        rows = strongest.astype(object).where(strongest.notna(), None).to_dict("records")
        coverage = self.record.coverage
        return {
            "answers": {answer.question: answer.lines() for answer in self.answers},
            "held_out": [score._asdict() for score in self.scores],
            "strongest": [row | {"features": row["features"][:_FEATURES]} for row in rows],
            "coverage": None if coverage is None else asdict(coverage),
        }

    def __repr__(self) -> str:
        lines = [fill(self.headline, _WIDTH)]
        for answer in self.answers:
            lines += ["", answer.question, *(wrapped(line, _WIDTH) for line in answer.lines())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.headline)}</p>" + "".join(part.html() for part in self.answers)


def summarise(record: Fitted, altered: bool) -> Summary:
    """`altered` says whether the estimator thresholds or refits its coefficients."""
    scores, grouping = held_out_scores(record), group(record)
    answers = [
        Answer("How well does it predict?", [*_prediction(record, scores, altered)], _rows(scores)),
        Answer("Did the graph help?", [*_graph_effect(record)]),
        _communities(record, grouping),
        Answer("How much of the data met the graph?", [_features(record), _samples(record)]),
        Answer("What next?", next_steps(record, scores, grouping)),
    ]
    return Summary(record, scores, grouping, answers)


def score_rows(scores: list[Score]) -> list[list[str]]:
    rows = [["measure", "this model", "standard error", "no features"]]
    for name, *values in scores:
        rows.append([printable(name), *("" if v is None else f"{v:z.3f}" for v in values)])
    return rows


def _rows(scores: list[Score]) -> list[list[str]]:
    return score_rows(scores[:_SCORES]) if scores else []


def _prediction(record: Fitted, scores: list[Score], altered: bool) -> Iterator[str]:
    search, held = record.search, held_out_of(record)
    if search is None:
        yield f"{_NO_SEARCH} A search measures it, and so does score(X, y) on new samples."
    elif held is None:
        yield "Not known, since it was stored without held-out predictions. Fit it again."
    elif not scores:
        yield "Not defined, since the held-out samples all have the same outcome."
    else:
        weighted = ", with the samples' and classes' weights" if np.ptp(held.weights) else ""
        appraisal, folds = search.appraisal, counted(len(search.fold_weights), "fold")
        count = None if appraisal is None else counted(appraisal.n_samples, "held-out sample")
        yield f"On {count or 'held-out samples'}, over {folds}{weighted}:"
        if len(scores) > _SCORES:
            rest = [score.value for score in scores[_SCORES:]]
            yield f"The other scores ({len(rest):,}) are from {min(rest):.3f} to {max(rest):.3f}."
        if appraisal is None:
            yield "These samples also chose the penalty, so new ones may score a little worse."
        else:
            yield from _reservations(appraisal)
        if record.coverage is not None and record.coverage.unpenalized:
            yield "The model with no features keeps the unpenalised ones."
        if altered and search.n_selected is not None:
            yield "The scores are those of the fit before its threshold or refit."
    if record.response_r2 is not None and not scores:
        fits = [f"{printable(name)} {r2:.3f}" for name, r2 in record.response_r2.items()]
        yield f"R2 on the training samples, which flatters the model: {', '.join(fits)}."


def _reservations(appraisal: Appraisal) -> Iterator[str]:
    """What has been allowed for in the scores, and what could not be."""
    main, chose = appraisal.scores[0], "These samples also chose the penalty"
    if main.error is None:
        yield (
            f"{chose}, and a single {appraisal.unit} cannot show how much that flatters the "
            "scores, or how sure they are."
        )
    elif round(main.flattery, 3):
        yield (
            f"{chose}. The scores allow for that, which took {main.flattery:.3f} off the "
            f"{printable(main.measure)}."
        )
    else:
        yield f"{chose}. The scores allow for that."
    if main.error is not None and appraisal.unit != "sample":
        runs = " of neighbouring rows" if appraisal.unit == "run" else ""
        yield f"The standard errors are over {counted(appraisal.n_units, appraisal.unit)}{runs}."
    if appraisal.unit == "run":
        yield "Neighbours are alike, so test rows scattered among the training rows score too well."
    if appraisal.n_copies:
        yield (
            f"{appraisal.n_copies:,} of these samples repeat one that their fold trained on, by id "
            "or in every value. If they are copies, the scores are too hopeful."
        )
    if appraisal.lopsided:
        yield (
            "A fold held out responses far from those that it trained on, as when the rows are "
            "sorted. So the scores may be too low, and the penalty badly chosen."
        )


def _graph_effect(record: Fitted) -> Iterator[str]:
    if (search := record.search) is None:
        used = "" if record.t else "This fit did not use the graph, as t is 0. "
        yield f"{_NO_SEARCH} {used}A search compares fits with the graph and without it."
        return
    times = [candidate.t for candidate in search.candidates]
    if (effect := search.graph_effect()) is not None:
        yield effect.describe()
        if effect.helped and search.method == "paper":
            yield "Only one penalty was tried without the graph, and another may do as well."
    elif all(times):
        yield "Not measured, since every fit used the graph. Add 0 to ts (--ts) to compare."
    elif not any(times):
        yield "Not measured, since no fit used the graph. Add times above 0 to ts (--ts)."
    else:
        yield "It could not, since the fit without it has no held-out loss."
    chosen = f"The search chose the {search.candidates[search.best[0]].describe()}."
    if effect is not None and record.t:
        plain = [k for k, t in enumerate(times) if not t]
        rival = search.candidates[plain[np.nanmin(search.mean_losses()[plain], axis=1).argmin()]]
        chosen += f" The best without the graph was the {rival.describe()}."
    yield chosen


def listed(name: object) -> str:
    """A feature's name, fit to stand in a list."""
    text = printable(name)
    text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."
    return f'"{text}"' if "," in text else text


def community_rows(table: pd.DataFrame, n_features: int) -> list[list[str]]:
    """The table as text. Stability is left out if it was not measured."""
    rows = [["#", "size", "strength", "pushes", "stability", "largest features"]]
    for row in table.itertuples():
        names = ", ".join(listed(name) for name in row.features[:n_features])
        names += ", ..." if row.size > n_features else ""
        facts = [str(row.Index), f"{row.size:,}", f"{row.strength:.3g}", printable(row.direction)]
        rows.append([*facts, f"{row.stability:.0%}", names])
    return rows if table["stability"].notna().any() else [[*row[:4], row[5]] for row in rows]


def _communities(record: Fitted, grouping: Grouping) -> Answer:
    question, table = "Which communities matter?", grouping.table
    n_selected, n_used = record.n_selected, record.coefficients.n_used
    notes = []
    if n_used > n_selected:
        notes.append(
            f"Predictions use {counted(n_used, 'feature')}, and only the strongest are selected."
        )
    if table.empty:
        return Answer(question, ["None, since no feature is selected.", *notes])
    kind = "cohesive" if grouping.cohesive else "connected"
    lead = f"The selection forms {counted(len(table), f'{kind} community', f'{kind} communities')}"
    if 2 * (n_single := int((table["size"] == 1).sum())) > len(table) > _COMMUNITIES:
        lead += f", of which {n_single:,} are single features"
    lead += f". The strongest {_COMMUNITIES}:" if len(table) > _COMMUNITIES else ":"
    if len(table) > 1:
        notes.append(
            "Strength is in the features' own units, so it ranks fairly only on one scale."
        )
    if not grouping.cohesive:
        notes.append("It is large, so only communities(cohesive=True) splits it further.")
    if (shares := selection_shares(record)) is not None:
        meaning = f"Stability is the share of {shares.of} that select a member, on average."
        caution = " Folds overlap, so it runs high." if record.stability is None else ""
        notes.insert(0, meaning + caution)
    return Answer(question, [lead, *notes], community_rows(table.head(_COMMUNITIES), _FEATURES))


def _features(record: Fitted) -> str:
    if (coverage := record.coverage) is None:
        return "The features were not counted when this model was stored. Fit it again to see."
    penalised = record.n_features - coverage.unpenalized - coverage.dropped
    others = {"unpenalised": coverage.unpenalized, "dropped by penalty_factor": coverage.dropped}
    rest = "".join(f" Features {name}: {count:,}." for name, count in others.items() if count)
    if coverage.graph == "none":
        return f"No graph was given or needed.{rest}"
    features, lost = counted(penalised, "feature"), f"no vertex for {coverage.without_vertex:,}"
    if coverage.without_edge is None:
        return f"Of {features}, the flows have {lost}. Their graph was out of reach.{rest}"
    linked = penalised - coverage.without_vertex - coverage.without_edge
    origin = ", which was estimated from the data" if coverage.graph == "estimated" else ""
    return (
        f"{linked:,} of {features} had an edge in the graph{origin}; "
        f"{coverage.without_vertex:,} had no vertex, and {coverage.without_edge:,} had a vertex "
        f"but no edge.{rest}"
    )


def _samples(record: Fitted) -> str:
    idle = 0 if record.coverage is None else record.coverage.samples_without_weight
    if (join := record.join) is not None:
        return (
            f"{join['matched']:,} samples matched by id; {join['without_response']:,} had no "
            f"response, and {join['without_features']:,} had no features."
        ) + (f" Samples of no weight: {idle:,}." if idle else "")
    if idle:
        return f"{idle:,} of the {record.n_samples:,} samples had no weight, and played no part."
    given = counted(record.n_samples, "sample")
    return f"It was given {given}." if record.coverage is None else f"All {given} were used."
