"""Estimated graphs, against dense NumPy and scikit-learn."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn import covariance as reference

import hf_distributed as hf
from hf_distributed._estimate import estimate, standardized
from hf_distributed._estimate.estimate import estimate_adjacency

RULES = [{"quantile": 0.8}, {"n_neighbors": 3}]


def expected(covariance, quantile=0.75, n_neighbors=None, floor=0):
    scale = np.sqrt(np.diag(covariance))
    sizes = np.abs(covariance / scale / scale[:, None]).round(10)
    sizes[(sizes < floor) | np.eye(len(sizes), dtype=bool)] = 0
    if n_neighbors is None:
        return sizes > np.quantile(sizes[np.triu_indices(len(sizes), 1)], quantile)
    chosen = np.argsort(-sizes, kind="stable").argsort() < n_neighbors
    return (chosen | chosen.T) & (sizes > 0)


def assert_graph(adjacency, truth):
    np.testing.assert_array_equal(adjacency.toarray(), truth)


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 20)) + rng.normal(size=(60, 4)).repeat(5, axis=1)
    values *= rng.uniform(0.2, 3, 20) * (rng.random((60, 20)) < 0.7)
    values[:, 3] += 1e6
    return values


@pytest.fixture(params=["held", "blocked"])
def layout(request, monkeypatch):
    """Makes small input take the path of large input."""
    if request.param == "blocked":
        monkeypatch.setattr(standardized, "BLOCK", 7)
        monkeypatch.setattr(standardized, "_CHUNK_ROWS", 25)
        monkeypatch.setattr(estimate, "HELD_COLUMNS", 0)


FORMS = {
    "dense": np.asarray,
    "csr": sp.csr_matrix,
    "coo": sp.coo_array,
    "frame": pd.DataFrame,
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "dask": lambda X: da.from_array(X, chunks=((20, 0, 40), 8)),
    "dask sparse": lambda X: da.from_array(X, chunks=(35, 8)).map_blocks(sp.csr_matrix),
    "unknown rows": lambda X: da.from_array(np.r_[X, X], (40, 8))[da.arange(120, chunks=40) < 60],
    "unknown columns": lambda X: da.from_array(X, (40, 8))[:, da.arange(20, chunks=8) >= 0],
    "dask frame": lambda X: dd.from_array(np.r_[X, X], 40).loc[lambda f: f.index < 60],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dense_answer(X, form, layout):
    for rule in RULES:
        graph = hf.estimate_graph(FORMS[form](X), **rule)
        assert_graph(graph.to_scipy(), expected(np.cov(X.T), **rule))
    assert graph.vertex_ids().tolist() == list(range(20)) and not graph._oracle.weighted


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("rule", RULES)
def test_covariances(X, form, rule, layout):
    rate = np.sqrt(np.log(20) / 60)
    for name, truth in {
        "oas": expected(reference.oas(X)[0], **rule),
        "ledoit-wolf": expected(reference.ledoit_wolf(X)[0], **rule),
        "thresholded": expected(np.cov(X.T), floor=np.sqrt(2) * rate, **rule),
    }.items():
        assert_graph(estimate_adjacency(form(X), covariance=name, **rule), truth)
    fitted = reference.graphical_lasso(np.corrcoef(X.T), rate, tol=1e-8, enet_tol=1e-10)[0]
    found = estimate_adjacency(form(X), covariance="graphical-lasso", **rule)
    assert_graph(found, expected(fitted, **rule))


@given(
    arrays(int, st.tuples(st.integers(1, 8), st.integers(1, 16)), elements=st.integers(-1, 2)),
    st.sampled_from([0, 0.3, 0.75, 1]),
    st.sampled_from([None, None, 1, 4, 99]),
    st.sampled_from([np.asarray, sp.csc_array]),
)
def test_ties_duplicates_and_constants(layout, values, quantile, n_neighbors, form):
    varying = np.flatnonzero(np.ptp(values, axis=0))
    truth = np.zeros((values.shape[1],) * 2)
    if len(varying) > 1:
        inner = expected(np.cov(values[:, varying].T), quantile, n_neighbors)
        truth[np.ix_(varying, varying)] = inner
    assert_graph(estimate_adjacency(form(values * 0.1), quantile, n_neighbors), truth)


@pytest.mark.parametrize("form", ["dense", "csr", "dask frame"])
@pytest.mark.parametrize("covariance", ["empirical", "oas", "ledoit-wolf", "thresholded"])
def test_weights_repeat_rows(X, form, covariance):
    weights = np.arange(60) % 4
    X[weights > 0, 5] = 0.1  # constant among the rows that count
    found = estimate_adjacency(FORMS[form](X), 0.75, None, covariance, weights)
    truth = estimate_adjacency(X.repeat(weights, axis=0), 0.75, None, covariance)
    assert_graph(found, truth.toarray())
    assert not found[[5]].nnz


def test_names_are_ids(X):
    names = [f"gene {k}" for k in range(20)]
    graph = hf.estimate_graph(pd.DataFrame(X, columns=names).assign(constant=1))
    assert graph.vertex_ids().tolist() == ["constant", *sorted(names)]
    assert_graph(graph.to_scipy()[1:, 1:], expected(np.cov(X[:, np.argsort(names)].T)))


def test_on_a_cluster(X, client, tmp_path):
    wide = np.random.default_rng(0).normal(size=(12, estimate.HELD_COLUMNS + 1))
    with dask.config.set({"heatflow.scratch": str(tmp_path)}):
        assert_graph(estimate_adjacency(wide, 0.999), expected(np.cov(wide.T), 0.999))
        graph = hf.estimate_graph(FORMS["dask frame"](X), n_neighbors=3, path=tmp_path / "graph")
    assert_graph(graph.to_scipy(), expected(np.cov(X.T), n_neighbors=3))
    assert [path.name for path in tmp_path.iterdir()] == ["graph"]
    assert_graph(client.submit(hf.estimate_graph, X).result().to_scipy(), expected(np.cov(X.T)))


def test_stored(X, tmp_path, monkeypatch):
    path = tmp_path / "graph"
    hf.estimate_graph(X[::2], path=path)
    with pytest.raises(hf.InputError, match="input has changed"):
        hf.estimate_graph(X, path=path)
    hf.estimate_graph(X, path=path, overwrite=True)
    monkeypatch.delattr(estimate, "estimate_strengths")
    assert_graph(hf.estimate_graph(X, path=path).to_scipy(), expected(np.cov(X.T)))
    with pytest.raises(hf.InputError, match="quantile"):
        hf.estimate_graph(X, 0.5, path=path)
    with pytest.raises(hf.InputError, match="never overwritten"):
        hf.estimate_graph(X, path=tmp_path, overwrite=True)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (pd.DataFrame({"a": [1, 2], "b": [1, None]}), {}, "NaN.*'b'"),
        (pd.DataFrame({"a": [1, 2], "b": [1, None]}, dtype="Int64"), {}, "NaN.*'b'"),
        (sp.csr_array([[0, 1, np.nan], [1, 0, 0]]), {}, "NaN.*: 2"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), {}, "not real numbers.*'b'"),
        (dd.from_dict({"a": [1, 2], "b": pd.date_range("2020", periods=2)}, 1), {}, "real.*'b'"),
        (pd.DataFrame(np.eye(2), columns=["a", "a"]), {}, "repeated.*'a'"),
        (pd.DataFrame(np.eye(2), columns=[1, "1"]), {}, "one id: '1'"),
        (np.eye(2) * 1e200, {}, "Rescale"),
        (np.ones(3), {}, "1 dimensions"),
        (np.ones((0, 3)), {}, "no rows"),
        (np.eye(2), {"quantile": 75}, "from 0 to 1"),
        (np.eye(2), {"n_neighbors": 0}, "n_neighbors"),
        (np.eye(2), {"covariance": "ledoit_wolf"}, "Did you mean"),
        (np.ones((2, 1001)), {"covariance": "graphical-lasso"}, "up to 1,000"),
        (sp.csr_array((2, 10**6)), {}, "Pass n_neighbors"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(hf.InputError, match=message):
        hf.estimate_graph(values, **options)
