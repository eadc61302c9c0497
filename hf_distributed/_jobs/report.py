"""A stored model as one HTML page, which needs no network to read and no display to write."""

import base64
import io
import posixpath
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from .. import plots
from .._model.base import fitted_record
from .._model.load import load
from .._model.parameters import stored_parameters
from .._model.storage import COEFFICIENTS
from .._runtime.errors import InputError
from .._runtime.folder import open_folder
from .._runtime.manifest import read_manifest
from .._runtime.summary import html_summary, shown
from .._runtime.urls import PathLike, absolute, contains, redact, resolve
from .._runtime.version import __version__

_COMMUNITIES, _FEATURES = 50, 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1, td { overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd }
img { display: block; max-width: 100%; margin: 1rem auto }
table { border-collapse: collapse; font-size: 14px }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #eee; text-align: left;
         vertical-align: top }
.communities { width: 100% }
.communities tr > :not(:last-child) { text-align: right; white-space: nowrap }
.facts { display: flex; flex-wrap: wrap; gap: 1rem 4rem; align-items: start }
.good, .bad { padding: .6rem 1rem; border-left: 4px solid #2a7d46; background: #edf7f0 }
.bad { border-color: #b2182b; background: #fbeeee }
code { background: #f2f2f2; padding: 0 .25rem; border-radius: 3px }
footer { margin-top: 2.5rem; color: #666; font-size: 14px }
"""


def write_report(model_path: PathLike, out: PathLike | None = None) -> str:
    """Write the report on a stored model, and return where it is.

    By default that is the model's path with ``.html`` added. An earlier report is replaced.
    """
    folder = open_folder(model_path)
    read_manifest(folder, "model")
    name = posixpath.basename(resolve(folder.url)[1].rstrip("/"))
    url = _beside(folder.url, ".html") if out is None else absolute(out)
    fs, path = resolve(url)
    if contains(folder.url, url):
        raise InputError(f"The report {redact(url)} would be inside the model. Put it elsewhere.")
    if not path.lower().endswith((".html", ".htm")) or fs.isdir(path):
        raise InputError(f"The report {redact(url)} must be a file whose name ends in .html.")
    page = _page(name, load(folder.url))
    file = posixpath.basename(path)
    try:
        open_folder("".join(url.rsplit(file, 1))).write(file, page.encode(errors="replace"))
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {redact(url)}: {redact(error)}.") from None
    return url


def _beside(url: str, suffix: str) -> str:
    """`url` with a suffix on its path, which a query or a chained URL may follow."""
    name = posixpath.basename(resolve(url)[1].rstrip("/"))
    return (name + suffix).join(url.rsplit(name, 1)) if name else url + suffix


def _page(name: str, model: Any) -> str:
    facts = fitted_record(model).facts()
    sections = [
        f"<h1>{escape(name)}</h1>",
        f"<p>This {facts['estimator']} was fitted to {facts['n_samples']:,} samples, and selected "
        f"<b>{facts['n_selected']:,}</b> of {facts['n_features']:,} features.</p>",
        _verdict(model),
        "<h2>Communities</h2>",
        _communities(model),
    ]
    if hasattr(model, "cv_loss_"):
        sections += [
            "<h2>Cross-validation</h2>",
            "<p>The star marks the choice. The least loss at each t is at its right.</p>",
            _image(plots.cross_validation, model, 3.8),
        ]
    parameters = {
        k: v for k, v in stored_parameters(model.get_params(deep=False)).items() if v is not None
    }
    sections += [
        "<h2>Certificate</h2>",
        "<p>The duality gap bounds how far the objective is above its minimum, before any "
        "thresholding or refit. It does not measure how well the model predicts.</p>",
        _image(plots.duality_gap, model, 3.8),
        '<h2>Details</h2><div class="facts">',
        html_summary("Result", facts),
        html_summary("Parameters", parameters),
        f"</div><footer>Written by hf-distributed {__version__}.</footer>",
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(name)}: heat-flow model</title>'
        f"<style>{_STYLE}</style></head><body>\n" + "\n".join(sections) + "\n</body></html>\n"
    )


def _verdict(model: Any) -> str:
    gap, target = model.dual_gap_, fitted_record(model).certificate.target
    state = f"The duality gap was {gap:.2g} at pass {model.n_iter_:,}; the target was {target:.2g}."
    if fitted_record(model).certificate.converged:
        return f'<p class="good"><b>Converged.</b> {state}</p>'
    return f'<p class="bad"><b>Not converged.</b> {state} Raise max_iter or tol, and fit again.</p>'


def _communities(model: Any) -> str:
    table = model.communities()
    if table.empty:
        return "<p>No feature is selected. A smaller alpha selects more.</p>"
    rows = ["<tr><th>#<th>size<th>strength<th>mean coefficient<th>features, largest first"]
    for number, size, strength, mean, features in table.head(_COMMUNITIES)[
        ["size", "strength", "mean_coef", "features"]
    ].itertuples():
        names = " ".join(f"<code>{escape(str(name))}</code>" for name in features[:_FEATURES])
        more = f" and {size - _FEATURES:,} more" if size > _FEATURES else ""
        cells = [*map(shown, (number, size, strength, mean)), names + more]
        rows.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in cells))
    part = f"These are the strongest {_COMMUNITIES} of {len(table):,}. "
    return (
        "<p>A community is a connected piece of the selection. Its strength is the norm of its "
        f"coefficients.</p>{_image(plots.communities, model, 5.6)}"
        f'<table class="communities">{"".join(rows)}</table>'
        f"<p>{part if len(table) > _COMMUNITIES else ''}Every feature's coefficient and community "
        f"is in the model's <code>{COEFFICIENTS}</code>.</p>"
    )


def _image(plot: Callable[..., Any], model: Any, height: float) -> str:
    """A plot as an image element, whatever the user's matplotlib settings are."""
    # The salt and the missing date make a model's report the same bytes every time.
    style = matplotlib.style.context(["default", {"svg.hashsalt": "heatflow"}])
    with style, warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the table.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, svg = Figure((8, height), layout="constrained"), io.BytesIO()
        title = plot(model, ax=figure.add_subplot()).get_title()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    data = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{data}">'
