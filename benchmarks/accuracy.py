"""The paper's Tables 1 to 3, and the DBLP task, beside the lasso and a clustered group lasso."""

import warnings

import dblp
import numpy as np
import pandas as pd
import real_tasks
import scipy.sparse as sp
import web_tasks
from common import WORK, fresh, main, peers, real_data, stash, table, workers
from scipy.sparse.csgraph import laplacian
from sklearn.cluster import spectral_clustering
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hf_distributed as hf

METHODS = ["Heat flow", "Heat flow, sd", "Heat flow, cd", "Lasso", "Group lasso"]


def heat_flow(X, y, graph, logistic):
    """Default cross-validation, and then each of the paper's solvers at the chosen point."""
    search = (hf.HeatFlowClassifierCV if logistic else hf.HeatFlowRegressorCV)(graph).fit(X, y)
    single = hf.HeatFlowClassifier if logistic else hf.HeatFlowRegressor
    point = {"alpha": search.alpha_, "t": search.t_}
    return [search, *(single(graph, solver=s, **point).fit(X, y) for s in ("sd", "cd"))]


def lasso(X, y, logistic):
    """scikit-learn's, cross-validated. Returns the intercept and then the coefficients."""
    model = LassoCV(max_iter=20_000)
    if logistic:
        grid = np.geomspace(1, 1000, 15) / (len(y) * 0.4)  # from about alpha_max down
        # liblinear penalises the intercept unless it is scaled up, and LogisticRegressionCV
        # drops that scaling when it refits.
        single = LogisticRegression(
            l1_ratio=1, solver="liblinear", intercept_scaling=100, random_state=0
        )
        model = GridSearchCV(single, {"C": grid}, scoring="neg_log_loss")
    with warnings.catch_warnings(action="ignore"):
        scaler = make_pipeline(StandardScaler(), model).fit(X, y)[0]
    model = getattr(model, "best_estimator_", model)
    coef = model.coef_.ravel() / scaler.scale_
    return np.r_[np.ravel(model.intercept_) - scaler.mean_ @ coef, coef]


def group_lasso(peer, X, y, adjacency, n_groups, logistic):
    """Spectral clustering, then adelie. By default, a group for each eigenvalue under 0.01."""
    if n_groups is None:
        n_groups = int((np.linalg.eigvalsh(laplacian(adjacency).toarray()) < 0.01).sum())
    labels = np.zeros(X.shape[1], int)
    if n_groups > 1:
        with warnings.catch_warnings(action="ignore"):  # that the graph is not connected
            affinity = (adjacency + sp.eye(len(labels)) * 1e-6).toarray()
            labels = spectral_clustering(
                affinity, n_clusters=n_groups, random_state=0, assign_labels="cluster_qr"
            )
    files = {"X": stash("X", X), "y": stash("y", y), "labels": stash("labels", labels)}
    peer("group_lasso_cv", **files, logistic=logistic, out=WORK / "coef.npy")
    return np.load(WORK / "coef.npy")


def simulations(seeds):
    designs = {
        "Table 1: block design": hf.datasets.make_block_correlated,
        "Table 2: free field": hf.datasets.make_free_field,
    }
    with peers() as peer, workers(2):
        for title, make in designs.items():
            scores = [_score_simulation(peer, make(random_state=seed)) for seed in range(seeds)]
            rows = [
                [name, *row]
                for name, row in zip(METHODS, np.mean(scores, axis=0).tolist(), strict=True)
            ]
            head = ["Method", "Prediction error", "Estimation error", "Sensitivity", "Specificity"]
            table(f"{title}, mean of {seeds} seeds", head, rows)


def _score_simulation(peer, data):
    X, y, truth, metrics = data.X, data.y, data.coef, hf.metrics
    found = [(model.coef_, model.support_) for model in heat_flow(X, y, None, False)]
    adjacency = hf.estimate_graph(X).to_scipy()
    for coef in lasso(X, y, False)[1:], group_lasso(peer, X, y, adjacency, 4, False)[1:]:
        found.append((coef, coef != 0))
    return [
        [
            metrics.prediction_error(X, coef, truth),
            metrics.estimation_error(coef, truth),
            metrics.sensitivity(support, truth),
            metrics.specificity(support, truth),
        ]
        for coef, support in found
    ]


def _tables():
    """Each data set's features, response and known graph, and whether it has classes."""
    data = real_data()
    spam = pd.read_csv(data / "spambase/spambase.csv")
    yield "spambase", spam.drop(columns="spam"), spam["spam"], None, True
    eye = pd.read_csv(data / "eye/eyedata.csv")
    yield "eye", eye.drop(columns="TRIM32"), eye["TRIM32"], None, False
    highs = pd.read_csv(data / "nifty50/highs.csv", index_col="Date")
    sectors = pd.read_csv(data / "nifty50/sectors.csv")
    banks = sectors.loc[sectors["Industry"] == "FINANCIAL SERVICES", "Symbol"]
    yield "nifty50", highs.drop(columns=banks), highs[banks].mean(axis=1), None, False
    wind = pd.read_csv(data / "wind/wind.csv.gz", index_col="month")
    nino = pd.read_csv(data / "wind/nino34.csv", index_col="month")["nino34_sst"][wind.index]
    yield "wind", wind, nino, hf.ingest(data / "wind/grid_edges.csv", fresh("grid")), False
    genes = pd.read_csv(data / "tcga/expression.csv.gz", index_col="sample")
    X = genes.drop(columns="er_negative")
    kegg = hf.ingest(data / "tcga/edges_kegg.csv", fresh("kegg"), vertices=X.columns.astype(int))
    yield "tcga", X, genes["er_negative"], kegg, True


def real(splits):
    rows = []
    with peers() as peer, workers(2):
        for name, X, y, graph, logistic in _tables():
            errors = np.mean(
                [_score_split(peer, X, y, graph, logistic, s) for s in range(splits)], axis=0
            )
            rows.append([name, *errors.tolist(), f"{errors[:3].max() / errors[3]:.3f}"])
    title = f"Table 3: test error (share misclassified, or mean square), mean of {splits} splits"
    table(title, ["Data", *METHODS, "Worst heat flow / lasso"], rows)


def _score_split(peer, X, y, graph, logistic, seed):
    X, X_test, y, y_test = train_test_split(
        X, y, test_size=0.2, random_state=seed, stratify=y if logistic else None
    )
    predictions = [model.predict(X_test) for model in heat_flow(X, y, graph, logistic)]
    if graph is None:
        adjacency = hf.estimate_graph(X.to_numpy()).to_scipy()
    else:
        at = pd.Index(graph.vertex_ids().astype(str)).get_indexer(X.columns)
        adjacency = graph.to_scipy()[at][:, at]
    X, y = X.to_numpy(float), y.to_numpy()
    for coef in lasso(X, y, logistic), group_lasso(peer, X, y, adjacency, None, logistic):
        scores = coef[0] + X_test.to_numpy() @ coef[1:]
        predictions.append(scores > 0 if logistic else scores)
    return [np.mean((prediction.astype(float) - y_test) ** 2) for prediction in predictions]


if __name__ == "__main__":
    parts = {
        "web": web_tasks.accuracy,
        "tasks": real_tasks.nine,
        "responses": real_tasks.responses,
        "balance": real_tasks.balance,
        "simulations": simulations,
        "real": real,
        "dblp": dblp.accuracy,
    }
    main(__doc__, parts, {"simulations": 20, "real": 5})
