"""Pictures of paths, searches, predictions, communities and the penalty.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from ._model.plots.fits import coefficient_path, coefficients, duality_gap, stability
from ._model.plots.graphs import communities, heat, unit_ball
from ._model.plots.image import image
from ._model.plots.search import cross_validation, held_out, penalties

__all__ = [
    "coefficient_path",
    "coefficients",
    "communities",
    "cross_validation",
    "duality_gap",
    "heat",
    "held_out",
    "image",
    "penalties",
    "stability",
    "unit_ball",
]
