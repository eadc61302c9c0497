"""Fingerprints of inputs, by which a rerun knows whether they changed."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from functools import partial

import xxhash

from ..cluster.tasks import check_seen, run_tasks
from ..errors import some
from ..store.manifest import fingerprint
from ..store.urls import redact, resolve


class FilesFingerprint(str):
    """A fingerprint that remembers each file's hash, so that a message can say which changed."""

    hashes: dict[str, str]  # by name within the files' common folder, which may move

    def changes(self, before: Mapping[str, str]) -> list[str]:
        """How the files differ from those that had the hashes `before`."""
        now = self.hashes
        old, new = set(before.values()), set(now.values())
        kinds = {
            "changed": [name for name in now if before.get(name, now[name]) != now[name]],
            "new": [name for name in now if name not in before and now[name] not in old],
            "gone": [name for name in before if name not in now and before[name] not in new],
        }
        return [f"{kind}: {some(names, 3)}" for kind, names in kinds.items() if names]


def fingerprint_files(files: Sequence[str], local: bool = False) -> str:
    """A hash of the files' contents, in order. Times do not count, nor do most names."""
    if not local:
        check_files_seen(files)
    hashes = run_tasks("fingerprint input", _hash_file, [(file,) for file in files], local=local)
    # A Hive folder's name, such as src=7, is the value of a column.
    columns = [re.findall(r"(?<=/)[^/=]+=[^/]*(?=/)", file) for file in files]
    overall = FilesFingerprint(fingerprint([hashes, columns]))
    names = [redact(file) for file in files]
    common = posixpath.commonprefix(names).rfind("/") + 1
    overall.hashes = {name[common:]: digest for name, digest in zip(names, hashes, strict=True)}
    return overall


def check_files_seen(files: Sequence[str]) -> None:
    """Refuse at the start if a worker cannot see an input."""
    if files:
        check_seen(partial(_exists, files[0]), redact(files[0]))


def _exists(url: str) -> bool:
    try:
        fs, path = resolve(url)
        return bool(fs.exists(path))
    except Exception:  # each file system has errors of its own
        return False


def _hash_file(url: str) -> str:
    fs, path = resolve(url)
    if tag := fs.info(path).get("ETag"):  # an object store has hashed it already
        return str(tag)
    digest = xxhash.xxh3_64()
    with fs.open(path, "rb") as file:
        while block := file.read(2**22):
            digest.update(block)
    return digest.hexdigest()
