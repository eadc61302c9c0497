"""Which files of a Delta table hold its current rows, according to its log.

The log is read through fsspec, so it needs no credentials or libraries beyond those of the data.
A table whose rows are not simply those of its live files is refused.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ..._runtime.errors import InputError

LOG = "_delta_log"

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_READER_VERSION = 3
_ACTIONS = ("add", "metaData", "protocol", "sidecar")
# These features change no row by being declared. The first two are refused where they are in use.
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "vacuumProtocolCheck",
    "variantType",
}

Action = dict[str, Any]


class _Unreadable(Exception):
    """Says what the table has that keeps us from knowing its rows."""


def live_files(fs: AbstractFileSystem, root: str, shown: str) -> set[str]:
    """The paths of the files in the latest version of the table at `root`, called `shown`."""
    try:
        return {f"{root}/{path}" for path in _replay(_actions(fs, f"{root}/{LOG}"))}
    except _Unreadable as error:
        cause = str(error)
    except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException):
        cause = "a damaged log"
    raise InputError(
        f"{shown} is a Delta table with {cause}, so its files may not be its rows. Export it as "
        "plain Parquet."
    )


def _actions(fs: AbstractFileSystem, log: str) -> Iterator[list[Action]]:
    """The newest whole checkpoint, and then each later commit."""
    commits: dict[int, str] = {}
    checkpoints: dict[tuple[int, int], list[str]] = defaultdict(list)
    for path in fs.ls(log, detail=False):
        name = path.rpartition("/")[2]
        if match := _COMMIT.fullmatch(name):
            commits[int(match[1])] = path
        elif match := _CHECKPOINT.fullmatch(name):
            checkpoints[int(match[1]), int(match[2] or 1)].append(path)
    whole = [key for key, paths in checkpoints.items() if len(paths) == key[1]]
    newest = max(whole, default=(-1, 0))
    later = range(newest[0] + 1, max(commits, default=-1) + 1)
    if any(version not in commits for version in later):
        raise _Unreadable("a log that lacks some commits, or has checkpoints of a newer kind")
    for path in checkpoints[newest]:
        file = pq.ParquetFile(pa.BufferReader(fs.cat_file(path)))
        columns = [name for name in _ACTIONS if name in file.schema_arrow.names]
        for batch in file.iter_batches(columns=columns, use_threads=False):
            yield batch.to_pylist()
    for version in later:
        yield [json.loads(line) for line in fs.cat_file(commits[version]).splitlines() if line]


def _replay(commits: Iterator[list[Action]]) -> list[str]:
    faults: dict[str, str | None] = {}  # for each live file, why it cannot be read as it is
    table: Action = {}
    for actions in commits:
        # One commit may remove a file and add it again with deleted rows, in either order.
        for action in actions:
            if removed := action.get("remove"):
                faults.pop(unquote(removed["path"]), None)
        for action in actions:
            if added := action.get("add"):
                faults[unquote(added["path"])] = _fault(added)
            table |= {key: action[key] for key in _ACTIONS[1:] if action.get(key)}
    protocol, settings = table["protocol"], dict(table["metaData"].get("configuration") or {})
    unknown = sorted(set(protocol.get("readerFeatures") or []) - _FEATURES)
    if unknown or protocol["minReaderVersion"] > _READER_VERSION or "sidecar" in table:
        raise _Unreadable(f"newer features ({', '.join(unknown) or 'of its protocol'})")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _Unreadable("column mapping")
    if fault := next(filter(None, faults.values()), None):
        raise _Unreadable(fault)
    return list(faults)


def _fault(added: Action) -> str | None:
    path = unquote(added["path"])
    if (added.get("deletionVector") or {}).get("storageType"):
        return "deletion vectors"
    if re.match(r"/|\w+:/", path) or ".." in path.split("/"):
        return "files outside its folder"
    folders = {unquote(name.partition("=")[0]) for name in path.split("/")[:-1]}
    if not folders.issuperset(dict(added.get("partitionValues") or {})):
        return "partition values that are not in its folders' names"
    return None
