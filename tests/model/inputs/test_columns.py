"""Columns that may have gone to the wrong vertices are remarked, whatever holds the graph."""

import unicodedata

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ORDER = np.random.default_rng(0).permutation(18)
X, Y = sample()


def regressor(graph):
    return hf.HeatFlowRegressor(graph, alpha=0.05, n_walks=None, tol=1e-10)


def relabelled(ids):
    return nx.relabel_nodes(nx.from_scipy_sparse_array(adjacency()), dict(enumerate(ids)))


@pytest.fixture(scope="module")
def expected():
    return regressor(adjacency()).fit(X, Y).coef_


def test_a_pipeline_that_strips_the_names(graph, data, expected):
    pipeline = make_pipeline(SimpleImputer(), regressor(graph))
    with pytest.warns(UserWarning, match="no names.*set_output"):
        pipeline.fit(*data)
    assert_allclose(pipeline.set_output(transform="pandas").fit(*data)[-1].coef_, expected, 0, 1e-6)


def test_integer_nodes_that_were_added_out_of_order(expected):
    network = nx.empty_graph(ORDER.tolist())
    network.add_edges_from(np.argwhere(adjacency().toarray()).tolist())
    assert_allclose(regressor(network).fit(pd.DataFrame(X), Y).coef_, expected, atol=1e-6)
    with pytest.warns(UserWarning, match="order in which the graph lists"):
        assert_allclose(regressor(network).fit(X[:, ORDER], Y).coef_, expected[ORDER], atol=1e-6)


@pytest.mark.parametrize("prefix", ["", "V"])
@pytest.mark.parametrize("ours, theirs", [(0, 1), (1, 0)])
def test_one_side_counts_from_zero(prefix, ours, theirs):
    columns, vertices = ([f"{prefix}{k + first}" for k in range(18)] for first in (ours, theirs))
    model, message = regressor(relabelled(vertices)), f"count from {ours} and .* from {theirs}"
    with pytest.warns(UserWarning, match=message):
        model.fit(pd.DataFrame(X, columns=columns), Y)
    with pytest.raises(hf.InputError, match=message):
        model.fit(pd.DataFrame(X, columns=vertices), Y).predict(pd.DataFrame(X, columns=columns))


@pytest.mark.parametrize(
    "spell", [str.upper, "{} ".format, lambda s: unicodedata.normalize("NFD", s)]
)
def test_names_that_miss_by_their_spelling(spell):
    frame = pd.DataFrame(X, columns=[f"g\u00e9ne{k}" for k in range(18)])
    model = regressor(relabelled(frame.columns))
    with pytest.raises(hf.InputError, match="18 of the names miss only by case"):
        model.fit(frame.rename(columns=spell), Y)
    with pytest.warns(UserWarning, match="1 of the names miss only by case"):
        model.fit(frame.rename(columns={frame.columns[3]: spell(frame.columns[3])}), Y)
    with pytest.raises(hf.InputError, match="miss only by case"):
        model.predict(frame)


@pytest.mark.parametrize("form", ["igraph", "adjacency", "edges", "polars"])
def test_other_containers_of_a_graph(form, network, genes, data, expected):
    edges = nx.to_pandas_edgelist(network)[["source", "target"]]
    edges.loc[len(edges)] = ["g17", "g17"]  # a loop keeps the isolated vertex
    if form == "igraph":
        graph = pytest.importorskip("igraph").Graph.from_networkx(network, "name")
    elif form == "adjacency":
        graph = nx.to_pandas_adjacency(network).iloc[ORDER]
    else:
        graph = edges if form == "edges" else pytest.importorskip("polars").from_pandas(edges)
    found = regressor(graph).fit(data[0].iloc[:, ORDER], Y)
    assert_allclose(found.coef_, expected[ORDER], atol=1e-6)
    order = np.arange(18) if form in ("igraph", "adjacency") else np.argsort(genes)
    with pytest.warns(UserWarning, match="no names"):
        assert_allclose(regressor(graph).fit(X[:, order], Y).coef_, expected[order], atol=1e-6)


def test_the_names_that_polars_makes_up_name_nothing(expected):
    frame = pytest.importorskip("polars").DataFrame(X)
    model = regressor(adjacency()).fit(frame, Y)
    assert_allclose(model.predict(frame), X @ expected + model.intercept_, atol=1e-6)
