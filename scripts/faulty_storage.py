"""An object store, ``faulty://PATH``, that keeps its files at PATH on this machine's disk.

The package takes it for a remote store, so its requests go through the retries. The sweep can still
look at the files as it does at local ones.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, ClassVar

import fsspec
from fsspec.spec import AbstractBufferedFile

from hf_distributed._runtime.store.backends import DRAFT, draft_of

PREFIX = "faulty://"


class Refusal(OSError):
    """A store's reply, with its HTTP status."""

    def __init__(self, status: int) -> None:
        super().__init__(f"the store answered {status}")
        self.status = status

    def __reduce__(self) -> tuple:
        return Refusal, (self.status,)


class FaultyStorage(fsspec.AbstractFileSystem):
    """Each request runs within ``around(verb, path)``, which may raise before or after it."""

    protocol, root_marker = "faulty", "/"
    around: ClassVar[Callable[[str, str], AbstractContextManager]] = staticmethod(
        lambda verb, path: nullcontext()
    )

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self.around("list", path := self._strip_protocol(path)):
            if found := _describe(Path(path)):
                return found
        raise FileNotFoundError(path)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list:
        with self.around("list", path := self._strip_protocol(path)):
            inside = sorted(Path(path).iterdir()) if os.path.isdir(path) else [Path(path)]
            entries = list(filter(None, map(_describe, inside)))
        if not entries:
            raise FileNotFoundError(path)
        return entries if detail else [entry["name"] for entry in entries]

    def find(self, path: str, withdirs: bool = False, **_: Any) -> list[str]:
        with self.around("list", path := self._strip_protocol(path)):
            return [path] if os.path.isfile(path) else _files_under(path)

    def cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        with self.around("read", path := self._strip_protocol(path)):
            return Path(path).read_bytes()[start:end]

    def _open(self, path: str, mode: str = "rb", **options: Any) -> AbstractBufferedFile:
        assert mode == "rb", "files are written whole"
        return AbstractBufferedFile(self, path, cache_type=options.get("cache_type", "readahead"))

    def pipe_file(self, path: str, value: bytes, **_: Any) -> None:
        with self.around("write", path := self._strip_protocol(path)):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            Path(draft := draft_of(path)).write_bytes(value)
            os.replace(draft, path)

    def put_file(self, source: str, path: str, **_: Any) -> None:
        self.pipe_file(path, Path(source).read_bytes())

    def rm(self, path: str, recursive: bool = False, **_: Any) -> None:
        with self.around("remove", path := self._strip_protocol(path)):
            for file in [path, *(_files_under(path) if recursive else [])]:
                with suppress(FileNotFoundError, IsADirectoryError):
                    os.remove(file)

    def rm_file(self, path: str) -> None:
        self.rm(path)


def _files_under(folder: str) -> list[str]:
    found = ((root, name) for root, _, names in os.walk(folder) for name in names)
    return [f"{root}/{name}" for root, name in found if not DRAFT.fullmatch(name)]


def _describe(path: Path) -> dict[str, Any] | None:
    """As on S3, a folder exists only while it holds a file, and an upload only once it is whole."""
    with suppress(FileNotFoundError):
        if path.is_file() and not DRAFT.fullmatch(path.name):
            return {"name": str(path), "type": "file", "size": path.stat().st_size}
        if any(not DRAFT.fullmatch(name) for *_, names in os.walk(path) for name in names):
            return {"name": str(path), "type": "directory", "size": 0}
    return None


fsspec.register_implementation("faulty", FaultyStorage)
