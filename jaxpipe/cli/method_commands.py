"""Makes a search method's command from its row in `search/methods.py`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import click

import jaxpipe
from jaxpipe.cli import options
from jaxpipe.cli.options import Callback, Parameter
from jaxpipe.cli.running import Flags, run
from jaxpipe.search import methods


def add_method_command(
    group: click.Group,
    name: str,
    *,
    own_flags: Sequence[Parameter] = (),
    argument: Parameter = options.problem_argument,
    callback: Callback | None = None,
) -> click.Command:
    """Give `group` the command of the method `name`, with the help and common flags of its row.

    The command loads the problem and calls the method, with each of `own_flags` that the user gave
    as the keyword of the same name. A method whose flags need more, such as a change of units,
    gives a `callback(flags, source, **settings)` to call instead.
    """
    method = methods.BY_NAME[name]
    parameters = [argument, *own_flags]
    if method.takes_evaluations:
        parameters.append(options.evaluations)
    parameters.append(options.seed if method.takes_seed else options.unused_seed)

    callback = options.shared_flags(callback or partial(_run_method, method))
    make_command = group.command(
        name,
        help=f"{method.summary}\n\n{method.details}".strip(),
        epilog=f"Example: {method.example}",
    )
    return make_command(options.with_parameters(callback, parameters))


def _run_method(method: methods.Method, flags: Flags, source: str, **settings: Any) -> None:
    """Load the problem, and run the method on it with the settings just as they were given."""
    problem = jaxpipe.load_problem(source)
    run(flags, problem, partial(method.load(), problem, **settings))
