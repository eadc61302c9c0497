"""Fingerprints of inputs, by which a rerun knows whether they changed."""

import re
from collections.abc import Sequence
from functools import partial

import xxhash

from .manifest import fingerprint
from .tasks import check_seen, run_tasks
from .urls import redact, resolve


def fingerprint_files(files: Sequence[str], local: bool = False) -> str:
    """A hash of the files' contents, in order. Times do not count, nor do most names."""
    if not local:
        check_files_seen(files)
    hashes = run_tasks("fingerprint input", _hash_file, [(file,) for file in files], local=local)
    # A Hive folder's name, such as src=7, is the value of a column.
    columns = [re.findall(r"(?<=/)[^/=]+=[^/]*(?=/)", file) for file in files]
    return fingerprint([hashes, columns])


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
