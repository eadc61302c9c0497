"""Showing how a job ended."""

import shlex
from collections.abc import Mapping
from typing import Any

from .._jobs.run.job import Job, as_keys
from .._jobs.run.runner import REPORT
from .console import say, say_result
from .evaluation import say_evaluation

_IN_USE = {
    "replaced": "now holds this model",
    "up to date": "already holds a model of the same input and options",
    "left alone": "holds a later model, and was left alone",
}


def say_job(job: Job, report: Mapping[str, Any]) -> None:
    """Each stage's result, and then what came of the whole."""
    stages = report["stages"]
    for name, facts in stages.items():
        if name == "evaluate":
            say_evaluation(facts)
        else:
            say_result(facts)
        if name == "fit" and (hint := as_keys(str(facts["summary"]["answers"]))):
            say(f"  {hint}")
    if in_use := report.get("in_use"):
        say(f"In use: {in_use['path']} {_IN_USE[in_use['status']]}")
    if report["status"] == "rejected":
        kept = f", and {job.in_use} is unchanged" if job.in_use else ""
        say(f"The model was rejected, so nothing was predicted{kept}.")
    elif all(facts["status"] == "skipped" for facts in stages.values()):
        say("Every stage was up to date, so these are the results of an earlier run.")
    if "fit" in stages:
        model = shlex.quote(stages["fit"]["path"])
        say(f"For a page about the model, run: heatflow report {model}")
    say(f"Report: {job.output}/{REPORT}")
