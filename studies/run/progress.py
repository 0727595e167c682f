"""A progress bar on standard error, or a line now and then where that is a log file."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

SECONDS_A_LINE = 5.0
BAR_WIDTH = 30


@contextlib.contextmanager
def progress_bar(finished: int, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of fits finished."""
    if not shown:
        yield lambda _: None
        return
    console = Console(stderr=True)
    if not (console.is_jupyter or console.is_interactive):
        yield _Lines(finished, total)
        return
    columns = (
        BarColumn(BAR_WIDTH),
        TextColumn("{task.completed:,} of {task.total:,} fits in"),
        TimeElapsedColumn(),
        TextColumn("with"),
        TimeRemainingColumn(),
        TextColumn("left"),
    )
    # Standard output is left alone: a debugger inside a plug-in needs it.
    with Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False) as bar:
        task = bar.add_task("", completed=finished, total=total)
        yield lambda count: bar.update(task, completed=count)


class _Lines:
    """At most a hundred lines, however long the run."""

    def __init__(self, finished: int, total: int) -> None:
        self._total, self._percent = total, 100 * finished // total
        self._began = self._printed = time.monotonic()

    def __call__(self, count: int) -> None:
        now, percent = time.monotonic(), 100 * count // self._total
        if percent > self._percent and (percent == 100 or now > self._printed + SECONDS_A_LINE):
            self._percent, self._printed = percent, now
            bar = "#" * (BAR_WIDTH * count // self._total)
            text = f"{count:,} of {self._total:,} fits, {duration(now - self._began)}"
            print(f"[{bar:.<{BAR_WIDTH}}] {percent:3}% {text}", file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{max(seconds, 1):.0f} s"
