"""Refusing workers that run other code than the driver."""

import importlib
from typing import TYPE_CHECKING
from weakref import WeakSet

from ..errors import InputError
from ..version import SOURCE_DIGEST, __version__

if TYPE_CHECKING:
    from distributed import Client

_checked: "WeakSet[Client]" = WeakSet()


def check_workers(client: "Client") -> None:
    """Compare each worker's version and source with ours, until the client has passed once."""
    if client in _checked:
        return

    # A nested function travels as code, so it runs even where this package is old or missing.
    def installed() -> tuple[str, str | None]:
        version = importlib.import_module("hf_distributed").__version__
        module = importlib.import_module("hf_distributed._runtime.version")
        return version, getattr(module, "SOURCE_DIGEST", None)

    answers = client.run(installed, on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, ImportError):
            has = "no"
        elif isinstance(answer, BaseException):
            continue  # the worker is gone, which is for the scheduler to handle
        elif answer[0] != __version__:
            has = f"version {answer[0]} of"
        elif answer[1] != SOURCE_DIGEST:
            has = f"other code under version {__version__} of"
        else:
            continue
        raise InputError(
            f"The worker at {worker} has {has} hf-distributed. Install the driver's copy of "
            f"version {__version__} on every worker, and restart them."
        )
    if answers:
        _checked.add(client)
