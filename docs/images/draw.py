"""Draw communities.png, the README's picture: ``python docs/images/draw.py``."""

from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import hf_distributed as hf

N_COMMUNITIES, SIZE, N_SAMPLES = 19, 30, 200
SIGNS = {2: 1, 9: -1, 15: 1}  # the communities that carry signal


def sunflower(count):
    """Points spread evenly over the unit disc."""
    steps = np.arange(count)
    return np.sqrt((steps + 0.5) / count) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)


def make_graph():
    """Dense communities on a honeycomb, joined to those next to them. Places are complex."""
    turn = np.exp(1j * np.pi / 3)
    cells = [a + b * turn for a in range(-2, 3) for b in range(-2, 3) if abs(a + b) <= 2]
    near = np.abs(np.subtract.outer(cells, cells)) < 1.1
    chances = np.where(np.eye(N_COMMUNITIES), 0.3, 0.003 * near)
    graph = nx.stochastic_block_model([SIZE] * N_COMMUNITIES, chances, seed=0)
    return graph, np.add.outer(cells, 0.37 * sunflower(SIZE)).ravel()


def main():
    rng = np.random.default_rng(0)
    graph, places = make_graph()
    signs = np.repeat([SIGNS.get(k, 0) for k in range(N_COMMUNITIES)], SIZE)
    truth = signs * rng.uniform(0.5, 0.7, len(places))
    X = rng.standard_normal((N_SAMPLES, len(places)))
    y = X @ truth + 0.5 * rng.standard_normal(N_SAMPLES)

    panels = {f"Truth\n{len(places)} features, {N_SAMPLES} samples": truth}
    for name, ts in {"Lasso": [0], "Heat flow": None}.items():
        coef = hf.HeatFlowRegressorCV(graph, ts=ts).fit(X, y).coef_
        error = hf.metrics.estimation_error(coef, truth) / np.linalg.norm(truth)
        panels[f"{name}\nrelative error {error:.0%}"] = coef

    figure = Figure((12, 3.7), dpi=130, layout="constrained")
    lines = np.c_[places[np.array(graph.edges)], np.full(len(graph.edges), np.nan)].ravel()
    style = {"cmap": "RdBu_r", "vmin": -0.7, "vmax": 0.7, "edgecolors": "0.55", "linewidths": 0.3}
    for ax, (title, coef) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.plot(lines.real, lines.imag, color="0.82", linewidth=0.3, zorder=0)
        dots = ax.scatter(places.real, places.imag, 30, coef, **style)
        ax.set_title(title, fontsize=15)
        ax.set(aspect="equal", xlim=(-2.7, 2.7), ylim=(-2.2, 2.2))
        ax.set_axis_off()
    figure.colorbar(dots, ax=figure.axes, label="coefficient", shrink=0.6, ticks=[-0.6, 0, 0.6])

    path = Path(__file__).with_name("communities.png")
    figure.savefig(path)
    # A palette makes the file much smaller.
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )


if __name__ == "__main__":
    main()
