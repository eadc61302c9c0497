"""Progress of long calls: a bar in a terminal or notebook, and plain log lines elsewhere."""

import html
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger("hf_distributed")

_state = threading.local()
_QUIET_SECONDS = 0.5  # a call that ends sooner shows nothing


class Bar:
    """Counts finished steps. This base class shows nothing."""

    interval = 0.2

    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total = label, total
        self.done, self.note = 0, ""
        self.started = time.monotonic()
        self.due = self.started + max(_QUIET_SECONDS, self.interval)
        self.shown = False

    def advance(self, note: str = "") -> None:
        self.done += 1
        self.note = note
        if time.monotonic() >= self.due:
            self.due = time.monotonic() + self.interval
            self.show()
            self.shown = True

    def text(self) -> str:
        count = f"{self.done:,}" + (f"/{self.total:,}" if self.total else "")
        elapsed = time.monotonic() - self.started
        return ", ".join(filter(None, [count, self.note, f"{elapsed:.1f} s"]))

    def show(self) -> None:
        """Draw the present state."""

    def close(self) -> None:
        if self.shown:
            self.show()


class _LogBar(Bar):
    interval = 5.0

    def show(self) -> None:
        log.info("%s: %s", self.label, self.text())


class _TerminalBar(Bar):
    def show(self) -> None:
        if not self.shown:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = TextColumn("{task.description:<18}"), BarColumn(), "{task.fields[text]}"
            self.live = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
            self.task = self.live.add_task(self.label, total=self.total, text="")
            self.live.start()
        self.live.update(self.task, completed=self.done, text=self.text())

    def close(self) -> None:
        if self.shown:
            self.live.update(self.task, total=self.total or self.done)
            self.show()
            self.live.stop()


class _NotebookBar(Bar):
    def show(self) -> None:
        from IPython.display import HTML, display

        amount = f' value="{self.done}" max="{self.total}"' if self.total else ""
        view = HTML(f"<progress{amount}></progress> {html.escape(self.label)}: {self.text()}")
        if self.shown:
            self.handle.update(view)
        else:
            self.handle: Any = display(view, display_id=True)

    def close(self) -> None:
        self.total = self.total or self.done
        super().close()


def _style() -> type[Bar]:
    if getattr(_state, "silent", False) or threading.current_thread() != threading.main_thread():
        return Bar
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _NotebookBar
    return _TerminalBar if sys.stderr is not None and sys.stderr.isatty() else _LogBar


@contextmanager
def silenced() -> Iterator[None]:
    """Show no progress for the calls that this thread makes."""
    outer = getattr(_state, "silent", False)
    _state.silent = True
    try:
        yield
    finally:
        _state.silent = outer


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Bar]:
    """A bar for one step. Steps within it show nothing."""
    bar = _style()(label, total)
    try:
        with silenced():
            yield bar
    finally:
        bar.close()
