"""Delta, Iceberg and Hudi tables, whose folders also hold the files of deleted rows.

A Delta table's log is read through fsspec, so it needs no credentials or libraries beyond those of
the data. A table whose rows are not simply those of its live files is refused.

A writer adds its files and then commits, so only a listing that is made after the log was read is
sure to have every file of that version.
"""

import json
import os
import posixpath
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ..._runtime.errors import InputError
from ..._runtime.store.backends import is_folder, is_web, list_folder, read_whole
from ..._runtime.store.pool import in_order
from ..._runtime.store.urls import is_local, redact, relocate

LOG = "_delta_log"

_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_READER_VERSION = 3
_LOG_READINGS = 3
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
# The subfolder by which the root of each kind of table is known.
MARKS = {LOG: "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}
_ICEBERG_METADATA = re.compile(r"\.metadata\.json(\.gz)?$")


class _Unreadable(Exception):
    """Says what the table has that keeps us from knowing its rows."""


class _Gap(Exception):
    """A commit is missing from the log, or from a listing that a writer overtook."""


@dataclass
class Listing:
    """What the search for one path or glob found under the folder `base`."""

    base: str
    matches: list[str]
    seen: list[str]  # every path that it met on its way
    covers: Callable[[str], bool] | None  # whether a glob takes this file, given relative to `base`
    folders: set[str] = field(default_factory=set)  # those among the matches
    sizes: dict[str, int] = field(default_factory=dict)  # of the data files

    @property
    def whole(self) -> bool:
        """Whether it took all of `base`, which may also be a single file."""
        return self.covers is None


def live_files(fs: AbstractFileSystem, root: str, shown: str) -> set[str]:
    """The paths of the files in the latest version of the table at `root`, called `shown`."""
    try:
        return {f"{root}/{path}" for path in _latest(fs, f"{root}/{LOG}")}
    except PermissionError:
        raise InputError(
            f"No permission to read the log of the Delta table {shown}, which says what its rows "
            f"are. Allow reading and listing {LOG}."
        ) from None
    except _Unreadable as error:
        cause = str(error)
    except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException):
        cause = "a damaged log"
    raise InputError(
        f"{shown} is a Delta table with {cause}, so its files may not be its rows. Export it as "
        "plain Parquet."
    )


def _latest(fs: AbstractFileSystem, log: str) -> list[str]:
    for _ in range(_LOG_READINGS):
        # A writer may add commits while they are listed, and clear old ones away afterwards.
        with suppress(_Gap, FileNotFoundError):
            return _replay(_actions(fs, log))
    raise _Unreadable("a log that lacks some commits, or has checkpoints of a newer kind")


def _actions(fs: AbstractFileSystem, log: str) -> Iterator[list[Action]]:
    """The newest whole checkpoint, and then each later commit."""
    commits: dict[int, str] = {}
    checkpoints: dict[tuple[int, int], list[str]] = defaultdict(list)
    for path in list_folder(fs, log):
        name = path.rpartition("/")[2]
        if match := _COMMIT.fullmatch(name):
            commits[int(match[1])] = path
        elif match := _CHECKPOINT.fullmatch(name):
            checkpoints[int(match[1]), int(match[2] or 1)].append(path)
    whole = [key for key, paths in checkpoints.items() if len(paths) == key[1]]
    newest = max(whole, default=(-1, 0))
    later = range(newest[0] + 1, max(commits, default=-1) + 1)
    if any(version not in commits for version in later):
        raise _Gap
    for path in checkpoints[newest]:
        file = pq.ParquetFile(pa.BufferReader(read_whole(fs, path)))
        columns = [name for name in _ACTIONS if name in file.schema_arrow.names]
        for batch in file.iter_batches(columns=columns, use_threads=False):
            yield batch.to_pylist()
    for version in later:
        yield [json.loads(line) for line in read_whole(fs, commits[version]).splitlines() if line]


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


class VersionedTables:
    """The tables that the inputs of one call lie in. Each is looked for, and read, once."""

    def __init__(self) -> None:
        self._marked: dict[tuple[int, str], bool] = {}
        self._live: dict[tuple[int, str], set[str]] = {}
        self._warned = False

    def current(self, fs: AbstractFileSystem, url: str, listing: Listing) -> list[str] | None:
        """The files of the listing of `url` that hold current rows. Refuses if that cannot be told.

        None means that the listing may be older than a log, and must be made again.
        """
        base, files, whole = listing.base, list(listing.sizes), listing.whole
        below = {path for path in listing.seen if posixpath.basename(path) in MARKS}
        read_before = set(self._live)
        real = self._real(fs, base)
        paths = {file: real + file[len(base) :] for file in files}
        possible = {}
        for mark in sorted({real + path[len(base) :] for path in below} | self._above(fs, real)):
            root = posixpath.dirname(mark)
            inside = {file: path for file, path in paths.items() if _within(root, path)}
            # A table's data is Parquet or ORC, so a CSV file that is kept beside it is no part.
            beside = len(root) < len(real) or not whole
            if inside and (not beside or any(f.endswith((".parquet", ".orc")) for f in inside)):
                possible[mark] = inside
        for mark in self._marks_among(fs, list(possible)):
            (root, name), inside = posixpath.split(mark), possible[mark]
            shown = redact(relocate(url, root))
            if name != LOG:
                raise InputError(
                    f"{shown} is a table of {MARKS[name]}, whose folder also holds deleted rows. "
                    "Export it as plain Parquet, or pass the list of its current files."
                )
            live = self._live_files(fs, root, shown)
            unlisted = (path for path in live.difference(inside.values()) if _within(real, path))
            covers = listing.covers or bool
            if lost := {path for path in unlisted if covers(path[len(real) + 1 :])}:
                if (id(fs), root) not in read_before:
                    return None
                raise InputError(
                    f"The Delta table {shown} lacks {len(lost):,} of its files, such as "
                    f"{min(lost).removeprefix(root + '/')}. Copy or export it again."
                )
            files = [file for file in files if file not in inside or inside[file] in live]
            if not files:
                raise InputError(
                    f"No current rows of the Delta table {shown} are in {redact(url)}."
                )
        return files

    def warn_if_replaced(self, fs: AbstractFileSystem, url: str, file: str) -> None:
        """A file that is named outright is read, but the user should know if it is out of date."""
        if self._warned or not file.endswith(".parquet"):
            return
        folder = self._real(fs, posixpath.dirname(file))
        path = f"{folder}/{posixpath.basename(file)}"
        logs = [
            mark
            for mark in sorted(self._above(fs, folder))
            if posixpath.basename(mark) == LOG and _within(posixpath.dirname(mark), path)
        ]
        for root in map(posixpath.dirname, self._marks_among(fs, logs)):
            shown = redact(relocate(url, root))
            try:
                if path in self._live_files(fs, root, shown):
                    continue
                problem = f"{redact(url)} is not in the latest version of the Delta table "
                problem += f"{shown}. Name the table's folder to read its current rows."
            except InputError as error:
                problem = str(error)
            self._warned = True
            warnings.warn(problem, stacklevel=2)

    @staticmethod
    def _real(fs: AbstractFileSystem, folder: str) -> str:
        # A link to a partition would hide the table that is above it.
        return os.path.realpath(folder or "/").rstrip("/") if is_local(fs) else folder

    @staticmethod
    def _above(fs: AbstractFileSystem, folder: str) -> set[str]:
        """Where the marks would be, if `folder` or a folder above it were a table."""
        names = [] if is_web(fs) else folder.split("/")
        roots = ("/".join(names[:depth]) for depth in range(1, len(names) + 1))
        return {f"{root}/{mark}" for root in roots if root for mark in MARKS}

    def _marks_among(self, fs: AbstractFileSystem, places: list[str]) -> list[str]:
        """The places that do hold a mark. An object store is asked about them all together."""
        new = [place for place in places if (id(fs), place) not in self._marked]
        answers = in_order(partial(_is_mark, fs), new, len(new) if fs.async_impl else 1)
        self._marked |= {(id(fs), place): found for place, found in zip(new, answers, strict=True)}
        return [place for place in places if self._marked[id(fs), place]]

    def _live_files(self, fs: AbstractFileSystem, root: str, shown: str) -> set[str]:
        if (id(fs), root) not in self._live:
            self._live[id(fs), root] = live_files(fs, root, shown)
        return self._live[id(fs), root]


def _is_mark(fs: AbstractFileSystem, mark: str) -> bool:
    """Whether the folder `mark` exists and makes a table of its parent."""
    root, name = posixpath.split(mark)
    iceberg = MARKS[name] == "Iceberg"
    try:
        return is_folder(fs, mark) and (
            not iceberg or any(map(_ICEBERG_METADATA.search, list_folder(fs, mark)))
        )
    except PermissionError:
        try:
            names = {posixpath.basename(path) for path in list_folder(fs, root)}
        except PermissionError:  # we need no right to look above the input
            return False
        if not iceberg:
            return name in names
        if names >= {name, "data"}:  # alone, so common a name is no sign of a table
            raise InputError(
                f"No permission to list {redact(mark)}, which would tell if its folder is a table "
                "of Iceberg. Allow that, or pass the list of the files to read."
            ) from None
        return False


def hidden(relative: str) -> bool:
    """Whether a path has a name that Spark and Arrow would skip."""
    return any(
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith((".crc", "_$folder$"))
        for name in relative.split("/")
    )


def _within(folder: str, path: str) -> bool:
    return path.startswith(f"{folder}/") and not hidden(path[len(folder) + 1 :])
