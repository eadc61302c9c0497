"""Write docs/reference/ from the docstrings and the commands' help. `make reference` runs this."""

import inspect
import re
import textwrap
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

from numpydoc.docscrape import NumpyDocString
from typer.main import get_command

import hf_distributed as hf
from hf_distributed._cli.commands import app
from hf_distributed._jobs import flags
from hf_distributed._jobs.run.registry import STAGES

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- `make reference` writes this page. Edit the docstrings and the help instead. -->"

TOPICS = {
    "Graphs": ["ingest", "estimate_graph", "chain_graph", "grid_graph", "Graph"],
    "Walks": ["simulate", "suggest_time", "Flows", "Oracle"],
    "Data and stored results": ["LongTable", "stability", "load", "InputError"],
}
MODULES = {"Plots": hf.plots, "Data sets": hf.datasets, "Metrics": hf.metrics}

ESTIMATORS = [name for name in hf.__all__ if name.startswith("HeatFlow")]
FAMILIES = {
    "Every estimator": ESTIMATORS,
    "Estimators that search": [name for name in ESTIMATORS if name.endswith("CV")],
    "Estimators at one penalty": [name for name in ESTIMATORS if not name.endswith("CV")],
    "Regressors": [name for name in ESTIMATORS if "Regressor" in name],
    "Classifiers": [name for name in ESTIMATORS if "Classifier" in name],
    "Survival models": [name for name in ESTIMATORS if "Survival" in name],
}

# The flags that several commands have are listed once.
SHARED_FLAGS = {
    "Data flags": (flags.DataFlags, "These say how DATA is laid out."),
    "Text flags": (flags.TextFlags, "These say how text is written. Each is guessed by default."),
    "Walk flags": (flags.WalkFlags, "These set the random walks."),
    "Cluster flags": (flags.ClusterFlags, "With no cluster, work runs on the command's threads."),
}


def link(heading, text=None):
    anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
    return f"[{text or heading}](#{anchor})"


def wrap(text, width, indent):
    return textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False)


def bullet(text):
    # A line that started with a number or a sign would start a list, so no break goes before one.
    glued = re.sub(r"\s(?=(\d+[.)]|[-+*>])\s)", "\0", text)
    return wrap(f"- {glued}", 110, "  ").replace("\0", " ")


def parsed(value):
    return NumpyDocString(inspect.getdoc(value))


def prose(doc):
    """The paragraphs above a docstring's sections."""
    text = "\n".join([*doc["Summary"], "", *doc["Extended Summary"]])
    return text.strip().split("\n\n")


def entry(item):
    """One parameter, attribute or result of a docstring, as an item of a list."""
    first, *rest = "\n".join(item.desc).split("\n\n")
    names = ", ".join(f"`{name.strip()}`" for name in item.name.split(",") if name)
    head = f"{names} ({item.type})" if names and item.type else names or item.type
    paragraphs = [bullet(f"{head}: {first}" if first else head)]
    paragraphs += [textwrap.indent(paragraph, "    ") for paragraph in rest]
    return "\n\n".join(paragraphs) + ("\n" if rest else "")


def section(title, entries):
    return [f"**{title}**", "\n".join(entries).strip()] if entries else []


def signature(name, value):
    """The call, without its annotations."""
    parameters = inspect.signature(value).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    call = f"{name}{inspect.Signature(bare)}".replace("'", '"')
    return f"```py\n{wrap(call, 80, '    ')}\n```"


def methods(cls):
    """The public methods that this package defines."""
    return {
        name: method
        for name, method in inspect.getmembers(cls, inspect.isfunction)
        if not name.startswith("_") and method.__module__.startswith(hf.__name__)
    }


def describe(name, value, level=3):
    doc = parsed(value)
    yield f"{'#' * level} `{name}`"
    if inspect.isfunction(value) or doc["Parameters"]:  # other classes are not made by the user
        yield signature(name, value)
    yield from prose(doc)
    for title in ("Parameters", "Attributes", "Returns"):
        yield from section(title, [entry(item) for item in doc[title]])
    if inspect.isclass(value):
        for member, method in methods(value).items():
            yield from describe(f"{name}.{member}", method, level + 1)


def estimators():
    owners = defaultdict(list)
    for name in ESTIMATORS:
        doc = parsed(cls := getattr(hf, name))
        for paragraph in prose(doc)[1:]:
            owners["prose", paragraph].append(name)
        for title in ("Parameters", "Attributes"):
            for item in doc[title]:
                owners[title, entry(item)].append(name)
        for member, method in methods(cls).items():
            owners["methods", "\n\n".join(describe(member, method, 4))].append(name)
    family_of = {tuple(names): family for family, names in FAMILIES.items()}
    texts = defaultdict(list)
    for (kind, text), names in owners.items():
        texts[family_of[tuple(names)], kind].append(text)

    yield "## Estimators"
    yield "\n".join(bullet(f"`{n}`: {prose(parsed(getattr(hf, n)))[0]}") for n in ESTIMATORS)
    yield "They share most of their members, so each is listed once, under those that have it."
    for family, names in FAMILIES.items():
        yield f"### {family}"
        if names != ESTIMATORS:
            yield f"These are {', '.join(f'`{name}`' for name in names[:-1])} and `{names[-1]}`."
        yield from texts[family, "prose"]
        yield from section("Parameters", texts[family, "Parameters"])
        yield from section("Attributes after a fit", texts[family, "Attributes"])
        yield from texts[family, "methods"]


def python_page():
    yield "# Python"
    yield "```py\nimport hf_distributed as hf\n```"
    yield from prose(parsed(hf))[1:]
    yield (
        "[Working in Python](../guide/python.md) has examples, and the [glossary](../glossary.md)\n"
        "defines words such as *flows*. The algorithms' numbers are those of\n"
        "[the paper](../method.md)."
    )
    yield "\n".join(f"- {link(title)}" for title in ("Estimators", *TOPICS, *MODULES))
    yield from estimators()
    for title, names in TOPICS.items():
        yield f"## {title}"
        for name in names:
            yield from describe(name, getattr(hf, name))
    for title, module in MODULES.items():
        yield f"## {title}"
        yield from prose(parsed(module))
        for name in module.__all__:
            yield from describe(f"{module.__name__.split('.')[-1]}.{name}", getattr(module, name))


def markdown(text):
    """Help as Markdown, in which the flags are code."""
    text = inspect.cleandoc(text).replace("\b\n", "")
    code_or_flag = r"(`[^`]*`|^    .*)|--[a-z][\w-]*"
    return re.sub(code_or_flag, lambda match: match[1] or f"`{match[0]}`", text, flags=re.MULTILINE)


def flag_entry(parameter):
    if parameter.param_type_name == "argument":
        head = f"`{parameter.metavar.strip('[]')}`"
    else:
        value = "" if parameter.is_flag else f" {parameter.metavar}"
        head = ", ".join(f"`{name}{value}`" for name in parameter.opts + parameter.secondary_opts)
    default = "on" if parameter.default is True else parameter.default
    if not (parameter.required or default is None or default is False):
        head += f" (default {default})"
    return bullet(f"{head}: {markdown(parameter.help)}")


def shared_by(command):
    """The groups of shared flags that a command has whole, each with its parameters."""
    parameters = {parameter.name: parameter for parameter in command.params}
    groups = {title: inspect.get_annotations(cls) for title, (cls, _) in SHARED_FLAGS.items()}
    return {
        title: [parameters[name] for name in names]
        for title, names in groups.items()
        if names.keys() <= parameters.keys()
    }


def describe_command(name, command):
    shared = shared_by(command)
    own = [each for each in command.params if not any(each in group for group in shared.values())]
    arguments = [
        each.metavar if each.required else f"[{each.metavar.strip('[]')}]"
        for each in own
        if each.param_type_name == "argument"
    ]
    yield f"## `{name}`"
    yield f"```text\nheatflow {name} {' '.join(arguments)}\n```"
    yield markdown(command.help)
    yield "\n".join(map(flag_entry, own))
    if shared:
        yield f"Shared flags: {', '.join(link(title, title.lower()) for title in shared)}."
    if command.epilog:
        yield markdown(command.epilog)


def commands_page():
    program = get_command(app)
    yield "# Commands"
    yield markdown(program.help)
    yield (
        "`heatflow COMMAND --help` shows what this page does, and `heatflow --version` the\n"
        "release. [Run a job](../guide/jobs.md) shows the commands at work, and the\n"
        "[glossary](../glossary.md) defines their words."
    )
    rows = [
        f"| {link(f'`{name}`')} | {command.help.splitlines()[0]} |"
        for name, command in program.commands.items()
    ]
    yield "\n".join(["| Command | Purpose |", "| --- | --- |", *rows])
    for name, command in program.commands.items():
        yield from describe_command(name, command)

    yield "## Shared flags"
    for title, parameters in shared_by(program.commands["fit"]).items():
        yield f"### {title}"
        yield SHARED_FLAGS[title][1]
        yield "\n".join(map(flag_entry, parameters))

    yield "## Job keys"
    yield (
        f"A key of a job file means what the argument or flag of that name does. {link('`run`')}\n"
        "has the keys above the first table. A switch is `true` or `false`, and a repeatable flag\n"
        "is a list. `[fit]` always needs its `response`."
    )
    tables = {"cluster": flags.ClusterFlags} | {name: each.options for name, each in STAGES.items()}
    keys = {name: sorted(f"`{key.name}`" for key in fields(cls)) for name, cls in tables.items()}
    items = [bullet(f"`[{name}]`: {', '.join(keys[name])}") for name in tables]
    yield "\n".join(items).replace("_", "-")


def pages():
    """The text of each page, by its path."""
    return {
        FOLDER / name: "\n\n".join([*page(), NOTICE]) + "\n"
        for name, page in {"python.md": python_page, "commands.md": commands_page}.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
