"""A description of all that programs can rely on. Run as a script, it prints that as JSON."""

import inspect
import json
import sys
from dataclasses import MISSING, fields

import numpy as np
import pandas as pd
import typer

import hf_distributed as hf
from hf_distributed._cli.commands import app
from hf_distributed._jobs.flags import ClusterFlags
from hf_distributed._jobs.run.registry import STAGES

_RELEASED_ESTIMATORS = [
    f"HeatFlow{kind}{search}"
    for kind in ("Regressor", "Classifier", "Survival")
    for search in ("", "CV")
]


def _arguments(function):
    """Each argument in order, as ``name``, or ``name=default``; ``*`` marks a keyword-only one."""
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        marks.get(p.kind.name, "/" * (p.kind is p.POSITIONAL_ONLY))
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def _is_ours(value):
    value = getattr(value, "fget", getattr(value, "func", value))
    return str(getattr(value, "__module__", "")).startswith("hf_distributed")


def calls():
    """The arguments of every public function, class and method. Other names have none."""
    found = {name: getattr(hf, name) for name in hf.__all__}
    for prefix, module in list(found.items()):
        if inspect.ismodule(module):
            own = [k for k, v in vars(module).items() if k[0] != "_" and _is_ours(v)]
            names = getattr(module, "__all__", own)
            found |= {f"{prefix}.{name}": getattr(module, name) for name in names}
    for prefix, kind in list(found.items()):
        if inspect.isclass(kind):
            members = inspect.getmembers(kind, _is_ours)
            found |= {f"{prefix}.{name}": value for name, value in members if name[0] != "_"}
    # Only `ingest`, `simulate` and `load` make these two.
    plain = (hf.Graph, hf.Flows, hf.InputError)
    return {
        name: _arguments(value) if callable(value) and value not in plain else []
        for name, value in found.items()
    }


def _shape(value):
    if isinstance(value, np.ndarray):
        return f"{value.dtype.kind}{list(value.shape)}"
    return next((kind.__name__ for kind in (float, int) if isinstance(value, kind)), "object")


def attributes():
    """The kind and shape of each fitted attribute, under the default settings."""
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(20, 4)), columns=list("abcd")), np.arange(20) % 2
    times, found = pd.DataFrame({"time": np.arange(1.0, 21), "event": y}), {}
    for name in _RELEASED_ESTIMATORS:
        model = getattr(hf, name)().fit(X, times if "Survival" in name else y)
        names = [k for k in dir(model) if k[0] != "_" and k[-1] == "_"]
        found[name] = [f"{k}: {_shape(getattr(model, k))}" for k in names]
    return found


def commands():
    """Each command's arguments and flags, marked as those of a function are."""
    group = typer.main.get_command(app)
    return {
        name: [
            "*" * (p.param_type_name == "option") + word + ("" if p.required else f"={p.default!r}")
            for p in command.params
            for word in (*p.opts, *p.secondary_opts)
        ]
        for name, command in {"heatflow": group, **group.commands}.items()
    }


def job_keys():
    """Each table's keys in a job file, with their defaults."""
    tables = {"cluster": ClusterFlags} | {name: stage.options for name, stage in STAGES.items()}
    return {
        name: [
            f"*{item.name}" + f"={item.default!r}" * (item.default is not MISSING)
            for item in fields(options)
        ]
        for name, options in tables.items()
    }


PARTS = {part.__name__: part for part in (calls, attributes, commands, job_keys)}

if __name__ == "__main__":
    json.dump({name: part() for name, part in PARTS.items()}, sys.stdout)
