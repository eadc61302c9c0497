"""Temporary folders that the driver and the workers share."""

import concurrent.futures.thread  # noqa: F401 (for the order of the hooks at exit)
import os
import tempfile
import threading
import uuid
import weakref
from collections.abc import Mapping

import dask
import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..progress import log
from ..store.folder import Folder, LocalFolder, open_folder
from ..store.spill import get_slot, put_slots
from ..store.urls import redact
from .tasks import check_visible, current_client

_remote: dict[str, int] = {}  # the process that owns each folder on a store, until it is removed


def scratch_folder() -> Folder:
    """A new folder under ``heatflow.scratch``, removed when nothing refers to it any more."""
    base = str(dask.config.get("heatflow.scratch", None) or tempfile.gettempdir())
    folder = open_folder(f"{base.rstrip('/')}/heatflow-{uuid.uuid4().hex}")
    if not isinstance(folder, LocalFolder):
        _remote[folder.url] = os.getpid()
    weakref.finalize(folder, _discard, open_folder(folder.url), os.getpid())
    try:
        check_visible(folder, "_probe")
    except InputError as error:
        raise InputError(
            f"{error} Temporary files go where Dask's setting heatflow.scratch "
            "(DASK_HEATFLOW__SCRATCH) points."
        ) from None
    return folder


def _discard(folder: Folder, owner: int) -> None:
    if owner != os.getpid():  # a forked child must leave its parent's files alone
        return
    if isinstance(folder, LocalFolder):
        _remove(folder)
    elif folder.url not in _remote:
        return  # it went as the program ended
    elif threading.current_thread() is threading.main_thread():
        _remove(folder)
    else:  # the garbage collector may run on fsspec's own thread, which cannot wait for itself
        threading.Thread(target=_remove, args=(folder,), daemon=False).start()


def _remove(folder: Folder) -> None:
    try:
        folder.remove("")
    except Exception as error:  # there is no caller to raise it to
        log.warning("could not remove the temporary folder %s: %s", folder, redact(error))
    _remote.pop(folder.url, None)


def _remove_remote() -> None:
    for url, owner in _remote.copy().items():
        if owner == os.getpid():
            _remove(Folder(url))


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
