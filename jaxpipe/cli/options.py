"""Flags that several commands take."""

import math
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import click

from jaxpipe.cli.running import Flags, plain_messages

Command = Callable[..., None]

MOST_CPU_DEVICES = 1024


class Number(click.FloatRange):
    """Click's range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def count(name: str, lowest: int, text: str) -> Callable[[Command], Command]:
    return click.option(name, type=click.IntRange(lowest), metavar="N", help=text)


PATH = click.Path(path_type=Path, readable=False)
problem_argument = click.argument("source", metavar="[PROBLEM]", default="gessler")
seed = count("--seed", 0, "The same seed, budget and device give the same result.  [default: 0]")
evaluations = count(
    "--evaluations", 1, "Solve at most this many designs. Unlike a time limit, this is repeatable."
)
unused_seed = click.option(
    "--seed", type=int, hidden=True, expose_value=False
)  # so that one script fits all commands

_SHARED = (
    click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON."),
    click.option(
        "--out", type=PATH, metavar="DIR", help="Write the report, the result and the design here."
    ),
    click.option(
        "--time-limit", type=Number(0), metavar="SECONDS", help="Wall time of the whole command."
    ),
    click.option(
        "--checkpoint",
        type=PATH,
        metavar="FILE",
        help="Save progress here, and resume from it if it exists.",
    ),
    click.option(
        "--device",
        type=click.Choice(["auto", "cpu", "gpu"], case_sensitive=False),
        default="auto",
        help="Where to solve.",
    ),
    click.option(
        "--require-device", is_flag=True, help="Without the device, fail instead of using the CPU."
    ),
    click.option(
        "--cpu-devices",
        type=click.IntRange(1, MOST_CPU_DEVICES),
        metavar="N",
        help="How many CPU devices share the work.  [default: one for each usable core]",
    ),
    click.option(
        "--coordinator",
        metavar="HOST:PORT",
        help="Share the work among hosts. They meet at process 0.",
    ),
    count("--processes", 1, "How many processes there are.  [default: from srun or mpirun]"),
    count("--process-id", 0, "Which of them this is, from 0.  [default: from srun or mpirun]"),
)


def shared_flags(command: Command) -> Command:
    """The command gets these as one `Flags`, and of its own options only those that were given."""

    @wraps(command)
    def call(**given: Any) -> None:
        flags = Flags(**{field.name: given.pop(field.name) for field in fields(Flags)})
        with plain_messages():
            command(flags, **{name: value for name, value in given.items() if value is not None})

    decorated: Command = call
    for option in reversed(_SHARED):
        decorated = option(decorated)
    return decorated
