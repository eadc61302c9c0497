"""Running the stages of a job, and recording what happened."""

import json
import platform
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from .._runtime.errors import InputError
from .._runtime.fingerprints import fingerprint_files
from .._runtime.folder import Folder, open_folder
from .._runtime.output import before_writing
from .._runtime.progress import log
from .._runtime.urls import contains, redact, resolve
from .._runtime.version import __version__
from .cluster import local_shape, open_cluster, scheduler_address
from .describe import Facts
from .job_file import Job
from .stages import STAGES

REPORT = "report.json"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "scikit-learn", "scipy")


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
                _run_stage(job, name, dry=True)
                verdicts[name] = "up to date"
                continue
            except _WorkToDo:
                verdicts[name] = "would run"
        pending[getattr(options, STAGES[name].output)] = name
    return verdicts


def run_job(job: Job) -> Facts:
    """Run the stages that are not up to date. The report is written however the job ends."""
    started = time.monotonic()
    report: Facts = {
        "status": "stopped",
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

    try:
        check_job(job)
        with _noting(report["warnings"]), open_cluster(job.cluster):
            for name in job.stages:
                report["stages"][name] = {"status": "unfinished"}
                report["stages"][name] = _run_stage(job, name, dry=False)
    except BaseException as error:
        if isinstance(error, Exception):
            report |= {"status": "failed", "error": redact(error)}
        with suppress(Exception):  # the storage may be what failed
            if report["stages"] or open_folder(job.output).exists(REPORT):
                save()
        raise
    report["status"] = "done"
    save()
    return report


def _run_stage(job: Job, name: str, dry: bool) -> Facts:
    stage, options, started = STAGES[name], job.stages[name], time.monotonic()
    written: list[Folder] = []

    def note(folder: Folder) -> None:
        if dry:
            raise _WorkToDo
        written.append(folder)

    if not dry:
        log.info("%s: started", name)
    if name == "predict":
        facts = _predict(job, options, note)
    else:
        with before_writing(note):
            facts = stage.run(options, overwrite=True)
    status, seconds = "done" if written else "skipped", round(time.monotonic() - started, 3)
    if not dry:
        log.info("%s: %s, %.1f s", name, status, seconds)
    return {"status": status, "seconds": seconds} | facts


def _predict(job: Job, options: Any, note: Any) -> Facts:
    """A file has no manifest, so the last report says what the predictions were made from."""
    from .predicting import predict_key

    folder, key = open_folder(job.output), predict_key(options)
    fs, path = resolve(options.out)
    with suppress(FileNotFoundError, LookupError, TypeError, ValueError):
        last = json.loads(bytes(folder.read(REPORT)))["stages"]["predict"]
        if last["inputs"] == key and fs.isfile(path) and last["content"] == _content(options.out):
            return {name: last[name] for name in ("kind", "path", "n_samples", "inputs", "content")}
    note(folder)
    facts = STAGES["predict"].run(options, overwrite=True)
    return facts | {"inputs": key, "content": _content(options.out)}


def _content(file: str) -> str:
    return fingerprint_files([file], local=True)  # the driver wrote it, and workers need not see it


@contextmanager
def _noting(messages: list[str]) -> Iterator[None]:
    """Add each warning to `messages`, and show it as usual."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Any, *rest: Any, **more: Any) -> None:
            messages.append(redact(message))
            show(message, *rest, **more)

        warnings.showwarning = note
        yield
