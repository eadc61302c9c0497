"""The penalty's unit ball on the smallest graph that has groups."""

import numpy as np
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d import Axes3D

from ..._flow.exact import heat_kernel
from ..._runtime.errors import InputError, check_number
from .common import axes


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
