"""Matching a glob, in which a name that exists as written stands for itself."""

import glob
import re

from fsspec import AbstractFileSystem
from fsspec.utils import glob_translate

from ..._runtime.store.backends import is_web


def match_glob(fs: AbstractFileSystem, pattern: str) -> tuple[str, list[str], list[str]]:
    """The folder at which the wildcards start, the paths that match, and all that were seen.

    In ``run[1]/*.csv`` the brackets are a pattern only if there is no folder called ``run[1]``.
    """
    base, names = "", pattern.split("/")
    while len(names) > 1 and (not glob.has_magic(names[0]) or fs.isdir(base + names[0])):
        base += names.pop(0) + "/"
    if not any(map(glob.has_magic, names)):
        return base, [], []
    if is_web(fs):
        return base, sorted(fs.glob(pattern)), []
    depth = None if any("**" in name for name in names) else len(names)
    seen = sorted(path.rstrip("/") for path in fs.find(base, maxdepth=depth, withdirs=True))
    present = {path.rpartition("/")[2] for path in seen}
    wanted = "/".join(glob.escape(name) if name in present else name for name in names)
    matches = re.compile(glob_translate(wanted)).match
    inside = (path for path in seen if path.startswith(base))
    return base, [path for path in inside if matches(path.removeprefix(base))], seen


def hidden(relative: str) -> bool:
    """Whether a path has a name that Spark and Arrow would skip."""
    return any(
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith((".crc", "_$folder$"))
        for name in relative.split("/")
    )
