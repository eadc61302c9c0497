"""Reading and checking a job file."""

import os
import posixpath
import tomllib
from dataclasses import MISSING, Field, dataclass, fields
from itertools import combinations
from typing import Any, TypeVar, cast, get_args, get_origin

from ..._runtime.errors import InputError, some, suggestion
from ..._runtime.store.urls import absolute, contains, resolve
from ..flags import ClusterFlags
from .registry import STAGES, StageFlags

F = TypeVar("F", bound=StageFlags | ClusterFlags)

_MAX_BYTES = 2**20
_KINDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
_PLACES = {"graph": "graph", "flows": "flows", "model": "model", "out": "predictions.parquet"}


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
    if not fs.isfile(inner):
        raise FileNotFoundError(f"No such file: {path}")
    if fs.size(inner) > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES:,} bytes, so it is not a job file.")
    data = fs.cat_file(inner)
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
