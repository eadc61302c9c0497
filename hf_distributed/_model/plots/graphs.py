"""Drawings on a graph, or a part of one, that is small enough to read."""

import networkx as nx
import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from mpl_toolkits.mplot3d import Axes3D

from ..._flow.exact import heat_kernel
from ..._flow.flows import graph_behind
from ..._flow.plan import make_walk
from ..._graph.graph import Graph, edges_among, mean_degree, neighbours, vertex_table
from ..._graph.ingest import graph_in_memory
from ..._runtime.errors import InputError, check_number
from ..._tables.rows.ids import as_ids
from ..explain.recorded import Recorded
from ..fit.design import simulate_for
from ..inputs.ids import look_up
from ..record.fitted import Fitted
from .common import (
    AROUND,
    GREY,
    LITERAL,
    ON_TOP,
    axes,
    largest,
    name_points,
    one_value,
    record_of,
    short,
)
from .places import adjacency, place_vertices

_COMMUNITIES, _FEATURES, _CONTEXT = 12, 500, 150
_NEAREST, _EDGES, _WALKS = 300, 6000, 20_000
_ALL_NAMED = 40


def communities(model: Recorded, *, cohesive: bool = False, ax: Axes | None = None) -> Axes:
    """Draw the selected communities on their part of the graph, coloured by coefficient.

    At most 500 features of the 12 strongest communities are drawn, and the title says how many
    are left out. A community is labelled with its row in ``model.communities()`` and its largest
    feature. Unselected neighbours are grey; a loaded model has no graph, and so shows none.

    Up to 40 features are all named, where there is room, so a larger figure shows more names. Past
    40, each feature is drawn with one community only, without its edges to the others.

    Parameters
    ----------
    model : estimator
        Fitted, or loaded. With several classes or responses, colour is their coefficients' norm.
    cohesive : bool, default False
        Draw the communities of ``model.communities(cohesive=True)``, as the report does. The edges
        between them are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    record = record_of(model)
    ax = axes(ax, (8, 5.6))
    ax.set_axis_off()
    if not record.n_selected:
        ax.set_title("No feature is selected")
        return ax
    ids, coef = record.coefficients.selection
    values, meaning = one_value(coef)
    labels = record.cohesive_pieces() if cohesive else record.pieces
    links = adjacency(record.edges, len(ids))
    drawn = _strongest(links, labels, np.abs(values))
    edges = np.array(sp.triu(links[drawn][:, drawn]).nonzero())
    edges, count = _with_context(_graph_of(record), ids, drawn, edges)
    if cohesive or len(drawn) > _ALL_NAMED:
        edges = _set_apart(edges, labels[drawn], count)

    points, size = _draw_graph(ax, edges, count)
    _draw_grey(ax, points[len(drawn) :], size)
    reach, signed = np.abs(values).max(), meaning == "coefficient"
    colours = Normalize(-reach if signed else 0, reach), "RdBu_r" if signed else "Reds"
    _draw_values(ax, points[: len(drawn)], values[drawn], size, *colours, meaning)

    names = [short(name) for name in ids.take(drawn).to_pylist()]
    numbers, leaders = np.unique(labels[drawn], return_index=True)
    word = "feature " if pa.types.is_integer(ids.type) else ""  # a bare number reads as a size
    texts = {k: f"#{number}: {word}{names[k]}" for number, k in zip(numbers, leaders, strict=True)}
    anchors = points.copy()
    if len(drawn) <= _ALL_NAMED:
        texts |= {k: name for k, name in enumerate(names) if k not in texts}
    else:  # a label would hide a part of its community, so it goes on top
        for number, k in zip(numbers, leaders, strict=True):
            members = points[np.flatnonzero(labels[drawn] == number)]
            top = members[members[:, 1] > members[:, 1].max() - 2]
            anchors[k] = top[:, 0].mean(), top[:, 1].max()
    sides = AROUND if len(drawn) <= _ALL_NAMED else ON_TOP
    name_points(ax, anchors, texts, sides, points[: len(drawn)], size)
    total = labels.max() + 1
    features = _part(len(drawn), len(ids), "selected feature", "selected features")
    ax.set_title(f"{features}, in {_part(len(numbers), total, 'community', 'communities')}")
    return ax


def _part(count: int, total: int, one: str, many: str) -> str:
    return f"{count:,} of " * int(count < total) + f"{total:,} {one if total == 1 else many}"


def _strongest(links: sp.csr_array, labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The features to draw, community by community, each one's largest first."""
    counts = np.bincount(labels)[:_COMMUNITIES]
    # Small communities are drawn whole, and the large ones share what is left.
    most = max(k for k in range(1, _FEATURES + 1) if np.minimum(counts, k).sum() <= _FEATURES)
    drawn = []
    for label, count in enumerate(counts):
        members = np.flatnonzero(labels == label)
        members = members[np.argsort(-sizes[members], kind="stable")]
        drawn.append(members if count <= most else members[_core(links[members][:, members], most)])
    return np.concatenate(drawn)


def _core(links: sp.csr_array, count: int) -> list[int]:
    """Grow a dense, connected part from vertex 0, by adding the vertex most tied to it."""
    ties, core = np.zeros(links.shape[0], np.float32), [0]
    while len(core) < count:
        last = core[-1]
        ties[last] = -np.inf
        ties[links.indices[links.indptr[last] : links.indptr[last + 1]]] += 1
        core.append(int(ties.argmax()))
    return core


def _graph_of(record: Fitted) -> Graph | None:
    source = record.flows or record.graph
    try:
        return None if source is None else graph_behind(source)
    except InputError:  # it has changed since the fit
        return None


def _with_context(
    graph: Graph | None, ids: pa.Array, drawn: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, int]:
    """Add the unselected vertices most tied to those drawn. Returns the edges and vertex count."""
    if graph is None:
        return edges, len(drawn)
    positions = vertex_table(graph).find(ids.take(drawn))
    near, ties = neighbours(graph, positions[positions >= 0])
    best = np.sort(largest(ties, 10 * _CONTEXT))
    best = best[look_up(vertex_table(graph).take(near[best]), ids) < 0]
    context = near[best[largest(ties[best], min(_CONTEXT, 30 + len(drawn)))]]
    among = edges_among(graph, np.r_[positions, context])
    if (among < len(drawn)).all(axis=0).sum() != edges.shape[1]:
        return edges, len(drawn)  # the columns were matched by position, and are named otherwise
    return among, len(drawn) + len(context)


def _set_apart(edges: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Give each grey vertex to one community, since shared ones would knot them all together."""
    members = np.zeros((count, labels.max() + 1))
    members[np.arange(len(labels)), labels] = 1
    owners = (adjacency(edges, count) @ members).argmax(axis=1)
    owners[: len(labels)] = labels
    return edges[:, owners[edges[0]] == owners[edges[1]]]


def heat(
    graph: Graph | sp.sparray | sp.spmatrix | np.ndarray | nx.Graph,
    vertex: int | str,
    t: float | None = None,
    *,
    laplacian: str = "random-walk",
    ax: Axes | None = None,
) -> Axes:
    """Draw where the heat from one vertex is at time `t`, from 20,000 walks.

    The source is ringed. At most 300 vertices around it are drawn, and the title gives their share
    of the heat. Their places and the colour scale do not depend on `t`, so that drawings compare.

    Parameters
    ----------
    graph : Graph, SciPy matrix or NetworkX graph
        A stored graph is read only near the source.
    vertex : int or str
        The id of the source.
    t : float, optional
        How long the heat flows. By default, the time of two expected jumps.
    laplacian : {"random-walk", "combinatorial"}, default "random-walk"
        The kind of walk.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(graph, Graph):
        if not (sp.issparse(graph) or isinstance(graph, np.ndarray) or hasattr(graph, "adj")):
            raise InputError(
                "graph must be a Graph, a SciPy matrix or a NetworkX graph, not a "
                f"{type(graph).__name__}. Get a Graph from ingest() or load()."
            )
        graph = graph_in_memory(graph)
    walk = make_walk(t, _WALKS, laplacian, 0, mean_degree(graph))
    source = vertex_table(graph).find(as_ids([vertex]))
    if source[0] < 0:
        raise InputError(f"The graph has no vertex {vertex!r:.80}. Give one of its vertex_ids().")
    ends = simulate_for(graph, walk, source, True).endpoints()[0]
    positions = _nearest(graph, source)
    shares = (ends == positions[:, None]).mean(axis=1)

    ax = axes(ax, (6.4, 4.8))
    ax.set_axis_off()
    points, size = _draw_graph(ax, edges_among(graph, positions), len(positions))
    warm = shares > 0
    _draw_grey(ax, points[~warm], size)
    _draw_values(ax, points[warm], shares[warm], size, LogNorm(1e-4, 1), "YlOrRd", "share of heat")
    ax.plot(*points[0], "o", color="black", fillstyle="none", markersize=np.sqrt(size) + 3)
    part = "" if np.isin(ends, positions).all() else f" ({np.floor(100 * shares.sum()):g}% in view)"
    ax.set_title(f"Heat from {short(vertex)} at t = {walk.t:.3g}{part}", **LITERAL)
    return ax


def _nearest(graph: Graph, source: np.ndarray) -> np.ndarray:
    """The source and the rings around it. Of a ring that does not fit, the most tied vertices."""
    nearest = source
    while (room := _NEAREST - len(nearest)) > 0:
        near, ties = neighbours(graph, nearest)
        if not len(near):
            break
        step = room if len(near) <= room else room // 3 + 1
        nearest = np.r_[nearest, near[largest(ties, step)]]
    return nearest


def _draw_graph(ax: Axes, edges: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Draw the edges. Returns the places of the vertices, and an area for their markers."""
    points = place_vertices(edges, count)
    if edges.shape[1] > _EDGES:
        edges = edges[:, np.random.default_rng(0).choice(edges.shape[1], _EDGES, replace=False)]
    # One broken line is far lighter to draw and to store than a line for each edge.
    line = np.stack([*points[edges], np.full((edges.shape[1], 2), np.nan)], axis=1).reshape(-1, 2)
    width = float(np.clip(15 / np.sqrt(edges.shape[1] + 1), 0.2, 1))
    ax.plot(
        *line.T, color="0.78" if edges.shape[1] < _EDGES / 2 else "0.88", linewidth=width, zorder=0
    )
    ax.update_datalim([points.min(axis=0) - 0.5, points.max(axis=0) + 0.5])
    ax.set_aspect("equal", "datalim")
    ax.autoscale_view()
    ax.apply_aspect()
    unit = np.diff(ax.transData.transform([(0, 0), (1, 0)])[:, 0])[0] * 72 / ax.figure.dpi
    return points, float(np.clip(0.9 * unit, 3, 16) ** 2)


def _draw_grey(ax: Axes, points: np.ndarray, size: float) -> None:
    ax.scatter(points[:, 0], points[:, 1], size / 3, GREY, linewidths=0)


def _draw_values(
    ax: Axes,
    points: np.ndarray,
    values: np.ndarray,
    size: float,
    norm: Normalize,
    cmap: str,
    label: str,
) -> None:
    order = np.argsort(np.abs(values))  # the largest on top
    x, y = points[order].T
    dots = ax.scatter(x, y, size, values[order], norm=norm, cmap=cmap, linewidths=0.4, zorder=2)
    dots.set_edgecolor("#444444")
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.6)


def unit_ball(t: float, *, ax: Axes | None = None) -> Axes:
    """Draw the coefficients whose penalty is 1, for three features (the paper's Figure 1).

    An edge joins the first two, and the third is alone. As `t` grows, the lasso's octahedron
    becomes the group lasso's double cone.

    Parameters
    ----------
    t : float
        How long the heat flows. Both Laplacians agree on this graph.
    ax : matplotlib.axes.Axes, optional
        Axes made with ``projection="3d"``. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    adjacency = sp.csr_array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
    kernel = heat_kernel(adjacency, check_number("t", t), "combinatorial")
    if ax is not None and ax.name != "3d":
        raise InputError("The unit ball needs 3D axes. Make them with projection='3d'.")
    # The grid has lines on the coordinate planes, where the ball has its creases.
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 65), np.linspace(0, np.pi, 13))
    rays = np.dstack([np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)])
    surface = rays / np.sqrt(rays**2 @ kernel).sum(axis=2, keepdims=True)

    space: Axes3D = axes(ax, (4.2, 4.2), projection="3d")
    # Colour shows which way a face looks. Matplotlib's own shading is too dark to show creases.
    normals = np.cross(surface[1:, 1:] - surface[:-1, :-1], surface[:-1, 1:] - surface[1:, :-1])
    light = normals @ [0.3, -0.7, 0.65] / np.linalg.norm(normals, axis=2)
    colours = colormaps["Blues_r"](0.5 + 0.4 * light)
    space.plot_surface(
        *surface.transpose(2, 0, 1), rstride=1, cstride=1, facecolors=colours, shade=False
    )
    for k, name in enumerate("xyz", 1):
        space.set(**{f"{name}lim": (-1.2, 1.2), f"{name}ticks": [-1, 0, 1]})
        getattr(space, f"set_{name}label")(rf"$\beta_{k}$", labelpad=-4)
    space.tick_params(pad=-2, labelsize="small")
    space.set_box_aspect((1, 1, 1), zoom=0.97)
    space.view_init(20, -25)
    space.set_title(f"t = {t:g}")
    return space
