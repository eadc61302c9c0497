"""The ``heatflow`` command. Commands import what they need, so that ``--help`` is quick."""

import sys
import traceback
from collections.abc import Sequence

from .._runtime.errors import InputError, RejectedError
from .commands import app
from .console import complain, logging_to_stderr
from .signals import stoppable


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        with logging_to_stderr():
            app(list(arguments), prog_name="heatflow")
    except SystemExit as exit:
        return int(exit.code or 0)
    except (InputError, FileNotFoundError) as error:
        complain(f"error: {error}")
        return 2
    except RejectedError as error:
        complain(f"rejected: {error}")
        return 3
    except Exception as error:
        _explain(error)
        return 1
    return 0


def _explain(error: Exception) -> None:
    library = type(error).__module__.partition(".")[0]
    if type(error).__name__ == "KilledWorker":
        complain(
            "error: every worker that tried one of the tasks died, most likely for lack of "
            "memory. Raise --memory-limit and repeat the command to resume."
        )
    elif isinstance(error, OSError | MemoryError) or library in ("botocore", "distributed"):
        complain(f"error: {type(error).__name__}: {error}")  # the surroundings are at fault
    else:
        for line in "".join(traceback.format_exception(error)).splitlines():
            complain(line)


def main() -> None:
    """The entry point."""
    with stoppable():
        status = run(sys.argv[1:])
    sys.exit(status)
