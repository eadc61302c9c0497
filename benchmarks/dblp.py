"""The DBLP task: planted coefficients on 60 real communities of a co-authorship graph."""

import statistics

import numpy as np
import scipy.sparse as sp
from common import WORK, fresh, median_seconds, peers, real_data, stash, table, timed
from sklearn.linear_model import Lasso

import hf_distributed as hf

RESOLUTIONS = (1, 10, 100, 300, 1000, 3000)
SHARES = (0.5, 0.3, 0.2, 0.1, 0.05, 0.02)  # of the group lasso's largest alpha


def task(seed=0):
    """The graph, X, y and the true coefficients."""
    folder, rng = real_data() / "graphs", np.random.default_rng(seed)
    graph = hf.ingest(folder / "dblp.csv.gz", fresh("dblp"))
    ids, n, width = graph.vertex_ids(), 10_000, 600
    lines = (folder / "com-dblp.top5000.cmty.txt").read_text().splitlines()
    communities = [np.array(line.split(), int) for line in lines if 15 <= len(line.split()) <= 100]
    coef = np.zeros(len(ids))
    for k in rng.choice(len(communities), 60, replace=False):
        members = np.searchsorted(ids, communities[k])
        coef[members] = rng.choice([-1, 1]) * rng.uniform(0.5, 0.7, len(members))
    columns = np.concatenate([rng.choice(len(ids), width, replace=False) for _ in range(n)])
    layout = columns.astype(np.int32), np.arange(n + 1, dtype=np.int32) * width
    X = sp.csr_array((rng.normal(size=n * width), *layout), (n, len(ids)))
    return graph, X, X @ coef + 0.5 * rng.normal(size=n), coef


def error(found, truth):
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def _leiden(peer, files, truth, resolution, shares):
    out = WORK / "leiden.npy"
    answer = peer("leiden_group_lasso", **files, resolution=resolution, shares=shares, out=out)
    return [error(coef, truth) for coef in np.load(out)], answer


def _files(graph, X, y):
    return {"adjacency": stash("A", graph.to_scipy()), "X": stash("X", X), "y": stash("y", y)}


def accuracy(_):
    graph, X, y, truth = task()
    rows = []
    search = hf.HeatFlowRegressorCV(graph, search="fast").fit(X, y)
    rows.append(['search="fast"', error(search.coef_, truth), search.best_params_])
    for name, options in {
        "Heat flow, balanced, 2 reweightings": {"balance": True, "n_reweights": 2},
        "Heat flow, 2 reweightings": {"n_reweights": 2},
        "Heat flow": {},
        "Heat flow, combinatorial": {"laplacian": "combinatorial"},
        "Lasso": {"t": 0},
    }.items():
        model = hf.HeatFlowRegressor(graph, standardize=False, **options).fit(X, y)
        share = model.dual_gap_ / (y.var() / 2)
        rows.append([name, error(model.coef_, truth), f"default alpha, gap {share:.1e}"])
    files = _files(graph, X, y)
    with peers() as peer:
        for resolution in RESOLUTIONS:
            if resolution < 100:  # adelie factors each group's Gram matrix, and these are huge
                errors = _large_groups(peer, files, X, y, truth, resolution)
            else:
                errors, _ = _leiden(peer, files, truth, resolution, SHARES)
            best = f"best alpha, {SHARES[int(np.argmin(errors))]} of the largest"
            rows.append([f"Leiden at {resolution}, group lasso", min(errors), best])
    table("DBLP: relative error of the coefficients", ["Method", "Error", "At"], rows)


def _large_groups(peer, files, X, y, truth, resolution):
    """The group lasso by accelerated proximal gradient, whose cost ignores the groups' sizes."""
    out = WORK / "labels.npy"
    peer("leiden", adjacency=files["adjacency"], resolution=resolution, out=out)
    labels, y = np.load(out), y - y.mean()
    root = np.sqrt(np.bincount(labels))
    step = 1 / sp.linalg.svds(X, 1, return_singular_vectors=False, random_state=0)[0] ** 2
    largest = (np.sqrt(np.bincount(labels, (X.T @ y) ** 2)) / root).max()
    coef, errors = np.zeros(X.shape[1]), []
    for share in SHARES:
        ahead = coef
        for k in range(150):
            moved = ahead - step * (X.T @ (X @ ahead - y))
            norms = np.maximum(np.sqrt(np.bincount(labels, moved**2)), 1e-300)
            new = moved * np.maximum(1 - step * share * largest * root / norms, 0)[labels]
            coef, ahead = new, new + k / (k + 3) * (new - coef)
        errors.append(error(coef, truth))
    return errors


def speed(repeats):
    graph, X, y, truth = task()
    model = hf.HeatFlowRegressor(str(WORK / "dblp"), n_reweights=2, standardize=False).fit(X, y)
    files, ours, theirs = _files(graph, X, y), [], []
    with peers(threads=2) as peer:
        errors, _ = _leiden(peer, files, truth, 1000, SHARES)
        shares = SHARES[: int(np.argmin(errors)) + 1]  # its path stops at the best alpha
        for _ in range(repeats):
            ours.append(timed(lambda: model.fit(X, y))[1])
            tries = [_leiden(peer, files | {"threads": k}, truth, 1000, shares) for k in (1, 2)]
            theirs.append(min(answer["seconds"] for _, answer in tries))
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    rows = [["DBLP, reweighted", "Leiden and adelie", ours, theirs, ours / theirs]]
    note = f"errors {error(model.coef_, truth):.3f} and {min(errors):.3f}"

    plain = hf.datasets.make_block_correlated(2000, 5000, correlations=(0, 0, 0, 0))
    alike = hf.datasets.make_block_correlated(500, 500)
    for name, (data, response) in {
        "DBLP": (X.tocsc(), y),
        "independent 2000 x 5000": (plain.X, plain.y),
        "correlated 500 x 500": (alike.X, alike.y),
    }.items():
        rows.append([f"Lasso, {name}", "scikit-learn", *_lasso(data, response, repeats)])
    table(f"Fitting ({note})", ["Task", "Peer", "Ours, s", "Peer, s", "Ratio"], rows)


def _lasso(X, y, repeats):
    model = hf.HeatFlowRegressor(t=0, standardize=False)
    model.set_params(alpha=model.alpha_max(X, y) / 20)
    # scikit-learn stops at a gap of tol * var(y), and we at tol * var(y) / 2.
    lasso = Lasso(model.alpha, tol=model.tol / 2, max_iter=100_000)
    ours, theirs = (
        median_seconds(lambda m=m: m.fit(X, y), repeats) for m in (model.fit(X, y), lasso)
    )
    assert max(model.dual_gap_, lasso.dual_gap_) <= model.tol * y.var() / 2
    return ours, theirs, ours / theirs


def smooth(_):
    """The rounds that certify smooth, sparse fits, which are the slowest kind."""
    graph, X, y, truth = task()
    rows = []
    for name, options in {
        "The default": {},
        "The default, 2 reweightings": {"n_reweights": 2},
        "Balanced, smoothness 0.9, t=2": {"balance": True, "smoothness": 0.9, "t": 2},
        "Balanced, smoothness 0.99, t=0.5, alpha=2e-4": {
            "balance": True,
            "smoothness": 0.99,
            "t": 0.5,
            "alpha": 2e-4,
        },
    }.items():
        model = hf.HeatFlowRegressor(graph, standardize=False, **options)
        seconds = timed(lambda model=model: model.fit(X, y))[1]
        share = model.dual_gap_ / (y.var() / 2)
        rows.append([name, model.n_iter_, seconds, f"{share:.1e}", error(model.coef_, truth)])
    table("DBLP: rounds to a certificate", ["Fit", "Rounds", "Seconds", "Gap", "Error"], rows)
