"""How a command tells its user what happened: lines on standard error, and an exit status."""

import gc
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from jaxpipe.reading.faults import InputError, InputWarning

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


_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing and tracing make many, and free few


@contextmanager
def plain_messages() -> Iterator[None]:
    """Set the process up for a command, so that its user sees messages and not tracebacks.

    Bad input, a lack of memory and Ctrl-C end with a message and their exit status. A warning is
    printed without its place in the source.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an ID may not fit the stream's encoding
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            yield
    except InputError as error:
        say("error", error)
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("error", "there is not enough memory for this. Use smaller settings.")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        say("error", "interrupted before there was a result.")
        sys.exit(INTERRUPTED)
