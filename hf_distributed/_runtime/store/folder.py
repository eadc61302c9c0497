"""Folders of files, and single files, that are written whole and checked when read."""

import os
import posixpath
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from operator import sub
from typing import IO, Any

import numpy as np
import xxhash
from fsspec import AbstractFileSystem

from ..errors import DamagedError, InputError
from . import backends
from .pool import finish_writes, start_write
from .urls import PathLike, absolute, is_local, redact, resolve

Entry = dict[str, Any]  # a file's path, size and checksum, and where its raw columns lie
WHOLE_BYTES = 2**24  # a file that may be of any size is moved in chunks this large
_ONE_READ = 2**30  # Linux returns under 2 GiB from one call, and macOS refuses to be asked for more


def checksum(*buffers: Any) -> str:
    """The XXH3 hash of the buffers, end to end."""
    return checksum_of(buffers)


def checksum_of(buffers: Iterable[Any]) -> str:
    """`checksum`, of buffers that need not all be in memory at once."""
    digest = xxhash.xxh3_64()
    for buffer in buffers:
        digest.update(buffer)
    return digest.hexdigest()


class Folder:
    """A folder at a path or fsspec URL. Only the URL travels to workers.

    Subclasses supply another medium; `open_folder` picks the right one.
    """

    shared = True  # whether other processes can reach it
    seek_bytes = 2**18  # a gap smaller than this is quicker to read than to skip

    def __init__(self, url: str) -> None:
        self.url = url

    def __str__(self) -> str:
        return redact(self.url)

    def _locate(self, name: str) -> tuple[AbstractFileSystem, str]:
        finish_writes()  # a request must see what its own thread has written
        return self._address(name)

    def _address(self, name: str) -> tuple[AbstractFileSystem, str]:
        fs, root = resolve(self.url)
        return fs, f"{root.rstrip('/')}/{name}".rstrip("/")

    def exists(self, name: str = "") -> bool:
        fs, path = self._locate(name)
        return backends.exists(fs, path)

    def size(self, name: str) -> int:
        fs, path = self._locate(name)
        return backends.file_size(fs, path)

    def names(self, name: str = "") -> list[str]:
        """What lies directly inside. A plain file lists itself."""
        fs, path = self._locate(name)
        try:
            paths = backends.list_folder(fs, path)
        except NotADirectoryError:
            raise InputError(f"{self} lies under a file. Choose another path.") from None
        return sorted(item.rsplit("/", 1)[-1] for item in paths)

    def read(self, name: str) -> Any:
        fs, path = self._locate(name)
        return backends.read_whole(fs, path)

    def read_ranges(self, name: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
        fs, path = self._locate(name)
        contents = [b""] * len(starts)
        # HTTP has no empty range: asking for one returns the whole file, or an error.
        asked = [k for k in range(len(starts)) if starts[k] < stops[k]]
        spans = [starts[k] for k in asked], [stops[k] for k in asked]
        for k, item in zip(asked, backends.read_spans(fs, path, *spans), strict=True):
            if not isinstance(item, Exception):
                contents[k] = item
            elif starts[k] < self.size(name):  # past the end, a local file gives no bytes too
                raise item
        return contents

    def write(self, name: str, *buffers: Any) -> None:
        """Write a file so that a reader sees all of it or none."""
        fs, path = self._address(name)
        write = partial(backends.write_whole, fs, path, b"".join(buffers))
        if fs.async_impl:
            start_write(write)
        else:
            write()

    def remove(self, name: str) -> None:
        backends.remove_tree(*self._locate(name))

    def put(self, name: str, data: Any) -> Entry:
        """Write a file and describe it for a manifest."""
        self.write(name, data)
        return {"path": name, "bytes": len(data), "checksum": checksum(data)}

    def put_file(self, name: str, file: IO[bytes]) -> Entry:
        """`put` the content of an open file, which need not fit in memory."""
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if size <= WHOLE_BYTES or not self.shared:
            return self.put(name, file.read())
        digest = xxhash.xxh3_64()
        with backends.open_draft(*self._locate(name)) as draft:
            while chunk := file.read(WHOLE_BYTES):
                digest.update(chunk)
                draft.write(chunk)
        return {"path": name, "bytes": size, "checksum": digest.hexdigest()}

    def get_chunks(self, entry: Entry) -> Iterator[Any]:
        """`get` a file in chunks. It is verified only once they have all been read."""
        name, size = entry["path"], entry["bytes"]
        if size <= WHOLE_BYTES or not self.shared or backends.is_web(self._locate(name)[0]):
            yield self.get(entry)  # a web server may not serve ranges
            return
        digest = xxhash.xxh3_64()
        try:
            for at in range(0, size, WHOLE_BYTES):
                (chunk,) = self.get_ranges(name, [at], [min(at + WHOLE_BYTES, size)])
                digest.update(chunk)
                yield chunk
        except (IsADirectoryError, NotADirectoryError):
            raise self.damaged(name, "is missing") from None
        if self.size(name) != size or digest.hexdigest() != entry["checksum"]:
            raise self.damaged(name)

    def get(self, entry: Entry) -> Any:
        """Read the file of a manifest entry, and verify it."""
        try:
            data = self.read(entry["path"])
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise self.damaged(entry["path"], "is missing") from None
        if len(data) != entry["bytes"] or checksum(data) != entry["checksum"]:
            raise self.damaged(entry["path"])
        return data

    def get_ranges(self, name: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
        """Read byte ranges that must exist. The caller verifies their content."""
        try:
            contents = self.read_ranges(name, starts, stops)
        except FileNotFoundError:
            raise self.damaged(name, "is missing") from None
        if sum(map(len, contents)) != sum(stops) - sum(starts):
            raise self.damaged(name, "is cut short")
        return contents

    def fault(self, entry: Entry) -> str | None:
        """What is wrong with a stored file, if anything."""
        try:
            for _ in self.get_chunks(entry):
                pass
        except DamagedError as error:
            return str(error)
        return None

    def damaged(self, name: str, how: str = "does not match its checksum") -> DamagedError:
        return DamagedError(
            f"{self}/{name} {how}. Repeat the call that made {self} to rebuild that file, "
            "or load the folder again if it was overwritten."
        )


class LocalFolder(Folder):
    """A folder on this machine's file system, read without fsspec's overhead."""

    seek_bytes = 512

    def read(self, name: str) -> Any:
        with open(f"{self.url}/{name}", "rb") as file:
            # NumPy asks the kernel for huge pages, which makes large reads twice as fast.
            data = np.empty(os.fstat(file.fileno()).st_size, np.uint8)
            return data[: file.readinto(data.data)].data

    def read_ranges(self, name: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
        with open(f"{self.url}/{name}", "rb") as file:
            return _read_ranges(file, starts, stops)

    def write(self, name: str, *buffers: Any) -> None:
        path = f"{self.url}/{name}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        draft = backends.draft_of(path)
        try:
            with open(draft, "wb") as file:
                file.writelines(buffers)
            os.replace(draft, path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(draft)


def _read_ranges(file: IO[bytes], starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
    sizes = list(map(sub, stops, starts))
    if hasattr(os, "pread") and max(sizes, default=0) <= _ONE_READ:
        # There may be a hundred thousand short ranges, so no Python runs between two of them.
        contents = list(map(os.pread, repeat(file.fileno()), sizes, starts))
        if sum(map(len, contents)) == sum(sizes):
            return contents
    contents = []
    for start, size in zip(starts, sizes, strict=True):
        file.seek(start)
        contents.append(file.read(size))  # this goes on after a short read, until the file ends
    return contents


class MemoryFolder(Folder):
    """A folder held by this process, for small results that nobody asked to store."""

    shared = False
    seek_bytes = 512

    def __init__(self) -> None:
        super().__init__("(memory)")
        self.files: dict[str, bytes] = {}

    def _under(self, name: str) -> list[str]:
        return [key for key in list(self.files) if f"{key}/".startswith(f"{name}/") or not name]

    def exists(self, name: str = "") -> bool:
        return bool(self._under(name))

    def size(self, name: str) -> int:
        return len(self.read(name))

    def names(self, name: str = "") -> list[str]:
        return sorted({key[len(name) :].lstrip("/").split("/")[0] for key in self._under(name)})

    def read(self, name: str) -> Any:
        if name not in self.files:
            raise FileNotFoundError(name)
        return self.files[name]

    def read_ranges(self, name: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
        data = self.read(name)
        return [data[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def write(self, name: str, *buffers: Any) -> None:
        self.files[name] = b"".join(buffers)

    def remove(self, name: str) -> None:
        for key in self._under(name):
            del self.files[key]


class PrivateFolder(Folder):
    """Files that one thread writes once, in a temporary file that has no name.

    So nothing can remove them while they are in use, and they go when this process does. Pickling
    gives a `MemoryFolder` with the same files.
    """

    shared = False

    def __init__(self) -> None:
        super().__init__("(temporary file)")
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.spans: dict[str, tuple[int, int]] = {}
        self.lock = threading.Lock()  # where there is no pread, readers share the file's position
        weakref.finalize(self, self.file.close)

    def read(self, name: str) -> Any:
        return self.read_ranges(name, [0], [self.spans[name][1]])[0]

    def read_ranges(self, name: str, starts: Sequence[int], stops: Sequence[int]) -> list[bytes]:
        origin = self.spans[name][0]
        starts, stops = ([origin + at for at in edges] for edges in (starts, stops))
        with self.lock:
            return _read_ranges(self.file, starts, stops)

    def write(self, name: str, *buffers: Any) -> None:
        origin = self.file.seek(0, os.SEEK_END)
        self.spans[name] = origin, sum(map(self.file.write, buffers))
        self.file.flush()

    def __reduce__(self) -> tuple:
        return MemoryFolder, (), {"files": {name: self.read(name) for name in self.spans}}


def folder_state(folder: Folder) -> dict[str, Any]:
    """A folder as plain data, for a pickle."""
    if isinstance(folder, MemoryFolder):
        return {"files": folder.files}
    return {"url": folder.url, "local": isinstance(folder, LocalFolder)}


def folder_from_state(state: dict[str, Any]) -> Folder:
    """Undo `folder_state`. No store is reached, since a scheduler unpickles these too."""
    if "url" in state:
        return LocalFolder(state["url"]) if state["local"] else Folder(state["url"])
    folder = MemoryFolder()
    folder.files = state["files"]
    return folder


def open_folder(where: PathLike | Folder) -> Folder:
    """The folder at a path or URL, whether or not it exists yet."""
    if isinstance(where, Folder):
        return where
    return (LocalFolder if is_local(resolve(where)[0]) else Folder)(absolute(where))


def check_file(path: PathLike, what: str, suffixes: tuple[str, ...]) -> str:
    """The file's URL. The suffix is required, so that a slip cannot replace a user's data."""
    url = absolute(path)
    fs, inner = resolve(url)
    if not inner.lower().endswith(suffixes) or backends.is_folder(fs, inner):
        raise InputError(
            f"The {what} {redact(url)} must be a file whose name ends in {suffixes[0]}."
        )
    return url


def write_file(url: str, data: bytes) -> None:
    """Write all of the file or none of it. An earlier file is replaced."""
    name = posixpath.basename(resolve(url)[1])
    try:
        open_folder("".join(url.rsplit(name, 1))).write(name, data)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {redact(url)}: {redact(error)}.") from None
