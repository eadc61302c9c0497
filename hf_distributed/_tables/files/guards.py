"""Checks that come before a format's own library is given a file."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import IO
from xml.parsers import expat

import psutil
from dask.utils import format_bytes

from ..._runtime.errors import InputError
from ..._runtime.limits import MAX_ARRAY_BYTES
from ..._runtime.store.urls import redact

_PROLOG_BYTES = 2**20


class _RootReached(Exception):
    """Ends the parsing of an XML prolog."""


def import_extra(module: str, extra: str, what: str) -> ModuleType:
    """Import an optional library, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {what} needs {module.partition('.')[0]}. Install it with "
            f"pip install 'hf-distributed[{extra}]'."
        ) from None


@contextmanager
def parsing(name: str, form: str) -> Iterator[None]:
    """Blame the file for what a parser raises. On bad input they raise errors of every kind."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # a failing disk or network
            raise
        cause = f"{type(error).__name__}: {redact(error).strip()[:200]}"
        raise InputError(f"{name} is not valid {form} ({cause}). Export it again.") from None


def check_size(name: str, size: int, limit: int, cure: str) -> None:
    """Refuse content of `size` bytes that is past its limit."""
    if size > limit:
        raise InputError(f"{name} expands to more than the limit of {format_bytes(limit)}. {cure}")


def check_held(name: str, size: int, cure: str) -> None:
    """Refuse arrays of `size` bytes that are past the limit, or too large for this machine."""
    # Reading makes about one more copy.
    check_size(name, size, min(MAX_ARRAY_BYTES, psutil.virtual_memory().total // 2), cure)


def expanded_bytes(archive: zipfile.ZipFile) -> int:
    """The size of an archive's content. `zipfile` never yields more than a member declares."""
    return sum(member.file_size for member in archive.infolist())


def refuse_entities(name: str, stream: IO[bytes]) -> None:
    """Refuse XML that declares entities, which can expand without bound or name other files."""

    def declared(*_: object) -> None:
        raise InputError(
            f"{name} declares XML entities, and the limit is none. Remove its <!DOCTYPE ...>, "
            "or export it again."
        )

    def reached(*_: object) -> None:
        raise _RootReached

    parser = expat.ParserCreate()
    parser.EntityDeclHandler, parser.StartElementHandler = declared, reached
    # Declarations come before the root. Malformed XML is for the format's reader to report.
    with suppress(_RootReached, expat.ExpatError):
        while data := stream.read(_PROLOG_BYTES):
            parser.Parse(data)
