"""Pictures of paths, fits, communities and the penalty.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from ._ball import unit_ball
from ._fits import coefficient_path, coefficients, cross_validation, duality_gap
from ._graphs import communities, heat

__all__ = [
    "coefficient_path",
    "coefficients",
    "communities",
    "cross_validation",
    "duality_gap",
    "heat",
    "unit_ball",
]
