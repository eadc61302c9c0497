"""The searches on real responses and real graphs, beside tuned peers on the same folds."""

import os
import statistics
import sys
import time
from functools import partial

import joblib
import numpy as np
import pandas as pd
import scipy.sparse as sp
import tasks
from common import WORK, peers, real_data, stash, table
from scipy.special import log_softmax
from tuned_peers import tuned

import hf_distributed as hf
from hf_distributed._model.base import fitted_record
from hf_distributed._model.search.concordance import concordance
from hf_distributed._solve.objective.losses import Cox

PEERS = ("elastic net", "lasso", "group lasso", "Laplacian")


def held_loss(kind, f, y):
    """The log-loss, Cox's loss, or the mean square over the variance."""
    if kind == "cox":
        return Cox(y[None, :, 1], np.full(len(y), 1 / len(y)), y[:, 0]).value(f[None])
    if kind == "multinomial":
        return -log_softmax(f, axis=1)[np.arange(len(y)), y].mean()
    return (
        np.mean((y - f) ** 2) / y.var()
        if kind == "squared"
        else np.mean(np.logaddexp(0, f) - y * f)
    )


def ours(task, kind, folds, graph, search="fast"):
    """The test predictions, the processor seconds, and the summary's facts."""
    options = {"search": search, "cv": folds, "standardize": task.source.standardize}
    if kind == "multinomial":
        options["multi_class"] = kind
    estimator = {"squared": hf.HeatFlowRegressorCV, "cox": hf.HeatFlowSurvivalCV}
    model = estimator.get(kind, hf.HeatFlowClassifierCV)(graph, **options)
    start = time.process_time()
    model.fit(task.X, task.y)
    seconds = time.process_time() - start
    f = getattr(model, "decision_function", model.predict)(task.X_test)
    return f, seconds, fitted_record(model).facts()


def theirs(peer, method, task, kind, folds):
    X, X_test = tasks.scaled(task)
    # A mix of the lasso and ridge depends on the units of y, so the peers get it standardised.
    level, unit = (task.y.mean(), task.y.std()) if kind == "squared" else (0, 1)
    y = (task.y - level) / unit if kind == "squared" else task.y
    arrays = {"X": X, "y": y, "X_test": X_test, "folds": folds, "adjacency": task.graph}
    # A sparse matrix caches facts about itself, which must not change the hash.
    content = [(a.indptr, a.indices, a.data) if sp.issparse(a) else a for a in arrays.values()]
    out = WORK / "peers" / f"{method}-{joblib.hash(content)}.npy"
    if not out.with_suffix(".seconds").exists():  # they take most of the time, so they are kept
        out.parent.mkdir(exist_ok=True)
        files = {name: stash(f"{os.getpid()}-{name}", value) for name, value in arrays.items()}
        call = tuned if kind == "cox" else partial(peer, "tuned")
        files = {name: str(path) for name, path in files.items()}
        seconds = call(method=method, kind=kind, **files, out=out)["seconds"]
        out.with_suffix(".seconds").write_text(str(seconds))
    return level + unit * np.load(out), float(out.with_suffix(".seconds").read_text())


def _split(peer, source, seed):
    """Each method's test loss and seconds on one split, and the two verdicts on the graph."""
    methods = PEERS if seed == 0 else PEERS[:1]  # the others are slow, so they get one split
    task, kind = tasks.load(source, seed), "logistic" if source.classes else "squared"
    folds, order = tasks.folds(task, kind == "logistic"), np.random.default_rng(seed).permutation
    shuffle = order(task.graph.shape[0])
    found = {
        "fast": ours(task, kind, folds, task.graph),
        "shuffled": ours(task, kind, folds, task.graph[shuffle][:, shuffle]),
    } | {method: theirs(peer, method, task, kind, folds) for method in methods}
    losses = {name: held_loss(kind, own[0], task.y_test) for name, own in found.items()}
    helped = [found[name][2]["graph_helped"] for name in ("fast", "shuffled")]
    print(source.folder, seed, found["fast"][2]["chosen"], losses, helped, file=sys.stderr)
    return losses, {name: own[1] for name, own in found.items()}, helped


def nine(splits):
    with peers() as peer:
        ours(tasks.load(tasks.NINE["gut"]), "logistic", 2, None)  # to compile
        runs = {n: [_split(peer, s, seed) for seed in range(splits)] for n, s in tasks.NINE.items()}
    losses, times, ratios = [], [], []
    for name, found in runs.items():
        mean = {m: statistics.mean(run[0][m] for run in found) for m in found[-1][0]}
        first, seconds = found[0][:2]
        ratios.append([mean[m] / mean["elastic net"] for m in ("fast", "shuffled")])
        ratios[-1] += [first[m] / first["elastic net"] for m in ("fast", *PEERS[1:])]
        claims = [f"{sum(run[2][k] for run in found)} of {splits}" for k in range(2)]
        losses.append([name, mean["elastic net"], *(f"{r:.3f}" for r in ratios[-1]), *claims])
        times.append([name, *(seconds[m] for m in ("fast", *PEERS))])
    means = np.exp(np.log(ratios).mean(axis=0))
    losses.append(["geometric mean", "", *(f"{r:.3f}" for r in means), "", ""])
    head = ["Task", "Elastic net's loss", "fast", "fast, shuffled"]
    head += [f"First split: {method}" for method in ("fast", *PEERS[1:])]
    head += ["Says the graph helped", "The same, shuffled"]
    table(f"Test loss over the elastic net's, from the means of {splits} splits", head, losses)
    table("Processor seconds for the first split", ["Task", "fast", *PEERS], times)


def responses(splits):
    rows = []
    with peers() as peer:
        for kind, sources in {"multinomial": tasks.SEVERAL_CLASSES, "cox": tasks.SURVIVAL}.items():
            for name, source in sources.items():
                seeds = range(splits if kind == "cox" else 1)  # a multinomial split takes minutes
                found = [_other_split(peer, kind, source, seed) for seed in seeds]
                mean = np.mean(found, axis=0)
                rows.append([name, *mean[:2], mean[0] / mean[1], *mean[2:]])
                print(rows[-1], file=sys.stderr)
    head = ["Task", "Our loss", "The peer's", "Ratio", "Our accuracy or concordance", "The peer's"]
    table(
        f"One multinomial split, and means of {splits} for survival",
        [*head, "Our seconds", "The peer's"],
        rows,
    )


def _other_split(peer, kind, source, seed):
    task = tasks.load(source, seed)
    folds, y = tasks.folds(task, True), task.y_test
    found = ours(task, kind, folds, task.graph), theirs(peer, "elastic net", task, kind, folds)
    scores = [
        concordance(*y.T, own[0]) if kind == "cox" else np.mean(own[0].argmax(axis=1) == y)
        for own in found
    ]
    return [*(held_loss(kind, own[0], y) for own in found), *scores, *(own[1] for own in found)]


def balance(_):
    """The share of the squared standardised coefficients that falls on genes with no edge."""
    folder = real_data() / "tcga"
    X, edges = pd.read_csv(folder / "expression.csv.gz"), pd.read_csv(folder / "edges_kegg.csv")
    y = X.pop("er_negative")
    X = X.loc[:, [name.isdigit() for name in X.columns]].rename(columns=int)
    among, rows = edges[edges.isin(list(X.columns)).all(axis=1)], []
    for name, own in {"among the measured genes": among, "all of KEGG": edges}.items():
        graph = hf.ingest(own, WORK / "kegg", vertices=list(X.columns), overwrite=True)
        alone = ~X.columns.isin(own.to_numpy().ravel())
        for t in (0.5, 2.0):
            fits = [hf.HeatFlowClassifier(graph, t=t, balance=b).fit(X, y) for b in (False, True)]
            squares = [(fit.coef_[0] * X.std(ddof=0).to_numpy()) ** 2 for fit in fits]
            rows.append([name, alone.mean(), t, *(s[alone].sum() / s.sum() for s in squares)])
    table("tcga", ["Edges", "Genes with no edge", "t", "Their share", "Balanced"], rows)
