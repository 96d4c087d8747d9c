"""Progress of long work, on standard error. Silent outside `show_progress`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 1.0  # Work that ends sooner needs no bar.
_BAR_SECONDS = 0.1  # Between two drawings of a bar.
_LOG_SECONDS = 5.0  # Between lines in a log.
_visible = ContextVar("visible", default=False)


@contextmanager
def show_progress(visible: bool = True) -> Iterator[None]:
    """Inside this block, long work shows a bar on a terminal and occasional lines in a log.

    Args:
        visible: False silences the block, even inside another that shows progress.

    Returns:
        A context manager, for a `with` statement.
    """
    token = _visible.set(visible)
    try:
        yield
    finally:
        _visible.reset(token)


class _Meter:
    def __init__(self, label: str, total: int | None) -> None:
        self.label = label
        self.total = total
        self.done = 0
        self.due = time.monotonic() + (_QUIET_SECONDS if sys.stderr.isatty() else _LOG_SECONDS)
        self.bar: Any = None

    def advance(self, steps: int) -> None:
        self.done += steps
        if self.bar is not None:
            if time.monotonic() >= self.due:
                self.bar.update(self.bar.task_ids[0], completed=self.done, refresh=True)
                self.due = time.monotonic() + _BAR_SECONDS
        elif time.monotonic() >= self.due:
            if sys.stderr.isatty():
                self._start_bar()
            else:
                self._log_line()

    def _start_bar(self) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        self.bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)  # No thread.
        self.bar.add_task(self.label, total=self.total, completed=self.done)
        self.bar.start()

    def _log_line(self) -> None:
        goal = f" of {self.total:,}" if self.total else ""
        print(f"{self.label}: {self.done:,}{goal}", file=sys.stderr, flush=True)
        self.due = time.monotonic() + _LOG_SECONDS


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each amount of work done. Inner meters stay silent."""
    if not _visible.get():
        yield lambda _steps: None
        return
    meter = _Meter(label, total)
    try:
        with show_progress(False):
            yield meter.advance
    finally:
        if meter.bar is not None:
            meter.bar.stop()
