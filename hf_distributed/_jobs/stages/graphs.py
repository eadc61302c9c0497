"""The stages that make a graph or flows."""

from dataclasses import asdict

import pyarrow as pa

from ..._flow.plan import make_walk
from ..._flow.simulate import simulate
from ..._flow.walks import Walk
from ..._graph.ingest import ingest
from ..._runtime.errors import InputError
from ..._tables.graphs.edges import open_edges, read_edges
from ..._tables.graphs.vertices import open_vertices
from ..._tables.options import GUESS
from ..._tables.rows.ids import same_type
from ..describe import Facts, describe
from ..flags import IngestFlags, SimulateFlags, WalkFlags, text_options


def check_ingest(options: IngestFlags) -> None:
    text = text_options(options)
    open_edges(options.edges, *_columns(options), text, options.names, options.bipartite)


def run_ingest(options: IngestFlags, overwrite: bool) -> Facts:
    text = asdict(text_options(options))
    columns = _columns(options)
    ingest(
        options.edges,
        options.graph,
        *columns,
        options.partitions,
        names=options.names,
        bipartite=options.bipartite,
        overwrite=overwrite,
        **text,
    )
    return describe(options.graph)


def _columns(options: IngestFlags) -> tuple[str | None, str | None, str | None, str | None]:
    return options.source, options.target, options.weight, options.vertices


def walk_of(options: WalkFlags, mean_degree: float = 1.0) -> Walk:
    """The checked walk, with defaults for what was not given."""
    walks = 32 if options.walks is None else options.walks
    laplacian = "random-walk" if options.laplacian is None else options.laplacian
    return make_walk(options.time, walks, laplacian, options.seed, mean_degree)


def read_sources(file: str | None) -> pa.Array | None:
    """The ids in a file that is laid out like a list of vertices."""
    if file is None:
        return None
    pieces = open_vertices(file, GUESS, False).pieces
    batches = [batch.vertices for piece in pieces for batch in read_edges(piece)]
    if not sum(map(len, batches)):
        raise InputError(f"{file} has no ids. Leave --sources out to start from every vertex.")
    return pa.concat_arrays(same_type(batches))


def check_simulate(options: SimulateFlags) -> None:
    walk_of(options)
    read_sources(options.sources)


def run_simulate(options: SimulateFlags, overwrite: bool) -> Facts:
    walk, sources = walk_of(options), read_sources(options.sources)
    parameters = options.time, walk.n_walks, walk.laplacian, walk.seed
    simulate(options.graph, options.flows, *parameters, sources, overwrite=overwrite)
    return describe(options.flows)
