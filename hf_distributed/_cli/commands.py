"""The commands. Each calls into the jobs layer and shows what comes back."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field, fields, is_dataclass, replace
from typing import Annotated, Any

import typer

from .._jobs.flags import (
    ClusterFlags,
    EstimateGraphFlags,
    EvaluateFlags,
    FitFlags,
    IngestFlags,
    PlanFlags,
    PredictFlags,
    SimulateFlags,
)
from .._jobs.run.registry import STAGES, StageFlags
from .._runtime.errors import DamagedError, RejectedError
from .._runtime.version import __version__
from . import details
from .console import (
    Commands,
    complain,
    say,
    say_answers,
    say_facts,
    say_json,
    say_largest,
    say_result,
)
from .evaluation import say_evaluation

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite", help="Replace a result of other input or options, instead of refusing."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Model = Annotated[str, typer.Argument(metavar="MODEL", help="A stored model.")]
Stored = Annotated[str, typer.Argument(metavar="PATH", help="A stored graph, flows or model.")]


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace each parameter that is a class of options by that class's fields."""
    declared = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in declared if is_dataclass(p.annotation)}

    def gather(**given: object) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{item.name: given.pop(item.name) for item in fields(kind)})
        command(**given)

    parameters: list[inspect.Parameter] = []
    for parameter in declared:
        if kind := groups.get(parameter.name):
            parameters += map(_parameter, _own_first(kind))
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
    gather.__doc__, gather.__name__ = command.__doc__, command.__name__
    gather.__dict__["__signature__"] = inspect.Signature(parameters)
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather


def _own_first(kind: type) -> list[Field]:
    """The arguments, and then the flags with the inherited ones last, as they matter least."""
    own = inspect.get_annotations(kind)
    arguments = [item for item in fields(kind) if "metavar" not in item.metadata]
    flags = [item for item in fields(kind) if "metavar" in item.metadata]
    return arguments + sorted(flags, key=lambda item: item.name not in own)


def _parameter(item: Field) -> inspect.Parameter:
    about, flag = item.metadata["help"], f"--{item.name.replace('_', '-')}"
    if "metavar" not in item.metadata:
        role = typer.Argument(help=about, metavar=item.name.upper())
    elif item.metadata["metavar"] or item.default is False:
        role = typer.Option(flag, help=about, metavar=item.metadata["metavar"])
    else:
        role = typer.Option(f"{flag}/--no-{flag[2:]}", help=about)
    return inspect.Parameter(
        item.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if item.default is MISSING else item.default,
        annotation=Annotated[item.type, role],
    )


def _version(asked: bool) -> None:
    if asked:
        print(f"heatflow {__version__}")
        raise typer.Exit


@app.callback()
def heatflow(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit models that select communities of a graph of the features.

    `heatflow run` takes a job from edges and events to a model and its predictions, and
    `heatflow demo` shows one. Each stage is also a command. Repeat an interrupted command to
    resume it. `python -m hf_distributed` is the same program.

    Any path may be an fsspec URL, such as `s3://bucket/key`. Results go to standard output.
    Progress, guesses about files and warnings go to standard error, as dated lines if that is
    not a terminal.

    The exit status is 0 if the work is done or up to date, 2 for bad input, 3 for a model that
    was rejected, and 1 for any other failure or a stop by signal.
    """


def _stage(name: str, options: StageFlags, cluster: ClusterFlags, overwrite: bool) -> None:
    say_result(_facts_of(name, options, cluster, overwrite))


def _facts_of(
    name: str, options: StageFlags, cluster: ClusterFlags, overwrite: bool
) -> dict[str, Any]:
    from .._jobs.cluster import open_cluster

    STAGES[name].check(options)  # before a cluster takes its time to start
    with open_cluster(cluster):
        return STAGES[name].run(options, overwrite)


@app.command()
@with_flags
def ingest(options: IngestFlags, cluster: ClusterFlags, overwrite: Overwrite = False) -> None:
    """Store an edge list, an adjacency matrix or a graph file as a graph.

    The columns and the layout of text are guessed, and the guesses are logged. Repeated or
    reversed rows are one edge, and self-loops are dropped.
    """
    _stage("ingest", options, cluster, overwrite)


@app.command()
@with_flags
def simulate(options: SimulateFlags, cluster: ClusterFlags, overwrite: Overwrite = False) -> None:
    """Run random walks on a graph, and store where they end.

    The result is called the flows, and many fits can share it.
    """
    _stage("simulate", options, cluster, overwrite)


@app.command(epilog=details.FIT)
@with_flags
def fit(options: FitFlags, cluster: ClusterFlags, overwrite: Overwrite = False) -> None:
    """Fit a model to a table whose features are vertices.

    Features are matched to vertices by name. The response is a column of DATA or of --responses,
    which is joined on the sample ids. Pass `--search fast` to have the penalty chosen.
    """
    _stage("fit", options, cluster, overwrite)


@app.command(epilog=details.PREDICT)
@with_flags
def predict(options: PredictFlags, cluster: ClusterFlags) -> None:
    """Apply a stored model to a table.

    OUT gets the id column, then `prediction`, and for a classifier `probability_CLASS` for each
    class. Several responses each get `prediction_NAME`. Cox's model gives the log hazard ratio.
    """
    _stage("predict", options, cluster, True)


@app.command(epilog=details.EVALUATE)
@with_flags
def evaluate(options: EvaluateFlags, cluster: ClusterFlags, as_json: Json = False) -> None:
    """Measure a stored model on new labelled data.

    With --against, also give the paired difference from another model, and the features and
    communities that came and went.
    """
    facts = _facts_of("evaluate", options, cluster, False)
    if as_json:
        say_json(facts)
    else:
        say_evaluation(facts)
    if facts["rejected"]:
        raise RejectedError(facts["rejected"])


@app.command()
@with_flags
def estimate_graph(
    options: EstimateGraphFlags, cluster: ClusterFlags, overwrite: Overwrite = False
) -> None:
    """Store a graph that joins the most correlated features."""
    _stage("estimate-graph", options, cluster, overwrite)


@app.command(epilog=details.INFO)
def info(path: Stored, as_json: Json = False) -> None:
    """Describe a stored graph, flows or model."""
    from .._jobs.describe import describe

    facts = describe(path)
    if as_json:
        say_json(facts)
    else:
        largest = facts.pop("largest", [])
        if summary := facts.pop("summary", None):
            say_answers(summary["answers"])
            say()
        # The members that end in _ mostly repeat a fact.
        say_facts({name.rstrip("_"): value for name, value in facts.items()})
        if largest:
            say("largest")
            say_largest(largest)


@app.command()
@with_flags
def verify(path: Stored, cluster: ClusterFlags) -> None:
    """Check every stored file against its checksum.

    Each file that is damaged or missing is named, and the exit status is then 2.
    """
    from .._jobs import describe
    from .._jobs.cluster import open_cluster

    with open_cluster(cluster):
        count, faults = describe.verify(path)
    for fault in faults:
        complain(fault)
    if faults:
        raise DamagedError(f"{len(faults):,} of the {count:,} files are damaged or missing.")
    say(f"All {count:,} files are whole.")


@app.command(epilog=details.PLAN)
@with_flags
def plan(options: PlanFlags, cluster: ClusterFlags, as_json: Json = False) -> None:
    """Show the time, storage and memory that a run needs.

    No worker is started, so --workers and --memory-limit may describe another machine. With
    --scheduler, that cluster's workers are asked for their sizes. If the run would not fit in
    memory, the command fails and says what to change.
    """
    from .._jobs.run.plan import by_stage, in_all, make_plan

    facts = make_plan(options, cluster)
    if as_json:
        say_json(facts)
    else:
        stages = by_stage(facts, options)
        say_facts({"cluster": facts["cluster"]} | stages)
        say(in_all(stages, facts["cluster"]))


@app.command(epilog=details.RUN)
@with_flags
def run(
    job: Annotated[str, typer.Argument(metavar="JOB.toml", help="The job file.")],
    cluster: ClusterFlags,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Check the job and say what would run, with no write and no cluster."
        ),
    ] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Fill `{NAME}` in the paths. Repeatable."),
    ] = None,
) -> None:
    """Run the stages of a job file that are not up to date.

    The file has `output = "FOLDER"` and a table for each stage, such as `[ingest]`, whose keys
    are that command's arguments and flags. Cluster flags given here override its `[cluster]`.
    """
    from .._jobs.cluster import overridden
    from .._jobs.run import runner
    from .._jobs.run.job import in_its_terms, read_job
    from .job import say_job

    given = read_job(job, settings or ())
    given = replace(given, cluster=overridden(given.cluster, cluster))
    with in_its_terms(given):
        if dry_run:
            say_facts(runner.dry_run(given))
            complain("The job's keys, paths and columns passed their checks. Nothing was written.")
            return
        record = runner.run_job(given)
    say_job(given, record)
    if record["status"] == "rejected":
        raise RejectedError(record["error"])


@app.command()
def report(
    model: Model,
    out: Annotated[
        str | None, typer.Argument(metavar="[OUT]", help="The file. By default, `MODEL.html`.")
    ] = None,
) -> None:
    """Write one HTML page about a stored model."""
    from .._jobs.report import write_report

    say(f"Report: {write_report(model, out)}")


@app.command()
def export(
    model: Model,
    out: Annotated[
        str | None, typer.Argument(metavar="[OUT]", help="The file. By default, `MODEL.graphml`.")
    ] = None,
) -> None:
    """Write a model's selected subgraph as GraphML, for Cytoscape or Gephi."""
    from .._jobs.report import export_subgraph

    say(f"Subgraph: {export_subgraph(model, out)}")


@app.command()
@with_flags
def demo(
    cluster: ClusterFlags,
    folder: Annotated[
        str, typer.Argument(metavar="[FOLDER]", help="Where to write.")
    ] = "heatflow-demo",
) -> None:
    """Recover planted communities among 100,000 features.

    It writes the inputs and a job file with a fast search, runs that job, writes the model's
    report, and compares the model with the lasso. With no cluster given, it starts two workers.
    """
    from .._jobs.run.demo import run_demo

    for line in run_demo(folder, cluster):
        say(line)
