"""Names for what a user may pass.

Each of these is told apart at run time, and may come from a library that is not installed. So a
type checker can say nothing of them, and the names are for the reader.
"""

from typing import Any, TypeAlias

# X, or a run of its rows: an array, a sparse matrix, a data frame of any library, an AnnData
# object, a Dask collection or a `LongTable`.
FeaturesLike: TypeAlias = Any

# What has a row for each sample beside X, such as y, weights, offsets or groups: a list, an array,
# a series, a data frame or a Dask collection.
SideLike: TypeAlias = Any

# A graph, its edges or its vertices: a path, a data frame, a matrix, a NetworkX or igraph graph, a
# `Graph` or `Flows`. Each function's docstring says which of these it takes.
GraphLike: TypeAlias = Any

# A table: a path, a glob, a list of those, or a data frame of any library.
TableLike: TypeAlias = Any
