"""The selected features and the edges among them, as GraphML."""

import io

import networkx as nx
import numpy as np

from ..._runtime.store.folder import check_file, write_file
from ..._runtime.store.urls import PathLike
from ..._runtime.text import printable
from ..record.fitted import Fitted
from .findings import group, selection_shares


def write_graphml(record: Fitted, path: PathLike) -> str:
    """Write the file, and return where it is."""
    url, data = check_file(path, "export", (".graphml",)), io.BytesIO()
    nx.write_graphml_xml(_subgraph(record), data, named_key_ids=True)
    write_file(url, data.getvalue())
    return url


def _subgraph(record: Fitted) -> nx.Graph:
    chosen, grouping = record.coefficients.chosen, group(record)
    (ids, coef), labels = record.coefficients.selection, grouping.pieces
    names = [printable(name) for name in ids.to_pylist()]
    rows = [f"coef_{printable(name)}" for name in record.row_names or ()] or ["coef"]
    columns = {
        "name": names,  # Cytoscape shows this, and Gephi shows the label
        "label": names,
        **dict(zip(rows, coef.tolist(), strict=True)),
        "strength": np.linalg.norm(coef, axis=0).tolist(),
        "community": labels.tolist(),
        "connected_piece": record.pieces.tolist(),
        "direction": [printable(text) for text in grouping.table["direction"].to_numpy()[labels]],
    }
    if (shares := selection_shares(record)) is not None:
        columns["stability"] = shares.at(chosen).tolist()
    graph = nx.Graph()
    # Escaping could make two names alike, and their vertices must not become one.
    keys = names if len(set(names)) == len(names) else chosen.tolist()
    for key, *values in zip(keys, *columns.values(), strict=True):
        graph.add_node(key, **dict(zip(columns, values, strict=True)))
    ends = record.edges.T.tolist()
    graph.add_edges_from((keys[a], keys[b]) for a, b in ends)
    return graph
