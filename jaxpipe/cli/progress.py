"""Progress on standard error: a bar in a terminal, and a plain line now and then in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as rich_progress
from rich.console import Console

from jaxpipe.cli.messages import log_line
from jaxpipe.report.formatting import money
from jaxpipe.runtime.session import Progress, ProgressCallback

_SECONDS_BETWEEN_LINES = 10
_BAR_COLUMNS = 20
_MOST_SECONDS_LEFT = 1e9  # a far larger estimate would overflow a timedelta


@contextmanager
def progress_display() -> Iterator[ProgressCallback]:
    """A callback for a search's `progress`, which shows it in the way that suits standard error."""
    if sys.stderr.isatty():
        with _bar() as callback:
            yield callback
    else:
        yield _log_lines()


@contextmanager
def _bar() -> Iterator[ProgressCallback]:
    """A callback that moves a bar, which disappears when the block ends."""
    describer = _Describer()
    bar = rich_progress.Progress(
        rich_progress.BarColumn(bar_width=_BAR_COLUMNS),
        rich_progress.TaskProgressColumn(),
        rich_progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task("compiling", total=None)

        def show(now: Progress) -> None:
            bar.update(task, total=1, completed=now.fraction, description=describer.describe(now))

        yield show


def _log_lines() -> ProgressCallback:
    """A callback that prints a line every `_SECONDS_BETWEEN_LINES`."""
    describer = _Describer()
    last_line_time = time.monotonic()

    def show(now: Progress) -> None:
        nonlocal last_line_time
        description = describer.describe(now)  # even if it is not printed: the first starts a clock
        if time.monotonic() - last_line_time >= _SECONDS_BETWEEN_LINES:
            last_line_time = time.monotonic()
            log_line(f"{now.fraction:4.0%} {description}")

    return show


class _Describer:
    """Puts progress into words. Rates count from the first report, which follows compilation."""

    def __init__(self) -> None:
        self._first: Progress | None = None
        self._first_time = 0.0

    def describe(self, now: Progress) -> str:
        """The best cost so far, then the speed and the time left once they can be told."""
        if self._first is None:
            self._first = now
            self._first_time = time.monotonic()
        seconds = time.monotonic() - self._first_time
        evaluations = now.evaluations - self._first.evaluations
        fraction_done = now.fraction - self._first.fraction

        parts = ["none feasible yet" if now.best_cost is None else f"best {money(now.best_cost)}"]
        if evaluations > 0 and seconds > 0:
            parts.append(f"{evaluations / seconds:,.0f} designs/s")
        if fraction_done > 0:
            seconds_left = min(seconds * (1 - now.fraction) / fraction_done, _MOST_SECONDS_LEFT)
            parts.append(f"{timedelta(seconds=round(seconds_left))} left")
        return ", ".join(parts)
