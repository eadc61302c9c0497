"""What each stage takes. A field is both a command's argument or flag, and a job file's key.

Nothing heavy is imported here, since ``heatflow --help`` is built from these classes.
"""

from dataclasses import dataclass, field
from typing import Any

from .._tables.options import TextOptions

LAYOUTS = ("wide", "transposed", "long")


def _place(about: str, *, written: bool = False, optional: bool = False) -> Any:
    """A positional argument, which is a path or URL. The stage writes to the `written` one."""
    metadata = {"help": about, "path": True, "written": written}
    return field(default=None, metadata=metadata) if optional else field(metadata=metadata)


def _flag(name: str | None, about: str, default: object = None, *, needed: bool = False) -> Any:
    """An option whose value the help calls `name`. A job file must spell out a `needed` one."""
    metadata = {"help": about, "metavar": name, "path": name in ("FILE", "PATH"), "needed": needed}
    return field(default=default, metadata=metadata)


def _parameter(parameter: str, name: str | None, about: str, default: object = None) -> Any:
    """An option that sets one of an estimator's parameters, and has the same default."""
    metadata = {"help": about, "metavar": name, "path": False, "parameter": parameter}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class ClusterFlags:
    scheduler: str | None = _flag(
        "ADDRESS", "Join this Dask scheduler. By default, DASK_SCHEDULER_ADDRESS if it is set."
    )
    workers: int | None = _flag("N", "Start this many worker processes on this machine.")
    memory_limit: str | None = _flag("SIZE", "Memory for each of those workers, such as 4GiB.")
    threads: int | None = _flag("N", "Threads for each of those workers. By default, 1.")
    tls_ca_file: str | None = _flag("FILE", "The authority's certificate, for a tls:// scheduler.")
    tls_cert: str | None = _flag("FILE", "This client's certificate.")
    tls_key: str | None = _flag("FILE", "Its key, unless the certificate's file holds it.")


@dataclass(frozen=True, kw_only=True)
class TextFlags:
    sep: str | None = _flag(
        "MARK",
        "The separator in text: marks such as , or ::, an escape such as \\x01, tab or space.",
    )
    header: bool | None = _flag(None, "Whether the first row of text names the columns.")
    encoding: str | None = _flag("NAME", "The encoding of text, such as cp1252.")
    decimal: str | None = _flag("MARK", "The decimal mark in text: . or ,")
    skip_rows: int | None = _flag("N", "Lines to pass over at the top of each text file.")


def text_options(options: TextFlags) -> TextOptions:
    return TextOptions(
        sep=options.sep,
        header=options.header,
        encoding=options.encoding,
        decimal=options.decimal,
        skip_rows=options.skip_rows,
    )


@dataclass(frozen=True, kw_only=True)
class DataFlags(TextFlags):
    layout: str | None = _flag(
        "KIND", "What a row of DATA is: wide (a sample), transposed (a feature) or long (a cell)."
    )
    sample: str | None = _flag("COLUMN", "DATA's column of sample ids.")
    feature: str | None = _flag("COLUMN", "DATA's column of feature ids, unless it is wide.")
    value: str | None = _flag("COLUMN", "A long table's column of values.")
    repeats: str | None = _flag(
        "KIND", "sum, max or once, for a sample and feature that have several rows."
    )


@dataclass(frozen=True, kw_only=True)
class WalkFlags:
    time: float | None = _flag("T", "How long heat flows. By default, two expected jumps.")
    walks: int | None = _flag("B", "Walks from each vertex. By default, 32.")
    laplacian: str | None = _flag("KIND", "random-walk (the default) or combinatorial.")
    seed: int = _flag("S", "The random seed.", 0)


@dataclass(frozen=True, kw_only=True)
class IngestFlags(TextFlags):
    edges: str = _place("A file, folder or glob: an edge list, a matrix or a graph file.")
    graph: str = _place("The folder to write.", written=True)
    source: str | None = _flag("COLUMN", "One end of each edge, by name or position from 0.")
    target: str | None = _flag("COLUMN", "The other end.")
    weight: str | None = _flag(
        "COLUMN", "The column or attribute of the weights. By default, none."
    )
    vertices: str | None = _flag("FILE", "Ids to keep as vertices even if no edge names them.")
    names: str | None = _flag("FILE", "Each id and its name, by which the vertex is then known.")
    bipartite: bool = _flag(None, "The two columns hold ids of two kinds.", False)
    partitions: int | None = _flag("N", "By default, one for each million edges.")


@dataclass(frozen=True, kw_only=True)
class EstimateGraphFlags(TextFlags):
    data: str = _place("The features of each sample, in any form but a long table.")
    graph: str = _place("The folder to write.", written=True)
    layout: str | None = _flag("KIND", "wide (the default), or transposed for features in rows.")
    feature: str | None = _flag("COLUMN", "DATA's column of feature ids, unless it is wide.")
    id: str | None = _flag("COLUMN", "The column that names the samples.")
    response: str | None = _flag("COLUMN", "The response, which is left out of the graph.")
    quantile: float = _flag("Q", "Join pairs whose correlation is above this quantile.", 0.75)
    neighbors: int | None = _flag("K", "Instead, join each feature to its K most correlated.")
    covariance: str = _flag(
        "KIND", "empirical, thresholded, oas, ledoit-wolf or graphical-lasso.", "empirical"
    )


@dataclass(frozen=True, kw_only=True)
class SimulateFlags(WalkFlags):
    graph: str = _place("A stored graph.")
    flows: str = _place("The folder to write.", written=True)
    sources: str | None = _flag("FILE", "Start walks only from the ids in this file.")


@dataclass(frozen=True, kw_only=True)
class FitFlags(DataFlags, WalkFlags):
    data: str = _place("The features: a table, Excel, GCT, GEO, h5ad, 10x or LIBSVM.")
    model: str = _place("The folder to write.", written=True)
    response: list[str] | None = _flag(
        "COLUMN",
        "What to predict: for cox the time, for LIBSVM label. Repeatable.",
        needed=True,
    )
    graph: str | None = _flag("PATH", "A stored graph or flows. By default, estimated from DATA.")
    id: str | None = _flag("COLUMN", "The column that names the samples.")
    responses: str | None = _flag("FILE", "Each sample's id and response, to join to DATA.")
    loss: str = _flag("KIND", "squared, huber, poisson, logistic, multinomial or cox.", "squared")
    event: str | None = _flag("COLUMN", "For cox: whether the event was seen at that time.")
    groups: str | None = _flag("COLUMN", "Samples of one group stay in one fold or half.")
    sample_weight: str | None = _flag("COLUMN", "The weights of the samples.")
    offset: str | None = _flag("COLUMN", "A known part of the linear predictor.")
    start_from: str | None = _flag("PATH", "An earlier model, at which the fit or search begins.")
    stability: int | None = _flag("N", "Also record how often N half-samples select each feature.")
    search: str | None = _parameter(
        "search", "KIND", "fast or auto chooses the whole penalty; paper, alpha and time."
    )
    cv: int | None = _parameter("cv", "FOLDS", "Search with this many folds. By default, 5.")
    alphas: list[str] | None = _parameter(
        "alphas", "LIST", "The alphas to search, with commas between them; or how many."
    )
    ts: list[str] | None = _parameter("ts", "LIST", "The times to search, likewise.")
    scoring: str | None = _parameter(
        "scoring", "NAME", "A scikit-learn scorer to choose by. By default, the held-out loss."
    )
    selection: str | None = _parameter(
        "selection", "KIND", "How a search selects features: two-means or held-out."
    )
    one_se: bool = _parameter(
        "one_se", None, "Take the largest alpha within a standard error of the best.", False
    )
    alpha: float | None = _flag("A", "The penalty's strength. By default, alpha_max / 20.")
    balance: bool = _parameter(
        "balance", None, "Keep the penalty from favouring features with few edges.", False
    )
    l1_ratio: float = _parameter(
        "l1_ratio", "R", "The share of the penalty that selects. The rest is a ridge.", 1.0
    )
    smoothness: float = _parameter(
        "smoothness", "S", "From 0 to under 1: how much neighbours are drawn together.", 0.0
    )
    penalty_factor: list[str] | None = _parameter(
        "penalty_factor", "COLUMN=F", "Multiply a feature's penalty; inf drops it. Repeatable."
    )
    unpenalized: list[str] | None = _parameter(
        "unpenalized", "COLUMN", "A feature or --responses column, unpenalised. Repeatable."
    )
    reweights: int = _parameter(
        "n_reweights", "N", "Refits that ease the penalty on what was found.", 0
    )
    threshold: bool = _parameter(
        "threshold", None, "Zero the coefficients that are not selected.", False
    )
    refit: bool = _parameter("refit", None, "Fit the selected features again, unpenalised.", False)
    class_weight: list[str] | None = _parameter(
        "class_weight", "CLASS=W", "A class's weight, or the word balanced. Repeatable."
    )
    huber_delta: float | None = _parameter("huber_delta", "D", "Where Huber's loss turns linear.")
    event_value: str | None = _parameter(
        "event_value", "VALUE", "The value of --event that means the event was seen."
    )
    graph_options: list[str] | None = _parameter(
        "graph_options", "KEY=V", "With no graph: quantile, n_neighbors or covariance. Repeatable."
    )
    standardize: bool = _parameter(
        "standardize", None, "Penalise the features on a common scale.", True
    )
    scale_power: float = _parameter(
        "scale_power", "P", "Divide each feature by its standard deviation to this power.", 1.0
    )
    all_vertices: bool | None = _parameter(
        "all_vertices", None, "Make every vertex a feature, even if DATA lacks it."
    )
    intercept: bool = _parameter("fit_intercept", None, "Fit an intercept.", True)
    solver: str = _parameter(
        "solver", "KIND", "auto, cd (blocks, on the driver) or sd (subgradient).", "auto"
    )
    learning_rate: float | None = _parameter(
        "learning_rate", "RATE", "For cd and sd: take plain subgradient steps of this length."
    )
    block_size: int | None = _parameter(
        "block_size", "N", "For cd: how many coordinates step from one point."
    )
    tol: float = _parameter("tol", "TOL", "The gap to reach, relative to the null model.", 1e-4)
    max_iter: int = _parameter("max_iter", "N", "The most passes over the endpoints.", 10_000)


@dataclass(frozen=True, kw_only=True)
class ScoringFlags(DataFlags):
    model: str = _place("A stored model.")
    data: str = _place("The features, in any form that fit takes.")
    id: str | None = _flag("COLUMN", "The column that names the samples. By default, the fit's.")


@dataclass(frozen=True, kw_only=True)
class EvaluateFlags(ScoringFlags):
    responses: str | None = _flag("FILE", "Each sample's id and response, to join to DATA.")
    against: str | None = _flag("PATH", "Another model, to compare with on the same samples.")
    max_loss_ratio: float | None = _flag(
        "R", "Exit with status 3 if the loss is over R times the other model's."
    )
    response: list[str] | None = _flag("COLUMN", "What was predicted. By default, the fit's.")
    event: str | None = _flag("COLUMN", "For cox: whether the event was seen. Likewise.")
    sample_weight: str | None = _flag("COLUMN", "The weights of the samples. Likewise.")
    offset: str | None = _flag("COLUMN", "The known part of the linear predictor. Likewise.")


@dataclass(frozen=True, kw_only=True)
class PredictFlags(ScoringFlags):
    out: str = _place("The .csv or .parquet file to write.", written=True)
    offsets: str | None = _flag("FILE", "Each sample's id and offset, if DATA has none.")
    covariates: str | None = _flag(
        "FILE", "Each sample's id, and the covariates that the fit took from --responses."
    )
    samples: str | None = _flag("FILE", "For a long table: the samples, even those with no rows.")
    times: list[str] | None = _flag("LIST", "For cox: when to give the chance of survival.")


@dataclass(frozen=True, kw_only=True)
class PlanFlags(WalkFlags):
    graph: str | None = _place("A stored graph, unless its size is given.", optional=True)
    edge_rows: int | None = _flag("N", "Rows of an edge list that is not ingested yet.")
    vertices: int | None = _flag("N", "Vertices in that list.")
    sources: str | None = _flag("FILE", "Start walks only from the ids in this file.")
    samples: int | None = _flag("N", "Rows of X. By default, a tenth of the features.")
    entries: int | None = _flag("N", "Entries stored in X. By default, ten a feature.")
    search: str | None = _flag("KIND", "fast, to forecast that search. By default, a single fit.")
    latency: float | None = _flag(
        "SECONDS", "What a request to the store takes. By default, 0.03 if GRAPH is a URL, else 0."
    )
