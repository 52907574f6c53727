"""How a command tells its user what happened: lines on standard error, and an exit status."""

from contextlib import suppress

import click

# The exit statuses, which `jaxpipe --help` lists.
DONE = 0
NO_FEASIBLE_DESIGN = 1  # or no convergence
BAD_INPUT = 2
JOB_LOST = 3
INTERRUPTED = 130  # what a shell reports after Ctrl-C


def say(kind: str, message: object) -> None:
    """Print a message on standard error, each of its lines after a `kind` such as "warning"."""
    from jaxpipe.report.formatting import printable

    for line in printable(str(message)).splitlines():
        log_line(f"{kind}: {line}")


def log_line(line: str) -> None:
    """Print one line on standard error, if that can be done."""
    with suppress(OSError):  # a log on a full disk must not end the work
        click.echo(line, err=True)
