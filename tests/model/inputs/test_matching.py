"""Which vertex each column of X is, in fitting and in prediction."""

import dask.dataframe as dd
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from solve.reference import adjacency, sample

import hf_distributed as hf

pytestmark = pytest.mark.filterwarnings("ignore:The columns of X have no names")

ORDER = np.random.default_rng(0).permutation(18)
IDS = 7157 + 3 * np.arange(18)


def fit(graph, X, y=None, **options):
    """With the exact kernel, which unlike the walks does not depend on the ids."""
    model = hf.HeatFlowRegressor(graph, alpha=0.05, n_walks=None, tol=1e-10, **options)
    return model.fit(X, sample()[1] if y is None else y)


def relabelled(ids):
    return nx.relabel_nodes(nx.from_scipy_sparse_array(adjacency()), dict(enumerate(ids)))


@pytest.fixture(scope="module")
def expected():
    return fit(adjacency(), sample()[0]).coef_


@pytest.mark.parametrize("vertex", [int, str])
@pytest.mark.parametrize("column", [int, str])
def test_named_columns_match_in_any_order_and_as_either_type(vertex, column, expected):
    X = pd.DataFrame(sample()[0], columns=[column(id) for id in IDS]).iloc[:, ORDER]
    model = fit(relabelled(map(vertex, IDS)), X)
    assert_allclose(model.coef_, expected[ORDER], atol=1e-7)
    assert model.feature_names_in_.tolist() == [str(id) for id in IDS[ORDER]]
    assert_allclose(model.predict(X.rename(columns=vertex).iloc[:, ::-1]), model.predict(X))


def test_a_column_not_in_the_graph_is_an_isolated_vertex(expected):
    # "07157" is not the integer 7157, which is another column.
    X = pd.DataFrame(sample()[0], columns=[*map(str, IDS[:17]), "07157"]).iloc[:, ORDER]
    with pytest.warns(UserWarning, match="1 of 18 columns.*'07157'") as caught:
        model = fit(relabelled(IDS.tolist()), X)
    assert caught[0].filename == __file__
    assert_allclose(model.coef_, expected[ORDER], atol=1e-7)


def test_a_vertex_with_no_column_still_conducts(data, network):
    X = data[0]
    absent, empty = fit(network, X.drop(columns="g0")), fit(network, X.assign(g0=0.0))
    assert_allclose(absent.coef_, empty.coef_[1:], atol=1e-7)


def test_no_match_shows_ids_from_each_side(data):
    with pytest.raises(hf.InputError, match=r"'g0', 'g1'.*7157, 7160"):
        fit(relabelled(IDS.tolist()), data[0])


def test_unnamed_columns_are_in_position_order(graph, data, expected):
    ids = graph.vertex_ids()
    model = fit(graph, data[0][ids].to_numpy())
    assert_allclose(model.coef_, pd.Series(expected, data[0].columns)[ids], atol=1e-7)
    assert not hasattr(model, "feature_names_in_")
    with pytest.raises(hf.InputError, match=r"17 unnamed.*18 vertices"):
        fit(graph, sample()[0][:, 1:])


@pytest.mark.parametrize("ids", [ORDER.tolist(), [f"g{k}" for k in ORDER], [(k, 0) for k in ORDER]])
def test_unnamed_columns_follow_the_node_order_of_networkx(ids, expected):
    assert_allclose(fit(relabelled(ids), sample()[0]).coef_, expected, atol=1e-7)


@pytest.mark.parametrize("ids", [range(1, 19), [f"g{k}" for k in ORDER], [(k, 0) for k in ORDER]])
def test_a_frame_made_from_an_array_counts_as_unnamed(ids, expected):
    assert_allclose(fit(relabelled(ids), pd.DataFrame(sample()[0])).coef_, expected, atol=1e-7)


def test_the_features_of_a_long_table_are_always_names(melt):
    X, graph = pd.DataFrame(sample()[0]), relabelled(range(1, 19))
    with pytest.warns(UserWarning, match="1 of 18 columns"):
        assert_allclose(
            fit(graph, melt(X)).coef_, fit(graph, X.rename(columns=str)).coef_, atol=1e-7
        )


@pytest.mark.parametrize("wrap", [pd.DataFrame, pa.table, lambda X: dd.from_pandas(X, 3)])
@pytest.mark.parametrize("named", [True, False])
def test_prediction_matches_columns_by_name(network, data, named, wrap):
    X = data[0]
    model = fit(network, X if named else X.to_numpy())
    shuffled = X.iloc[:, ORDER]
    expected = X.to_numpy() @ model.coef_ + model.intercept_
    assert_allclose(model.predict(wrap(shuffled.assign(note="text"))), expected)
    for lacking in (shuffled.drop(columns="g4"), shuffled.rename(columns={"g4": "G4"})):
        with pytest.raises(hf.InputError, match=r"lacks 1 .*'g4'"):
            model.predict(wrap(lacking))


def test_flows_fix_the_time(flows, data):
    with pytest.raises(hf.InputError, match="simulated with t=2"):
        fit(flows, data[0], t=1)


def test_every_form_of_one_graph_gives_one_model(network, data, tmp_path):
    graph = hf.ingest(network, tmp_path / "graph")
    flows = hf.simulate(graph, tmp_path / "flows")
    forms = network, graph, tmp_path / "graph", flows, str(tmp_path / "flows")
    models = [hf.HeatFlowRegressor(form).fit(*data) for form in forms]
    for model in models:
        assert_array_equal(model.coef_, models[0].coef_)
        assert_array_equal(model.flows_.endpoints(), flows.endpoints())


def test_stale_flows_are_refused(network, data, tmp_path):
    flows = hf.simulate(hf.ingest(network, tmp_path / "graph"), tmp_path / "flows")
    hf.ingest(nx.path_graph(list(network)), tmp_path / "graph", overwrite=True)
    for form in (flows, tmp_path / "flows"):
        with pytest.raises(hf.InputError, match="stale"):
            fit(form, data[0])


def test_a_vertex_without_walks_is_refused(graph, data, genes, tmp_path):
    with pytest.raises(hf.InputError, match=r"no walks from 1 .*'g0'"):
        fit(hf.simulate(graph, tmp_path / "flows", sources=genes[1:]), data[0])


def test_a_long_table_matches_samples_by_id(flows, data, melt):
    X, y = data
    X.index = [f"s{k}" for k in range(60)]
    X.iloc[5] = 0  # so the table has no row for it
    y, weights, offset = (pd.Series(v, X.index) for v in (y, np.arange(60) % 4, np.sin(range(60))))
    wide = fit(flows, X).fit(X, y, weights, offset)
    model = fit(flows, X).fit(melt(X), y, weights.sort_index(), offset[::-1])
    assert_allclose(
        pd.Series(model.coef_, model.feature_names_in_)[X.columns], wide.coef_, atol=1e-7
    )
    expected = pd.Series(wide.predict(X, offset), X.index).drop("s5").sort_index()
    found = model.predict(melt(X), offset)
    assert found.index.tolist() == expected.index.tolist()
    assert_allclose(found, expected, atol=1e-6)
    assert model.score(melt(X), y, weights[::-1]) == pytest.approx(wide.score(X, y, weights))
    classifier = hf.HeatFlowClassifier(flows).fit(melt(X), y > 1)
    assert classifier.score(melt(X), y > 1) == classifier.score(X, y > 1)
    with pytest.raises(hf.InputError, match="no value for the samples 's0'"):
        model.fit(melt(X), y, weights[1:])
    with pytest.warns(UserWarning, match=r"Left out: 1 samples with no response.*'s0'"):
        model.fit(melt(X), y[1:])
    assert_allclose(model.coef_, fit(flows, X).fit(melt(X[1:]), y[1:]).coef_, atol=1e-7)
    with pytest.raises(hf.InputError, match=r"'s0'.*no response"):
        model.fit(melt(X), y.reset_index(drop=True))


def test_a_long_table_may_not_repeat_a_cell():
    table = pd.DataFrame({"sample": [0, 1, 1], "feature": ["a", "b", "b"], "value": 1.0})
    with pytest.raises(hf.InputError, match="sample 1 and feature 'b'"):
        hf.HeatFlowRegressor(t=0).fit(hf.LongTable(table), [1.0, 2.0])
