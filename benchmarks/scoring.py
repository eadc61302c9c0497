"""`predict` and `evaluate` on a long table, beside the same join and sum in DuckDB."""

import os
import resource
import shutil
import statistics
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from common import WORK, fresh, peers, table
from pipeline import GIB, _watch

import hf_distributed as hf
from hf_distributed._model.base import fitted_record
from hf_distributed._model.record.coefficients import Coefficients
from hf_distributed._model.record.storage import save_model

_FILE_ROWS, _ROWS_A_SAMPLE = 2_000_000, 100
_CLUSTER = ["--workers", "2", "--memory-limit", "1GiB"]


def _ids(numbers):
    return numbers * 1_000_003  # far apart, so that neither side can index an array by them


def write_inputs(folder, n_entries, n_features):
    """A log whose rows are in random order, its responses, and two models with no zeros."""
    rng, n_samples = np.random.default_rng(0), n_entries // _ROWS_A_SAMPLE
    coef, y = rng.normal(0, 0.1, n_features), rng.normal(0, 0.5, n_samples)
    (folder / "log").mkdir(parents=True)
    width, cells = n_features // _ROWS_A_SAMPLE, np.arange(n_entries, dtype=np.uint32)
    rng.shuffle(cells)
    for start in range(0, n_entries, _FILE_ROWS):
        # Each of a sample's rows draws from its own run of the features, so none is repeated.
        samples, runs = np.divmod(cells[start : start + _FILE_ROWS].astype(int), _ROWS_A_SAMPLE)
        features, values = runs * width + rng.integers(0, width, len(runs)), rng.random(len(runs))
        y += np.bincount(samples, values * coef[features], n_samples)
        rows = pa.table({"sample": _ids(samples), "feature": _ids(features), "value": values})
        pq.write_table(rows, folder / f"log/{start // _FILE_ROWS:04}.parquet")
    responses = pa.table({"sample": _ids(np.arange(n_samples)), "y": y})
    pq.write_table(responses, folder / "responses.parquet")
    # Scoring does not depend on how a model came about, so a small fit is given these coefficients.
    small = pd.DataFrame(rng.normal(size=(9, 2)), columns=["a", "b"])
    model = hf.HeatFlowRegressor(t=0).fit(small, pd.Series(rng.normal(size=9), name="y"))
    ids, selected = pa.array(_ids(np.arange(n_features))), rng.random(n_features) < 0.001
    for name, values in (("model", coef), ("other", 0.9 * coef)):
        record = replace(
            fitted_record(model),
            coefficients=Coefficients.of(ids, values[None], selected),
            intercept=np.zeros(1),
            links=np.empty((2, 0), np.int32),
        )
        save_model(record, model.get_params(), folder / name, False)


def _ours(*words):
    """A command's seconds and processor seconds, and the peaks of its workers and its driver."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, _, worker, driver = _watch([*map(str, words), *_CLUSTER])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, sum(after[:2]) - sum(before[:2]), worker / GIB, driver / GIB


def beside_duckdb(repeats):
    n_entries, rows = int(os.environ.get("HEATFLOW_ENTRIES", 100_000_000)), []
    for n_features in (n_entries // 100, n_entries // 10):
        folder = fresh("scoring")
        write_inputs(folder, n_entries, n_features)
        model, other, log = folder / "model", folder / "other", folder / "log"
        ours, theirs = folder / "ours.parquet", folder / "theirs.parquet"
        responses = folder / "responses.parquet"
        evaluate = ["evaluate", model, log, "--responses", responses]
        cases = {
            "predict": (["predict", model, log, ours], {"models": [model], "out": theirs}),
            "evaluate": (evaluate, {"models": [model], "responses": responses}),
            "evaluate --against": (
                [*evaluate, "--against", other],
                {"models": [model, other], "responses": responses},
            ),
        }
        for name, (words, query) in cases.items():
            runs = []
            for _ in range(repeats):
                with peers(2) as peer:
                    duck = peer("duckdb_scores", log=log, spill=WORK / "duckdb", **query)
                runs.append([*_ours(*words), duck["seconds"], duck["processor"]])
            seconds, cpu, worker, driver, duck_seconds, duck_cpu = map(
                statistics.median, zip(*runs, strict=True)
            )
            row = [name, f"{n_features:,}", seconds, duck_seconds, seconds / duck_seconds]
            row += [n_entries / seconds / 1e6, n_entries / duck_seconds / 1e6]
            rows.append([*row, cpu, duck_cpu, worker, driver])
        expected = pd.read_parquet(theirs).sort_values("sample")
        np.testing.assert_allclose(pd.read_parquet(ours), expected, atol=1e-9)
        shutil.rmtree(folder)
    head = ["Command", "Features", "Ours, s", "DuckDB, s", "Ratio", "Our million entries/s"]
    head += ["DuckDB's", "Our processor s", "DuckDB's", "Worker, GiB", "Driver, GiB"]
    title = f"{n_entries:,} entries in random order, on two 1 GiB workers or two threads and 2 GiB"
    table(title, head, rows)
