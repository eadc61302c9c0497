"""Whether a search's summary tells the truth, on simulated data whose truth is known.

Each part prints one table. `--repeats` sets the number of draws in each row.
"""

import warnings
from functools import partial

import networkx as nx
import numpy as np
from common import main, table
from scipy.special import expit
from sklearn.metrics import r2_score, roc_auc_score

import hf_distributed as hf

SIZES = (50, 200, 2000)
N_CLIQUES, CLIQUE, N_NEW = 6, 5, 20_000
GRAPH = nx.to_scipy_sparse_array(nx.ring_of_cliques(N_CLIQUES, CLIQUE))
N_FEATURES = N_CLIQUES * CLIQUE
FIRST_SEED = 1_000_000  # the thresholds were chosen on lower seeds
CAUTION = "not clearly better"


def draw(seed, n_samples, strength):
    """X and y, with new rows after the first `n_samples`. Odd seeds have two classes.

    Two cliques push opposite ways, and `strength` is the standard deviation of their sum.
    """
    rng = np.random.default_rng([FIRST_SEED + seed, n_samples])
    X = rng.normal(size=(n_samples + N_NEW, N_FEATURES))
    signal = X[:, :CLIQUE].sum(axis=1) - X[:, 2 * CLIQUE : 3 * CLIQUE].sum(axis=1)
    signal *= strength / np.sqrt(2 * CLIQUE)
    if seed % 2:
        return X, rng.random(len(X)) < expit(2 * signal), rng
    return X, signal + rng.normal(size=len(X)), rng


def judge(search, graph, X, y, n_samples):
    """What the summary says of a fit to the first rows, and how that does on the others."""
    classifies = y.dtype == bool
    estimator = hf.HeatFlowClassifierCV if classifies else hf.HeatFlowRegressorCV
    with warnings.catch_warnings(action="ignore"):
        model = estimator(graph, search=search).fit(X[:n_samples], y[:n_samples])
    summary = model.summary()
    text, shown = " ".join(str(summary).split()), summary.to_dict()["held_out"][0]
    if classifies:
        new = roc_auc_score(y[n_samples:], model.decision_function(X[n_samples:]))
    else:
        new = r2_score(y[n_samples:], model.predict(X[n_samples:]))
    return CAUTION not in text, "The graph helped" in text, shown["value"] - new, shown["error"]


def row(search, n_samples, verdicts):
    """The counts, and then the mean excess and the mean standard error of each measure."""
    trusted, helped, excess, error = np.array(verdicts, float).T
    scores = [f"{excess[k::2].mean():+.3f} ({error[k::2].mean():.3f})" for k in (0, 1)]
    return [search, n_samples, len(verdicts), int(trusted.sum()), int(helped.sum()), *scores]


def simulate(title, strength, shuffled, search, draws):
    rows = []
    for n_samples in SIZES:
        verdicts = []
        for seed in range(draws):
            X, y, rng = draw(seed, n_samples, strength)
            order = rng.permutation(N_FEATURES) if shuffled else np.arange(N_FEATURES)
            verdicts.append(judge(search, GRAPH[order][:, order], X, y, n_samples))
        rows.append(row(search, n_samples, verdicts))
    head = ["Search", "Samples", "Draws", "No caution", "Graph helped"]
    table(title, [*head, "R2 shown less new (error)", "AUC shown less new (error)"], rows)


def weak(search, draws):
    """Four of 20 features on a chain explain 3.8% of the variance of 2,000 samples."""
    trusted = 0
    for seed in range(draws):
        rng = np.random.default_rng(FIRST_SEED + seed)
        X = rng.normal(size=(2000 + N_NEW, 20))
        y = 0.1 * X[:, :4].sum(axis=1) + rng.normal(size=len(X))
        trusted += judge(search, hf.chain_graph(20), X, y, 2000)[0]
    table("A weak signal", ["Search", "Draws", "No caution"], [[search, draws, trusted]])


CASES = {
    "noise": partial(simulate, "Pure noise", 0.0, False),
    "shuffled": partial(simulate, "A signal, and a shuffled graph", 1.0, True),
    "true": partial(simulate, "A signal, and its true graph", 1.0, False),
    "weak": weak,
}
DRAWS = {"fast": 200, "auto": 20, "paper": 20}

if __name__ == "__main__":
    pairs = {f"{case}-{search}": (case, search) for search in DRAWS for case in CASES}
    parts = {name: partial(CASES[case], search) for name, (case, search) in pairs.items()}
    main(__doc__, parts, {name: DRAWS[search] for name, (_, search) in pairs.items()})
