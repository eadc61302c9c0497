"""Compile the kernels into numba's cache, by running small jobs of each usual kind.

    NUMBA_CACHE_DIR=FOLDER python deploy/compile_kernels.py

A process with HEATFLOW_COMPILED=FOLDER then loads them, if the package is at the same path and the
processor is of the same kind. numba compiles a kernel for each combination of types that it is
given, and a read-only array is a type of its own. So the jobs run in each of the places where
real ones do.
"""

import logging
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
from distributed import Client
from numba.core.dispatcher import Dispatcher
from scipy import sparse

import hf_distributed as hf
from hf_distributed._flow import shards
from hf_distributed._solve.cluster import label_propagation, reorder

N_VERTICES = 2000
QUICK = {"tol": 1e-2, "max_iter": 10}
SEARCH = {"search": "fast", "cv": 2, "alphas": [0.02]}
LARGE = {"heatflow.driver-memory": "20kB"}  # so that a small fit takes the path of a large one
shards.SHARD_ENDPOINTS = 4000  # and has several blocks


def walk(folder: Path) -> tuple[hf.Flows, hf.LongTable, pd.Series]:
    """Ingest and simulate, with and without weights, and with both kinds of id."""
    sizes = {"n_edges": 60 * N_VERTICES, "community_size": 200, "n_samples": 300}
    data = hf.datasets.make_planted(folder / "input", N_VERTICES, weighted=True, **sizes)
    edges = pd.read_parquet(data.edges)
    hf.ingest(edges.iloc[:1000, :2].map("v{}".format), folder / "named")
    for name, table in (("weighted", edges), ("plain", edges.iloc[:, :2])):
        graph = hf.ingest(table, folder / name, weight="weight" if name == "weighted" else None)
        hf.simulate(graph, folder / f"{name}-few", sources=[0, 1], laplacian="combinatorial")
        for room in range(100_000, 2_000_000, 100_000):  # the least in which regions take turns
            with suppress(hf.InputError), dask.config.set({"heatflow.worker-memory": room}):
                hf.simulate(graph, folder / f"{name}-rounds", t=3, n_walks=4)
                break
        flows = hf.simulate(graph, folder / f"{name}-flows", n_walks=8)
    y = pd.read_parquet(data.responses).set_index("sample")["y"]
    return flows, hf.LongTable(data.features), y


def fit(flows: hf.Flows, X: object, y: pd.Series) -> None:
    """A search, each kind of penalty, and each kind of loss."""
    hf.HeatFlowRegressorCV(flows, **SEARCH, **QUICK).fit(X, y).summary()
    for settings in ({}, {"t": 0}, {"balance": True, "l1_ratio": 0.5, "smoothness": 0.9}):
        hf.HeatFlowRegressor(flows, n_reweights=1, **settings, **QUICK).fit(X, y).predict(X)
    hf.HeatFlowRegressor(flows, threshold=True, refit=True, **QUICK).fit(X, y)
    hf.HeatFlowClassifierCV(flows, **SEARCH, **QUICK).fit(X, y > 0)
    hf.HeatFlowClassifier(flows, **QUICK).fit(X, np.sign(y.round()))
    times = pd.DataFrame({"time": y.rank(), "event": y.abs() > 0.1})
    hf.HeatFlowSurvival(flows, **QUICK).fit(X, times).score(X, times)


def fit_reordered(flows: hf.Flows, X: object, y: pd.Series) -> None:
    """Order the features by community, as only a fit on millions of vertices would."""
    with (
        patch.multiple(reorder, _SCATTERED_TERMS=0, _MOST_X=np.inf),
        patch.multiple(label_propagation, _BUCKET_TERMS=40, _LEAST_GAIN=-1, _FLOODED=2),
    ):
        for settings in ({}, {"balance": True, "smoothness": 0.9}):
            hf.HeatFlowRegressor(flows, **settings, **QUICK).fit(X, y)


def main() -> None:
    warnings.simplefilter("ignore")  # these fits are cut short
    with tempfile.TemporaryDirectory() as root:
        flows, table, y = walk(Path(root, "threads"))
        fit(flows, table, y)
        dense = np.random.default_rng(0).normal(size=(len(y), N_VERTICES))
        fit(flows, dense, y)
        hf.HeatFlowRegressor(flows, solver="cd", **QUICK).fit(dense, y)
        hf.HeatFlowRegressor(flows, **QUICK).fit(sparse.csr_array(dense * (dense > 2)), y)
        # The workers are threads, so nothing is compiled twice, but their data goes through TCP.
        workers = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
        place = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with dask.config.set(LARGE):
            fit(flows, table, y)
            with Client(**workers, **place, silence_logs=logging.ERROR):
                fit(*walk(Path(root, "workers")))
                fit_reordered(flows, table, y)
    ours = [module for name, module in sys.modules.items() if name.startswith("hf_distributed")]
    kernels = {item for m in ours for item in vars(m).values() if isinstance(item, Dispatcher)}
    unused = sorted(kernel.__name__ for kernel in kernels if not kernel.signatures)
    print(f"Used {len(kernels) - len(unused)} of {len(kernels)} kernels. Unused:", *unused)


if __name__ == "__main__":
    main()
