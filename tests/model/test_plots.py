"""What the plots draw."""

import io
from dataclasses import replace

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.linalg
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D
from scipy.spatial.distance import pdist
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Bunch

import hf_distributed as hf
from hf_distributed import plots
from hf_distributed._model.inputs.sharded import Sharded

NAMES = [r"$\bad{$", "_<b>", *(f"gene{k}" for k in range(2, 24))]
GRAPH = nx.relabel_nodes(nx.ring_of_cliques(4, 6), dict(enumerate(NAMES)))
TRUTH = np.repeat([1.0, 0, -0.8, 0], 6) + np.r_[0.3, 0.2, np.zeros(22)]
X = pd.DataFrame(np.random.default_rng(0).standard_normal((150, 24)), columns=NAMES)
Y = X.to_numpy() @ TRUTH


@pytest.fixture
def ax():
    """Axes whose figure must also render, once the test has drawn on them."""
    figure = Figure(layout="constrained", dpi=50)
    yield figure.add_subplot()
    figure.savefig(io.BytesIO())


@pytest.fixture(scope="module")
def model():
    return hf.HeatFlowRegressorCV(GRAPH, alphas=5, ts=[2, 0], cv=2).fit(X, Y)


def dots(ax):
    """The number of grey vertices, the values of the coloured ones, and the number of edges."""
    grey, coloured = ax.collections
    return len(grey.get_offsets()), np.sort(coloured.get_array()), len(ax.lines[0].get_xdata()) // 3


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_path_has_a_line_for_each_feature_and_names_the_largest(ax):
    path = hf.HeatFlowRegressor(GRAPH).path(X, Y, 5)
    assert plots.coefficient_path(path, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()[:2]] == NAMES[:2]
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [path.alphas, path.coefs[:, 0]])
    assert len(ax.lines) == path.coefs.any(axis=0).sum() + 1
    assert ax.get_xscale() == "log" and ax.xaxis_inverted()


def test_path_of_a_million_features_keeps_the_largest(ax):
    coefs = np.outer([0, 1], np.arange(10**6))
    plots.coefficient_path(Bunch(alphas=np.r_[1, 0], coefs=coefs, features=coefs[1]), ax=ax)
    assert [line.get_ydata()[1] for line in ax.lines[:-1]] == list(range(999_999, 999_799, -1))
    assert "200 of 1,000,000" in ax.get_title() and ax.get_xscale() == "symlog"


def test_path_with_nothing_in_it(ax):
    plots.coefficient_path(hf.HeatFlowRegressor(GRAPH).path(X, Y, [100.0]), ax=ax)
    assert len(ax.lines) == 1 and ax.get_legend() is None


def test_several_classes_are_drawn_by_their_norm(ax):
    labels = pd.qcut(Y, 3, ["low", "middle", "high"]).astype(str)
    model = hf.HeatFlowClassifier(GRAPH).fit(X, labels)
    plots.communities(model, ax=ax)
    norms = np.linalg.norm(model.coef_, axis=0)
    np.testing.assert_allclose(dots(ax)[1], np.sort(norms[model.support_]))
    path = model.path(X, labels, [model.alpha_])
    line = plots.coefficient_path(path, ax=Figure().add_subplot()).lines[0]
    assert line.get_ydata() == pytest.approx([norms.max()], rel=1e-2)


def test_cross_validation_has_a_band_for_each_time_and_stars_the_choice(model, ax):
    plots.cross_validation(model, ax=ax)
    bands = [mesh.get_array()[0] for mesh in ax.collections]
    np.testing.assert_allclose(bands, model.cv_loss_.mean(axis=2)[::-1])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0 (lasso)", "2"]
    assert ax.lines[0].get_xydata().tolist() == [[model.alpha_, model.t_ / 2]]


@pytest.mark.parametrize("alphas", [[0.1], [0.0], [0.1, 0.0], [200.0, 100.0]])
def test_cross_validation_on_odd_grids(alphas, ax):
    model = hf.HeatFlowRegressorCV(GRAPH, alphas=alphas, ts=[0], cv=2).fit(X, Y)
    plots.cross_validation(model, ax=ax)
    assert np.isfinite(ax.collections[0].to_rgba(ax.collections[0].get_array())).all()
    assert ax.get_xlim()[0] > ax.lines[0].get_xdata()[0] > ax.get_xlim()[1] > 0


def test_gap_ends_under_its_target(ax):
    model = hf.HeatFlowRegressor(GRAPH, solver="cd").fit(X, Y)  # whose first gap is far from tol
    gaps, target = plots.duality_gap(model, ax=ax).lines
    assert gaps.get_xydata()[-1].tolist() == [model.n_iter_, model.dual_gap_]
    assert gaps.get_ydata()[0] > target.get_ydata()[0] >= model.dual_gap_
    assert ax.get_title().startswith("Converged")


def test_gap_says_when_a_fit_fell_short(ax):
    with pytest.warns(ConvergenceWarning):
        model = hf.HeatFlowRegressor(GRAPH, solver="sd", max_iter=1, tol=1e-12).fit(X, Y)
    assert plots.duality_gap(model, ax=ax).get_title().startswith("Not converged")


@pytest.mark.parametrize("t", [0, 2])
def test_communities_show_the_selection_among_its_neighbours(t, ax):
    model = hf.HeatFlowRegressor(GRAPH, t=t).fit(X.iloc[:, ::-1], Y)
    plots.communities(model, ax=ax)
    selected = set(X.columns[TRUTH != 0])
    around = nx.node_boundary(GRAPH, selected)
    grey, values, n_edges = dots(ax)
    assert (grey, n_edges) == (len(around), GRAPH.subgraph(selected | around).size())
    np.testing.assert_array_equal(values, np.sort(model.coef_[model.support_]))
    assert texts(ax)[0] == f"#0: {NAMES[0]}"
    assert ax.get_title() == "12 selected features, in 2 communities"
    assert pdist(ax.collections[1].get_offsets()).min() > 0.8


@pytest.mark.parametrize("cliques, size", [(2, 18), (12, 6)])
def test_labels_stay_apart_at_any_size_of_figure(cliques, size, ax):
    graph = nx.relabel_nodes(nx.ring_of_cliques(cliques, size), "MWMW{:011d}".format)
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, len(graph))), columns=list(graph))
    y = X @ np.repeat((-1.0) ** np.arange(cliques), size)
    plots.communities(hf.HeatFlowRegressor(graph).fit(X, y), cohesive=True, ax=ax)
    for inches in [(9, 6), (5, 4)]:
        ax.figure.set_size_inches(inches)
        ax.figure.savefig(io.BytesIO())
        shown = [text for text in ax.texts if text.get_visible()]
        boxes = [text.get_bbox_patch().get_window_extent() for text in shown]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        if inches == (9, 6):
            assert sum(text.get_text().startswith("#") for text in shown) == cliques


def test_large_communities_are_not_knotted_by_a_shared_neighbour(ax):
    graph = nx.barbell_graph(25, 1)  # vertex 25 joins two cliques
    X = np.random.default_rng(0).standard_normal((200, 51))
    model = hf.HeatFlowRegressor(graph).fit(X, np.delete(X, 25, axis=1).sum(axis=1))
    grey, values, n_edges = dots(plots.communities(model, ax=ax))
    assert (grey, len(values), n_edges, len(texts(ax))) == (1, 50, graph.size() - 1, 2)


def test_a_loaded_model_draws_without_its_graph(model, ax, tmp_path):
    model.save(tmp_path / "model")
    grey, values, n_edges = dots(plots.communities(hf.load(tmp_path / "model"), ax=ax))
    assert (grey, len(values), n_edges) == (0, 12, 30)


def test_a_selected_column_outside_the_graph_is_drawn_alone(ax):
    with pytest.warns(UserWarning, match="not in the graph"):
        model = hf.HeatFlowRegressor(GRAPH).fit(X.rename(columns={"gene9": "age"}), X["gene9"])
    grey, values, n_edges = dots(plots.communities(model, ax=ax))
    assert (grey, len(values), n_edges, texts(ax)) == (0, 1, 0, ["#0: age"])


def test_an_empty_selection(ax):
    model = hf.HeatFlowRegressor(GRAPH, alpha=100).fit(X, Y)
    assert plots.communities(model, ax=ax).get_title() == "No feature is selected"
    plots.duality_gap(model, ax=Figure().add_subplot()).figure.savefig(io.BytesIO())


def test_a_huge_selection_is_cut_to_its_strongest_part(ax):
    count, half = 10**6, 500_000  # a star on half of the features, and the others alone
    model = hf.HeatFlowRegressor(t=0).fit(X, Y)
    model.coef_, model.support_ = np.linspace(2, 1, count), np.ones(count, bool)
    links = np.array([np.zeros(half - 1, int), np.arange(1, half)])
    own = replace(model._fitted.coefficients, ids=Sharded.of(pa.array(np.arange(count))))
    model._fitted = replace(model._fitted, coefficients=own, links=links)
    _, values, n_edges = dots(plots.communities(model, ax=ax))
    assert (len(values), n_edges, values[-1]) == (500, 488, 2)
    assert ax.get_title() == "500 of 1,000,000 selected features, in 12 of 500,001 communities"


@pytest.mark.parametrize("laplacian", ["random-walk", "combinatorial"])
def test_heat_is_a_row_of_the_kernel(laplacian, ax):
    plots.heat(GRAPH, NAMES[0], 0.7, laplacian=laplacian, ax=ax)
    matrix = nx.laplacian_matrix(GRAPH, NAMES).toarray()
    if laplacian == "random-walk":
        matrix = matrix / matrix.diagonal()[:, None]
    grey, shares, n_edges = dots(ax)
    expected = np.sort(scipy.linalg.expm(-0.7 * matrix)[0])
    np.testing.assert_allclose(np.r_[np.zeros(grey), shares], expected, atol=0.01)
    assert n_edges == GRAPH.size() and ax.get_title() == f"Heat from {NAMES[0]} at t = 0.7"


def test_heat_from_a_hub_says_how_much_is_in_view(ax, tmp_path):
    star = pd.DataFrame({"source": 0, "target": np.arange(1, 100_000)})
    grey, shares, _ = dots(plots.heat(hf.ingest(star, tmp_path / "graph"), 0, ax=ax))
    assert grey + len(shares) == 300
    assert f"({int(100 * shares.sum())}% in view)" in ax.get_title()


def test_heat_stays_on_an_isolated_vertex(ax):
    assert dots(plots.heat(nx.empty_graph(3), 1, ax=ax))[1].tolist() == [1]


def test_coefficients_keep_every_point_that_can_be_told_apart(ax):
    truth, found = np.zeros((2, 10**6))
    truth[7], found[7], found[9] = 1, 0.5, -0.25
    points = plots.coefficients(found[None], truth, ax=ax).collections[0].get_offsets()
    assert sorted(points.tolist()) == [[0, -0.25], [0, 0], [1, 0.5]]


@pytest.mark.parametrize(
    ("t", "norm"),
    [
        (0, lambda x, y, z: abs(x) + abs(y) + abs(z)),
        (30, lambda x, y, z: np.sqrt(2) * np.hypot(x, y) + abs(z)),
    ],
)
def test_unit_ball_runs_from_the_lasso_to_the_group_lasso(t, norm, monkeypatch):
    surfaces = []
    monkeypatch.setattr(Axes3D, "plot_surface", lambda _, *xyz, **style: surfaces.append(xyz))
    plots.unit_ball(t, ax=Figure().add_subplot(projection="3d"))
    np.testing.assert_allclose(norm(*surfaces[0]), 1)


def test_without_axes_a_plot_makes_its_own_figure(model):
    plt.switch_backend("agg")
    made = [plots.unit_ball(1), plots.duality_gap(model)]
    assert [ax.figure.number for ax in made] == plt.get_fignums()[-2:]
    plt.close("all")


def test_wrong_arguments_are_named(model, ax):
    for call, message in [
        (lambda: plots.coefficient_path(model), r"model\.path"),
        (lambda: plots.communities("folder"), "not a str"),
        (lambda: plots.cross_validation(hf.HeatFlowRegressor(t=0).fit(X, Y)), "RegressorCV"),
        (lambda: plots.heat(GRAPH, "nobody"), "no vertex 'nobody'"),
        (lambda: plots.heat(model.flows_, "gene3"), "not a Flows"),
        (lambda: plots.coefficients([1, 2], [1]), "2 values"),
        (lambda: plots.unit_ball(-1), "at least 0"),
        (lambda: plots.unit_ball(1, ax=ax), "3d"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            call()
    with pytest.raises(NotFittedError):
        plots.duality_gap(hf.HeatFlowRegressor())
