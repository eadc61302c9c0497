"""Running a job's stages, and recording what happened."""

import json
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from ..._runtime.errors import InputError
from ..._runtime.progress import log
from ..._runtime.stage.output import before_writing, fingerprint_files
from ..._runtime.store.backends import is_file
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import NAME, fits, read_manifest
from ..._runtime.store.memo import remembering
from ..._runtime.store.urls import contains, redact, resolve
from ..._runtime.version import __version__
from ..cluster import local_shape, open_cluster, scheduler_address
from ..describe import Facts
from ..flags import EvaluateFlags, FitFlags, PredictFlags
from .job import EVALUATION, Job
from .registry import STAGES

REPORT = "report.json"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "scikit-learn", "scipy")


class _WorkToDo(Exception):
    """Ends a stage of a dry run at the point where it would start to write."""


def _check_places(job: Job) -> None:
    """Refuse a cluster that cannot be, or a folder that must not be written."""
    scheduler_address(job.cluster)
    local_shape(job.cluster)
    for options in job.stages.values():
        for key in ("edges", "data", "responses"):
            for place in filter(None, [job.output, job.in_use]):
                if (source := getattr(options, key, None)) and contains(source, place):
                    raise InputError(f"The output {place} is inside the input {source}. Move it.")
    if job.in_use is not None:
        from .gate import recipe_in_use

        recipe_in_use(job.in_use)


@remembering()
def _check_stages(job: Job) -> None:
    """Refuse what is wrong with any stage, before the first one takes its hours."""
    for name, options in job.stages.items():
        with _naming(name):
            STAGES[name].check(options)
            if isinstance(options, FitFlags):
                _check_start(options, job.in_use)


def _check_start(options: FitFlags, in_use: str | None) -> None:
    start = options.start_from
    # The job itself writes the other two, and a finished fit no longer needs its start.
    if start not in (None, in_use, options.model) and not open_folder(options.model).exists(NAME):
        read_manifest(open_folder(start), "model")


@contextmanager
def _naming(stage: str) -> Iterator[None]:
    """Say in which stage the input was bad."""
    try:
        yield
    except InputError as error:
        raise InputError(f"[{stage}]: {error}") from None


def dry_run(job: Job) -> dict[str, str]:
    """What each stage would do. Nothing is written, and no cluster is started or joined."""
    _check_places(job)
    _check_stages(job)
    last = _last_report(job)
    verdicts: dict[str, str] = {}
    pending: dict[str, str] = {}
    for name, options in job.stages.items():
        key = STAGES[name].output
        place = f"{job.output}/{EVALUATION}" if key is None else getattr(options, key)
        reads = (getattr(options, key, None) for key in ("graph", "model"))
        if earlier := next((pending[path] for path in reads if path in pending), None):
            verdicts[name] = f"would run, unless {earlier} gives the same result as before"
            if not open_folder(place).exists():
                verdicts[name] = "would run"
        else:
            try:
                if rejected := _run_stage(job, name, last, dry=True).get("rejected"):
                    return verdicts | {name: f"up to date, and would stop the job: {rejected}"}
                verdicts[name] = "up to date"
                continue
            except _WorkToDo:
                verdicts[name] = "would run"
        pending[place] = name
    return verdicts


def run_job(job: Job) -> Facts:
    """Run the stages that are not up to date, and return the report, which is also written.

    A model that is rejected ends the job, and the report's status says so. Other failures raise.
    """
    started, last = time.monotonic(), _last_report(job)
    monitored = bool(last)  # a mistake in a new job leaves nothing behind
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
            _check_places(job)
            monitored |= job.in_use is not None  # a night whose input is late must say so
            _check_stages(job)
            stack.enter_context(open_cluster(job.cluster))
            for name in job.stages:
                report["stages"][name] = {"status": "unfinished"}
                save()  # so that a killed job does not leave the last one's success on show
                with _naming(name):
                    report["stages"][name] = _run_stage(job, name, last, dry=False)
                if rejected := report["stages"][name].get("rejected"):
                    report |= {"status": "rejected", "error": redact(rejected)}
                    save()
                    return report
            if job.in_use is not None:
                from .gate import put_in_use

                report["in_use"] = put_in_use(job, report["stages"]["evaluate"])
        except BaseException as error:
            if isinstance(error, Exception):
                report |= {"status": "failed", "error": redact(error)}
            else:
                report["status"] = "stopped"
            with suppress(Exception):  # the storage may be what failed
                if report["stages"] or monitored:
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


@remembering()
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
    elif isinstance(options, EvaluateFlags):
        from .gate import evaluate_once

        facts = evaluate_once(job, options, note)
    else:
        with before_writing(note), ExitStack() as stack:
            if isinstance(options, FitFlags) and job.in_use is not None:
                from ..stages.estimator import may_be_first

                stack.enter_context(may_be_first(job.in_use))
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
    if "n_featureless" in last:  # which older reports lack
        shape["n_featureless"] = int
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
