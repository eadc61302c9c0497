"""Writing a result that is one file, such as a report, at a path or URL."""

import posixpath

from ..errors import InputError
from .folder import open_folder
from .urls import PathLike, absolute, redact, resolve


def check_file(path: PathLike, what: str, suffixes: tuple[str, ...]) -> str:
    """The file's URL. The suffix is required, so that a slip cannot replace a user's data."""
    url = absolute(path)
    fs, inner = resolve(url)
    if not inner.lower().endswith(suffixes) or fs.isdir(inner):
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
