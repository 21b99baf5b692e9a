"""Progress bars on stderr, for a command that runs long at a terminal."""

import sys
import time
from typing import Any

from trueup import progress

#: Seconds that a command runs before it shows a bar, so that a short one draws and loads nothing.
PATIENCE = 2.0


class _Bars:
    def __init__(self) -> None:
        self._began = time.monotonic()
        self._display: Any = None
        self._label: str | None = None

    def __call__(self, label: str, done: int, total: int | None) -> None:
        if time.monotonic() - self._began < PATIENCE:
            return
        if self._label != label:
            from rich import progress as rich
            from rich.console import Console

            self.clear()
            self._label = label
            self._display = rich.Progress(
                rich.TextColumn("{task.description}", markup=False),
                rich.BarColumn(),
                rich.MofNCompleteColumn(),
                rich.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._display.add_task(label, total=total, completed=done)
            self._display.start()
        self._display.update(self._display.task_ids[0], completed=done, total=total)

    def clear(self) -> None:
        if self._display is not None:
            self._display.stop()
        self._display = self._label = None


def show() -> None:
    """Show progress from now on, if stderr is a terminal."""
    progress.listeners[:] = [_Bars()] if sys.stderr.isatty() else []


def clear() -> None:
    """Take any bar off the screen, before something else is printed."""
    for listener in progress.listeners:
        if isinstance(listener, _Bars):
            listener.clear()
