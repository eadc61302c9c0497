"""From an edge list to a stored graph of sorted, symmetric, deduplicated partitions."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial

from .._runtime.cluster.tasks import run_tasks
from .._runtime.errors import InputError, check_integer
from .._runtime.limits import MAX_PARTITIONS
from .._runtime.stage.output import fingerprint_files, open_output
from .._runtime.store.folder import Folder, MemoryFolder, checksum, open_folder
from .._runtime.store.manifest import JsonObject, fingerprint
from .._runtime.store.urls import PathLike, contains, is_path, redact
from .._tables.files.find import are_paths
from .._tables.graphs.edges import EdgeInput, open_edges, read_edges
from .._tables.options import TextOptions
from .._tables.rows.frames import is_frame
from .._tables.rows.ids import as_ids, block_ids
from .._tables.rows.pieces import Input, Piece
from .._tables.user_types import GraphLike
from .dictionary import Dictionary, build_dictionary
from .graph import Graph
from .hashing import hash_ids
from .names import number_by_name
from .write import write_graph


def ingest(
    edges: GraphLike,
    path: PathLike,
    source: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = None,
    vertices: GraphLike = None,
    n_partitions: int | None = None,
    *,
    names: GraphLike = None,
    bipartite: bool = False,
    overwrite: bool = False,
    sep: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
) -> Graph:
    """Store an edge list, an adjacency matrix or a graph file as an undirected graph.

    Repeated or reversed rows are one edge, with the largest weight given. Self-loops and rows
    of weight 0 are dropped, and their vertices kept. No process holds all edges or all ids of
    an edge list. Ids that look like placeholders, or that differ only in case or Unicode form,
    get a warning.

    Parameters
    ----------
    edges : path, glob, data frame, matrix or graph
        An edge list, adjacency list or adjacency matrix in Parquet, ORC, JSON Lines, delimited
        text, Excel or a data frame; Matrix Market, .npz, .npy, GraphML, GML, GEXF, Pajek,
        N-Triples, SIF or GMT; a SciPy matrix; a NetworkX or igraph graph.
    path : path or URL
        The folder to write. Repeating a call reuses what is finished there.
    source, target : str or int, optional
        The columns of the two ends, by name or position. Guessed by default.
    weight : str or int, optional
        The column, or edge attribute, of the weights. Edges are unweighted without it, but
        the values of a matrix are always its weights.
    vertices : path or sequence, optional
        Ids to keep as vertices even if no edge names them.
    n_partitions : int, optional
        By default, one for each million edges. It has no effect on any result.
    names : path, data frame or mapping, optional
        Each id and its name. The vertices are then known by their names, and every named id is
        a vertex. An id with no name or with two, and a name that two ids share, are refused.
    bipartite : bool, default False
        The two columns hold ids of two kinds, so equal ids are different vertices. The target
        column, which should be the features' side, keeps its ids and takes any `names`. The
        source column's ids get "source:" before them. KONECT's and Neo4j's marks also set this.
    overwrite : bool, default False
        Replace a graph made from other input or parameters.
    sep, header, encoding, decimal, skip_rows : optional
        How delimited text is written: its separator, whether its first row names the columns, its
        codec, its decimal mark, and the lines to pass over at its top. Each is detected by default.

    Returns
    -------
    Graph
    """
    if n_partitions is not None:
        n_partitions = check_integer("n_partitions", n_partitions, 1, MAX_PARTITIONS)
    if bipartite not in (True, False):
        raise InputError(f"bipartite must be True or False, not {bipartite!r:.80}.")
    folder = open_folder(path)
    if isinstance(vertices, Iterator):  # they are read twice
        vertices = list(vertices)
    options = TextOptions(sep, header, encoding, decimal, skip_rows)
    opened = open_edges(edges, source, target, weight, vertices, options, names, bool(bipartite))
    refuse_overlap(folder, opened.roots)
    columns = {"source": source, "target": target, "weight": weight}
    parameters: JsonObject = {
        name: c if c is None or isinstance(c, str) else int(c) for name, c in columns.items()
    }
    parameters |= {"vertices": vertices is not None, "n_partitions": n_partitions}
    parameters |= asdict(options)
    # These are left out unless they are set, so that older graphs are still up to date.
    later = {"bipartite": opened.two_sided, "read_as": opened.read_as}
    parameters |= {name: value for name, value in later.items() if value}
    inputs = edge_fingerprints(edges, vertices, opened)
    if opened.names:
        parameters["names"] = True
        inputs["names"] = _names_fingerprint(opened.names)
    with open_output(folder, "graph", parameters, inputs, overwrite) as output:
        manifest = output.finished or write_graph(
            output, opened, n_partitions, check_ids=True, number_ids=_numbering(opened)
        )
    for message in manifest.info.get("warnings", ()):  # a rerun repeats them
        warnings.warn(str(message), UserWarning, stacklevel=2)
    return Graph(folder, manifest)


def graph_in_memory(
    edges: GraphLike, weight: str | None = None, vertices: GraphLike = None
) -> Graph:
    """Ingest a graph that is in this process's memory already, without storing it."""
    folder = MemoryFolder()
    opened = open_edges(edges, None, None, weight, vertices, TextOptions())
    with open_output(folder, "graph", {}, {}, False) as output:
        return Graph(folder, write_graph(output, opened, None, number_ids=_numbering(opened)))


def _numbering(opened: EdgeInput) -> Callable[..., Dictionary]:
    if opened.names is None:
        return build_dictionary
    return partial(number_by_name, opened.names.pieces, opened.two_sided)


def refuse_overlap(folder: Folder, roots: list[str]) -> None:
    """Refuse an output inside its input, or around it."""
    for root in roots if folder.shared else []:
        if contains(root, folder.url) or contains(folder.url, root):
            raise InputError(
                f"The output {folder} and the input {redact(root)} lie one inside the other. "
                "Choose an output folder elsewhere."
            )


def edge_fingerprints(edges: GraphLike, vertices: GraphLike, opened: EdgeInput) -> dict[str, str]:
    """Hashes of the edges and the vertices, by which a rerun knows if they have changed."""
    if not opened.files or not are_paths(edges) or is_frame(vertices):
        jobs = [(piece,) for piece in opened.pieces]
        return {"edges": fingerprint(run_tasks("fingerprint input", _hash_piece, jobs))}
    inputs = {"edges": fingerprint_files(opened.files)}
    if vertices is not None and not is_path(vertices):
        inputs["vertices"] = checksum(hash_ids(as_ids(vertices)))
    return inputs


def _names_fingerprint(names: Input) -> str:
    if names.files:
        return fingerprint_files(names.files)
    return fingerprint(run_tasks("fingerprint names", _hash_names, [(p,) for p in names.pieces]))


def _hash_names(piece: Piece) -> list[str]:
    return [checksum(*(hash_ids(block_ids(b, k)) for k in (0, 1))) for b in piece.blocks()]


def _hash_piece(piece: Piece) -> list[str]:
    return [
        checksum(
            *(hash_ids(ids) for ids in (batch.source, batch.target, batch.vertices)),
            b"" if batch.weight is None else batch.weight.tobytes(),
            str(len(batch.source)).encode(),
        )
        for batch in read_edges(piece)
    ]
