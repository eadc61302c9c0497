"""A job's verdict on its new model, and replacing the model in use.

The model in use is an ordinary stored model, in a folder that outlives each night's output. A night
keeps its verdict, which names the model that it was compared with. So a rerun gives the same
verdict whatever is in use by then, and replaces only the model that it has beaten.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ..._model.base import fitted_record
from ..._model.load import open_model
from ..._model.record.storage import write_model
from ..._runtime.errors import InputError, warn
from ..._runtime.stage.output import Output, fingerprint_files, open_output
from ..._runtime.store.folder import open_folder
from ..._runtime.store.manifest import NAME, Manifest, fingerprint, fits, read_manifest
from ..describe import Facts
from ..flags import EvaluateFlags
from ..stages.evaluate import check_evaluate
from .job import EVALUATION, Job
from .registry import STAGES

_MOSTLY_FITTED = 0.5  # of the samples of an evaluation
_STANDARD_ERRORS = 2.0  # by which the features must lower the loss
_UNRECOGNISABLE = 2.0  # times the loss with no features, which mere drift seldom reaches


def recipe_in_use(path: str) -> str | None:
    """The hash of the recipe of the model in use, or None if there is none yet."""
    folder = open_folder(path)
    if NAME in folder.names():
        return read_manifest(folder, "model").key
    Output(folder, Manifest("model", {}, {}, {}, []), True)  # refuses a folder that is not ours
    return None


def evaluate_once(job: Job, options: EvaluateFlags, note: Callable[[], None]) -> Facts:
    """Evaluate, unless the output holds the verdict on this model and data."""
    folder, inputs, last = open_folder(job.output), _inputs(job, options), None
    if EVALUATION in folder.names():
        with suppress(IsADirectoryError, ValueError):
            last = json.loads(bytes(folder.read(EVALUATION)))
        if not fits(last, {"kind": ("evaluation",), "inputs": str}):
            raise InputError(f"{folder}/{EVALUATION} is not a job's evaluation. Remove it.")
    if last is not None and last["inputs"] == inputs:
        return dict(last)
    note()
    if job.in_use is not None and recipe_in_use(job.in_use) is None:
        warn(f"No model is in use at {job.in_use} yet, so there is none to compare with.")
        options = replace(options, against=None, max_loss_ratio=None)
    facts = STAGES["evaluate"].run(options, overwrite=True) | {"inputs": inputs}
    if job.in_use is not None:
        facts["rejected"] = _unfit_for_use(facts)
    folder.write(EVALUATION, json.dumps(facts, indent=1).encode())
    return facts


def _inputs(job: Job, options: EvaluateFlags) -> str:
    """A hash of what fixes the verdict. The model in use is left out, as the job replaces it."""
    models = [options.model, None if job.in_use else options.against]
    manifests = [read_manifest(open_folder(path), "model") for path in models if path]
    paths = ("model", "data", "responses", "against")
    settings = {k: v for k, v in vars(options).items() if k not in paths and v is not None}
    files = fingerprint_files(check_evaluate(options))
    in_use = job.in_use and str(open_folder(job.in_use))
    contents = [[manifest.key, manifest.parts] for manifest in manifests]
    return fingerprint([contents, files, settings, in_use])


def _unfit_for_use(facts: Facts) -> str | None:
    """Why a model must not be put in use, if there is a reason."""
    if facts["share_fitted"] >= _MOSTLY_FITTED:
        raise InputError(
            f"About {facts['share_fitted']:.0%} of its samples are rows that the model was fitted "
            "to, so they cannot show if it is good. Give it samples that [fit] lacks."
        )
    # A recipe leaves out where its fit started, so two models can share one.
    other = facts.get("against", {})
    if facts["rejected"] and (other["recipe"], other["loss"]) != (facts["recipe"], facts["loss"]):
        return str(facts["rejected"])
    if facts["loss"] is None:
        return f"The loss of {facts['model']} is not a finite number."
    # If a night's labels are all scrambled, the model in use does even worse on them.
    plain = facts["no_features"]
    gain, error = plain["difference"], plain["standard_error"]
    if gain is None or error is None or -gain <= _STANDARD_ERRORS * error:
        return (
            f"The loss of {facts['model']} is {facts['loss']:.6g} on {facts['n_samples']:,} "
            f"samples, which is not clearly lower than without its features ({plain['loss']!r:.8})."
            " The labels may be wrong, or too few."
        )
    # If they are swapped or in other units, the new model learns that, and beats the one in use.
    if other and (other["loss"] or 0.0) > _UNRECOGNISABLE * plain["loss"]:
        return (
            f"The loss of {other['model']} is {other['loss']:.6g}, far above the "
            f"{plain['loss']:.6g} with no features, so the labels seem to have changed their "
            "meaning or their units. If that is meant, give in-use a new folder."
        )
    return None


def put_in_use(job: Job, verdict: Facts) -> Facts:
    """Copy the model that passed over the one that it was compared with."""
    gate = job.stages["evaluate"]
    assert isinstance(gate, EvaluateFlags) and job.in_use is not None
    source, target = open_folder(gate.model), open_folder(job.in_use)
    manifest, facts = read_manifest(source, "model"), {"path": str(target)}
    if manifest.key != verdict["recipe"]:
        raise InputError(f"{source} has changed since it was evaluated. Run the job again.")
    replaceable = (verdict.get("against", {}).get("recipe"), manifest.key)
    with open_output(target, "model", manifest.parameters, manifest.inputs, True) as output:
        if output.finished:
            return facts | {"status": "up to date"}
        if output.previous is not None and output.previous.key not in replaceable:
            warn(f"{target} has been replaced since this model was evaluated, so it is left alone.")
            return facts | {"status": "left alone"}
        model = open_model(source, manifest)
        notes = {name: value for name, value in manifest.info.items() if name != "staged"}
        write_model(output, fitted_record(model), model.get_params(deep=False), notes)
    return facts | {"status": "replaced"}
