"""The peers' side of the benchmarks. It runs in an environment of its own, as adelie needs NumPy 1.

It reads one JSON request a line, and answers with one JSON line.
"""

import contextlib
import json
import os
import random
import sys
import time
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse as sp
from tuned_peers import tuned  # noqa: F401 (it is called by name)


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def duckdb_ingest(edges, out, threads):
    import duckdb

    connection = duckdb.connect(config={"threads": threads, "temp_directory": f"{out}.tmp"})
    connection.execute("SET enable_progress_bar = false")
    rows = f"read_parquet('{edges}/*.parquet') WHERE src <> dst"
    query = f"""COPY (SELECT src, dst FROM {rows} UNION SELECT dst, src FROM {rows} ORDER BY 1, 2)
                TO '{out}' (FORMAT parquet)"""
    _, seconds = timed(lambda: connection.execute(query))
    return {"seconds": seconds, "edges": pq.read_metadata(out).num_rows // 2}


def duckdb_scores(log, models, spill, out=None, responses=None):
    """Each sample's sum under each model: written to `out`, or compared with the `responses`."""
    import duckdb

    settings = {"threads": 2, "memory_limit": "2GiB", "temp_directory": spill}
    connection = duckdb.connect(config=settings)
    connection.execute("SET enable_progress_bar = false")
    numbers = range(len(models))
    sums = ", ".join(f"sum(value * m{k}.coef) AS f{k}" for k in numbers)
    joins = " ".join(
        f"LEFT JOIN '{models[k]}/coefficients.parquet' m{k} ON m{k}.feature = log.feature"
        for k in numbers
    )
    scores = f"SELECT log.sample, {sums} FROM '{log}/*.parquet' log {joins} GROUP BY ALL"
    errors = ", ".join(f"avg((y - coalesce(f{k}, 0)) ** 2)" for k in numbers)
    if out:
        query = f"COPY ({scores}) TO '{out}' (FORMAT parquet)"
    else:
        query = (
            f"SELECT {errors} FROM '{responses}' r LEFT JOIN ({scores}) s ON r.sample = s.sample"
        )
    start = time.process_time()
    _, seconds = timed(lambda: connection.execute(query).fetchall())
    return {"seconds": seconds, "processor": time.process_time() - start}


def graph_walker(adjacency, n_walks, jumps):
    """Its compiled walk alone, without its conversion from NetworkX."""
    from _walker import random_walks

    A = sp.load_npz(adjacency).tocsr()
    shares = (A.data / np.repeat(np.asarray(A.sum(axis=1)).ravel(), np.diff(A.indptr))).astype("f4")
    arrays = A.indptr.astype("u4"), A.indices.astype("u4"), shares
    starts = np.arange(A.shape[0], dtype="u4")
    walks, seconds = timed(lambda: random_walks(*arrays, starts, n_walks, jumps + 1))
    return {"seconds": seconds, "jumps": len(walks) * jumps}


@lru_cache(1)
def _ensmallen_graph(adjacency):
    from ensmallen import Graph

    A = sp.triu(sp.load_npz(adjacency)).tocoo()
    weighted, path = bool((A.data != 1).any()), f"{adjacency}.tsv"
    columns = {"u": A.row, "v": A.col} | ({"w": A.data} if weighted else {})
    options = pa.csv.WriteOptions(include_header=False, delimiter="\t")
    pa.csv.write_csv(pa.table(columns), path, options)
    return Graph.from_csv(
        edge_path=path,
        edge_list_separator="\t",
        edge_list_header=False,
        sources_column_number=0,
        destinations_column_number=1,
        weights_column_number=2 if weighted else None,
        edge_list_numeric_node_ids=True,
        number_of_nodes=A.shape[0],
        directed=False,
        verbose=False,
    )


def ensmallen(adjacency, n_walks, jumps):
    graph = _ensmallen_graph(adjacency)
    graph.enable(vector_sources=False, vector_reciprocal_sqrt_degrees=False)
    walks, seconds = timed(lambda: graph.complete_walks(walk_length=jumps + 1, iterations=n_walks))
    return {"seconds": seconds, "jumps": len(walks) * jumps}


def _grouped(X, labels):
    order = np.argsort(labels, kind="stable")
    return X[:, order], order, np.flatnonzero(np.r_[True, np.diff(labels[order]) != 0])


def _cluster(A, resolution):
    import igraph

    random.seed(0)
    graph = igraph.Graph(A.shape[0], np.column_stack([A.row, A.col]))
    return np.array(graph.community_leiden("modularity", resolution=resolution).membership)


def leiden(adjacency, resolution, out):
    np.save(out, _cluster(sp.triu(sp.load_npz(adjacency)).tocoo(), resolution))
    return {}


def leiden_group_lasso(adjacency, X, y, resolution, shares, out, threads=1):
    """Cluster, then fit a group lasso at each of `shares` of its own largest alpha."""
    import adelie

    A, X, y = sp.triu(sp.load_npz(adjacency)).tocoo(), sp.load_npz(X), np.load(y)

    def fit():
        grouped, order, starts = _grouped(X.tocsc(), labels)
        sizes = np.diff(np.r_[starts, len(order)])
        norms = np.sqrt(np.add.reduceat((grouped.T @ (y - y.mean())) ** 2, starts) / sizes)
        alphas = norms.max() / len(y) * np.array(shares)
        matrix = adelie.matrix.sparse(sp.csc_matrix(grouped))
        state = adelie.grpnet(
            matrix, adelie.glm.gaussian(y), groups=starts, lmda_path=alphas,
            early_exit=False, progress_bar=False, n_threads=threads,
        )  # fmt: skip
        return state.betas.toarray()[:, np.argsort(order)]

    labels, clustering = timed(lambda: _cluster(A, resolution))
    coefs, fitting = timed(fit)
    np.save(out, coefs)
    return {
        "seconds": clustering + fitting,
        "clustering": clustering,
        "groups": int(labels.max()) + 1,
    }


def group_lasso_cv(X, y, labels, logistic, out):
    """A group lasso on standardised X, with alpha chosen by five-fold cross-validation."""
    import adelie

    X, y, labels = np.load(X), np.load(y), np.load(labels)
    mean, scale = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    grouped, order, starts = _grouped((X - mean) / scale, labels)
    grouped = np.asfortranarray(grouped)
    glm = (adelie.glm.binomial if logistic else adelie.glm.gaussian)(y.astype(float))
    options = {"groups": starts, "progress_bar": False}
    search = adelie.cv_grpnet(grouped, glm, min_ratio=1e-3, lmda_path_size=30, seed=0, **options)
    alphas = search.lmdas[: search.best_idx + 1]
    state = adelie.grpnet(grouped, glm, lmda_path=alphas, early_exit=False, **options)
    coef = state.betas[-1].toarray().ravel()[np.argsort(order)] / scale
    np.save(out, np.r_[state.intercepts[-1] - mean @ coef, coef])
    return {}


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing a peer prints is taken for an answer
    for line in sys.stdin:
        request = json.loads(line)
        with contextlib.redirect_stdout(sys.stderr):
            print(json.dumps(globals()[request.pop("call")](**request)), file=answers, flush=True)
