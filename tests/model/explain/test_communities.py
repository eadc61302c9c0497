"""Cohesive communities, their directions and stability, and their export."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import hf_distributed as hf
from hf_distributed._cli import run
from hf_distributed._model.explain import findings
from hf_distributed._model.record.communities import cohesive_groups


def groups_of(graph):
    graph = nx.convert_node_labels_to_integers(graph, ordering="sorted")
    return cohesive_groups(np.array(graph.edges, int).reshape(-1, 2).T, len(graph))


@pytest.mark.parametrize(("count", "size"), [(2, 3), (2, 25), (4, 6), (100, 4)])
def test_cliques_that_single_edges_join_are_told_apart(count, size):
    graph = nx.ring_of_cliques(count, size) if count > 2 else nx.barbell_graph(size, 0)
    assert adjusted_rand_score(groups_of(graph), np.arange(count * size) // size) == 1


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(200),
        nx.cycle_graph(50),
        nx.star_graph(30),
        nx.balanced_tree(3, 4),
        nx.grid_2d_graph(15, 12),
        nx.grid_graph((5, 5, 5)),
        nx.complete_graph(30),
        nx.gnp_random_graph(80, 0.15, seed=0),
        nx.empty_graph(1),
    ],
)
def test_a_graph_with_no_weak_place_stays_whole(graph):
    assert not groups_of(graph).any()


@pytest.mark.parametrize("seed", range(3))
def test_one_stray_edge_merges_neither_sparse_groups_nor_patches(seed):
    sparse = [nx.random_regular_graph(5, 60, seed + k) for k in (0, 100)]
    for parts in (sparse, [nx.grid_2d_graph(6, 10)] * 2):
        graph, ends = nx.disjoint_union(*parts), np.random.default_rng(seed).integers(60, size=2)
        graph.add_edge(ends[0], 60 + ends[1])
        assert adjusted_rand_score(groups_of(graph), np.arange(120) // 60) == 1


@pytest.mark.parametrize("shape", [(4, 25, 0.5, 0.01), (10, 30, 0.3, 0.004)])
def test_planted_groups_are_found_among_many_stray_edges(shape):
    graph = nx.planted_partition_graph(*shape, seed=7)
    assert nx.is_connected(graph)
    assert adjusted_rand_score(groups_of(graph), np.arange(len(graph)) // shape[1]) > 0.95


def test_a_path_between_two_cliques_goes_to_one_of_them():
    groups = groups_of(nx.barbell_graph(5, 4))
    assert groups.max() == 1 and not set(groups[:5]) & set(groups[-5:])


def test_the_released_grouping_stays_beside_the_cohesive_one(problem, monkeypatch):
    y = problem.X.iloc[:, :10].sum(axis=1)  # two cliques, which one edge joins
    model = hf.HeatFlowRegressor(problem.graph).fit(problem.X, y)
    assert list(model.communities()) == ["size", "strength", "mean_coef", "features"]
    assert model.communities()["size"].tolist() == [10]
    found = model.communities(cohesive=True)
    assert (
        sorted(map(sorted, found["features"]))
        == problem.X.columns[:10].to_numpy().reshape(2, 5).tolist()
    )
    assert found["stability"].isna().all()
    monkeypatch.setattr(findings, "_MOST_LINKS", 5)
    assert "1 connected community" in str(model.summary())
    assert len(model.communities(cohesive=True)) == 2


def test_neighbours_that_push_opposite_ways_are_split(problem):
    model = hf.HeatFlowRegressor(hf.chain_graph(problem.X.columns), alpha=0.05)
    model.fit(problem.X, problem.X.to_numpy()[:, :8] @ np.repeat([1.1, -1], 4))
    found = model.communities(cohesive=True)
    assert found[["size", "direction"]].values.tolist() == [
        [4, "higher response"],
        [4, "lower response"],
    ]
    shares = pd.DataFrame({"share": 1.0}, problem.X.columns)
    assert model.communities(stability=shares)["direction"].tolist() == ["both ways"]


def test_a_chain_is_split_where_the_favoured_class_changes(problem):
    sums = problem.X.to_numpy()[:, :9].reshape(-1, 3, 3).sum(axis=2)
    model = hf.HeatFlowClassifier(hf.chain_graph(20), multi_class="multinomial", alpha=0.02)
    table = model.fit(problem.X.to_numpy(), sums.argmax(axis=1)).communities(cohesive=True)
    found = {way.split(";")[0]: sorted(own) for way, own in table[["direction", "features"]].values}
    assert found == {f"towards class {k}": [3 * k, 3 * k + 1, 3 * k + 2] for k in range(3)}


def test_directions_name_the_class_or_the_response(problem, kind):
    table = problem.fitted(kind)[0].communities(cohesive=True)
    first, third = (
        table["direction"][[name in own for own in table["features"]]].item()
        for name in ("g2", "g12")
    )
    expected = {
        "regression": ("higher yield", "lower yield"),
        "counts": ("higher response", "lower response"),
        "several": ("lower v", "higher v"),
        "two": ("towards 'ill'", "towards 'well'"),
        "cox": ("higher risk", "lower risk"),
    }.get(kind, ("towards '$a^{'", "towards '_b'"))
    assert expected[0] in first and expected[1] in third


def test_stability_is_the_mean_share_of_a_communitys_features(problem):
    model, y = problem.fitted("two")
    shares = hf.stability(model, problem.X, y, n_halves=4)
    table = model.communities(cohesive=True, stability=shares[::-1])
    expected = [shares["share"][members].mean() for members in table["features"]]
    assert table["stability"].tolist() == pytest.approx(expected)
    for wrong in (shares[1:], shares["share"], shares.assign(share=2), pd.concat([shares] * 2)):
        with pytest.raises(hf.InputError, match=r"hf\.stability"):
            model.summary(stability=wrong)


def test_another_library_reads_the_exported_subgraph(problem, kind, tmp_path):
    model, _ = problem.fitted(kind)
    model.save(tmp_path / "model")
    assert run(["export", str(tmp_path / "model")]) == 0
    found = igraph.Graph.Read_GraphML(str(tmp_path / "model.graphml"))
    selected = problem.X.columns[model.support_].tolist()
    assert found.vs["name"] == selected and not found.is_directed()
    edges = {frozenset(found.vs[edge]["name"]) for edge in found.get_edgelist()}
    assert edges == set(map(frozenset, problem.graph.subgraph(selected).edges))
    coef = [found.vs[key] for key in found.vs.attributes() if key.startswith("coef")]
    expected = np.atleast_2d(model.coef_)[:, model.support_]
    np.testing.assert_allclose(sorted(coef), sorted(expected.tolist()))
    for number, members in model.communities(cohesive=True)["features"].items():
        assert set(found.vs.select(community=number)["name"]) == set(members)


def test_odd_names_an_empty_selection_and_wrong_paths_in_an_export(problem, tmp_path):
    X = problem.X.iloc[:, :4].set_axis(['<a&"b">', "x\x07", "x\\x07", "idle"], axis=1)
    model = hf.HeatFlowRegressor(t=0).fit(X, X.iloc[:, :3].sum(axis=1))
    found = nx.read_graphml(model.to_graphml(tmp_path / "odd.graphml"))
    assert [name for _, name in found.nodes(data="name")] == ['<a&"b">', "x\\x07", "x\\x07"]
    empty = hf.HeatFlowRegressor(t=0, alpha=99).fit(X, problem.y)
    assert not nx.read_graphml(empty.to_graphml(tmp_path / "odd.graphml"))
    with pytest.raises(hf.InputError, match=r"ends in \.graphml"):
        model.to_graphml(tmp_path / "data.csv")
