"""Pictures of paths, searches, predictions, communities and the penalty.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from ._ball import unit_ball
from ._fits import coefficient_path, coefficients, duality_gap
from ._graphs import communities, heat
from ._held_out import held_out
from ._image import image
from ._search import cross_validation, penalties
from ._stability import stability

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
