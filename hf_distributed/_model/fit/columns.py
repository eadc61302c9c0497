"""Settling which columns a fit has, how the penalty treats each, and which vertex each is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._flow.flows import feature_vertices
from ..._tables.user_types import GraphLike
from ..inputs.features import Counts, Features, Matrix, is_small
from ..inputs.matching import Match, match_by_name, match_columns, open_source
from ..inputs.ordering import ColumnRoles, Factors, column_roles
from ..inputs.sharded import Sharded
from ..inputs.vertices import roles_after, with_vertices

_MOST_VERTICES_A_FEATURE = 10  # with more, adding them unasked would multiply a fit's cost
# With under two rows a feature, about half of new data names features that the table has not seen.
_MOST_IF_THIN = 30


@dataclass(frozen=True)
class MatchedColumns:
    """`added` is None unless every vertex is a feature on request.

    It is then the run of columns that were put after those of X, which a long table never has.
    """

    features: Features
    match: Match | None
    roles: ColumnRoles
    added: range | None = None
    reading: dict[str, Any] | None = None  # this and `join` are those of X as it was given
    join: Counts | None = None


def settle_columns(
    features: Features,
    kept: np.ndarray,
    graph: GraphLike,
    all_vertices: bool | None,
    unpenalized: Any,
    factors: Factors | None,
) -> MatchedColumns:
    """Match the rows that are `kept` to the graph. A small X is brought into memory.

    If `all_vertices` is None, a long table gets the vertices, unless they are far too many.
    """
    if graph is None or features.name_shards is None:
        all_vertices = False  # there is then a column for each vertex, or the match is refused
    elif all_vertices is None and features.long:
        graph = open_source(graph)
        thin = features.n_entries < 2 * features.n_features
        most = (_MOST_IF_THIN if thin else _MOST_VERTICES_A_FEATURE) * features.n_features
        all_vertices = len(feature_vertices(graph)) <= most
    if not all_vertices:
        features = _held(features, kept)
        roles = column_roles(unpenalized, factors, features.name_shards, features.n_features)
        match = None if graph is None else match_columns(graph, features, roles.covariates)
        return MatchedColumns(features, match, roles)
    # X's own columns are matched first, so that the added ones cannot hide a mismatch.
    covariates = column_roles(unpenalized, None, features.name_shards, features.n_features).free
    match = match_columns(graph, features, covariates)
    wider, ranks = with_vertices(features, match)
    first = features.n_features - features.n_beside
    added = range(0) if features.long else range(first, wider.n_features - features.n_beside)
    held = _held(wider, kept)
    roles = roles_after(features, held, covariates, factors)
    if ranks is None:
        match = match_by_name(match.source, held, roles.covariates)[0]
    else:
        match = Match(
            match.source, Sharded.of(ranks.whole()) if isinstance(held, Matrix) else ranks
        )
    return MatchedColumns(held, match, roles, added)


def _held(features: Features, kept: np.ndarray) -> Features:
    if not isinstance(features, Matrix) and is_small(features):
        features = features.in_memory()
    return features if kept.all() else features.on_rows(kept)
