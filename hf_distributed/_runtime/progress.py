"""Progress of long calls: a bar in a terminal or notebook, and plain log lines elsewhere."""

import html
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, ClassVar

from .text import counted

log = logging.getLogger("hf_distributed")

_state = threading.local()
_QUIET_SECONDS = 0.5  # a call that ends sooner shows nothing


class Bar:
    """Counts finished steps. This base class shows nothing."""

    def __init__(self, label: str, total: int | None) -> None:
        self.label, self.total = label, total
        self.done, self.note = 0, ""

    def advance(self, note: str = "") -> None:
        self.done += 1
        self.note = note

    def close(self, finished: bool) -> None:
        """End the step, which an error or an interrupt may have cut short."""


class _TickingBar(Bar):
    """Drawn by a thread of its own, so that it shows life while one long task runs."""

    interval = 0.25

    def __init__(self, label: str, total: int | None) -> None:
        super().__init__(label, total)
        self.started, self.shown = time.monotonic(), False
        self.counted = bool(total)
        self.closed = threading.Event()
        # Jupyter reads the context to learn which cell the thread's output belongs to.
        self.ticker = threading.Thread(target=copy_context().run, args=(self._tick,), daemon=True)
        self.ticker.start()

    def _tick(self) -> None:
        wait = max(_QUIET_SECONDS, self.interval)
        while not self.closed.wait(wait):
            self.show()
            self.shown, wait = True, self.interval

    def text(self) -> str:
        count = f"{self.done:,}/{self.total:,}" if self.counted else counted(self.done, "step")
        elapsed = time.monotonic() - self.started
        return ", ".join(filter(None, [count, self.note, f"{elapsed:.1f} s"]))

    def show(self) -> None:
        raise NotImplementedError

    def close(self, finished: bool) -> None:
        self.closed.set()
        self.ticker.join()
        self.note = "done" if finished else "stopped"
        if finished:
            self.total = self.done = self.done or self.total or 1  # it may have ended early
        if self.shown:
            self.show()


class _LogBar(_TickingBar):
    interval = 5.0
    logged: tuple[int, str] | None = None

    def show(self) -> None:
        if self.logged != (self.done, self.note) or self.closed.is_set():
            self.logged = self.done, self.note
            log.info("%s: %s", self.label, self.text())


class _TerminalBar(_TickingBar):
    def show(self) -> None:
        if not self.shown:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = TextColumn("{task.description:<20}"), BarColumn(20), "{task.fields[text]}"
            self.live = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
            self.task = self.live.add_task(self.label, total=self.total, text=self.text())
            self.live.start()
        self.live.update(self.task, total=self.total, completed=self.done, text=self.text())

    def close(self, finished: bool) -> None:
        super().close(finished)
        if self.shown:
            self.live.stop()


class _NotebookBar(_TickingBar):
    """The steps of one cell take turns on one line."""

    cell: ClassVar[int | None] = None
    line: ClassVar[Any] = None

    def show(self) -> None:
        from IPython.display import HTML, display

        amount = f' value="{self.done}" max="{self.total}"' if self.total else ""
        if self.closed.is_set() and not amount:
            amount = ' value="0"'  # with no value it would go on moving
        view = HTML(f"<progress{amount}></progress> {html.escape(self.label)}: {self.text()}")
        if _NotebookBar.cell == (cell := _shell().execution_count):
            _NotebookBar.line.update(view)
        else:
            _NotebookBar.cell, _NotebookBar.line = cell, display(view, display_id=True)


def _shell() -> Any:
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def _style() -> type[Bar]:
    if getattr(_state, "silent", False) or threading.current_thread() != threading.main_thread():
        return Bar
    if hasattr(_shell(), "kernel"):
        return _NotebookBar
    if sys.stderr is not None and sys.stderr.isatty():
        return _TerminalBar
    return _LogBar if log.isEnabledFor(logging.INFO) else Bar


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
    bar, finished = _style()(label, total), False
    try:
        with silenced():
            yield bar
        finished = True
    finally:
        bar.close(finished)
