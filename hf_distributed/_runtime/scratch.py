"""Temporary folders that the driver and the workers share."""

import tempfile
import uuid
import weakref

import dask

from .errors import InputError
from .folder import Folder, open_folder
from .tasks import check_visible


def scratch_folder() -> Folder:
    """A new folder under ``heatflow.scratch``, removed when nothing refers to it any more."""
    base = str(dask.config.get("heatflow.scratch", None) or tempfile.gettempdir())
    folder = open_folder(f"{base.rstrip('/')}/heatflow-{uuid.uuid4().hex}")
    weakref.finalize(folder, open_folder(folder.url).remove, "")
    try:
        check_visible(folder, "_probe")
    except InputError as error:
        raise InputError(
            f"{error} Temporary files go where Dask's setting heatflow.scratch "
            "(DASK_HEATFLOW__SCRATCH) points."
        ) from None
    return folder
