"""Vectors kept beside an unfinished model, from which a rerun goes on."""

import time
from collections.abc import Callable

import dask
import numpy as np

from .._runtime.errors import DamagedError
from .._runtime.output import Site
from .._runtime.spill import get_slot, put_slots


class Checkpoints:
    """Saves and loads named vectors in a job's folder.

    That folder is named by a hash of the data and the parameters, so a vector that is found there
    always belongs to this fit.
    """

    def __init__(self, site: Site, prefix: str) -> None:
        self.folder, self.stem = site.folder, f"{site.work}/checkpoints/{prefix}"
        self.interval = float(dask.config.get("heatflow.checkpoint-seconds", 30))
        self.due = time.monotonic() + self.interval

    def load(self, name: str) -> np.ndarray | None:
        try:
            return np.array(get_slot(self.folder, f"{self.stem}-{name}")["value"])
        except DamagedError:  # or not written yet
            return None

    def save(self, name: str, values: np.ndarray) -> None:
        put_slots(self.folder, f"{self.stem}-{name}", {"value": values.ravel()})

    def offer(self, name: str, values: Callable[[], np.ndarray]) -> None:
        """Fetch the values and save them, if the last time was long enough ago."""
        if time.monotonic() >= self.due:
            self.save(name, values())
            self.due = time.monotonic() + self.interval
