"""Shows how far a command's tasks have come: as bars on a terminal, and as lines elsewhere."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from rich.progress import Progress

SECONDS_BETWEEN_LINES = 10.0
MAX_BARS = 20
"""More would not fit on a screen, so they get plain lines."""


@contextmanager
def showing_progress(tasks: Sequence[str], stream: TextIO) -> Iterator["ProgressDisplay"]:
    """What is printed on standard error meanwhile appears above the bars."""
    if len(tasks) <= MAX_BARS and stream.isatty() and (bars := _create_bars(stream)):
        with bars:
            yield _BarDisplay(bars, tasks)
    else:
        yield _LineDisplay(stream, tasks)


class _LineDisplay:
    def __init__(self, stream: TextIO, tasks: Sequence[str]) -> None:
        self._stream = stream
        self._printed_at = dict.fromkeys(tasks, time.monotonic())

    def update(self, task: str, text: str, done: int = 0, total: int | None = None) -> None:
        if time.monotonic() - self._printed_at[task] >= SECONDS_BETWEEN_LINES:
            self._print(task, text)

    def end(self, task: str, text: str, *, is_complete: bool = True) -> None:
        self._print(task, text)

    def _print(self, task: str, text: str) -> None:
        self._printed_at[task] = time.monotonic()
        print(f"{task}: {text}", file=self._stream, flush=True)


class _BarDisplay:
    def __init__(self, bars: "Progress", tasks: Sequence[str]) -> None:
        self._bars = bars
        self._ids = {task: bars.add_task(task, total=None, text="") for task in tasks}

    def update(self, task: str, text: str, done: int = 0, total: int | None = None) -> None:
        """Without a total, the bar only shows that work goes on."""
        # A total may be an estimate, and rich stops the clock of a bar that has once been full.
        total = max(total, done + 1) if total else None
        self._bars.update(self._ids[task], completed=done, total=total, text=text)

    def end(self, task: str, text: str, *, is_complete: bool = True) -> None:
        self._bars.update(self._ids[task], completed=int(is_complete), total=1, text=text)
        self._bars.stop_task(self._ids[task])


ProgressDisplay = _LineDisplay | _BarDisplay


def _create_bars(terminal: TextIO) -> "Progress | None":
    """Returns None for a terminal that cannot redraw a line."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(file=terminal, markup=False, emoji=False, highlight=False)
    if not console.is_interactive:
        return None
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[text]}", markup=False),
        console=console,
        redirect_stdout=False,
        redirect_stderr=sys.stderr.isatty(),
    )
