"""Keeping an adaptive cluster from retiring the workers of a fit.

Such a cluster retires a worker that runs no task whenever it looks. A fit's passes are too short
to be seen, and Dask knows nothing of what they cache. A task that has seceded does count, and it
takes none of the worker's threads.
"""

import time
import uuid
from collections.abc import Iterable
from typing import Any

from .clients import current_client

_LOOK_SECONDS = 0.2


class Retainer:
    """Has a waiting task on some workers. Dask cancels those tasks if the driver dies."""

    def __init__(self) -> None:
        self._futures: dict[str, Any] = {}

    def keep(self, workers: Iterable[str | None]) -> None:
        """Keep these workers, and let any others go."""
        client, held = current_client(), self._futures
        self._futures = {
            address: held[address] if address in held else _submit(client, address)
            for address in workers
            if address is not None and client is not None
        }


def _submit(client: Any, address: str) -> Any:
    return client.submit(_stay, key=f"keep-worker-{uuid.uuid4().hex}", workers=[address])


def _stay() -> None:
    from distributed import Status, get_worker, secede

    worker = get_worker()
    key = worker.get_current_task()
    secede()
    # Dask cannot interrupt a task, so this one watches for its own cancellation.
    while worker.status not in (Status.closing, Status.closed, Status.failed):
        task = worker.state.tasks.get(key)
        if task is None or task.state not in ("executing", "long-running"):
            return
        time.sleep(_LOOK_SECONDS)
