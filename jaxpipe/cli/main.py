"""The commands. Each reads its arguments and calls the public function of the same name.

A search method gets its command from its row in `search/methods.py`, and is named here only if it
has flags of its own.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxpipe
from jaxpipe.cli import options
from jaxpipe.cli.devices import on_device
from jaxpipe.cli.messages import plain_messages
from jaxpipe.cli.method_commands import add_method_command
from jaxpipe.cli.running import Flags, run
from jaxpipe.reading.clock import parse_duration, parse_seconds
from jaxpipe.reading.faults import InputError
from jaxpipe.search import methods

if TYPE_CHECKING:
    from jaxpipe.problem.problem import Problem
    from jaxpipe.search.result import Result

_PROBLEM_SUFFIXES = ("", ".toml")  # the name of a bundled problem has none


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(jaxpipe.__version__, prog_name="jaxpipe")
def main() -> None:
    """Find the cheapest pipes that keep a water network at pressure.

    PROBLEM is a problem file or the name of a bundled problem, and defaults to gessler. Files,
    flags and results use the network file's units.

    Exit status: 0 done, 1 no feasible design or no convergence, 2 bad input, 3 a host was lost,
    130 interrupted.
    """


# The search methods


def _run_from_start(
    method: Callable[..., "Result"],
    flags: Flags,
    problem: "Problem",
    start: Path | None = None,
    **settings: Any,
) -> None:
    """Run a method, from the design in the file `start` if there is one."""
    first_design = jaxpipe.read_design(problem, start) if start else None
    search = partial(method, problem, start=first_design, **settings)
    run(flags, problem, search, design_file=start)


def _run_design(flags: Flags, source: str, **settings: Any) -> None:
    problem = jaxpipe.load_problem(source)
    _run_from_start(jaxpipe.design, flags, problem, **settings)


add_method_command(
    main,
    "design",
    callback=_run_design,
    own_flags=[
        click.option(
            "--start", type=options.PATH, metavar="CSV", help="A design of your own to improve."
        ),
    ],
)


def _run_split(flags: Flags, source: str, **settings: Any) -> None:
    """Run `split`. Its shortest segment is in metres, and the flag's in the network file's unit."""
    problem = jaxpipe.load_problem(source)
    if "min_length" in settings:
        settings["min_length"] *= problem.network.units.length
    _run_from_start(jaxpipe.split, flags, problem, **settings)


add_method_command(
    main,
    "split",
    callback=_run_split,
    own_flags=[
        click.option(
            "--min-length", type=options.NOT_NEGATIVE, help="The shortest segment.  [default: 1 m]"
        ),
        click.option(
            "--start",
            type=options.PATH,
            metavar="CSV",
            help="A design to split, in place of design's.",
        ),
    ],
)


def _run_ga(flags: Flags, source: str, **settings: Any) -> None:
    """Run `ga`. Its penalty is per metre, and the flag's is per unit of the network file."""
    problem = jaxpipe.load_problem(source)
    if "penalty" in settings:
        settings["penalty"] /= problem.network.units.length
    run(flags, problem, partial(jaxpipe.ga, problem, **settings))


add_method_command(
    main,
    "ga",
    callback=_run_ga,
    own_flags=[
        options.count("--population", least=2, help="Strings in each generation.  [default: 100]"),
        click.option(
            "--crossover",
            type=options.PROBABILITY,
            help="Probability that a pair crosses.  [default: 0.7]",
        ),
        click.option(
            "--mutation",
            type=options.PROBABILITY,
            help="Probability that a bit flips.  [default: 0.48 / bits]",
        ),
        options.count(
            "--generations",
            least=0,
            help="Generations after the first, random one.  [default: 714]",
        ),
        click.option(
            "--penalty",
            type=options.NOT_NEGATIVE,
            help="Cost per unit of head deficit.  [default: scaled to the costs]",
        ),
        options.count("--runs", least=1, help="Independent runs, solved together.  [default: 10]"),
        options.count("--keep", least=1, help="Distinct feasible designs to keep.  [default: 20]"),
    ],
)


def _run_sweep(flags: Flags, source: str, runs: int | None = None, **settings: Any) -> None:
    """Run `sweep` on a sweep file, which names the problem and lists the settings to try."""
    plan = jaxpipe.load_sweep(source)
    search = partial(jaxpipe.sweep, plan.problem, plan.settings, runs or plan.runs, **settings)
    run(flags, plan.problem, search)


add_method_command(
    main,
    "sweep",
    callback=_run_sweep,
    argument=click.argument("source", metavar="SWEEP"),
    own_flags=[
        options.count("--runs", least=1, help="Seeds for each setting.  [default: the sweep's]"),
    ],
)

add_method_command(
    main,
    "enumerate",
    own_flags=[
        options.count("--top", least=1, help="Feasible designs to list.  [default: 20]"),
        click.option(
            "--prune/--no-prune",
            default=True,
            help="Skip what the cost bound or a failed case excludes.",
        ),
        click.option(
            "--dominance",
            is_flag=True,
            help="Skip designs smaller than one that failed. Gives up the proof.",
        ),
    ],
)

add_method_command(
    main,
    "continuous",
    own_flags=[
        options.count(
            "--starts",
            least=1,
            help="Random starts, solved together.  [default: 128, or fewer if vast]",
        ),
    ],
)

# Every other method has only the common flags.
for method in methods.METHODS:
    if method.has_command and method.name not in main.commands:
        add_method_command(main, method.name)


# The studies


@main.command(epilog="Example: jaxpipe compare hanoi --methods ga,continuous")
@options.problem_argument
@click.option(
    "--methods", metavar="LIST", help=f"[default: {','.join(methods.COMPARED_BY_DEFAULT)}]"
)
@options.seed
@options.shared_flags
def compare(flags: Flags, source: str, **settings: Any) -> None:
    """Run the methods side by side: cost, evaluations and time."""
    problem = jaxpipe.load_problem(source)
    run(flags, problem, partial(jaxpipe.compare, problem, **settings))


@main.command(epilog="Example: jaxpipe simulate problem.toml --design results/design.csv")
@click.argument("source", metavar="[NETWORK.inp | PROBLEM]", default="gessler")
@click.option(
    "--design",
    type=options.PATH,
    metavar="FILE",
    help="Apply this design, a CSV or a result.json, and judge it.",
)
@options.count("--rank", least=1, help="Which of a result.json's designs.  [default: 1]")
@click.option("--time", metavar="H:MM", help="Solve at this time since the start.")
@click.option("--duration", metavar="H:MM|file", help="Run over time for so long, from the start.")
@options.unused_seed
@options.shared_flags
def simulate(
    flags: Flags,
    source: str,
    design: Path | None = None,
    rank: int = 1,
    time: str | None = None,
    duration: str | None = None,
) -> None:
    """Show the heads and flows of a network, or judge a design."""
    seconds = None if time is None else round(parse_seconds(time))
    length = None if duration is None else parse_duration(duration)
    if Path(source).suffix.lower() in _PROBLEM_SUFFIXES:
        problem = jaxpipe.load_problem(source)
    elif design:
        raise InputError(
            "--design needs a problem file, for its prices and limits. jaxpipe init makes one."
        )
    else:
        from jaxpipe.problem.problem import as_it_stands

        problem = as_it_stands(jaxpipe.read_network(source), seconds, length)
    if rank > 1 and not design:
        raise InputError("--rank chooses among a result's designs. Add --design result.json.")
    chosen = jaxpipe.read_design(problem, design, rank) if design else None

    def solve(time_limit: float | None, progress: object) -> "Result":
        """A simulation is too short to need a time limit, or to report its progress."""
        return jaxpipe.simulate(problem, chosen, time=seconds, duration=length)

    run(flags, problem, solve, design_file=design)


@main.command(epilog="Example: jaxpipe init town.inp --out town")
@click.argument("network", metavar="NETWORK.inp", type=options.PATH)
@click.option(
    "--out",
    type=options.PATH,
    metavar="DIR",
    default=".",
    help="Where to write them.  [default: here]",
)
@click.option("--instant", is_flag=True, help="Check only a minimum pressure, at time 0.")
def init(network: Path, out: Path, instant: bool) -> None:
    """Write a problem file and example prices for a network."""
    with plain_messages(), on_device("cpu", required=False):
        path = jaxpipe.init(network, out, instant=instant)
        click.echo(
            f"Wrote {path} and an example price list beside it. Put in your own prices and limits."
        )
