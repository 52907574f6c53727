"""Progress on standard error: a bar in a terminal, and a plain line now and then in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import click
from rich import progress as bars
from rich.console import Console

from jaxpipe.report.formatting import money
from jaxpipe.runtime.session import Progress, ProgressCallback

_SECONDS_BETWEEN_LINES = 10


class _Describer:
    """Rates are measured from the first report, which comes after compilation."""

    def __init__(self) -> None:
        self.first: tuple[float, Progress] | None = None

    def __call__(self, now: Progress) -> str:
        self.first = self.first or (time.monotonic(), now)
        seconds, start = time.monotonic() - self.first[0], self.first[1]
        parts = ["none feasible yet" if now.best_cost is None else f"best {money(now.best_cost)}"]
        if now.evaluations > start.evaluations and seconds > 0:
            parts.append(f"{(now.evaluations - start.evaluations) / seconds:,.0f} designs/s")
        if now.fraction > start.fraction:
            left = min(seconds * (1 - now.fraction) / (now.fraction - start.fraction), 1e9)
            parts.append(f"{timedelta(seconds=round(left))} left")
        return ", ".join(parts)


@contextmanager
def progress_display() -> Iterator[ProgressCallback]:
    describe = _Describer()
    if sys.stderr.isatty():
        columns = (
            bars.BarColumn(20),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.description}"),
        )
        with bars.Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task("compiling", total=None)
            yield lambda now: bar.update(
                task, total=1, completed=now.fraction, description=describe(now)
            )
        return
    last = time.monotonic()

    def log(now: Progress) -> None:
        nonlocal last
        description = describe(now)
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            with suppress(OSError):  # a log on a full disk must not end the work
                click.echo(f"{now.fraction:4.0%} {description}", err=True)

    yield log
