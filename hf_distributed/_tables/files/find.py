"""Finding the files that a path stands for, and opening them by what they hold."""

import bz2
import glob
import gzip
import lzma
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from fsspec import AbstractFileSystem
from fsspec.utils import glob_translate

from ..._runtime.errors import InputError, some, warn
from ..._runtime.store import backends
from ..._runtime.store.memo import remembered
from ..._runtime.store.reader import open_sparingly
from ..._runtime.store.retries import retried
from ..._runtime.store.urls import PathLike, absolute, is_local, redact, relocate, resolve
from ..user_types import TableLike
from .compression import compression_of, open_hadoop
from .lakehouse import Listing, VersionedTables, hidden

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class File:
    """One input file. `keys` are the name=value folders above it."""

    url: str
    size: int
    keys: tuple[tuple[str, str], ...] = ()

    @property
    def name(self) -> str:
        """The URL, fit to be shown."""
        return redact(self.url)


def are_paths(source: object) -> bool:
    """Whether `source` is a path or a list of them."""
    paths = source if isinstance(source, list | tuple) else [source]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def find_files(source: TableLike) -> tuple[list[File], list[str]]:
    """The files of a path, folder, glob or list of them, and the roots that were named."""
    files: dict[str, File] = {}
    roots: list[str] = []
    tables = VersionedTables()
    for given in source if isinstance(source, list | tuple) else [source]:
        try:
            ask = partial(_expand, given, tables)
            local = is_local(resolve(given)[0])
            named, expanded = ask() if local else remembered(os.fspath(given), ask)
            roots += named
            files.update({file.url: file for file in expanded})
        except PermissionError:
            raise InputError(f"No permission to read {redact(given)}.") from None
    if not files:
        raise InputError(f"There are no data files in {redact(some(roots))}.")
    return list(files.values()), roots


def _expand(given: PathLike, tables: VersionedTables) -> tuple[list[str], list[File]]:
    """The URLs that one path or glob names, and the data files at or under them."""
    fs, path = resolve(given)
    url = absolute(given)

    def url_of(inner: str) -> str:
        return url if inner == path else inner if is_local(fs) else relocate(url, inner)

    listing = _search(fs, path, given)
    if listing.whole and not listing.folders:
        tables.warn_if_replaced(fs, url, path)
        return [url], [File(url, listing.sizes[path])]
    while (current := tables.current(fs, url, listing)) is None:
        listing = _search(fs, path, given)
    files = [
        File(url_of(file), listing.sizes[file], _keys(file.removeprefix(f"{listing.base}/")))
        for file in current
    ]
    named = listing.folders.union(current)
    return [url_of(match) for match in listing.matches if match in named], files


def _search(fs: AbstractFileSystem, path: str, given: PathLike) -> Listing:
    """List what a path or a glob stands for."""
    if backends.exists(fs, path):
        listing = Listing(path.rstrip("/"), [path], [], covers=None)
    else:
        listing = _match_glob(fs, path)
    if not listing.matches:
        raise FileNotFoundError(f"No such file or folder: {redact(given)}")
    for match in listing.matches:
        if is_local(fs) and os.path.isfile(match):
            listing.sizes[match] = os.path.getsize(match)
        elif backends.is_folder(fs, match):
            listing.folders.add(match)
            listing.sizes.update(_walk(fs, match, listing.seen))
        elif not is_local(fs):
            listing.sizes[match] = backends.file_size(fs, match)
        elif os.path.lexists(match):  # if not, it was a writer's temporary file
            raise InputError(f"{match} is a pipe or a device. Save its data to a file first.")
    return listing


def _walk(
    fs: AbstractFileSystem, folder: str, seen: list[str], depth: int = 0
) -> Iterator[tuple[str, int]]:
    """The data files under `folder`, with their sizes. Every path met is added to `seen`."""
    if depth > 32:
        raise InputError(f"The folders at {redact(folder)} nest without end. Remove the link.")
    for inner, entry in backends.list_details(fs, folder):
        seen.append(inner)
        if hidden(inner.rpartition("/")[2]):
            continue
        linked = entry.get("islink") or entry["type"] == "link"
        if entry["type"] == "directory" or (linked and backends.is_folder(fs, inner)):
            yield from _walk(fs, inner, seen, depth + 1)
        else:
            yield inner, backends.file_size(fs, inner) if linked else entry["size"]


def _keys(relative: str) -> tuple[tuple[str, str], ...]:
    pairs = (folder.partition("=") for folder in relative.split("/")[:-1] if "=" in folder)
    null = "__HIVE_DEFAULT_PARTITION__"
    return tuple((unquote(key), "" if value == null else unquote(value)) for key, _, value in pairs)


@contextmanager
def open_raw(file: File) -> Iterator[Any]:
    """Open the stored bytes. Damage found while they are read becomes an `InputError`."""
    fs, path = resolve(file.url)
    try:
        with open_sparingly(fs, path, file.size) as raw:
            yield raw
    except FileNotFoundError:
        raise FileNotFoundError(f"No such file: {file.name}") from None
    except PermissionError:
        raise InputError(f"No permission to read {file.name}.") from None
    except (OSError, *_DAMAGE) as error:
        # Decoders raise a bare OSError. A failing disk or network is not the input's fault.
        plain = type(error) in (OSError, gzip.BadGzipFile) and not getattr(error, "errno", None)
        if isinstance(error, MemoryError) or not (plain or isinstance(error, _DAMAGE)):
            raise
        raise damaged(file, error) from None


def damaged(file: File, error: Exception) -> InputError:
    """The error for a file that its own format's decoder rejects."""
    cause = redact(error).strip()[:200]
    if "requires too much memory" in cause:
        return InputError(
            f"{file.name} is zstd with a window beyond the limit of 128 MiB. Unpack it with "
            "`zstd -d --long=31`, or pack it again with `zstd -dc --long=31 FILE | zstd -o NEW`."
        )
    return InputError(f"{file.name} is cut off or damaged ({cause}). Copy or export it again.")


@contextmanager
def open_bytes(file: File) -> Iterator[tuple[Any, bool]]:
    """Open the content of a file, and say whether it is being decompressed."""
    with open_raw(file) as raw, ExitStack() as stack:
        kind = compression_of(file.url.lower(), raw.read(10))
        raw.seek(0)
        stream: Any = raw
        if kind == "zip":
            stream = _only_member(file, raw)
        elif kind in ("zstd", "lz4"):
            stream = pa.CompressedInputStream(raw, kind)
        elif kind in ("gzip", "bz2", "xz"):
            stream = {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(raw)
        elif kind:
            stream = open_hadoop(file.name, raw, kind)
        yield stack.enter_context(stream), kind is not None


def _only_member(file: File, raw: Any) -> Any:
    try:
        archive = zipfile.ZipFile(raw)
        names = [n for n in archive.namelist() if not n.endswith("/") and not hidden(n)]
        if len(names) == 1:
            return archive.open(names[0])
    except (RuntimeError, ValueError, OSError) as error:  # a password, or a bad directory
        raise damaged(file, error) from None
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(f"{file.name} is a spreadsheet (xlsx or ods). Save the sheet as CSV.")
    raise InputError(
        f"{file.name} is an archive of {len(names)} files ({some(names)}). Unpack it and "
        "name the one to read."
    )


def _match_glob(fs: AbstractFileSystem, pattern: str) -> Listing:
    """The paths that match, under the folder at which the wildcards start.

    A name that exists as written stands for itself: in ``run[1]/*.csv`` the brackets are a pattern
    only if there is no folder called ``run[1]``.
    """
    base, names = "", pattern.split("/")
    while len(names) > 1 and (
        not glob.has_magic(names[0]) or backends.is_folder(fs, base + names[0])
    ):
        base += names.pop(0) + "/"
    seen: list[str] = []
    refused: list[str] = []
    candidates = []
    if backends.is_web(fs) and any(map(glob.has_magic, names)):
        candidates = sorted(retried(fs.glob, pattern))
    elif any(map(glob.has_magic, names)):
        depth = None if any("**" in name for name in names) else len(names)
        candidates = seen = sorted(backends.list_tree(fs, base, depth, refused))
    present = {path.rpartition("/")[2] for path in seen}
    names = [glob.escape(name) if name in present else name for name in names]
    wanted = _matcher(names)

    def taken(path: str, test: Callable[[str], object]) -> bool:
        relative = path.removeprefix(base)
        return path.startswith(base) and not hidden(relative) and bool(test(relative))

    def covers(relative: str) -> bool:
        return any(map(wanted, accumulate(relative.split("/"), posixpath.join)))

    for folder in refused:
        if any(taken(folder, _matcher(names[:count])) for count in range(1, len(names))):
            warn(f"No permission to list {redact(folder)}, so any files in it are left out.")
    test = bool if backends.is_web(fs) else wanted  # a web server's links are matched already
    return Listing(base[:-1], [path for path in candidates if taken(path, test)], seen, covers)


def _matcher(names: list[str]) -> Callable[[str], object]:
    return re.compile(glob_translate("/".join(names))).match
