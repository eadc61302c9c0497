"""Where the results of a pass go, declared by its return type or by the types of its fields.

A *lane* is a run of the features, and an *owner* is a run of the terms. A pass is a function of
one lane or of one owner. In one process it is simply called. With several lanes or owners, the
executor reads these annotations, and gives the solver a handle in place of each long array. So a
solver never looks inside such a field: it only hands it to the next pass, or collects it.

Features and terms run along an array's last axis. A field with no role is summed.
"""

from enum import Enum, auto
from typing import Annotated

import numpy as np


class Role(Enum):
    PER_FEATURE = auto()
    PER_TERM = auto()
    FOR_OWNERS = auto()
    FOR_LANES = auto()
    LARGEST = auto()
    LISTED = auto()


PerFeature = Annotated[np.ndarray, Role.PER_FEATURE]  # stays with its lane
PerTerm = Annotated[np.ndarray, Role.PER_TERM]  # stays with its owner
ForOwners = Annotated[np.ndarray, Role.FOR_OWNERS]  # a lane's share of a sum at each term
ForLanes = Annotated[np.ndarray, Role.FOR_LANES]  # goes to the lanes that heat each term
Largest = Annotated[float, Role.LARGEST]
Listed = Annotated[list, Role.LISTED]  # the lists are joined in order
