"""Results on standard output, and logs, warnings and errors on standard error. All plain text."""

import json
import logging
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TextIO

from typer.core import TyperGroup

from .._runtime.text import printable, shown, wrapped


def _write(line: str, stream: TextIO) -> None:
    from .._runtime.store.urls import redact

    # A user's name must neither steer the terminal nor fail in its encoding.
    line = printable(redact(line))
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(line: str = "") -> None:
    _write(line, sys.stdout)


def complain(line: str) -> None:
    _write(line, sys.stderr)


class Commands(TyperGroup):
    """Typer prints a usage error itself, with the arguments, which may be a glob's file names."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _printable_usage_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _printable_usage_errors():
            return super().invoke(ctx)


@contextmanager
def _printable_usage_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Their class is Click's or Typer's own, depending on Typer's version.
        if hasattr(error, "format_message") and hasattr(error, "message"):
            error.message = "\n".join(map(printable, error.message.split("\n")))
        raise


class _Lines(logging.Handler):
    """Shows each message once, as a table may be opened twice. Logs in a file get the time."""

    def __init__(self, level: int = logging.NOTSET) -> None:
        super().__init__(level)
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = " ".join(record.getMessage().splitlines())
        if message.startswith("Worker process still alive"):
            return  # it was only slow to leave, after its work was done
        if record.levelno >= logging.WARNING:
            complain(f"warning: {message}")
        elif message not in self.seen:
            self.seen.add(message)
            when = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%d %H:%M:%S")
            complain(f"{when} {message}".lstrip())


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Show our logs, warnings as one line each, and the deaths of the workers that we start."""
    levels = {"hf_distributed": logging.INFO, "distributed.nanny": logging.WARNING}
    loggers, handler = [logging.getLogger(name) for name in levels], _Lines()
    before = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(levels[logger.name])
        logger.addHandler(handler)
    # Another library's warning would otherwise reach the terminal unescaped.
    last_resort, logging.lastResort = logging.lastResort, _Lines(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: loggers[0].warning("%s", message)
            yield
    finally:
        logging.lastResort = last_resort
        for logger, level in zip(loggers, before, strict=True):
            logger.setLevel(level)
            logger.removeHandler(handler)


def say_json(facts: Mapping[str, Any]) -> None:
    print(json.dumps(facts, indent=1))


def say_facts(facts: Mapping[str, Any], indent: str = "") -> None:
    """A line for each fact, and a section for each group of them."""
    from dask.utils import format_bytes

    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        if isinstance(value, Mapping):
            say(f"{indent}{name}")
            say_facts(value, f"{indent}  ")
        elif value is not None:
            text = format_bytes(value) if "bytes" in name else shown(value)
            say(f"{indent}{name:<{width}}  {text}")


def say_result(facts: Mapping[str, Any]) -> None:
    """A short summary of what a stage made."""
    if facts["kind"] == "graph":
        counts = f"{facts['n_vertices']:,} vertices and {facts['n_edges']:,} edges"
        say(f"Graph: {counts}, at {facts['path']}")
    elif facts["kind"] == "flows":
        counts = f"{facts['n_walks']:,} walks from each of {facts['n_sources']:,} vertices"
        say(f"Flows: {counts}, t={facts['t']:.4g}, at {facts['path']}")
    elif facts["kind"] == "predictions":
        say(f"Predictions: {facts['n_samples']:,} samples, at {facts['path']}")
        if count := facts.get("n_featureless"):
            say(f"  {count:,} of them had no feature that the model uses.")
    else:
        _say_model(facts)


def _say_model(facts: Mapping[str, Any]) -> None:
    say(
        f"Model: {facts['loss']} loss on {facts['n_samples']:,} samples, "
        f"alpha={facts['alpha']:.4g}, t={facts['t']:.4g}, at {facts['path']}"
    )
    if "n_events" in facts:
        say(f"  {facts['n_events']:,} events were seen; the other samples are censored")
    ending = "converged" if facts["converged"] else "NOT converged"
    say(f"  duality gap {facts['dual_gap']:.2g} after {facts['n_iter']:,} iterations: {ending}")
    count = facts["n_selected"]
    selected = f"  {count:,} of {facts['n_features']:,} features selected"
    say(f"{selected}. The largest coefficients:" if count else selected)
    say_largest(facts["largest"])
    if count and len(classes := facts.get("classes_", ())) == 2:
        say(f"  A positive coefficient favours {classes[1]!r} over {classes[0]!r}.")
    elif count and classes:
        say(f"  Each is the largest of that feature's coefficients, over {len(classes):,} classes.")
    say()
    say_answers(facts["summary"]["answers"])


def say_answers(answers: Mapping[str, list[str]]) -> None:
    """A model's summary. Only a terminal gets its sentences wrapped."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for question, lines in answers.items():
        say(question)
        for line in lines:
            for part in wrapped(line, width).split("\n"):
                say(part)


def say_largest(largest: list[dict[str, Any]]) -> None:
    for item in largest:
        say(f"    {item['coef']:>+11.4g}  {item['feature']}")
