"""Hands a result to the user: on standard output, and as files in the folder of `--out`."""

import sys
from pathlib import Path

import click
from rich.console import Console

from jaxpipe.cli.messages import DONE, INTERRUPTED, NO_FEASIBLE_DESIGN, say
from jaxpipe.report.files import save
from jaxpipe.report.json_form import to_json
from jaxpipe.report.terminal import render
from jaxpipe.report.verdict import succeeded, verdict
from jaxpipe.search.result import Result

_COLUMNS_WITHOUT_A_TERMINAL = 120


def deliver(result: Result, *, as_json: bool, folder: Path | None) -> None:
    """Print the result, and write its files if there is a `folder`.

    Each happens even if the other fails: a closed pipe must not lose the files, nor a full disk
    the printed result.
    """
    try:
        if as_json:
            _print_json(result)
        else:
            _print_text(result)
    finally:
        if folder:
            written = save(result, folder)
            say("wrote", ", ".join(map(str, written)))


def exit_status(result: Result) -> int:
    """The status with which a command that has a result ends."""
    if result.stopped == "interrupted":
        return INTERRUPTED
    return DONE if succeeded(result) else NO_FEASIBLE_DESIGN


def _print_json(result: Result) -> None:
    click.echo(to_json(result))
    if not succeeded(result):
        say("warning", verdict(result))


def _print_text(result: Result) -> None:
    width = None if sys.stdout.isatty() else _COLUMNS_WITHOUT_A_TERMINAL
    console = Console(width=width, highlight=False)
    for part in render(result):
        console.print(part)
