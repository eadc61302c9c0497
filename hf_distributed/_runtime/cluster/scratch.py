"""Temporary folders that the driver and the workers share.

They are in the system's temporary folder if the workers see it. Otherwise they are in a *claim*: a
hidden folder that this process makes beside the files that the current call works on.
"""

import concurrent.futures.thread  # noqa: F401 (for the order of the hooks at exit)
import glob
import os
import posixpath
import sys
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import dask
import numpy as np
import pyarrow as pa

from ..errors import InputError, StoreError
from ..progress import log
from ..store import backends
from ..store.folder import Folder, LocalFolder, open_folder
from ..store.spill import get_slot, is_remote, put_slots
from ..store.urls import absolute, is_path, redact, relocate, resolve
from .claims import Claim, claims_in
from .tasks import check_seen, check_visible, current_client, worker_threads

_SETTING = "Dask's setting heatflow.scratch (DASK_HEATFLOW__SCRATCH)"

_preferred: ContextVar[str | None] = ContextVar("preferred", default=None)
_nearby: ContextVar[tuple[object, ...]] = ContextVar("nearby", default=())
# The folder of each claim that is in use, by process and by the URL of the folder that it is in.
_claimed: "weakref.WeakValueDictionary[tuple[int, str], Folder]" = weakref.WeakValueDictionary()
_probed: set[tuple] = set()  # each folder on a store, with workers that were seen to reach it
_claims: dict[str, Claim] = {}  # by URL, until they are given up
_remote: dict[str, int] = {}  # the process that owns each claim or folder on a store, likewise


@contextmanager
def scratch_at(url: str) -> Iterator[None]:
    """Prefer `url` to the system's temporary folder. The caller clears it after a kill."""
    token = _preferred.set(url)
    try:
        yield
    finally:
        _preferred.reset(token)


@contextmanager
def scratch_near(*sources: object) -> Iterator[None]:
    """Name the files beside which temporary ones may go, with the best first.

    A source is a path, a list of paths, a `Folder`, or a Dask frame that reads Parquet. Anything
    else is passed over. An outer call's sources come before these.
    """
    token = _nearby.set((*_nearby.get(), *sources))
    try:
        yield
    finally:
        _nearby.reset(token)


def scratch_folder() -> Folder:
    """A new folder that the workers see, removed when nothing refers to it any more."""
    if chosen := dask.config.get("heatflow.scratch", None):
        try:
            return _visible_in(str(chosen))
        except InputError as error:
            raise InputError(f"{error} Temporary files go where {_SETTING} points.") from None
    for base in filter(None, [_preferred.get(), tempfile.gettempdir()]):
        with suppress(InputError):
            return _visible_in(base)
    refusals = [f"The workers cannot see {tempfile.gettempdir()}."]
    for parent in _parents():
        try:
            claimed = _claim_in(parent)
        except InputError as error:
            refusals.append(str(error))
        else:
            return _temporary(f"{claimed.url}/{uuid.uuid4().hex}", within=claimed)
    raise InputError(
        f"There is no place for temporary files. {' '.join(refusals)} Point {_SETTING} at a "
        "folder or URL that the driver and every worker can write."
    )


def clear_leftovers() -> None:
    """Remove the claims of killed jobs nearby, even if this job turns out to need none."""
    for parent in _parents():
        with suppress(InputError):
            if claims_in(open_folder(parent)):
                _claim_in(parent)


def _visible_in(base: str) -> Folder:
    folder = _temporary(f"{base.rstrip('/')}/heatflow-{uuid.uuid4().hex}")
    # A probe of a store takes four requests in turn, and a fit makes a dozen folders there.
    place = base, frozenset(worker_threads()) if is_remote(folder) else None
    if place not in _probed:
        check_visible(folder, "_probe")
    if is_remote(folder):
        _probed.add(place)
    return folder


def _parents() -> Iterator[str]:
    """The URL of the folder that holds each source, once."""
    met = set()
    for url in filter(None, map(_url_of, _nearby.get())):
        fs, path = resolve(url)
        if backends.is_web(fs):
            continue
        parent = posixpath.dirname(path.rstrip("/"))
        while glob.has_magic(parent) and not backends.exists(fs, parent):
            parent = posixpath.dirname(parent)
        url = relocate(url, parent) if parent else url  # a bucket has nothing beside it
        if url not in met:
            met.add(url)
            yield url


def _url_of(source: object) -> str | None:
    if isinstance(source, Folder):
        return source.url if source.shared else None
    if "dask.dataframe" in sys.modules and dask.is_dask_collection(source):
        from dask.dataframe.dask_expr.io.parquet import ReadParquet

        reads = source.find_operations(ReadParquet) if hasattr(source, "find_operations") else []
        source = next((read.path for read in reads), None)
    if isinstance(source, list | tuple) and source:
        source = source[0]
    return absolute(source) if is_path(source) else None  # type: ignore[arg-type]


def _claim_in(parent: str) -> Folder:
    """The folder of this process's claim in `parent`, which lasts while anything refers to it."""
    if (folder := _claimed.get((os.getpid(), parent))) is not None:
        return folder
    claim = Claim(open_folder(parent))
    place, shown = claim.folder, redact(parent)
    try:
        claim.take()
    except StoreError:
        raise
    except Exception as error:  # each file system has its own errors for a refusal
        raise InputError(f"{shown} cannot be written ({redact(error)}).") from None
    _claims[place.url], _remote[place.url] = claim, os.getpid()
    folder = _temporary(place.url)
    try:
        check_seen(lambda: _can_write(place), shown)
    except InputError:
        raise InputError(f"A worker cannot see or cannot write {shown}.") from None
    claim.clear_rivals(keeping=folder)
    _claimed[os.getpid(), parent] = folder
    return folder


def _can_write(claimed: Folder) -> bool:
    if seen := claimed.exists(Claim.PULSE):  # if not, this would write to a worker's own disk
        claimed.write(f"_probe-{uuid.uuid4().hex}", b"")
    return seen


def _temporary(url: str, within: Folder | None = None) -> Folder:
    folder = open_folder(url)
    if not isinstance(folder, LocalFolder):
        _remote[folder.url] = os.getpid()
    weakref.finalize(folder, _discard, open_folder(folder.url), os.getpid(), within)
    return folder


def _discard(folder: Folder, owner: int, within: Folder | None) -> None:
    """`within` is passed only so that it lasts until now."""
    if owner != os.getpid():  # a forked child must leave its parent's files alone
        return
    if folder.url not in _remote:  # if it is not on a disk, it went as the program ended
        if isinstance(folder, LocalFolder):
            _remove(folder, within)
    elif threading.current_thread() is threading.main_thread():
        _remove(folder, within)
    else:  # the garbage collector may run on fsspec's own thread, which cannot wait for itself
        threading.Thread(target=_remove, args=(folder, within), daemon=False).start()


def _remove(folder: Folder, within: Folder | None = None) -> None:
    try:
        if claim := _claims.pop(folder.url, None):
            claim.give_up()
        else:
            folder.remove("")
    except Exception as error:  # there is no caller to raise it to
        log.warning("could not remove the temporary folder %s: %s", folder, redact(error))
    _remote.pop(folder.url, None)


def _remove_remote() -> None:
    for url, owner in _remote.copy().items():
        if owner == os.getpid():
            _remote.pop(url, None)  # so that no finalizer starts on it meanwhile
            _remove(open_folder(url))


# A store's library needs thread pools, which Python closes before it runs `atexit` and finalizers.
# It closes them in a hook of this kind, and the hook that was added last runs first.
threading._register_atexit(_remove_remote)  # type: ignore[attr-defined]


class Parcel:
    """A table that many tasks read. A large one goes in a scratch file, to spare the scheduler."""

    def __init__(self, columns: Mapping[str, np.ndarray | pa.Array], sent: bool = True) -> None:
        """If it is not `sent`, only this process will open it."""
        self.table, self.folder = pa.table(dict(columns)), None
        if sent and self.table.nbytes > 2**20 and current_client() is not None:
            self.table, self.folder = None, scratch_folder()
            put_slots(self.folder, "parcel", columns)

    def open(self) -> pa.Table:
        return self.table if self.folder is None else get_slot(self.folder, "parcel")
