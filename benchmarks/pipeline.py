"""From Parquet to a certified model at the shell, beside what `heatflow plan` foretold."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import costs
import numpy as np
import pandas as pd
import planted
import psutil
import pyarrow.dataset as ds
from common import WORK, fresh, table

import hf_distributed as hf

GIB = 2**30
LEAST_FREE = 5 * GIB  # a stage is stopped before it can fill the disk
SETTLED_ROUNDS = 40  # by which a round moves the objective by under `tol`, on a million vertices
HEATFLOW = [sys.executable, "-m", "hf_distributed"]


def _watch(arguments):
    """Run a command. Returns its seconds, and the peaks of the disk, a worker and the driver."""
    used, start = shutil.disk_usage(WORK).used, time.perf_counter()
    scratch = {"DASK_HEATFLOW__SCRATCH": str(WORK), "TMPDIR": str(WORK)}
    process = psutil.Popen([*HEATFLOW, *arguments], env=os.environ | scratch, stdout=sys.stderr)
    peaks, children, seen = np.zeros(3), [], set()
    while process.poll() is None:
        disk = shutil.disk_usage(WORK)
        if disk.free < LEAST_FREE:
            process.terminate()
        with suppress(psutil.Error):
            if len(children) < 3 or not all(child.is_running() for child in children):
                children = process.children()
                seen |= {c.pid for c in children if "spawn_main" in " ".join(c.cmdline())}
            worker = max((child.memory_info().rss for child in children), default=0)
            peaks = np.maximum(peaks, [disk.used - used, worker, process.memory_info().rss])
        time.sleep(0.05)
    assert process.returncode == 0, f"heatflow {arguments[0]} failed"
    assert len(seen) <= 2, "a worker was killed"
    return [time.perf_counter() - start, *peaks]


def _json(*arguments):
    return json.loads(subprocess.check_output([*HEATFLOW, *map(str, arguments), "--json"]))


def _run(files, n_vertices, n_samples, memory, flags=None, spare_disk=False):
    """`flags` has further ones for each stage.

    With `spare_disk`, the edge list is deleted once it is ingested, but is still counted.
    """
    flags = flags or {}
    cluster = ["--workers", "2", "--memory-limit", memory]
    sizes = {"edge-rows": 10 * n_vertices, "vertices": n_vertices}
    sizes |= {"samples": n_samples, "entries": 100 * n_samples}
    sized = (f"--{name}={size}" for name, size in sizes.items())
    plan = _json("plan", *sized, *flags.get("simulate", []), *cluster)
    foretold = plan["forecast"]
    for stage in foretold.values():  # whole commands are timed
        stage["seconds"] += plan["cluster"]["start_seconds"]
    graph, flows, model = (str(fresh(f"pipeline-{name}")) for name in ("graph", "flows", "model"))
    responses = ["--responses", files.responses, "--response", "y", "--no-standardize"]
    stages = {
        "ingest": [files.edges, graph],
        "simulate": [graph, flows],
        "fit": [files.features, model, "--graph", flows, *responses],
    }
    rows, seconds, used, most = [], [], shutil.disk_usage(WORK).used, 0
    inputs = [
        sum(f.stat().st_size for f in Path(p).iterdir()) for p in (files.edges, files.features)
    ]
    for name, arguments in stages.items():
        before = shutil.disk_usage(WORK).used - used
        found = _watch([name, *arguments, *flags.get(name, []), *cluster])
        pairs = zip(found, foretold[name].values(), (1, GIB, GIB, GIB), strict=True)
        rows.append([name, *(f"{a / unit:.4g} ({b / unit:.4g})" for a, b, unit in pairs)])
        seconds, most = [*seconds, found[0]], max(most, before + found[1])
        print(rows[-1], file=sys.stderr)
        if spare_disk and name == "ingest":
            shutil.rmtree(files.edges)
            used -= inputs[0]
    head = ["Stage", "Seconds", "Disk, GiB", "Worker, GiB", "Driver, GiB"]
    table(f"{n_vertices:,} vertices on two workers of {memory}, and the forecast", head, rows)
    facts = _json("info", model)
    found = {
        "Minutes in all": sum(seconds) / 60,
        "The fit over ingest and simulate": seconds[2] / sum(seconds[:2]),
        "Disk at its peak without the inputs, GiB": most / GIB,
        "The inputs, GiB": sum(inputs) / GIB,
        "Certified": str(facts["converged"]),
        "Rounds": facts["n_iter_"],
    }
    table("The run", ["", ""], (found | _recovery(model, files)).items())


def _recovery(model, files):
    """How well the stored coefficients match the planted ones. Few of them are read at a time."""
    truth = pd.read_parquet(files.truth).set_index("feature")
    stored = ds.dataset(f"{model}/coefficients.parquet")
    chosen = stored.to_table(["feature"], ds.field("selected"))["feature"].to_numpy()
    planted_rows = stored.to_table(filter=ds.field("feature").isin(truth.index.to_numpy()))
    fitted = planted_rows.to_pandas().set_index("feature")["coef"].reindex(truth.index).fillna(0)
    squares = sum(np.square(b[0].to_numpy()).sum() for b in stored.to_batches(["coef"]))
    hit = truth["community"][truth.index.isin(chosen)]
    agreeing = (fitted * truth["coef"]).groupby(truth["community"]).sum() > 0
    error = ((fitted - truth["coef"]) ** 2).sum() + squares - (fitted**2).sum()
    return {
        "Planted communities": truth["community"].nunique(),
        "Of those, selected in part and with the right sign": int(agreeing[hit.unique()].sum()),
        "Share of the selected features that are planted": len(hit) / len(chosen),
        "Share of the planted features that are selected": len(hit) / len(truth),
        "Relative error": float(np.sqrt(error / (truth["coef"] ** 2).sum())),
    }


def hundred_million(_):
    n_vertices = 10 * planted.MILLION
    _run(planted.files(n_vertices), n_vertices, n_vertices // 10, "1GiB")
    costs.report()


def fast_search(_, n_vertices=10 * planted.MILLION):
    """The default fit and the fast search, each from the stored graph to a stored model."""
    files, graph = planted.files(n_vertices), str(fresh("pipeline-graph"))
    cluster = ["--workers", "2", "--memory-limit", "2GiB"]
    _watch(["ingest", files.edges, graph, *cluster])
    common = ["--graph", graph, "--responses", files.responses, "--response", "y", *cluster]
    rows = []
    for name, flags in {"default": ["--no-standardize"], "fast": ["--search", "fast"]}.items():
        model = str(fresh(f"pipeline-{name}"))
        seconds, *peaks = _watch(["fit", files.features, model, *common, *flags])
        error, facts = _recovery(model, files)["Relative error"], _json("info", model)
        rows.append([name, seconds, error, *np.divide(peaks, GIB), str(facts["converged"])])
        print(rows[-1], facts.get("chosen"), file=sys.stderr)
    head = ["Fit", "Seconds", "Error", "Disk, GiB", "Worker, GiB", "Driver, GiB", "Certified"]
    table(f"{n_vertices:,} vertices on two workers of 2GiB", head, rows)


def _sparse_planted(n_vertices):
    """X has three entries a vertex, and there are fifteen samples for each planted feature."""
    n_samples, path = 3 * n_vertices // 100, WORK / f"billion-{n_vertices}"
    return hf.datasets.make_planted(
        path, n_vertices, n_samples=n_samples, n_active=n_samples // 1500
    )


def chosen_penalty(n_vertices):
    """The `best_params_` of a fast search on a hundredth of that much data, and its model."""
    files, model = _sparse_planted(n_vertices // 100), WORK / f"billion-search-{n_vertices}"
    if not model.exists():
        y = pd.read_parquet(files.responses).set_index("sample")["y"]
        search = hf.HeatFlowRegressorCV(hf.ingest(files.edges, fresh("hundredth")), search="fast")
        search.fit(hf.LongTable(files.features), y).save(model)
    return hf.load(model).best_params_, _recovery(model, files)["Relative error"]


def billion(_, n_vertices=100 * planted.MILLION):
    chosen, error = chosen_penalty(n_vertices)
    table("The search on a hundredth", ["", ""], [*chosen.items(), ("Relative error", error)])
    assert chosen["scale_power"] == 0  # or the scales, too, would shrink as the samples grow
    # The loss is a mean, and a feature has as many entries among a hundred times the samples.
    fit = [f"--alpha={chosen['alpha'] / 100}", f"--reweights={chosen['n_reweights']}"]
    fit += [f"--l1-ratio={chosen['l1_ratio']}", f"--smoothness={chosen['smoothness']}"]
    fit += [f"--{name.replace('_', '-')}" for name in ("balance", "all_vertices") if chosen[name]]
    fit.append(f"--max-iter={SETTLED_ROUNDS}")
    flags = {"simulate": [f"--time={chosen['t']}"], "fit": fit}
    files, n_samples = _sparse_planted(n_vertices), 3 * n_vertices // 100
    _run(files, n_vertices, n_samples, "10GiB", flags, spare_disk=True)
