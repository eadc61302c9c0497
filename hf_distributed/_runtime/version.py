"""The release number, and a digest that tells apart code with the same number."""

import hashlib
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable

__version__ = "0.3.0"


def _sources(folder: Traversable) -> Iterator[bytes]:
    for item in sorted(folder.iterdir(), key=lambda item: item.name):
        if not item.name.removesuffix(".py").isidentifier():
            continue  # it cannot be imported, as an editor's backup cannot
        if item.name.endswith(".py"):
            yield item.name.encode() + b"\0" + item.read_bytes().replace(b"\r\n", b"\n")
        elif item.name != "__pycache__" and item.is_dir():
            yield from _sources(item)


def source_digest(package: Traversable) -> str:
    """A hash of a package's Python files, wherever it is installed."""
    return hashlib.sha256(b"\0".join(_sources(package))).hexdigest()[:12]


# Taken at import, since an upgrade changes the files and not what a running worker has loaded.
SOURCE_DIGEST = source_digest(files("hf_distributed"))
