"""A model as one HTML page, which needs no network to read and no display to write."""

import base64
import io
import posixpath
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._runtime.store.folder import check_file, write_file
from .._runtime.store.urls import PathLike, resolve
from .._runtime.text import html_summary, shown
from .._runtime.version import __version__
from .explain.findings import hubs, selection_shares
from .explain.recorded import Recorded
from .explain.scores import held_out_of
from .explain.summary import Summary, community_rows, html_table, listed, score_rows
from .plots.fits import duality_gap
from .plots.fits import stability as stability_plot
from .plots.graphs import communities
from .plots.search import cross_validation, held_out, penalties
from .record.fitted import Fitted
from .record.parameters import stored_parameters
from .record.storage import COEFFICIENTS

_COMMUNITIES, _FEATURES = 50, 12
_LONGEST_VALUE = 200  # characters of a parameter, which may list every feature
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white;
       max-width: 76rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem; margin: 0 }
h1 + p { margin: 0 0 .6rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
img { display: block; max-width: 100%; margin: 1rem auto }
table { border-collapse: collapse; font-size: 14px; display: block; overflow-x: auto }
th, td { padding: .1rem .8rem .1rem 0; border-bottom: 1px solid #e4e4e4; vertical-align: top }
body > table td:not(:last-child) { white-space: nowrap }
#summary { display: grid; grid-template-columns: 5fr 7fr; gap: .6rem; font-size: 14px;
           line-height: 1.35 }
#summary > div { display: grid; gap: .6rem; min-width: 0 }
#summary > section { grid-column: 1 / -1 }
section { background: #f5f7fa; border-radius: 6px; padding: .5rem .8rem; min-width: 0 }
section h3 { margin: 0; font-size: 15px; color: #174a7e }
section p { margin: .25rem 0 }
section table { font-size: 13px }
@media (max-width: 60rem) { #summary { grid-template-columns: 100% } }
.row { display: flex; flex-wrap: wrap; gap: 0 3rem; align-items: start }
.row > * { max-width: 100% }
.good, .bad { padding: .6rem 1rem; border-left: 4px solid #2a7d46; background: #edf7f0 }
.bad { border-color: #b2182b; background: #fbeeee }
code { background: #f2f2f2; padding: 0 .25rem; border-radius: 3px }
footer { margin-top: 2.5rem; color: #666; font-size: 14px }
"""


def report_on(
    model: Recorded,
    summary: Summary,
    path: PathLike,
    stability: pd.DataFrame | None = None,
    title: str | None = None,
) -> str:
    """Write the report on a fitted model. By default, its title is the file's name."""
    url = check_file(path, "report", (".html", ".htm"))
    title = title or posixpath.splitext(last_name(url))[0]
    write_file(url, _page(title, model, summary, stability).encode(errors="replace"))
    return url


def last_name(url: str) -> str:
    """The name of the file or folder at `url`."""
    return posixpath.basename(resolve(url)[1].rstrip("/"))


def _page(title: str, model: Recorded, summary: Summary, stability: pd.DataFrame | None) -> str:
    """The summary fills the first screen, and the evidence for each answer follows it."""
    record, answers = summary.record, [answer.html() for answer in summary.answers]
    converged = record.certificate.converged
    sections = [
        f"<h1>{escape(title)}</h1><p>{escape(summary.headline)}</p>",
        "" if converged else _verdict(record),
        f'<div id="summary"><div>{"".join(answers[:2])}</div>',
        f"<div>{''.join(answers[2:4])}</div>{answers[4]}</div>",
        *_predictions(model, summary),
        *_communities(model, summary, stability),
        *_search(model, record),
        "<h2>Certificate</h2>",
        _verdict(record) if converged else "",
        "<p>The duality gap bounds how far the objective is above its minimum, before any "
        "thresholding or refit. It does not measure how well the model predicts.</p>",
        _image(partial(duality_gap, model), 8, 3.4),
        '<h2>Details</h2><div class="row">',
        html_summary("Result", {k: v for k, v in record.facts().items() if k != "graph_effect"}),
        html_summary("Parameters", _parameters(model)),
        f"</div><footer>Written by hf-distributed {__version__}.</footer>",
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}: heat-flow model</title>'
        f"<style>{_STYLE}</style></head><body>\n" + "\n".join(sections) + "\n</body></html>\n"
    )


def _parameters(model: Recorded) -> dict[str, str]:
    given = stored_parameters(model.get_params(deep=False) | (model._record().inherited or {}))
    texts = {name: shown(value) for name, value in given.items() if value is not None}
    return {
        name: text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]} ..."
        for name, text in texts.items()
    }


def _verdict(record: Fitted) -> str:
    certificate = record.certificate
    state = f"The duality gap was {certificate.gap:.2g} at iteration {certificate.n_iter:,}"
    state += f"; the target was {certificate.target:.2g}."
    if certificate.converged:
        return f'<p class="good"><b>Converged.</b> {state}</p>'
    if record.search is not None and record.search.stopped_at_budget:
        return f"<p><b>Settled, and stopped at the search's budget.</b> {state}</p>"
    return f'<p class="bad"><b>Not converged.</b> {state}</p>'


def _predictions(model: Recorded, summary: Summary) -> Iterator[str]:
    if held_out_of(summary.record) is None:
        return
    yield "<h2>Held-out predictions</h2>"
    yield "<p>Each held-out sample is predicted by a fit that did not see it.</p>"
    kinds = ["roc", "confusion"] if summary.record.kind == "classification" else [None]
    images = (_image(partial(held_out, model, kind), 5.6, 4.6) for kind in kinds)
    yield f'<div class="row">{"".join(images)}</div>'
    if len(summary.scores) >= len(summary.answers[0].table) > 0:  # the summary left some out
        yield html_table(score_rows(summary.scores))


def _communities(
    model: Recorded, summary: Summary, stability: pd.DataFrame | None
) -> Iterator[str]:
    table, cohesive = summary.grouping.table, summary.grouping.cohesive
    if table.empty:
        return
    yield "<h2>Communities</h2>"
    meaning = (
        "A cohesive community is a group of selected features that are well joined in the graph "
        "and push the same way."
        if cohesive
        else "A connected community is a connected piece of the selection."
    )
    yield (
        f"<p>{meaning} It pushes towards what higher values of its features predict. Its strength "
        "is the norm of its coefficients, in the features' own units. Its hub is the member with "
        "the most selected neighbours.</p>"
    )
    yield _image(partial(communities, model, cohesive=cohesive), 9, 6)
    header, *rows = community_rows(table.head(_COMMUNITIES), _FEATURES)
    names = hubs(summary.record, summary.grouping.pieces, len(rows))
    rows = [[*row[:-1], listed(name), row[-1]] for row, name in zip(rows, names, strict=True)]
    yield html_table([[*header[:-1], "hub", header[-1]], *rows])
    part = f"These are the strongest {_COMMUNITIES} of {len(table):,}. "
    yield (
        f"<p>{part if len(table) > _COMMUNITIES else ''}Every coefficient is in a stored model's "
        f"<code>{COEFFICIENTS}</code>. To write all the communities as a graph, use "
        "<code>heatflow export</code> or <code>to_graphml()</code>.</p>"
    )
    if selection_shares(summary.record) is not None:
        yield "<h2>Stability</h2><p>A dot is a feature, and a bar is its community's mean.</p>"
        yield _image(partial(stability_plot, model, stability), 8, min(1.9 + 0.28 * len(table), 6))


def _search(model: Recorded, record: Fitted) -> Iterator[str]:
    if record.search is None:
        return
    height = max(3.2, 1.5 + 0.24 * len(record.search.candidates))
    yield "<h2>The search</h2>"
    yield (
        "<p>The star marks the choice, which need not have the very least loss. A bar is the "
        "standard error of the difference from it.</p>"
    )
    yield _image(partial(penalties, model), 8, height)
    yield "<p>Each band follows one penalty as alpha falls, with its least loss beside it.</p>"
    yield _image(partial(cross_validation, model), 9, height)


def _image(plot: Callable[..., Axes], width: float, height: float) -> str:
    """A plot as an image element, whatever the user's matplotlib settings are."""
    # The salt and the missing date make a model's report the same bytes every time.
    style = matplotlib.style.context(["default", {"svg.hashsalt": "heatflow"}])
    with style, warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the table.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure((width, height), layout="constrained"), io.BytesIO()
        title = plot(ax=figure.add_subplot()).get_title()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    data = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{data}">'
