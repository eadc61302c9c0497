"""Delta, Iceberg and Hudi tables, whose folders also hold the files of deleted rows."""

import os
import posixpath
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress

from fsspec import AbstractFileSystem

from ..._runtime.errors import InputError
from ..._runtime.store.backends import is_web
from ..._runtime.store.urls import is_local, redact, relocate
from . import delta
from .patterns import hidden

# The subfolder by which the root of each kind of table is known.
MARKS = {delta.LOG: "Delta", ".hoodie": "Hudi", "metadata": "Iceberg"}
_ICEBERG_METADATA = re.compile(r"\.metadata\.json(\.gz)?$")


class VersionedTables:
    """The tables that the inputs of one call lie in. Each is looked for, and read, once."""

    def __init__(self) -> None:
        self._marked: dict[tuple[int, str], bool] = {}
        self._live: dict[tuple[int, str], set[str]] = {}
        self._warned = False

    def current(
        self,
        fs: AbstractFileSystem,
        url: str,
        base: str,
        files: list[str],
        seen: Iterable[str],
        whole: bool,
    ) -> list[str]:
        """Those of `files` that hold current rows. Refuses if that cannot be told.

        The search for `url` found them under the folder `base`, and met the paths `seen` on its
        way. `whole` says that it took the whole folder.
        """
        below = {path for path in seen if posixpath.basename(path) in MARKS}
        real = self._real(fs, base)
        paths = {file: real + file[len(base) :] for file in files}
        for mark in sorted({real + path[len(base) :] for path in below} | self._above(fs, real)):
            root, name = posixpath.split(mark)
            inside = {file: path for file, path in paths.items() if _within(root, path)}
            # A table's data is Parquet or ORC, so a CSV file that is kept beside it is no part.
            beside = len(root) < len(real) or not whole
            if not inside or (beside and not any(f.endswith((".parquet", ".orc")) for f in inside)):
                continue
            if not self._is_mark(fs, mark):
                continue
            shown = redact(relocate(url, root))
            if name != delta.LOG:
                raise InputError(
                    f"{shown} is a table of {MARKS[name]}, whose folder also holds deleted rows. "
                    "Export it as plain Parquet, or pass the list of its current files."
                )
            live = self._live_files(fs, root, shown)
            if whole and (lost := {p for p in live if _within(real, p)} - set(inside.values())):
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
        for mark in self._above(fs, folder):
            root, name = posixpath.split(mark)
            if name == delta.LOG and _within(root, path) and self._is_mark(fs, mark):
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

    def _is_mark(self, fs: AbstractFileSystem, mark: str) -> bool:
        key = id(fs), mark
        if key not in self._marked:
            self._marked[key] = False
            with suppress(OSError):  # we may have no right to look above the input
                self._marked[key] = fs.isdir(mark) and (
                    MARKS[posixpath.basename(mark)] != "Iceberg"
                    or any(map(_ICEBERG_METADATA.search, fs.ls(mark, detail=False)))
                )
        return self._marked[key]

    def _live_files(self, fs: AbstractFileSystem, root: str, shown: str) -> set[str]:
        if (id(fs), root) not in self._live:
            self._live[id(fs), root] = delta.live_files(fs, root, shown)
        return self._live[id(fs), root]


def _within(folder: str, path: str) -> bool:
    return path.startswith(f"{folder}/") and not hidden(path[len(folder) + 1 :])
