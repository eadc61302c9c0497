"""A job: reading and checking its file, running its stages, and recording what happened."""

import json
import os
import platform
import posixpath
import time
import tomllib
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import MISSING, Field, dataclass, fields
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import combinations
from typing import Any, TypeVar, cast, get_args, get_origin

from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.progress import log
from ..._runtime.stage.output import before_writing, fingerprint_files
from ..._runtime.store.backends import file_size, is_file, read_whole
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import fits
from ..._runtime.store.urls import absolute, contains, redact, resolve
from ..._runtime.version import __version__
from ..cluster import local_shape, open_cluster, scheduler_address
from ..describe import Facts
from ..flags import ClusterFlags, PredictFlags
from .registry import STAGES, StageFlags

F = TypeVar("F", bound=StageFlags | ClusterFlags)

_MAX_BYTES = 2**20
_KINDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
_PLACES = {"graph": "graph", "flows": "flows", "model": "model", "out": "predictions.parquet"}
REPORT = "report.json"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "scikit-learn", "scipy")


@dataclass(frozen=True)
class Job:
    """`stages` has the options of each stage to run, in order. All paths are absolute."""

    output: str
    cluster: ClusterFlags
    stages: dict[str, StageFlags]


def read_job(path: str) -> Job:
    """The job in a TOML file. Relative paths in it start from the file's folder."""
    content, base = _parse(path), posixpath.dirname(absolute(path))
    try:
        return _job(content, base)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(path: str) -> dict[str, object]:
    fs, inner = resolve(path)
    if not is_file(fs, inner):
        raise FileNotFoundError(f"No such file: {path}")
    if file_size(fs, inner) > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES:,} bytes, so it is not a job file.")
    data = read_whole(fs, inner)
    try:
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _job(content: dict[str, object], base: str) -> Job:
    _refuse_unknown(content, ["output", "cluster", *STAGES], "the top level")
    if not isinstance(folder := content.get("output"), str):
        raise InputError('Say where the results go, above the first table: output = "FOLDER".')
    if "ingest" in content and "estimate-graph" in content:
        raise InputError("[ingest] and [estimate-graph] both make the graph. Keep one.")
    output, stages = _anchored(folder, base), {}
    made: dict[str, str] = {}  # what earlier stages wrote, by the option that reads it
    for name, stage in STAGES.items():
        if name not in content:
            continue
        defaults = made | {stage.output: f"{output}/{_PLACES[stage.output]}"}
        stages[name] = _table(name, stage.options, content[name], defaults, base)
        # Once there are flows, a fit takes them as its graph.
        made["graph" if name == "simulate" else stage.output] = getattr(stages[name], stage.output)
    if not stages:
        raise InputError(f"There is nothing to run. Add one of the tables {some(STAGES)}.")
    places = {name: getattr(given, STAGES[name].output) for name, given in stages.items()}
    for (first, here), (second, there) in combinations(places.items(), 2):
        if contains(here, there) or contains(there, here):
            raise InputError(f"[{first}] and [{second}] write one inside the other. Move one.")
    for name, place in places.items():
        if contains(place, output):
            raise InputError(f"[{name}] writes over the output folder. Give it a folder within.")
    return Job(
        output, _table("cluster", ClusterFlags, content.get("cluster", {}), {}, base), stages
    )


def _table(name: str, kind: type[F], table: object, defaults: dict[str, str], base: str) -> F:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, written [{name}].")
    known = {item.name.replace("_", "-"): item for item in fields(kind)}
    given = {key.replace("_", "-"): value for key, value in table.items()}
    if len(given) < len(table):
        raise InputError(f"[{name}] has one key twice, spelt with - and with _. Keep one.")
    _refuse_unknown(given, list(known), f"[{name}]")
    values: dict[str, Any] = {}
    for key, item in known.items():
        if key in given:
            value = _typed(f"{key} in [{name}]", item, given[key])
            values[item.name] = _anchored(value, base) if item.metadata["path"] else value
        elif key in defaults:
            values[item.name] = defaults[key]
        elif item.default is MISSING or item.metadata.get("needed"):
            raise InputError(f"[{name}] needs the key {key!r}. {item.metadata['help']}")
    return cast(F, kind(**values))


def _refuse_unknown(table: dict[str, object], known: list[str], where: str) -> None:
    for key in table:
        if key not in known:
            hint = suggestion(key, known) or f" The keys are {', '.join(known)}."
            raise InputError(f"Unknown key {key!r:.80} in {where}.{hint}")


def _typed(where: str, item: Field, value: object) -> Any:
    kind: Any = (get_args(item.type) or [item.type])[0]
    if get_origin(kind) is list:
        values = value if isinstance(value, list) else [value]
        if isinstance(value, dict) and "=" in item.metadata["metavar"]:
            values = [f"{name}={each}" for name, each in value.items()]
        if item.metadata["metavar"] == "LIST":
            values = [repr(each) if type(each) is float else each for each in values]
            if isinstance(value, list):  # so that [5] is the value 5, and not a count
                values = [f"{each}.0" if type(each) is int else each for each in values]
        return [_scalar(f"Each of {where}", str, each, True) for each in values]
    if item.metadata.get("metavar") == "VALUE" and isinstance(value, int | float):
        return str(value)
    return _scalar(where, kind, value, item.metadata.get("metavar") in ("COLUMN", "SIZE"))


def _scalar(where: str, kind: type, value: object, numeric: bool) -> object:
    if type(value) is int and abs(value) < 2**63 and (kind is float or numeric):
        return kind(value)
    if type(value) is not kind:
        raise InputError(f"{where} must be {_KINDS[kind]}, not {value!r:.80}.")
    return value


def _anchored(path: str, base: str) -> str:
    if not path or "\0" in path:
        raise InputError(f"{path!r} is not a path.")
    return absolute(path if "://" in path else posixpath.join(base, os.path.expanduser(path)))


class _WorkToDo(Exception):
    """Ends a stage of a dry run at the point where it would start to write."""


def check_job(job: Job) -> None:
    """Refuse what is wrong with any stage, before the first one takes its hours."""
    scheduler_address(job.cluster)
    local_shape(job.cluster)
    for name, options in job.stages.items():
        for key in ("edges", "data", "responses"):
            if (source := getattr(options, key, None)) and contains(source, job.output):
                raise InputError(f"The output {job.output} is inside the input {source}. Move it.")
        try:
            STAGES[name].check(options)
        except InputError as error:
            raise InputError(f"[{name}]: {error}") from None


def dry_run(job: Job) -> dict[str, str]:
    """What each stage would do. Nothing is written, and no cluster is started or joined."""
    check_job(job)
    last = _last_report(job)
    verdicts: dict[str, str] = {}
    pending: dict[str, str] = {}
    for name, options in job.stages.items():
        reads = (getattr(options, key, None) for key in ("graph", "model"))
        if earlier := next((pending[path] for path in reads if path in pending), None):
            verdicts[name] = f"would run, unless {earlier} gives the same result as before"
            if not open_folder(getattr(options, STAGES[name].output)).exists():
                verdicts[name] = "would run"
        else:
            try:
                _run_stage(job, name, last, dry=True)
                verdicts[name] = "up to date"
                continue
            except _WorkToDo:
                verdicts[name] = "would run"
        pending[getattr(options, STAGES[name].output)] = name
    return verdicts


def run_job(job: Job) -> Facts:
    """Run the stages that are not up to date. The report is written however the job ends."""
    started, last = time.monotonic(), _last_report(job)
    report: Facts = {
        "status": "running",
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": 0.0,
        "stages": {},
        "warnings": [],
        "versions": {"hf-distributed": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }

    def save() -> None:
        report["seconds"] = round(time.monotonic() - started, 3)
        open_folder(job.output).write(REPORT, json.dumps(report, indent=1).encode())

    # The report is saved before the cluster closes, as a stopped job has little time left.
    with _noting(report["warnings"]), ExitStack() as stack:
        try:
            check_job(job)
            stack.enter_context(open_cluster(job.cluster))
            for name in job.stages:
                report["stages"][name] = {"status": "unfinished"}
                save()  # so that a killed job does not leave the last one's success on show
                report["stages"][name] = _run_stage(job, name, last, dry=False)
        except BaseException as error:
            failed = isinstance(error, Exception)
            report |= (
                {"status": "failed", "error": redact(error)} if failed else {"status": "stopped"}
            )
            with suppress(Exception):  # the storage may be what failed
                if report["stages"] or last:
                    save()
            raise
        report["status"] = "done"
        save()
    return report


def _last_report(job: Job) -> Facts:
    """The report of the run before, if there was one. Refuses a file that is not ours."""
    folder = open_folder(job.output)
    if REPORT not in folder.names():
        return {}
    with suppress(FileNotFoundError, IsADirectoryError, ValueError):
        report = json.loads(bytes(folder.read(REPORT)))
        if fits(report, {"versions": {"hf-distributed": str}, "stages": dict}):
            return dict(report)
    raise InputError(
        f"{folder}/{REPORT} is not the report of a job, so it is never overwritten. Remove it, or "
        "choose another output."
    )


def _run_stage(job: Job, name: str, last: Facts, dry: bool) -> Facts:
    stage, options, started = STAGES[name], job.stages[name], time.monotonic()
    written = False

    def note(*_: object) -> None:
        nonlocal written
        written = True
        if dry:
            raise _WorkToDo

    if not dry:
        log.info("%s: started", name)
    if isinstance(options, PredictFlags):
        facts = _predict(options, last["stages"].get(name, {}) if last else {}, note)
    else:
        with before_writing(note):
            facts = stage.run(options, overwrite=True)
    status, seconds = "done" if written else "skipped", round(time.monotonic() - started, 3)
    if not dry:
        log.info("%s: %s, %.1f s", name, status, seconds)
    return {"status": status, "seconds": seconds} | facts


def _predict(options: PredictFlags, last: Facts, note: Callable[[], None]) -> Facts:
    """Predict, unless the predictions are up to date.

    They are one file with no manifest, so the last job's report holds the hashes that tell.
    """
    from ..stages.predict import predict_key

    key, (fs, path) = predict_key(options), resolve(options.out)
    shape = {"kind": str, "path": str, "n_samples": int, "inputs": (key,), "content": str}
    if fits(last, shape) and is_file(fs, path) and last["content"] == _content(options.out):
        return {name: last[name] for name in shape} | {"path": redact(options.out)}
    note()
    facts = STAGES["predict"].run(options, overwrite=True)
    return facts | {"inputs": key, "content": _content(options.out)}


def _content(file: str) -> str:
    return fingerprint_files([file], local=True)  # the driver wrote it, and workers need not see it


@contextmanager
def _noting(messages: list[str]) -> Iterator[None]:
    """Add each warning to `messages`, and show it as usual."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *rest: Any, **more: Any) -> None:
            messages.append(redact(message))
            show(message, *rest, **more)

        warnings.showwarning = note
        yield
