"""A planted problem, taken through a job and compared with the lasso."""

import shlex
import shutil
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._model.base import HeatFlowModel, fitted_record
from ..._model.estimators import HeatFlowRegressor
from ..._model.inputs.features import Matrix
from ..._model.inputs.long_table import LongFeatures, LongTable
from ..._model.load import load
from ..._runtime.errors import InputError, some
from ..._runtime.progress import log
from ..._runtime.store.folder import Folder, open_folder
from ..._tables.rows.ids import as_ids
from ...datasets import make_planted
from ..cluster import local_shape, scheduler_address
from ..flags import ClusterFlags, FitFlags
from ..report import write_report
from .job import read_job
from .registry import STAGES
from .runner import run_job

N_VERTICES = 100_000
_WORKERS = 2
_SHARES = 0.5 ** np.arange(1, 4.1, 0.5)  # the lasso's alphas to try, as shares of its alpha_max
_RESULTS = {"graph", "flows", "model", "lasso", "model.html", "predictions.parquet"}
_JOB = b"""\
output = "."

[cluster]
workers = 2

[ingest]
edges = "input/edges"

[simulate] # optional: the walks are stored, so that other fits can share them

[fit]
data = "input/features"
responses = "input/responses.parquet"
response = "y"
search = "fast"

[predict]
data = "input/features"
"""


def run_demo(folder: str, cluster: ClusterFlags) -> Iterator[str]:
    """Write the inputs and results under `folder`, and yield the lines to show."""
    if not scheduler_address(cluster) and cluster.workers is None:
        cluster = replace(cluster, workers=_WORKERS)
    local_shape(cluster)  # refuses wrong flags before anything is written
    root = folder.rstrip("/") or folder
    _check_ours(open_folder(root))
    log.info("the first run also compiles the kernels, which takes most of its time")
    data = make_planted(f"{root}/input", N_VERTICES, entries_per_sample=N_VERTICES // 500)
    open_folder(root).write("job.toml", _JOB)
    graph = run_job(replace(read_job(f"{root}/job.toml"), cluster=cluster))["stages"]["ingest"]
    truth, model = pd.read_parquet(data.truth), load(f"{root}/model")
    yield (
        f"A graph of {graph['n_vertices']:,} features and {graph['n_edges']:,} edges, in "
        f"which {len(truth):,} features in {truth['community'].nunique()} communities matter."
    )

    log.info("the lasso: choosing alpha, then fitting")
    fold = model.held_out_predictions().query("fold == fold.min()")
    y = pd.read_parquet(data.responses).set_index("sample")["y"]
    X = LongFeatures(LongTable(data.features), as_ids(y.index)).in_memory()
    alpha, error = _tune_lasso(f"{root}/flows", X, y.to_numpy(), y.index.isin(fold["id"]))
    lasso = FitFlags(
        data=data.features,
        model=f"{root}/lasso",
        graph=f"{root}/flows",
        responses=data.responses,
        response=["y"],
        time=0.0,
        alpha=alpha,
    )
    STAGES["fit"].run(lasso, overwrite=True)
    columns = {
        "fast search": _scores(model, truth, ((fold["prediction"] - fold["response"]) ** 2).mean()),
        "lasso": _scores(load(lasso.model), truth, error),
    }
    yield f"Each model was fitted to {len(y):,} samples, and tuned on the same held-out fifth:"
    yield ""
    yield f"{'':<22}" + "".join(f"{method:>13}" for method in columns)
    for measure in columns["lasso"]:
        yield f"  {measure:<20}" + "".join(f"{column[measure]:>13}" for column in columns.values())
    yield ""
    yield f"Report: {write_report(f'{root}/model')}"
    yield ""
    yield from _commands(shlex.quote(root))


def _check_ours(folder: Folder) -> None:
    """A job replaces its results unasked, so nothing of the user's may lie in their places."""
    names = set(folder.names())
    if "job.toml" in names and bytes(folder.read("job.toml")) != _JOB:
        raise InputError(
            f"{folder}/job.toml is not the demo's own, so it is never overwritten. Run it with "
            "`heatflow run`, or give the demo another folder."
        )
    if (taken := sorted(names & _RESULTS)) and not folder.exists("input/truth.parquet"):
        raise InputError(f"The demo would replace {some(taken)} in {folder}. Choose a new folder.")


def _tune_lasso(flows: str, X: Matrix, y: np.ndarray, held: np.ndarray) -> tuple[float, float]:
    """The alpha with the least error on the `held` rows, and that error."""
    lasso = HeatFlowRegressor(flows, t=0.0)
    alphas = lasso.alpha_max(X, y, sample_weight=~held) * _SHARES
    path = lasso.path(X, y, alphas, sample_weight=~held)
    predictions = (X.matrix @ path.coefs.T + path.intercepts)[held]
    errors = ((predictions - y[held, None]) ** 2).mean(axis=0)
    return float(f"{alphas[errors.argmin()]:.2g}"), float(errors.min())


def _scores(model: HeatFlowModel, truth: pd.DataFrame, error: float) -> dict[str, str]:
    ids = fitted_record(model).ids.to_numpy()
    true = truth.set_index("feature")["coef"].reindex(ids, fill_value=0.0).to_numpy()
    return {
        "true features found": f"{(model.support_ & (true != 0)).sum():,}",
        "false features": f"{(model.support_ & (true == 0)).sum():,}",
        "coefficient error": f"{np.linalg.norm(model.coef_ - true) / np.linalg.norm(true):.0%}",
        "held-out MSE": f"{error:.2f}",
    }


def _commands(root: str) -> Iterator[str]:
    yield f"The job is {root}/job.toml. Point a copy at your own files, or run it again:"
    yield ""
    if not shutil.which("heatflow") and (script := Path(sys.prefix, "bin/activate")).exists():
        yield f"  . {shlex.quote(str(script))}"  # as after `make demo`
    yield f"  cd {root}"
    yield "  heatflow run job.toml"
    yield "  heatflow info model"
    yield ""
    yield "The job's first stages, as commands:"
    yield ""
    yield "  heatflow ingest input/edges graph"
    yield "  heatflow simulate graph flows"
    yield "  heatflow fit input/features model --graph flows \\"
    yield "      --responses input/responses.parquet --response y --search fast"
