"""`search="fast"` on real tasks of the web kind, beside the slow search and tuned peers."""

import statistics
import sys
import time
import warnings

import numpy as np
import pandas as pd
import tasks
from common import WORK, peers, table
from real_tasks import held_loss, theirs
from releases import SECOND, run_release
from sklearn.linear_model import LogisticRegressionCV, RidgeCV

import hf_distributed as hf
from hf_distributed._model.base import fitted_record

_STRENGTHS = np.logspace(-3, 3, 13)
_RELEASED_SEARCH = """
import pickle, sys, time, hf_distributed as hf
kind, graph, X, y, X_test = pickle.load(open(sys.argv[1], "rb"))
model = getattr(hf, kind)(graph, search="auto", standardize=False)
small = getattr(hf, kind)(graph[:2000, :2000], search="auto", cv=2)
small.fit(X[:200, :2000], y[:200])  # to compile
start = time.process_time()
model.fit(X, y)
seconds = time.process_time() - start
f = getattr(model, "decision_function", model.predict)(X_test)
pickle.dump((f, seconds), open(sys.argv[1], "wb"))
"""


def _kind(task):
    return "logistic" if task.source.classes else "squared"


def _estimator(task):
    return hf.HeatFlowClassifierCV if task.source.classes else hf.HeatFlowRegressorCV


def _loss(task, model, X_test):
    f = getattr(model, "decision_function", model.predict)(X_test)
    return held_loss(_kind(task), np.asarray(f), task.y_test)


def _long(X):
    cells = X.tocoo()
    return hf.LongTable(
        pd.DataFrame({"sample": cells.row, "feature": cells.col, "value": cells.data})
    )


def _released(task, seed):
    """The test loss and processor seconds of the second release's search, which are kept."""
    kept = WORK / "peers" / f"{SECOND}-{task.source.folder}-{seed}.pickle"
    if not kept.exists():
        kept.parent.mkdir(exist_ok=True)
        case = _estimator(task).__name__, task.graph, task.X, task.y, task.X_test
        pd.to_pickle(run_release(SECOND, _RELEASED_SEARCH, case), kept)
    f, seconds = pd.read_pickle(kept)
    return held_loss(_kind(task), f, task.y_test), seconds


def _with_categories(source, seed):
    """A task as the peers get it. On the shop, they also get the graph's categories as columns."""
    return tasks.load(source, seed, "X_with_categories.npz")


def peer_losses(peer, source):
    """On the first split. Our search uses up to three folds, and the slow Laplacian peer one."""
    task = _with_categories(source, 0)
    folds = tasks.folds(task, bool(source.classes))
    tunings = {
        "elastic net": np.where(folds < 3, folds, -1),
        "Laplacian": np.where(folds == 0, 0, -1),
    }
    return [
        held_loss(_kind(task), theirs(peer, method, task, _kind(task), tuning)[0], task.y_test)
        for method, tuning in tunings.items()
    ]


def accuracy(splits):
    rows, ratios = [], []
    with peers() as peer:
        for name, source in tasks.WEB.items():
            ours, released, helped = [], [], 0
            for seed in range(splits):
                task = tasks.load(source, seed)
                model = _estimator(task)(task.graph, search="fast").fit(_long(task.X), task.y)
                ours.append(_loss(task, model, _long(task.X_test)))
                released.append(_released(task, seed)[0])
                facts = fitted_record(model).facts()
                helped += facts["graph_helped"]
                print(name, seed, facts["chosen"], ours[-1], released[-1], file=sys.stderr)
            others = [loss / ours[0] for loss in peer_losses(peer, source)]
            ratios.append([np.mean(ours) / np.mean(released), *others])
            shown = [f"{ratio:.3f}" for ratio in ratios[-1]]
            rows.append([name, np.mean(ours), *shown, f"{helped} of {splits}"])
    rows.append(["geometric mean", "", *(f"{r:.3f}" for r in np.exp(np.log(ratios).mean(0))), ""])
    head = ["Task", "Our loss", f"Ours / auto of {SECOND}", "First split: elastic net / ours"]
    head += ["First split: Laplacian / ours", "Says the graph helped"]
    table(f"Test loss from a long table, as means of {splits} splits", head, rows)


def _processor_seconds(model, task):
    start = time.process_time()
    model.fit(task.X, task.y)
    return time.process_time() - start


def _ridge(task):
    if task.source.classes:
        return LogisticRegressionCV(Cs=_STRENGTHS, scoring="neg_log_loss", max_iter=1000)
    return RidgeCV(_STRENGTHS)  # its leave-one-out formula is quicker here than five folds


def speed(splits):
    rows, ratios = [], []
    for name in ("shop", "articles"):  # to load the kernels of both losses
        task = tasks.load(tasks.WEB[name], splits)
        _estimator(task)(task.graph, search="fast").fit(task.X, task.y)
    for name, source in tasks.WEB.items():
        runs = []
        for seed in range(splits):
            task = tasks.load(source, seed)
            model, ridge = _estimator(task)(task.graph, search="fast"), _ridge(task)
            ours = _processor_seconds(model, task)
            with warnings.catch_warnings(action="ignore"):  # of defaults that are going to change
                peer = _processor_seconds(ridge, task)
            losses = _loss(task, ridge, task.X_test) / _loss(task, model, task.X_test)
            runs.append([ours, _released(task, seed)[1], peer, losses])
        ours, released, peer, losses = map(statistics.median, zip(*runs, strict=True))
        ratios.append([ours / released, ours / peer, losses])
        rows.append([name, ours, released, peer, *ratios[-1]])
    rows.append(["geometric mean", "", "", "", *np.exp(np.log(ratios).mean(axis=0))])
    head = ["Task", "fast, s", f"auto of {SECOND}, s", "scikit-learn's L2, s", "fast / auto"]
    head += ["fast / L2", "L2's loss / ours"]
    table(f"Processor seconds from a matrix, as medians of {splits} splits", head, rows)
