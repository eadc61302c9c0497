"""The JSON manifest of a finished graph, flows or model, and checks of its keys and types."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..errors import DamagedError, InputError
from ..limits import MAX_MANIFEST_BYTES
from ..version import __version__
from .backends import is_web
from .folder import Entry, Folder, checksum
from .spill import is_concurrent
from .urls import resolve

JsonObject = dict[str, Any]  # each key has a type of its own, which `fits` checks
NAME = "manifest.json"
FORMAT = "hf-distributed"
FORMAT_VERSION = 1
KINDS = ("graph", "flows", "model")

Part = dict[str, Any]  # what one task made: its entries by role under "files", and its counts
_INSIDE = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*", re.ASCII)


def fits(value: Any, shape: Any) -> bool:
    """Whether `value` has `shape`: a dict of shapes, a type, a range, a tuple of choices or a test.

    Keys that a dict of shapes does not name are free.
    """
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(
            key in value and fits(value[key], inner) for key, inner in shape.items()
        )
    if isinstance(shape, type):
        return type(value) is shape
    if isinstance(shape, range):
        return type(value) is int and value in shape
    return value in shape if isinstance(shape, tuple) else bool(shape(value))


COUNT = range(2**63)
ENTRY = {"path": str, "bytes": range(2**40), "checksum": str}


def amount(value: Any) -> bool:
    """Whether this is a finite number that is not negative."""
    return fits(value, COUNT) or (type(value) is float and 0 <= value < np.inf)


def or_null(shape: Any) -> Callable[[Any], bool]:
    return lambda value: value is None or fits(value, shape)


def list_of(shape: Any) -> Callable[[Any], bool]:
    return lambda items: isinstance(items, list) and all(fits(item, shape) for item in items)


def raw_columns(**dtypes: str) -> Callable[[Any], bool]:
    """The shape of an entry that has just these raw columns, all within its file."""
    places = {name: {"offset": COUNT, "dtype": (dtype,)} for name, dtype in dtypes.items()}

    def test(entry: Any) -> bool:
        return (
            fits(entry, {"rows": COUNT, "raw": places})
            and len(entry["raw"]) == len(places)
            and all(
                at["offset"] + entry["rows"] * np.dtype(at["dtype"]).itemsize <= entry["bytes"]
                for at in entry["raw"].values()
            )
        )

    return test


def fingerprint(value: object) -> str:
    """A hash of any JSON value."""
    return checksum(json.dumps(value, sort_keys=True).encode())


@dataclass(frozen=True)
class Manifest:
    """How a stored result was made, what it holds, and its files."""

    kind: str
    parameters: JsonObject
    inputs: JsonObject
    info: JsonObject
    parts: list[Part]

    @property
    def key(self) -> str:
        """A hash of the *recipe*: the kind, the parameters and the inputs, which fix the result."""
        return fingerprint([self.kind, self.parameters, self.inputs])

    def entries(self) -> Iterator[Entry]:
        for part in self.parts:
            yield from part["files"].values()

    def write(self, folder: Folder) -> None:
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
        content = head | asdict(self)
        content["checksum"] = fingerprint(content)
        folder.write(NAME, json.dumps(content, indent=1).encode())


def read_manifest(folder: Folder, kind: str | None = None) -> Manifest:
    """Read and check the manifest of `folder`, which must be of `kind` if that is given."""
    content = _read_json(folder)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{folder}/{NAME} was not written by hf-distributed.")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this release reads. Upgrade hf-distributed."
        )
    stated = content.pop("checksum", None)
    if not _well_formed(content):
        raise folder.damaged(NAME, "is malformed")
    manifest = Manifest(
        content["kind"], content["parameters"], content["inputs"], content["info"], content["parts"]
    )
    if outside := [e["path"] for e in manifest.entries() if not _INSIDE.fullmatch(e["path"])]:
        raise InputError(f"{folder}/{NAME} points outside its folder, at {outside[0]!r:.200}.")
    if stated != fingerprint(content):
        raise folder.damaged(NAME)
    if kind is not None and manifest.kind != kind:
        raise InputError(f"{folder} holds a stored {manifest.kind}, not a stored {kind}.")
    return manifest


def _well_formed(content: JsonObject) -> bool:
    shape = {"kind": KINDS, "parameters": dict, "inputs": dict, "info": dict, "parts": list}
    return fits(content, shape) and all(
        fits(part, {"files": dict}) and all(fits(entry, ENTRY) for entry in part["files"].values())
        for part in content["parts"]
    )


def _read_json(folder: Folder) -> Any:
    data = None
    try:
        if is_concurrent(folder) and not is_web(resolve(folder.url)[0]):  # in one request
            size = len(data := folder.read_ranges(NAME, [0], [MAX_MANIFEST_BYTES + 1])[0])
        else:
            size = folder.size(NAME)
    except (FileNotFoundError, NotADirectoryError):
        if not folder.exists():
            raise FileNotFoundError(f"{folder} does not exist.") from None
        raise InputError(
            f"{folder} has no {NAME}, so it is not a finished graph, flows or model. Ingest an "
            "edge list first; if a run was interrupted, repeat it to resume."
        ) from None
    if size > MAX_MANIFEST_BYTES:
        raise InputError(f"{folder}/{NAME} is over the limit of {MAX_MANIFEST_BYTES:,} bytes.")
    try:
        return json.loads(bytes(folder.read(NAME) if data is None else data))
    except (ValueError, RecursionError, IsADirectoryError):
        raise DamagedError(
            f"{folder}/{NAME} is not valid JSON. Repeat the call that made the folder."
        ) from None
