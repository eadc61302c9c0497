"""Paths and cross-validation on the real tasks: whether they converge, and how long they take."""

import json
import multiprocessing
import statistics
import subprocess
import sys
import warnings
from functools import partial

import dblp
import numpy as np
import pandas as pd
import scipy.sparse as sp
import tasks
from common import WORK, fresh, table, timed
from releases import FIRST, run_release
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import PredefinedSplit

import hf_distributed as hf

TIMES = (0.0, 0.5, 2.0, 8.0)
# The peer can take many minutes, so it is stopped after some multiple of our time.
PATIENCE, LEAST_WAIT = {"pages": 5}, 30


def paths(_):
    """Every fit of every default path, with a warning made an error."""
    rows = []
    for name, source in tasks.NINE.items():
        task, gaps = tasks.load(source), []
        kinds = [hf.HeatFlowRegressor] + [hf.HeatFlowClassifier] * bool(source.classes)
        for kind in kinds:
            for intercept in (True, False):
                for t in TIMES:
                    options = {"fit_intercept": intercept, "standardize": source.standardize}
                    with warnings.catch_warnings(action="error"):
                        found = kind(task.graph, t=t, **options).path(task.X, task.y)
                    gaps += list(found.dual_gaps / _null_loss(kind, task.y, intercept))
        rows.append([name, len(gaps), max(gaps)])
    table("Default paths, with no warning", ["Task", "Fits", "Largest relative gap"], rows)


def _null_loss(kind, y, intercept):
    if kind is hf.HeatFlowRegressor:
        return (y.var() if intercept else np.mean(y**2)) / 2
    share = y.mean() if intercept else 0.5
    return -np.mean(y * np.log(share) + (1 - y) * np.log(1 - share))


def _elastic_net(X, y, folds, answer):
    model = ElasticNetCV(
        l1_ratio=[1, 0.5, 0.1, 0.01], alphas=30, cv=PredefinedSplit(folds), n_jobs=2
    )
    with warnings.catch_warnings(action="ignore"):
        answer.send(None)
        answer.send(timed(lambda: model.fit(X, y))[1])


def _peer_seconds(X, y, folds, most):
    """The peer's time, or None if it had not finished within `most` seconds."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_elastic_net, args=(X, y, folds, theirs))
    process.start()
    ours.recv()
    seconds = ours.recv() if ours.poll(most) else None
    process.kill()
    process.join()
    return seconds


def _search_seconds(kind, task, folds, search, repeats):
    model = kind(task.graph, standardize=task.source.standardize, cv=folds, search=search)
    first = timed(lambda: model.fit(task.X, task.y))[1]
    again = [
        timed(lambda: model.fit(task.X, task.y))[1] for _ in range((repeats - 1) * (first < 3))
    ]
    return statistics.median([first, *again])


def _load_kernels():
    for name in ("gut", "pages"):  # which have dense and sparse X
        task = tasks.load(tasks.NINE[name])
        hf.HeatFlowRegressorCV(task.graph, alphas=2, ts=[0, 1], cv=2).fit(task.X, task.y)


def automatic(repeats):
    _load_kernels()
    rows = []
    for name, source in tasks.NINE.items():
        task = tasks.load(source)
        paper, auto = (
            _search_seconds(hf.HeatFlowRegressorCV, task, tasks.folds(task, False), search, repeats)
            for search in ("paper", "auto")
        )
        rows.append([name, paper, auto, auto / paper])
    table("The two searches on two cores", ["Task", "Default, s", "auto, s", "Ratio"], rows)


def cross_validation(repeats):
    """Squared loss on every task, as that is the peer's. Only short runs are repeated."""
    _load_kernels()
    rows = []
    for name, source in tasks.NINE.items():
        task = tasks.load(source)
        folds, X = tasks.folds(task, False), tasks.scaled(task)[0]
        paper = _search_seconds(hf.HeatFlowRegressorCV, task, folds, "paper", repeats)
        most = max(PATIENCE.get(name, 2) * paper, LEAST_WAIT)
        theirs = [_peer_seconds(X, task.y, folds, most)]
        if theirs[0] is not None and theirs[0] < 3:
            theirs += [_peer_seconds(X, task.y, folds, most) for _ in range(repeats - 1)]
        peer = [f"over {most:.0f}", f"under {paper / most:.2f}"]
        if theirs[0] is not None:
            peer = [statistics.median(theirs), paper / statistics.median(theirs)]
        rows.append([name, "sparse" if sp.issparse(X) else "dense", paper, *peer])
        print(rows[-1], file=sys.stderr)
    head = ["Task", "X", "Default, s", "ElasticNetCV, s", "Ratio"]
    table("Cross-validation on two cores", head, rows)


def planted_search(seeds):
    """The fast search beside the default fit, with no penalty given."""
    rows = []
    for seed in [0, *range(seeds)]:  # the first run only loads the kernels
        files = hf.datasets.make_planted(WORK / f"planted-search-{seed}", random_state=seed)
        graph = hf.ingest(files.edges, fresh("planted-search-graph"))
        cells, y = pd.read_parquet(files.features), pd.read_parquet(files.responses)
        shape, truth = (len(y), graph.n_vertices), np.zeros(graph.n_vertices)
        X = sp.csr_array((cells["value"], (cells["sample"], cells["feature"])), shape, float)
        y, planted = y.sort_values("sample")["y"].to_numpy(), pd.read_parquet(files.truth)
        truth[planted["feature"]] = planted["coef"]
        default, search = hf.HeatFlowRegressor(graph), hf.HeatFlowRegressorCV(graph, search="fast")
        seconds = [timed(partial(model.fit, X, y))[1] for model in (default, search)]
        errors = [dblp.error(model.coef_, truth) for model in (default, search)]
        rows.append([seed, *errors, *seconds, seconds[1] / seconds[0]])
    rows = [*rows[1:], ["median", *np.median(rows[1:], axis=0)[1:]]]
    head = ["Seed", "Default fit's error", "fast's error", "Default fit, s", "fast, s", "Ratio"]
    table("100,000 planted vertices, on two cores", head, rows)


def commands(_):
    """From files to a certified model, with start-up included."""
    rows = []
    for name in ("pages", "tumours"):
        task, folder = tasks.load(tasks.NINE[name]), fresh("commands")
        folder.mkdir()
        cells = task.X.tocoo()
        long = pd.DataFrame({"sample": cells.row, "feature": cells.col, "value": cells.data})
        long.to_parquet(folder / "X.parquet")
        pd.DataFrame({"sample": range(len(task.y)), "y": task.y}).to_csv(
            folder / "y.csv", index=False
        )
        sp.save_npz(folder / "graph.npz", task.graph)
        _heatflow(folder, "ingest graph.npz graph")
        fit = "--graph graph --responses y.csv --response y --cv 5 --no-standardize"
        for k, where in enumerate(("", "--workers 2")):
            seconds = timed(
                lambda f=f"fit X.parquet {k} {fit} {where}", at=folder: _heatflow(at, f)
            )[1]
            facts = json.loads(_heatflow(folder, f"info {k} --json"))
            rows.append([name, where or "in process", seconds, str(facts["converged"])])
    table("heatflow fit --cv 5", ["Task", "Where", "Seconds", "Certified"], rows)


def _heatflow(folder, arguments):
    command = [sys.executable, "-m", "hf_distributed", *arguments.split()]
    return subprocess.check_output(command, cwd=folder, text=True)


_RELEASED_FITS = """
import pickle, sys, hf_distributed as hf
found = []
for kind, graph, options, X, y in pickle.load(open(sys.argv[1], "rb")):
    model = getattr(hf, kind)(graph, **options).fit(X, y)
    found.append((model.coef_, model.intercept_, model.dual_gap_, model.alpha_))
pickle.dump(found, open(sys.argv[1], "wb"))
"""


def agreement(_):
    """Our objectives beside those of the first release's solver, at `alpha_max / 10` and t=2."""
    cases, models = [], []
    for source in tasks.NINE.values():
        task = tasks.load(source)
        kind = "HeatFlowClassifier" if source.classes else "HeatFlowRegressor"
        model = getattr(hf, kind)(task.graph, standardize=source.standardize)
        options = {"standardize": source.standardize, "alpha": model.alpha_max(task.X, task.y) / 10}
        models.append(model.set_params(**options).fit(task.X, task.y))
        cases.append((kind, task.graph, options, task.X, task.y))
    rows, released = [], run_release(FIRST, _RELEASED_FITS, cases)
    for name, model, case, theirs in zip(tasks.NINE, models, cases, released, strict=True):
        ours = _objective(model, model.coef_, model.intercept_, *case[3:])
        excess = ours - _objective(model, *theirs[:2], *case[3:])
        assert -theirs[2] <= excess <= model.dual_gap_
        rows.append([name, excess, model.dual_gap_, theirs[2]])
    table("Objectives", ["Task", "Ours less the release's", "Our gap", "Its gap"], rows)


def _objective(model, coef, intercept, X, y):
    f = X @ coef.ravel() + intercept
    loss = np.logaddexp(0, f) - y * f if hasattr(model, "classes_") else (y - f) ** 2 / 2
    scale = X.std(axis=0) if model.standardize else 1
    return loss.mean() + model.alpha_ * model.flows_.penalty(coef.ravel() * scale)
