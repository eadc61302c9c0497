"""Reading and checking a job file."""

import os
import posixpath
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, Field, dataclass, fields
from itertools import combinations
from typing import Any, TypeVar, cast, get_args, get_origin

from ..._runtime.errors import InputError, some, suggestion, warn
from ..._runtime.store.backends import exists, file_size, is_file, read_whole
from ..._runtime.store.urls import absolute, contains, resolve
from ..flags import ClusterFlags, EvaluateFlags
from .registry import STAGES, StageFlags

F = TypeVar("F", bound=StageFlags | ClusterFlags)

EVALUATION = "evaluation.json"  # in the output folder
_MAX_BYTES = 2**20
_KINDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
_PLACES = {"graph": "graph", "flows": "flows", "model": "model", "out": "predictions.parquet"}
_NAME = r"[A-Za-z_][A-Za-z0-9_-]*"
_BLANK = re.compile(rf"\{{({_NAME})\}}")
_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z0-9-]*)")


@dataclass(frozen=True)
class Job:
    """`stages` has the options of each stage to run, in order. All paths are absolute.

    `in_use` is the folder of the model in use. `unfilled` are the names that stayed in braces.
    """

    output: str
    cluster: ClusterFlags
    stages: dict[str, StageFlags]
    in_use: str | None
    unfilled: list[str]


class _Paths:
    """Makes a job's paths absolute, and fills in each ``{NAME}`` that `--set` gives a value."""

    def __init__(self, base: str, settings: Sequence[str]) -> None:
        self.base = base
        self.values: dict[str, str] = {}
        self.used: set[str] = set()
        self.unfilled: dict[str, str] = {}  # the path up to each name that has no value
        for setting in settings:
            name, _, value = setting.partition("=")
            if not (re.fullmatch(_NAME, name) and value):
                raise InputError(f"--set takes NAME=VALUE, and neither may be empty: {setting!r}.")
            if self.values.setdefault(name, value) != value:
                raise InputError(f"--set gives {name} two values. Keep one.")

    def anchored(self, path: str) -> str:
        if not path or "\0" in path:
            raise InputError(f"{path!r} is not a path.")
        for blank in _BLANK.finditer(path):
            self.used.add(blank[1])
            if blank[1] not in self.values:
                start = path[: blank.end()] + path[blank.end() :].partition("/")[0]
                self.unfilled[self._filled(start)] = blank[1]
        return self._filled(path)

    def _filled(self, path: str) -> str:
        path = _BLANK.sub(lambda blank: self.values.get(blank[1], blank[0]), path)
        whole = path if "://" in path else posixpath.join(self.base, os.path.expanduser(path))
        return absolute(whole)

    def check(self, strict: bool) -> None:
        """Braces are part of a name if that file exists, or if the job may predate `--set`."""
        for path, name in self.unfilled.items():
            if exists(*resolve(path)):
                continue
            if strict:
                raise InputError(f"{path} has no value for {{{name}}}.{_set_it(name)}")
            warn(f"{{{name}}} is taken as part of the name {path}.{_set_it(name)}")
        if unused := sorted(self.values.keys() - self.used):
            warn(f"No path of the job has {{{unused[0]}}}, so --set {unused[0]} changes nothing.")


def _set_it(name: str) -> str:
    return f" To fill it in, pass --set {name}=VALUE."


def as_keys(text: str) -> str:
    """A sentence on how a job file spells the stages' flags that `text` names, if it names any."""
    keys = {item.name for stage in STAGES.values() for item in fields(stage.options)}
    named = [word for word in _FLAG.findall(text) if word.replace("-", "_") in keys]
    if not named:
        return ""
    return f"In the job file, a flag such as --{named[0]} is the key {named[0]} of its stage."


@contextmanager
def in_its_terms(job: Job) -> Iterator[None]:
    """Fit an error's cure to a job file, whose paths may have braces and whose flags are keys."""
    try:
        yield
    except (InputError, FileNotFoundError) as error:
        for name in job.unfilled:
            if f"{{{name}}}" in str(error):
                raise InputError(f"{str(error).rstrip('.')}.{_set_it(name)}") from None
        if hint := as_keys(str(error)):
            raise InputError(f"{error} {hint}") from None
        raise


def read_job(path: str, settings: Sequence[str] = ()) -> Job:
    """The job in a TOML file. Relative paths in it start from the file's folder.

    Each of `settings` is NAME=VALUE, and fills ``{NAME}`` in the paths.
    """
    content, paths = _parse(path), _Paths(posixpath.dirname(absolute(path)), settings)
    try:
        job = _job(content, paths)
        paths.check(strict=bool(settings) or "evaluate" in job.stages)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return job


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


def _job(content: dict[str, object], paths: _Paths) -> Job:
    _refuse_unknown(content, ["output", "in-use", "cluster", *STAGES], "the top level")
    if not isinstance(folder := content.get("output"), str):
        raise InputError('Say where the results go, above the first table: output = "FOLDER".')
    if "ingest" in content and "estimate-graph" in content:
        raise InputError("[ingest] and [estimate-graph] both make the graph. Keep one.")
    output, in_use, stages = paths.anchored(folder), None, {}
    made: dict[str, str] = {}  # what earlier stages wrote, by the option that reads it
    places: dict[str, str] = {}  # the same, by what writes it
    if "in-use" in content:
        in_use = paths.anchored(str(_scalar("in-use", str, content["in-use"], False)))
        made["against"] = places["in-use"] = in_use
    for name, stage in STAGES.items():
        if name not in content:
            continue
        key = stage.output
        defaults = made if key is None else made | {key: f"{output}/{_PLACES[key]}"}
        stages[name] = _table(name, stage.options, content[name], defaults, paths)
        if key is not None:  # once there are flows, a fit takes them as its graph
            places[f"[{name}]"] = getattr(stages[name], key)
            made["graph" if name == "simulate" else key] = places[f"[{name}]"]
    if not stages:
        raise InputError(f"There is nothing to run. Add one of the tables {some(STAGES)}.")
    for (first, here), (second, there) in combinations(places.items(), 2):
        if contains(here, there) or contains(there, here):
            raise InputError(f"{first} and {second} write one inside the other. Move one.")
    for name, place in places.items():
        if contains(place, output):
            raise InputError(f"{name} writes over the output folder. Give it a folder within.")
    _check_gate(stages.get("evaluate"), in_use, made.get("model"))
    cluster = _table("cluster", ClusterFlags, content.get("cluster", {}), {}, paths)
    return Job(output, cluster, stages, in_use, list(paths.unfilled.values()))


def _check_gate(gate: EvaluateFlags | None, in_use: str | None, fitted: str | None) -> None:
    if gate is not None and gate.against is not None and gate.against in (gate.model, fitted):
        raise InputError(
            "[evaluate] would compare the new model with itself. To compare it with the one "
            'before, leave out against, and put in-use = "FOLDER" above the first table.'
        )
    if in_use is None:
        return
    if gate is None or gate.max_loss_ratio is None:
        raise InputError("in-use needs an [evaluate] table with a max-loss-ratio.")
    if gate.against != in_use:
        raise InputError("With in-use, [evaluate] compares with that model. Leave out against.")


def _table(name: str, kind: type[F], table: object, defaults: dict[str, str], paths: _Paths) -> F:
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
            values[item.name] = paths.anchored(value) if item.metadata["path"] else value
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
