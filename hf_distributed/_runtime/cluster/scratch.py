"""Temporary folders that the driver and the workers share."""

import tempfile
import threading
import uuid
import weakref
from collections.abc import Mapping

import dask
import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..store.folder import Folder, LocalFolder, open_folder
from ..store.spill import get_slot, put_slots
from .tasks import check_visible, current_client


def scratch_folder() -> Folder:
    """A new folder under ``heatflow.scratch``, removed when nothing refers to it any more."""
    base = str(dask.config.get("heatflow.scratch", None) or tempfile.gettempdir())
    folder = open_folder(f"{base.rstrip('/')}/heatflow-{uuid.uuid4().hex}")
    weakref.finalize(folder, _discard, open_folder(folder.url))
    try:
        check_visible(folder, "_probe")
    except InputError as error:
        raise InputError(
            f"{error} Temporary files go where Dask's setting heatflow.scratch "
            "(DASK_HEATFLOW__SCRATCH) points."
        ) from None
    return folder


def _discard(folder: Folder) -> None:
    if isinstance(folder, LocalFolder) or threading.current_thread() is threading.main_thread():
        folder.remove("")
    else:  # the garbage collector may run on fsspec's own thread, which cannot wait for itself
        threading.Thread(target=folder.remove, args=("",), daemon=False).start()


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
