"""The arguments and flags that several commands take, and the kinds of value that flags have."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import click

from jaxpipe.cli.messages import plain_messages
from jaxpipe.cli.running import Flags

Callback = Callable[..., None]  # the function behind a command
Parameter = Callable[[Callback], Callback]  # a decorator from `click.option` or `click.argument`

MOST_CPU_DEVICES = 1024


class FiniteNumber(click.FloatRange):
    """A number within a range. Unlike click's own range, it refuses NaN and infinity."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


PROBABILITY = FiniteNumber(min=0, max=1)
NOT_NEGATIVE = FiniteNumber(min=0)
PATH = click.Path(path_type=Path, readable=False)  # whatever opens it gives the better message


def count(name: str, *, least: int, help: str) -> Parameter:
    """A flag that takes a whole number, no smaller than `least`."""
    return click.option(name, type=click.IntRange(min=least), metavar="N", help=help)


problem_argument = click.argument("source", metavar="[PROBLEM]", default="gessler")
seed = count(
    "--seed",
    least=0,
    help="The same seed, budget and device give the same result.  [default: 0]",
)
# A command with no randomness accepts a seed too, so that one script fits all commands.
unused_seed = click.option("--seed", type=int, hidden=True, expose_value=False)
evaluations = count(
    "--evaluations",
    least=1,
    help="Solve at most this many designs. Unlike a time limit, this is repeatable.",
)

# One for each field of `Flags`.
_SHARED = (
    click.option("--json", "as_json", is_flag=True, help="Print the result alone, as JSON."),
    click.option(
        "--out",
        type=PATH,
        metavar="DIR",
        help="Write the report, the result and the design here.",
    ),
    click.option(
        "--time-limit",
        type=NOT_NEGATIVE,
        metavar="SECONDS",
        help="Wall time of the whole command.",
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
        "--require-device",
        is_flag=True,
        help="Without the device, fail instead of using the CPU.",
    ),
    click.option(
        "--cpu-devices",
        type=click.IntRange(min=1, max=MOST_CPU_DEVICES),
        metavar="N",
        help="How many CPU devices share the work.  [default: one for each usable core]",
    ),
    click.option(
        "--coordinator",
        metavar="HOST:PORT",
        help="Share the work among hosts. They meet at process 0.",
    ),
    count(
        "--processes",
        least=1,
        help="How many processes there are.  [default: from srun or mpirun]",
    ),
    count(
        "--process-id",
        least=0,
        help="Which of them this is, from 0.  [default: from srun or mpirun]",
    ),
)


def shared_flags(callback: Callback) -> Callback:
    """Give a command the shared flags, and run it under `plain_messages`.

    The callback gets those flags first, as one `Flags`. Of its other parameters it gets only those
    that have a value, so that the defaults are the Python function's own.
    """

    @wraps(callback)
    def call(**values: Any) -> None:
        shared = {field.name: values.pop(field.name) for field in fields(Flags)}
        given = {name: value for name, value in values.items() if value is not None}
        with plain_messages():
            callback(Flags(**shared), **given)

    return with_parameters(call, _SHARED)


def with_parameters(callback: Callback, parameters: Sequence[Parameter]) -> Callback:
    """Decorate `callback` as if the parameters were written above it, in the order of its help."""
    for parameter in reversed(parameters):
        callback = parameter(callback)
    return callback
