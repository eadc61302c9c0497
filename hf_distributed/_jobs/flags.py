"""What each stage takes. A field is both a command's argument or flag, and a job file's key.

Nothing heavy is imported here, since ``heatflow --help`` is built from these classes. So is the
reference, which ``make reference`` writes again.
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
    memory_limit: str | None = _flag(
        "SIZE", "Memory for each of those workers, such as 4GiB. By default, an equal share."
    )
    threads: int | None = _flag("N", "Threads for each of those workers. By default, 1.")
    tls_ca_file: str | None = _flag("FILE", "The authority's certificate, for a tls:// scheduler.")
    tls_cert: str | None = _flag("FILE", "This client's certificate.")
    tls_key: str | None = _flag("FILE", "Its key, unless the certificate's file holds it.")


@dataclass(frozen=True, kw_only=True)
class TextFlags:
    sep: str | None = _flag(
        "MARK",
        "The separator in text: marks such as `,` or `::`, an escape such as `\\x01` or `^A`, "
        "`tab`, or `space` for runs of spaces and tabs.",
    )
    header: bool | None = _flag(None, "Whether the first row of text names the columns.")
    encoding: str | None = _flag("NAME", "The encoding of text, such as cp1252.")
    decimal: str | None = _flag(
        "MARK", "The decimal mark in text, `.` or `,`. Thousands separators are read only with it."
    )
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
        "KIND",
        "What a row of DATA is: `wide` (a sample), `transposed` (a feature) or `long` (an entry "
        "or an event). By default, it is told from the ids.",
    )
    sample: str | None = _flag("COLUMN", "DATA's column of sample ids, such as the users.")
    feature: str | None = _flag("COLUMN", "DATA's column of feature ids, unless it is wide.")
    value: str | None = _flag(
        "COLUMN",
        "A long table's column of values, or `none` to count each row as 1. In a nested table, "
        "the list or vector of values.",
    )
    repeats: str | None = _flag(
        "KIND",
        "How to combine the rows of one sample and feature: `sum`, `max` or `once`. By default a "
        "fit refuses them, and the other commands do as the fit did.",
    )


@dataclass(frozen=True, kw_only=True)
class WalkFlags:
    time: float | None = _flag("T", "How long the walks last. By default, two expected jumps.")
    walks: int | None = _flag("B", "Walks from each vertex. By default, 32.")
    laplacian: str | None = _flag(
        "KIND",
        "A walk leaves a vertex at rate 1 under `random-walk`, the default, and at the rate of its "
        "weighted degree under `combinatorial`.",
    )
    seed: int = _flag("S", "The random seed.", 0)


@dataclass(frozen=True, kw_only=True)
class IngestFlags(TextFlags):
    edges: str = _place("A file, folder or glob: an edge list, a matrix or a graph file.")
    graph: str = _place("The folder to write.", written=True)
    source: str | None = _flag(
        "COLUMN", "One end of each edge, by name or position from 0. By default, it is guessed."
    )
    target: str | None = _flag("COLUMN", "The other end.")
    weight: str | None = _flag(
        "COLUMN", "The column or attribute of the weights. Without it, only a matrix is weighted."
    )
    vertices: str | None = _flag(
        "FILE", "Ids to keep even if no edge names them, in the column `id` or else the first."
    )
    names: str | None = _flag(
        "FILE",
        "Each id and its name, by which the vertex is then known. The names are in a column such "
        "as `name`, `label`, `title` or `url`, or else in the one after the ids.",
    )
    bipartite: bool = _flag(
        None, "The two columns hold ids of two kinds, so equal ids are different vertices.", False
    )
    partitions: int | None = _flag(
        "N", "Parts to store, which changes no result. By default, one for each million edges."
    )


@dataclass(frozen=True, kw_only=True)
class EstimateGraphFlags(TextFlags):
    data: str = _place("The features of each sample, in any form but a long table.")
    graph: str = _place("The folder to write.", written=True)
    layout: str | None = _flag("KIND", "`wide`, the default, or `transposed` for features in rows.")
    feature: str | None = _flag("COLUMN", "DATA's column of feature ids, unless it is wide.")
    id: str | None = _flag("COLUMN", "The column of sample ids, which is left out of the graph.")
    response: str | None = _flag("COLUMN", "The response, which is left out of the graph.")
    quantile: float = _flag("Q", "Join pairs whose correlation is above this quantile.", 0.75)
    neighbors: int | None = _flag("K", "Instead, join each feature to its K most correlated.")
    covariance: str = _flag(
        "KIND",
        "`empirical`, `thresholded`, `oas`, `ledoit-wolf` or `graphical-lasso`, as in "
        "`hf_distributed.estimate_graph`.",
        "empirical",
    )


@dataclass(frozen=True, kw_only=True)
class SimulateFlags(WalkFlags):
    graph: str = _place("A stored graph.")
    flows: str = _place("The folder to write.", written=True)
    sources: str | None = _flag(
        "FILE", "Start walks only from these ids, in the column `id` or else the first."
    )


@dataclass(frozen=True, kw_only=True)
class FitFlags(DataFlags, WalkFlags):
    data: str = _place("The features: an event log, a table, Excel, GCT, GEO, h5ad, 10x or LIBSVM.")
    model: str = _place("The folder to write.", written=True)
    response: list[str] | None = _flag(
        "COLUMN",
        "What to predict, which for `cox` is the time. Repeat it for several numeric responses. "
        "It is required, except that for LIBSVM the command takes `label`.",
        needed=True,
    )
    graph: str | None = _flag(
        "PATH", "Stored flows, or a stored graph to walk on. By default, one estimated from DATA."
    )
    id: str | None = _flag(
        "COLUMN",
        "The column of sample ids. By default a saved index, or with --responses the likeliest "
        "column of each file.",
    )
    responses: str | None = _flag(
        "FILE",
        "Each sample's id and response, and any event, group, weight, offset or covariate, to join "
        "to DATA. Of the flags for text, only --encoding and --decimal apply to it.",
    )
    loss: str = _flag(
        "KIND", "`squared`, `huber`, `poisson`, `logistic`, `multinomial` or `cox`.", "squared"
    )
    event: str | None = _flag("COLUMN", "For `cox`: whether the event was seen at that time.")
    groups: str | None = _flag(
        "COLUMN", "Keep each group in one fold of a search, and in one half for --stability."
    )
    sample_weight: str | None = _flag("COLUMN", "The weights of the samples.")
    offset: str | None = _flag("COLUMN", "A known part of the linear predictor.")
    start_from: str | None = _flag(
        "PATH",
        "An earlier model, which may be MODEL itself. Its coefficients start the fit, and its "
        "penalty fills in what is not given. A search takes only the penalty, and starts there.",
    )
    stability: int | None = _flag("N", "Also record how often N half-samples select each feature.")
    search: str | None = _parameter(
        "search",
        "KIND",
        "Use `fast`, which chooses the whole penalty, the reweighting and the scaling in the time "
        "of a few fits. `auto` chooses the whole penalty from full paths on every fold, and "
        "`paper` only alpha and the time. By default there is no search, or `paper` if --cv, "
        "--alphas, --ts, --scoring, --selection or --one-se is given.",
    )
    cv: int | None = _parameter(
        "cv", "FOLDS", "The folds, of which `fast` uses as many as it needs. By default, 5."
    )
    alphas: list[str] | None = _parameter(
        "alphas",
        "LIST",
        "The alphas to search, with commas between them, or how many. By default, 30. `fast` and "
        "`auto` use only a list.",
    )
    ts: list[str] | None = _parameter(
        "ts",
        "LIST",
        "The times to search, with commas between them. By default 0, 0.5, 2 and 8 expected "
        "jumps, or with flows 0 and their time.",
    )
    scoring: str | None = _parameter(
        "scoring", "NAME", "A scikit-learn scorer to choose by. By default, the held-out loss."
    )
    selection: str | None = _parameter(
        "selection",
        "KIND",
        "How a search selects features: `held-out`, the default under `fast` and `auto`, or "
        "`two-means`.",
    )
    one_se: bool = _parameter(
        "one_se", None, "Take the largest alpha within a standard error of the best.", False
    )
    alpha: float | None = _flag(
        "A", "The penalty's strength. By default, a twentieth of the least that selects nothing."
    )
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
        "penalty_factor",
        "COLUMN=F",
        "Multiply a feature's penalty, where 0 frees it and `inf` drops it. Repeatable.",
    )
    unpenalized: list[str] | None = _parameter(
        "unpenalized",
        "COLUMN",
        "A feature of DATA to leave unpenalised, or else a covariate in --responses. Repeatable.",
    )
    reweights: int = _parameter(
        "n_reweights", "N", "Refits that ease the penalty on what was found.", 0
    )
    threshold: bool = _parameter(
        "threshold", None, "Zero the coefficients that are not selected.", False
    )
    refit: bool = _parameter("refit", None, "Fit the selected features again, unpenalised.", False)
    class_weight: list[str] | None = _parameter(
        "class_weight", "CLASS=W", "A class's weight, or the word `balanced`. Repeatable."
    )
    huber_delta: float | None = _parameter(
        "huber_delta", "D", "Where Huber's loss turns linear. By default, from the residuals."
    )
    event_value: str | None = _parameter(
        "event_value",
        "VALUE",
        "The value of --event that means the event was seen. By default it is 1, true, 2 of the "
        "codes 1 and 2, or a word such as `dead`.",
    )
    graph_options: list[str] | None = _parameter(
        "graph_options",
        "KEY=V",
        "With no graph: `quantile`, `n_neighbors` or `covariance`, to estimate it. Repeatable.",
    )
    standardize: bool = _parameter(
        "standardize", None, "Penalise the features on a common scale.", True
    )
    scale_power: float = _parameter(
        "scale_power",
        "P",
        "From 0 to 1: divide each feature by its standard deviation to this power. `fast` chooses "
        "it if it is left at 1.",
        1.0,
    )
    all_vertices: bool | None = _parameter(
        "all_vertices",
        None,
        "Make every vertex a feature, even if DATA lacks it. By default it is on for a long table "
        "under `--search fast`, unless the graph has far more vertices than DATA has features.",
    )
    intercept: bool = _parameter("fit_intercept", None, "Fit an intercept.", True)
    solver: str = _parameter(
        "solver", "KIND", "`auto`, or the paper's `cd` (blocks) or `sd` (subgradient).", "auto"
    )
    learning_rate: float | None = _parameter(
        "learning_rate", "RATE", "For `cd` and `sd`: take plain subgradient steps at this rate."
    )
    block_size: int | None = _parameter(
        "block_size", "N", "For `cd`: how many coordinates step from one point."
    )
    tol: float = _parameter(
        "tol", "TOL", "The gap to reach, as a share of the all-zero model's objective.", 1e-4
    )
    max_iter: int = _parameter(
        "max_iter", "N", "The most rounds in one solve, or passes under `cd` and `sd`.", 10_000
    )


@dataclass(frozen=True, kw_only=True)
class ScoringFlags(DataFlags):
    model: str = _place("A stored model.")
    data: str = _place("The features, in any form that a fit takes. It need not be the fit's.")
    id: str | None = _flag("COLUMN", "The column that names the samples. By default, the fit's.")


@dataclass(frozen=True, kw_only=True)
class EvaluateFlags(ScoringFlags):
    responses: str | None = _flag("FILE", "Each sample's id and response, to join to DATA.")
    against: str | None = _flag("PATH", "Another model, to compare with on the same samples.")
    max_loss_ratio: float | None = _flag(
        "R", "Exit with status 3 if the loss is over R times the other model's."
    )
    response: list[str] | None = _flag("COLUMN", "What was predicted. By default, the fit's.")
    event: str | None = _flag("COLUMN", "For `cox`: whether the event was seen. Likewise.")
    sample_weight: str | None = _flag("COLUMN", "The weights of the samples. Likewise.")
    offset: str | None = _flag("COLUMN", "The known part of the linear predictor. Likewise.")


@dataclass(frozen=True, kw_only=True)
class PredictFlags(ScoringFlags):
    out: str = _place("The .csv or .parquet file to write, or to replace once whole.", written=True)
    offsets: str | None = _flag("FILE", "Each sample's id and offset, if DATA has none.")
    covariates: str | None = _flag(
        "FILE",
        "Each sample's id, and the covariates that the fit took from its file of responses. It "
        "may be a wide DATA itself.",
    )
    samples: str | None = _flag("FILE", "For a long table: the samples, even those with no rows.")
    times: list[str] | None = _flag(
        "LIST", "For `cox`: `6,12` adds the chances of survival, as `survival_6` and `survival_12`."
    )


@dataclass(frozen=True, kw_only=True)
class PlanFlags(WalkFlags):
    graph: str | None = _place("A stored graph, unless its size is given.", optional=True)
    edge_rows: int | None = _flag("N", "Rows of an edge list that is not ingested yet.")
    vertices: int | None = _flag("N", "Vertices in that list.")
    sources: str | None = _flag("FILE", "The ids of the features. By default, every vertex is one.")
    samples: int | None = _flag("N", "Rows of X. By default, a tenth of the features.")
    entries: int | None = _flag("N", "Entries stored in X. By default, ten a feature.")
    search: str | None = _flag("KIND", "`fast`, to forecast that search. By default, a single fit.")
    latency: float | None = _flag(
        "SECONDS", "What a request to the store takes. By default, 0.03 if GRAPH is a URL, else 0."
    )
