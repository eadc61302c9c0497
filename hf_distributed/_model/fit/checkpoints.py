"""Vectors kept beside an unfinished model, from which a rerun goes on."""

import time
from collections.abc import Callable, Mapping

import dask
import numpy as np

from ..._runtime.errors import DamagedError
from ..._runtime.stage.output import Site
from ..._runtime.store.pool import writing_together
from ..._runtime.store.spill import get_slot, put_slots
from ..inputs.sharded import Sharded

_FILE_FEATURES = 2**20
_PATIENCE = 30  # the time until the next checkpoint is at least this many times the last one's cost


class Checkpoints:
    """Saves and loads named vectors in a job's folder.

    That folder is named by a hash of the data and the parameters, so a vector that is found there
    always belongs to this fit.
    """

    def __init__(self, site: Site, prefix: str) -> None:
        self.folder, self.stem = site.folder, f"{site.work}/checkpoints/{prefix}"
        self.interval = float(dask.config.get("heatflow.checkpoint-seconds", 30))
        self.due = time.monotonic() + self.interval

    def listed(self) -> set[str]:
        """The names that are saved now. One listing spares a request for each that is not."""
        parent, _, prefix = self.stem.rpartition("/")
        return {name.removeprefix(f"{prefix}-") for name in self.folder.names(parent)}

    def load(self, name: str) -> np.ndarray | None:
        try:
            return np.array(get_slot(self.folder, f"{self.stem}-{name}")["value"])
        except DamagedError:  # or not written yet
            return None

    def save(self, name: str, values: np.ndarray) -> None:
        put_slots(self.folder, f"{self.stem}-{name}", {"value": values.ravel()})

    def offer(self, named: Callable[[], Mapping[str, Sharded]]) -> None:
        """Fetch some named coefficients and save them, if the last time was long enough ago.

        Each run of the features has a file. A kill may leave files of two ages, which is harmless,
        since a fit can start anywhere.
        """
        if (start := time.monotonic()) >= self.due:
            # Shards that are told of a store are fetched together.
            vectors = {name: Sharded(each.shards, self.folder) for name, each in named().items()}
            with writing_together():
                for name, shards in vectors.items():
                    bounds = [*range(0, len(shards), _FILE_FEATURES), len(shards)]
                    for low, values in zip(bounds, shards.windows(bounds), strict=False):
                        self.save(_run_name(name, low), values)
            now = time.monotonic()
            self.due = now + (self.interval and max(self.interval, _PATIENCE * (now - start)))

    def offered(self, name: str, n_rows: int, n_features: int) -> np.ndarray | None:
        """The coefficients that `offer` saved, if they are all there."""
        coef, low = None, 0
        while low < n_features:
            if (values := self.load(_run_name(name, low))) is None:
                return None
            coef = np.empty((n_rows, n_features)) if coef is None else coef
            high = low + len(values) // n_rows
            coef[:, low:high], low = values.reshape(n_rows, -1), high
        return coef


def _run_name(name: str, low: int) -> str:
    return f"{name}-from-{low}" if low else name
