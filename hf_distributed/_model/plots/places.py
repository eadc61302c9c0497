"""Places in the plane for the vertices of a small graph. The same graph gets the same places."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

_ROUNDS = 60
_ASPECT = 1.4


def adjacency(edges: np.ndarray, count: int) -> sp.csr_array:
    """The symmetric matrix of edges that are each given once, as two rows."""
    one_way = sp.csr_array((np.ones(edges.shape[1]), tuple(edges.astype(np.int32))), (count, count))
    return one_way + one_way.T


def place_vertices(edges: np.ndarray, count: int) -> np.ndarray:
    """A point for each vertex. The connected pieces are set in rows, by their first vertices."""
    graph = adjacency(edges, count)
    labels = connected_components(graph, directed=False)[1]
    pieces = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    shapes = [_shape(graph[piece][:, piece]) for piece in pieces]
    margin = 1 + 0.08 * np.sqrt(count)
    boxes = np.array([np.ptp(shape, axis=0) + margin for shape in shapes])
    boxes[:, 0] = np.maximum(boxes[:, 0], np.sqrt(boxes.prod(axis=1).sum()) / 4)  # for a label
    width = max(boxes[:, 0].max(), 1.1 * np.sqrt(_ASPECT * boxes.prod(axis=1).sum()))

    points, x, top, height = np.empty((count, 2)), 0.0, 0.0, 0.0
    for piece, shape, box in zip(pieces, shapes, boxes, strict=True):
        if x + box[0] > width:
            x, top, height = 0.0, top - height, 0.0
        points[piece] = shape - [shape[:, 0].min(), shape[:, 1].max()] + [x, top]
        x, height = x + box[0], max(height, box[1])
    return points


def _shape(graph: sp.csr_array) -> np.ndarray:
    """Points whose distances follow those in a connected graph, by stress majorisation."""
    count = graph.shape[0]
    if count < 3:
        return np.c_[2.0 * np.arange(count), np.zeros(count)]
    # Edges in triangles are short and bridges are long, which draws communities apart.
    joined = graph.toarray()
    wanted = shortest_path(sp.csr_array(joined / (1 + np.minimum(joined @ joined, 3))))
    squares = wanted**2 - (wanted**2).mean(axis=0)
    values, vectors = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]) / 2)
    points += np.random.default_rng(0).normal(0, 0.02, points.shape)  # parts twins

    pull = np.divide(1, wanted, out=np.zeros_like(wanted), where=wanted > 0)
    inverse = np.linalg.inv(np.diag((pull**2).sum(axis=1)) - pull**2 + 1 / count)
    for _ in range(_ROUNDS):
        push = pull / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (push.sum(axis=1, keepdims=True) * points - push @ points)
    return _spread(points * np.sqrt(count / (points**2).sum(axis=1).mean()) / 1.8)


def _spread(points: np.ndarray) -> np.ndarray:
    """Push points apart until they are about 1 from each other, so that markers do not overlap."""
    for _ in range(_ROUNDS):
        push = np.clip(1.1 / np.maximum(cdist(points, points), 1e-9) - 1, 0, 1) / 3
        points = points + push.sum(axis=1, keepdims=True) * points - push @ points
    return points
