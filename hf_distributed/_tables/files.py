"""Finding the files that a path stands for, and opening them by what they hold."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from .._runtime.errors import InputError, some
from .._runtime.urls import absolute, is_local, redact, resolve

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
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


def is_path(source: object) -> bool:
    """Whether `source` is a path or a list of them."""
    paths = source if isinstance(source, list | tuple) else [source]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def find_files(source: Any) -> tuple[list[File], list[str]]:
    """The files of a path, folder, glob or list of them, and the roots that were named."""
    files: dict[str, File] = {}
    roots = []
    for given in source if isinstance(source, list | tuple) else [source]:
        try:
            for root, found in _expand(given):
                roots.append(root)
                files.update({file.url: file for file in found})
        except PermissionError:
            raise InputError(f"No permission to read {redact(given)}.") from None
    if not files:
        raise InputError(f"There are no data files in {redact(some(roots))}.")
    return list(files.values()), roots


def _expand(given: Any) -> Iterator[tuple[str, list[File]]]:
    fs, path = resolve(given)
    whole = absolute(given)

    def url_of(inner: str) -> str:
        if inner == path or is_local(fs):
            return whole if inner == path else inner
        # Keep what the user wrote around the path: credentials, and chained file systems.
        first, chain, rest = whole.partition("::")
        if first.endswith(path.rstrip("/")):
            return first.removesuffix(path.rstrip("/")) + inner + chain + rest
        return fs.unstrip_protocol(inner) + chain + rest

    if fs.exists(path):
        matches = [path]
    else:
        wild = re.search(r"[*?\[]", path)
        base = path[: path.rfind("/", 0, wild.start()) + 1] if wild else ""
        found = sorted(fs.glob(path)) if wild else []
        matches = [match for match in found if not _hidden(match.removeprefix(base))]
    if not matches:
        raise FileNotFoundError(f"No such file or folder: {redact(given)}")
    for match in matches:
        if not fs.isdir(match) or whole.startswith(("http://", "https://")):
            if is_local(fs) and not os.path.isfile(match):
                raise InputError(f"{match} is a pipe or a device. Save its data to a file first.")
            keys = () if match == path else _keys(match.removeprefix(base))
            yield url_of(match), [File(url_of(match), fs.size(match) or 0, keys)]
            continue
        files = []
        for inner, size in _walk(fs, match):
            keys = _keys(inner.removeprefix(match if match == path else base))
            files.append(File(url_of(inner), size, keys))
        yield url_of(match), files


def _walk(fs: Any, folder: str, depth: int = 0) -> Iterator[tuple[str, int]]:
    if depth > 32:
        raise InputError(f"The folders at {redact(folder)} nest without end. Remove the link.")
    for entry in sorted(fs.ls(folder, detail=True), key=lambda entry: entry["name"]):
        inner = entry["name"].rstrip("/")
        name = inner.rpartition("/")[2]
        if name in ("_delta_log", ".hoodie"):
            raise InputError(
                f"{redact(folder)} is a Delta or Hudi table, whose folder also holds deleted "
                "rows. Export it as plain Parquet."
            )
        if _hidden(name) or inner == folder.rstrip("/"):
            continue
        linked = entry.get("islink")
        if entry["type"] == "directory" or (linked and fs.isdir(inner)):
            yield from _walk(fs, inner, depth + 1)
        else:
            yield inner, fs.size(inner) if linked else entry["size"]


def _hidden(relative: str) -> bool:
    return any(
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith((".crc", "_$folder$"))
        for name in relative.split("/")
    )


def _keys(relative: str) -> tuple[tuple[str, str], ...]:
    pairs = (folder.partition("=") for folder in relative.split("/")[:-1] if "=" in folder)
    null = "__HIVE_DEFAULT_PARTITION__"
    return tuple((unquote(key), "" if value == null else unquote(value)) for key, _, value in pairs)


@contextmanager
def open_raw(file: File) -> Iterator[Any]:
    """Open the stored bytes. Damage found while they are read becomes an `InputError`."""
    fs, path = resolve(file.url)
    try:
        with open(path, "rb") if is_local(fs) else fs.open(path, "rb") as raw:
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
    return InputError(f"{file.name} is cut off or damaged ({cause}). Copy or export it again.")


@contextmanager
def open_bytes(file: File) -> Iterator[tuple[Any, bool]]:
    """Open the content of a file, and say whether it is being decompressed."""
    with open_raw(file) as raw, ExitStack() as stack:
        magic = raw.read(10)
        raw.seek(0)
        kind = next((k for k, mark in _COMPRESSIONS.items() if re.match(mark, magic)), None)
        stream: Any = raw
        if kind == "zip":
            stream = _only_member(file, raw)
        elif kind == "zstd":
            stream = pa.CompressedInputStream(raw, "zstd")
        elif kind:
            stream = {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(raw)
        yield stack.enter_context(stream), kind is not None


def _only_member(file: File, raw: Any) -> Any:
    try:
        archive = zipfile.ZipFile(raw)
        names = [n for n in archive.namelist() if not n.endswith("/") and not _hidden(n)]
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
