"""A planted problem, taken through the stages and compared with the lasso."""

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
from ..._runtime.progress import log
from ..._tables.rows.ids import as_ids
from ...datasets import make_planted
from ..cluster import open_cluster, scheduler_address
from ..flags import ClusterFlags, FitFlags, IngestFlags, SimulateFlags
from .registry import STAGES

N_VERTICES = 100_000
_WORKERS = 2
_SHARES = 0.5 ** np.arange(1, 4.1, 0.5)  # the alphas to try, as shares of each method's alpha_max
_METHODS = {"heat flow": ("model", None), "lasso": ("lasso", 0.0)}  # its folder, and its time


def run_demo(folder: str, cluster: ClusterFlags) -> Iterator[str]:
    """Write the inputs and results under `folder`, and yield the lines to show."""
    if not scheduler_address(cluster) and cluster.workers is None:
        cluster = replace(cluster, workers=_WORKERS)
    root = folder.rstrip("/") or folder
    graph, flows = f"{root}/graph", f"{root}/flows"
    with open_cluster(cluster):
        log.info("the first run also compiles the kernels, which takes most of its time")
        data = make_planted(f"{root}/input", N_VERTICES, entries_per_sample=N_VERTICES // 500)
        truth = pd.read_parquet(data.truth)
        facts = STAGES["ingest"].run(IngestFlags(edges=data.edges, graph=graph), False)
        yield (
            f"A graph of {facts['n_vertices']:,} features and {facts['n_edges']:,} edges, in "
            f"which {len(truth):,} features in {truth['community'].nunique()} communities matter."
        )
        STAGES["simulate"].run(SimulateFlags(graph=graph, flows=flows), False)
        y = pd.read_parquet(data.responses).set_index("sample")["y"]
        X = LongFeatures(LongTable(data.features), as_ids(y.index)).in_memory()
        common = {"data": data.features, "responses": data.responses, "response": ["y"]}
        rows = []
        for method, (name, time) in _METHODS.items():
            log.info("%s: choosing alpha, then fitting", method)
            alpha, error = _choose_alpha(HeatFlowRegressor(flows, t=time), X, y.to_numpy())
            options = FitFlags(
                model=f"{root}/{name}", graph=flows, time=time, alpha=alpha, **common
            )
            STAGES["fit"].run(options, False)
            rows.append(_scores(load(options.model), truth) | {"held-out MSE": f"{error:.2f}"})
    yield f"Fitted to {len(y):,} samples, each at the alpha that best predicts a held-out fifth:"
    yield ""
    yield f"{'':<22}" + "".join(f"{method:>12}" for method in _METHODS)
    for measure in rows[0]:
        yield f"  {measure:<20}" + "".join(f"{row[measure]:>12}" for row in rows)
    yield ""
    yield from _commands(shlex.quote(root), rows[0]["alpha"])


def _choose_alpha(model: HeatFlowRegressor, X: Matrix, y: np.ndarray) -> tuple[float, float]:
    """The alpha with the least held-out error, and that error. The truth plays no part."""
    held = np.arange(len(y)) % 5 == 0
    alphas = model.alpha_max(X, y, sample_weight=~held) * _SHARES
    path = model.path(X, y, alphas, sample_weight=~held)
    predictions = (X.matrix @ path.coefs.T + path.intercepts)[held]
    errors = ((predictions - y[held, None]) ** 2).mean(axis=0)
    return float(f"{alphas[errors.argmin()]:.2g}"), float(errors.min())


def _scores(model: HeatFlowModel, truth: pd.DataFrame) -> dict[str, str]:
    ids = fitted_record(model).ids.to_numpy()
    true = truth.set_index("feature")["coef"].reindex(ids, fill_value=0.0).to_numpy()
    return {
        "alpha": f"{model.alpha_:g}",
        "true features found": f"{(model.support_ & (true != 0)).sum():,}",
        "false features": f"{(model.support_ & (true == 0)).sum():,}",
        "coefficient error": f"{np.linalg.norm(model.coef_ - true) / np.linalg.norm(true):.0%}",
    }


def _commands(root: str, alpha: str) -> Iterator[str]:
    yield "Next, let a search choose the whole penalty, and report whether the graph helped."
    yield "It makes hundreds of fits, so it takes much longer than this demo did:"
    yield ""
    if not shutil.which("heatflow") and (script := Path(sys.prefix, "bin/activate")).exists():
        yield f"  . {shlex.quote(str(script))}"  # as after `make demo`
    yield f"  cd {root}"
    yield "  heatflow fit input/features best --graph flows \\"
    yield "      --responses input/responses.parquet --response y --search fast"
    yield "  heatflow report best"
    yield ""
    yield "The demo's own stages, as commands:"
    yield ""
    yield "  heatflow ingest input/edges graph"
    yield "  heatflow simulate graph flows"
    yield "  heatflow fit input/features model --graph flows \\"
    yield f"      --responses input/responses.parquet --response y --alpha {alpha}"
