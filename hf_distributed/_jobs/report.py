"""The files that describe a model to a person: its HTML report, and its selected subgraph."""

from .._model.base import HeatFlowModel
from .._model.load import load
from .._model.report import last_name, report_on
from .._runtime.errors import InputError
from .._runtime.store.folder import open_folder
from .._runtime.store.manifest import read_manifest
from .._runtime.store.urls import PathLike, absolute, contains, redact


def write_report(model_path: PathLike, out: PathLike | None = None) -> str:
    """Write the report on a stored model, and return where it is.

    By default that is the model's path with ``.html`` added. An earlier report is replaced.
    """
    model, url = _open(model_path, out, "report", ".html")
    return report_on(model, model.summary(), url, title=_title(open_folder(model_path).url))


def _title(url: str) -> str:
    """Every job calls its model the same, so there the output's name, often a date, is added."""
    name = last_name(url)
    return f"{last_name(url.rpartition(name)[0])}/{name}" if name == "model" else name


def export_subgraph(model_path: PathLike, out: PathLike | None = None) -> str:
    """Write a stored model's selected subgraph, by default at its path with ``.graphml`` added."""
    model, url = _open(model_path, out, "export", ".graphml")
    return model.to_graphml(url)


def _open(
    model_path: PathLike, out: PathLike | None, what: str, suffix: str
) -> tuple[HeatFlowModel, str]:
    """A stored model, and the URL of a file to write about it."""
    folder = open_folder(model_path)
    read_manifest(folder, "model")
    url = _beside(folder.url, suffix) if out is None else absolute(out)
    if contains(folder.url, url):
        raise InputError(f"The {what} {redact(url)} would be inside the model. Put it elsewhere.")
    return load(folder.url), url


def _beside(url: str, suffix: str) -> str:
    """`url` with a suffix on its path, which a query or a chained URL may follow."""
    name = last_name(url)
    return (name + suffix).join(url.rsplit(name, 1)) if name else url + suffix
